"""The kernel that orders a cloud and sums it up: balls, probes, tables and signature."""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import NO_SHIFT, block_sum, length, load_block, point_at
from cloudindex.distance.tree import BLOCK, fill_tree, select_kth
from cloudindex.hashing.table import BIAS, PARTIAL, lay_out
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import advance, data, pointer, scratch
from cloudindex.kernels.vector import LANES, below, greatest, least, load, maximum, minimum, sqrt
from cloudindex.search.spatial.layout import (
    BALLS_ROW,
    COARSE_AT,
    COARSE_SIZE,
    MIDDLE_AT,
    MIDDLE_SIZE,
    PROBE_BLOCKS,
    PROBE_START,
    PROBE_UNIT,
    PROBES_AT,
    STRAY_SHARE,
    middle_tables,
)
from cloudindex.search.spatial.probes import probe_mean
from cloudindex.search.spatial.signature import fill_signature
from cloudindex.search.spatial.tables import fill

GOLDEN = 0.6180339887


@helper
def _fill_balls(blocks: Any, count: int, metric: PointMetric, balls: Any) -> None:
    for slot in range(((count + 255) >> 8) * LANES):
        block = min(slot, (count - 1) >> 4)
        at = (slot >> 4) * BALLS_ROW + (slot & 15)
        x, y, z = load_block(blocks, block, NO_SHIFT)
        share = 1 / min(count - block * LANES, LANES)
        balls[at] = block_sum(x, block, count) * share
        balls[at + 16] = block_sum(y, block, count) * share
        balls[at + 32] = block_sum(z, block, count) * share
        reach = length(x - balls[at], y - balls[at + 16], z - balls[at + 32], metric.is_l1)
        balls[at + 48] = block_sum(reach if metric.is_l1 else sqrt(reach), block, count) * share


@helper
def _key_of_rank(keys: Any, count: int, rank: int, low: float, high: float) -> float:
    """`select_kth` may give any value short of the next key, which is far off if a stray has moved that one."""
    limit = select_kth(keys, count, rank, low, high)[0]
    key = low
    for place in range(count):
        key = max(keys[place], key) if keys[place] <= limit else key
    return key


