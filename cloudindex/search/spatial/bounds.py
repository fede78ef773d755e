"""Exact distances that give up as soon as true lower bounds put a cloud out of reach.

Each block of 16 points holds a lower bound on its summed distance. Passes of growing cost raise
these bounds: a look-up for each block's ball, then one for each point, then the exact search. The last two
take first the blocks from which they expect the most.
"""

from typing import Any

import numpy as np

from cloudindex.base.options import L1
from cloudindex.distance.blocks import block_sum, prefetch_block
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import WAVE, distance_sums
from cloudindex.hashing.table import PARTIAL, RUN, SHAPE, START, STEP, joined
from cloudindex.hashing.table_bounds import cell_bounds, corner_bounds
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import advance, data, next_task, pointer, prefetch, scratch
from cloudindex.kernels.vector import (
    LANES,
    below,
    first_bit,
    load,
    maximum,
    muladd,
    spread,
    store,
    total,
    widen,
)
from cloudindex.search.spatial.layout import (
    BALLS,
    BALLS_ROW,
    COARSE_AT,
    COARSE_SIZE,
    COUNT,
    FINE,
    FINE_SIZE,
    SKETCH,
    SKETCH_SIZE,
    ball_sizes,
    bounding_box,
    finest_tables,
    in_units,
    middle_tables,
    most_points,
    shift_between,
    tree_of,
)

# Covers the float32 rounding in a bound's own arithmetic, relative to the bound.
ROUNDING_MARGIN = 1 - 1e-5
VERY_FINE = 60_000  # In a table of more bytes, one corner bounds nearly as well as eight.
BY_BALL, BY_POINT, EXACTLY = range(3)
# Looking up a block's points gains at most its radius, and no more than its centre's distance within the other's box.
FAR, NEAR, ALL = range(3)
FAR_RADII, NEAR_RADII = 0.5, 0.01
# Each pass's method, its side and its blocks. The backward side reads the query's tables, which are finer.
PASSES = np.array(
    [
        (BY_BALL, 1, ALL),
        (BY_BALL, 0, ALL),
        (BY_POINT, 0, FAR),
        (BY_POINT, 1, FAR),
        (BY_POINT, 1, NEAR),
        (BY_POINT, 0, NEAR),
        (EXACTLY, 0, ALL),
        (EXACTLY, 1, ALL),
    ]
)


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


@helper
def _table_bounds(target: Any, points: Any, metric: int, out: Any, inside: Any) -> None:
    """Bounds in the metric's units for up to RUN blocks of points, or on the mean distances of rows of balls.

    `target` is (its sketch, its tables, the slack for rounding). `inside` gets the part within its box.
    """
    (sketch, (table, size, coarse), slack), (source, stride, chosen, blocks, _) = target, points
    box, outside, others, l1 = scratch(np.float32, 6), scratch(np.float32, 256), scratch(np.float32, 256), metric == L1
    bounding_box(sketch, box)
    if size > VERY_FINE:
        corner_bounds(pointer(table, np.uint8), size, box, points, l1, outside, inside)
    else:
        cell_bounds(pointer(table, np.uint8), size, box, points, l1, outside, inside)
    partial = pointer(table, np.float32)[PARTIAL] != 0
    if partial:
        for at in range(0, blocks * LANES, LANES):
            # Stray points may lie on the way to a grid that leaves them out.
            store(others, at, load(inside, at) * ROUNDING_MARGIN - load(outside, at) * (2 - ROUNDING_MARGIN))
        cell_bounds(pointer(coarse, np.uint8), COARSE_SIZE, box, points, l1, outside, inside)
    for block in range(blocks):
        beyond, within = load(outside, block * LANES), load(inside, block * LANES)
        bound = joined(maximum(within, 0), beyond, l1)
        if partial:
            bound = maximum(load(others, block * LANES), bound)
            store(inside, block * LANES, bound)
        if stride == BALLS_ROW:
            # The mean distance is at least the centre's less the mean radius, and so for squares.
            radius = load(source, chosen[block] * BALLS_ROW + 48) * (2 - ROUNDING_MARGIN)
            bound = maximum(
                bound * ROUNDING_MARGIN - radius, joined(maximum(within * ROUNDING_MARGIN - radius, 0), beyond, l1)
            )
        store(out, block * LANES, in_units(maximum(muladd(bound, ROUNDING_MARGIN, -slack), 0), metric))


@helper
def _by_ball(handle: Any, shift: Any, target: Any, metric: int, sums: Any, kinds: Any, room: float) -> float:
    """Set each block's bound from its ball, and the bits of its kinds. Returns the total, or stops past `room`."""
    balls, count, result = pointer(handle[BALLS], np.float32), handle[COUNT], 0.0
    chosen, found, inside = scratch(np.int64, 16), scratch(np.float32, 128), scratch(np.float32, 128)
    for first in range(0, (count + 255) >> 8, 8):
        run, subtotal = min(8, ((count + 255) >> 8) - first), spread(np.float32(0))
        for slot in range(16):
            chosen[slot] = min(first + slot, (count - 1) >> 8)
        _table_bounds(target, (balls, np.int64(BALLS_ROW), chosen, run, shift), metric, found, inside)
        for row in range(first, first + run):
            radius, at = load(balls, row * BALLS_ROW + 48), (row - first) * LANES
            bounds = load(found, at) * ball_sizes(row, count, radius)
            store(sums, row * LANES, widen(bounds))
            far, some = below(radius * FAR_RADII, load(inside, at)), below(radius * NEAR_RADII, load(inside, at))
            kinds[row] = far << 16 * FAR | (some & ~far) << 16 * NEAR | 0xFFFF << 16 * ALL
            subtotal += bounds
        result += total(subtotal) * ROUNDING_MARGIN
        if result > room:
            break
    return result


