"""True lower bounds from a grid table, on the distances from points to its cloud.

A bound comes in two parts: the way to the cloud's bounding box, which is exact, and the way on from there. Only
the second loses by the table's coarseness, and only the second by a ball's radius, since the first is convex.
The points are up to RUN `chosen` blocks of `source`, which lie `stride` floats apart and are moved by `shift`.
`chosen` goes on with as many numbers again, of blocks of `coming` that will be wanted next.
Any corner of a cell gives a bound: its value less the way to it.
"""

from typing import Any

import numpy as np

from cloudindex.hashing.table import (
    HALF,
    ONE,
    PARTIAL,
    QUANTUM,
    START,
    STEP,
    ZERO,
    clamp,
    corners_at,
    edges_at,
    interpolate,
    place_in_cells,
    read_header,
    way_length,
)
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, prefetch, scratch
from cloudindex.kernels.types import Floats, Integers, Lanes, Point
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    floor,
    if_below,
    lane_numbers,
    load,
    load4,
    maximum,
    minimum,
    muladd,
    reciprocal,
    sqrt,
    store,
    store_whole,
)
from cloudindex.kernels.words import as_floats, as_words, excess, high_product, load_words

LONGEST = np.float32(64_000)  # A table whose steps are more 64ths of its quantum than this bounds nothing.


@inline
def boxed_axes(table: Integers, size: int, shift: Point, box: Any) -> Any:
    """A table's quantum and shape, and its axes for points that are yet to be shifted, cut to its cloud's box.

    `box` is its two corners, as vectors of 4. No damaged box leads outside the grid.
    """
    header, (nx, ny, nz), _ = read_header(table, size)
    start = load4(header, START)
    step = load4(header, STEP)
    plan = scratch(np.float32, 12)
    inverse = reciprocal(step)
    lane = lane_numbers(step)
    last = if_below(lane, 1, nx, if_below(lane, 2, ny, nz)) - 1
    first = lane * 0
    end = last
    if header[PARTIAL] == 0:
        first = minimum(maximum((box[0] - start) * inverse, 0), last)
        end = minimum(maximum((box[1] - start) * inverse, 0), last)
    store(plan, 0, inverse)
    store(plan, 4, first)
    store(plan, 8, end)
    axes = _axis(header, plan, shift, 0), _axis(header, plan, shift, 1), _axis(header, plan, shift, 2)
    return header[QUANTUM], (nx, ny, nz), axes


@inline
def _axis(header: Floats, plan: Floats, shift: Point, axis: int) -> Any:
    return header[START + axis] - shift[axis], header[STEP + axis], plan[axis], plan[4 + axis], plan[8 + axis]


@inline
def _take_block(points: Any, block: int) -> Any:
    """A block of this run, while one of the next is fetched. Asking for them all at once would stall."""
    source, stride, chosen, blocks, _, coming = points
    for line in range(4):
        prefetch(coming, chosen[blocks + block] * stride + min(line * LANES, stride - 1))
    return advance(source, chosen[block] * stride)


@inline
def choose_corners(shape: Point, axes: Any, block: Floats, l1: bool) -> Any:
    """For a block's points, moved into the box: their nearest corners' offsets, the ways there, and the moves."""
    ax, ay, az = axes
    (u, dx), (v, dy), (w, dz) = clamp(ax, load(block, 0)), clamp(ay, load(block, 16)), clamp(az, load(block, 32))
    i, j, k = floor(u + HALF), floor(v + HALF), floor(w + HALF)
    if l1:
        way = muladd(absolute(u - i), ax[1], muladd(absolute(v - j), ay[1], absolute(w - k) * az[1]))
    else:
        way = way_length((u - i) * ax[1], (v - j) * ay[1], (w - k) * az[1], False)
    return muladd(muladd(i, shape[1], j), shape[2], k), way, way_length(dx, dy, dz, l1)


@helper
def corner_bounds(table: Integers, size: int, box: Any, points: Any, l1: bool, outside: Floats, inside: Floats) -> None:
    """The two parts, from the nearest corner. The second may be negative.

    `points` is (source, stride, chosen, their count, shift, coming). A partial table's box stands in for the cloud's.
    """
    blocks, shift = points[3:5]
    quantum, shape, axes = boxed_axes(table, size, shift, box)
    offsets = scratch(np.uint32, 256)
    for block in range(blocks):
        corners, to_corner, to_box = choose_corners(shape, axes, _take_block(points, block), l1)
        store_whole(offsets, block * LANES, corners)
        store(inside, block * LANES, to_corner)
        store(outside, block * LANES, to_box)
    for at in range(0, blocks * LANES, LANES):
        store(inside, at, corners_at(table, offsets, at) * quantum - load(inside, at))


