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
from cloudindex.store.locate import holds_index
from cloudindex.store.manifest import LedgerEntry
from cloudindex.store.storage import METADATA, Storage, how_to_restore, raise_unreadable

State = Literal["there", "linked", "gone", "changed"]
# How like a source a place is. It has none of its names; some; also a file with the same bytes; also half of the names.
STRANGE, SAME_NAMES, SAME_BYTES, ALIKE = range(4)
TRIED = 64  # Files of a source that are looked for in a place.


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


def _has_bytes(file: File, trace: Trace) -> bool:
    return bool(trace.digest) and _size_of(file) == trace.size and digest_of(file, trace.referred) == trace.digest


def likeness(source: Source, place: Path) -> int:
    """How like a source a place is, by a sample of its files."""
    if place.is_file() and not source.is_folder and place.name == Path(source.path).name:
        return ALIKE
    if source.is_folder and not (place.is_dir() or archive_suffix(place.name)):
        return STRANGE
    traces = [trace for trace in source.traces.values() if trace.ids]
    files = [(_file_at(place, source, trace), trace) for trace in traces[:: len(traces) // TRIED + 1]]
    found = [(file, trace) for file, trace in files if _size_of(file) is not None]
    if any(_has_bytes(*own) for own in found):
        return ALIKE if 2 * len(found) >= len(files) else SAME_BYTES
    return SAME_NAMES if any(file.path != place for file, _ in found) else STRANGE


def is_deserted(source: Source) -> bool:
    """Whether its files are no longer at its place. Only then are their names enough to know another place by."""
    traces = list(source.traces.values())
    place = Path(source.path)
    return all(_size_of(_file_at(place, source, own)) is None for own in traces[:: len(traces) // TRIED + 1])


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
    def _written(self) -> tuple[list[Source], str]:
        entry, storage = self._entry, self._storage
        return read_ledger(self._read(entry), entry, storage) if entry else ([], home_of(storage))

    @property
    def has_moved(self) -> bool:
        """Whether the index was moved or copied to its folder since the ledger was written."""
        return self._storage.is_local and self._written[1] not in ("", home_of(self._storage))

    @property
    def is_copy(self) -> bool:
        """Whether there also is an index at the old place."""
        return self.has_moved and holds_index(self._written[1])

    def beside(self, source: Source) -> str:
        """Where a source would be if it had come along with the index."""
        return os.path.normpath(f"{home_of(self._storage)}/{source.relative}") if self.has_moved else source.path

    @cached_property
    def sources(self) -> list[Source]:
        """Each where it is now, if it was moved or copied with the index."""
        return [replace(own, path=self.beside(own)) if self._has_come_along(own) else own for own in self._written[0]]

    def _has_come_along(self, source: Source) -> bool:
        if self.beside(source) == source.path:
            return False
        is_single = len(source.traces) == 1  # Any edit of such a copy leaves only its name.
        enough = (SAME_NAMES if is_single else SAME_BYTES) if self.is_copy else ALIKE
        return likeness(source, Path(self.beside(source))) >= (SAME_NAMES if is_deserted(source) else enough)

    @cached_property
    def _by_id(self) -> dict[str, tuple[Source, Trace]]:
        return {name: (own, trace) for own in self.sources for trace in own.traces.values() for name in trace.ids}

    def origin_of(self, name: str) -> tuple[Source, Trace] | None:
        """The source and the file that a cloud came from."""
        return self._by_id.get(name)

    def file_of(self, name: str) -> tuple[File, dict[str, Any]]:
        """Such a file, ready to be read again, and the options that it was read with."""
        source, trace = self._by_id[name]
        return _file_at(Path(source.path), source, trace), source.reading

    def path_of(self, name: str) -> Path | None:
        """The file on the disk that a cloud came from."""
        if name not in self._by_id:
            return None
        source, trace = self._by_id[name]
        return Path(source.path, trace.archive or trace.name) if source.is_folder else Path(source.path)

    def is_followed(self, name: str) -> bool:
        """Whether a sync looks after a cloud."""
        return name in self._by_id and self._by_id[name][0].is_followed

    def state_of(self, name: str) -> State:
        """That of a cloud's file. A cloud without one is there."""
        if (path := self.path_of(name)) is None:
            return "there"
        source, trace = self._by_id[name]
        there: State = "linked" if os.path.islink(path) else "there"
        with suppress(OSError):
            if time_of(status := path.stat()) == trace.changed and (trace.archive or status.st_size == trace.size):
                return there
        file = _file_at(Path(source.path), source, trace)
        return "gone" if _size_of(file) is None else there if _has_bytes(file, trace) else "changed"

    def own_file(self, name: str) -> tuple[str, ...] | None:
        """What tells a cloud's file from all others, if it holds no other cloud. Overlapping sources can share one."""
        if (path := self.path_of(name)) is None or len((trace := self._by_id[name][1]).ids) > 1:
            return None
        return os.path.realpath(path.parent), path.name, trace.member

    def describe(self) -> list[dict[str, Any]]:
        """The facts about each source."""
        return [
            {"path": own.path, "include": own.include, "exclude": own.exclude}
            | {"clouds": len(own.ids), "followed": own.is_followed}
            for own in self.sources
        ]
