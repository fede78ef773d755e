"""The paper's Chamfer-Estimate between a query and stored clouds, from their prebuilt tables.

Visiting every point would cost as much as the exact answer, so crude distances are looked up
in two steps. A block is drawn by its centre's, and then one of its points by its own, whose exact distance is found.
The draws are stratified along the k-d order, and all clouds share the same random numbers.
"""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import gather_blocks, offset_of, prefetch_block
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import distance_total, nearest_to_points
from cloudindex.hashing.table import RUN
from cloudindex.kernels.jit import as_int, entry_kernel, helper, inline
from cloudindex.kernels.memory import advance, data, keep_alive, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Floats, Integers, Lanes, Point
from cloudindex.kernels.vector import (
    LANES,
    at_most,
    bit_count,
    if_below,
    lane_numbers,
    load,
    maximum,
    muladd,
    running_total,
    store,
)
from cloudindex.search.spatial.layout import (
    BALLS,
    BALLS_ROW,
    BOXES,
    COUNT,
    ball_sizes,
    finest_tables,
    in_units,
    look_up,
    tree_of,
)
from cloudindex.search.spatial.query import load_handle, metric_of, most_blocks, query_at, shift_of, weight_of
from cloudindex.search.state import request_at

AHEAD = 4  # Cache lines of each coming array that are requested at each sample. All at once would stall.
BATCH = 64  # Samples whose memory is requested together, before any of them is needed.


@helper
def _block_weights(
    handle: Integers, shift: Point, tables: Any, metric: PointMetric, weights: Floats, passed: Floats
) -> float:
    """Give each block its crude summed distance, which is never 0, and return the total.

    Each row of 16 weights becomes their running total, and `passed` gets the total of the rows before it.
    """
    balls = pointer(handle[BALLS], np.float32)
    count = handle[COUNT]
    result = 0.0
    points = scratch(np.float32, 768)
    rows = (count + 255) >> 8
    for first in range(0, rows, RUN):
        gather_blocks(advance(balls, first * BALLS_ROW), BALLS_ROW, min(RUN, rows - first), shift, points)
        look_up(tables, points, min(RUN, rows - first), metric, False, advance(weights, first * LANES))
    for row in range(rows):
        radius = load(balls, row * BALLS_ROW + 48)
        typical = in_units(muladd(radius, 0.25, load(weights, row * LANES)), metric)
        sums = maximum(typical, 1e-36) * ball_sizes(row, count, radius)
        store(weights, row * LANES, running_total(sums))
        passed[row] = result
        result += weights[row * LANES + LANES - 1]
    return result


@inline
def _draw_block(weights: Floats, passed: Floats, count: int, mark: float) -> tuple[int, float]:
    """The block at which the running total passes a mark, and its weight. Nothing here branches on the mark."""
    row, size = 0, (count + 255) >> 8
    while size > 1:
        row += (size >> 1) & -as_int(passed[row + (size >> 1)] <= mark)
        size -= size >> 1
    lane = min(bit_count(at_most(load(weights, row * LANES), mark - passed[row])), LANES - 1)
    block = min(row * LANES + lane, (count - 1) >> 4)
    return block, max(np.float64(weights[block]) - (weights[max(block - 1, 0)] if block & 15 else 0), 1e-36)


@inline
def _draw_lane(crude: Lanes, size: int, metric: PointMetric, draw: float) -> tuple[int, float]:
    """One of a block's `size` points, by its own crude distance, and the chance that it had."""
    weights = if_below(lane_numbers(crude), size, maximum(in_units(crude, metric), 1e-36), 0)
    values = scratch(np.float32, 32)
    running = running_total(weights)
    store(values, 0, weights)
    store(values, LANES, running)
    lane = min(bit_count(at_most(running, draw * values[31])), size - 1)
    return lane, np.float64(values[lane]) / values[31]


