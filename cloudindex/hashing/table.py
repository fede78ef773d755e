"""A stored grid hash: a randomly shifted grid whose cells are addressed directly.

CrudeNN asks which point of a cloud shares a cell with a query point, to learn how far the cloud
is. A table stores that answer itself, for every cell's corner: the distance to the nearest point
(L1, or Euclidean for both other metrics), rounded down to a byte. So empty cells answer too, and
the same bytes give estimates and true lower bounds.

A table is HEADER bytes of float32, then one byte a corner, with z running fastest.

Look-ups take up to RUN blocks of points. They find all offsets first, so that no load waits for its address.
"""

from typing import Any

import numpy as np

from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, pointer, scratch
from cloudindex.kernels.types import Floats, Integers, Lanes, Point
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    floor,
    load,
    maximum,
    minimum,
    muladd,
    sqrt,
    store,
    store_whole,
)
from cloudindex.kernels.words import as_floats, gather_bytes, gather_pairs

HEADER = 64
MOST = 1024  # Corners along one axis.
RUN = 16
# Places in the header. The first three fields have one value an axis.
START = 0
STEP = 3
SHAPE = 6
QUANTUM = 9
PARTIAL = 10
BIAS = 11
ZERO, ONE, HALF = np.float32(0), np.float32(1), np.float32(0.5)

# A sequence that fills the unit cube evenly, so that neighbouring points round to different corners.
_EVEN = np.arange(1, RUN * LANES + 1)[:, None] * 1.22074408460576 ** -np.arange(1, 4) % 1 * 0.999
DITHER = np.ascontiguousarray(_EVEN.reshape(RUN, LANES, 3).transpose(0, 2, 1), np.float32)


@helper
def lay_out(table: Any, size: int, low: Any, high: Any, shift: Any) -> None:
    """Fit as many near-cubic cells as `size` bytes allow around a box. `shift` is in cells, from 0 to 1."""
    header = pointer(table, np.float32)
    widest = max(high[0] - low[0], high[1] - low[1], high[2] - low[2])
    far = max(abs(low[0]), abs(low[1]), abs(low[2])) + widest
    # Corners must stay distinct in float32, also for a flat cloud or a single point.
    finest = max(far * 2.0**-20, 1e-30)
    for axis in range(3):
        header[SHAPE + axis] = 3
    while True:
        grown = -1
        coarsest = finest
        corners = np.int64(header[SHAPE] * header[SHAPE + 1] * header[SHAPE + 2])
        for axis in range(3):
            along = np.int64(header[SHAPE + axis])
            step = (high[axis] - low[axis]) / (along - 2)  # The extra corner pays for the shift.
            header[STEP + axis] = max(step, finest)
            if step > coarsest and corners // along * (along + 1) <= size - HEADER and along < MOST:
                grown = axis
                coarsest = step
        if grown < 0:
            break
        header[SHAPE + grown] += 1
    for axis in range(3):
        header[START + axis] = low[axis] - shift[axis] * header[STEP + axis]


@inline
def _shape(header: Any, size: int) -> Any:
    """The corners along each axis. A damaged shape is replaced by one that fits the table."""
    x, y, z = header[SHAPE], header[SHAPE + 1], header[SHAPE + 2]
    fits = (x >= 2) & (y >= 2) & (z >= 2) & (x <= MOST) & (y <= MOST) & (z <= MOST) & (x * y * z <= size - HEADER)
    if not fits:
        x = y = z = ONE + ONE
    return np.float32(np.int32(x)), np.float32(np.int32(y)), np.float32(np.int32(z))


@inline
def _axis(header: Floats, axis: int, corners: Any) -> Any:
    return header[START + axis], header[STEP + axis], ONE / header[STEP + axis], ZERO, corners - ONE


@inline
def read_header(table: Integers, size: int) -> Any:
    """A table's header, its corners along each axis, and each axis as `clamp` takes it."""
    header = pointer(table, np.float32)
    nx, ny, nz = shape = _shape(header, size)
    return header, shape, (_axis(header, 0, nx), _axis(header, 1, ny), _axis(header, 2, nz))


@inline
def clamp(axis: Any, values: Lanes) -> Any:
    """The nearest place within the grid, in cells, and the distance to it."""
    start, step, inverse, first, last = axis
    offset = values - start
    inside = minimum(maximum(offset * inverse, first), last)
    return inside, absolute(muladd(inside, -step, offset))


@inline
def way_length(x: Lanes, y: Lanes, z: Lanes, l1: bool) -> Any:
    """The unsquared length of a way whose parts are not negative."""
    return x + y + z if l1 else sqrt(muladd(z, z, muladd(y, y, x * x)))


