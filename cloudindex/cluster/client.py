"""Searches on a Dask cluster.

Each worker runs the ordinary pipeline on its share of the segments. All queries of a batch move in step, so
a stage costs one task a worker. Between stages the client tells each share the others' best values, so only
clouds that contend over the whole index are estimated and measured. At the end it merges their top-k lists.
"""

import uuid
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from cloudindex.cluster import tasks
from cloudindex.cluster.worker import Brief, Query, Reply, Rivals, Stored, take_steps
from cloudindex.collection.queries import Question, nothing
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import CloudIndexError
from cloudindex.kernels.threads import runs
from cloudindex.search.collection import Found, Request
from cloudindex.search.pipeline import nearest_first
from cloudindex.store.manifest import Entry, Manifest

BATCH, BATCH_BYTES = 96, 9_000_000  # Dask warns about tasks above 10 MB.
BATCHES_AT_ONCE = 4  # While one waits for its slowest worker, the others keep the rest busy.
DEATHS = 3  # Workers that one task may outlive.


def _part(manifest: Manifest, segments: list[Entry]) -> Manifest:
    return replace(manifest, segments=segments, skipped={}, retired={})


class _Shares:
    """The segments dealt out to the workers in turn, so that similar clouds, which are stored together, spread."""

    def __init__(self, client: Any, snapshot: Snapshot, rows: np.ndarray, request: Request) -> None:
        self.client, self.snapshot, self.request = client, snapshot, request
        self._threads = tasks.workers(client)
        self.workers = list(self._threads)[: max(len(snapshot.segments), 1)]
        self.members = [snapshot.dealt(share, len(self.workers)) for share in range(len(self.workers))]
        self.briefs = dict(self._briefs(rows))
        """Without queries, for each share that has some of the rows."""

    def _briefs(self, rows: np.ndarray) -> Iterator[tuple[int, Brief]]:
        manifest, chosen = self.snapshot.manifest, None
        if len(rows) < self.snapshot.count:
            chosen = np.zeros(self.snapshot.count, bool)
            chosen[rows] = True
        for share, members in enumerate(self.members):
            allowed = None if chosen is None else chosen[members]
            if count := len(members) if allowed is None else np.count_nonzero(allowed):
                portion, threads = max(count / len(rows), 0.25), self._threads[self.workers[share]]
                part = _part(manifest, manifest.segments[share :: len(self.workers)])
                request = replace(self.request, portion=portion, threads=threads)
                bits = None if allowed is None else np.packbits(allowed)
                yield share, Brief(self.snapshot.place.name, part, bits, request, [])

    def brief(self, share: int, questions: list[Question]) -> Brief:
        """All that a worker needs to start on some questions."""
        return replace(self.briefs[share], queries=[self._query(share, question) for question in questions])

    def _query(self, share: int, question: Question) -> Query:
        if question.points is not None:
            return Query(question.points)
        holder = question.lender or self.snapshot
        segment, row = holder.homes[question.row].tolist()
        alone = _part(holder.manifest, [replace(holder.manifest.segments[segment], removed=[])])
        stored = Stored(holder.place.name, alone, row, question.lender is not None)
        owned = segment % len(self.workers) == share
        if stored.foreign or not (owned or question.only_later):
            return Query(stored)
        # As the share numbers its rows: the cloud itself, or else the last one before it.
        inner = int(self.members[share].searchsorted(question.row, side="right")) - 1
        return Query(stored, question._replace(row=inner))

    def reassign(self, share: int) -> None:
        """Give a share whose worker is gone to the one that has the fewest."""
        alive = tasks.workers(self.client)
        if self.workers[share] not in alive:
            self.workers[share] = min(alive, key=self.workers.count)


