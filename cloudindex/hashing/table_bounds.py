"""True lower bounds from a grid table, on the distances from points to its cloud.

A bound comes in two parts: the way to the cloud's bounding box, which is exact, and the way on from there. Only
the second loses by the table's coarseness, and only the second by a ball's radius, since the first is convex.
The points are up to RUN `chosen` blocks of `source`, which lie `stride` floats apart and are moved by `shift`.
`chosen` goes on with as many numbers again, of any blocks that will be wanted next.
"""

from typing import Any

import numpy as np

from cloudindex.hashing.table import (
    PARTIAL,
    QUANTUM,
    ZERO,
    blend_corners,
    clamp,
    fetch_cells,
    fetch_corners,
    place_in_cells,
    read_header,
    way_length,
)
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, prefetch, scratch
from cloudindex.kernels.vector import LANES, absolute, load, maximum, muladd, sqrt, store, store_whole

WHOLE = np.float32(3 << 22)  # Adding this and taking it off again rounds to the nearest whole number.


@inline
def _within_box(axis: Any, shift: Any, low: Any, high: Any, partial: bool) -> Any:
    """An axis for points that are yet to be shifted, cut to the box. No damaged box leads outside the grid."""
    start, step, inverse, _, last = axis
    first, end = (low - start) * inverse, (high - start) * inverse
    usable = (first >= 0) & (first <= end) & (end <= last) & (not partial)
    return start - shift, step, inverse, first if usable else ZERO, end if usable else last


@inline
def _axes(table: Any, size: int, shift: Any, box: Any) -> Any:
    header, shape, (ax, ay, az) = read_header(table, size)
    partial = header[PARTIAL] != 0
    x, y = _within_box(ax, shift[0], box[0], box[3], partial), _within_box(ay, shift[1], box[1], box[4], partial)
    return header[QUANTUM], shape, (x, y, _within_box(az, shift[2], box[2], box[5], partial))


@inline
def _take_block(source: Any, stride: int, chosen: Any, block: int, blocks: int) -> Any:
    """A block of this run, while one of the next is fetched. Asking for them all at once would stall."""
    for line in range(4):
        prefetch(source, chosen[blocks + block] * stride + min(line * LANES, stride - 1))
    return advance(source, chosen[block] * stride)


@helper
def corner_bounds(table: Any, size: int, box: Any, points: Any, l1: bool, outside: Any, inside: Any) -> None:
    """The two parts, from the nearest corner. The second may be negative.

    `points` is (source, stride, chosen, their count, shift). A partial table's own box stands in for the cloud's.
    """
    source, stride, chosen, blocks, shift = points
    quantum, (_, ny, nz), (ax, ay, az) = _axes(table, size, shift, box)
    offsets, found = scratch(np.uint32, 256), scratch(np.uint8, 256)
    for block in range(blocks):
        own = _take_block(source, stride, chosen, block, blocks)
        u, dx = clamp(ax, load(own, 0))
        v, dy = clamp(ay, load(own, 16))
        w, dz = clamp(az, load(own, 32))
        i, j, k = u + WHOLE - WHOLE, v + WHOLE - WHOLE, w + WHOLE - WHOLE
        if l1:
            way = muladd(absolute(u - i), ax[1], muladd(absolute(v - j), ay[1], absolute(w - k) * az[1]))
        else:
            way = way_length((u - i) * ax[1], (v - j) * ay[1], (w - k) * az[1], False)
        store(inside, block * LANES, way)
        store_whole(offsets, block * LANES, muladd(muladd(i, ny, j), nz, k))
        store(outside, block * LANES, way_length(dx, dy, dz, l1))
    fetch_corners(table, offsets, blocks, found)
    for at in range(0, blocks * LANES, LANES):
        store(inside, at, load(found, at) * quantum - load(inside, at))


@helper
def cell_bounds(table: Any, size: int, box: Any, points: Any, l1: bool, outside: Any, inside: Any) -> None:
    """Like `corner_bounds`, from all eight corners of each point's cell."""
    source, stride, chosen, blocks, shift = points
    quantum, shape, (ax, ay, az) = _axes(table, size, shift, box)
    offsets, edges, shares = scratch(np.uint32, 256), scratch(np.uint16, 1024), scratch(np.float32, 768)
    for block in range(blocks):
        own = _take_block(source, stride, chosen, block, blocks)
        u, dx = clamp(ax, load(own, 0))
        v, dy = clamp(ay, load(own, 16))
        w, dz = clamp(az, load(own, 32))
        place_in_cells(shape, u, v, w, block, shares, offsets)
        store(outside, block * LANES, way_length(dx, dy, dz, l1))
    fetch_cells(table, shape, offsets, blocks, edges)
    sx, sy, sz = steps = ax[1] / quantum, ay[1] / quantum, az[1] / quantum
    for at in range(0, blocks * LANES, LANES):
        u, v, w = places = load(shares, 3 * at), load(shares, 3 * at + 16), load(shares, 3 * at + 32)
        if l1:
            store(inside, at, blend_corners(edges, at, places, steps, True, False) * quantum)
        else:
            # Interpolating the squared distance to any fixed point overshoots by exactly `sag`.
            sag = (u - u * u) * (sx * sx) + (v - v * v) * (sy * sy) + (w - w * w) * (sz * sz)
            squares = blend_corners(edges, at, places, steps, False, True) * 0.9999 - sag * 1.0001 - 0.05
            store(inside, at, sqrt(maximum(squares, 0)) * quantum)
