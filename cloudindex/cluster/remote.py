"""Searches on a Dask cluster.

The client runs the ordinary pipeline, one thread a query, and the workers run its stages. All queries
of a batch move in step, so a stage costs one task a worker. The client merges the workers' lists after
every stage, so only clouds that contend over the whole index are estimated and measured.
"""

import queue
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cloudindex.cluster import tasks
from cloudindex.cluster.worker import Brief, Query, Stored, run_stages
from cloudindex.ingest import runs
from cloudindex.kernels.threads import ordered_map
from cloudindex.querying import Method, Question, nothing
from cloudindex.search.collection import Found, Request
from cloudindex.search.comparer import Comparer
from cloudindex.search.shortlist import Best
from cloudindex.snapshot import Snapshot

BATCH, BATCH_BYTES = 96, 9_000_000  # Dask warns about tasks above 10 MB.
BATCHES_AT_ONCE = 4  # While one waits for its slowest worker, the others keep the rest busy.

Pair = tuple[np.ndarray, np.ndarray]
Calls = dict[int, tuple[str, Any, Any]]
"""A stage and its two arguments, by share."""


class _Shares:
    """The segments dealt out to the workers in turn, so that similar clouds, which are stored together, spread."""

    def __init__(self, client: Any, snapshot: Snapshot, rows: np.ndarray) -> None:
        self.client, self.snapshot, self.rows = client, snapshot, rows
        self.workers = list(tasks.workers(client).items())[: max(len(snapshot.segments), 1)]
        self.owner = snapshot.homes[:, 0] % len(self.workers)
        self.members = [np.flatnonzero(self.owner == share) for share in range(len(self.workers))]
        self.allowed = [rows[self.owner[rows] == share] for share in range(len(self.workers))]

    def inner(self, share: int, rows: Any) -> Any:
        """Rows as the share numbers them."""
        return self.members[share].searchsorted(rows)

    def brief(self, share: int, questions: list[Question], request: Request) -> Brief:
        manifest, everything = self.snapshot.manifest, len(self.rows) == self.snapshot.count
        return Brief(
            self.snapshot.place.name,
            replace(manifest, segments=manifest.segments[share :: len(self.workers)], skipped={}, retired={}),
            max(len(self.members[share]) / self.snapshot.count, 0.25),
            None if everything else np.packbits(np.isin(self.members[share], self.allowed[share])),
            replace(request, threads=self.workers[share][1]),
            [self._query(share, question) for question in questions],
        )

    def _query(self, share: int, question: Question) -> Query:
        if question.points is not None:
            return Query(question.points, 0, -1)
        segment, row = self.snapshot.homes[question.row].tolist()
        stored = Stored(replace(self.snapshot.manifest.segments[segment], removed=[]), row)
        inner = int(self.inner(share, question.row))
        return Query(stored, inner * question.only_later, inner if self.owner[question.row] == share else -1)


class _RemoteComparer(Comparer):
    """Passes each stage to the workers that hold the rows."""

    def __init__(
        self, shares: _Shares, question: Question, request: Request, slot: int, post: queue.SimpleQueue
    ) -> None:
        counts = shares.snapshot.column("counts")
        count = int(counts[question.row]) if question.points is None else len(question.points)
        super().__init__(shares.snapshot, question.narrow(shares.rows), count, request)
        self._shares, self._slot, self._post = shares, slot, post
        self._holders = [share for share, rows in enumerate(shares.allowed) if len(question.narrow(rows))]

    def _ask(self, calls: Calls) -> dict[int, Pair]:
        reply: Future[dict[int, Pair]] = Future()
        self._post.put((self._slot, calls, reply))
        return reply.result()

    def _merged(self, calls: Calls) -> Pair:
        """The rows that the workers name, and their values."""
        replies = sorted(self._ask(calls).items())
        rows = [self._shares.members[share][inner.astype(np.int64)] for share, (inner, _) in replies]
        return np.concatenate(rows), np.concatenate([values for _, (_, values) in replies])

    def _for_rows(self, stage: str, rows: np.ndarray, argument: Any) -> Pair:
        owners, out = self._shares.owner[rows], np.empty((2, len(rows)))
        calls = {
            share: (stage, self._shares.inner(share, rows[owners == share]).tolist(), argument)
            for share in set(owners.tolist())
        }
        for share, pair in self._ask(calls).items():
            out[:, owners == share] = pair
        return out[0], out[1]

    def rounds(self, rows: np.ndarray) -> list[int]:
        """Each round is a trip to the workers, so the first two become one."""
        rounds = super().rounds(rows)
        return [2 * rounds[0], *rounds[2:]] if len(rounds) > 1 else rounds

    def screen(self, watched: int) -> Best:
        asked, rows, scores = 0, self.rows[:0], np.empty(0)

        def best(count: int) -> Pair:
            nonlocal asked, rows, scores
            if count > asked:
                rows, scores = self._merged(dict.fromkeys(self._holders, ("screen", watched, count)))
                order = np.argsort(scores)
                # The merged list is sure up to the last score of the share that ended first.
                ends = [scores[self._shares.owner[rows] == share].max() for share in self._holders]
                rows, scores, asked = rows[order], scores[order], max(int((scores <= min(ends)).sum()), count)
            return rows[:count], scores[:count]

        return best

    def estimate(self, rows: np.ndarray, samples: int) -> Pair:
        return self._for_rows("estimate", rows, samples)

    def measure(self, rows: np.ndarray) -> np.ndarray:
        return self.contest(rows, np.inf)[0]

    def contest(self, rows: np.ndarray, limit: float) -> Pair:
        distances, lost = self._for_rows("contest", rows, limit)
        return distances, lost > 0

    def within(self, limit: float, skip: np.ndarray) -> Pair:
        owners, inner = self._shares.owner[skip], self._shares.inner
        return self._merged(
            {share: ("within", limit, inner(share, skip[owners == share]).tolist()) for share in self._holders}
        )


