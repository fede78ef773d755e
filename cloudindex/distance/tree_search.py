"""Exact nearest neighbours in a tree, for single points or for blocks of 16 nearby ones.

One search alone spends most of its time on mispredicted branches and on waiting for its own last result. So a
wave of searches advances together, in short loops that queue their work and do not branch on the data.

`tree` is (blocks, boxes, count), with pointers to the arrays of `distance.tree`. Lengths are
L1 if `l1`, and else squared L2. Every index comes from the count, never from stored values
alone, so damaged boxes cannot lead outside the arrays.
"""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import (
    block_sum,
    gather_blocks,
    length,
    offset_of,
    point_at,
    point_lengths,
    prefetch_block,
)
from cloudindex.distance.tree import BLOCK, GROUP, TOP
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, prefetch, scratch
from cloudindex.kernels.types import Floats, Integers, Lanes, Point
from cloudindex.kernels.vector import (
    LANES,
    at_most,
    below,
    bit_count,
    first_bit,
    greatest,
    if_below,
    lane_numbers,
    least,
    least_of_each,
    load,
    maximum,
    minimum,
    muladd,
    sqrt,
    store,
    widen,
)

FEW = 6  # Up to this many of a block's points are compared by themselves with another block.
WAVE = 64  # The most blocks, or points, that search together. More hide more waiting, and need more of the cache.
WAVE_CORNERS, WAVE_LANES, WAVE_BLOCKS = 3 * WAVE, LANES * WAVE, BLOCK * WAVE  # The room for a wave of each.
SCATTERED = 10  # Points that span this many of the tree's blocks share too few neighbours to search together.
QUEUE = 12 * WAVE  # A level gets visits only while it has fewer than WAVE, and no more than the level above has.
QUEUES = 8 * QUEUE


@inline
def _gap(value: Any, low: Any, high: Any) -> Any:
    return maximum(value, low) - minimum(value, high)


@inline
def _gap_length(x: Lanes, y: Lanes, z: Lanes, l1: bool) -> Any:
    return x + y + z if l1 else muladd(z, z, muladd(y, y, x * x))


@inline
def _group_gaps(group: Floats, low: Point, high: Point, l1: bool) -> Any:
    """From the box (low, high) to each of a group's 16 boxes."""
    x = maximum(load(group, 0) - high[0], low[0] - load(group, 48))
    y = maximum(load(group, 16) - high[1], low[1] - load(group, 64))
    z = maximum(load(group, 32) - high[2], low[2] - load(group, 80))
    return _gap_length(maximum(x, 0), maximum(y, 0), maximum(z, 0), l1)


@inline
def _box_gaps(box: Floats, x: Lanes, y: Lanes, z: Lanes, l1: bool) -> Any:
    """From each of 16 points to one box."""
    return _gap_length(_gap(x, box[0], box[48]), _gap(y, box[16], box[64]), _gap(z, box[32], box[80]), l1)


@inline
def _point_gaps(group: Floats, point: Point, l1: bool) -> Any:
    """From a point to each of a group's 16 boxes."""
    x = _gap(point[0], load(group, 0), load(group, 48))
    y = _gap(point[1], load(group, 16), load(group, 64))
    z = _gap(point[2], load(group, 32), load(group, 80))
    return _gap_length(x, y, z, l1)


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


@helper
def _find_homes(tree: Any, centres: Floats, size: int, l1: bool, homes: Integers) -> None:
    """A block near each centre, by always taking the nearest box."""
    blocks, boxes, count = tree
    level, first = _top(count)
    for slot in range(size):
        centre = point_at(centres, slot)
        gaps = _point_gaps(advance(boxes, first * GROUP), centre, l1)
        names = lanes = lane_numbers(gaps)
        for group in range(1, _boxes_at(count, level + 1)):
            other = _point_gaps(advance(boxes, (first + group) * GROUP), centre, l1)
            names = if_below(other, gaps, lanes + group * LANES, names)
            gaps = minimum(other, gaps)
        homes[slot] = min(as_int(least(if_below(least(gaps), gaps, 64, names))), _boxes_at(count, level) - 1)
        for line in range(6):
            prefetch(boxes, (first - _boxes_at(count, level) + homes[slot]) * GROUP + line * LANES)
    while level:
        first -= _boxes_at(count, level)
        level -= 1
        for slot in range(size):
            centre = point_at(centres, slot)
            group = as_int(homes[slot])
            gaps = _point_gaps(advance(boxes, (first + group) * GROUP), centre, l1)
            homes[slot] = min(group * LANES + first_bit(at_most(gaps, least(gaps))), _boxes_at(count, level) - 1)
            if not level:
                prefetch_block(blocks, homes[slot])


