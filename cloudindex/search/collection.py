"""What the search knows of a set of clouds and of a request."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from cloudindex.base.cloud import Record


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
    radius: float | None = None
    """If given, every cloud this near is wanted, in the place of the k nearest."""
    portion: float = 1.0
    """How much of all that is searched the rows at hand are, and so of the screen's work."""

    @property
    def watched(self) -> int:
        """The nearest clouds by which the screen is judged. Ten tell better than one how far it can be trusted."""
        return max(self.k, 10)

    @property
    def contenders(self) -> int:
        """The best by estimate, which are measured in full."""
        return max(self.k, self.rerank or 0)

    @property
    def depth(self) -> int:
        """The clouds that pass the screen at first."""
        return max(self.candidates or 24 + 2 * self.watched, self.contenders)

    def weights(self, query_count: int, counts: np.ndarray) -> np.ndarray:
        """What each cloud's forward and backward sum are multiplied by, as (clouds, 2)."""
        weights = np.empty((len(counts), 2))
        weights[:, 0] = self.forward / (1 if self.summed else query_count)
        weights[:, 1] = self.backward / (1 if self.summed else counts)
        return weights


class Found(NamedTuple):
    """Rows with their exact distances, nearest first, and the k best rows by estimate, with their estimates."""

    rows: np.ndarray
    distances: np.ndarray
    ranked: np.ndarray
    estimates: np.ndarray
