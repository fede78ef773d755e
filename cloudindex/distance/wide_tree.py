"""Exact nearest neighbours in 4 to 16 dimensions, by a tree like that of `distance.tree` with more axes.

blocks: (ceil(n / 16), d, 16). boxes: (groups, 2 d, 16), the lower and then the upper corners.
`starts` gives each level's first group, up to a single one. Scans with intensity, colours or normals lie near a
surface, so a search visits few blocks. Where it visits many, comparing all pairs is faster.
"""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.lanes import in_lanes, length_between
from cloudindex.distance.tree import select_kth
from cloudindex.kernels.jit import as_int, inline, kernel
from cloudindex.kernels.memory import advance, aligned, data, read_only, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_interruptibly, run_parallel
from cloudindex.kernels.types import Floats, Integers, Lanes
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    at_most,
    first_bit,
    if_below,
    lane_numbers,
    least,
    load,
    maximum,
    muladd,
    spread,
    store,
)

MOST_AXES = 16
TRIED = 32  # Points whose searches show whether the tree pays.
TASK = 128  # Points that a thread takes at a time.
VISITS_A_CALL = 1 << 23  # Between two returns to Python.


class WideTree(NamedTuple):
    """A cloud ready for exact searches. `rows` gives each point's row in `points`."""

    points: np.ndarray
    blocks: np.ndarray
    boxes: np.ndarray
    starts: np.ndarray
    rows: np.ndarray


def tree_may_pay(count: Any, other: Any, dimension: int) -> Any:
    """Whether all pairs of two clouds cost clearly more than a tree. The counts may be arrays."""
    return (dimension <= MOST_AXES) & (count * dimension * other > 3000 * (count + other))


def build_wide_tree(points: np.ndarray) -> WideTree:
    """The tree of an (n, d) float32 or float64 array."""
    points = read_only(points)
    return run_interruptibly(len(points), _build, points)


def _build(points: np.ndarray) -> WideTree:
    count, dimension = points.shape
    rows = np.arange(count)
    _order_rows(points, rows, np.empty_like(rows), np.empty(count + LANES, points.dtype))
    blocks = in_lanes(points.take(rows, axis=0), LANES)
    low = blocks
    high = blocks
    levels = list[np.ndarray]()
    while not levels or len(levels[-1]) > 1:
        corners = np.concatenate([_fold(np.minimum, low), _fold(np.maximum, high)], axis=1)
        levels.append(in_lanes(corners, LANES, np.repeat([np.inf, -np.inf], dimension)))
        low, high = levels[-1][:, :dimension], levels[-1][:, dimension:]
    boxes = aligned((sum(map(len, levels)), 2 * dimension, LANES), points.dtype)
    return WideTree(points, blocks, np.concatenate(levels, out=boxes), np.cumsum([0, *map(len, levels[:-1])]), rows)


def _fold(extreme: np.ufunc, lanes: np.ndarray) -> np.ndarray:
    """The extreme of each 16 lanes. NumPy is slow at reducing a short last axis."""
    return extreme.reduce(np.ascontiguousarray(np.moveaxis(lanes, 2, 0)))


