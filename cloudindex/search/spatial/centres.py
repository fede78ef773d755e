"""The second lower bound: how far a stored cloud's balls are from the query, beyond what its outline has shown.

Most clouds are out of reach after a few rows of balls, and reading them is the cost. So a batch of clouds advances
in turns, which fetches each cloud's next rows in good time, and only if they are needed.
"""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import NO_SHIFT
from cloudindex.hashing.table import corners_at
from cloudindex.hashing.table_bounds import boxed_axes, choose_corners
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import advance, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.vector import LANES, load, maximum, muladd, spread, store, store_whole, total
from cloudindex.search.spatial.block_bounds import ROUNDING_MARGIN, extent_of
from cloudindex.search.spatial.layout import BALLS_ROW, bounding_box, in_units
from cloudindex.search.spatial.query import metric_of, query_at, shift_of, weight_of

BATCH = 64  # Clouds.
TURN = 6  # Rows of balls.


@inline
def _moved(axis: Any, shift: Any) -> Any:
    start, step, inverse, first, last = axis
    return start - shift, step, inverse, first, last


@inline
def _gain(
    table: Any, grid: Any, shift: Any, balls: Any, rows: int, coming: Any, slack: float, metric: PointMetric
) -> float:
    """At most the summed distance from the points of some full rows of balls to the query, once they are in its box."""
    quantum, shape, (ax, ay, az) = grid
    axes = _moved(ax, shift[0]), _moved(ay, shift[1]), _moved(az, shift[2])
    offsets = scratch(np.uint32, 128)
    losses = scratch(np.float32, 128)
    sums = spread(np.float32(0))
    for row in range(rows):
        for line in range(4):
            prefetch(coming, row * BALLS_ROW + line * LANES)
        corners, ways, _ = choose_corners(shape, axes, advance(balls, row * BALLS_ROW), metric.is_l1)
        store_whole(offsets, row * LANES, corners)
        store(losses, row * LANES, muladd(ways + load(balls, row * BALLS_ROW + 48), ROUNDING_MARGIN - 2, -slack))
    for at in range(0, rows * LANES, LANES):
        bounds = muladd(corners_at(table, offsets, at), quantum * ROUNDING_MARGIN, load(losses, at))
        sums += in_units(maximum(bounds, 0), metric)
    return np.float64(total(sums)) * LANES


@kernel
def centre_bounds(
    counter: np.ndarray, query_start: int, rows: np.ndarray, balls: np.ndarray, limits: np.ndarray, out: np.ndarray
) -> None:
    """Raise the backward halves of the outlines' bounds `out`, until their sums pass the `limits`.

    `balls` has the address of each row's balls. The query's fine table must hold all its points.
    """
    query = query_at(query_start)
    table, metric, extent = pointer(query.grids, np.uint8), metric_of(query), extent_of(query.sketch)
    grid = boxed_axes(table, query.fine_size, NO_SHIFT, bounding_box(query.sketch))
    live, to_box, gains = scratch(np.int64, 64), scratch(np.float64, 64), scratch(np.float64, 64)
    for first in tasks(counter, len(rows), BATCH):
        size = min(BATCH, len(rows) - first)
        done = 0
        for own in range(size):
            live[own], to_box[own], gains[own] = own, out[first + own, 1], 0
        while size:
            kept = 0
            for slot in range(size):
                own = live[slot]
                later = slot + 2 >= size
                place = first + own
                row = rows[first + own]
                start = advance(pointer(balls[place, 0], np.float32), done * BALLS_ROW)
                coming = pointer(balls[first + live[(slot + 2) % size if later else slot + 2], 0], np.float32)
                coming = advance(coming, (done + later * TURN) * BALLS_ROW)
                left = (query.stored.counts[row] >> 8) - done
                shift = shift_of(query, row, 1)
                slack = 2.0**-20 * (extent + query.stored.rounding[2 * row]) + 1e-18
                gains[own] += _gain(table, grid, shift, start, min(left, TURN), coming, slack, metric)
                gain = gains[own] * ROUNDING_MARGIN * weight_of(query, row, 1)
                out[place, 1] = np.sqrt(to_box[own] ** 2 + gain**2) if metric.is_l2 else to_box[own] + gain
                live[kept] = own
                kept += (left > TURN) & (out[place, 0] + out[place, 1] <= limits[place])
            size = kept
            done = done + TURN
