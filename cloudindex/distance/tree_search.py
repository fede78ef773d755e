"""Exact nearest neighbours in a tree, for one point or for 16 at a time.

`tree` is (blocks, boxes, count), with pointers to the arrays of `distance.tree`. Lengths are
L1 if `l1`, and else squared L2. Every index comes from the count, never from stored values
alone, so damaged boxes cannot lead outside the arrays.
"""

from typing import Any

import numpy as np

from cloudindex.base.options import L1, L2, SQUARED
from cloudindex.distance.tree import BLOCK, GROUP, TOP
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    at_most,
    below,
    bit_count,
    equal,
    first_bit,
    greatest,
    if_below,
    lane_numbers,
    least,
    load,
    maximum,
    minimum,
    muladd,
    row_minima,
    sqrt,
    store,
    total,
    widen,
)


@inline
def length(x: Any, y: Any, z: Any, l1: bool) -> Any:
    """The L1 or squared L2 lengths of 16 differences."""
    if l1:
        return absolute(x) + absolute(y) + absolute(z)
    return muladd(z, z, muladd(y, y, x * x))


@inline
def load_block(blocks: Any, block: int, shift: Any) -> Any:
    """The x, y and z of a block, moved by `shift`."""
    at = block * BLOCK
    return load(blocks, at) + shift[0], load(blocks, at + 16) + shift[1], load(blocks, at + 32) + shift[2]


@inline
def block_sum(values: Any, block: int, count: int) -> Any:
    """The sum over the lanes of a block that hold points of their own."""
    return total(if_below(lane_numbers(values), count - block * LANES, values, 0))


@inline
def _gap_length(x: Any, y: Any, z: Any, l1: bool) -> Any:
    x, y, z = maximum(x, 0), maximum(y, 0), maximum(z, 0)
    return x + y + z if l1 else muladd(z, z, muladd(y, y, x * x))


@inline
def _group_gaps(group: Any, low: Any, high: Any, l1: bool) -> Any:
    """From the box (low, high) to each of a group's 16 boxes."""
    x = maximum(load(group, 0) - high[0], low[0] - load(group, 48))
    y = maximum(load(group, 16) - high[1], low[1] - load(group, 64))
    z = maximum(load(group, 32) - high[2], low[2] - load(group, 80))
    return _gap_length(x, y, z, l1)


@inline
def _box_gaps(box: Any, x: Any, y: Any, z: Any, l1: bool) -> Any:
    """From each of 16 points to one box."""
    dx = maximum(box[0] - x, x - box[48])
    dy = maximum(box[16] - y, y - box[64])
    dz = maximum(box[32] - z, z - box[80])
    return _gap_length(dx, dy, dz, l1)


@inline
def _boxes_at(count: int, level: int) -> int:
    return ((count - 1) >> (4 * level + 4)) + 1


@inline
def _filled(count: int, level: int, group: int) -> int:
    """One bit for each lane of the group that holds a box."""
    return (1 << min(_boxes_at(count, level) - group * LANES, LANES)) - 1


@inline
def _top(count: int) -> tuple[int, int]:
    """The highest level, and the number of its first group."""
    level = first = 0
    while _boxes_at(count, level + 1) > TOP:
        level += 1
        first += _boxes_at(count, level)
    return level, first


@inline
def _descend(tree: Any, point: Any, stop: int, l1: bool) -> int:
    """A box of level `stop` near the point, by always taking the nearest one."""
    _, boxes, count = tree
    level, first = _top(count)
    gaps = _group_gaps(advance(boxes, first * GROUP), point, point, l1)
    names = lanes = lane_numbers(gaps)
    for group in range(1, _boxes_at(count, level + 1)):
        other = _group_gaps(advance(boxes, (first + group) * GROUP), point, point, l1)
        names = if_below(other, gaps, lanes + group * LANES, names)
        gaps = minimum(other, gaps)
    box = min(as_int(least(if_below(least(gaps), gaps, 64, names))), _boxes_at(count, level) - 1)
    while level > stop:
        first -= _boxes_at(count, level)
        level -= 1
        gaps = _group_gaps(advance(boxes, (first + box) * GROUP), point, point, l1)
        box = min(box * LANES + first_bit(at_most(gaps, least(gaps))), _boxes_at(count, level) - 1)
    return box >> (4 * (stop - level))


@helper
def nearby_block(tree: Any, point: Any, l1: bool) -> int:
    """A block that is likely to hold the point's nearest neighbour."""
    return _descend(tree, point, 0, l1)


@inline
def point_lengths(blocks: Any, block: int, point: Any, l1: bool) -> Any:
    """From one point to each point of a block."""
    at = block * BLOCK
    return length(load(blocks, at) - point[0], load(blocks, at + 16) - point[1], load(blocks, at + 32) - point[2], l1)


@helper
def nearest_one(tree: Any, point: Any, start: int, l1: bool) -> tuple[Any, int]:
    """The length to the point's nearest neighbour, and that neighbour's block. Begins at block `start`."""
    blocks, boxes, count = tree
    best, found = least(point_lengths(blocks, start, point, l1)), start
    top, top_first = _top(count)
    pending = scratch(np.int64, 8)
    for root in range(_boxes_at(count, top + 1)):
        level, first, group = top, top_first, root
        bits = below(_group_gaps(advance(boxes, (first + group) * GROUP), point, point, l1), best)
        while bits or level < top:
            if not bits:
                level += 1
                first, group, bits = first + _boxes_at(count, level), group >> 4, pending[level]
                if bits:
                    bits &= below(_group_gaps(advance(boxes, (first + group) * GROUP), point, point, l1), best)
                continue
            box = group * LANES + first_bit(bits)
            bits &= bits - 1
            if box >= _boxes_at(count, level):
                continue
            if level:
                pending[level] = bits
                first, group, level = first - _boxes_at(count, level), box, level - 1
                bits = below(_group_gaps(advance(boxes, (first + group) * GROUP), point, point, l1), best)
            else:
                near = least(point_lengths(blocks, box, point, l1))
                found = box if near < best else found
                best = min(best, near)
    return best, found


