"""Recall and latency of a search, against the exact answers, and its scores against labels."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import count as counter
from typing import Any

import numpy as np

from cloudindex.base.options import check_integer, is_path
from cloudindex.base.progress import progress_callback
from cloudindex.base.text import counted, html_table, text_table
from cloudindex.base.types import Align, Clouds, Direction, Labels, PathLike, ProgressLike, Reduction, Strings, Up
from cloudindex.building import open
from cloudindex.collection.label_scores import score_labels
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError
from cloudindex.index import Index, runner_of, snapshot_of
from cloudindex.readers.labels.sources import labels_of
from cloudindex.readers.sources import named_clouds
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult

DRAWN = 100
SHOWN = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000)
TIE = 1 + 1e-9
POSED_TIE = 1.01  # Two searches leave the same cloud in slightly different poses.


@dataclass(frozen=True, repr=False)
class Report:
    """What `evaluate` found.

    Attributes
    ----------
    k, queries : int
        The k that was asked for, and the number of queries.
    recall : float
        The share of the true k nearest that the search returned. A result as near as the true k-th counts.
    candidate_recall : float
        The paper's recall: how often the true nearest was among the k best by estimate, before the rerank.
    recall_at, candidate_recall_at : dict
        Both, for each k up to the one asked for.
    p50_ms, p99_ms : float
        The median and the 99th percentile of the latency, one query at a time.
    reference : {"exact", "deeper search"}
        What the answers were judged against. With `align` it is a deeper search, and a result within 1% counts.
    measured_share : float
        The share of queries whose clouds were so small that they were measured instead of estimated. For those,
        `candidate_recall` says nothing of the estimates.
    nearest_neighbour, first_tier : float or None
        With labels: the share of queries whose first result has their label, and that share among a query's first C
        results, where C other clouds have its label.
    precision_at : dict or None
        That share among the first k results, for each k up to the one asked for.
    mean_ap : float or None
        The mean average precision at k: the precisions at the right results' ranks, summed, over min(k, C).
    by_class : dict or None
        For each label, a dict of `queries`, `nearest_neighbour`, `first_tier`, `mean_ap`, and `precision` at k.
    unlabelled : int
        The clouds without a label. They are not scored as queries, nor is one whose label no other cloud has.
    """

    k: int
    queries: int
    recall: float
    candidate_recall: float
    recall_at: dict[int, float]
    candidate_recall_at: dict[int, float]
    p50_ms: float
    p99_ms: float
    reference: str = "exact"
    measured_share: float = 0.0
    nearest_neighbour: float | None = None
    first_tier: float | None = None
    precision_at: dict[int, float] | None = None
    mean_ap: float | None = None
    by_class: dict[str, dict[str, float]] | None = None
    unlabelled: int = 0
    _lone_queries: int = 0
    _curve: list[list[float]] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Give all fields as plain data.

        Returns
        -------
        dict
            Ready for `json.dumps`.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> cloudindex.evaluate(index).to_dict()["queries"]
        2
        """
        return {name: value for name, value in asdict(self).items() if not name.startswith("_")}

    def _table(self) -> tuple[list[str], list[list[str]]]:
        shown = [k for k in self.recall_at if k in SHOWN or k == len(self.recall_at)]
        rows = [[str(k), f"{self.recall_at[k]:.4f}", f"{self.candidate_recall_at[k]:.4f}"] for k in shown]
        return ["k", "recall", "candidate recall"], rows

    def _label_table(self) -> tuple[list[str], list[list[str]]]:
        assert self.by_class and self.precision_at
        k = len(self.precision_at)
        names = ("nearest_neighbour", "first_tier", "precision", "mean_ap")
        overall = vars(self) | {
            "precision": self.precision_at[k],
            "queries": sum(own["queries"] for own in self.by_class.values()),
        }
        rows = [
            [f"{own['queries']:,}", *(f"{own[name]:.4f}" for name in names), label]
            for label, own in [*self.by_class.items(), ("(all)", overall)]
        ]
        return ["queries", "nearest neighbour", "first tier", f"precision@{k}", f"mAP@{k}", "class"], rows

    def _label_remarks(self) -> Iterator[str]:
        if self.unlabelled:
            yield f"Without a label: {counted(self.unlabelled, 'cloud')}. They are wrong as results, and no queries."
        if self._lone_queries:
            yield f"Left out: {counted(self._lone_queries, 'query', 'queries')} whose label no other cloud has."

    def _parts(self) -> Iterator[tuple[tuple[list[str], list[list[str]]], Iterator[str]]]:
        yield self._table(), self._remarks()
        if self.by_class:
            yield self._label_table(), self._label_remarks()

    def _remarks(self) -> Iterator[str]:
        yield f"{counted(self.queries, 'query', 'queries')}: p50 {self.p50_ms:.2f} ms, p99 {self.p99_ms:.2f} ms"
        if self.measured_share:
            yield (
                f"For {self.measured_share:.0%} of the queries, the clouds were small enough to be measured instead of "
                "estimated. Their candidate recall is perfect by construction, unless the screen missed."
            )
        if self.reference != "exact":
            yield "Judged against a far deeper search, since no pose is proven best. A result within 1% counts."

    def __repr__(self) -> str:
        return "\n\n".join("\n".join([text_table(*table), *remarks]) for table, remarks in self._parts())

    def _repr_html_(self) -> str:
        return "".join(
            html_table(*table) + "".join(map("<p>{}</p>".format, remarks)) for table, remarks in self._parts()
        )


