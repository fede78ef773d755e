"""What a worker does for a search: the stages, on its own share of the segments.

Open segments and prepared queries are kept between tasks, but only as a cache. Any worker can
take over any task, at the cost of opening and preparing again.
"""

import threading
from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cloudindex.kernels.threads import ordered_map
from cloudindex.search.collection import Request
from cloudindex.search.comparer import LocalComparer
from cloudindex.search.shortlist import Best
from cloudindex.snapshot import Snapshot
from cloudindex.store.locate import locate
from cloudindex.store.manifest import Entry, Manifest

KEPT_SNAPSHOTS, KEPT_BRIEFS = 8, 8


class Stored(NamedTuple):
    """A query that the worker reads from the store: a segment, and a row in it."""

    segment: Entry
    row: int


class Query(NamedTuple):
    """Points or where they are, and which of the share's rows may answer: from `first` on, less `without`."""

    source: np.ndarray | Stored
    first: int
    without: int


@dataclass(frozen=True)
class Brief:
    """A batch of queries against one share of an index. `allowed` is None for all rows, or else their packed bits."""

    path: str
    share: Manifest
    portion: float
    allowed: np.ndarray | None
    request: Request
    queries: list[Query]


class Results(NamedTuple):
    """The two arrays of every call, joined: Dask's cost is by the array."""

    firsts: np.ndarray
    seconds: np.ndarray
    ends: np.ndarray


class _Cache:
    def __init__(self, size: int) -> None:
        self._size, self._lock, self._items = size, threading.Lock(), OrderedDict[Any, Any]()

    def get(self, key: Any) -> Any:
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
            return self._items.get(key)

    def put(self, key: Any, value: Any) -> Any:
        with self._lock:
            self._items[key] = value
            if len(self._items) > self._size:
                self._items.popitem(last=False)
        return value


_shares, _lenders, _sessions = _Cache(KEPT_SNAPSHOTS), _Cache(KEPT_SNAPSHOTS), _Cache(KEPT_BRIEFS)


def _snapshot(cache: _Cache, path: str, manifest: Manifest) -> Snapshot:
    key = path, manifest.commit, tuple(entry.name for entry in manifest.segments)
    return cache.get(key) or cache.put(key, Snapshot(locate(path), manifest))


class _Session:
    """A brief, with its queries prepared as they are first needed."""

    def __init__(self, brief: Brief) -> None:
        self.brief, self._snapshot = brief, _snapshot(_shares, brief.path, brief.share)
        self._rows = self._snapshot.rows if brief.allowed is None else np.flatnonzero(np.unpackbits(brief.allowed))
        self._comparers: dict[int, LocalComparer] = {}
        self._screens: dict[int, Best] = {}

    def _comparer(self, slot: int) -> LocalComparer:
        if slot not in self._comparers:
            source, first, without = self.brief.queries[slot]
            if isinstance(source, Stored):
                lender = _snapshot(_lenders, self.brief.path, replace(self.brief.share, segments=[source.segment]))
                source = lender.points(source.row)
            rows = self._rows[self._rows.searchsorted(first) :]
            rows, request = rows[rows != without] if without >= 0 else rows, replace(self.brief.request, threads=1)
            self._comparers[slot] = self._snapshot.scheme.comparer(
                self._snapshot, rows, np.ascontiguousarray(source), request
            )
            self._comparers[slot].portion = self.brief.portion
        return self._comparers[slot]

    def run(self, call: tuple[int, str, Any, Any]) -> Any:
        """One stage for one query. Distances leave here checked and free of blur."""
        slot, stage, first, second = call
        comparer = self._comparer(slot)
        if stage == "screen":
            if slot not in self._screens:
                self._screens[slot] = comparer.screen(first)
            return self._screens[slot](second)
        if stage == "estimate":
            return comparer.estimate(np.array(first), second)
        if stage == "contest":
            distances, lost = comparer.contest(np.array(first), second)
            distances[~lost] = self._final(comparer, np.array(first)[~lost], distances[~lost])
            return distances, lost
        rows, distances = comparer.within(first, np.array(second, np.int64))
        return rows, self._final(comparer, rows, distances)

    def _final(self, comparer: LocalComparer, rows: np.ndarray, distances: np.ndarray) -> np.ndarray:
        self._snapshot.vouch_for(rows)
        return comparer.unblur(rows, distances)


def run_stages(name: str, brief: Brief | None, calls: list[tuple[int, str, Any, Any]]) -> Results | None:
    """The results of some calls, or None if the worker needs the brief again."""
    session = _sessions.get(name) or (brief and _sessions.put(name, _Session(brief)))
    if not session:
        return None
    pairs = list(ordered_map(session.run, calls, session.brief.request.threads))
    firsts, seconds = (np.concatenate([pair[side] for pair in pairs], dtype=np.float64) for side in (0, 1))
    return Results(firsts, seconds, np.cumsum([len(pair[0]) for pair in pairs]))
