"""Tests whether two clouds sample one surface, with no threshold.

Pool both clouds. If they sample one surface, which cloud a point's neighbours come from is the toss of a coin. So a
point's run, the number of its own cloud's points that are nearer than any of the other's, is short everywhere. Where
the surfaces part, it is long. Counting distances along the normal several times over shows shallow differences too.
"""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK, build_tree, select_kth
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, scratch
from cloudindex.kernels.types import Blocks, Floats, Integers, Lanes
from cloudindex.kernels.vector import (
    LANES,
    greatest,
    if_below,
    least,
    load,
    maximum,
    minimum,
    muladd,
    store,
    total,
)
from cloudindex.poses.geometry.normals import normal_of_sums

NEIGHBOUR_BLOCKS = 20  # In which a block's points seek their neighbours.
NORMAL_REACH = 1.6  # Of a block's mean radius. Less is noisier, and more rounds off edges and thin walls.
STRETCH = 8.0  # More shows shallower differences, and also the facets of a coarse mesh.
VECTORS_A_CALL = 256


class Runs(NamedTuple):
    """One row for each point of the first cloud, and then of the second."""

    plain: np.ndarray
    stretched: np.ndarray
    normals: np.ndarray


@helper
def _fill_normals(points: Blocks, block: int, near: Integers, count: int, out: Blocks) -> None:
    x, y, z = load_block(points, block, NO_SHIFT)
    radius = total(length(x - total(x) / LANES, y - total(y) / LANES, z - total(z) / LANES, False)) / LANES
    unit = 1 / max(NORMAL_REACH * np.sqrt(radius), 1e-18)
    w = sx = sy = sz = xx = xy = xz = yy = yz = zz = x * 0
    for slot in range(count * LANES):
        at = near[slot >> 4] * BLOCK + (slot & 15)
        u, v, t = (points[at] - x) * unit, (points[at + 16] - y) * unit, (points[at + 32] - z) * unit
        weight = maximum(1 - length(u, v, t, False), 0)
        weight = weight * weight * 4
        a, b, c = u * weight, v * weight, t * weight
        w, sx, sy, sz = w + weight, sx + a, sy + b, sz + c
        xx, xy, xz, yy, yz, zz = xx + a * u, xy + a * v, xz + a * t, yy + b * v, yz + b * t, zz + c * t
    lanes, sums = scratch(np.float32, 160), scratch(np.float64, 10)
    for entry, values in enumerate((w, sx, sy, sz, xx, xy, xz, yy, yz, zz)):
        store(lanes, entry * LANES, values)
    for lane in range(LANES):
        for entry in range(10):
            sums[entry] = lanes[entry * LANES + lane]
        (out[lane], out[lane + 16], out[lane + 32]), _ = normal_of_sums(sums, (0.0, 0.0, np.float64(out[-1])))


@inline
def _lengths(points: Blocks, at: int, own: Any, normals: Any) -> tuple[Lanes, Lanes]:
    """From a block's points to another point: plain, and stretched along their normals."""
    u, v, w = points[at] - own[0], points[at + 16] - own[1], points[at + 32] - own[2]
    plain, across = length(u, v, w, False), u * normals[0] + v * normals[1] + w * normals[2]
    return plain, muladd(across * across, STRETCH**2 - 1, plain)


@helper
def _count_runs(
    points: Blocks, labels: Floats, block: int, near: Integers, count: int, normals: Blocks, out: tuple[Floats, Floats]
) -> None:
    own, facing = load_block(points, block, NO_SHIFT), load_block(normals, 0, NO_SHIFT)
    sides = load(labels, block * LANES)
    plain_other = stretched_other = sides * 0 + np.inf
    for slot in range(count * LANES):
        plain, stretched = _lengths(points, near[slot >> 4] * BLOCK + (slot & 15), own, facing)
        agreement = sides * labels[near[slot >> 4] * LANES + (slot & 15)]
        plain_other = if_below(agreement, 0, minimum(plain, plain_other), plain_other)
        stretched_other = if_below(agreement, 0, minimum(stretched, stretched_other), stretched_other)
    plain_run = stretched_run = sides * 0 - 1
    for slot in range(count * LANES):
        plain, stretched = _lengths(points, near[slot >> 4] * BLOCK + (slot & 15), own, facing)
        is_own = maximum(sides * labels[near[slot >> 4] * LANES + (slot & 15)], 0)
        plain_run += if_below(plain, plain_other, is_own, 0)
        stretched_run += if_below(stretched, stretched_other, is_own, 0)
    store(out[0], block * LANES, maximum(plain_run, 0))
    store(out[1], block * LANES, maximum(stretched_run, 0))


