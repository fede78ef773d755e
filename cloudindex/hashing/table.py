"""A stored grid hash: a randomly shifted grid whose cells are addressed directly.

CrudeNN asks which point of a cloud shares a cell with a query point, to learn how far the cloud
is. A table stores that answer itself, for every cell's corner: the distance to the nearest point
(L1, or Euclidean for both other metrics), rounded down to a byte. So empty cells answer too, and
the same bytes give estimates and true lower bounds.

A table is HEADER bytes of float32, then one byte a corner, with z running fastest.

Look-ups take up to RUN blocks of points, and make three passes: offsets, bytes, distances. That
is several times faster than gather instructions, which many CPUs microcode.
"""

from typing import Any

import numpy as np

from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, pair_at, pointer, scratch
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    load,
    maximum,
    minimum,
    muladd,
    sqrt,
    store,
    store_whole,
    truncate,
)

HEADER = 64
MOST = 1024  # Corners along one axis.
RUN = 16
# Places in the header. The first three fields have one value an axis.
START, STEP, SHAPE, QUANTUM, PARTIAL, BIAS = 0, 3, 6, 9, 10, 11
ONE, HALF = np.float32(1), np.float32(0.5)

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
        grown, coarsest = -1, finest
        corners = np.int64(header[SHAPE] * header[SHAPE + 1] * header[SHAPE + 2])
        for axis in range(3):
            along = np.int64(header[SHAPE + axis])
            step = (high[axis] - low[axis]) / (along - 2)  # The extra corner pays for the shift.
            header[STEP + axis] = max(step, finest)
            if step > coarsest and corners // along * (along + 1) <= size - HEADER and along < MOST:
                grown, coarsest = axis, step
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
def _axis(header: Any, axis: int, corners: Any) -> Any:
    return header[START + axis], header[STEP + axis], ONE / header[STEP + axis], corners - ONE


@inline
def _read_header(table: Any, size: int) -> Any:
    """A table's header, its corners along each axis, and each axis as `_clamp` takes it."""
    header = pointer(table, np.float32)
    nx, ny, nz = shape = _shape(header, size)
    return header, shape, (_axis(header, 0, nx), _axis(header, 1, ny), _axis(header, 2, nz))


@inline
def _clamp(axis: Any, values: Any) -> Any:
    """The nearest place within the grid, in cells, and the distance to it."""
    start, step, inverse, last = axis
    inside = minimum(maximum((values - start) * inverse, 0), last)
    return inside, absolute(values - start - inside * step)


@inline
def _length(x: Any, y: Any, z: Any, l1: bool) -> Any:
    return x + y + z if l1 else sqrt(muladd(z, z, muladd(y, y, x * x)))


@inline
def _joined(inside: Any, outside: Any, l1: bool) -> Any:
    """The way to the grid's box and the way on from there. For L1 they add exactly."""
    return inside + outside if l1 else sqrt(muladd(inside, inside, outside * outside))


@inline
def _fetch(values: Any, offsets: Any, blocks: int, found: Any) -> None:
    for block in range(blocks):
        for lane in range(LANES):
            found[block * LANES + lane] = values[offsets[block * LANES + lane]]


@helper
def by_corner(table: Any, size: int, points: Any, blocks: int, dither: Any, bound: bool, l1: bool, out: Any) -> None:
    """Distances from points to the cloud, from one corner each: lower bounds if `bound`, and else estimates.

    Bounds use the nearest corner and may be negative. Estimates round by `dither`, so that they
    interpolate on average, and are never 0.
    """
    header, (_, ny, nz), (ax, ay, az) = _read_header(table, size)
    offsets, found, ways = scratch(np.uint32, 256), scratch(np.uint8, 256), scratch(np.float32, 256)
    for block in range(blocks):
        at = block * 48
        u, dx = _clamp(ax, load(points, at))
        v, dy = _clamp(ay, load(points, at + 16))
        w, dz = _clamp(az, load(points, at + 32))
        if bound:
            i, j, k = truncate(u + HALF), truncate(v + HALF), truncate(w + HALF)
            way = _length(absolute(u - i) * ax[1], absolute(v - j) * ay[1], absolute(w - k) * az[1], l1)
            store(ways, block * LANES, way)
        else:
            i, j, k = (
                truncate(u + load(dither, at)),
                truncate(v + load(dither, at + 16)),
                truncate(w + load(dither, at + 32)),
            )
        store_whole(offsets, block * LANES, muladd(muladd(i, ny, j), nz, k))
        store(out, block * LANES, _length(dx, dy, dz, l1))
    _fetch(advance(table, HEADER), offsets, blocks, found)
    quantum, partial = header[QUANTUM], header[PARTIAL] != 0
    for at in range(0, blocks * LANES, LANES):
        inside = load(found, at) * quantum
        inside = maximum(inside - load(ways, at), 0) if bound else inside + quantum * HALF
        # Where the grid leaves stray points out, they may lie on the way to it.
        store(out, at, inside - load(out, at) if bound and partial else _joined(inside, load(out, at), l1))