@inline
def _widest_axis(points: np.ndarray, rows: Integers, size: int) -> int:
    """Judged by a sample."""
    widest = -1.0
    chosen = 0
    for axis in range(points.shape[1]):
        low = high = points[rows[0], axis]
        for place in range(0, size, size // 24 + 1):
            low, high = min(low, points[rows[place], axis]), max(high, points[rows[place], axis])
        if high - low > widest:
            widest = high - low
            chosen = axis
    return chosen


@kernel
def _order_rows(points: np.ndarray, rows: np.ndarray, spare: np.ndarray, keys: np.ndarray) -> None:
    """Put `rows` in k-d order, with every cut between whole boxes."""
    starts, sizes = scratch(np.int64, 64), scratch(np.int64, 64)
    starts[0], sizes[0], depth = 0, len(rows), 1
    while depth:
        depth -= 1
        own = advance(data(rows), starts[depth])
        size = sizes[depth]
        if size <= LANES:
            continue
        unit = LANES
        axis = _widest_axis(points, own, size)
        while unit * LANES < size:
            unit *= LANES
        wanted = ((size + unit - 1) // unit) // 2 * unit
        low = high = points[own[0], axis]
        for place in range(size):
            keys[place] = key = points[own[place], axis]
            spare[place], low, high = own[place], min(low, key), max(high, key)
        limit, through = select_kth(data(keys), size, wanted, low, high)
        surplus = through - wanted
        left = 0
        for place in range(size):
            passed_over = as_int((keys[place] == limit) & (surplus > 0))
            goes_left = as_int(keys[place] <= limit) - passed_over
            right = wanted + place - left
            own[right + ((left - right) & -goes_left)] = spare[place]
            left = left + goes_left
            surplus = surplus - passed_over
        starts[depth + 1] = starts[depth] + wanted
        sizes[depth + 1] = size - wanted
        sizes[depth] = wanted
        depth += 2


@inline
def _gaps(group: Floats, point: Floats, dimension: int, l1: bool) -> Any:
    """From a point to each of 16 boxes."""
    sums = spread(point[0]) * 0
    for axis in range(dimension):
        below = load(group, axis * LANES) - point[axis]
        above = point[axis] - load(group, (dimension + axis) * LANES)
        gap = maximum(maximum(below, above), 0)
        sums = sums + gap if l1 else muladd(gap, gap, sums)
    return sums


@inline
def _lengths(block: Floats, point: Floats, dimension: int, l1: bool) -> Any:
    sums = load(block, 0) * 0
    for axis in range(dimension):
        gap = load(block, axis * LANES) - point[axis]
        sums = sums + absolute(gap) if l1 else muladd(gap, gap, sums)
    return sums


@inline
def _nearest(
    blocks: Floats, boxes: Floats, starts: np.ndarray, point: Floats, dimension: int, l1: bool
) -> tuple[int, int]:
    """The place of the point's neighbour, and the boxes opened. Each group's boxes are opened nearest first."""
    top = len(starts) - 1
    gaps = scratch(blocks, 160)
    best = np.inf
    found = 0
    visits = 0
    level = top
    group = 0
    store(gaps, top * LANES, _gaps(advance(boxes, starts[top] * 2 * dimension * LANES), point, dimension, l1))
    while level <= top:
        open_boxes = load(gaps, level * LANES)
        nearest = least(open_boxes)
        if not nearest < best:
            level = level + 1
            group = group >> 4
            continue
        lane = first_bit(at_most(open_boxes, nearest))
        store(gaps, level * LANES, _closed(open_boxes, lane))
        box = group * LANES + lane
        visits = visits + 1
        if level:
            level = level - 1
            group = box
            corners = advance(boxes, (starts[level] + box) * 2 * dimension * LANES)
            store(gaps, level * LANES, _gaps(corners, point, dimension, l1))
        else:
            lengths = _lengths(advance(blocks, box * dimension * LANES), point, dimension, l1)
            if least(lengths) < best:
                best = least(lengths)
                found = box * LANES + first_bit(at_most(lengths, least(lengths)))
    return found, visits


@inline
def _closed(gaps: Lanes, lane: int) -> Any:
    return if_below(absolute(lane_numbers(gaps) - lane), 0.5, np.inf, gaps)


@kernel
def _search(
    counter: np.ndarray,
    queries: np.ndarray,
    points: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    l1: bool,
    lengths: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each query's least length, and in `out` its neighbour's row and the boxes that it opened."""
    dimension = points.shape[1]
    for first in tasks(counter, len(queries), TASK):
        for query in range(first, min(first + TASK, len(queries))):
            point = advance(data(queries), query * dimension)
            place, out[query, 1] = _nearest(data(blocks), data(boxes), starts, point, dimension, l1)
            out[query, 0] = row = rows[min(place, len(rows) - 1)]
            lengths[query] = length_between(point, advance(data(points), row * dimension), dimension, l1)


def _lengths_and_rows(queries: np.ndarray, tree: WideTree, l1: bool, threads: int) -> tuple[np.ndarray, np.ndarray]:
    lengths, out = np.empty(len(queries)), np.empty((len(queries), 2), np.int64)
    run_parallel(threads, _search, read_only(queries), *tree, l1, lengths, out)
    return lengths, out


def wide_neighbours(
    points: np.ndarray, tree: WideTree, metric: PointMetric, threads: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each point's distance to the tree and its neighbour's row, or None if comparing all pairs is faster."""
    visits = _lengths_and_rows(points[:: len(points) // TRIED + 1], tree, metric.is_l1, 1)[1][:, 1].mean()
    if visits * (2 + 30 / points.shape[1]) > len(tree.blocks):
        return None
    step = max(int(VISITS_A_CALL / (visits + 1)), TASK * threads)
    runs = (points[start : start + step] for start in range(0, len(points), step))
    parts = [_lengths_and_rows(run, tree, metric.is_l1, threads) for run in runs]
    lengths, rows = np.concatenate([part[0] for part in parts]), np.concatenate([part[1][:, 0] for part in parts])
    return np.sqrt(lengths) if metric.is_l2 else lengths, rows