@inline
def _choose(kinds: Any, kind: int, blocks: int, chosen: Any) -> int:
    """List the blocks of a kind, and count them."""
    size = 0
    for first in range(0, blocks, LANES):
        bits = kinds[first >> 4] >> 16 * kind & (1 << min(blocks - first, LANES)) - 1
        while bits:
            chosen[size], size, bits = first + first_bit(bits), size + 1, bits & (bits - 1)
    return size


@helper
def _tighten(
    handle: Any,
    shift: Any,
    tree: Any,
    target: Any,
    metric: int,
    sums: Any,
    chosen: Any,
    size: int,
    exactly: bool,
    room: float,
) -> float:
    """Raise the chosen blocks' bounds, point by point or exactly. Returns the gain, and stops once it passes `room`."""
    blocks, _, count = tree_of(handle)
    found, inside, gain, step = scratch(np.float32, 256), scratch(np.float32, 256), 0.0, WAVE if exactly else RUN
    for first in range(0, size, step):
        own, run = advance(chosen, first), min(step, size - first)
        for slot in range(run):
            gain -= sums[own[slot]]
        if exactly:
            for slot in range(first + run, min(first + 2 * run, size)):
                prefetch_block(blocks, chosen[slot])
            distance_sums(tree, blocks, count, shift, own, run, metric, sums)
        else:
            _table_bounds(target, (blocks, np.int64(BLOCK), own, run, shift), metric, found, inside)
            for slot in range(run):
                bound = block_sum(load(found, slot * LANES), own[slot], count)
                sums[own[slot]] = bound if bound > sums[own[slot]] else sums[own[slot]]
        for slot in range(run):
            gain += sums[own[slot]]
        if gain > room:
            break
    return gain


@kernel
def sketch_bounds(
    counter: Any, sketches: Any, origins: Any, rows: Any, query: Any, origin: Any, metric: int, room: float, out: Any
) -> None:
    """Lower bounds on the summed forward distance, from sketches alone. A bound stops growing past `room`."""
    sums, kinds = np.empty(query[COUNT] // 16 + LANES), np.empty(query[COUNT] // 256 + 1, np.int64)
    while True:
        first = next_task(counter) * 64
        if first >= len(rows):
            return
        for place in range(first, min(first + 64, len(rows))):
            for line in range(0, SKETCH_SIZE, 64):
                prefetch(pointer(sketches[rows[min(place + 1, len(rows) - 1)]], np.uint8), line)
            row = rows[place]
            shift, slack = shift_between(origins, row, origin, 1), point_rounding(query[SKETCH], sketches[row])
            target = sketches[row], middle_tables(sketches[row]), slack
            out[place] = _by_ball(data(query), shift, target, metric, data(sums), data(kinds), room)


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

    `weights` (clouds, 2) scale the forward and the backward sum, and `lower_bounds` are known bounds on these sums.
    """
    most = most_points(handles, query) // 16 + LANES
    all_sums, all_kinds, chosen = np.empty(2 * most), np.empty(2 * most, np.int64), np.zeros(most + RUN, np.int64)
    totals, known = scratch(np.float64, 2), scratch(np.float64, 2)
    while True:
        place = next_task(counter)
        if place >= len(handles):
            return
        cloud, coming = advance(data(handles), place * handles.shape[1]), min(place + 2, len(handles) - 1)
        for line in range(32):
            prefetch(pointer(handles[coming, BALLS], np.float32), line * LANES)
        for line in (0, COARSE_AT):
            prefetch(pointer(handles[coming, SKETCH], np.uint8), line)
        slack, limit = point_rounding(query[SKETCH], cloud[SKETCH]), limits[place]
        known[0], known[1] = weights[place, 0] * lower_bounds[place, 0], weights[place, 1] * lower_bounds[place, 1]
        for step in range(len(PASSES)):
            method, side, weight = PASSES[step, 0], PASSES[step, 1], weights[place, PASSES[step, 1]]
            if weight == 0:
                continue
            source, other = (cloud, data(query)) if side else (data(query), cloud)
            sums, kinds = advance(data(all_sums), side * most), advance(data(all_kinds), side * most)
            shift, target = (
                shift_between(origins, place, origin, 1 - 2 * side),
                (other[SKETCH], finest_tables(other), slack),
            )
            # A little past the limit, so that a pass that stops early surely ends this loop too.
            room = (limit * (1 + 1e-9) - known[1 - side]) / weight
            if method == BY_BALL:
                for line in range(0, 0 if side else min(cloud[FINE_SIZE], 1 << 14), 128):
                    prefetch(pointer(cloud[FINE], np.uint8), line)
                totals[side] = _by_ball(source, shift, target, metric, sums, kinds, room)
            else:
                size = _choose(kinds, PASSES[step, 2], (source[COUNT] + 15) >> 4, data(chosen))
                exactly, room = method == EXACTLY, room - totals[side]
                totals[side] += _tighten(
                    source, shift, tree_of(other), target, metric, sums, data(chosen), size, exactly, room
                )
            known[side] = max(known[side], weight * totals[side])
            if known[0] + known[1] > limit:
                break
        else:
            for side in range(2):  # Added up afresh, so that the order of the passes leaves no trace.
                known[side] = 0
                for block in range(((cloud[COUNT] if side else query[COUNT]) + 15) >> 4 if weights[place, side] else 0):
                    known[side] += all_sums[side * most + block]
                known[side] *= weights[place, side]
        out[place] = known[0] + known[1]
