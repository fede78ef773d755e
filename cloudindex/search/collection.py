"""What the search knows of a set of clouds."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from cloudindex.base.cloud import Record


class Collection(Protocol):
    """Prepared clouds, numbered by row, wherever they are kept."""

    is_local: bool
    """Whether `batches` needs no network."""
    is_mapped: bool
    """Whether every field has `addresses`."""

    @property
    def ids(self) -> Sequence[str]:
        """One id a row."""

    def column(self, field: str) -> np.ndarray:
        """A field that has one row a cloud, for all clouds."""

    def addresses(self, field: str) -> np.ndarray:
        """Where each cloud's rows of a field lie, for a field that is always in memory."""

    def fetch(self, rows: np.ndarray, fields: tuple[str, ...]) -> None:
        """Say that these rows are about to be read through `addresses`."""

    def batches(self, rows: np.ndarray, fields: tuple[str, ...]) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of `rows` with the addresses (clouds, fields) of their arrays, good until the next run."""

    def record(self, row: int) -> Record:
        """All arrays of one cloud."""

    def derived(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """What `compute` gives for these clouds. It is kept for later queries."""

    def groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Callable[[str], np.ndarray]]]:
        """The places in `rows` of the clouds that were learned from together, and a getter of what they share."""
