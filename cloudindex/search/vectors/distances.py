"""Kernels over many clouds of high dimension: by their cells, by their codes, and exactly.

The query lies in chunks of 64 points, as in `distance.lanes`. Each kernel writes every cloud's
forward and backward sum to `out`, as (clouds, 2).
"""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.lanes import ROWS, WIDTH, load_wide, lower, tile
from cloudindex.kernels.jit import as_int, inline, kernel
from cloudindex.kernels.memory import advance, data, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Floats
from cloudindex.kernels.vector import LANES, least, load, maximum, minimum, spread, sqrt, total, widen
from cloudindex.kernels.words import lower_bytes

STRIDE = 16


@inline
def _infinities() -> Any:
    far = spread(np.float32(np.inf))
    return far, far, far, far


@inline
def _lowest(found: Any) -> Any:
    return least(minimum(minimum(found[0], found[1]), minimum(found[2], found[3])))


@inline
def _weighted(best: Any, weights: Floats, chunk: int, root: bool, square: bool, cutoff: float) -> float:
    result = 0.0
    for part in range(4):
        values = widen(maximum(best[part], 0))
        values = sqrt(values) if root else values * values if square else values
        result += total(minimum(values, cutoff) * widen(load(weights, chunk * WIDTH + part * LANES)))
    return result


@kernel
def fill_lengths(counter: np.ndarray, lanes: np.ndarray, rows: np.ndarray, l1: bool, out: np.ndarray) -> None:
    """The lengths (chunks, rows + 4, 64) from each of `rows` to the query's points."""
    for task in tasks(counter, len(lanes) * -(-len(rows) // WIDTH), 1):
        chunk = task % len(lanes)
        first = task // len(lanes) * WIDTH
        for row in range(first, min(first + WIDTH, len(rows)), ROWS):
            source = advance(data(rows), row * rows.shape[1])
            target = advance(data(out), (chunk * out.shape[1] + row) * WIDTH)
            tile(
                advance(data(lanes), chunk * rows.shape[1] * WIDTH), source, len(rows) - row, rows.shape[1], l1, target
            )


@kernel
def by_cells(
    counter: np.ndarray,
    cells: np.ndarray,
    radii: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    quantum: float,
    closest: np.ndarray,
    weights: np.ndarray,
    bound: bool,
    metric: PointMetric,
    out: np.ndarray,
) -> None:
    """Takes each point to be at its centre or, for a `bound`, nearer than that by its radius.

    `table` has the unsquared distances from the centres to the query, rounded down to bytes of one `quantum`
    each, and `closest` the least for each centre.
    """
    last = len(closest) - 1
    best = scratch(np.uint8, 64)
    steps = 1.0001 / quantum
    for first in tasks(counter, len(counts), STRIDE):
        for place in range(first, min(first + STRIDE, len(counts))):
            own = pointer(cells[place], np.uint16)
            radius = pointer(radii[place], np.float32)
            forward = 0.0
            backward = 0.0
            for chunk in range(len(table)):
                rows = advance(data(table), chunk * table.shape[1] * WIDTH)
                for lane in range(WIDTH):
                    best[lane] = 255
                for point in range(counts[place]):
                    less = as_int(min(np.ceil(radius[point] * steps), 255.0)) if bound else 0
                    lower_bytes(best, advance(rows, min(as_int(own[point]), last) * WIDTH), less)
                a, b, c, d = load_wide(best, 0)
                forward += _weighted(
                    (a * quantum, b * quantum, c * quantum, d * quantum),
                    data(weights),
                    chunk,
                    False,
                    metric.is_squared,
                    metric.cutoff,
                )
            for point in range(counts[place]):
                distance = closest[np.uint64(min(as_int(own[point]), last))]
                distance = max(distance - radius[point] * 1.0001, 0.0) if bound else distance
                backward += min(distance * distance if metric.is_squared else distance, metric.cutoff)
            out[place, 0] = forward
            out[place, 1] = backward


@inline
def _keep_nearest(nearest: Floats, point: int, chunk: int, found: Any) -> None:
    lowest = _lowest(found)
    nearest[point] = min(nearest[point], lowest) if chunk else lowest


@inline
def _backward(nearest: Floats, count: int, metric: PointMetric) -> float:
    result = 0.0
    for point in range(count):
        result += min(np.sqrt(np.float64(nearest[point])) if metric.is_l2 else nearest[point], metric.cutoff)
    return result


@kernel
def by_codes(
    counter: np.ndarray,
    codes: np.ndarray,
    counts: np.ndarray,
    tables: np.ndarray,
    weights: np.ndarray,
    metric: PointMetric,
    most: int,
    out: np.ndarray,
) -> None:
    """Takes each point to be what its code says. `tables` are lengths (bytes of a code, chunks, 260, 64)."""
    nearest = np.empty(most, np.float32)
    size = len(tables)
    for place in tasks(counter, len(counts), 1):
        own = pointer(codes[place], np.uint8)
        forward = 0.0
        stride = tables.shape[1] * tables.shape[2] * WIDTH
        for chunk in range(tables.shape[1]):
            best = _infinities()
            rows = advance(data(tables), chunk * tables.shape[2] * WIDTH)
            for point in range(counts[place]):
                a, b, c, d = load_wide(rows, as_int(own[point * size]) * WIDTH)
                for byte in range(1, size):
                    more = load_wide(rows, byte * stride + as_int(own[point * size + byte]) * WIDTH)
                    a, b, c, d = a + more[0], b + more[1], c + more[2], d + more[3]
                best = lower(best, (a, b, c, d))
                _keep_nearest(data(nearest), point, chunk, (a, b, c, d))
            forward += _weighted(best, data(weights), chunk, metric.is_l2, False, metric.cutoff)
        out[place, 0], out[place, 1] = forward, _backward(data(nearest), counts[place], metric)


@kernel
def by_points(
    counter: np.ndarray,
    points: np.ndarray,
    counts: np.ndarray,
    lanes: np.ndarray,
    weights: np.ndarray,
    metric: PointMetric,
    most: int,
    out: np.ndarray,
) -> None:
    """Exact sums. One pass over all pairs serves both directions."""
    nearest = np.empty(most, np.float32)
    found = scratch(np.float32, 256)
    dimension = lanes.shape[1]
    for place in tasks(counter, len(counts), 1):
        own = pointer(points[place], np.float32)
        count = counts[place]
        forward = 0.0
        for chunk in range(len(lanes)):
            best = _infinities()
            query = advance(data(lanes), chunk * dimension * WIDTH)
            for first in range(0, count, ROWS):
                for line in range(0, min(ROWS * dimension, 512), LANES):
                    prefetch(own, (first + 2 * ROWS) * dimension + line)
                tile(query, advance(own, first * dimension), count - first, dimension, metric.is_l1, found)
                for point in range(first, min(first + ROWS, count)):
                    lengths = load_wide(found, (point - first) * WIDTH)
                    best = lower(best, lengths)
                    _keep_nearest(data(nearest), point, chunk, lengths)
            forward += _weighted(best, data(weights), chunk, metric.is_l2, False, metric.cutoff)
        out[place, 0], out[place, 1] = forward, _backward(data(nearest), count, metric)
