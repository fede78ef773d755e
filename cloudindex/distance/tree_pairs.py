"""Exact distances between two clouds of up to three dimensions."""

from typing import Any

import numpy as np

from cloudindex.base.options import L1, L2, SQUARED
from cloudindex.distance.tree import Tree
from cloudindex.distance.tree_search import load_block, nearby_block, nearest_block, nearest_one, point_lengths
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import data, next_task, read_only, scratch
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES, at_most, first_bit, least, store

TASK = 256  # Blocks or points that a thread takes at a time.
POINTS_A_CALL = 1 << 18  # Between two returns to Python, where Ctrl-C is noticed.
THREADED = 20_000  # Below this many points a second thread costs more than it saves.


def tree_distances(a: Tree, b: Tree, metric: int, threads: int = 1) -> np.ndarray:
    """Each point of `a`'s distance to `b`, in the order of `a.rows`."""
    out = np.empty(len(a.blocks) * LANES, a.blocks.dtype)
    for first in range(0, len(out), POINTS_A_CALL):
        source, part = a.blocks[first // LANES : (first + POINTS_A_CALL) // LANES], out[first : first + POINTS_A_CALL]
        target = b.blocks, b.boxes, len(b.rows), L1 if metric == L1 else SQUARED
        run_parallel(threads if len(part) > THREADED else 1, _block_distances, source, *target, part)
    lengths = out[: len(a.rows)].astype(np.float64, copy=False)
    return np.sqrt(lengths, out=lengths) if metric == L2 else lengths


def tree_neighbours(points: np.ndarray, b: Tree, metric: int, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance to `b`, and its nearest neighbour's row."""
    distances, places = np.empty(len(points)), np.empty(len(points), np.int64)
    for first in range(0, len(points), POINTS_A_CALL):
        part = slice(first, first + POINTS_A_CALL)
        arguments = read_only(points[part]), b.blocks, b.boxes, len(b.rows), metric, distances[part], places[part]
        run_parallel(threads if len(points) > THREADED else 1, _point_neighbours, *arguments)
    return distances, b.rows[places].astype(np.int64)


@kernel
def _block_distances(counter: Any, source: Any, blocks: Any, boxes: Any, count: int, metric: int, out: Any) -> None:
    tree, still = (data(blocks), data(boxes), count), (np.float32(0), np.float32(0), np.float32(0))
    while True:
        first = next_task(counter) * TASK
        if first >= len(source):
            return
        for block in range(first, min(first + TASK, len(source))):
            x, y, z = load_block(data(source), block, still)
            store(data(out), block * LANES, nearest_block(tree, x, y, z, metric))


@kernel
def _point_neighbours(
    counter: Any, points: Any, blocks: Any, boxes: Any, count: int, metric: int, distances: Any, places: Any
) -> None:
    tree, padded = (data(blocks), data(boxes), count), scratch(data(blocks), 3)
    while True:
        first = next_task(counter) * TASK
        if first >= len(points):
            return
        for row in range(first, min(first + TASK, len(points))):
            for axis in range(3):
                padded[axis] = points[row, axis] if axis < points.shape[1] else 0
            point = padded[0], padded[1], padded[2]
            best, block = nearest_one(tree, point, nearby_block(tree, point, metric == L1), metric == L1)
            lengths = point_lengths(tree[0], block, point, metric == L1)
            distances[row] = np.sqrt(np.float64(best)) if metric == L2 else best
            places[row] = block * LANES + first_bit(at_most(lengths, least(lengths)))
