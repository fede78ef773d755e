"""True lower bounds from a grid table, on the distances from points to its cloud.

A bound comes in two parts: the way to the cloud's bounding box, which is exact, and the way on from there. Only
the second loses by the table's coarseness, and only the second by a ball's radius, since the first is convex.
The points are up to RUN `chosen` blocks of `source`, which lie `stride` floats apart and are moved by `shift`.
`chosen` goes on with as many numbers again, of blocks of `coming` that will be wanted next.
"""

from typing import Any

import numpy as np

from cloudindex.hashing.table import (
    PARTIAL,
    QUANTUM,
    ZERO,
    clamp,
    corners_at,
    edges_at,
    interpolate,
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
    first = first if (first >= 0) & (first <= last) & (not partial) else ZERO
    return start - shift, step, inverse, first, end if (end >= 0) & (end <= last) & (not partial) else last


@inline
def boxed_axes(table: Any, size: int, shift: Any, box: Any) -> Any:
    header, shape, (ax, ay, az) = read_header(table, size)
    partial = header[PARTIAL] != 0
    x, y = _within_box(ax, shift[0], box[0], box[3], partial), _within_box(ay, shift[1], box[1], box[4], partial)
    return header[QUANTUM], shape, (x, y, _within_box(az, shift[2], box[2], box[5], partial))


@inline
def _take_block(points: Any, block: int) -> Any:
    """A block of this run, while one of the next is fetched. Asking for them all at once would stall."""
    source, stride, chosen, blocks, _, coming = points
    for line in range(4):
        prefetch(coming, chosen[blocks + block] * stride + min(line * LANES, stride - 1))
    return advance(source, chosen[block] * stride)


@inline
def nearest_corners(shape: Any, axes: Any, block: Any, l1: bool) -> Any:
    """For a block's points, moved into the box: their nearest corners' offsets, the ways there, and the moves."""
    ax, ay, az = axes
    (u, dx), (v, dy), (w, dz) = clamp(ax, load(block, 0)), clamp(ay, load(block, 16)), clamp(az, load(block, 32))
    i, j, k = u + WHOLE - WHOLE, v + WHOLE - WHOLE, w + WHOLE - WHOLE
    if l1:
        way = muladd(absolute(u - i), ax[1], muladd(absolute(v - j), ay[1], absolute(w - k) * az[1]))
    else:
        way = way_length((u - i) * ax[1], (v - j) * ay[1], (w - k) * az[1], False)
    return muladd(muladd(i, shape[1], j), shape[2], k), way, way_length(dx, dy, dz, l1)


@helper
def corner_bounds(table: Any, size: int, box: Any, points: Any, l1: bool, outside: Any, inside: Any) -> None:
    """The two parts, from the nearest corner. The second may be negative.

    `points` is (source, stride, chosen, their count, shift, coming). A partial table's box stands in for the cloud's.
    """
    blocks, shift = points[3:5]
    quantum, shape, axes = boxed_axes(table, size, shift, box)
    offsets = scratch(np.uint32, 256)
    for block in range(blocks):
        corners, to_corner, to_box = nearest_corners(shape, axes, _take_block(points, block), l1)
        store_whole(offsets, block * LANES, corners)
        store(inside, block * LANES, to_corner)
        store(outside, block * LANES, to_box)
    for at in range(0, blocks * LANES, LANES):
        store(inside, at, corners_at(table, offsets, at) * quantum - load(inside, at))


@inline
def _better(ends: Any, lead: Any) -> Any:
    return maximum(ends[0], ends[1] + lead)


@inline
def _best_cone(edges: Any, shares: Any, steps: Any) -> Any:
    """The most that a corner's value exceeds the L1 way to it. A lead is how much nearer the upper corners are."""
    (u, v, w), (sx, sy, sz) = shares, steps
    x, y, z = muladd(u, sx + sx, -sx), muladd(v, sy + sy, -sy), muladd(w, sz + sz, -sz)
    near = _better((_better(edges[0], z), _better(edges[1], z)), y)
    far = _better((_better(edges[2], z), _better(edges[3], z)), y)
    return muladd(w, -sz, muladd(v, -sy, muladd(u, -sx, _better((near, far), x))))


@helper
def cell_bounds(table: Any, size: int, box: Any, points: Any, l1: bool, outside: Any, inside: Any) -> None:
    """Like `corner_bounds`, from all eight corners of each point's cell."""
    blocks, shift = points[3:5]
    quantum, shape, (ax, ay, az) = boxed_axes(table, size, shift, box)
    offsets, shares = scratch(np.uint32, 256), scratch(np.float32, 768)
    for block in range(blocks):
        own = _take_block(points, block)
        u, dx = clamp(ax, load(own, 0))
        v, dy = clamp(ay, load(own, 16))
        w, dz = clamp(az, load(own, 32))
        place_in_cells(shape, u, v, w, block, shares, offsets)
        store(outside, block * LANES, way_length(dx, dy, dz, l1))
    sx, sy, sz = steps = ax[1] / quantum, ay[1] / quantum, az[1] / quantum
    for at in range(0, blocks * LANES, LANES):
        u, v, w = places = load(shares, 3 * at), load(shares, 3 * at + 16), load(shares, 3 * at + 32)
        edges = edges_at(table, shape, offsets, at)
        if l1:
            store(inside, at, _best_cone(edges, places, steps) * quantum)
        else:
            # Interpolating the squared distance to any fixed point overshoots by exactly `sag`.
            sag = (u - u * u) * (sx * sx) + (v - v * v) * (sy * sy) + (w - w * w) * (sz * sz)
            squares = interpolate(edges, places, True) * 0.9999 - sag * 1.0001 - 0.05
            store(inside, at, sqrt(maximum(squares, 0)) * quantum)