@inline
def _in_words(axis: Any, corners: Any, per_unit: Any) -> Any:
    """An axis with each cell cut into as many parts as words can count; the bits of these; and a step."""
    start, step, inverse, first, last = axis
    bits, parts = (10, np.float32(1024)) if corners <= 64 else (6, np.float32(64))
    length = step * per_unit
    end = (corners - ONE) * parts - ONE
    finer = start, step * (ONE / parts), inverse * parts, min(first * parts, end), min(last * parts, end)
    return finer, bits, as_int(length if 0 < length < LONGEST else LONGEST) + 1


@inline
def _place(axis: Any, values: Lanes, ways: Integers) -> Any:
    """Each value's way into the box. `ways` gets its place there."""
    place, beyond = clamp(axis[0], values)
    store(ways, 0, as_words(place))
    return beyond


@inline
def _cells(axis: Any, ways: Integers) -> Any:
    """The cells of the places in `ways`, which become the ways to each cell's two faces, rounded up."""
    (_, bits, step) = axis
    place = load_words(ways, 0)
    lower = high_product(place << 16 - bits, step)
    store(ways, 0, lower + ((step >> bits) + 2))
    store(ways, LANES, step - lower)
    return place >> bits


@inline
def _better(lower: Any, upper: Any, ways: Integers) -> Any:
    return maximum(excess(lower, load_words(ways, 0)), excess(upper, load_words(ways, LANES)))


@inline
def _along_edge(edge: Any, ways: Integers) -> Any:
    return _better(edge << 8 >> 2, edge >> 8 << 6, ways)


@inline
def _ways_of(ways: Integers, block: int) -> Any:
    return advance(ways, 96 * block), advance(ways, 96 * block + 32), advance(ways, 96 * block + 64)


@helper
def _cone_bounds(table: Integers, size: int, box: Any, points: Any, outside: Floats, inside: Floats) -> None:
    """In L1: the most that a corner's value exceeds the way to it, in words that count 64ths of a quantum."""
    blocks, shift = points[3:5]
    quantum, shape, axes = boxed_axes(table, size, shift, box)
    per_unit = np.float32(64.01) / quantum
    ny = as_int(shape[1])
    nz = as_int(shape[2])
    ax, ay = _in_words(axes[0], shape[0], per_unit), _in_words(axes[1], shape[1], per_unit)
    az = _in_words(axes[2], shape[2], per_unit)
    offsets, ways = scratch(np.uint16, 256), scratch(np.uint16, 1536)
    # In short loops the CPU overlaps more blocks.
    for block in range(blocks):
        own = _take_block(points, block)
        (x, y, z) = _ways_of(ways, block)
        beyond = _place(ax, load(own, 0), x) + _place(ay, load(own, 16), y) + _place(az, load(own, 32), z)
        store(outside, block * LANES, beyond)
    for block in range(blocks):
        x, y, z = _ways_of(ways, block)
        store(offsets, block * LANES, (_cells(ax, x) * ny + _cells(ay, y)) * nz + _cells(az, z))
    unit = quantum / np.float32(64) if max(ax[2], ay[2], az[2]) <= LONGEST else ZERO
    for block in range(blocks):
        x, y, z = _ways_of(ways, block)
        a, b, c, d = edges_at(table, shape, offsets, block * LANES)
        near, far = _better(_along_edge(a, z), _along_edge(b, z), y), _better(_along_edge(c, z), _along_edge(d, z), y)
        store(inside, block * LANES, as_floats(_better(near, far, x)) * unit)


@helper
def _square_bounds(table: Integers, size: int, box: Any, points: Any, outside: Floats, inside: Floats) -> None:
    """In L2: interpolating the squared distance to any fixed point overshoots by a known sag."""
    blocks, shift = points[3:5]
    quantum, shape, (ax, ay, az) = boxed_axes(table, size, shift, box)
    offsets, shares = scratch(np.uint32, 256), scratch(np.float32, 768)
    for block in range(blocks):
        own = _take_block(points, block)
        (u, dx), (v, dy), (w, dz) = clamp(ax, load(own, 0)), clamp(ay, load(own, 16)), clamp(az, load(own, 32))
        place_in_cells(shape, u, v, w, block, shares, offsets)
        store(outside, block * LANES, way_length(dx, dy, dz, False))
    sx, sy, sz = ax[1] / quantum, ay[1] / quantum, az[1] / quantum
    for at in range(0, blocks * LANES, LANES):
        u, v, w = places = load(shares, 3 * at), load(shares, 3 * at + 16), load(shares, 3 * at + 32)
        sag = (u - u * u) * (sx * sx) + (v - v * v) * (sy * sy) + (w - w * w) * (sz * sz)
        squares = interpolate(edges_at(table, shape, offsets, at), places, True) * 0.9999 - sag * 1.0001 - 0.05
        store(inside, at, sqrt(maximum(squares, 0)) * quantum)


@inline
def cell_bounds(table: Integers, size: int, box: Any, points: Any, l1: bool, outside: Floats, inside: Floats) -> None:
    """Like `corner_bounds`, from all eight corners of each point's cell. The table has under 65,536 bytes."""
    if l1:
        _cone_bounds(table, size, box, points, outside, inside)
    else:
        _square_bounds(table, size, box, points, outside, inside)
