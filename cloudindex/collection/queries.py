"""Answers queries from a snapshot, on this process's threads."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from cloudindex.collection.snapshot import Snapshot
from cloudindex.kernels.threads import ordered_map, thread_team
from cloudindex.search import nearest
from cloudindex.search.comparer import Comparer
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult

LARGEST_GROUP = 32  # Queries that a thread takes together. More hold the GIL a little less, and take more memory.
GROUP_SIZE = 1_000_000  # Its queries' points and the rows that they score, at which a group is complete.


class Query(NamedTuple):
    """Checked, normalised points, or else the row of a stored cloud. It is left out of its own answer."""

    points: np.ndarray | None
    row: int = -1
    before: str | None = None
    """If given, only smaller ids than this may answer."""
    other_index: Snapshot | None = None
    """The index that the row is of, if not the one that is searched."""
    allowed: np.ndarray | None = None
    """If given, whether each row may answer."""
    known: np.ndarray | None = None
    """As `Comparer.known`. A runner may pass it over."""

    def cloud(self, snapshot: Snapshot) -> np.ndarray:
        """The points, ready to be searched for in `snapshot`."""
        if self.other_index is not None:
            return snapshot.normalize_query(self.other_index.points(self.row), self.other_index.storage.name)
        return snapshot.points(self.row) if self.points is None else self.points

    def allowed_rows(self, snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
        """Those of some sorted rows that may answer."""
        if self.allowed is not None:
            rows = rows[self.allowed[rows]]
        if self.before is not None:
            ids, ranks = snapshot.id_order
            return rows[ranks[rows] < bisect_left(ids, self.before)]
        return rows if self.row < 0 or self.other_index is not None else rows[rows != self.row]


SearchAll = Callable[[Snapshot, Iterable[Query], np.ndarray, SearchParameters], Iterator[SearchResult]]
"""`search_all`, or what does the same on a cluster."""


def search_all(
    snapshot: Snapshot, queries: Iterable[Query], rows: np.ndarray, parameters: SearchParameters
) -> Iterator[SearchResult]:
    """One answer a query, in order, from among some sorted rows. With enough queries each thread takes whole ones."""
    queries = iter(queries)
    first = list(islice(queries, 2 * parameters.threads))
    side_by_side = parameters.threads if len(first) == 2 * parameters.threads else 1
    each = replace(parameters, threads=1) if side_by_side > 1 else parameters

    def comparer_of(query: Query) -> Comparer | None:
        allowed = query.allowed_rows(snapshot, rows)
        comparer = snapshot.comparer(allowed, query.cloud(snapshot), each) if len(allowed) else None
        if comparer:
            comparer.known = query.known
        return comparer

    def answer(group: list[Query]) -> list[SearchResult]:
        with thread_team(each.threads):
            answers = nearest.search_group(list(map(comparer_of, group)))
        for found in answers:
            snapshot.check_points(found.rows)
        return answers

    is_quick = not (parameters.exact or parameters.alignment) and snapshot.is_mapped
    groups = _groups(chain(first, queries), snapshot, LARGEST_GROUP if is_quick else 1, parameters.threads)
    with closing(ordered_map(answer, groups, side_by_side)) as answered:
        for answers in answered:
            yield from answers


def _groups(queries: Iterator[Query], snapshot: Snapshot, largest: int, threads: int) -> Iterator[list[Query]]:
    """They grow as a batch proves long, so that no thread is idle for long while another has the last group."""
    group: list[Query] = []
    size = 0
    for number, query in enumerate(queries):
        group.append(query)
        counts = (query.other_index or snapshot).column("counts")
        size += snapshot.count + (int(counts[query.row]) if query.points is None else len(query.points))
        if len(group) >= min(largest, number // (8 * threads)) or size >= GROUP_SIZE:
            yield group
            group, size = [], 0
    if group:
        yield group