@helper
def _bounding_boxes(blocks: Any, count: int, balls: Any, keys: Any, core: Any, whole: Any) -> None:
    """The box around all points, and a generous one around the middle three quarters of the balls."""
    size = (count + 15) >> 4
    margin = 0.0
    for axis in range(3):
        low = high = load(blocks, axis * LANES)
        for block in range(size):
            values = load(blocks, block * BLOCK + axis * LANES)
            low, high = minimum(values, low), maximum(values, high)
            keys[block] = balls[(block >> 4) * BALLS_ROW + axis * LANES + (block & 15)]
        whole[axis], whole[3 + axis] = least(low), greatest(high)
        core[axis] = _key_of_rank(keys, size, size // 8 + 1, least(low), greatest(high))
        core[3 + axis] = _key_of_rank(keys, size, size - size // 8, least(low), greatest(high))
        margin = max(margin, 2.0 * (core[3 + axis] - core[axis]))
    margin = margin if margin > 0 and size >= 8 else np.inf
    for axis in range(3):
        core[axis], core[3 + axis] = (
            max(core[axis] - margin, whole[axis]),
            min(core[3 + axis] + margin, whole[3 + axis]),
        )


@inline
def _strays(blocks: Any, block: int, box: Any) -> int:
    """One bit for each point of the block that lies outside the box."""
    bits = 0
    for axis in range(3):
        values = load(blocks, block * BLOCK + axis * LANES)
        bits |= below(values, box[axis]) | below(box[3 + axis], values)
    return bits


@helper
def _pick_probes(blocks: Any, rows: Any, size: int, sketch: Any, first: int, slots: int) -> None:
    """Cut `size` rows into equal runs, and take a point from each. Central ones would hide the cloud's edges."""
    header, probes = pointer(sketch, np.float32), pointer(advance(sketch, PROBES_AT), np.uint16)
    for slot in range(slots if size else 0):
        point = point_at(blocks, rows[np.int64((slot + slot * GOLDEN % 1) * size / slots)])
        at = ((first + slot) >> 4) * BLOCK + ((first + slot) & 15)
        for axis in range(3):
            place = (point[axis] - header[PROBE_START + axis]) / header[PROBE_UNIT + axis]
            probes[at + axis * LANES] = np.int64(min(place + 0.5, 65535))


@helper
def _separate_strays(blocks: Any, count: int, core: Any, rows: Any) -> int:
    """List the bulk's rows and then the strays', shrink `core` to the bulk, and return the bulk's size."""
    bulk = stray = 0
    for block in range((count + 15) >> 4):
        outside = _strays(blocks, block, core)
        end = min(block * LANES + LANES, count)
        if not outside:  # As in nearly all blocks. This loop is quicker.
            for row in range(block * LANES, end):
                rows[row - stray] = row
            bulk = end - stray
            continue
        for row in range(block * LANES, end):
            is_stray = outside >> (row & 15) & 1
            rows[count - 1 - stray if is_stray else bulk] = row
            bulk = bulk + 1 - is_stray
            stray = stray + is_stray
    bulk = bulk or count
    for axis in range(3 if stray else 0):
        core[axis] = np.inf
        core[3 + axis] = -np.inf
        for place in range(bulk):
            value = point_at(blocks, rows[place])[axis]
            core[axis], core[3 + axis] = min(core[axis], value), max(core[3 + axis], value)
    return bulk


@kernel
def fill_record(
    points: np.ndarray,
    metric: PointMetric,
    taxicab: bool | None,
    euclidean: bool | None,
    stored: bool,
    shifts: np.ndarray,
    work: np.ndarray,
    owner: np.ndarray,
    addresses: Any,
    fine_size: int,
) -> float:
    """Fill the arrays of a record, which lie in `owner`, and say how far the cloud reaches from its origin.

    `work` then starts with each point's row in the input, as int32. A query, which is not `stored`, is looked up in its
    fine table, and in its coarse one only for its strays.
    """
    blocks, boxes = pointer(addresses[0], np.float32), pointer(addresses[1], np.float32)
    balls, fine, start = pointer(addresses[2], np.float32), pointer(addresses[3], np.uint8), addresses[4]
    rounding, frame = pointer(addresses[6], np.float32), pointer(addresses[7], np.float32)
    sketch, signature = pointer(start, np.uint8), pointer(addresses[8], np.uint8)
    count = len(points)
    fill_tree(points, advance(data(work), count), blocks, boxes, pointer(data(work), np.int32))
    rows = pointer(advance(data(work), count), np.int32)
    buffer = advance(data(work), 2 * count)
    core = scratch(np.float64, 6)
    whole = scratch(np.float64, 6)
    header = pointer(start, np.float32)
    _fill_balls(blocks, count, metric, balls)
    _bounding_boxes(blocks, count, balls, buffer, core, whole)
    bulk = _separate_strays(blocks, count, core, rows)
    for axis in range(3):
        header[PROBE_START + axis] = whole[axis]
        header[PROBE_UNIT + axis] = max((whole[3 + axis] - whole[axis]) / 65535, 1e-36)
        rounding[0] = max(np.float64(rounding[0]), max(-whole[axis], whole[3 + axis]))
    header[STRAY_SHARE] = (count - bulk) / count
    slots = (PROBE_BLOCKS - 1) * LANES
    _pick_probes(blocks, rows, bulk, sketch, 0, slots)
    _pick_probes(blocks, advance(rows, bulk), count - bulk, sketch, slots, LANES)
    for level in range(3 if fine_size else 2):
        table = advance(sketch, MIDDLE_AT if level else COARSE_AT) if level < 2 else fine
        size = (MIDDLE_SIZE if level else COARSE_SIZE) if level < 2 else fine_size
        box = core if level else whole
        lay_out(table, size, box, advance(box, 3), advance(data(shifts), 3 * level))
        if stored or level == 2 or (level == 0 and bulk < count):
            fill(table, (blocks, boxes, count), taxicab, euclidean, buffer)
        pointer(table, np.float32)[PARTIAL] = level > 0 and bulk < count
    if stored:  # What the middle table says of the cloud's own points is how much it overstates small distances.
        bias = probe_mean(start, NO_SHIFT, middle_tables(start), metric)
        pointer(start + MIDDLE_AT, np.float32)[BIAS] = bias
    fill_signature(blocks, rows, bulk, frame, signature)
    return rounding[0]
