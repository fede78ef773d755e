"""Recall and latency of a search, against the exact answers."""

import time
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cloudindex.base.options import is_path, whole
from cloudindex.base.progress import reporter
from cloudindex.base.text import counted, html_table, text_table
from cloudindex.collection.queries import Question, make_request
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError
from cloudindex.index import Index, engine_of, open
from cloudindex.readers.sources import named_clouds
from cloudindex.search.collection import Found

DRAWN = 100
SHOWN = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000)
TIE = 1 + 1e-9


@dataclass(frozen=True, repr=False)
class Report:
    """What `evaluate` found. The two dictionaries go from each k, up to the one asked for, to its figure."""

    k: int
    queries: int
    recall: float
    """The share of the true k nearest that the search returned. A result as near as the true k-th counts."""
    candidate_recall: float
    """The paper's recall: how often the true nearest was among the k best by estimate, before the rerank."""
    recall_at: dict[int, float]
    candidate_recall_at: dict[int, float]
    p50_ms: float
    p99_ms: float

    def to_dict(self) -> dict[str, Any]:
        """All fields, ready for JSON."""
        return asdict(self)

    def _table(self) -> tuple[list[str], list[list[str]]]:
        shown = [k for k in self.recall_at if k in SHOWN or k == len(self.recall_at)]
        rows = [[str(k), f"{self.recall_at[k]:.4f}", f"{self.candidate_recall_at[k]:.4f}"] for k in shown]
        return ["k", "recall", "candidate recall"], rows

    def _timing(self) -> str:
        return f"{counted(self.queries, 'query', 'queries')}: p50 {self.p50_ms:.2f} ms, p99 {self.p99_ms:.2f} ms"

    def __repr__(self) -> str:
        return f"{text_table(*self._table())}\n{self._timing()}"

    def _repr_html_(self) -> str:
        return f"{html_table(*self._table())}<p>{self._timing()}</p>"


def _questions(snapshot: Snapshot, queries: Any, count: int | None, seed: int) -> list[Question]:
    rng = np.random.default_rng(seed)
    if queries is None:
        return [Question(None, int(row)) for row in rng.permutation(snapshot.count)[: count or DRAWN]]
    clouds = named_clouds(queries, "queries", snapshot.read_options())
    questions = [Question(snapshot.fit(points, f"query {name!r}")) for name, points in clouds]
    return [questions[place] for place in rng.permutation(len(questions))[:count]]


def _recalls(found: Found, truth: Found, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Both recalls of one query, for k from 1 to `depth`."""
    ks = np.minimum(np.arange(1, depth + 1), len(truth.rows))
    hits = np.minimum(np.searchsorted(found.distances, truth.distances[ks - 1] * TIE, side="right"), ks)
    nearest = truth.rows[truth.distances <= truth.distances[0] * TIE]
    ranks = np.flatnonzero(np.isin(found.ranked, nearest))
    return hits / ks, np.arange(depth) >= (ranks[0] if len(ranks) else depth)


def evaluate(
    index: Index | str,
    queries: Any = None,
    k: int = 10,
    *,
    count: int | None = None,
    exact: bool = False,
    candidates: int | None = None,
    samples: int | None = None,
    rerank: int | None = None,
    direction: str = "both",
    reduction: str = "mean",
    among: Any = None,
    exclude: Any = None,
    seed: int = 0,
    progress: Any = None,
) -> Report:
    """Search for `count` of the queries, or all, with `search`'s options, and judge the answers.

    Without queries, it draws 100 stored clouds, or `count`, and leaves each out of its own answer.
    """
    if not (isinstance(index, Index) or is_path(index)):
        raise ArgumentError(f"index is a {type(index).__name__}. Give an Index or its path.")
    engine = engine_of(index if isinstance(index, Index) else open(index))
    request = make_request(k, exact, candidates, samples, rerank, direction, reduction, seed, engine.threads)
    snapshot = engine.snapshot
    rows = snapshot.select(among, exclude)
    asked = _questions(snapshot, queries, None if count is None else whole("count", count), request.seed)
    questions = [question for question in asked if len(question.narrow(rows[:2]))]
    if not questions:
        raise ArgumentError("There is nothing to evaluate. Give at least one query, and one other cloud to find.")
    with reporter(progress, "Evaluating") as tell:
        list(engine.answer_all(snapshot, questions[:1], rows, request))  # Loading kernels is not latency.
        answers, seconds, figures = list[Found](), [], []
        for question in questions:
            started = time.perf_counter()
            answers += engine.answer_all(snapshot, [question], rows, request)
            seconds.append(time.perf_counter() - started)
            tell(len(answers), 2 * len(questions))
        proving = replace(request, exact=True, candidates=None, samples=None, rerank=None)
        for found, truth in zip(answers, engine.answer_all(snapshot, questions, rows, proving), strict=True):
            figures.append(_recalls(found, truth, min(request.k, len(rows))))
            tell(len(answers) + len(figures), 2 * len(questions))
    recall, candidate = (dict(enumerate(figure, 1)) for figure in np.mean(figures, axis=0).tolist())
    p50, p99 = (np.percentile(seconds, [50, 99]) * 1000).tolist()
    return Report(int(k), len(questions), recall[len(recall)], candidate[len(recall)], recall, candidate, p50, p99)