class _Batch:
    """Some questions, whose pipelines' calls go out together."""

    def __init__(self, shares: _Shares, questions: list[Question], request: Request, method: Method) -> None:
        self._shares, self._questions, self._request, self._method = shares, questions, request, method
        self._name, self._briefed = uuid.uuid4().hex, set[int]()
        self._post: queue.SimpleQueue = queue.SimpleQueue()

    def _pipeline(self, slot: int) -> Found:
        try:
            comparer = _RemoteComparer(self._shares, self._questions[slot], self._request, slot, self._post)
            return self._method(comparer) if len(comparer.rows) else nothing()
        finally:
            self._post.put(None)

    def answers(self) -> list[Found]:
        """Pipelines run one at a time, each up to its next call: woken together they would fight for the GIL."""
        waiting: dict[int, tuple[Calls, Future]] = {}

        def listen(patience: float | None = None) -> None:
            if letter := self._post.get(timeout=patience):
                waiting[letter[0]] = letter[1:]

        with ThreadPoolExecutor(len(self._questions), thread_name_prefix="cloudindex") as pool:
            pipelines = []
            try:
                for slot in range(len(self._questions)):
                    pipelines.append(pool.submit(self._pipeline, slot))
                    listen()
                while waiting:
                    for slot, replies in self._exchange({slot: calls for slot, (calls, _) in waiting.items()}).items():
                        waiting.pop(slot)[1].set_result(replies)
                        listen()
            finally:  # Even Ctrl-C must release the threads that wait.
                while not all(pipeline.done() for pipeline in pipelines):
                    while waiting:
                        waiting.popitem()[1][1].cancel()
                    with suppress(queue.Empty):
                        listen(0.01)
        return [pipeline.result() for pipeline in pipelines]

    def _exchange(self, asked: dict[int, Calls]) -> dict[int, dict[int, Pair]]:
        shares, by_share = self._shares, dict[int, list[Any]]()
        replies: dict[int, dict[int, Pair]] = {slot: {} for slot in asked}
        for slot, calls in asked.items():
            for share, call in calls.items():
                by_share.setdefault(share, []).append((slot, *call))

        def send(share: int) -> Any:
            brief = None if share in self._briefed else shares.brief(share, self._questions, self._request)
            self._briefed.add(share)
            return tasks.submit(
                shares.client,
                run_stages,
                f"{self._name}-{share}",
                brief,
                by_share[share],
                worker=shares.workers[share][0],
            )

        for share, future in {share: send(share) for share in by_share}.items():
            results = tasks.result_of(future)
            if results is None:  # Another worker has taken over.
                self._briefed.remove(share)
                results = tasks.result_of(send(share))
            firsts, seconds, ends = results
            for call, start, end in zip(by_share[share], [0, *ends], ends, strict=False):
                replies[call[0]][share] = firsts[start:end], seconds[start:end]
        return replies


def answer_all(
    client: Any, snapshot: Snapshot, questions: Iterable[Question], rows: np.ndarray, request: Request, method: Method
) -> Iterator[Found]:
    """Like `querying.answer_all`."""
    shares = _Shares(client, snapshot, rows)
    batches = runs(
        questions, lambda question: 0 if question.points is None else question.points.nbytes, BATCH_BYTES, BATCH
    )
    for answers in ordered_map(
        lambda batch: _Batch(shares, batch, request, method).answers(), batches, BATCHES_AT_ONCE
    ):
        yield from answers
