"""What the search knows of a set of clouds and of a request."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

Record = dict[str, np.ndarray]


class Collection(Protocol):
    """Prepared clouds, numbered by row, wherever they are kept."""

    @property
    def ids(self) -> Sequence[str]:
        """One id a row."""

    def column(self, field: str) -> np.ndarray:
        """A field that has one row a cloud, for all clouds."""

    def addresses(self, field: str) -> np.ndarray:
        """Where each cloud's rows of a field lie, for a field that is always in memory."""

    def batches(self, rows: np.ndarray, fields: tuple[str, ...]) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of `rows` with the addresses (clouds, fields) of their arrays, good until the next run."""

    def record(self, row: int) -> Record:
        """All arrays of one cloud."""

    def groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Callable[[str], np.ndarray]]]:
        """The places in `rows` of the clouds that were learned from together, and a getter of what they share."""


@dataclass(frozen=True)
class Request:
    """The checked options of a search. None lets the search choose."""

    k: int = 10
    exact: bool = False
    candidates: int | None = None
    samples: int | None = None
    rerank: int | None = None
    forward: bool = True
    backward: bool = True
    summed: bool = False
    seed: int = 0
    threads: int = 1

    def weights(self, query_count: int, counts: np.ndarray) -> np.ndarray:
        """What each cloud's forward and backward sum are multiplied by, as (clouds, 2)."""
        weights = np.empty((len(counts), 2))
        weights[:, 0] = self.forward / (1 if self.summed else query_count)
        weights[:, 1] = self.backward / (1 if self.summed else counts)
        return weights


class Found(NamedTuple):
    """Rows with their exact distances, nearest first, and the candidates as the estimate ranked them."""

    rows: np.ndarray
    distances: np.ndarray
    ranked: np.ndarray
