"""Exact distances that give up as soon as true lower bounds put a cloud out of reach.

Each block of 16 points holds a lower bound on its summed distance. Passes of growing cost raise
these bounds: a look-up for each block's ball, then one for each point, then the exact search. The last two
take first the blocks from which they expect the most.
"""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import prefetch_block
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import WAVE, distance_sums
from cloudindex.hashing.table import RUN
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, next_task, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.vector import LANES, below, first_bit, load
from cloudindex.search.spatial.block_bounds import by_ball, by_point, slack_between
from cloudindex.search.spatial.layout import (
    BALLS,
    BALLS_ROW,
    COARSE_AT,
    COUNT,
    FINE,
    SKETCH,
    finest_tables,
    middle_tables,
    tree_of,
)
from cloudindex.search.spatial.query import (
    distance_of,
    fill_handle,
    metric_of,
    most_blocks,
    query_at,
    shift_of,
    weight_of,
)

BY_BALL, BY_POINT, EXACTLY = range(3)
# Looking up a block's points gains at most its radius, and no more than its centre's distance within the other's box.
# So a pass takes the blocks whose distance, in hundredths of a radius, lies in a range.
# The backward side gains more from a block, in the query's finer table, but must wait for it to come from memory.
# An exact search gains most, and costs least, for the blocks that lie near the other cloud.
ANY = 1 << 30
PASSES = np.array(
    [
        (BY_BALL, 0, -ANY, ANY),
        (BY_POINT, 0, 55, ANY),
        (BY_BALL, 1, -ANY, ANY),
        (BY_POINT, 1, 80, ANY),
        (BY_POINT, 0, 25, 55),
        (BY_POINT, 1, 35, 80),
        (BY_POINT, 1, -10, 35),
        (BY_POINT, 0, -5, 25),
        (EXACTLY, 0, -ANY, 60),
        (EXACTLY, 1, -ANY, 30),
        (EXACTLY, 0, 60, ANY),
        (EXACTLY, 1, 30, ANY),
    ]
)


@inline
def _choose(handle: Any, inside: Any, method: int, lowest: int, highest: int, chosen: Any) -> int:
    """List the blocks of a pass, and count them. Only an exact pass takes a last block that is not full."""
    balls = pointer(handle[BALLS], np.float32)
    count = (handle[COUNT] + 15 * (method == EXACTLY)) >> 4
    size = 0
    for first in range(0, count, 64):
        above = -as_int(lowest == -ANY)
        beyond = 0
        blocks = min(count - first, 64)
        for at in range(0, blocks, LANES):
            radius = load(balls, (first + at) * 4 + 48) * 0.01
            within = load(inside, first + at)
            above = above | below(radius * lowest, within) << at
            beyond = beyond | below(radius * highest, within) << at
        bits = above if highest == ANY else above & ~beyond
        bits &= (2 << blocks - 1) - 1
        while bits:
            chosen[size] = first + first_bit(bits)
            size = size + 1
            bits = bits & (bits - 1)
    for slot in range(RUN):
        chosen[size + slot] = chosen[max(size - 1, 0)]
    return size


@helper
def _tighten(
    handle: Any,
    shift: Any,
    tree: Any,
    target: Any,
    metric: PointMetric,
    sums: Any,
    chosen: Any,
    size: int,
    exactly: bool,
    budget: float,
) -> float:
    """Raise the chosen blocks' bounds, point by point or exactly. Returns the gain, and stops past `budget`."""
    blocks, _, count = tree_of(handle)
    bounds = scratch(np.float64, 16)
    gain = 0.0
    step = WAVE if exactly else RUN
    for slot in range(min(size, RUN)):
        prefetch_block(blocks, chosen[slot])
    for first in range(0, size, step):
        own = advance(chosen, first)
        run = min(step, size - first)
        if exactly:
            for slot in range(run):
                gain -= sums[own[slot]]
                prefetch_block(blocks, chosen[min(first + run + slot, size - 1)])
            distance_sums(tree, blocks, count, shift, own, run, metric, sums)
            for slot in range(run):
                gain += sums[own[slot]]
        else:
            by_point(target, (blocks, np.int64(BLOCK), own, run, shift, blocks), metric, bounds)
            for slot in range(run):
                bound = bounds[slot]
                before = sums[own[slot]]
                sums[own[slot]] = bound if bound > before else before
                gain += sums[own[slot]] - before
        if gain > budget:
            break
    return gain


