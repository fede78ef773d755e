"""How clouds of a given dimension are prepared, kept and searched."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cloudindex.base.cloud import SPATIAL, Record
from cloudindex.base.metric import PointMetric
from cloudindex.distance.tree import unblock
from cloudindex.hashing.quantizer import CODE_CENTRES
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import Comparer
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.spatial import layout
from cloudindex.search.spatial import prepare as spatial
from cloudindex.search.spatial.comparer import SpatialComparer
from cloudindex.search.vectors import prepare as vectors
from cloudindex.search.vectors.comparer import VectorComparer

Getter = Callable[[str], np.ndarray]


@dataclass(frozen=True)
class Backend(ABC):
    """What the store and the jobs need to know of a way to search."""

    dimension: int
    metric: PointMetric
    seed: int

    fields: ClassVar[tuple[str, ...]]
    """The arrays of a record."""
    measured: ClassVar[tuple[str, ...]]
    """Those that an exact distance depends on."""
    restored: ClassVar[tuple[str, ...]]
    """Those that `restore` needs."""

    @property
    @abstractmethod
    def arrays(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """The dtype and the shape of a row, for every array of a segment."""

    @abstractmethod
    def row_counts(self, counts: np.ndarray) -> dict[str, Any]:
        """How many rows clouds of these sizes have in each field. Residuals may also be left out."""

    @abstractmethod
    def prepare(self, points: np.ndarray) -> Record:
        """The record of a checked cloud."""

    @abstractmethod
    def restore(self, record: Record) -> np.ndarray:
        """A record's points: float32 if that holds what was stored, and else float64."""

    @abstractmethod
    def comparer(
        self, collection: Collection, rows: np.ndarray, points: np.ndarray, parameters: SearchParameters
    ) -> Comparer:
        """A checked query, prepared against some sorted rows of a collection."""

    def learn(self, written: Getter, threads: int) -> tuple[Record, Record]:
        """What a segment's clouds share, and more fields with a row for each point."""
        return {}, {}

    def is_complete(self, shared: Getter) -> bool:
        """Whether a segment has all that `learn` shares."""
        return True


class SpatialBackend(Backend):
    """Trees and grid tables, for up to three dimensions."""

    fields = tuple(layout.FIELDS)
    measured = ("points", "boxes")
    restored = ("counts", "origins", "points", "residuals")

    @property
    def arrays(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        return layout.FIELDS

    def row_counts(self, counts: np.ndarray) -> dict[str, Any]:
        return layout.row_counts(counts)

    def prepare(self, points: np.ndarray) -> Record:
        record = spatial.prepare(points, self.metric, self.seed)
        return {field: record[field] for field in self.fields}

    def restore(self, record: Record) -> np.ndarray:
        if record["origins"].any() or len(record["residuals"]):
            return spatial.restore(record, self.dimension)
        return unblock(record["points"], int(record["counts"][0]))[:, : self.dimension].copy()

    def comparer(
        self, collection: Collection, rows: np.ndarray, points: np.ndarray, parameters: SearchParameters
    ) -> Comparer:
        return SpatialComparer(collection, rows, points, self.seed, parameters)


class VectorBackend(Backend):
    """Learned cells and product-quantized codes, for more dimensions."""

    fields = ("counts", "rounding", "points", "residuals")
    measured = ("points",)
    restored = ("points", "residuals")

    @property
    def arrays(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        return vectors.arrays(self.dimension)

    def row_counts(self, counts: np.ndarray) -> dict[str, Any]:
        return {"counts": 1, "rounding": 1} | dict.fromkeys(("points", "residuals", "cells", "radii", "codes"), counts)

    def prepare(self, points: np.ndarray) -> Record:
        return vectors.prepare(points, self.metric)

    def restore(self, record: Record) -> np.ndarray:
        return vectors.restore(record)

    def comparer(
        self, collection: Collection, rows: np.ndarray, points: np.ndarray, parameters: SearchParameters
    ) -> Comparer:
        return VectorComparer(collection, rows, points, parameters)

    def learn(self, written: Getter, threads: int) -> tuple[Record, Record]:
        return vectors.learn(written("points"), self.metric, self.seed, threads)

    def is_complete(self, shared: Getter) -> bool:
        return len(shared("centres")) > 0 and len(shared("codebook")) == CODE_CENTRES


def backend_for(dimension: int, metric: PointMetric, seed: int) -> Backend:
    """The backend that suits a dimension."""
    return SpatialBackend(dimension, metric, seed) if dimension <= SPATIAL else VectorBackend(dimension, metric, seed)
