"""What the ledger gets to know when clouds are added or removed."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from pathlib import Path
from typing import Any

from cloudindex.collection.snapshot import Snapshot
from cloudindex.readers.base import File, ReadOptions
from cloudindex.readers.folders.digests import digest_of, settled_state
from cloudindex.readers.folders.survey import Survey
from cloudindex.readers.folders.tally import Tally
from cloudindex.readers.folders.walk import FileEntry
from cloudindex.store.ledger import UNKNOWN, Source, Trace, write_ledger
from cloudindex.store.manifest import LedgerEntry
from cloudindex.store.transaction import Transaction

MOST_RELEASED = 1000  # Ids in the manifest. More spare a large ledger its rewriting, and slow down opening.
RECORDED = "mesh_points columns seed dimension organised drop_zeros remembered asked_for"


def recorded(options: ReadOptions) -> dict[str, Any]:
    """The options that reading a source again takes."""
    return {name: getattr(options, name) for name in RECORDED.split()} | {"asked_for": list(options.asked_for)}


def trace_of(file: FileEntry, tally: Tally) -> Trace:
    """That of a file that has been read. Its own time says nothing about the files that it refers to."""
    digest, referred, ids = tally.read[file.name]
    changed = file.changed if digest and not referred else UNKNOWN
    packed = file.archive, file.member, file.keeps_extension
    return Trace(
        file.name, file.size, changed, *packed, digest, referred, ids, file.name in tally.side_data, not digest
    )


def as_surveyed(source: Source, found: Survey, traces: Iterable[Trace], skipped: Iterable[str]) -> Source:
    """A source with the files that a survey of it led to."""
    listing = found.listing
    return source.with_traces(
        traces,
        is_folder=listing.root == Path(source.path),
        reading=recorded(found.options),
        stamp="" if listing.unreadable else listing.stamp,
        skipped=sorted(skipped),
    )


def picked_files(paths: Mapping[str, Any], options: ReadOptions) -> list[Source]:
    """The source of some clouds whose files were given one by one, by id."""
    ids = defaultdict(list)
    for name, path in paths.items():
        ids[Path(os.path.abspath(os.path.expanduser(path)))].append(name)
    if not ids:
        return []
    root = os.path.commonpath([path.parent for path in ids])
    traces = []
    for path, own in ids.items():
        size, changed = settled_state(path) or (0, UNKNOWN)
        name = os.path.relpath(path, root)
        traces.append(Trace(name, size, changed, "", "", False, digest_of(File(path)), [], own))
    return [Source(root, True, recorded(options), is_followed=False).with_traces(traces)]


def carried_over(other: Snapshot, taken: Set[str], normalize: str) -> list[Source]:
    """The sources of the clouds that were taken from another index. They are followed if their files give the same."""
    is_as_read = other.manifest.settings.normalize in ("none", normalize)
    return [
        own if is_as_read and own.ids <= taken else replace(own.without(own.ids - taken), is_followed=False)
        for own in other.origins.sources
        if not own.ids.isdisjoint(taken)
    ]


def _key(source: Source) -> tuple[Any, ...]:
    return source.path, tuple(source.include), tuple(source.exclude), source.is_followed


def joined(sources: Iterable[Source]) -> list[Source]:
    """Each source once. One that was read twice keeps what is left of its first reading, until it is synced."""
    by_key: dict[tuple[Any, ...], Source] = {}
    for source in sources:
        if (earlier := by_key.get(_key(source))) and earlier.ids:
            traces = dict(source.traces)
            for left in (trace for trace in earlier.traces.values() if trace.ids):
                ids = left.ids + (traces[left.name].ids if left.name in traces else [])
                traces[left.name] = left._replace(ids=ids, is_due=True)
            source = source.with_traces(traces.values(), stamp="")
        by_key[_key(source)] = source
    return list(by_key.values())


def ledger_after(change: Transaction, base: Snapshot, gone: Set[str], new: list[Source]) -> LedgerEntry | None:
    """The ledger once some clouds are removed or replaced, and those of some sources are added."""
    entry = base.manifest.ledger
    if not new and (entry is None or len(entry.released) + len(gone) <= MOST_RELEASED):
        return entry and replace(entry, released=sorted({*entry.released, *gone}))
    sources = [source.without(gone) for source in base.origins.sources]
    return write_ledger(change, joined([own for own in sources if not new or own.stamp or own.ids] + new))
