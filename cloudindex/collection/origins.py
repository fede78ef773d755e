"""Where the clouds of an index came from, and what has become of those files."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from cloudindex.base.cached import cached_property
from cloudindex.errors import DamageError
from cloudindex.readers.archives.entries import Entry, archive_suffix
from cloudindex.readers.base import File, Malformed
from cloudindex.readers.folders.digests import digest_of, time_of
from cloudindex.store.ledger import Source, Trace, home_of, read_ledger
from cloudindex.store.manifest import LedgerEntry
from cloudindex.store.storage import METADATA, Storage, how_to_restore, raise_unreadable

State = Literal["there", "gone", "changed"]
STRANGE, SAME_NAMES, SAME_BYTES = range(3)  # How like a source a place is.
TRIED = 64  # Files of a source that are looked for in a new place. One of them is enough.


def _file_at(place: Path, source: Source, trace: Trace) -> File:
    """A file of a source, if that is at this place, where it may have been packed or unpacked."""
    if not place.is_dir():
        return Entry(place, trace.member or trace.name) if archive_suffix(place.name) else File(place)
    return (
        Entry(place / trace.archive, trace.member) if trace.archive and source.is_folder else File(place / trace.name)
    )


def _size_of(file: File) -> int | None:
    with suppress(Malformed, OSError):
        return file.size()
    return None


def likeness(source: Source, place: Path) -> int:
    """How like a source a place is, if that is enough to take it for the source's new one.

    Many folders use the same names, so those are only enough once the old place is gone or empty.
    """
    if not source.is_folder and place.name == Path(source.path).name and place.is_file():
        return SAME_BYTES
    traces = [trace for trace in source.traces.values() if trace.ids]
    traces = traces[:: len(traces) // TRIED + 1]
    has_names = False
    for trace in traces:
        size = _size_of(file := _file_at(place, source, trace))
        if size == trace.size and trace.digest and digest_of(file, trace.referred) == trace.digest:
            return SAME_BYTES
        has_names |= size is not None and file.path != place
    is_left = all(_size_of(_file_at(Path(source.path), source, trace)) is None for trace in traces)
    return SAME_NAMES if has_names and is_left else STRANGE


class Origins:
    """The ledger of one committed state. It is mapped at once, so that no later commit can take it away."""

    def __init__(self, storage: Storage, entry: LedgerEntry | None) -> None:
        self._storage = storage
        self._entry = entry
        self._mapped = None
        if entry and storage.can_map(1, 0) and storage.sizes(entry.name, [METADATA]) == {METADATA: entry.size}:
            with suppress(OSError):  # A search does without it, and any other use reports the fault.
                self._mapped = storage.load(f"{entry.name}/{METADATA}", 0, entry.size)

    def _read(self, entry: LedgerEntry) -> bytes:
        storage, key = self._storage, f"{entry.name}/{METADATA}"
        try:
            return storage.read(key) if self._mapped is None else self._mapped.tobytes()
        except (FileNotFoundError, NotADirectoryError):
            cause = f"{key}, which lists its sources, is missing"
            message = f"{storage.name} has changed or is damaged: {cause}. Open it again. Otherwise: {how_to_restore()}"
            raise DamageError(message, cause) from None
        except OSError as error:
            raise_unreadable(error, storage.name)

    @cached_property
    def sources(self) -> list[Source]:
        """Each where it is now, if it was moved or copied with the index."""
        if self._entry is None:
            return []
        sources, has_moved = read_ledger(self._read(self._entry), self._entry, self._storage)
        return list(map(self._moved_along, sources)) if has_moved and self._storage.is_local else sources

    def _moved_along(self, source: Source) -> Source:
        place = os.path.normpath(os.path.join(home_of(self._storage), source.relative))
        return replace(source, path=place) if source.relative and likeness(source, Path(place)) else source

    @cached_property
    def _by_id(self) -> dict[str, tuple[Source, Trace]]:
        return {name: (own, trace) for own in self.sources for trace in own.traces.values() for name in trace.ids}

    def path_of(self, name: str) -> Path | None:
        """The file on the disk that a cloud came from."""
        if name not in self._by_id:
            return None
        source, trace = self._by_id[name]
        return Path(source.path, trace.archive or trace.name) if source.is_folder else Path(source.path)

    def state_of(self, name: str) -> State:
        """That of a cloud's file. A cloud without one is there."""
        if (path := self.path_of(name)) is None:
            return "there"
        source, trace = self._by_id[name]
        with suppress(OSError):
            if time_of(status := path.stat()) == trace.changed and (trace.archive or status.st_size == trace.size):
                return "there"
        if (size := _size_of(file := _file_at(Path(source.path), source, trace))) is None:
            return "gone"
        is_same = size == trace.size and trace.digest and digest_of(file, trace.referred) == trace.digest
        return "there" if is_same else "changed"

    def describe(self) -> list[dict[str, Any]]:
        """The facts about each source."""
        return [
            {"path": own.path, "include": own.include, "exclude": own.exclude}
            | {"clouds": len(own.ids), "followed": own.is_followed}
            for own in self.sources
        ]
