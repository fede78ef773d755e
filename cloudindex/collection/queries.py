"""Answers queries from a snapshot, on this process's threads."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from cloudindex.collection.snapshot import Snapshot
from cloudindex.kernels.threads import ordered_map, thread_team
from cloudindex.search import pipeline
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult, empty_result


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


def search_all(
    snapshot: Snapshot, queries: Iterable[Query], rows: np.ndarray, parameters: SearchParameters
) -> Iterator[SearchResult]:
    """One answer a query, in order. With enough queries each thread takes whole ones, and none waits."""
    queries = iter(queries)
    first = list(islice(queries, 2 * parameters.threads))
    side_by_side = parameters.threads if len(first) == 2 * parameters.threads else 1
    each = replace(parameters, threads=parameters.threads // side_by_side)

    def answer(query: Query) -> SearchResult:
        allowed = query.allowed_rows(snapshot, rows)
        if not len(allowed):
            return empty_result()
        with thread_team(each.threads):
            comparer = snapshot.comparer(allowed, query.cloud(snapshot), each)
            found = pipeline.search(comparer) if comparer else empty_result()
        snapshot.check_points(found.rows)
        return found

    return ordered_map(answer, chain(first, queries), side_by_side)