def _draw_queries(snapshot: Snapshot, queries: Any, count: int | None, seed: int) -> list[tuple[str, Query]]:
    """Queries with their ids, in a random order."""
    rng = np.random.default_rng(seed)
    if queries is None:
        return [(snapshot.ids[row], Query(None, row)) for row in rng.permutation(snapshot.count)[:count].tolist()]
    clouds = named_clouds(queries, "queries", snapshot.read_options())
    usable = [(name, Query(snapshot.normalize_query(points, f"query {name!r}"))) for name, points in clouds]
    return [usable[place] for place in rng.permutation(len(usable))[:count]]


def _recalls(found: SearchResult, truth: SearchResult, depth: int, tie: float) -> tuple[np.ndarray, np.ndarray]:
    """Both recalls of one query, for k from 1 to `depth`."""
    ks = np.minimum(np.arange(1, depth + 1), len(truth.rows))
    hits = np.minimum(np.searchsorted(found.distances, truth.distances[ks - 1] * tie, side="right"), ks)
    nearest = truth.rows[truth.distances <= truth.distances[0] * tie]
    ranks = np.flatnonzero(np.isin(found.ranked, nearest))
    return hits / ks, np.arange(depth) >= (ranks[0] if len(ranks) else depth)


def _was_measured(found: SearchResult) -> bool:
    """Whether the estimates that ranked the candidates were their exact distances."""
    _, ranks, places = np.intersect1d(found.ranked, found.rows, return_indices=True)
    return bool(len(ranks) and np.allclose(found.estimates[ranks], found.distances[places], rtol=1e-5, atol=0))