@inline
def _scan(others: Floats, points: Floats, best: Floats, l1: bool) -> None:
    """Lower each lane's best length by all points of a block."""
    x, y, z, even = load(points, 0), load(points, 16), load(points, 32), load(best, 0)
    odd = even
    for lane in range(0, LANES, 2):
        even = minimum(length(x - others[lane], y - others[lane + 16], z - others[lane + 32], l1), even)
        odd = minimum(length(x - others[lane + 1], y - others[lane + 17], z - others[lane + 33], l1), odd)
    store(best, 0, minimum(even, odd))


@inline
def _scan_two(others: Floats, points: Floats, asking: int, best: Floats, l1: bool) -> None:
    """Like `_scan`, for the lowest two lanes whose bits are set. Any lane may stand in for a second."""
    x, y, z = load(others, 0), load(others, 16), load(others, 32)
    one, two = first_bit(asking), first_bit(asking & (asking - 1)) & 15
    first, second = least_of_each(
        length(x - points[one], y - points[one + 16], z - points[one + 32], l1),
        length(x - points[two], y - points[two + 16], z - points[two + 32], l1),
    )
    best[one] = first if first < best[one] else best[one]
    best[two] = second if second < best[two] else best[two]


@inline
def _scan_blocks(blocks: Floats, points: Floats, best: Floats, pairs: Integers, size: int, l1: bool) -> None:
    """The pairs in which few lanes ask take turns, since a loop over each one's lanes would end unpredictably."""
    crowded = scratch(np.int64, QUEUE)
    few = many = 0
    for place in range(size):
        pair = crowded[many] = pairs[few] = pairs[place]
        is_few = as_int(np.uint64(bit_count(pair >> 40) - 1) < FEW)
        few, many = few + is_few, many + 1 - is_few
    for place in range(many):
        slot, block = crowded[place] & 255, crowded[place] >> 8 & 0xFFFFFFFF
        _scan(advance(blocks, block * BLOCK), advance(points, slot * BLOCK), advance(best, slot * LANES), l1)
    while few:
        size, few = few, 0
        for place in range(size):
            pair = pairs[place]
            slot, block, asking = pair & 255, pair >> 8 & 0xFFFFFFFF, pair >> 40
            own, near = advance(points, slot * BLOCK), advance(best, slot * LANES)
            _scan_two(advance(blocks, block * BLOCK), own, asking, near, l1)
            asking &= asking - 1
            asking &= asking - 1
            pairs[few] = asking << 40 | pair & (1 << 40) - 1
            few += asking != 0


@helper
def _scan_all(blocks: Floats, wave: Any, pairs: Integers, size: int, l1: bool) -> None:
    """Compare searches with blocks. A pair is the lanes that ask, or 0 for all, << 40 | the block << 8 | the search."""
    points, _, _, best, homes, single = wave
    if single:
        unwanted = scratch(np.int32, WAVE)
        for place in range(size):
            slot, block = pairs[place] & 255, pairs[place] >> 8
            found = least(point_lengths(blocks, block, point_at(points, slot), l1))
            (homes if found < best[slot] else unwanted)[slot] = block  # A choice of values would become a branch.
            best[slot] = min(best[slot], found)
    elif l1:
        _scan_blocks(blocks, points, best, pairs, size, True)
    else:
        _scan_blocks(blocks, points, best, pairs, size, False)