@inline
def _estimate(
    handle: Integers,
    shift: Point,
    other: Integers,
    metric: PointMetric,
    draws: Floats,
    samples: int,
    weights: Floats,
    coming: Any,
) -> Any:
    """The estimated sum over the points of `handle` of their distances to `other`, and its variance.

    `coming` has two addresses of what the next estimate will read first.
    """
    blocks, _, count = tree_of(handle)
    tree = tree_of(other)
    tables = finest_tables(other)
    l1 = metric.is_l1
    passed = pointer(advance(weights, (count + 255) >> 8 << 4), np.float64)
    everything = _block_weights(handle, shift, tables, metric, weights, passed)
    drawn, found, scales = scratch(np.int64, 64), scratch(np.int32, 64), scratch(np.float64, 64)
    points, lengths = scratch(np.float32, 192), scratch(np.float32, 64)
    moved, crude = scratch(np.float32, 768), scratch(np.float32, 256)
    result = scatter = previous = 0.0
    for first in range(0, samples, BATCH):
        size = min(BATCH, samples - first)
        for slot in range(size):
            mark = (first + slot + draws[2 * (first + slot)]) * (everything / samples)
            drawn[slot], scales[slot] = _draw_block(weights, passed, count, mark)
            prefetch_block(blocks, drawn[slot])
        for start in range(0, size, RUN):
            run = min(RUN, size - start)
            for own in range(run):
                gather_blocks(advance(blocks, drawn[start + own] * BLOCK), 0, 1, shift, advance(moved, own * BLOCK))
            look_up(tables, moved, run, metric, False, crude)
            for own in range(run):
                slot = start + own
                for line in range(AHEAD * slot, AHEAD * (slot + 1)):
                    prefetch(pointer(coming[0], np.uint8), 64 * line)
                    prefetch(pointer(coming[1], np.uint8), 64 * line)
                inside = min(count - drawn[slot] * LANES, LANES)
                lane, chance = _draw_lane(load(crude, own * LANES), inside, metric, draws[2 * (first + slot) + 1])
                scales[slot] *= chance
                for axis in range(3):
                    points[offset_of(slot) + axis * LANES] = moved[own * BLOCK + axis * LANES + lane]
        nearest_to_points(tree, points, size, l1, False, lengths, found)
        for slot in range(size):
            distance = np.float64(lengths[slot])
            value = min(np.sqrt(distance) if metric.is_l2 else distance, metric.cutoff) * (everything / scales[slot])
            # With one draw a stratum, neighbouring strata stand in for repeated draws.
            scatter += (value - previous) ** 2 if first + slot else 0.0
            result = result + value
            previous = value
    return result / samples, scatter / (2 * max(samples - 1, 1) * samples)


@entry_kernel
def estimate_all(counter: int, arguments: int) -> int:
    """Estimates and their variances. The request's draws are (2, samples, 2)."""
    request = request_at(arguments)
    if not request.count:
        return 1
    query, own = query_at(request.query), pointer(request.query, np.int64)
    buffer = np.empty(2 * most_blocks(query, request.rows, request.count), np.float32)
    cloud = scratch(np.int64, 8)
    claims = tasks(counter, 1 << 62, 1)
    claimed = next(claims)
    while claimed < request.count:
        place, claimed = claimed, next(claims)  # One ahead, so that a thread fetches its own next cloud.
        row, samples, metric = request.rows[place], request.samples, metric_of(query)
        load_handle(request, min(claimed, request.count - 1), cloud)
        following = cloud[BALLS]
        load_handle(request, place, cloud)
        distance = scatter = 0.0
        for side in range(query.backward, -query.forward, -1):  # The way back needs less of the cloud to start.
            source, target = (cloud, own) if side else (own, cloud)
            shift, weight = shift_of(query, row, side), weight_of(query, row, side)
            if source[COUNT] <= 2 * samples:  # Then it is cheaper to measure.
                value = distance_total(tree_of(target), tree_of(source)[0], source[COUNT], shift, metric)
                variance = 0.0
            else:
                coming = (finest_tables(cloud)[0], cloud[BOXES]) if side else (following, following)
                draws = advance(pointer(request.draws, np.float64), 2 * samples * side)
                value, variance = _estimate(source, shift, target, metric, draws, samples, data(buffer), coming)
            distance += weight * value
            scatter += weight**2 * variance
        request.values[place], request.errors[place] = distance, scatter
    keep_alive(buffer)
    return 1
