"""A cloud's spacing, and its thinning to one oriented point for each cell of a grid, which evens out its density."""

from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import L2
from cloudindex.distance.blocks import NO_SHIFT, length, load_block, offset_of, point_at
from cloudindex.distance.tree import build_tree, unblock
from cloudindex.distance.tree_pairs import tree_neighbours
from cloudindex.kernels.jit import as_int, helper, inline, inner_kernel, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, pointer, scratch
from cloudindex.kernels.types import Address, Blocks, Floats, Integers, Point
from cloudindex.kernels.vector import LANES, load, sqrt, store, total
from cloudindex.poses.geometry.normals import NORMALS, covariance_of_sums, dot, fill_plane_axes, normal_of_sums
from cloudindex.poses.geometry.pose import SHIFT, Pose, copy_point, even_share, in_blocks, set_identity
from cloudindex.search.alignment import Turning
from cloudindex.search.order import select

MOST_PATCHES = (1 << 14) - 1
MOST_PATCH_BLOCKS = MOST_PATCHES // LANES + 1
SLOT_BITS = 15
SIDE = 1 << 20  # Cells along each axis.
# Where a usual point shares its cell with so many, one that is alone is a stray, unless it lies in so flat a surface.
# The sparse rim of a scan does, and may be all that it shares with another.
CROWDED, FLAT = 6.0, 0.6
ENOUGH = 10  # Points for a normal. With fewer in the eight nearest cells, more cells are taken, which blurs it.
LINE = 0.07  # So they are where the second variance is below this, as in a scan at a grazing angle.
ISOLATED = 3.5  # A point is a stray if its neighbours are this many times as far as most. Less cuts thin legs off.
NO_PLANE = 0.0, 0.0, 0.0


class Patches(NamedTuple):
    """Oriented points, in an order in which any first few are spread evenly. The last block repeats the first ones."""

    points: Blocks
    normals: Blocks
    """Their signs are arbitrary."""
    flatness: Floats
    """From 0 to 1: how far a normal can be trusted."""
    size: int


class PatchWork(NamedTuple):
    """One thread's room for the patches of one cloud at a time."""

    keys: np.ndarray
    numbers: np.ndarray
    sums: np.ndarray
    patches: np.ndarray


