"""Tight lower bounds on Euclidean Chamfer distances, from dot products: half the arithmetic of differences.

BLAS would serve only clouds that lie together, and leave the minima to further passes over its output.
"""

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Floats
from cloudindex.kernels.vector import LANES, least, load, maximum, minimum, muladd, spread, sqrt, store, total

TOGETHER = 6  # Stored points, whose sums fill AVX2's registers.
STRIDE = 8


@inline
def _square(point: Floats, dimension: int) -> float:
    sums = spread(np.float32(0))
    done = dimension & -LANES
    for at in range(0, done, LANES):
        sums = muladd(load(point, at), load(point, at), sums)
    result = total(sums)
    while done < dimension:
        result = result + point[done] * point[done]
        done = done + 1
    return result


@inline
def _products(lanes: Floats, rows: Floats, last: int, dimension: int, coming: Floats, six: bool, out: Floats) -> None:
    """The products of six or four rows and the lanes, while `coming` is fetched. The last row fills any gap."""
    a = b = c = d = e = f = spread(np.float32(0))
    one, two = advance(rows, min(1, last) * dimension), advance(rows, min(2, last) * dimension)
    three, four = advance(rows, min(3, last) * dimension), advance(rows, min(4, last) * dimension)
    five = advance(rows, min(5, last) * dimension)
    for axis in range(dimension):
        values = load(lanes, axis * LANES)
        prefetch(coming, axis * TOGETHER)
        a, b, c = muladd(values, rows[axis], a), muladd(values, one[axis], b), muladd(values, two[axis], c)
        d = muladd(values, three[axis], d)
        if six:
            e, f = muladd(values, four[axis], e), muladd(values, five[axis], f)
    store(out, 0, a)
    store(out, 16, b)
    store(out, 32, c)
    store(out, 48, d)
    store(out, 64, e)
    store(out, 80, f)


@kernel
def by_products(
    counter: np.ndarray,
    points: np.ndarray,
    counts: np.ndarray,
    lanes: np.ndarray,
    squares: np.ndarray,
    weights: np.ndarray,
    trusted: float,
    metric: PointMetric,
    out: np.ndarray,
) -> None:
    """Bounds on each cloud's two sums. The query is (chunks, d, 16), and its `squares` are cut to the trusted share."""
    dimension = lanes.shape[1]
    buffer = np.empty(len(squares), np.float32)
    best = data(buffer)
    found = scratch(np.float32, 96)
    theirs = scratch(np.float32, 6)
    nearest = scratch(np.float32, 96)
    for start in tasks(counter, len(counts), STRIDE):
        for place in range(start, min(start + STRIDE, len(counts))):
            forward = backward = 0.0
            buffer[:] = np.inf
            first = 0
            following = pointer(points[min(place + 1, len(counts) - 1)], np.float32)
            while first < counts[place]:
                rows = advance(pointer(points[place], np.float32), first * dimension)
                left = counts[place] - first
                size = 4 if left in (7, 8) else min(left, TOGETHER)
                first += size
                coming = advance(rows, size * dimension) if size < left else following
                for row in range(size):
                    theirs[row] = _square(advance(rows, row * dimension), dimension) * trusted
                    store(nearest, row * LANES, spread(np.float32(np.inf)))
                for at in range(0, len(squares), LANES):
                    query = advance(data(lanes), at * dimension)
                    if size > 4:
                        _products(query, rows, size - 1, dimension, coming, True, found)
                    else:
                        _products(query, rows, size - 1, dimension, coming, False, found)
                    for row in range(size):
                        # An overflow gives NaN or infinity, and either becomes 0.
                        lengths = muladd(load(found, row * LANES), -2, load(data(squares), at) + theirs[row])
                        lengths = maximum(muladd(lengths, 0, lengths), 0)
                        store(best, at, minimum(lengths, load(best, at)))
                        store(nearest, row * LANES, minimum(lengths, load(nearest, row * LANES)))
                for row in range(size):
                    length = least(load(nearest, row * LANES))
                    backward += min(np.sqrt(length) if metric.is_l2 else length, metric.cutoff)
            for at in range(0, len(squares), LANES):
                distances = sqrt(load(best, at)) if metric.is_l2 else load(best, at)
                forward += total(minimum(distances, metric.cutoff) * load(data(weights), at))
            out[place, 0] = forward
            out[place, 1] = backward
    keep_alive(buffer)
