"""A cloud as small patches of surface in a grid, for distances that its sampling does not blur.

The distance to the nearest point is mostly the gap between samples, which can hide a small feature. The distance
to the nearest patch counts only the directions in which the patch is thin: across a plane, or away from a line.
It is cut off a few cells from the cloud, and a look-up costs a thirtieth of a search in a tree.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.planes import covariance_of_sums, cross, dot, normal_of_sums
from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, data, scratch
from cloudindex.kernels.types import Blocks, Floats, Point
from cloudindex.kernels.vector import (
    LANES,
    floor,
    if_below,
    lane_numbers,
    load,
    maximum,
    minimum,
    muladd,
    reciprocal,
    sqrt,
    store,
    store_whole,
)

MOST_PATCHES = (1 << 14) - 1
MOST_CELLS = 1 << 19
REACH = 3  # Cells from the cloud, at which distances are cut off.
PATCH_RADIUS = 1.1  # Cells. Less shows smaller holes, and lets the gaps between patches hold a sliding fit back.
THIN = 0.05  # A direction with this share of a patch's variance counts a third as much as one with none.
# A cell holds its squared distance to the nearest patch times a multiple of this, plus that patch's number.
NUMBERS = MOST_PATCHES + 1
EMPTY = 1023 * NUMBERS
# A patch's row: the upper half of the matrix of its squared distance, its centre, its normal, how flat it is,
# and what it is worth to a cloud that overlaps it.
WEIGHTS, CENTRE, NORMAL, FLATNESS, WORTH = 0, 6, 9, 12, 13


class Surface(NamedTuple):
    """Patch 0 stands for all that is out of reach."""

    start: np.ndarray
    cell: float
    cells: np.ndarray
    patches: np.ndarray
    patch_radius: float = PATCH_RADIUS
    """Beyond this many cells, a distance along a patch counts too."""

    def cutoff(self) -> float:
        """No distance is above this."""
        return REACH * self.cell


def build_surface(points: np.ndarray, cell: float, is_flat: bool) -> Surface:
    """Of float32 points (n, 3) without far strays. The cells grow if there would be too many."""
    low, high = np.array([(column.min(), column.max()) for column in points.T], np.float64).T
    cell = max(cell, 1e-6 * np.abs([low, high]).max(), 1e-15)
    while True:
        shape = ((high - low) / cell).astype(np.int64) + 2 * REACH + 2
        if shape.prod(dtype=np.float64) <= MOST_CELLS:
            cells = np.zeros(shape.prod() + LANES, np.float32)[:-LANES].reshape(shape)  # Vectors reach past its end.
            start = low - (REACH + 0.5) * cell
            patches = _fill(np.ascontiguousarray(points), start, cell, is_flat, cells)
            if len(patches):
                return Surface(start=start, cell=float(cell), cells=cells, patches=patches)
        cell *= 1.1


def patches_at(surface: Surface, points: np.ndarray) -> np.ndarray:
    """The rows of the patches that are nearest to some points (n, 3)."""
    cells = ((points - surface.start) / surface.cell).clip(0, np.array(surface.cells.shape) - 1).astype(np.int64)
    return surface.patches[surface.cells[tuple(cells.T)].astype(np.int64) & MOST_PATCHES]


def own_residuals(surface: Surface, points: np.ndarray) -> np.ndarray:
    """How far a sample of the surface's points is from the planes of its patches, by noise and by curvature."""
    points = points[:: len(points) // 2048 + 1]
    patches = patches_at(surface, points)
    return np.abs(((points - patches[:, CENTRE:NORMAL]) * patches[:, NORMAL:FLATNESS]).sum(axis=1))


@inline
def _product(rows: tuple[Point, Point, Point], vector: Point) -> Point:
    return dot(rows[0], vector), dot(rows[1], vector), dot(rows[2], vector)


@helper
def _describe_patch(sums: Floats, is_flat: bool, patch: Floats) -> None:
    """From the count, the sums and the sums of products of the points around it."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance_of_sums(sums)
    patch[WORTH] = 1
    if not xx < np.inf:
        return
    (patch[NORMAL], patch[NORMAL + 1], patch[NORMAL + 2]), patch[FLATNESS] = normal_of_sums(sums, is_flat)
    # The cube of THIN / (THIN + covariance) has weights near 1 in thin directions, and near 0 in the others.
    a, b, c = (xx + THIN, xy, xz), (xy, yy + THIN, yz), (xz, yz, zz + THIN)
    inverse = cross(b, c), cross(c, a), cross(a, b)
    factor = (THIN / dot(a, inverse[0])) ** 3
    entry = WEIGHTS
    for row in range(3):
        cubed = _product(inverse, _product(inverse, inverse[row]))
        for column in range(row, 3):
            patch[entry] = cubed[column] * factor
            entry += 1


@kernel
def _fill(points: np.ndarray, start: np.ndarray, cell: float, is_flat: bool, cells: np.ndarray) -> np.ndarray:
    """Fill the cells, and return the patches: one for each cell that has points. If those are too many, none."""
    sums = np.empty((min(len(points), MOST_PATCHES) + 1, LANES))
    sums[0] = 0
    count = 0
    for row in range(len(points)):
        x, y, z = (
            (points[row, 0] - start[0]) / cell,
            (points[row, 1] - start[1]) / cell,
            (points[row, 2] - start[2]) / cell,
        )
        if not cells[as_int(x), as_int(y), as_int(z)]:
            if count == MOST_PATCHES:
                return np.empty((0, LANES), np.float32)
            count += 1
            cells[as_int(x), as_int(y), as_int(z)] = count
            sums[count] = 0
        own = advance(data(sums), as_int(cells[as_int(x), as_int(y), as_int(z)]) * LANES)
        for entry, value in enumerate((1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            own[entry] += value
    patches = np.zeros((count + 1, LANES), np.float32)
    patches[0, CENTRE:NORMAL] = 1e18
    around = scratch(np.float64, 16)
    for number in range(1, count + 1):
        x, y, z = (
            sums[number, 1] / sums[number, 0],
            sums[number, 2] / sums[number, 0],
            sums[number, 3] / sums[number, 0],
        )
        patches[number, CENTRE], patches[number, CENTRE + 1], patches[number, CENTRE + 2] = (
            start[0] + x * cell,
            start[1] + y * cell,
            start[2] + z * cell,
        )
        total = load(data(sums), 0)
        for i in range(as_int(x) - 1, as_int(x) + 2):
            for j in range(as_int(y) - 1, as_int(y) + 2):
                for k in range(as_int(z) - 1, as_int(z) + 2):
                    total += load(data(sums), as_int(cells[i, j, k]) * LANES)
        store(around, 0, total)
        _describe_patch(around, is_flat, advance(data(patches), number * LANES))
    for at in range(cells.size + LANES):
        data(cells)[at] = EMPTY
    for number in range(1, count + 1):
        x, y, z = (
            sums[number, 1] / sums[number, 0],
            sums[number, 2] / sums[number, 0],
            sums[number, 3] / sums[number, 0],
        )
        _claim_cells(x, y, z, number, cells)
    return patches


@inline
def _claim_cells(x: float, y: float, z: float, number: int, cells: np.ndarray) -> None:
    """Give a patch the cells within reach that have no nearer one."""
    first = as_int(z) - REACH
    along = lane_numbers(load(data(cells), 0)) + (first + 0.5 - z)
    for i in range(as_int(x) - REACH, as_int(x) + REACH + 1):
        for j in range(as_int(y) - REACH, as_int(y) + REACH + 1):
            across = (i + 0.5 - x) ** 2 + (j + 0.5 - y) ** 2
            if across < (REACH + 0.5) ** 2:
                squares = muladd(along, along, across)
                keys = if_below(squares, (REACH + 0.5) ** 2, muladd(floor(squares * 64), NUMBERS, number), EMPTY)
                at = (i * cells.shape[1] + j) * cells.shape[2] + first
                store(data(cells), at, minimum(keys, load(data(cells), at)))


@inline
def nearest_patches(surface: Surface, points: Blocks, block: int, first: int, end: int, out: Floats) -> None:
    """A range of the fields of the patch that is nearest to each point of a block, as (fields, 16)."""
    offsets = scratch(np.int32, 16)
    place = load(points, 0) * 0
    for axis in range(3):
        along = (load(points, block * BLOCK + axis * LANES) - surface.start[axis]) * (1 / surface.cell)
        size = surface.cells.shape[axis]
        place = muladd(if_below(-1, place, place, 0), size, floor(minimum(maximum(along, 0), size - 1)))
    store_whole(offsets, 0, place)
    for lane in range(LANES):
        patch = advance(data(surface.patches), (as_int(data(surface.cells)[offsets[lane]]) & MOST_PATCHES) * LANES)
        for field in range(end - first):
            out[field * LANES + lane] = patch[first + field]


@helper
def look_up(surface: Surface, points: Blocks, blocks: int, distances: Floats, slopes: Blocks) -> None:
    """The points' distances to the surface, and the gradients of those."""
    found = scratch(np.float32, 144)
    cutoff = REACH * surface.cell
    for block in range(blocks):
        nearest_patches(surface, points, block, 0, NORMAL, found)
        x, y, z = load_block(points, block, NO_SHIFT)
        x, y, z = x - load(found, 96), y - load(found, 112), z - load(found, 128)
        xx, xy, xz = load_block(found, 0, NO_SHIFT)
        yy, yz, zz = load_block(found, 1, NO_SHIFT)
        u, v, w = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
        across = maximum(sqrt(maximum(x * u + y * v + z * w, 0)), 1e-6 * cutoff)
        apart = sqrt(length(x, y, z, False))
        beyond = maximum(sqrt(maximum(apart * apart - across * across, 0)) - surface.patch_radius * surface.cell, 0)
        distance = across + beyond
        store(distances, block * LANES, minimum(distance, cutoff))
        inward = if_below(distance, cutoff, reciprocal(across), 0)
        outward = if_below(distance, cutoff, if_below(0, beyond, reciprocal(apart), 0), 0)
        for axis, slope in enumerate((u * inward + x * outward, v * inward + y * outward, w * inward + z * outward)):
            store(slopes, block * BLOCK + axis * LANES, if_below(distance, cutoff, slope, 0))
