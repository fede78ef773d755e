"""Runs searches against a snapshot."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from cloudindex.kernels.threads import crew, ordered_map
from cloudindex.options import MAX_SAMPLES, REDUCTIONS, choice, flag, sides, whole
from cloudindex.search import pipeline
from cloudindex.search.collection import Found, Request
from cloudindex.snapshot import Snapshot


class Question(NamedTuple):
    """Checked, normalised points, or else the row of a stored cloud, which is left out of its own answer."""

    points: np.ndarray | None
    row: int = -1
    only_later: bool = False
    """Whether the rows before the stored cloud are left out too."""

    def narrow(self, rows: np.ndarray) -> np.ndarray:
        """Those of some sorted rows that may answer."""
        if self.only_later:
            return rows[rows.searchsorted(self.row, side="right") :]
        return rows if self.row < 0 else rows[rows != self.row]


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
            points = snapshot.points(question.row) if question.points is None else question.points
            found = pipeline.search(snapshot.scheme.comparer(snapshot, allowed, points, each))
        snapshot.vouch_for(found.rows)
        return found

    return ordered_map(answer, chain(first, questions), side_by_side)
