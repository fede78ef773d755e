"""Recall and latency of a search, against the exact answers, and its scores against labels."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from cloudindex.base.flags import option
from cloudindex.base.options import as_list, is_path
from cloudindex.base.progress import progress_callback
from cloudindex.base.text import counted, html_table, printable, text_table
from cloudindex.base.types import (
    Align,
    Answers,
    Clouds,
    Direction,
    Labels,
    PathLike,
    ProgressLike,
    Reduction,
    Strings,
    Up,
)
from cloudindex.building import open
from cloudindex.collection.trial import Trial
from cloudindex.errors import ArgumentError
from cloudindex.index import Index, runner_of, snapshot_of

SHOWN = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000)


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
        The paper's recall: how often the true nearest was among the k best by estimate, before the rerank. For given
        `answers`, it is how often it was among their first k.
    recall_at, candidate_recall_at : dict
        Both, for each k up to the one asked for.
    p50_ms, p99_ms : float or None
        The median and the 99th percentile of the latency, one query at a time. Given `answers` have none.
    reference : {"exact", "deeper search"}
        What the answers were judged against. With `align` it is a deeper search, and a result within 1% counts.
    measured_share : float
        The share of queries whose clouds were so small that they were measured instead of estimated. For those,
        `candidate_recall` says nothing of the estimates.
    nearest_neighbour, first_tier : float or None
        With labels: the share of queries whose first result has their label, and that share among a query's first C
        results, where C other clouds have its label. The second is None if given `answers` are shorter than that.
    precision_at : dict or None
        That share among the first k results, for each k up to the one asked for.
    mean_ap : float or None
        The mean average precision at k: the precisions at the right results' ranks, summed, over min(k, C).
    by_class : dict or None
        For each label, a dict of `queries`, `nearest_neighbour`, `first_tier`, `mean_ap`, and `precision` at k.
    unlabelled : int
        The clouds without a label. They are not scored as queries, nor is one whose label no other cloud has.
    settings : dict or None
        From `sweep`, the search options that it is about.
    """

    k: int
    queries: int
    recall: float
    candidate_recall: float
    recall_at: dict[int, float]
    candidate_recall_at: dict[int, float]
    p50_ms: float | None
    p99_ms: float | None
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
    settings: dict[str, Any] | None = None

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
            [f"{own['queries']:,}", *("-" if own[name] is None else f"{own[name]:.4f}" for name in names), label]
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

    def _headline(self) -> str:
        times = "" if self.p50_ms is None else f", p50 {self.p50_ms:.2f} ms, p99 {self.p99_ms:.2f} ms"
        settings = "" if self.settings is None else f", with {spell_settings(self.settings)}"
        return f"recall@{self.k} {self.recall:.4f} over {counted(self.queries, 'query', 'queries')}{times}{settings}"

    def _remarks(self) -> Iterator[str]:
        ranking = "answers" if self.p50_ms is None else "by estimate, before they were measured"
        yield "Recall is the share of the true k nearest that were returned."
        yield f"Candidate recall is how often the one true nearest was among the first k {ranking}."
        if self.measured_share:
            yield (
                f"For {self.measured_share:.0%} of the queries, the clouds were small enough to be measured instead of "
                "estimated. Their candidate recall is perfect by construction, unless the screen missed."
            )
        if self.reference != "exact":
            yield "Judged against a far deeper search, since no pose is proven best. A result within 1% counts."

    def __repr__(self) -> str:
        parts = ("\n".join([text_table(*table), *remarks]) for table, remarks in self._parts())
        return "\n\n".join([printable(self._headline()), *parts])

    def _repr_html_(self) -> str:
        parts = (html_table(*table) + "".join(map("<p>{}</p>".format, remarks)) for table, remarks in self._parts())
        return "".join([html_table([self._headline()], []), *parts])


def spell_settings(settings: Mapping[str, Any]) -> str:
    """Search options as a user would write them."""
    words = (
        f"{name}={value!r}" if option(name) == name else f"{option(name)} {value}".removesuffix(" True")
        for name, value in settings.items()
    )
    return (", " if option("k") == "k" else " ").join(words) or "the defaults"


