"""Searches on a Dask cluster.

Each worker runs the ordinary pipeline on its share of the segments. All queries of a batch move in step, so
a stage costs one task a worker. Between stages the client tells each share the others' best values, so only
clouds that may be among the nearest of all are estimated and measured. At the end it merges their top-k lists.
"""

import uuid
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from cloudindex.cluster import tasks
from cloudindex.cluster.worker import OthersBest, ShareQuery, ShareReply, ShareRequest, StoredCloud, run_stages
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import CloudIndexError
from cloudindex.kernels.threads import batched
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult, empty_result, nearest_first
from cloudindex.store.manifest import Entry, Manifest

BATCH = 96
BATCH_BYTES = 9_000_000  # Dask warns about tasks above 10 MB.
BATCHES_AT_ONCE = 4  # While one waits for its slowest worker, the others keep the rest busy.
RETRIES = 3  # Workers that one task may outlive.


def _part(manifest: Manifest, segments: list[Entry]) -> Manifest:
    return replace(manifest, segments=segments, skipped={}, retired={}, left_out=[], ledger=None)


class _Shares:
    """The segments dealt out to the workers in turn, so that similar clouds, which are stored together, spread."""

    def __init__(self, client: Any, snapshot: Snapshot, rows: np.ndarray, parameters: SearchParameters) -> None:
        self.client = client
        self.snapshot = snapshot
        self.parameters = parameters
        self._threads = tasks.workers(client)
        tasks.check_versions(client, self._threads)
        self.workers = list(self._threads)[: max(len(snapshot.segments), 1)]
        self.members = [snapshot.share_rows(share, len(self.workers)) for share in range(len(self.workers))]
        self.requests = dict(self._requests(rows))
        """Without queries, for each share that has some of the rows."""

    def _requests(self, rows: np.ndarray) -> Iterator[tuple[int, ShareRequest]]:
        manifest = self.snapshot.manifest
        chosen = None
        if len(rows) < self.snapshot.count:
            chosen = np.zeros(self.snapshot.count, bool)
            chosen[rows] = True
        for share, members in enumerate(self.members):
            allowed = None if chosen is None else chosen[members]
            if count := len(members) if allowed is None else np.count_nonzero(allowed):
                fraction = max(count / len(rows), 0.25)
                threads = self._threads[self.workers[share]]
                part = _part(manifest, manifest.segments[share :: len(self.workers)])
                parameters = replace(self.parameters, fraction=fraction, threads=threads)
                bits = None if allowed is None else np.packbits(allowed)
                yield share, ShareRequest(self.snapshot.storage.name, part, bits, parameters, [])

    def request(self, share: int, queries: list[Query]) -> ShareRequest:
        """All that a worker needs to start on some queries."""
        return replace(self.requests[share], queries=[self._query(share, query) for query in queries])

    def _query(self, share: int, query: Query) -> ShareQuery:
        members = self.members[share]
        scope = Query(None, before=query.before, allowed=None if query.allowed is None else query.allowed[members])
        if query.points is not None:
            return ShareQuery(query.points, scope)
        holder = query.other_index or self.snapshot
        segment, row = holder.locations[query.row].tolist()
        alone = _part(holder.manifest, [replace(holder.manifest.segments[segment], removed=[])])
        stored = StoredCloud(holder.storage.name, alone, row, query.other_index is not None)
        if stored.foreign or segment % len(self.workers) != share:
            return ShareQuery(stored, scope)
        return ShareQuery(stored, scope._replace(row=int(members.searchsorted(query.row))))

    def reassign(self, share: int) -> None:
        """Give a share whose worker is gone or paused to the one that has the fewest."""
        alive = tasks.workers(self.client)
        if self.workers[share] not in alive:
            self.workers[share] = min(alive, key=self.workers.count)


class _ShareTask:
    """One share's part in a batch. It keeps all that the worker was told, so that another can take over."""

    def __init__(self, shares: _Shares, share: int, queries: list[Query]) -> None:
        self._shares = shares
        self._share = share
        self._queries = queries
        self._name = uuid.uuid4().hex
        self._told = list[OthersBest]()
        self.send({})

    def send(self, others: OthersBest) -> None:
        """Start the next step."""
        self._told.append(others)
        self._submit(len(self._told) - 1)

    def _submit(self, done: int) -> None:
        request = None if done else self._shares.request(self._share, self._queries)
        self._worker = self._shares.workers[self._share]
        arguments = self._name, done, request, self._told[done:]
        self._future = tasks.submit(self._shares.client, run_stages, *arguments, worker=self._worker)

    def cancel(self) -> None:
        """Drop the step, unless it has begun."""
        tasks.cancel(self._future)

    def receive(self) -> ShareReply:
        """Wait for the step's result."""
        for _ in range(RETRIES + 1):
            if reply := tasks.result_on(self._shares.client, self._future, self._worker):
                return reply
            self._shares.reassign(self._share)
            self._submit(0)
        raise CloudIndexError(
            "Dask workers keep dying or pausing in this search. Check their logs, and their memory limit."
        )