@helper
def _open_groups(
    corners: Floats,
    count: int,
    level: int,
    wave: Any,
    pairs: Integers,
    size: int,
    l1: bool,
    done: Integers,
    visits: Integers,
) -> int:
    """Queue a visit for each pair of a search and a group that has boxes within reach. Returns how many.

    A visit is those boxes' bits << 40 | the pair. `done` has each search's first block, whose group comes first.
    """
    _, lows, highs, best, _, single = wave
    queued = 0
    for place in range(size):
        slot = pairs[place] & 255
        group = pairs[place] >> 8 & 0xFFFFFFFF
        boxes = advance(corners, group * GROUP)
        low = point_at(lows, slot)
        if single:
            bits = below(_point_gaps(boxes, low, l1), best[slot])
        else:
            gaps = _group_gaps(boxes, low, point_at(highs, slot), l1)
            bits = below(gaps, greatest(load(best, slot * LANES)))
        bits &= _filled(count, level, group)
        box = as_int(done[slot]) >> 4 * level
        bits &= ~(as_int((level < 2) & (box >> 4 == group)) << (box & 15))
        visits[queued] = bits << 40 | group << 8 | slot
        queued += bits != 0
    return queued


@helper
def _next_boxes(
    blocks: Floats, corners: Floats, wave: Any, visits: Integers, size: int, l1: bool, pairs: Integers
) -> tuple[int, int]:
    """Take one box from each visit, as a pair if a point can still gain from it. Counts the visits and the pairs."""
    points, _, _, best, _, single = wave
    kept = wanted = 0
    for place in range(size):
        visit = visits[place]
        slot = visit & 255
        group = visit >> 8 & 0xFFFFFFFF
        bits = visit >> 40
        lane = first_bit(bits)
        visits[kept] = visit ^ (1 << 40 + lane)
        pairs[wanted] = (group * LANES + lane) << 8 | slot
        kept += bits & (bits - 1) != 0
        if single:
            prefetch_block(blocks, group * LANES + lane)
            prefetch_block(blocks, group * LANES + first_bit(bits & (bits - 1) or bits))  # A turn ahead.
            wanted += 1
            continue
        x, y, z = load(points, slot * BLOCK), load(points, slot * BLOCK + 16), load(points, slot * BLOCK + 32)
        gaps = _box_gaps(advance(corners, group * GROUP + lane), x, y, z, l1)
        asking = below(gaps, load(best, slot * LANES))
        pairs[wanted] |= asking << 40
        wanted += asking != 0
    return kept, wanted


@helper
def _search(tree: Any, wave: Any, slots: Integers, size: int, l1: bool) -> None:
    """Finish some searches of a wave, whose homes are known.

    A wave is (the points, each search's lowest corner, its highest, the best lengths, the homes, whether a search
    is a single point). The homes of single points become the blocks of their nearest neighbours.
    """
    blocks, boxes, count = tree
    top = _top(count)[0]
    homes = wave[4]
    firsts, waiting, done = scratch(np.int64, 9), scratch(np.int64, 8), scratch(np.int32, WAVE)
    queues, pairs = scratch(np.int64, QUEUES), scratch(np.int64, QUEUE)
    firsts[0] = 0
    for level in range(top + 1):
        firsts[level + 1] = firsts[level] + _boxes_at(count, level + 1) * GROUP
        waiting[level] = 0
    for place in range(size):
        done[slots[place]] = homes[slots[place]]
        pairs[place] = as_int(homes[slots[place]]) << 8 | slots[place]
    _scan_all(blocks, wave, pairs, size, l1)
    for start in range(2):  # From the home's own group, and then from the roots.
        level = top * start
        found = 0
        for place in range(size):
            own = as_int(done[slots[place]]) >> 4
            for group in range(0 if start else own, _boxes_at(count, top + 1) if start else own + 1):
                pairs[found] = group << 8 | slots[place]
                found += (start == 0) | (top > 0) | (group != own)
        while True:
            if level < 0:
                _scan_all(blocks, wave, pairs, found, l1)
            else:
                corners, end = advance(boxes, firsts[level]), advance(queues, level * QUEUE + waiting[level])
                waiting[level] += _open_groups(corners, count, level, wave, pairs, found, l1, done, end)
            # The lowest level that has a full wave of visits, or else the highest that has any.
            level = -1
            for other in range(top + 1):
                level = other if waiting[other] else level
                if waiting[other] >= WAVE:
                    break
            if level < 0:
                break
            corners, visits = advance(boxes, firsts[level]), advance(queues, level * QUEUE)
            waiting[level], found = _next_boxes(blocks, corners, wave, visits, waiting[level], l1, pairs)
            level -= 1


