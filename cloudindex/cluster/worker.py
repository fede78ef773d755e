"""What a worker does for a search: the pipeline, on its own share of the segments.

Open segments and searches under way are kept between tasks, but only as a cache. Any worker can
take over any task, at the cost of opening the share and repeating the earlier steps.
"""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cloudindex.collection.queries import Question, nothing
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import DamageError, StoreError
from cloudindex.kernels.threads import crew, ordered_map
from cloudindex.search import pipeline
from cloudindex.search.collection import Request
from cloudindex.store import manifest as manifests
from cloudindex.store.locate import locate
from cloudindex.store.manifest import Manifest

KEPT_SNAPSHOTS, KEPT_BATCHES = 8, 16

Rivals = dict[int, list[float]]
"""The other shares' best values, by the query's slot in its batch."""


class Stored(NamedTuple):
    """A query that the worker reads from the store: a row of the one segment that `manifest` names."""

    path: str
    manifest: Manifest
    row: int
    foreign: bool
    """Whether it is of another index, and so has yet to be normalised for this one."""


class Query(NamedTuple):
    """Points or where they are, and a question without points that narrows the share's own rows."""

    source: np.ndarray | Stored
    scope: Question = Question(None)


@dataclass(frozen=True)
class Brief:
    """A batch of queries against one share of an index. `allowed` is None for all rows, or else their packed bits."""

    path: str
    share: Manifest
    allowed: np.ndarray | None
    request: Request
    queries: list[Query]


@dataclass
class Reply:
    """By slot: the best values of the searches that go on, and the fields of `Found` for those that have ended.

    They are lists, since Dask's cost is by the array.
    """

    bests: dict[int, list[float]] = field(default_factory=dict)
    found: dict[int, list[list[Any]]] = field(default_factory=dict)


class _Cache:
    def __init__(self, size: int) -> None:
        self._size, self._lock, self._items = size, threading.Lock(), OrderedDict[Any, Any]()

    def take(self, key: Any) -> Any:
        with self._lock:
            return self._items.pop(key, None)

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


_shares, _lenders, _batches = _Cache(KEPT_SNAPSHOTS), _Cache(KEPT_SNAPSHOTS), _Cache(KEPT_BATCHES)
_place = lru_cache(KEPT_SNAPSHOTS)(locate)  # The snapshots of one bucket share its cache of candidates.


def _snapshot(cache: _Cache, path: str, manifest: Manifest) -> Snapshot:
    key = path, manifest.commit, tuple(entry.name for entry in manifest.segments)
    try:
        return cache.get(key) or cache.put(key, Snapshot(_place(path), manifest))
    except DamageError:
        try:
            latest = manifests.read(_place(path))[0]
        except StoreError:
            raise StoreError(f"A worker cannot see {path}. Put it where all workers have the same path.") from None
        if latest.commit == manifest.commit:
            raise
        raise StoreError(f"{path} changed before the workers had opened it. Open it again.") from None


class _Batch:
    """The searches of a brief."""

    def __init__(self, brief: Brief) -> None:
        self._brief, self._snapshot = brief, _snapshot(_shares, brief.path, brief.share)
        self._rows = self._snapshot.rows if brief.allowed is None else np.flatnonzero(np.unpackbits(brief.allowed))
        self._side_by_side = min(brief.request.threads, len(brief.queries))
        self._request = replace(brief.request, threads=brief.request.threads // self._side_by_side)
        self._running = dict(enumerate(map(self._search, brief.queries)))

    def _search(self, query: Query) -> pipeline.Steps:
        source, rows = query.source, query.scope.narrow(self._rows)
        if not len(rows):
            return nothing()
        if isinstance(source, Stored):
            points = _snapshot(_lenders, source.path, source.manifest).points(source.row)
            source = self._snapshot.fit(points, source.path) if source.foreign else points
        comparer = self._snapshot.scheme.comparer(self._snapshot, rows, np.ascontiguousarray(source), self._request)
        found = yield from pipeline.steps(comparer)
        self._snapshot.vouch_for(found.rows)
        return found

    def step(self, rivals: Rivals) -> Reply:
        """Take each search one stage further. The first stage has no rivals."""
        reply = Reply()

        def advance(slot: int) -> None:
            try:
                with crew(self._request.threads):
                    running = self._running[slot]
                    values = running.send(np.array(rivals[slot])) if rivals else next(running)
                reply.bests[slot] = np.sort(values)[: self._request.depth].tolist()
            except StopIteration as end:
                reply.found[slot] = [part.tolist() for part in end.value]

        list(ordered_map(advance, list(rivals or self._running), self._side_by_side))
        return reply


def take_steps(name: str, done: int, brief: Brief | None, told: list[Rivals]) -> Reply | None:
    """Go on with a batch that has `done` steps behind it, or start on a brief. None asks for the brief again."""
    # Taken out while in use, so that a task that runs twice cannot move it on twice.
    batch = _Batch(brief) if brief else _batches.take((name, done))
    if batch is None:
        return None
    reply = [batch.step(rivals) for rivals in told][-1]
    if reply.bests:
        _batches.put((name, done + len(told)), batch)
    return reply
