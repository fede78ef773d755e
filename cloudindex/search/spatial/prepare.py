"""Turns a 3-D cloud, stored or query, into the arrays of `layout`.

Everything here depends on the one cloud and the index's seed alone. Nothing is learned from the
collection, so nothing goes stale as it changes.
"""

from functools import lru_cache

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.base.metric import PointMetric
from cloudindex.distance.tree import empty_tree, unblock, work_size
from cloudindex.kernels.memory import address, aligned, read_only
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


def prepare(points: np.ndarray, metric: PointMetric, seed: int, fine_rows: int | None = None) -> Record:
    """The record of a checked cloud of up to three dimensions. With `fine_rows` it only serves as a query."""
    count, dimension = points.shape
    origin = np.zeros((1, 3))
    offsets = points.astype(np.float32, copy=False)
    rounded = offsets is not points and not np.array_equal(offsets, points)
    if rounded:
        origin[0, :dimension] = _origin(points)
        points = points - origin[0, :dimension]
        offsets = points.astype(np.float32)
    tree = empty_tree(count, np.float32)
    summaries: Record = {
        "rounding": np.zeros((1, 2), np.float32),
        "frames": np.empty((1, layout.FRAME), np.float32),
        "signatures": np.empty((1, layout.FEATURES), np.uint8),
        "sketches": np.zeros((1, layout.SKETCH_SIZE), np.uint8),
        "balls": aligned(((count + 255) // 256, 4, LANES), np.float32),
        "grids": np.zeros((layout.fine_rows(count) if fine_rows is None else fine_rows, 64), np.uint8),
    }
    work = np.empty(max(work_size(count), count + max(summaries["grids"].size, layout.MIDDLE_SIZE) + SPARE), np.float32)
    method = (True, None) if metric.is_l1 else (None, True)
    arrays = _shifts(seed), work, *tree, *summaries.values()
    run_interruptibly(count, fill_record, read_only(offsets), metric, *method, not fine_rows, *arrays)
    residuals = tree.blocks[:0]
    if rounded:
        lost = np.zeros((len(tree.blocks) * LANES, 3), np.float32)
        lost[:count, :dimension] = (points - offsets).take(tree.rows, axis=0)
        if lost.any():
            residuals = np.ascontiguousarray(lost.reshape(-1, LANES, 3).transpose(0, 2, 1))
            summaries["rounding"][0, 1] = longest_residual(residuals, metric)
    counts = np.array([count], np.int64)
    return summaries | {
        "counts": counts,
        "origins": origin,
        "points": tree.blocks,
        "residuals": residuals,
        "boxes": tree.boxes,
    }


def restore(record: Record, dimension: int, about: np.ndarray | None = None) -> np.ndarray:
    """A record's points as float64, measured from `about`."""
    count = int(record["counts"][0])
    points = unblock(record["points"], count) + (record["origins"][0] - (0 if about is None else about))
    if len(record["residuals"]):
        points += unblock(record["residuals"], count)
    return np.ascontiguousarray(points[:, :dimension])


def handle_of(record: Record) -> list[int]:
    """The handle of a record in memory."""
    return [*[address(record[field]) for field in layout.HANDLE], record["counts"].item(), record["grids"].size]