def evaluate(
    index: Index | PathLike,
    queries: Clouds | None = None,
    k: int = 10,
    *,
    count: int | None = None,
    exact: bool = False,
    candidates: int | None = None,
    samples: int | None = None,
    rerank: int | None = None,
    direction: Direction = "both",
    reduction: Reduction = "mean",
    among: Strings | None = None,
    exclude: Strings | None = None,
    seed: int = 0,
    align: Align | None = None,
    up: Up = "z",
    scale: bool = False,
    mirror: bool = False,
    progress: ProgressLike | None = None,
    labels: Labels | None = None,
    max_distance: float | None = None,
) -> Report:
    """Measure the recall and the latency of a search, against the exact answers.

    With `align` there are none, so it judges against a far deeper search, and the report says so.

    Parameters
    ----------
    index : Index or path
        What to search.
    queries : path, iterable, mapping or array, optional
        A folder, a file that holds a stack, a list or mapping of clouds, or a (clouds, n, d) array. Without it,
        stored clouds are drawn, and each is left out of its own answer.
    k : int
        How many results each query asks for.
    count : int, optional
        Queries to draw. By default all that are given, or 100 stored clouds.
    exact, candidates, samples, rerank, direction, reduction, among, exclude, seed, align, up, scale, mirror
        As in `Index.search`.
    progress : bool or callable, optional
        True for a bar on stderr, or a function of (done, total). `total` may be None.
    labels : "folder", mapping, data frame or path, optional
        Also score the results against labels: each id's first folder, a mapping from id to label, or a data frame or
        a CSV or TSV file with columns of ids and labels. Without `queries` and `count` every stored cloud is then a
        query, and 100 of them give the recall. If all clouds have one label, there is a warning and no such scores.
    max_distance : float, optional
        As in `Index.search`.

    Returns
    -------
    Report
        Both recalls, the latency, and any scores against labels.

    Raises
    ------
    CloudIndexError
        If there is no query or nothing to find (also a ValueError), or as in `Index.search`.

    Examples
    --------
    >>> import tempfile, cloudindex
    >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
    >>> cloudindex.evaluate(index, [[[3, 3]]], k=1).recall
    1.0
    """
    if not (isinstance(index, Index) or is_path(index)):
        raise ArgumentError(f"index is a {type(index).__name__}. Give an Index or its path.")
    opened = index if isinstance(index, Index) else open(index)
    snapshot = snapshot_of(opened)
    runner = runner_of(opened)
    parameters = snapshot.search_parameters(locals(), runner.threads)
    alignment = parameters.alignment
    rows = snapshot.select(among, exclude)
    count = (
        check_integer("count", count) if count is not None else DRAWN if queries is None and labels is None else None
    )
    asked = _draw_queries(snapshot, queries, count, parameters.seed)
    timed = asked[: count or DRAWN] if queries is None else asked
    usable = [query for _, query in timed if len(query.allowed_rows(snapshot, rows[:2]))]
    if not usable:
        raise ArgumentError("There is nothing to evaluate. Give at least one query, and one other cloud to find.")
    known = None if labels is None else labels_of(labels, dict.fromkeys([*snapshot.ids, *dict(asked)]))
    with progress_callback(progress, "Evaluating") as report_progress:
        done = counter(1)
        total = 2 * len(usable) + sum(name in (known or ()) for name, _ in asked)

        def search(some: list[Query], own: SearchParameters) -> Iterator[SearchResult]:
            for found in runner.search_all(snapshot, some, rows, own):
                yield found
                report_progress(next(done), total)

        scores = {}
        if known:
            scores = score_labels(
                snapshot, asked, rows, known, parameters.k, lambda some, k: search(some, replace(parameters, k=k))
            )
            total = total - scores["_lone_queries"] if "by_class" in scores else 2 * len(usable)
        list(runner.search_all(snapshot, usable[:1], rows, parameters))  # Loading kernels is not latency.
        answers = list[SearchResult]()
        seconds = []
        for query in usable:
            started = time.perf_counter()
            answers += runner.search_all(snapshot, [query], rows, parameters)
            seconds.append(time.perf_counter() - started)
            report_progress(next(done), total)
        proving = replace(
            parameters, exact=not alignment, deep=bool(alignment), candidates=None, samples=None, rerank=None
        )
        figures = [
            _recalls(found, truth, min(parameters.k, len(rows)), POSED_TIE if alignment else TIE)
            for found, truth in zip(answers, search(usable, proving), strict=True)
        ]
    recall, candidate = (dict(enumerate(figure, 1)) for figure in np.mean(figures, axis=0).tolist())
    p50, p99 = (np.percentile(seconds, [50, 99]) * 1000).tolist()
    measured = float(np.mean(list(map(_was_measured, answers))))
    last = len(recall)
    reference = "deeper search" if alignment else "exact"
    return Report(
        int(k), len(usable), recall[last], candidate[last], recall, candidate, p50, p99, reference, measured, **scores
    )