class _Errand:
    """One share's part in a batch. It keeps all that the worker was told, so that another can take over."""

    def __init__(self, shares: _Shares, share: int, questions: list[Question]) -> None:
        self._shares, self._share, self._questions = shares, share, questions
        self._name, self._told = uuid.uuid4().hex, list[Rivals]()
        self.send({})

    def send(self, rivals: Rivals) -> None:
        """Start the next step."""
        self._told.append(rivals)
        self._submit(len(self._told) - 1)

    def _submit(self, done: int) -> None:
        brief = None if done else self._shares.brief(self._share, self._questions)
        self._worker = self._shares.workers[self._share]
        arguments = self._name, done, brief, self._told[done:]
        self._future = tasks.submit(self._shares.client, take_steps, *arguments, worker=self._worker)

    def cancel(self) -> None:
        """Drop the step, unless it has begun."""
        tasks.cancel(self._future)

    def receive(self) -> Reply:
        """Wait for the step's result."""
        for _ in range(DEATHS + 1):
            if reply := tasks.result_on(self._shares.client, self._future, self._worker):
                return reply
            self._shares.reassign(self._share)
            self._submit(0)
        raise CloudIndexError("Dask workers keep dying in this search. Check their logs, and their memory limit.")


def _rivals(bests: dict[int, dict[int, list[float]]], depth: int) -> dict[int, Rivals]:
    """From each slot's best values by share: for each share, those of the slot's overall best that are not its own."""
    rivals: dict[int, Rivals] = defaultdict(dict)
    for slot, by_share in bests.items():
        best = sorted((value, share) for share, values in by_share.items() for value in values)[:depth]
        for share in by_share:
            rivals[share][slot] = [value for value, owner in best if owner != share]
    return rivals


def _merged(shares: _Shares, parts: list[Found]) -> Found:
    rows, distances, ranked, estimates = map(np.concatenate, zip(nothing(), *parts, strict=True))
    order = np.argsort(estimates, kind="stable")[: shares.request.k]
    k = shares.request.k if shares.request.radius is None else len(rows)
    return Found(*nearest_first(rows, distances, shares.snapshot.ids, k), ranked[order], estimates[order])


class _Batch:
    """Some questions, which are under way from the start."""

    def __init__(self, shares: _Shares, questions: list[Question]) -> None:
        self._shares, self._parts = shares, [list[Found]() for _ in questions]
        self.errands = {share: _Errand(shares, share, questions) for share in shares.briefs}
        """Those that have not ended."""

    def advance(self) -> None:
        """Wait for this step on every share, and start the next."""
        bests: dict[int, dict[int, list[float]]] = defaultdict(dict)
        for share, errand in self.errands.items():
            reply, members = errand.receive(), self._shares.members[share]
            for slot, values in reply.bests.items():
                bests[slot][share] = values
            for slot, (rows, distances, ranked, estimates) in reply.found.items():
                found = Found(members[rows], np.array(distances), members[ranked], np.array(estimates))
                self._parts[slot].append(found)
        rivals = _rivals(bests, self._shares.request.depth)
        self.errands = {share: errand for share, errand in self.errands.items() if share in rivals}
        for share, errand in self.errands.items():
            errand.send(rivals[share])

    def answers(self) -> list[Found]:
        """The merged lists, once all errands have ended."""
        return [_merged(self._shares, parts) for parts in self._parts]


def answer_all(
    client: Any, snapshot: Snapshot, questions: Iterable[Question], rows: np.ndarray, request: Request
) -> Iterator[Found]:
    """Like `querying.answer_all`."""

    def size(question: Question) -> int:
        return max(0 if question.points is None else question.points.nbytes, 48 * min(request.depth, len(rows)))

    shares = _Shares(client, snapshot, rows, request)
    coming = (_Batch(shares, run) for run in runs(questions, size, BATCH_BYTES, BATCH))
    in_order = deque(islice(coming, BATCHES_AT_ONCE))
    turns = in_order.copy()
    try:
        while turns:
            turns[0].advance()
            if turns[0].errands:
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
            for errand in batch.errands.values():
                errand.cancel()
