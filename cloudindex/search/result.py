"""The answer to one query, by row."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

TIE = 1 + 1e-13  # Sums of the same roots in another order differ by less than this factor.


class SearchResult(NamedTuple):
    """Rows with their exact distances, nearest first, and the k best rows by estimate, with their estimates."""

    rows: np.ndarray
    distances: np.ndarray
    ranked: np.ndarray
    estimates: np.ndarray
    transforms: np.ndarray | None = None
    """With alignment, what moves each of `rows` onto the query."""
    overlaps: np.ndarray | None = None
    """With a cutoff, the share of the query's points that are within it of each of `rows`."""
    findings: np.ndarray | None = None
    """For other searches, if they were asked for: what is known of the best candidates."""


def empty_result() -> SearchResult:
    """The answer where there are no clouds to choose from."""
    return SearchResult(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0))


def nearest_first(rows: list[int], distances: list[float], ids: Sequence[str], k: int) -> tuple[list[int], np.ndarray]:
    """The places of the k nearest of some rows, and their distances. Ties are made equal, and go to the smaller id."""
    values = distances.copy()
    order = sorted(range(len(rows)), key=values.__getitem__)
    for earlier, later in pairwise(order):
        if values[later] <= values[earlier] * TIE:
            values[later] = values[earlier]
    if len(set(values)) < len(values):
        order.sort(key=lambda place: (values[place], ids[rows[place]]))
    return order[:k], np.array([values[place] for place in order[:k]])