class _Sweep(list[Report]):
    """A list that prints as one table."""

    def _table(self) -> tuple[list[str], list[list[str]]]:
        rows = [
            [f"{own.recall:.4f}", f"{own.p50_ms:.2f}", f"{own.p99_ms:.2f}", spell_settings(own.settings or {})]
            for own in self
        ]
        return ["recall", "p50 ms", "p99 ms", "settings"], rows

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def _trial(index: Any, arguments: Mapping[str, Any]) -> Trial:
    if not (isinstance(index, Index) or is_path(index)):
        raise ArgumentError(f"index is a {type(index).__name__}. Give an Index or its path.")
    index = index if isinstance(index, Index) else open(index)
    runner = runner_of(index)
    return Trial(snapshot_of(index), runner.search_all, runner.threads, arguments)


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
    answers: Answers | None = None,
) -> Report:
    """Measure the recall and the latency of a search, against the exact answers.

    With `align` there are none, so it judges against a far deeper search, and the report says so.

    Parameters
    ----------
    index : Index or path
        What to search.
    queries : path, iterable, mapping, array or Index, optional
        As in `Index.search_many`. Without it, stored clouds are drawn, and each is left out of its own answer.
    k : int
        How many results each query asks for.
    count : int, optional
        Queries to draw. By default all that are given or answered, or else 100 stored clouds.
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
    answers : array, mapping, data frame or path, optional
        Judge these instead of our search: a (queries, k) array of ids, a mapping from query to ids, or a table as
        `search --csv` writes it. Without `queries` they answer stored clouds, and an array has a row for each of
        `index.ids`. A repeated id counts once.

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
    trial = _trial(index, locals())
    with progress_callback(progress, "Evaluating") as report_progress:
        trial.expect(1, report_progress)
        return Report(**(trial.of_search({}) if answers is None else trial.of_answers()))


def sweep(
    index: Index | PathLike,
    queries: Clouds | None = None,
    k: int = 10,
    *,
    settings: Iterable[Mapping[str, object]] | None = None,
    count: int | None = None,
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
) -> list[Report]:
    """Measure recall against time, for several settings of the search. The true answers are found once.

    Parameters
    ----------
    index, queries, k
        As in `evaluate`.
    settings : iterable of dict, optional
        The search options of each run, such as `{"candidates": 50}`. By default they go from the quickest to
        `exact=True`, or with `align` to longer lists.
    count, direction, reduction, among, exclude, seed, align, up, scale, mirror, progress, labels, max_distance
        As in `evaluate`. They hold for every run. A run that changes k or the distance has true answers of its own.

    Returns
    -------
    list of Report
        One for each of the settings, on the same queries. It prints as one table.

    Raises
    ------
    CloudIndexError
        If a setting is wrong (also a ValueError), or as in `evaluate`.

    Examples
    --------
    >>> import tempfile, cloudindex
    >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
    >>> [(own.settings, own.recall) for own in cloudindex.sweep(index, k=1, settings=[{}, {"exact": True}])]
    [({}, 1.0), ({'exact': True}, 1.0)]
    """
    trial = _trial(index, locals())
    runs = _usual_settings(k, align) if settings is None else as_list(settings)
    for own in runs:
        trial.parameters(own)
    with progress_callback(progress, "Evaluating") as report_progress:
        trial.expect(len(runs), report_progress)
        for own in runs:  # First, so that no run pays for the others by reading the index into memory.
            trial.truths(own)
        return _Sweep(Report(**trial.of_search(own), settings=dict(own)) for own in runs)


def _usual_settings(k: int, align: Any) -> list[dict[str, Any]]:
    """Fixed lists of growing length, the search's own choice, and then the most that it can do."""
    fixed = [{"candidates": int(k) * times, "rerank": int(k) + more} for times, more in ((1, 0), (2, 0), (4, 4))]
    return [*fixed, {}, {"candidates": 20 * max(int(k), 10)} if align else {"exact": True}]
