"""Exact distances that give up as soon as true lower bounds put a cloud out of reach.

Each block of 16 points holds a lower bound on its summed distance. Passes of growing cost raise
these bounds: a look-up for each block's ball, then one for each point, then the exact search.
"""

from typing import Any

import numpy as np

from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import block_sum, distance_sum
from cloudindex.hashing.table import RUN, SHAPE, START, STEP
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import advance, data, next_task, pointer, prefetch, scratch
from cloudindex.kernels.vector import LANES, load, maximum, store, total
from cloudindex.search.spatial.layout import (
    BALLS,
    BALLS_ROW,
    COARSE_AT,
    COUNT,
    SKETCH,
    SKETCH_SIZE,
    ball_sizes,
    finest_tables,
    gather_blocks,
    in_units,
    look_up,
    middle_tables,
    most_points,
    shift_between,
    tree_of,
)

# Covers the float32 rounding in a bound's own arithmetic, relative to the bound.
ROUNDING_MARGIN = 1 - 1e-5
VERY_FINE = 100_000  # In a table of more bytes, one corner bounds nearly as well as eight.
BY_BALL, BY_POINT, EXACTLY = range(3)


@inline
def _extent(sketch: int) -> float:
    """No coordinate of the cloud or of its tables is larger than this."""
    header = pointer(sketch + COARSE_AT, np.float32)
    reach = 0.0
    for axis in range(3):
        reach = max(reach, abs(header[START + axis]) + header[STEP + axis] * header[SHAPE + axis])
    return reach


@inline
def point_rounding(query: int, cloud: int) -> float:
    """How far float32 arithmetic between the clouds of two sketches can move a point's distance."""
    return 2.0**-20 * (_extent(query) + _extent(cloud)) + 1e-18


@inline
def _table_bounds(source: Any, stride: int, blocks: int, shift: Any, tables: Any, metric: int, out: Any) -> None:
    points = scratch(np.float32, 768)
    gather_blocks(source, stride, blocks, shift, points)
    look_up(tables, points, blocks, metric, True, tables[1] > VERY_FINE, out)


@inline
def _by_ball(handle: Any, shift: Any, tables: Any, metric: int, slack: float, sums: Any, room: float) -> float:
    """Set each block's bound from its ball, and return their total. Stops once that passes `room`."""
    balls, count, lower_bounds, result = (
        pointer(handle[BALLS], np.float32),
        handle[COUNT],
        scratch(np.float32, 256),
        0.0,
    )
    rows = (count + 255) >> 8
    for first in range(0, rows, 8):
        for line in range(32):
            prefetch(balls, (first + 8) * BALLS_ROW + line * LANES)
        _table_bounds(
            advance(balls, first * BALLS_ROW), BALLS_ROW, min(8, rows - first), shift, tables, metric, lower_bounds
        )
        for row in range(first, min(first + 8, rows)):
            # The mean distance is at least the centre's less the mean radius, and so for squares.
            radius = load(balls, row * BALLS_ROW + 48)
            nearest = maximum(
                load(lower_bounds, (row - first) * LANES) * ROUNDING_MARGIN - radius * (2 - ROUNDING_MARGIN) - slack, 0
            )
            bounds = in_units(nearest, metric) * ball_sizes(row, count, radius)
            store(sums, row * LANES, bounds)
            result += total(bounds) * ROUNDING_MARGIN
        if result > room:
            break
    return result


@inline
def _tighten(
    handle: Any, shift: Any, other: Any, metric: int, slack: float, sums: Any, exactly: bool, rest: float, room: float
) -> float:
    """Raise the blocks' bounds, whose total is `rest`, point by point or exactly. Otherwise like `_by_ball`."""
    blocks, _, count = tree_of(handle)
    tables, tree, lower_bounds, result = finest_tables(other), tree_of(other), scratch(np.float32, 256), 0.0
    last = (count + 15) >> 4
    for block in range(last):
        for line in range(3):
            prefetch(blocks, (block + 2 * RUN) * BLOCK + line * LANES)
        if exactly:
            bound = distance_sum(tree, blocks, block, count, shift, metric)
        else:
            if block % RUN == 0:
                _table_bounds(
                    advance(blocks, block * BLOCK), BLOCK, min(RUN, last - block), shift, tables, metric, lower_bounds
                )
            nearest = maximum(load(lower_bounds, block % RUN * LANES) * ROUNDING_MARGIN - slack, 0)
            bound = max(block_sum(in_units(nearest, metric), block, count), sums[block])
        result, rest = result + bound, rest - sums[block]
        sums[block] = bound
        if result + rest > room and rest > 0:
            return result + rest
    return result


@kernel
def sketch_bounds(
    counter: Any, sketches: Any, origins: Any, rows: Any, query: Any, origin: Any, metric: int, room: float, out: Any
) -> None:
    """Lower bounds on the summed forward distance, from sketches alone. A bound stops growing past `room`."""
    sums = np.empty(query[COUNT] // 16 + LANES, np.float32)
    while True:
        first = next_task(counter) * 64
        if first >= len(rows):
            return
        for place in range(first, min(first + 64, len(rows))):
            for line in range(COARSE_AT, SKETCH_SIZE, 64):
                prefetch(pointer(sketches[rows[min(place + 1, len(rows) - 1)]], np.uint8), line)
            row = rows[place]
            shift, slack = shift_between(origins, row, origin, 1), point_rounding(query[SKETCH], sketches[row])
            out[place] = _by_ball(data(query), shift, middle_tables(sketches[row]), metric, slack, data(sums), room)


@kernel
def measure_within(
    counter: Any,
    handles: Any,
    origins: Any,
    query: Any,
    origin: Any,
    metric: int,
    weights: Any,
    lower_bounds: Any,
    limits: Any,
    out: Any,
) -> None:
    """Each cloud's exact distance, or else a lower bound above its limit.

    `weights` (clouds, 2) scale the forward and the backward sum, and `lower_bounds` are known bounds on
    the forward sum.
    """
    forward = np.empty(most_points(handles, query) // 16 + LANES, np.float32)
    backward = np.empty(len(forward), np.float32)
    while True:
        place = next_task(counter)
        if place >= len(handles):
            return
        cloud, limit = advance(data(handles), place * handles.shape[1]), limits[place]
        slack = point_rounding(query[SKETCH], cloud[SKETCH])
        sums, result = (lower_bounds[place], 0.0), weights[place, 0] * lower_bounds[place]
        for step in range(2 * EXACTLY + 2):
            # Backward comes first: it reads the query's tables, which are finer and in the cache.
            side = 1 - (step & 1)
            weight, before = weights[place, side], sums[side]
            if weight == 0:
                continue
            source, target = (cloud, data(query)) if side else (data(query), cloud)
            blocks = data(backward if side else forward)
            shift = shift_between(origins, place, origin, 1 - 2 * side)
            # A little past the limit, so that a pass that stops early surely ends this loop too.
            room = (limit * (1 + 1e-9) - weights[place, 1 - side] * sums[1 - side]) / weight
            if step >> 1 == BY_BALL:
                after = _by_ball(source, shift, finest_tables(target), metric, slack, blocks, room)
            else:
                exactly = step >> 1 == EXACTLY
                after = _tighten(source, shift, target, metric, slack, blocks, exactly, before, room)
            sums = (sums[0], after) if side else (after, sums[1])
            result = weights[place, 0] * sums[0] + weights[place, 1] * sums[1]
            if result > limit:
                break
        out[place] = result
