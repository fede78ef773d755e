"""A cloud as small patches of surface in a grid, for distances that its sampling does not blur.

The distance to the nearest point is mostly the gap between samples, which can hide a small feature. The distance
to the nearest patch counts only the directions in which the patch is thin: across a plane, or away from a line.
It is cut off a few cells from the cloud, and a look-up costs a thirtieth of a search in a tree.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, scratch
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
    store,
    store_whole,
)
from cloudindex.poses.geometry.normals import covariance_of_sums, cross, dot, normal_of_sums
from cloudindex.poses.geometry.patches import MOST_PATCHES, patch_work, sum_around, sum_cells
from cloudindex.poses.geometry.pose import in_blocks, set_identity

MOST_CELLS = 1 << 19
REACH = 3  # Cells from the cloud, at which distances are cut off.
PATCH_RADIUS = 1.1  # Cells. Less shows smaller holes, and lets the gaps between patches hold a sliding fit back.
THIN = 0.05  # A direction with this share of a patch's variance counts a third as much as one with none.
ALIKE = 0.95  # The cosine between normals that face the same way.
RARE = 0.04  # The share of a surface that faces one way if it is round. Rarer normals are worth no more.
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


def build_surface(points: np.ndarray, cell: float, plane: Point) -> Surface:
    """Of float32 points (n, 3) without far strays. The cells grow if there would be too many."""
    low, high = np.array([(column.min(), column.max()) for column in points.T], np.float64).T
    cell = max(cell, 1e-6 * np.abs([low, high]).max(), 1e-15)
    while True:
        shape = ((high - low) / cell).astype(np.int64) + 2 * REACH + 2
        if shape.prod(dtype=np.float64) <= MOST_CELLS:
            cells = np.empty(shape.prod() + LANES, np.float32)[:-LANES].reshape(shape)  # Vectors reach past its end.
            start = low - (REACH + 0.5) * cell
            patches = _fill(in_blocks(points), len(points), start, cell, plane, cells)
            if len(patches):
                return Surface(start=start, cell=float(cell), cells=cells, patches=patches)
        cell *= 1.1


def noise_of(surface: Surface, points: np.ndarray) -> float:
    """The median distance of the surface's own points from the planes of its patches, by noise and by curvature."""
    points = points[:: len(points) // 2048 + 1]
    cells = ((points - surface.start) / surface.cell).clip(0, np.array(surface.cells.shape) - 1).astype(np.int64)
    patches = surface.patches[surface.cells[tuple(cells.T)].astype(np.int64) & MOST_PATCHES]
    return float(np.median(np.abs(((points - patches[:, CENTRE:NORMAL]) * patches[:, NORMAL:FLATNESS]).sum(axis=1))))


@inline
def _product(rows: tuple[Point, Point, Point], vector: Point) -> Point:
    return dot(rows[0], vector), dot(rows[1], vector), dot(rows[2], vector)


@helper
def _describe_patch(sums: Floats, plane: Point, patch: Floats) -> None:
    """From the count, the sums and the sums of products of the points around it."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance_of_sums(sums)
    patch[WORTH] = 1
    if not xx < np.inf:
        return
    (patch[NORMAL], patch[NORMAL + 1], patch[NORMAL + 2]), patch[FLATNESS] = normal_of_sums(sums, plane)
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
def _fill(
    blocks: np.ndarray, count: int, start: np.ndarray, cell: float, plane: Point, cells: np.ndarray
) -> np.ndarray:
    """Fill the cells, and return the patches: one for each cell that has points. If those are too many, none."""
    work, to_grid, around = patch_work(), scratch(np.float64, 12), scratch(np.float64, 16)
    set_identity(to_grid)
    found = sum_cells(data(blocks), count, count, data(start), to_grid, cell, work)
    patches = np.zeros((found + 1, LANES), np.float32)
    patches[0, CENTRE:NORMAL] = 1e18
    for at in range(cells.size + LANES):
        data(cells)[at] = EMPTY
    for number in range(1, found + 1):
        own = work.sums[number]
        x, y, z = own[1] / own[0], own[2] / own[0], own[3] / own[0]
        for axis, value in enumerate((x, y, z)):
            patches[number, CENTRE + axis] = start[axis] + value * cell
        sum_around(work, x, y, z, 3, around)
        _describe_patch(around, plane, data(patches[number]))
        _claim_cells(x, y, z, number, cells)
    keep_alive(work)
    return patches[: 0 if found == MOST_PATCHES else found + 1]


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


def shares_alike(normals: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each normal, the share of some others that face its way."""
    return (np.abs(normals @ among[:: len(among) // 256 + 1].T) > ALIKE).mean(axis=1)


def rarities(normals: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Weights with a mean of 1 that are less for the commoner normals. Flat faces fit many shapes in many poses."""
    weights = 1 / np.maximum(shares_alike(normals, among), RARE)
    return weights / weights.mean()


def by_rarity(surface: Surface) -> Surface:
    """The same, with each patch worth its rarity."""
    patches = surface.patches.copy()
    patches[:, WORTH] = rarities(patches[:, NORMAL:FLATNESS], patches[:, NORMAL:FLATNESS])
    return surface._replace(patches=patches)