@inner_kernel
def spacing_of(points: Blocks | Address, count: int) -> float:
    """The side of a square that holds one point of a surface in k-d order, from the median radius of its blocks."""
    radii = scratch(np.float64, 128)
    taken = min((count + 15) >> 4, 128)
    for number in range(taken):
        x, y, z = load_block(pointer(points, np.float32), number * (count >> 4) // taken, NO_SHIFT)
        radius = total(sqrt(length(x - total(x) / LANES, y - total(y) / LANES, z - total(z) / LANES, False))) / LANES
        radii[number] = radius if radius < np.inf else 0
    return select(radii, taken, taken // 2) / 1.5  # That is the mean radius of a square of 16 such squares.


def without_isolated(points: np.ndarray) -> np.ndarray:
    """Those points that have a neighbour nearby in both of the other thirds of the points."""
    if len(points) < 150:
        return points
    thirds = [points[first::3] for first in range(3)]
    trees = [build_tree(third) for third in thirds]
    gaps = np.concatenate(
        [np.maximum(*(tree_neighbours(thirds[own], trees[own - step], L2)[0] for step in (1, 2))) for own in range(3)]
    )
    return np.concatenate(thirds)[gaps <= ISOLATED * (np.quantile(gaps, 0.7) or np.inf)]


@inline
def patches_in(array: np.ndarray, count: int) -> Patches:
    """Those in an array of 7 rows: three for the blocks of points, three for the normals, and the flatness."""
    start = data(array)
    width = array.shape[1]
    return Patches(points=start, normals=advance(start, 3 * width), flatness=advance(start, 6 * width), size=count)


@inline
def _slot_of(keys: Integers, key: int) -> int:
    """Where a key is in the hash table, or where it would go."""
    slot = as_int(np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - SLOT_BITS))
    while keys[slot] != key and keys[slot]:
        slot = (slot + 1) & ((1 << SLOT_BITS) - 1)
    return slot


@inline
def _key_of(x: float, y: float, z: float) -> int:
    return (as_int(np.floor(x)) + SIDE << 42) + (as_int(np.floor(y)) + SIDE << 21) + as_int(np.floor(z)) + SIDE


@helper
def sum_cells(source: Blocks, count: int, taken: int, centre: Floats, pose: Pose, cell: float, work: PatchWork) -> int:
    """Sum the moments of each cell's points, in units of cells. Cell 0 stays empty. Counts the others."""
    keys, numbers, sums = data(work.keys), data(work.numbers), data(work.sums)
    for slot in range(1 << SLOT_BITS):
        keys[slot] = 0
        numbers[slot] = 0
    cells = 0
    for entry in range(LANES):
        sums[entry] = 0
    unit = 1 / cell
    step = count / taken
    for number in range(taken):
        a, b, c = point_at(source, as_int(number * step))
        u, v, w = a - centre[0], b - centre[1], c - centre[2]
        x = (pose[0] * u + pose[1] * v + pose[2] * w + pose[SHIFT]) * unit
        y = (pose[3] * u + pose[4] * v + pose[5] * w + pose[SHIFT + 1]) * unit
        z = (pose[6] * u + pose[7] * v + pose[8] * w + pose[SHIFT + 2]) * unit
        if not abs(x) + abs(y) + abs(z) < SIDE - 2:
            continue
        key = _key_of(x, y, z)
        slot = _slot_of(keys, key)
        if not keys[slot]:
            if cells == MOST_PATCHES:
                continue
            cells += 1
            keys[slot] = key
            numbers[slot] = cells
            store(sums, cells * LANES, load(sums, 0))
        own = advance(sums, numbers[slot] * LANES)
        for entry, value in enumerate((1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            own[entry] += value
    return cells


@inline
def _is_crowded(work: PatchWork, cells: int) -> bool:
    points = squares = 0.0
    for number in range(1, cells + 1):
        points += work.sums[number, 0]
        squares += work.sums[number, 0] ** 2
    return squares >= CROWDED * points


@inline
def sum_around(work: PatchWork, x: float, y: float, z: float, side: int, out: Floats) -> None:
    """The moments of the cube of side x side x side cells whose middle is nearest to a point."""
    first = _key_of(x - (side - 1) / 2, y - (side - 1) / 2, z - (side - 1) / 2)
    sums = load(data(work.sums), 0)
    for i in range(side):
        for j in range(side):
            for k in range(side):
                slot = _slot_of(data(work.keys), first + (i << 42) + (j << 21) + k)
                sums += load(data(work.sums), data(work.numbers)[slot] * LANES)
    store(out, 0, sums)


@inline
def _spreads_two_ways(sums: Floats) -> bool:
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance_of_sums(sums)
    return xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz > LINE


@inline
def _spreading_stride(count: int) -> int:
    """A stride near the golden share of `count` that visits every number."""
    stride = as_int(count * even_share(1))
    while True:
        stride += 1
        a, b = stride, count
        while b:
            a, b = b, a % b
        if a == 1:
            return stride


@helper
def fill_patches(
    source: Blocks, count: int, taken: int, centre: Floats, pose: Pose, cell: float, plane: Point, work: PatchWork
) -> Patches:
    """Those of `taken` of a cloud's points, which are measured from `centre` and then moved by a pose."""
    cells = sum_cells(source, count, taken, centre, pose, cell, work)
    patches, around = patches_in(work.patches, cells), scratch(np.float64, 16)
    stride, is_crowded = _spreading_stride(cells) if cells else 0, _is_crowded(work, cells)
    size = 0
    for place in range(cells):
        own = advance(data(work.sums), (place * stride % cells + 1) * LANES)
        x, y, z = own[1] / own[0], own[2] / own[0], own[3] / own[0]
        for side in 2, 3, 5:
            sum_around(work, x, y, z, side, around)
            if around[0] >= ENOUGH and (dot(plane, plane) > 0 or _spreads_two_ways(around)):
                break
        normal, patches.flatness[size] = normal_of_sums(around, plane)
        for axis, value in enumerate((x, y, z)):
            patches.points[offset_of(size) + axis * LANES] = value * cell
            patches.normals[offset_of(size) + axis * LANES] = normal[axis]
        size += own[0] > 1 or not is_crowded or (around[0] >= ENOUGH and patches.flatness[size] > FLAT)
    for place in range(size, (size + LANES - 1) & -LANES):
        copy_point(patches.points, offset_of(place - size), patches.points, offset_of(place))
        copy_point(patches.normals, offset_of(place - size), patches.normals, offset_of(place))
        patches.flatness[place] = patches.flatness[place - size]
    return patches_in(work.patches, as_int(size))


@inner_kernel
def patch_work() -> PatchWork:
    """The kernel that calls it must end with `keep_alive` of it."""
    return PatchWork(
        keys=np.empty(1 << SLOT_BITS, np.int64),
        numbers=np.empty(1 << SLOT_BITS, np.int16),
        sums=np.empty((MOST_PATCHES + 1, LANES)),
        patches=np.empty((7, MOST_PATCHES + 1), np.float32),
    )


@kernel
def thin_to_patches(blocks: np.ndarray, count: int, cell: float, plane: Point) -> tuple[np.ndarray, int]:
    """The patches of some points in k-d order, as `patches_in` takes them, and their number."""
    work, identity = patch_work(), scratch(np.float64, 12)
    set_identity(identity)
    patches = fill_patches(
        data(blocks), count, min(count, 60_000), advance(identity, SHIFT), identity, cell, plane, work
    )
    keep_alive(work)
    return work.patches, patches.size


def thin(points: np.ndarray, cell: float, plane: Point = NO_PLANE) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The patches of float32 points (n, 3), as plain arrays of points, normals and flatness."""
    array, count = thin_to_patches(build_tree(points).blocks, len(points), max(cell, 1e-30), plane)
    even, normals = (unblock(array[row : row + 3].reshape(-1, 3, LANES)[: count // LANES + 1], count) for row in (0, 3))
    return np.ascontiguousarray(even), np.ascontiguousarray(normals), array[6, :count].copy()


@kernel
def _plane_axes(normals: np.ndarray, weights: np.ndarray, turning: Turning) -> np.ndarray:
    axes = np.empty((3, 3))
    turning_axes = 0 if turning.is_flat else turning.axes
    fill_plane_axes(data(normals), data(weights), len(weights), data(turning.basis), turning_axes, data(axes))
    return axes


def plane_axes(normals: np.ndarray, flatness: np.ndarray, turning: Turning) -> np.ndarray:
    """The axes along which most of the first patches face, as columns."""
    weights = flatness[:NORMALS]
    return _plane_axes(in_blocks(normals[:NORMALS]), np.pad(weights, (0, -len(weights) % LANES)), turning)
