"""Turns a 3-D cloud, stored or query, into the arrays of `layout`.

Everything here depends on the one cloud and the index's seed alone. Nothing is learned from the
collection, so nothing goes stale as it changes.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.base.metric import PointMetric
from cloudindex.distance.tree import group_count, unblock, work_size
from cloudindex.kernels.memory import CACHE_LINE, address, read_only
from cloudindex.kernels.threads import run_interruptibly
from cloudindex.kernels.vector import LANES
from cloudindex.search.spatial import layout
from cloudindex.search.spatial.sketch import fill_record
from cloudindex.search.spatial.tables import SPARE


@lru_cache(maxsize=16)
def _shifts(seed: int) -> np.ndarray:
    """Each level's own shift, in cells. Keeping off 0 and 1 leaves a margin for rounding."""
    return np.random.default_rng(seed).uniform(0.1, 0.9, (3, 3))


def _origin(points: np.ndarray) -> np.ndarray:
    """A round position amid the points. It ignores their order, so equal clouds are rounded alike."""
    columns = np.sort(np.ascontiguousarray(points.T), axis=1)
    count = len(points)
    middle = columns[:, count // 2]
    spread = (columns[:, count * 9 // 10] - columns[:, count // 10]).max() or np.ptp(columns, axis=1).max()
    if spread <= np.abs(middle).max() * 2.0**-50:
        return middle
    step = 2.0 ** np.ceil(np.log2(spread) + 1)
    return np.round(middle / step) * step


def longest_residual(residuals: np.ndarray, metric: PointMetric) -> float:
    """The greatest unsquared length along axis 1: the most that float32 has moved a point."""
    return float(np.linalg.norm(residuals.astype(np.float64), 1 if metric.is_l1 else 2, axis=1).max())


_SHARED = "points", "boxes", "balls", "grids", "sketches", "origins", "rounding", "frames", "signatures"
_ROW_BYTES = [np.dtype(layout.FIELDS[field]).itemsize for field in _SHARED]


class Prepared(Record):
    """A record whose arrays share one buffer, and are made on first use. Most searches need only their addresses."""

    def __init__(self, count: int, fine_rows: int) -> None:
        self.count = count
        self.is_exact = True
        """Whether float32 holds its points as they were given, and their squares."""
        self._rows = (count + 15) // 16, group_count(count), (count + 255) // 256, fine_rows, 1, 1, 1, 1, 1
        sizes = [rows * size + -size % CACHE_LINE for rows, size in zip(self._rows, _ROW_BYTES, strict=True)]
        self.buffer = np.zeros(sum(sizes) + CACHE_LINE, np.uint8)
        self._base = address(self.buffer)
        self.addresses = tuple(accumulate(sizes[:-1], initial=self._base + -self._base % CACHE_LINE))
        self.handle = (*self.addresses[: layout.COUNT], count, sizes[layout.FINE])

    def __missing__(self, field: str) -> np.ndarray:
        dtype, shape = layout.FIELDS[field]
        if field in _SHARED:
            place = _SHARED.index(field)
            array = np.ndarray((self._rows[place], *shape), dtype, self.buffer, self.addresses[place] - self._base)
        else:
            array = np.array([self.count], dtype) if field == "counts" else np.empty((0, *shape), dtype)
        return self.setdefault(field, array)


def prepare(points: np.ndarray, metric: PointMetric, seed: int, fine_rows: int | None = None) -> Prepared:
    """The record of a checked cloud of up to three dimensions. With `fine_rows` it only serves as a query."""
    count, dimension = points.shape
    record = Prepared(count, int(layout.fine_rows(count)) if fine_rows is None else fine_rows)
    offsets = points.astype(np.float32, copy=False)
    if offsets is not points and not np.array_equal(offsets, points):
        record.is_exact = False
        record["origins"][0, :dimension] = _origin(points)
        points = points - record["origins"][0, :dimension]
        offsets = points.astype(np.float32)
    fine_size = record.handle[layout.FINE_SIZE]
    work = np.empty(count + max(work_size(count), count + max(fine_size, layout.MIDDLE_SIZE) + SPARE), np.float32)
    method = (True, None) if metric.is_l1 else (None, True)
    room = _shifts(seed), work, record.buffer, record.addresses, fine_size
    reach = run_interruptibly(count, fill_record, read_only(offsets), metric, *method, not fine_rows, *room)
    if not record.is_exact:
        lost = np.zeros((len(record["points"]) * LANES, 3), np.float32)
        lost[:count, :dimension] = (points - offsets).take(work[:count].view(np.int32), axis=0)
        if lost.any():
            record["residuals"] = np.ascontiguousarray(lost.reshape(-1, LANES, 3).transpose(0, 2, 1))
            record["rounding"][0, 1] = longest_residual(record["residuals"], metric)
    record.is_exact &= reach >= layout.TINY
    return record


def restore(record: Record, dimension: int, about: np.ndarray | None = None) -> np.ndarray:
    """A record's points as float64, measured from `about`."""
    count = int(record["counts"][0])
    points = unblock(record["points"], count) + (record["origins"][0] - (0 if about is None else about))
    if len(record["residuals"]):
        points += unblock(record["residuals"], count)
    return np.ascontiguousarray(points[:, :dimension])