@kernel
def sketch_bounds(counter: np.ndarray, start: int, rows: np.ndarray, limit: float, out: np.ndarray) -> None:
    """Lower bounds on the forward half of each distance, from sketches alone. A bound stops growing past `limit`.

    Here and below, `start` is the address of the `Query`.
    """
    query, own = query_at(start), pointer(start, np.int64)
    most, sketches = most_blocks(query, data(rows), 0), query.stored.sketches
    sums, inside = np.empty(most), np.empty(most, np.float32)
    for first in tasks(counter, len(rows), 64):
        for place in range(first, min(first + 64, len(rows))):
            row, coming = rows[place], sketches[rows[min(place + 1, len(rows) - 1)]]
            shift, weight = shift_of(query, row, 0), weight_of(query, row, 0)
            target = sketches[row], middle_tables(sketches[row]), slack_between(query.sketch, sketches[row])
            per_block = data(sums), data(inside)
            out[place, 0] = weight * by_ball(
                own, shift, target, metric_of(query), per_block, 0.0, coming, limit / weight
            )
    keep_alive((sums, inside))


@kernel
def measure_within(
    counter: np.ndarray,
    start: int,
    by_boxes: bool,
    rows: np.ndarray,
    addresses: np.ndarray,
    lower_bounds: np.ndarray,
    limits: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each cloud's exact distance, or else a lower bound above its limit.

    `lower_bounds` (clouds, 2) are known bounds on its two halves. `by_boxes` says that they are those of `outlines`.
    """
    query, own = query_at(start), pointer(start, np.int64)
    metric, most = metric_of(query), most_blocks(query, data(rows), len(rows))
    sums, inside, chosen = np.empty((2, most)), np.zeros((2, most), np.float32), np.zeros(most + RUN, np.int64)
    cloud, totals, known = scratch(np.int64, 8), scratch(np.float64, 2), scratch(np.float64, 2)
    following = next_task(counter)
    while following < len(rows):
        place, following = following, next_task(counter)
        row, coming = rows[place], advance(data(addresses), min(following, len(rows) - 1) * COUNT)
        fill_handle(query, row, advance(data(addresses), place * COUNT), cloud)
        for line in (0, COARSE_AT):
            prefetch(pointer(coming[SKETCH], np.uint8), line)
        slack = slack_between(query.sketch, cloud[SKETCH])
        limit = limits[place] * (1 + 1e-12)  # The halves are rounded apart, and a cloud at its limit must be measured.
        known[0], known[1] = lower_bounds[place, 0], lower_bounds[place, 1]
        for step in range(len(PASSES)):
            method, side = PASSES[step, 0], PASSES[step, 1]
            weight = weight_of(query, row, side)
            if weight == 0:
                continue
            source, other = (cloud, own) if side else (own, cloud)
            per_block = advance(data(sums), side * most), advance(data(inside), side * most)
            shift, target = shift_of(query, row, side), (other[SKETCH], finest_tables(other), slack)
            # A little past the limit, so that a pass that stops early surely ends this loop too.
            budget = (limit * (1 + 1e-9) - known[1 - side]) / weight
            if method == BY_BALL:
                for line in range(0, 8 * BALLS_ROW * side, LANES):
                    prefetch(pointer(cloud[BALLS], np.float32), line)
                to_box = lower_bounds[place, 0] / weight if by_boxes and not side else 0.0
                ahead = cloud[BALLS] + 8 * 4 * BALLS_ROW if side else coming[FINE]
                totals[side] = by_ball(source, shift, target, metric, per_block, to_box, ahead, budget)
            else:
                size = _choose(source, per_block[1], method, PASSES[step, 2], PASSES[step, 3], data(chosen))
                exactly, budget = method == EXACTLY, budget - totals[side]
                totals[side] += _tighten(
                    source, shift, tree_of(other), target, metric, per_block[0], data(chosen), size, exactly, budget
                )
            known[side] = max(known[side], weight * totals[side])
            out[place] = known[0] + known[1]
            if out[place] > limit:
                break
        else:
            for side in range(2):  # Added up afresh, so that the order of the passes leaves no trace.
                totals[side] = 0
                for block in range(((cloud if side else own)[COUNT] + 15) >> 4 if weight_of(query, row, side) else 0):
                    totals[side] += sums[side, block]
            out[place] = distance_of(query, row, totals[0], totals[1])
    keep_alive((sums, inside, chosen))