@inline
def _blend(a: Any, b: Any, share: Any, step: Any, cone: bool) -> Any:
    """Between two corners: the better bound by the triangle inequality, or plain interpolation."""
    return maximum(a - share * step, b - step + share * step) if cone else muladd(b - a, share, a)


@inline
def _edge(pairs: Any, at: int, share: Any, step: Any, cone: bool, square: bool) -> Any:
    both = load(pairs, at)
    high = truncate(both * (1 / 256))
    low = both - high * 256
    return _blend(low * low, high * high, share, step, cone) if square else _blend(low, high, share, step, cone)


@helper
def by_cell(table: Any, size: int, points: Any, blocks: int, bound: bool, l1: bool, out: Any) -> None:
    """Like `by_corner`, from all eight corners of each point's cell."""
    header, (nx, ny, nz), (ax, ay, az) = _read_header(table, size)
    offsets, pairs, shares = scratch(np.uint32, 256), scratch(np.uint16, 1024), scratch(np.float32, 768)
    for block in range(blocks):
        at = block * 48
        u, dx = _clamp(ax, load(points, at))
        v, dy = _clamp(ay, load(points, at + 16))
        w, dz = _clamp(az, load(points, at + 32))
        i, j, k = truncate(minimum(u, nx - 2)), truncate(minimum(v, ny - 2)), truncate(minimum(w, nz - 2))
        store(shares, at, u - i)
        store(shares, at + 16, v - j)
        store(shares, at + 32, w - k)
        store_whole(offsets, block * LANES, muladd(muladd(i, ny, j), nz, k))
        store(out, block * LANES, _length(dx, dy, dz, l1))
    row, slab = np.int64(nz), np.int64(ny * nz)
    for place in range(blocks * LANES):
        corner = advance(table, HEADER + np.int64(offsets[place]))
        pairs[place], pairs[256 + place] = pair_at(corner, 0), pair_at(corner, row)
        pairs[512 + place], pairs[768 + place] = pair_at(corner, slab), pair_at(corner, slab + row)
    quantum, partial, cone, square = header[QUANTUM], header[PARTIAL] != 0, bound and l1, bound and not l1
    sx, sy, sz = ax[1] / quantum, ay[1] / quantum, az[1] / quantum
    for block in range(blocks):
        at = block * LANES
        u, v, w = load(shares, 3 * at), load(shares, 3 * at + 16), load(shares, 3 * at + 32)
        near = _blend(_edge(pairs, at, w, sz, cone, square), _edge(pairs, 256 + at, w, sz, cone, square), v, sy, cone)
        far = _blend(
            _edge(pairs, 512 + at, w, sz, cone, square), _edge(pairs, 768 + at, w, sz, cone, square), v, sy, cone
        )
        inside = _blend(near, far, u, sx, cone)
        if square:
            # Interpolating the squared distance to any fixed point overshoots by exactly `sag`.
            sag = (u - u * u) * (sx * sx) + (v - v * v) * (sy * sy) + (w - w * w) * (sz * sz)
            inside = sqrt(maximum(inside * 0.9999 - sag * 1.0001 - 0.05, 0))
        inside = (maximum(inside, 0) if bound else inside + HALF) * quantum
        store(out, at, inside - load(out, at) if bound and partial else _joined(inside, load(out, at), l1))