@inline
def _flush_queue(blocks: Any, own: Any, matrix: Any, queue: Any, pairs: int, l1: bool) -> Any:
    """Compare queued blocks with the lanes that asked for them. An entry is block << 16 | lanes."""
    place, entry = 0, queue[0]
    for _ in range(pairs):
        lane = first_bit(entry)
        lengths = point_lengths(blocks, entry >> 16, (own[lane], own[lane + 16], own[lane + 32]), l1)
        store(matrix, lane * LANES, minimum(lengths, load(matrix, lane * LANES)))
        entry &= entry - 1
        # Arithmetic in place of a branch, which would be mispredicted for every entry.
        spent = as_int(entry & 0xFFFF == 0)
        entry ^= (entry ^ queue[place + 1]) & -spent
        place += spent
    return row_minima(matrix)


@inline
def _nearest_block(tree: Any, x: Any, y: Any, z: Any, l1: bool) -> Any:
    blocks, boxes, count = tree
    own, matrix, queue = scratch(blocks, 80), scratch(blocks, 256), scratch(np.int64, 64)
    store(own, 0, x)
    store(own, 16, y)
    store(own, 32, z)
    low, high = (least(x), least(y), least(z)), (greatest(x), greatest(y), greatest(z))
    for axis in range(3):
        own[64 + axis] = (low[axis] + high[axis]) / 2
    # First each lane searches one block: that of its nearest box in the most promising group.
    home = _descend(tree, (own[64], own[65], own[66]), 1, l1)
    gaps = _group_gaps(advance(boxes, home * GROUP), low, high, l1)
    bits = at_most(gaps, least(gaps) * np.float32(1.5)) & _filled(count, 0, home)
    chosen = x * 0
    best = chosen + np.inf
    while bits:
        lane = first_bit(bits)
        bits &= bits - 1
        gaps = _box_gaps(advance(boxes, home * GROUP + lane), x, y, z, l1)
        chosen, best = if_below(gaps, best, lane, chosen), minimum(gaps, best)
    store(own, 48, chosen)
    for lane in range(LANES):
        block = home * LANES + as_int(own[48 + lane])
        store(matrix, lane * LANES, point_lengths(blocks, block, (own[lane], own[lane + 16], own[lane + 32]), l1))
    best = row_minima(matrix)
    reach = greatest(best)
    # Then every block whose box is nearer than that to some lane is queued, for those lanes alone.
    top, top_first = _top(count)
    pending, queued, pairs = scratch(np.int64, 8), 0, 0
    for root in range(_boxes_at(count, top + 1)):
        level, first, group = top, top_first, root
        while True:
            corners = advance(boxes, (first + group) * GROUP)
            bits = below(_group_gaps(corners, low, high, l1), reach) & _filled(count, level, group)
            if level == 0:
                while bits:
                    lane = first_bit(bits)
                    bits &= bits - 1
                    asking = below(_box_gaps(advance(corners, lane), x, y, z, l1), best)
                    asking &= ~equal(chosen, (group - home) * LANES + lane)
                    queue[queued] = (group * LANES + lane) << 16 | asking
                    queued += asking != 0
                    pairs += bit_count(asking)
                if pairs > 32:
                    best = _flush_queue(blocks, own, matrix, queue, pairs, l1)
                    reach, queued, pairs = greatest(best), 0, 0
            lane = -1
            while lane < 0 and (bits or level < top):
                if bits:
                    lane = first_bit(bits)
                    bits &= bits - 1
                    if not below(_box_gaps(advance(boxes, (first + group) * GROUP + lane), x, y, z, l1), best):
                        lane = -1
                else:
                    level += 1
                    first, group, bits = first + _boxes_at(count, level), group >> 4, pending[level]
            if lane < 0:
                break
            pending[level] = bits
            first, group, level = first - _boxes_at(count, level), group * LANES + lane, level - 1
    return _flush_queue(blocks, own, matrix, queue, pairs, l1)


@helper
def nearest_block(tree: Any, x: Any, y: Any, z: Any, metric: int) -> Any:
    """The distances, in the metric's own units, from 16 nearby points to their nearest neighbours."""
    if metric == L1:
        return _nearest_block(tree, x, y, z, True)
    best = _nearest_block(tree, x, y, z, False)
    return sqrt(best) if metric == L2 else best


@inline
def distance_sum(tree: Any, source: Any, block: int, count: int, shift: Any, metric: int) -> float:
    """The summed distance to a tree from one block of a cloud of `count` points.

    Roots and sums are in float64, so that the result does not depend on the points' order, and whole
    coordinates give what float64 throughout would.
    """
    x, y, z = load_block(source, block, shift)
    lengths = widen(nearest_block(tree, x, y, z, L1 if metric == L1 else SQUARED))
    return block_sum(sqrt(lengths) if metric == L2 else lengths, block, count)
