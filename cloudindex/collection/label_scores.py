"""Scores of retrieval against labels, as defined by Shilane et al., "The Princeton Shape Benchmark", 2004."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.text import warn
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError

CURVE = np.linspace(0, 1, 21)  # The shares of each query's results at which precision and recall are drawn.


class _Scores(NamedTuple):
    """Of one query, or their means."""

    first_tier: Any
    average_precision: Any
    precision_at: np.ndarray
    curve: np.ndarray


def _score(is_right: np.ndarray, relevant: int, k: int) -> _Scores:
    """From whether each of the first k or `relevant` results, whichever is more, has the query's label."""
    first_tier = is_right[:relevant].mean() if len(is_right) >= relevant else np.nan  # Given answers may end early.
    hits = is_right.cumsum()
    precisions = hits / np.arange(1, len(hits) + 1)
    ranks = np.ceil(CURVE * len(hits)).astype(np.int64).clip(1) - 1
    average = (precisions * is_right)[:k].sum() / min(k, relevant)
    # A stored query has one cloud fewer to find than the others.
    precision_at = precisions[np.arange(k).clip(max=len(hits) - 1)]
    return _Scores(first_tier, average, precision_at, np.array([hits[ranks] / relevant, precisions[ranks]]))


def _mean(scores: list[_Scores]) -> _Scores:
    return _Scores(*(np.mean(field, axis=0).tolist() for field in zip(*scores, strict=True)))


def _warn_of_one_class(label: str, has_unlabelled: bool) -> None:
    if has_unlabelled:
        effect = "The scores only show how well it stands out from the clouds without a label"
    else:
        effect = "Any result would be right, so there are no scores against labels"
    warn(f"The clouds that can be found have a single class, {label!r}. {effect}. Give labels of at least two classes.")


def score_labels(
    snapshot: Snapshot,
    queries: list[tuple[str, Query]],
    rows: np.ndarray,
    labels: dict[str, str],
    k: int,
    search: Callable[[list[int], int], Iterable[np.ndarray]],
) -> dict[str, Any]:
    """The fields of a `Report` that come from labels. There are no scores if all the rows have one label.

    `search` takes the places of some queries and a count, and gives that many of the nearest rows for each.
    """
    numbers = dict[str, int]()
    allowed = np.zeros(snapshot.count, bool)
    classes = np.array(
        [numbers.setdefault(labels[name], len(numbers)) if name in labels else -1 for name in snapshot.ids]
    )
    allowed[rows] = True
    sizes = np.bincount(classes[rows] + 1, minlength=len(numbers) + 1)
    groups = defaultdict(list)
    unlabelled = int(sizes[0])
    alone = 0
    for place, (name, query) in enumerate(queries):
        if name not in labels:
            unlabelled += query.row < 0
        elif relevant := labels[name] in numbers and sizes[numbers[labels[name]] + 1] - (
            query.row >= 0 and allowed[query.row]
        ):
            groups[labels[name], int(relevant)].append(place)
        else:
            alone += 1
    if not groups:
        raise ArgumentError("No query shares its label with another cloud that it may find. Check the labels.")
    if np.count_nonzero(sizes[1:]) == 1:
        _warn_of_one_class(next(iter(groups))[0], has_unlabelled=bool(sizes[0]))
        if not sizes[0]:
            return {"unlabelled": unlabelled}
    k = min(k, len(rows) - all(query.row >= 0 and allowed[query.row] for _, query in queries))
    by_class = defaultdict(list)
    for (label, relevant), group in sorted(groups.items()):
        for found in search(group, max(k, relevant)):
            by_class[label].append(_score((classes[found] == numbers[label]) & (found >= 0), relevant, k))

    def headline(mean: _Scores) -> dict[str, Any]:
        return {
            "nearest_neighbour": mean.precision_at[0],
            "first_tier": None if np.isnan(mean.first_tier) else mean.first_tier,
            "mean_ap": mean.average_precision,
        }

    overall = _mean([own for scores in by_class.values() for own in scores])
    means = map(_mean, by_class.values())
    return headline(overall) | {
        "precision_at": dict(enumerate(overall.precision_at, 1)),
        "by_class": {
            label: {"queries": len(scores), **headline(mean), "precision": mean.precision_at[-1]}
            for (label, scores), mean in zip(by_class.items(), means, strict=True)
        },
        "unlabelled": unlabelled,
        "_lone_queries": alone,
        "_curve": overall.curve,
    }
