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
    first_bit,
    greatest,
    if_below,
    lane_numbers,
    least,
    load,
    maximum,
    minimum,
    muladd,
    sqrt,
    store,
    total,
    widen,
)

SCATTERED = 10  # Points that span this many of the tree's blocks share too few neighbours to search together.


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
def _descend(tree: Any, point: Any, l1: bool) -> int:
    """A block near the point, by always taking the nearest one."""
    _, boxes, count = tree
    level, first = _top(count)
    gaps = _group_gaps(advance(boxes, first * GROUP), point, point, l1)
    names = lanes = lane_numbers(gaps)
    for group in range(1, _boxes_at(count, level + 1)):
        other = _group_gaps(advance(boxes, (first + group) * GROUP), point, point, l1)
        names = if_below(other, gaps, lanes + group * LANES, names)
        gaps = minimum(other, gaps)
    box = min(as_int(least(if_below(least(gaps), gaps, 64, names))), _boxes_at(count, level) - 1)
    while level:
        first -= _boxes_at(count, level)
        level -= 1
        gaps = _group_gaps(advance(boxes, (first + box) * GROUP), point, point, l1)
        box = min(box * LANES + first_bit(at_most(gaps, least(gaps))), _boxes_at(count, level) - 1)
    return box


@helper
def nearby_block(tree: Any, point: Any, l1: bool) -> int:
    """A block that is likely to hold the point's nearest neighbour."""
    return _descend(tree, point, l1)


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
def _scan(blocks: Any, block: int, x: Any, y: Any, z: Any, best: Any, l1: bool) -> Any:
    """Lower each lane's best length by all points of a block. That is cheaper than picking the lanes that need it."""
    points = advance(blocks, block * BLOCK)
    for lane in range(LANES):
        best = minimum(length(x - points[lane], y - points[lane + 16], z - points[lane + 32], l1), best)
    return best


@helper
def _one_by_one(tree: Any, points: Any, l1: bool) -> None:
    """Replace the x of a block by each point's length to its nearest neighbour."""
    for lane in range(LANES):
        point = points[lane], points[lane + 16], points[lane + 32]
        points[lane] = nearest_one(tree, point, nearby_block(tree, point, l1), l1)[0]


@inline
def _nearest_block(tree: Any, x: Any, y: Any, z: Any, l1: bool) -> Any:
    blocks, boxes, count = tree
    low, high = (least(x), least(y), least(z)), (greatest(x), greatest(y), greatest(z))
    own = scratch(blocks, 48)
    for axis in range(3):
        own[axis] = (low[axis] + high[axis]) / 2
    home = _descend(tree, (own[0], own[1], own[2]), l1)
    box = advance(boxes, (home >> 4) * GROUP + (home & 15))
    width = (high[0] - low[0]) + (high[1] - low[1]) + (high[2] - low[2])
    if width > SCATTERED * ((box[48] - box[0]) + (box[64] - box[16]) + (box[80] - box[32])):
        store(own, 0, x)
        store(own, 16, y)
        store(own, 32, z)
        _one_by_one(tree, own, l1)
        return load(own, 0)
    best = _scan(blocks, home, x, y, z, x * 0 + np.inf, l1)
    # The groups still to visit, each as its level's first group << 32 | its number << 4 | its level.
    pending, waiting = scratch(np.int64, 160), 0
    top, first = _top(count)
    for root in range(_boxes_at(count, top + 1)):
        pending[waiting] = first << 32 | root << 4 | top
        waiting += (top > 0) | (root != home >> 4)
    pending[waiting], waiting = home >> 4 << 4, waiting + 1  # The home block's group goes first.
    while waiting:
        waiting -= 1
        first, group, level = pending[waiting] >> 32, pending[waiting] >> 4 & 0xFFFFFFF, pending[waiting] & 15
        corners = advance(boxes, (first + group) * GROUP)
        bits = below(_group_gaps(corners, low, high, l1), greatest(best)) & _filled(count, level, group)
        if level:
            first -= _boxes_at(count, level)
            while bits:
                lane, bits = first_bit(bits), bits & (bits - 1)
                pending[waiting] = first << 32 | (group * LANES + lane) << 4 | (level - 1)
                wanted = below(_box_gaps(advance(corners, lane), x, y, z, l1), best) != 0
                waiting += wanted & ((level > 1) | (group * LANES + lane != home >> 4))
            continue
        bits &= ~(as_int(group == home >> 4) << (home & 15))
        while bits:
            lane, bits = first_bit(bits), bits & (bits - 1)
            if below(_box_gaps(advance(corners, lane), x, y, z, l1), best):
                best = _scan(blocks, group * LANES + lane, x, y, z, best, l1)
    return best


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
