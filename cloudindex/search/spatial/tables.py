"""Fills a cloud's grid tables with exact distances."""

from typing import Any

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import WAVE, WAVE_BLOCKS, WAVE_CORNERS, WAVE_LANES, nearest_to_blocks
from cloudindex.hashing.table import HEADER, QUANTUM, SHAPE, START, STEP
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, data, pointer, scratch
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    floor,
    greatest,
    if_below,
    lane_numbers,
    load,
    load2,
    load8,
    maximum,
    minimum,
    muladd,
    store,
    store_whole,
)

SPARE = 2 * LANES  # A field needs this many floats more than its table has bytes.
MIXED = 8  # Blocks from far apart whose points take turns, since a point must wait for the last one in its cell.
_CORNERS = np.indices((2, 2, 2), np.float32).ravel()  # Of a cell: their x, then their y, then their z.


@inline
def _shape(header: Any) -> tuple[Any, Any, Any]:
    return as_int(header[SHAPE]), as_int(header[SHAPE + 1]), as_int(header[SHAPE + 2])


@inline
def _locate_cells(header: Any, axis: int, values: Any, depths: Any) -> Any:
    """Each value's cell. How far into that it is goes to `depths`."""
    step = header[STEP + axis]
    offset = values - header[START + axis]
    cell = floor(minimum(maximum(offset * (1 / step), 0), header[SHAPE + axis] - 2))
    store(depths, axis * LANES, offset - cell * step)
    return cell


@inline
def _relax(field: Any, target: int, source: int, count: int, step: Any) -> None:
    for place in range(np.uint64(count)):
        to = target + as_int(place)
        origin = source + as_int(place)
        field[to] = min(field[to], field[origin] + step)


@helper
def _sweep_l1(header: Any, tree: Any, field: Any) -> None:
    """A shortest L1 path from a point to any corner passes a corner of the point's own cell.

    So it is exact to give those eight their distances and to spread them along the axes.
    """
    blocks, _, count = tree
    nx, ny, nz = _shape(header)
    slab = ny * nz
    for place in range(nx * slab + LANES):
        field[place] = np.inf
    depths, cells, ways = scratch(blocks, 48), scratch(np.uint32, 128), scratch(blocks, 1024)
    xs, ys = load8(data(_CORNERS), 0) * header[STEP], load8(data(_CORNERS), 8) * header[STEP + 1]
    zs = load8(data(_CORNERS), 16) * header[STEP + 2]
    size = (count + 15) >> 4
    stride = (size + MIXED - 1) // MIXED
    for first in range(stride):
        for part in range(MIXED):
            x, y, z = load_block(blocks, min(first + part * stride, size - 1), NO_SHIFT)
            i, j, k = (
                _locate_cells(header, 0, x, depths),
                _locate_cells(header, 1, y, depths),
                _locate_cells(header, 2, z, depths),
            )
            store_whole(cells, part * LANES, muladd(i, slab, muladd(j, nz, k)))
            for lane in range(LANES):
                across = absolute(depths[lane] - xs) + absolute(depths[LANES + lane] - ys)
                store(ways, 8 * (part * LANES + lane), across + absolute(depths[2 * LANES + lane] - zs))
        for lane in range(LANES):
            for own in range(lane, MIXED * LANES, LANES):
                for edge in range(4):
                    place = as_int(cells[own]) + (edge >> 1) * slab + (edge & 1) * nz
                    store(field, place, minimum(load2(ways, 8 * own + 2 * edge), load2(field, place)))
    for i in range(1, nx):
        _relax(field, i * slab, (i - 1) * slab, slab, header[STEP])
    for i in range(nx - 1, 0, -1):
        _relax(field, (i - 1) * slab, i * slab, slab, header[STEP])
    step = header[STEP + 2]
    for i in range(nx):
        for j in range(1, ny):
            _relax(field, i * slab + j * nz, i * slab + (j - 1) * nz, nz, header[STEP + 1])
        for j in range(ny - 1, 0, -1):
            _relax(field, i * slab + (j - 1) * nz, i * slab + j * nz, nz, header[STEP + 1])
        # The inner loops cross the rows, so that no step waits for the one before it.
        for k in range(1, nz):
            for at in range(i * slab + k, (i + 1) * slab, nz):
                field[at] = min(field[at], field[at - 1] + step)
        for k in range(nz - 2, -1, -1):
            for at in range(i * slab + k, (i + 1) * slab, nz):
                field[at] = min(field[at], field[at + 1] + step)


@helper
def _search_l2(header: Any, tree: Any, field: Any) -> None:
    """Exact searches, for 2 x 2 x 4 corners at a time."""
    nx, ny, nz = _shape(header)
    points, found, corners = scratch(field, WAVE_BLOCKS), scratch(field, WAVE_LANES), scratch(np.int64, WAVE_CORNERS)
    lanes = lane_numbers(load(field, 0))
    rows = floor(lanes * 0.25)
    di = floor(rows * 0.5)
    dj, dk = rows - di * 2, lanes - rows * 4
    size = 0
    for i in range(0, nx, 2):
        for j in range(0, ny, 2):
            for k in range(0, nz, 4):
                store(points, size * BLOCK, muladd(minimum(di + i, nx - 1), header[STEP], header[START]))
                store(points, size * BLOCK + 16, muladd(minimum(dj + j, ny - 1), header[STEP + 1], header[START + 1]))
                store(points, size * BLOCK + 32, muladd(minimum(dk + k, nz - 1), header[STEP + 2], header[START + 2]))
                corners[3 * size] = i
                corners[3 * size + 1] = j
                corners[3 * size + 2] = k
                size += 1
                if size == WAVE or (i + 2 >= nx and j + 2 >= ny and k + 4 >= nz):
                    nearest_to_blocks(tree, points, size, False, np.inf, found)
                    for place in range(size * LANES):
                        first = advance(corners, 3 * (place >> 4))
                        lane = place & 15
                        row = min(first[0] + (lane >> 3), nx - 1) * ny + min(first[1] + (lane >> 2 & 1), ny - 1)
                        field[row * nz + min(first[2] + (lane & 3), nz - 1)] = np.sqrt(found[place])
                    size = 0


@helper
def fill(table: Any, tree: Any, taxicab: bool | None, euclidean: bool | None, field: Any) -> None:
    """Fill a table that has been laid out. Of the two flags one is None, which spares compiling its method."""
    header = pointer(table, np.float32)
    if taxicab is not None:
        _sweep_l1(header, tree, field)
    if euclidean is not None:
        _search_l2(header, tree, field)
    nx, ny, nz = _shape(header)
    corners = nx * ny * nz
    farthest = load(field, 0)
    for start in range(0, corners, LANES):
        farthest = maximum(if_below(lane_numbers(farthest), corners - start, load(field, start), 0), farthest)
    header[QUANTUM] = max(greatest(farthest) / 255, 1e-32)
    scale = np.float32(0.9999) / header[QUANTUM]  # Rounding in a long sweep must not lift a value.
    for place in range(corners):
        table[HEADER + place] = np.int32(field[place] * scale)
