"""What a worker does for a search: the pipeline, on its own share of the segments.

Open segments and searches under way are kept between tasks, but only as a cache. Any worker can
take over any task, at the cost of opening the share and repeating the earlier steps.
"""

import math
import threading
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.extras import import_extra
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import DamageError, StoreError
from cloudindex.kernels.threads import ordered_map, thread_team
from cloudindex.search.exchange import Stages, search_share
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import empty_result
from cloudindex.store import manifest as manifests
from cloudindex.store.locate import locate
from cloudindex.store.manifest import Manifest
from cloudindex.store.storage import Storage

KEPT_SNAPSHOTS = 8
KEPT_BATCHES = 16
USABLE = 0.6  # Of its limit. Dask warns of a worker at 0.7, and pauses it at 0.8.
OWN_BYTES = 500_000_000  # Python, the compiler, and the searches under way.

OthersBest = dict[int, list[float]]
"""The other shares' best values, by the query's slot in its batch."""


class StoredCloud(NamedTuple):
    """A query that the worker reads from the store: a row of the one segment that `manifest` names."""

    path: str
    manifest: Manifest
    row: int
    foreign: bool
    """Whether it is of another index, and so has yet to be normalised for this one."""


class ShareQuery(NamedTuple):
    """Points or where they are, and a query without points that narrows the share's own rows."""

    source: np.ndarray | StoredCloud
    scope: Query


@dataclass(frozen=True)
class ShareRequest:
    """A batch of queries against one share of an index. `allowed` is None for all rows, or else their packed bits."""

    path: str
    share: Manifest
    allowed: np.ndarray | None
    parameters: SearchParameters
    queries: list[ShareQuery]


@dataclass
class ShareReply:
    """By slot: the best values of the searches that go on, and the fields of `SearchResult` for those that have ended.

    They are lists, since Dask's cost is by the array.
    """

    bests: dict[int, list[float]] = field(default_factory=dict)
    found: dict[int, list[Any]] = field(default_factory=dict)


class _Cache:
    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._items = OrderedDict[Any, Any]()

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


_shares, _query_sources, _batches = _Cache(KEPT_SNAPSHOTS), _Cache(KEPT_SNAPSHOTS), _Cache(KEPT_BATCHES)


def _memory_limit() -> float:
    try:
        return import_extra("distributed", "executor").get_worker().memory_manager.memory_limit or math.inf
    except ValueError:  # Not on a worker.
        return math.inf


@lru_cache(KEPT_SNAPSHOTS)  # The snapshots of one bucket share its cache of candidates.
def _storage(path: str) -> Storage:
    """Dask counts mapped pages as a worker's memory, so a share is mapped only if it is sure to fit."""
    return locate(path, max(USABLE * _memory_limit() - OWN_BYTES, _memory_limit() / 20))


def _snapshot(cache: _Cache, path: str, manifest: Manifest) -> Snapshot:
    key = path, manifest.commit, tuple(entry.name for entry in manifest.segments)
    try:
        return cache.get(key) or cache.put(key, Snapshot(_storage(path), manifest))
    except DamageError:
        try:
            latest = manifests.read(_storage(path))[0]
        except StoreError:
            raise StoreError(f"A worker cannot see {path}. Put it where all workers have the same path.") from None
        if latest.commit == manifest.commit:
            raise
        raise StoreError(f"{path} changed before the workers had opened it. Open it again.") from None


class _Batch:
    """The searches of a request."""

    def __init__(self, request: ShareRequest) -> None:
        self._snapshot = _snapshot(_shares, request.path, request.share)
        self._rows = self._snapshot.rows if request.allowed is None else np.flatnonzero(np.unpackbits(request.allowed))
        self._side_by_side = min(request.parameters.threads, len(request.queries))
        self._parameters = replace(request.parameters, threads=request.parameters.threads // self._side_by_side)
        self._running = dict(enumerate(map(self._search, request.queries)))

    def _search(self, query: ShareQuery) -> Stages:
        source = query.source
        rows = query.scope.allowed_rows(self._snapshot, self._rows)
        if not len(rows):
            return empty_result()
        if isinstance(source, StoredCloud):
            points = _snapshot(_query_sources, source.path, source.manifest).points(source.row)
            source = self._snapshot.normalize_query(points, source.path) if source.foreign else points
        comparer = self._snapshot.comparer(rows, np.ascontiguousarray(source), self._parameters)
        found = (yield from search_share(comparer)) if comparer else empty_result()
        self._snapshot.check_points(found.rows)
        return found

    def step(self, others: OthersBest) -> ShareReply:
        """Take each search one stage further. The first stage hears of no others."""
        reply = ShareReply()

        def advance(slot: int) -> None:
            try:
                with thread_team(self._parameters.threads):
                    running = self._running[slot]
                    values = running.send(np.array(others[slot])) if others else next(running)
                reply.bests[slot] = np.sort(values)[: self._parameters.depth].tolist()
            except StopIteration as end:
                reply.found[slot] = [None if part is None else part.tolist() for part in end.value]

        list(ordered_map(advance, list(others or self._running), self._side_by_side))
        if import_extra("psutil", "executor").Process().memory_info().rss > USABLE * _memory_limit():
            for segment in self._snapshot.segments:  # The sketches are mapped in any case.
                segment.release_pages()
        return reply


def run_stages(name: str, done: int, request: ShareRequest | None, told: list[OthersBest]) -> ShareReply | None:
    """Go on with a batch that has `done` steps behind it, or start on a request. None asks for it again."""
    # Taken out while in use, so that a task that runs twice cannot move it on twice.
    batch = _Batch(request) if request else _batches.take((name, done))
    if batch is None:
        return None
    reply = [batch.step(others) for others in told][-1]
    if reply.bests:
        _batches.put((name, done + len(told)), batch)
    return reply
