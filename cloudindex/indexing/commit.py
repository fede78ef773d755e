"""The commits that make and change an index. Each starts from the last one, whatever the caller has seen."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from cloudindex.base.flags import option
from cloudindex.base.progress import Progress
from cloudindex.collection.selection import unknown_id
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError, StoreError
from cloudindex.indexing.groups import left_out, updated
from cloudindex.indexing.merge import Part, Rewritten, is_small, merge_due, rewrite
from cloudindex.indexing.plan import BuildOptions, NewSegments, write_source
from cloudindex.indexing.traces import ledger_after
from cloudindex.readers.sources import no_clouds
from cloudindex.store.ledger import write_ledger
from cloudindex.store.manifest import Manifest
from cloudindex.store.storage import Storage
from cloudindex.store.transaction import Transaction, transaction

LONGEST_NUMBER = 12  # Digits. A longer id, such as a hash or a time, is out of the way of any count.


def create(storage: Storage, build_options: BuildOptions, overwrite: bool) -> tuple[Snapshot, NewSegments]:
    """Build an index."""
    with transaction(storage, building=True, overwrite=overwrite) as change:
        written = write_source(change, build_options)
        if not written.segments:
            raise no_clouds("source", "Give at least one.")
        tally, entries = written.tally, [entry for _, entry in written.parts]
        beside = left_out(tally), write_ledger(change, written.sources)
        manifest = Manifest("", build_options.settings, written.dimension, entries, tally.skipped, {}, *beside)
        return Snapshot(storage, change.commit(manifest), written.segments), written


def add(known: Snapshot, build_options: BuildOptions, replacing: bool) -> tuple[Snapshot, NewSegments]:
    """Add clouds, which take the place of any with the same ids if `replacing`."""
    with transaction(known.storage) as change:
        base = current_snapshot(change, known)
        check_settings(base, known)
        written = write_source(change, replace(build_options, first_number=partial(_next_number, base)))
        parts, found = without(base.parts(), [name for segment in written.segments for name in segment.ids])
        if found and not replacing:
            change.created.update(segment.name for segment in written.segments)
            more = f", and {len(found) - 1:,} more of these ids" * (len(found) > 1)
            raise ArgumentError(
                f"{known.storage.name} already has a cloud with the id {min(found)!r}{more}. To keep both, give the "
                f"new clouds other ids, or add them as a list. Use {option('replace')} to drop the stored ones, "
                "or sync to take in only what has changed in a folder."
            )
        retried = {file.name for file in written.files}
        skipped = {name: cause for name, cause in base.manifest.skipped.items() if name not in retried}
        parts += written.parts
        changes = {
            "skipped": skipped | written.tally.skipped,
            "left_out": updated(base.manifest.left_out, written.tally, retried),
            "ledger": ledger_after(change, base, found, written.sources),
        }
        return commit(
            change, base, parts, merge_due(change, base, parts, build_options.runner.threads), **changes
        ), written


def remove(known: Snapshot, ids: list[str], threads: int) -> Snapshot:
    """Remove clouds: all of them or, if one is unknown, none."""
    with transaction(known.storage) as change:
        base = current_snapshot(change, known)
        parts, found = without(base.parts(), ids)
        for name in ids:
            if name not in found:
                raise unknown_id(base.storage.name, name)
        ledger = ledger_after(change, base, found, [])
        return commit(change, base, parts, merge_due(change, base, parts, threads), ledger=ledger)


def compact(known: Snapshot, threads: int, progress: Progress) -> Snapshot:
    """Rewrite the segments that have removed rows, and join the small ones."""
    with transaction(known.storage) as change:
        base = current_snapshot(change, known)
        parts = list(base.parts())
        group = [part for part in parts if part[1].removed or is_small(part)]
        worthwhile = len(group) > 1 or any(entry.removed for _, entry in group)
        rewritten = rewrite(change, base, group, threads, progress) if worthwhile else {}
        return commit(change, base, parts, rewritten)


def _next_number(base: Snapshot) -> int:
    """A number from which on no id is taken. As in FAISS, it is the size of an index that was only added to."""
    return max([base.count, *(int(name) + 1 for name in base.ids if name.isdecimal() and len(name) <= LONGEST_NUMBER)])


def check_settings(base: Snapshot, known: Snapshot) -> None:
    """Refuse to add to another index than the one that was opened."""
    if (base.manifest.settings, base.manifest.dimension) != (known.manifest.settings, known.manifest.dimension):
        raise StoreError(f"{known.storage.name} was built anew with other settings since it was opened. Open it again.")


def current_snapshot(change: Transaction, known: Snapshot) -> Snapshot:
    """The state that a change starts from."""
    assert change.base is not None
    return Snapshot(change.storage, change.base, known.segments)


def without(earlier: Iterable[Part], ids: Iterable[str]) -> tuple[list[Part], set[str]]:
    """The segments with these ids' rows removed, and the ids that were there."""
    parts = []
    found = set[str]()
    wanted = set(ids)
    for segment, entry in earlier:
        rows = {segment.rows[name] for name in segment.rows.keys() & wanted}.difference(entry.removed)
        found.update(segment.ids[row] for row in rows)
        if len(rows) + len(entry.removed) < segment.count:
            parts.append((segment, replace(entry, removed=sorted([*entry.removed, *rows])) if rows else entry))
    return parts, found


def commit(change: Transaction, base: Snapshot, parts: list[Part], rewritten: Rewritten, **changes: Any) -> Snapshot:
    """Publish some segments, with other changes to the manifest."""
    entries = [new for _, entry in parts for new in rewritten.get(entry.name, [entry])]
    # Opened before the commit, so that nothing unreadable is ever published.
    state = Snapshot(
        change.storage, replace(base.manifest, segments=entries, **changes), [segment for segment, _ in parts]
    )
    return Snapshot(change.storage, change.commit(state.manifest), state.segments)
