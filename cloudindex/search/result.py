"""The answer to one query, by row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class SearchResult(NamedTuple):
    """Rows with their exact distances, nearest first, and the k best rows by estimate, with their estimates."""

    rows: np.ndarray
    distances: np.ndarray
    ranked: np.ndarray
    estimates: np.ndarray
    transforms: np.ndarray | None = None
    """With alignment, what moves each of `rows` onto the query."""


def empty_result() -> SearchResult:
    """The answer where there are no clouds to choose from."""
    return SearchResult(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0))


def nearest_first(rows: np.ndarray, distances: np.ndarray, ids: Sequence[str], k: int) -> list[int]:
    """The places of the k nearest of some rows. Ties go to the smaller id."""
    keys = [(distance, ids[row]) for distance, row in zip(distances.tolist(), rows.tolist(), strict=True)]
    return sorted(range(len(keys)), key=keys.__getitem__)[:k]
