"""Lower bounds on the summed distance from a block of 16 points to a cloud, by look-ups in the cloud's tables."""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.hashing.table import PARTIAL, SHAPE, START, STEP, joined
from cloudindex.hashing.table_bounds import cell_bounds, corner_bounds
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, pointer, scratch
from cloudindex.kernels.types import Floats, Integers, Lanes, Point
from cloudindex.kernels.vector import LANES, load, maximum, minimum, muladd, reciprocal, spread, store, total, widen
from cloudindex.search.spatial.layout import (
    BALLS,
    BALLS_ROW,
    COARSE_AT,
    COARSE_SIZE,
    COUNT,
    ball_sizes,
    bounding_box,
    in_units,
)

# Covers the float32 rounding in a bound's own arithmetic, relative to the bound.
ROUNDING_MARGIN = 1 - 1e-5
VERY_FINE = 60_000  # In a table of more bytes, one corner bounds nearly as well as eight.


@inline
def extent_of(sketch: int) -> float:
    """No coordinate of the cloud or of its tables is larger than this."""
    header = pointer(sketch + COARSE_AT, np.float32)
    reach = 0.0
    for axis in range(3):
        reach = max(reach, abs(header[START + axis]) + header[STEP + axis] * header[SHAPE + axis])
    return reach


@inline
def slack_between(query: int, cloud: int) -> float:
    """How far float32 arithmetic between the clouds of two sketches can move a point's distance."""
    return 2.0**-20 * (extent_of(query) + extent_of(cloud)) + 1e-18


@helper
def _table_bounds(target: Any, points: Any, l1: bool, outside: Floats, inside: Floats) -> None:
    """The two parts of the bounds for up to RUN blocks of points or rows of balls, as in `hashing.table_bounds`.

    `target` is (its sketch, its tables, the slack for rounding).
    """
    sketch, (table, size, coarse), _ = target
    box = bounding_box(sketch)
    others = scratch(np.float32, 256)
    if size > VERY_FINE:
        corner_bounds(pointer(table, np.uint8), size, box, points, l1, outside, inside)
    else:
        cell_bounds(pointer(table, np.uint8), size, box, points, l1, outside, inside)
    if pointer(table, np.float32)[PARTIAL] != 0:
        for at in range(0, points[3] * LANES, LANES):
            # Stray points may lie on the way to a grid that leaves them out.
            store(others, at, load(inside, at) * ROUNDING_MARGIN - load(outside, at) * (2 - ROUNDING_MARGIN))
        cell_bounds(pointer(coarse, np.uint8), COARSE_SIZE, box, points, l1, outside, inside)
        for at in range(0, points[3] * LANES, LANES):
            store(inside, at, maximum(load(others, at) - load(outside, at), load(inside, at)))


@inline
def _bounds(outside: Lanes, inside: Lanes, slack: float, metric: PointMetric) -> Any:
    """The two parts together, clear of rounding and in the metric's units."""
    return in_units(
        maximum(muladd(joined(maximum(inside, 0), outside, metric.is_l1), ROUNDING_MARGIN, -slack), 0), metric
    )


@inline
def _truncated_ball_bounds(outside: Lanes, inside: Lanes, radius: Lanes, slack: float, metric: PointMetric) -> Any:
    """Bounds on the mean truncated distance of a ball's points, from the two parts of the centre's bound.

    A point's truncated distance falls no faster than in a straight line from the centre's, truncated, to 0 at the
    centre's whole distance. That is linear in the point's radius, so the mean radius may stand for all.
    """
    centre = maximum(joined(maximum(inside, 0), outside, metric.is_l1) * ROUNDING_MARGIN - slack, 0)
    reach = np.sqrt(metric.cutoff) if metric.is_squared else metric.cutoff
    kept = maximum(1 - radius * (2 - ROUNDING_MARGIN) * reciprocal(maximum(centre, 1e-30)), 0) * ROUNDING_MARGIN
    return in_units(minimum(centre, reach) * kept, metric)


@helper
def by_ball(
    handle: Integers,
    shift: Point,
    target: Any,
    metric: PointMetric,
    per_block: Any,
    to_box: float,
    coming: int,
    budget: float,
) -> float:
    """Bound each block by its ball. Returns the total, or a bound past `budget`.

    `per_block` has room for whole rows of balls. It gets each block's bound, and the second part of its centre's.
    `to_box` is at most the summed distance from the balls' centres to the target's box. It speaks for the unseen ones.
    Meanwhile memory is fetched from `coming` on, for whoever reads next.
    """
    balls = pointer(handle[BALLS], np.float32)
    count = handle[COUNT]
    result = 0.0
    slack = target[2]
    chosen, outside = scratch(np.int64, 16), scratch(np.float32, 128)
    sums, inside = per_block
    for first in range(0, (count + 255) >> 8, 8):
        run = min(8, ((count + 255) >> 8) - first)
        subtotal = spread(np.float32(0))
        seen = subtotal
        for slot in range(run):
            chosen[slot] = chosen[run + slot] = first + slot
        points = balls, np.int64(BALLS_ROW), chosen, run, shift, pointer(coming, np.float32)
        _table_bounds(target, points, metric.is_l1, outside, advance(inside, first * LANES))
        for row in range(first, first + run):
            radius = load(balls, row * BALLS_ROW + 48)
            at = row * LANES
            beyond = load(outside, at - first * LANES)
            within = load(inside, at)
            sizes = ball_sizes(row, count, radius)
            if metric.cutoff < np.inf:
                bounds = _truncated_ball_bounds(beyond, within, radius, slack, metric) * sizes
            else:  # The mean distance is at least the centre's less the mean radius, and so for squares.
                bounds = _bounds(beyond, muladd(radius, 2 * ROUNDING_MARGIN - 3, within), slack, metric) * sizes
            store(sums, at, widen(bounds))
            subtotal = subtotal + bounds
            seen = muladd(in_units(beyond + slack, metric), sizes, seen)
        result = result + total(subtotal) * ROUNDING_MARGIN
        to_box = to_box - total(seen) * (2 - ROUNDING_MARGIN)
        if result + max(to_box, 0) > budget:
            return result + max(to_box, 0)
    return result


@inline
def by_point(target: Any, points: Any, metric: PointMetric, out: Any) -> None:
    """Bounds on the summed distances of up to RUN full blocks."""
    outside, inside = scratch(np.float32, 256), scratch(np.float32, 256)
    _table_bounds(target, points, metric.is_l1, outside, inside)
    for slot in range(points[3]):
        out[slot] = total(_bounds(load(outside, slot * LANES), load(inside, slot * LANES), target[2], metric))