def _others_best(bests: dict[int, dict[int, list[float]]], depth: int) -> dict[int, OthersBest]:
    """From each slot's best values by share: for each share, those of the slot's overall best that are not its own."""
    others: dict[int, OthersBest] = defaultdict(dict)
    for slot, by_share in bests.items():
        best = sorted((value, share) for share, values in by_share.items() for value in values)[:depth]
        for share in by_share:
            others[share][slot] = [value for value, owner in best if owner != share]
    return others


def _merged(shares: _Shares, parts: list[SearchResult]) -> SearchResult:
    rows, distances, ranked, estimates = (
        np.concatenate([part[field] for part in (empty_result(), *parts)]) for field in range(4)
    )
    order = np.argsort(estimates, kind="stable")[: shares.parameters.k]
    k = len(rows) if shares.parameters.wants_all else shares.parameters.k
    nearest, distances = nearest_first(rows.tolist(), distances.tolist(), shares.snapshot.ids, k)
    posed = [part.transforms for part in parts if part.transforms is not None]
    transforms = np.concatenate(posed)[nearest] if posed else None
    shared = [part.overlaps for part in parts if part.overlaps is not None]
    overlaps = np.concatenate(shared)[nearest] if shared else None
    return SearchResult(rows[nearest], distances, ranked[order], estimates[order], transforms, overlaps)


class _Batch:
    """Some queries, which are under way from the start."""

    def __init__(self, shares: _Shares, queries: list[Query]) -> None:
        self._shares = shares
        self._parts = [list[SearchResult]() for _ in queries]
        self.pending = {share: _ShareTask(shares, share, queries) for share in shares.requests}
        """Those that have not ended."""

    def advance(self) -> None:
        """Wait for this step on every share, and start the next."""
        bests: dict[int, dict[int, list[float]]] = defaultdict(dict)
        for share, task in self.pending.items():
            reply = task.receive()
            members = self._shares.members[share]
            for slot, values in reply.bests.items():
                bests[slot][share] = values
            for slot, (rows, distances, ranked, estimates, transforms, overlaps, _) in reply.found.items():
                found = SearchResult(
                    members[rows],
                    np.array(distances),
                    members[ranked],
                    np.array(estimates),
                    None if transforms is None else np.reshape(transforms, (-1, 4, 4)),
                    None if overlaps is None else np.array(overlaps),
                )
                self._parts[slot].append(found)
        others = _others_best(bests, self._shares.parameters.depth)
        self.pending = {share: task for share, task in self.pending.items() if share in others}
        for share, task in self.pending.items():
            task.send(others[share])

    def answers(self) -> list[SearchResult]:
        """The merged lists, once all tasks have ended."""
        return [_merged(self._shares, parts) for parts in self._parts]


def search_on_workers(
    client: Any, snapshot: Snapshot, queries: Iterable[Query], rows: np.ndarray, parameters: SearchParameters
) -> Iterator[SearchResult]:
    """One answer a query, in order, from among some sorted rows."""

    def size(query: Query) -> int:
        sent = sum(array.nbytes for array in (query.points, query.allowed) if array is not None)
        # A search under way also holds a score for each of its share's rows.
        return max(sent, 48 * min(parameters.depth, len(rows)), 2 * len(rows) // len(shares.workers))

    shares = _Shares(client, snapshot, rows, parameters)
    coming = (_Batch(shares, run) for run in batched(queries, size, BATCH_BYTES, BATCH))
    in_order = deque(islice(coming, BATCHES_AT_ONCE))
    turns = in_order.copy()
    try:
        while turns:
            turns[0].advance()
            if turns[0].pending:
                turns.rotate(-1)
            else:
                turns.popleft()
            while in_order and in_order[0] not in turns:
                for batch in islice(coming, 1):
                    in_order.append(batch)
                    turns.append(batch)
                yield from in_order.popleft().answers()
    finally:  # After an error or Ctrl-C, the workers are spared what they have not begun.
        for batch in turns:
            for task in batch.pending.values():
                task.cancel()
