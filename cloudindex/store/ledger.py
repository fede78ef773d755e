"""The ledger: the sources of an index, and what each of their files was and gave when it was read."""

import json
import os
from collections.abc import Iterable, Set
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from cloudindex.base.cached import cached_property
from cloudindex.errors import DamageError
from cloudindex.store.manifest import KEY, LedgerEntry, group_metadata
from cloudindex.store.storage import METADATA, Storage, checksum, how_to_restore, new_name
from cloudindex.store.transaction import Transaction

UNKNOWN = -1  # In the place of a time that would prove nothing.


class Trace(NamedTuple):
    """A file of a source. Its first fields are those of its `FileEntry`."""

    name: str
    size: int
    changed: int
    archive: str
    member: str
    keeps_extension: bool
    digest: str
    """Empty if the file could not be read to its end, or changed meanwhile."""
    referred: list[str]
    """The other files that it needs, which the digest covers too."""
    ids: list[str]
    """The stored clouds that are from it. No other file has them."""
    is_side_data: bool = False
    is_due: bool = False
    """Whether it is to be read again even if it has not changed."""


@dataclass(frozen=True)
class Source:
    """A folder, archive or file that clouds came from, and how it was read."""

    path: str
    is_folder: bool
    reading: dict[str, Any]
    include: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    is_followed: bool = True
    """False if its files were picked otherwise than by these globs, so that no sync can repeat the choice."""
    stamp: str = ""
    """The digest of its listing, unless a sync has work to do even if that is the same."""
    skipped: list[str] = field(default_factory=list)
    """Its keys in the manifest's `skipped`."""
    files: str = "{}"
    """Its traces by field, as JSON. Parsing that is left to the few calls that need it."""
    relative: str = ""
    """The way to it from where the index was when the ledger was written."""

    @cached_property
    def _columns(self) -> dict[str, Any]:
        return json.loads(self.files)

    @cached_property
    def traces(self) -> dict[str, Trace]:
        """By name."""
        rows = zip(*(self._columns.get(name, ()) for name in Trace._fields), strict=True)
        return {row[0]: Trace._make(row) for row in rows}

    @cached_property
    def ids(self) -> set[str]:
        """Those of all its clouds."""
        return set().union(*self._columns.get("ids", ()))

    def with_traces(self, traces: Iterable[Trace], **changes: Any) -> "Source":
        """The same source with other files."""
        own = sorted(traces)
        if any(trace.is_due or trace.changed == UNKNOWN for trace in own):
            changes["stamp"] = ""
        columns = dict(zip(Trace._fields, zip(*own, strict=True), strict=False))
        return replace(self, files=json.dumps(columns, separators=(",", ":")), **changes)

    def without(self, ids: Set[str]) -> "Source":
        """The same source, once these clouds are no longer from it."""
        if not ids or self.ids.isdisjoint(ids):
            return self
        return self.with_traces(
            trace
            if ids.isdisjoint(trace.ids)
            else trace._replace(ids=[name for name in trace.ids if name not in ids], is_due=True)
            for trace in self.traces.values()
        )


def home_of(storage: Storage) -> str:
    """Where an index is, if it is one that can be moved."""
    return os.path.realpath(storage.name) if storage.is_local else ""


def write_ledger(change: Transaction, sources: list[Source]) -> LedgerEntry | None:
    """Store the sources, if there are any. They stay invisible until a manifest names them."""
    if not sources:
        return None
    storage, home, name = change.storage, home_of(change.storage), new_name()
    rows = [
        {own.name: getattr(source, own.name) for own in fields(source)}
        | {"relative": home and os.path.relpath(os.path.realpath(source.path), home)}
        for source in sources
    ]
    content = group_metadata({"home": home, "sources": rows})
    change.created.add(name)
    storage.publish(name, storage.staging(name), content)
    return LedgerEntry(name, checksum(content), len(content))


def read_ledger(content: bytes, entry: LedgerEntry, storage: Storage) -> tuple[list[Source], str]:
    """The sources, and where the index was when they were written."""
    try:
        if checksum(content) == entry.checksum:
            body, released = json.loads(content)["attributes"][KEY], set(entry.released)
            return [Source(**row).without(released) for row in body["sources"]], body["home"]
    except (ValueError, TypeError, KeyError):
        pass
    cause = f"{entry.name}/{METADATA}, which lists its sources, was altered"
    raise DamageError(f"{storage.name} is damaged: {cause}. {how_to_restore()}", cause)
