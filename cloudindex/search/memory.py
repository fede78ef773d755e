"""A collection in memory, for jobs that need no index."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.cloud import Record
from cloudindex.kernels.threads import ordered_map
from cloudindex.search.backend import Backend


class MemoryCollection:
    """A `Collection` of checked clouds. Ids sort as the rows do."""

    is_local = is_mapped = True

    def __init__(self, backend: Backend, clouds: list[np.ndarray], threads: int) -> None:
        self._backend = backend
        self._threads = threads
        self._records = list(ordered_map(backend.prepare, clouds, threads))
        self.ids = [f"{row:012}" for row in range(len(clouds))]
        self._columns: Record = {}
        self._addresses: Record = {}
        self._derived: dict[Hashable, Any] = {}

    @cached_property
    def _learned(self) -> Record:
        shared, fields = self._backend.learn(self.column, self._threads)
        return shared | fields

    def learn(self) -> None:
        """Learn now, on all threads, what a screen would need."""
        _ = self._learned

    def column(self, field: str) -> np.ndarray:
        if field not in self._columns:
            self._columns[field] = np.concatenate([record[field] for record in self._records])
        return self._columns[field]

    def addresses(self, field: str) -> np.ndarray:
        if field not in self._addresses:
            if field in self._backend.fields:
                self._addresses[field] = np.array([record[field].ctypes.data for record in self._records], np.int64)
            else:
                rows = self._learned[field]
                counts = self.column("counts")
                self._addresses[field] = rows.ctypes.data + (np.cumsum(counts) - counts) * rows.strides[0]
        return self._addresses[field]

    def fetch(self, rows: np.ndarray, fields: tuple[str, ...]) -> None:
        """They are here already."""

    def batches(self, rows: np.ndarray, fields: tuple[str, ...]) -> Iterator[tuple[slice, np.ndarray]]:
        yield slice(0, len(rows)), np.column_stack([self.addresses(field)[rows] for field in fields])

    def record(self, row: int) -> Record:
        return self._records[row]

    def groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Callable[[str], np.ndarray]]]:
        yield np.arange(len(rows)), self._learned.__getitem__

    def derived(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        return self._derived[key] if key in self._derived else self._derived.setdefault(key, compute())
