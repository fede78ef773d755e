"""Thins a cloud to one oriented point for each cell of a grid, which evens out its density."""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.planes import covariance_of_sums, normal_of_sums
from cloudindex.alignment.pose import SHIFT, Pose, set_identity
from cloudindex.distance.blocks import offset_of, point_at
from cloudindex.distance.tree import build_tree, unblock
from cloudindex.kernels.jit import as_int, helper, inline, inner_kernel, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, scratch
from cloudindex.kernels.types import Blocks, Floats, Integers
from cloudindex.kernels.vector import LANES, load, store

GOLDEN = 0.6180339887
MOST_PATCHES = 8192
SLOT_BITS = 14
SIDE = 1 << 20  # Cells along each axis.
CROWDED = 6.0  # Where a usual point shares its cell with this many, one that is alone is a stray.
ENOUGH = 10  # Points for a normal. With fewer in the eight nearest cells, more cells are taken, which blurs it.
LINE = (
    0.07  # So they are where the points lie along a line, as in a scan at a grazing angle: about the second variance.
)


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
    kept: np.ndarray
    patches: np.ndarray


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
def _sum_cells(source: Blocks, count: int, taken: int, centre: Floats, pose: Pose, cell: float, work: PatchWork) -> int:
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


@helper
def _keep_cells(work: PatchWork, cells: int) -> int:
    """List the cells that hold more than a stray point, and count them."""
    points = squares = 0.0
    for number in range(1, cells + 1):
        points += work.sums[number, 0]
        squares += work.sums[number, 0] ** 2
    kept = 0
    for number in range(1, cells + 1):
        if work.sums[number, 0] > 1 or squares < CROWDED * points:
            work.kept[kept] = number
            kept += 1
    return kept


@inline
def _sum_around(work: PatchWork, x: float, y: float, z: float, side: int, out: Floats) -> None:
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
    stride = as_int(count * GOLDEN)
    while True:
        stride += 1
        a, b = stride, count
        while b:
            a, b = b, a % b
        if a == 1:
            return stride


@helper
def fill_patches(
    source: Blocks, count: int, taken: int, centre: Floats, pose: Pose, cell: float, is_flat: bool, work: PatchWork
) -> Patches:
    """Those of `taken` of a cloud's points, which are measured from `centre` and then moved by a pose."""
    patches = patches_in(work.patches, _keep_cells(work, _sum_cells(source, count, taken, centre, pose, cell, work)))
    around = scratch(np.float64, 16)
    stride = _spreading_stride(patches.size) if patches.size else 0
    for place in range((patches.size + LANES - 1) & -LANES):
        own = advance(data(work.sums), work.kept[place * stride % patches.size] * LANES)
        x, y, z = own[1] / own[0], own[2] / own[0], own[3] / own[0]
        for side in 2, 3, 5:
            _sum_around(work, x, y, z, side, around)
            if around[0] >= ENOUGH and (is_flat or _spreads_two_ways(around)):
                break
        normal, patches.flatness[place] = normal_of_sums(around, is_flat)
        for axis, value in enumerate((x, y, z)):
            patches.points[offset_of(place) + axis * LANES] = value * cell
            patches.normals[offset_of(place) + axis * LANES] = normal[axis]
    return patches


@inner_kernel
def patch_work() -> PatchWork:
    """The kernel that calls it must end with `keep_work`."""
    return PatchWork(
        keys=np.empty(1 << SLOT_BITS, np.int64),
        numbers=np.empty(1 << SLOT_BITS, np.int16),
        kept=np.empty(MOST_PATCHES, np.int16),
        sums=np.empty((MOST_PATCHES + 1, LANES)),
        patches=np.empty((7, MOST_PATCHES), np.float32),
    )


@inline
def keep_work(work: PatchWork) -> None:
    """Call it after the last use of any patches."""
    keep_alive(work.keys)
    keep_alive(work.numbers)
    keep_alive(work.sums)
    keep_alive(work.kept)
    keep_alive(work.patches)


@kernel
def thin_to_patches(blocks: np.ndarray, count: int, cell: float, is_flat: bool) -> tuple[np.ndarray, int]:
    """The patches of a tree's points as `patches_in` takes them, and their number."""
    work = patch_work()
    origin, identity = np.zeros(3), scratch(np.float64, 12)
    set_identity(identity)
    patches = fill_patches(data(blocks), count, min(count, 60_000), data(origin), identity, cell, is_flat, work)
    keep_alive(origin)
    keep_work(work)
    return work.patches, patches.size


def thin(points: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The patches of float32 points (n, 3), as plain arrays of points, normals and flatness."""
    array, count = thin_to_patches(build_tree(points).blocks, len(points), cell, False)
    even, normals = (unblock(array[row : row + 3].reshape(-1, 3, LANES), count) for row in (0, 3))
    return np.ascontiguousarray(even), np.ascontiguousarray(normals), array[6, :count].copy()
