"""The commits that make and change an index. Each starts from the last one, whatever the caller has seen."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from cloudindex.base.cloud import Record
from cloudindex.base.progress import Progress, silent
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError, DamageError, StoreError
from cloudindex.indexing import write
from cloudindex.indexing.plan import Intake, Order, take_in
from cloudindex.readers.sources import no_clouds
from cloudindex.store.manifest import Entry, Manifest
from cloudindex.store.segment import Segment
from cloudindex.store.storage import Place
from cloudindex.store.transaction import Transaction, transaction

Part = tuple[Segment, Entry]
Rewritten = dict[str, list[Entry]]
"""The segments that take the place of each old one."""
MERGE_WIDTH = 8  # This many small segments of a similar size become one, so a cloud is copied a few times at most.
SMALL_BYTES, SMALL_CLOUDS = 1 << 25, 4096


def create(place: Place, order: Order, overwrite: bool) -> tuple[Snapshot, Intake]:
    """Build an index."""
    with transaction(place, building=True, overwrite=overwrite) as change:
        intake = take_in(change, order)
        if not intake.segments:
            raise no_clouds("source", "Give at least one.")
        manifest = Manifest("", order.settings, intake.dimension, _entries(intake), intake.tally.skipped, {})
        return Snapshot(place, change.commit(manifest), intake.segments), intake


def add(known: Snapshot, order: Order, replacing: bool) -> tuple[Snapshot, Intake]:
    """Add clouds, which take the place of any with the same ids if `replacing`."""
    with transaction(known.place) as change:
        base = _base(change, known)
        if (base.manifest.settings, base.manifest.dimension) != (known.manifest.settings, known.manifest.dimension):
            raise StoreError(
                f"{known.place.name} was built anew with other settings since it was opened. Open it again."
            )
        intake = take_in(change, order)
        parts, found = _without(base, [name for segment in intake.segments for name in segment.ids])
        if found and not replacing:
            change.created.update(segment.name for segment in intake.segments)
            raise ArgumentError(
                f"{known.place.name} already has a cloud with the id {min(found)!r}. Use replace to change it."
            )
        retried = {file.name for file in intake.files}
        skipped = {name: cause for name, cause in base.manifest.skipped.items() if name not in retried}
        parts += zip(intake.segments, _entries(intake), strict=True)
        return _commit(
            change, base, parts, _tidy(change, base, parts, order.threads), skipped | intake.tally.skipped
        ), intake


def remove(known: Snapshot, ids: list[str], threads: int) -> Snapshot:
    """Remove clouds: all of them or, if one is unknown, none."""
    with transaction(known.place) as change:
        base = _base(change, known)
        parts, found = _without(base, ids)
        for name in ids:
            if name not in found:
                raise base.unknown(name)
        return _commit(change, base, parts, _tidy(change, base, parts, threads), base.manifest.skipped)


def compact(known: Snapshot, threads: int, progress: Progress) -> Snapshot:
    """Rewrite the segments that have removed rows, and join the small ones."""
    with transaction(known.place) as change:
        base = _base(change, known)
        parts = list(base.parts())
        group = [part for part in parts if part[1].removed or _is_small(part)]
        worthwhile = len(group) > 1 or any(entry.removed for _, entry in group)
        rewritten = _rewrite(change, base, group, threads, progress) if worthwhile else {}
        return _commit(change, base, parts, rewritten, base.manifest.skipped)


def _base(change: Transaction, known: Snapshot) -> Snapshot:
    assert change.base is not None
    return Snapshot(change.place, change.base, known.segments)


def _entries(intake: Intake) -> list[Entry]:
    return [Entry(segment.name, segment.checksum) for segment in intake.segments]


def _without(base: Snapshot, ids: Iterable[str]) -> tuple[list[Part], set[str]]:
    """The segments with these ids' rows removed, and the ids that were there."""
    parts, found, wanted = [], set[str](), set(ids)
    for segment, entry in base.parts():
        rows = {segment.rows[name] for name in segment.rows.keys() & wanted}.difference(entry.removed)
        found.update(segment.ids[row] for row in rows)
        if len(rows) + len(entry.removed) < segment.count:
            parts.append((segment, replace(entry, removed=sorted([*entry.removed, *rows])) if rows else entry))
    return parts, found


def _is_small(part: Part) -> bool:
    return part[0].size < SMALL_BYTES and part[0].count < SMALL_CLOUDS


def _piled_up(parts: list[Part]) -> list[list[Part]]:
    """The groups of segments that are due to be rewritten: mostly removed ones, and full tiers of small ones."""
    groups, tiers = [], defaultdict(list)
    for part in parts:
        if 2 * len(part[1].removed) > part[0].count:
            groups.append([part])
        elif _is_small(part):
            tiers[(part[0].size.bit_length() - 1) // 3].append(part)
    return groups + [tier for tier in tiers.values() if len(tier) >= MERGE_WIDTH]


def _rewrite(change: Transaction, base: Snapshot, group: list[Part], threads: int, progress: Progress) -> Rewritten:
    """Copy the group's live clouds to new segments, which take the place of its first member."""
    total = sum(segment.count - len(entry.removed) for segment, entry in group)

    def records() -> Iterator[Record]:
        done = 0
        for segment, entry in group:
            for record in segment.records(
                sorted(set(range(segment.count)).difference(entry.removed)), (*base.scheme.fields, "ids")
            ):
                yield record
                progress(done := done + 1, total)

    entries = write.write_records(change.place, base.scheme, records(), threads, change.created.add)
    return {entry.name: [] for _, entry in group} | {group[0][1].name: entries}


def _tidy(change: Transaction, base: Snapshot, parts: list[Part], threads: int) -> Rewritten:
    rewritten: Rewritten = {}
    for group in _piled_up(parts):
        with contextlib.suppress(DamageError):  # Tidying must not block the change, which may be the repair.
            rewritten |= _rewrite(change, base, group, threads, silent)
    return rewritten


def _commit(
    change: Transaction, base: Snapshot, parts: list[Part], rewritten: Rewritten, skipped: dict[str, str]
) -> Snapshot:
    entries = [new for _, entry in parts for new in rewritten.get(entry.name, [entry])]
    # Opened before the commit, so that nothing unreadable is ever published.
    state = Snapshot(
        change.place, replace(base.manifest, segments=entries, skipped=skipped), [segment for segment, _ in parts]
    )
    return Snapshot(change.place, change.commit(state.manifest), state.segments)
