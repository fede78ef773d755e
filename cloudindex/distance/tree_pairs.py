"""Exact distances between two clouds of up to three dimensions."""

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import offset_of, point_at, point_lengths
from cloudindex.distance.tree import BLOCK, Tree
from cloudindex.distance.tree_search import (
    WAVE,
    longest_length,
    nearest_to_blocks,
    nearest_to_points,
)
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import advance, data, read_only, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES, at_most, first_bit, least

TASK = 256  # Points that a thread takes at a time, where they search one by one.
POINTS_A_CALL = 1 << 18  # Between two returns to Python, where Ctrl-C is noticed.
POINTS_A_THREAD = 3000  # With fewer, a thread costs more than it saves.


def useful_threads(threads: int, points: int) -> int:
    """How many of the threads pay for searches from this many points."""
    return max(min(threads, points // POINTS_A_THREAD), 1)


def tree_distances(a: Tree, b: Tree, metric: PointMetric, threads: int = 1) -> np.ndarray:
    """Each point of `a`'s distance to `b`, in the order of `a.rows`. One beyond the cutoff may be any that is."""
    out = np.empty(len(a.blocks) * LANES, a.blocks.dtype)
    for first in range(0, len(out), POINTS_A_CALL):
        source = a.blocks[first // LANES : (first + POINTS_A_CALL) // LANES]
        part = out[first : first + POINTS_A_CALL]
        target = b.blocks, b.boxes, len(b.rows), metric
        run_parallel(useful_threads(threads, len(part)), _block_distances, source, *target, part)
    lengths = out[: len(a.rows)].astype(np.float64, copy=False)
    return np.sqrt(lengths, out=lengths) if metric.is_l2 else lengths


def tree_neighbours(
    points: np.ndarray, b: Tree, metric: PointMetric, threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance to `b`, and its nearest neighbour's row."""
    distances, places = np.empty(len(points)), np.empty(len(points), np.int64)
    for first in range(0, len(points), POINTS_A_CALL):
        part = slice(first, first + POINTS_A_CALL)
        arguments = read_only(points[part]), b.blocks, b.boxes, len(b.rows), metric, distances[part], places[part]
        run_parallel(useful_threads(threads, len(points)), _point_neighbours, *arguments)
    return distances, b.rows[places].astype(np.int64)


@kernel
def _block_distances(
    counter: np.ndarray,
    source: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    count: int,
    metric: PointMetric,
    out: np.ndarray,
) -> None:
    tree = data(blocks), data(boxes), count
    for first in tasks(counter, len(source), WAVE):
        points, lengths = advance(data(source), first * BLOCK), advance(data(out), first * LANES)
        nearest_to_blocks(tree, points, min(len(source) - first, WAVE), metric.is_l1, longest_length(metric), lengths)


@kernel
def _point_neighbours(
    counter: np.ndarray,
    points: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    count: int,
    metric: PointMetric,
    distances: np.ndarray,
    places: np.ndarray,
) -> None:
    tree = (data(blocks), data(boxes), count)
    l1 = metric.is_l1
    own, best, found = scratch(data(blocks), 768), scratch(data(blocks), 256), scratch(np.int32, 256)
    for first in tasks(counter, len(points), TASK):
        size = min(len(points) - first, TASK)
        for row in range(size):
            for axis in range(3):
                own[offset_of(row) + axis * LANES] = points[first + row, axis] if axis < points.shape[1] else 0
        nearest_to_points(tree, own, size, l1, False, best, found)
        for row in range(size):
            lengths = point_lengths(tree[0], found[row], point_at(own, row), l1)
            distances[first + row] = np.sqrt(np.float64(best[row])) if metric.is_l2 else best[row]
            places[first + row] = found[row] * LANES + first_bit(at_most(lengths, least(lengths)))
