"""Runs searches against a snapshot."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.options import MAX_SAMPLES, REDUCTIONS, choice, flag, sides, whole
from cloudindex.collection.snapshot import Snapshot
from cloudindex.kernels.threads import crew, ordered_map
from cloudindex.search import pipeline
from cloudindex.search.collection import Found, Request


class Question(NamedTuple):
    """Checked, normalised points, or else the row of a stored cloud. It is left out of its own answer."""

    points: np.ndarray | None
    row: int = -1
    only_later: bool = False
    """Whether the rows before the stored cloud are left out too."""
    lender: Snapshot | None = None
    """The index that the row is of, if not the one that is searched."""

    def cloud(self, snapshot: Snapshot) -> np.ndarray:
        """The points, ready to be searched for in `snapshot`."""
        if self.lender is not None:
            return snapshot.fit(self.lender.points(self.row), self.lender.place.name)
        return snapshot.points(self.row) if self.points is None else self.points

    def narrow(self, rows: np.ndarray) -> np.ndarray:
        """Those of some sorted rows that may answer."""
        if self.only_later:
            return rows[rows.searchsorted(self.row, side="right") :]
        return rows if self.row < 0 or self.lender is not None else rows[rows != self.row]


def make_request(
    k: Any,
    exact: Any,
    candidates: Any,
    samples: Any,
    rerank: Any,
    direction: Any,
    reduction: Any,
    seed: Any,
    threads: int,
) -> Request:
    """The options of a search, checked."""
    return Request(
        min(whole("k", k, most=10**100), 1 << 40),
        flag("exact", exact),
        None if candidates is None else whole("candidates", candidates),
        None if samples is None else whole("samples", samples, most=MAX_SAMPLES),
        None if rerank is None else whole("rerank", rerank),
        *sides(direction),
        choice("reduction", reduction, REDUCTIONS) == "sum",
        whole("seed", seed, 0),
        threads,
    )


def nothing() -> Found:
    """The answer where there are no clouds to choose from."""
    return Found(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0))


def answer_all(
    snapshot: Snapshot, questions: Iterable[Question], rows: np.ndarray, request: Request
) -> Iterator[Found]:
    """One answer a question, in order. With enough questions each thread takes whole ones, and none waits."""
    questions = iter(questions)
    first = list(islice(questions, 2 * request.threads))
    side_by_side = request.threads if len(first) == 2 * request.threads else 1
    each = replace(request, threads=request.threads // side_by_side)

    def answer(question: Question) -> Found:
        allowed = question.narrow(rows)
        if not len(allowed):
            return nothing()
        with crew(each.threads):
            found = pipeline.search(snapshot.scheme.comparer(snapshot, allowed, question.cloud(snapshot), each))
        snapshot.vouch_for(found.rows)
        return found

    return ordered_map(answer, chain(first, questions), side_by_side)
