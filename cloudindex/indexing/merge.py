"""Rewrites small and mostly removed segments."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator

from cloudindex.base.cloud import Record
from cloudindex.base.progress import Progress, no_progress
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import DamageError
from cloudindex.indexing import write
from cloudindex.store.manifest import Entry
from cloudindex.store.segment import Segment
from cloudindex.store.transaction import Transaction

Part = tuple[Segment, Entry]
Rewritten = dict[str, list[Entry]]
"""The segments that take the place of each old one."""
MERGE_WIDTH = 8  # This many small segments of a similar size become one, so a cloud is copied a few times at most.
SMALL_BYTES = 1 << 25
SMALL_CLOUDS = 4096


def is_small(part: Part) -> bool:
    """Whether a segment is worth joining with others."""
    return part[0].size < SMALL_BYTES and part[0].count < SMALL_CLOUDS


def _due_groups(parts: list[Part]) -> list[list[Part]]:
    """The groups of segments that are due to be rewritten: mostly removed ones, and full tiers of small ones."""
    groups = []
    tiers = defaultdict(list)
    for part in parts:
        if 2 * len(part[1].removed) > part[0].count:
            groups.append([part])
        elif is_small(part):
            tiers[(part[0].size.bit_length() - 1) // 3].append(part)
    return groups + [tier for tier in tiers.values() if len(tier) >= MERGE_WIDTH]


def rewrite(change: Transaction, base: Snapshot, group: list[Part], threads: int, progress: Progress) -> Rewritten:
    """Copy the group's live clouds to new segments, which take the place of its first member."""
    total = sum(segment.count - len(entry.removed) for segment, entry in group)

    def records() -> Iterator[Record]:
        done = 0
        for segment, entry in group:
            for record in segment.records(
                sorted(set(range(segment.count)).difference(entry.removed)), (*base.backend.fields, "ids")
            ):
                yield record
                progress(done := done + 1, total)

    entries = write.write_records(change.storage, base.backend, records(), threads, change.created.add)
    return {entry.name: [] for _, entry in group} | {group[0][1].name: entries}


def merge_due(change: Transaction, base: Snapshot, parts: list[Part], threads: int) -> Rewritten:
    """Rewrite the groups of segments that are due."""
    rewritten: Rewritten = {}
    for group in _due_groups(parts):
        with contextlib.suppress(DamageError):  # Merging must not block the change, which may be the repair.
            rewritten |= rewrite(change, base, group, threads, no_progress)
    return rewritten
