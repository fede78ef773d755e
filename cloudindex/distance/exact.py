"""Exact nearest neighbours between two clouds, by the method that suits their dimension and size."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cloudindex.base.cloud import SPATIAL, as_cloud, check_shape
from cloudindex.base.metric import L2, PointMetric
from cloudindex.distance.brute_force import brute_force_neighbours
from cloudindex.distance.tree import build_tree, build_trees
from cloudindex.distance.tree_pairs import tree_distances, tree_neighbours, useful_threads
from cloudindex.distance.wide_tree import build_wide_tree, tree_may_pay, wide_neighbours

BLOCK_BYTES = 1 << 26
FEW = 256  # Up to this many points are compared with everything, sooner than a tree is built.


def is_streamed(source: Any) -> bool:
    """Whether it is a memory map or a Zarr array of more than one block."""
    if not (isinstance(source, np.memmap) or (hasattr(type(source), "chunks") and hasattr(source, "dtype"))):
        return False
    dtype = np.dtype(source.dtype)
    return len(source.shape) == 2 and dtype.kind in "fiu" and math.prod(source.shape) * dtype.itemsize > BLOCK_BYTES


class BlockedCloud:
    """A cloud that is read in checked blocks: one if it is in memory, or many of some `columns` if it is streamed."""

    def __init__(self, source: Any, name: str, columns: list[int] | None = None) -> None:
        self.streamed = columns is not None
        self._name = name
        self._columns = columns
        self._trees: dict[np.dtype, Any] = {}
        if columns is None:
            self._source = as_cloud(source, name)
            self.shape: tuple[int, ...] = self._source.shape
            self._step = len(self)
        else:
            check_shape(tuple(source.shape), name, most_points=2**62)
            self._source = source
            self.shape = (source.shape[0], len(columns))
            self._step = BLOCK_BYTES // (source.shape[1] * np.dtype(source.dtype).itemsize)

    def __len__(self) -> int:
        return self.shape[0]

    def rows(self, start: int, end: int) -> np.ndarray:
        """Some consecutive points."""
        points = self._source[start:end]
        if self._columns is None:
            return points
        if len(self._columns) < points.shape[1]:
            points = np.asarray(points)[:, self._columns]
        return as_cloud(points, f"{self._name}[{start}:{end}]")

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each block with the number of its first row."""
        for start in range(0, len(self), self._step):
            yield start, self.rows(start, start + self._step)

    def tree(self, block: np.ndarray) -> Any:
        """The tree of a block, of the kind for its dimension. That of a cloud in memory is kept."""
        build = build_tree if self.shape[1] <= SPATIAL else build_wide_tree
        if self.streamed:
            return build(block)
        if block.dtype not in self._trees:
            self._trees[block.dtype] = build(block)
        return self._trees[block.dtype]

    def trees_with(self, other: "BlockedCloud", block: np.ndarray, theirs: np.ndarray, threads: int) -> tuple[Any, Any]:
        """The trees of a block and of another cloud's, of the same type and in up to three dimensions."""
        if not (self.streamed or other.streamed or self._trees or other._trees):
            threads = useful_threads(threads, min(len(block), len(theirs)))
            self._trees[block.dtype], other._trees[block.dtype] = build_trees(block, theirs, threads)
        return self.tree(block), other.tree(theirs)


def common_type(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both clouds in float32 if that loses nothing, and else in float64."""
    if a.dtype == b.dtype == np.float32 and (abs(a[0, 0]) > 1e-9 or any(np.abs(part).max() > 1e-9 for part in (a, b))):
        return a, b  # Any smaller, and squares would underflow.
    return a.astype(np.float64, copy=False), b.astype(np.float64, copy=False)


def neighbours(points: np.ndarray, b: BlockedCloud, metric: PointMetric, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance to `b`, and its nearest neighbour's row."""

    def in_block(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, block = common_type(points, block)
        if own.shape[1] <= SPATIAL and len(own) > FEW:
            return tree_neighbours(own, b.tree(block), metric, threads)
        if own.shape[1] > SPATIAL and tree_may_pay(len(own), len(block), own.shape[1]):
            return wide_neighbours(own, b.tree(block), metric, threads) or brute_force_neighbours(
                own, block, metric, threads
            )
        return brute_force_neighbours(own, block, metric, threads)

    blocks = b.blocks()
    distances, rows = in_block(next(blocks)[1])
    for start, block in blocks:
        found, places = in_block(block)
        np.copyto(rows, places + start, where=found < distances)
        np.minimum(distances, found, out=distances)
    return distances, rows


def nearest_in(points: np.ndarray, other: np.ndarray, metric: PointMetric = L2) -> tuple[np.ndarray, np.ndarray]:
    """The same for a cloud in memory, on one thread."""
    return neighbours(points, BlockedCloud(other, "a cloud"), metric, 1)


def block_distances(
    a: BlockedCloud, b: BlockedCloud, metric: PointMetric, threads: int
) -> Iterator[tuple[slice, Any, np.ndarray]]:
    """For each block of `a`: its rows, an order of them, and their distances to `b` in that order.

    A distance beyond the metric's cutoff may be any that is.
    """
    for start, points in a.blocks():
        rows = slice(start, start + len(points))
        if a.shape[1] <= SPATIAL and not b.streamed:
            points, others = common_type(points, b.rows(0, len(b)))
            tree, target = a.trees_with(b, points, others, threads)
            yield rows, tree.rows, tree_distances(tree, target, metric, threads)
        else:
            yield rows, slice(None), neighbours(points, b, metric, threads)[0]


def summed_distance(
    a: BlockedCloud, b: BlockedCloud, weights: np.ndarray | None, metric: PointMetric, threads: int
) -> float:
    """The sum over `a` of each point's weight, or 1, times its distance to `b`."""
    result = 0.0
    for rows, order, distances in block_distances(a, b, metric, threads):
        counted = np.minimum(distances, metric.cutoff) if metric.is_truncated else distances
        result += float((counted if weights is None else counted * weights[rows][order]).sum(dtype=np.float64))
    return result


def share_within(a: np.ndarray, b: np.ndarray, metric: PointMetric, threads: int = 1) -> float:
    """The share of `a`'s points that are no further from `b` than the metric's cutoff."""
    ((_, _, distances),) = block_distances(BlockedCloud(a, "a cloud"), BlockedCloud(b, "a cloud"), metric, threads)
    return int(np.count_nonzero(distances <= metric.cutoff)) / len(a)