@helper
def nearest_to_points(
    tree: Any, points: Floats, size: int, l1: bool, guessed: bool, lengths: Floats, found: Integers
) -> None:
    """Each point's length to its nearest neighbour, and that one's block. `found` may come with `guessed` blocks."""
    slots = scratch(np.int64, WAVE)
    for first in range(0, size, WAVE):
        own = advance(points, 3 * first)
        homes = advance(found, first)
        count = min(size - first, WAVE)
        if not guessed:
            _find_homes(tree, own, count, l1, homes)
        for slot in range(count):
            slots[slot] = slot
            lengths[first + slot] = np.inf
        _search(tree, (own, own, own, advance(lengths, first), homes, True), slots, count, l1)


@helper
def nearest_to_blocks(tree: Any, points: Floats, size: int, l1: bool, longest: float, lengths: Floats) -> None:
    """The length to the nearest neighbour of each point in up to WAVE blocks of nearby points.

    One that is beyond `longest` may be given as that, which spares the search for it.
    """
    lows, highs, centres = scratch(points, WAVE_CORNERS), scratch(points, WAVE_CORNERS), scratch(points, WAVE_CORNERS)
    homes, slots, unused = scratch(np.int32, WAVE), scratch(np.int64, WAVE), scratch(np.int32, 16)
    for slot in range(size):
        for axis in range(3):
            values = load(points, slot * BLOCK + axis * LANES)
            at = offset_of(slot) + axis * LANES
            lows[at], highs[at] = least(values), greatest(values)
            centres[at] = (lows[at] + highs[at]) / 2
        store(lengths, slot * LANES, values * 0 + longest)
    _find_homes(tree, centres, size, l1, homes)
    together = 0
    for slot in range(size):
        box = advance(tree[1], (homes[slot] >> 4) * GROUP + (homes[slot] & 15))
        low, high = point_at(lows, slot), point_at(highs, slot)
        width = (high[0] - low[0]) + (high[1] - low[1]) + (high[2] - low[2])
        if width > SCATTERED * ((box[48] - box[0]) + (box[64] - box[16]) + (box[80] - box[32])):
            nearest_to_points(
                tree, advance(points, slot * BLOCK), LANES, l1, False, advance(lengths, slot * LANES), unused
            )
        else:
            slots[together] = slot
            together = together + 1
    _search(tree, (points, lows, highs, lengths, homes, False), slots, together, l1)


@inline
def longest_length(metric: PointMetric) -> float:
    """A length that is beyond the metric's cutoff, also in float32."""
    return (metric.cutoff * metric.cutoff if metric.is_l2 else metric.cutoff) * 1.001 + 1e-37


@helper
def distance_sums(
    tree: Any, source: Floats, count: int, shift: Point, chosen: Integers, size: int, metric: PointMetric, sums: Floats
) -> None:
    """Set sums[block] to the summed distance to a tree, for the `size` chosen blocks of a cloud of `count` points.

    Roots and sums are in float64, so that the result does not depend on the points' order, and whole
    coordinates give what float64 throughout would.
    """
    points, found = scratch(source, WAVE_BLOCKS), scratch(source, WAVE_LANES)
    for first in range(0, size, WAVE):
        wave = min(size - first, WAVE)
        for slot in range(wave):
            gather_blocks(advance(source, chosen[first + slot] * BLOCK), 0, 1, shift, advance(points, slot * BLOCK))
            prefetch_block(source, chosen[min(first + WAVE + slot, size - 1)])
        nearest_to_blocks(tree, points, wave, metric.is_l1, longest_length(metric), found)
        for slot in range(wave):
            lengths = widen(load(found, slot * LANES))
            block = chosen[first + slot]
            sums[block] = block_sum(minimum(sqrt(lengths) if metric.is_l2 else lengths, metric.cutoff), block, count)


@helper
def distance_total(tree: Any, source: Floats, count: int, shift: Point, metric: PointMetric) -> float:
    """The sum of `distance_sums` over all blocks."""
    chosen = scratch(np.int64, WAVE)
    sums = scratch(np.float64, WAVE)
    result = 0.0
    for slot in range(WAVE):
        chosen[slot] = slot
    for first in range(0, count, WAVE * LANES):
        size = min((count - first + 15) >> 4, WAVE)
        distance_sums(tree, advance(source, 3 * first), count - first, shift, chosen, size, metric, sums)
        for slot in range(size):
            result += sums[slot]
    return result