@kernel
def _find_runs(blocks: np.ndarray, labels: np.ndarray, is_flat: bool, runs: np.ndarray, normals: np.ndarray) -> None:
    """`labels` are 1 and -1, and 0 for the padding. `runs` is (2, points), or empty to find only the normals."""
    size = len(blocks)
    boxes = np.full((6, size + LANES), np.inf, np.float32)
    gaps, keys = np.empty(size + LANES, np.float32), np.empty(size + 2 * LANES, np.float32)
    near, own_normals = scratch(np.int64, 64), advance(scratch(np.float32, 64), LANES)
    own_normals[-1] = is_flat
    for block in range(size):
        for axis in range(3):
            values = load(data(blocks), block * BLOCK + axis * LANES)
            boxes[axis, block], boxes[3 + axis, block] = least(values), greatest(values)
    for block in range(size):
        for at in range(0, size, LANES):
            squares = load(data(labels), 0) * 0
            for axis in range(3):
                low, high = load(data(boxes[axis]), at), load(data(boxes[3 + axis]), at)
                gap = maximum(maximum(low - boxes[3 + axis, block], boxes[axis, block] - high), 0)
                apart = (low + high - (boxes[axis, block] + boxes[3 + axis, block])) * 0.05  # Breaks ties.
                squares += gap * gap + apart * apart
            store(data(gaps), at, squares)
            store(data(keys), at, squares)
        limit, _ = select_kth(data(keys), size, min(NEIGHBOUR_BLOCKS, size), np.float32(0), gaps[:size].max())
        near[0] = block
        count = 1
        for other in range(size):
            near[count] = other
            count += gaps[other] <= limit and other != block and count < 63
        _fill_normals(data(blocks), block, near, count, own_normals)
        for entry in range(BLOCK):
            data(normals)[block * BLOCK + entry] = own_normals[entry]
        if len(runs):
            _count_runs(data(blocks), data(labels), block, near, count, own_normals, (data(runs[0]), data(runs[1])))
    keep_alive(keys)


def _runs_of_vectors(pooled: np.ndarray, is_first: np.ndarray) -> Runs:
    runs = np.empty(len(pooled))
    squares = np.square(pooled).sum(axis=1)
    for start in range(0, len(pooled), VECTORS_A_CALL):
        rows = slice(start, start + VECTORS_A_CALL)
        lengths = squares - 2 * pooled[rows] @ pooled.T
        is_own = is_first[rows, None] == is_first
        nearest_other = np.where(is_own, np.inf, lengths).min(axis=1, keepdims=True)
        runs[rows] = (np.count_nonzero(is_own & (lengths < nearest_other), axis=1) - 1).clip(0)
    return Runs(plain=runs, stretched=runs, normals=np.zeros_like(pooled))


def find_runs(first: np.ndarray, second: np.ndarray) -> Runs:
    """Of two clouds near the origin, in any dimension. It takes quadratic time, though little up to 100,000 points."""
    pooled = np.vstack([first, second])
    count, dimension = pooled.shape
    if dimension > SPATIAL:
        return _runs_of_vectors(pooled, np.arange(count) < len(first))
    tree = build_tree(pooled.astype(np.float32))
    labels = np.zeros(len(tree.blocks) * LANES, np.float32)
    labels[:count] = np.where(tree.rows < len(first), 1, -1)
    runs, normals = np.zeros((2, len(labels)), np.float32), np.empty_like(tree.blocks)
    _find_runs(tree.blocks, labels, dimension < SPATIAL, runs if len(second) else runs[:0], normals)
    places = np.empty(count, np.int64)
    places[tree.rows] = np.arange(count)
    return Runs(runs[0, places], runs[1, places], normals.mT.reshape(-1, 3)[places, :dimension])