@inline
def joined(inside: Lanes, outside: Lanes, l1: bool) -> Any:
    """The way to a box and the way on from there. For L1 they add exactly."""
    return inside + outside if l1 else sqrt(muladd(inside, inside, outside * outside))


@inline
def corners_at(table: Integers, offsets: Integers, at: int) -> Any:
    """The bytes at a block of offsets."""
    return gather_bytes(advance(table, HEADER), advance(offsets, at))


@helper
def by_corner(table: Integers, size: int, points: Floats, blocks: int, dither: Floats, l1: bool, out: Floats) -> None:
    """Estimated distances from points to the cloud, from one corner each.

    They round by `dither`, so that they interpolate on average, and are never 0.
    """
    header, (_, ny, nz), (ax, ay, az) = read_header(table, size)
    offsets = scratch(np.uint32, 256)
    for block in range(blocks):
        at = block * 48
        u, dx = clamp(ax, load(points, at))
        v, dy = clamp(ay, load(points, at + 16))
        w, dz = clamp(az, load(points, at + 32))
        i, j = floor(u + load(dither, at)), floor(v + load(dither, at + 16))
        store_whole(offsets, block * LANES, muladd(muladd(i, ny, j), nz, floor(w + load(dither, at + 32))))
        store(out, block * LANES, way_length(dx, dy, dz, l1))
    quantum = header[QUANTUM]
    for at in range(0, blocks * LANES, LANES):
        store(out, at, joined(muladd(corners_at(table, offsets, at), quantum, quantum * HALF), load(out, at), l1))


@inline
def place_in_cells(shape: Point, u: Lanes, v: Lanes, w: Lanes, block: int, shares: Floats, offsets: Integers) -> None:
    """Note a block's cells, and how far into them its points are."""
    nx, ny, nz = shape
    i, j, k = floor(minimum(u, nx - 2)), floor(minimum(v, ny - 2)), floor(minimum(w, nz - 2))
    store(shares, block * 48, u - i)
    store(shares, block * 48 + 16, v - j)
    store(shares, block * 48 + 32, w - k)
    store_whole(offsets, block * LANES, muladd(muladd(i, ny, j), nz, k))


@inline
def edges_at(table: Integers, shape: Point, offsets: Integers, at: int) -> Any:
    """The four edges along z of a block's cells, each as a word of its two ends. They go by x, and then by y."""
    first = advance(table, HEADER)
    row = np.int64(shape[2])
    slab = np.int64(shape[1] * shape[2])
    starts = first, advance(first, row), advance(first, slab), advance(first, slab + row)
    return gather_pairs(starts, advance(offsets, at))


@inline
def ends_of(edge: Any) -> Any:
    """The lower and the upper end of some edges."""
    return as_floats(edge & 255), as_floats(edge >> 8)


@inline
def _blend(ends: Any, share: Lanes, square: bool) -> Any:
    a, b = (ends[0] * ends[0], ends[1] * ends[1]) if square else ends
    return muladd(b - a, share, a)


@inline
def interpolate(edges: Any, shares: Any, square: bool) -> Any:
    """Between 16 cells' corners, or between their squares."""
    u, v, w = shares
    near = _blend((_blend(ends_of(edges[0]), w, square), _blend(ends_of(edges[1]), w, square)), v, False)
    far = _blend((_blend(ends_of(edges[2]), w, square), _blend(ends_of(edges[3]), w, square)), v, False)
    return _blend((near, far), u, False)


@helper
def by_cell(table: Integers, size: int, points: Floats, blocks: int, l1: bool, out: Floats) -> None:
    """Like `by_corner`, from all eight corners of each point's cell."""
    header, shape, (ax, ay, az) = read_header(table, size)
    offsets, shares = scratch(np.uint32, 256), scratch(np.float32, 768)
    for block in range(blocks):
        u, dx = clamp(ax, load(points, block * 48))
        v, dy = clamp(ay, load(points, block * 48 + 16))
        w, dz = clamp(az, load(points, block * 48 + 32))
        place_in_cells(shape, u, v, w, block, shares, offsets)
        store(out, block * LANES, way_length(dx, dy, dz, l1))
    for at in range(0, blocks * LANES, LANES):
        own = load(shares, 3 * at), load(shares, 3 * at + 16), load(shares, 3 * at + 32)
        inside = (interpolate(edges_at(table, shape, offsets, at), own, False) + HALF) * header[QUANTUM]
        store(out, at, joined(inside, load(out, at), l1))
