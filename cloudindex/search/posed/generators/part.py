"""Prepares a query that is part of a shape: a few even probes of its surface, and its box under each rotation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudindex.alignment.options import Alignment, Turning
from cloudindex.alignment.planes import PATCHES, fill_normal, fill_plane_axes
from cloudindex.alignment.rotations import likely_rotations
from cloudindex.alignment.steps import MOST_BLOCKS
from cloudindex.base.metric import L2
from cloudindex.distance.tree import build_tree, unblock
from cloudindex.distance.tree_pairs import tree_neighbours
from cloudindex.kernels.jit import helper, kernel
from cloudindex.kernels.memory import advance, data, keep_alive
from cloudindex.kernels.types import Floats
from cloudindex.kernels.vector import LANES, load, maximum, minimum, muladd, store

SAMPLED = 4500  # Points that stand for a larger part. More take longer to prepare.
ISOLATED = 3.5  # A point is a stray if its neighbours are this many times as far as most. Less cuts thin legs off.
VOXEL = 0.04  # Of the part's size. One point a voxel evens out its density, and larger ones blur its normals.
ROTATIONS = 840  # The 240 that keep an axis, and an even spread, for parts whose planes say little.
UNALIGNED = 0.1  # Added to the misfit of a box whose rotation takes no axes to axes, so that those come later.
FLOOR = 0.06  # The thickness of a floor, and half the gap that sets clutter apart, as a share of the part's size.


class Part(NamedTuple):
    """What the search for a part's place works from."""

    probes: np.ndarray
    """Blocks, each of which is spread over the whole part."""
    size: float
    """Its root-mean-square radius, without strays."""
    reach: float
    """A probe that is further than this from a cloud belongs to something else."""
    axes: np.ndarray
    """Its plane axes, as columns."""
    rotations: np.ndarray
    """From its plane axes to those of the cloud in which it is placed."""
    lows: np.ndarray
    """The lowest corner of its box after each rotation, as (3, rotations and padding)."""
    highs: np.ndarray
    penalties: np.ndarray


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


def _thinned(points: np.ndarray, side: float) -> np.ndarray:
    cells = np.floor(points / max(side, 1e-30)).clip(-(2**19), 2**19).astype(np.int64)
    return points[np.unique(cells @ (1, 1 << 21, 1 << 42), return_index=True)[1]]


@kernel
def plane_axes(blocks: np.ndarray, turning: Turning) -> np.ndarray:
    """Those of a cloud in k-d order, as columns."""
    normals = np.zeros(4 * PATCHES, np.float32)
    axes = np.empty((3, 3))
    count = min(len(blocks), PATCHES)
    for patch in range(count):
        fill_normal(data(blocks[patch * len(blocks) // count]), LANES, data(normals), patch)
    fill_plane_axes(data(normals), count, data(turning.basis), 0 if turning.is_flat else turning.axes, data(axes))
    keep_alive(normals)
    return axes


def _volume(points: np.ndarray, margin: float) -> float:
    return float(np.prod(np.ptp(points, axis=0) / margin + 1))


def _without_surroundings(points: np.ndarray, margin: float, floor_axes: range) -> np.ndarray:
    """The points without a floor, and without clutter that stands apart."""
    rest = points
    for heights in (sign * points[:, axis] for axis in floor_axes for sign in (1, -1)):
        above = points[heights > np.quantile(heights, 0.01) + margin]
        if 4 * len(above) > len(points) and _volume(above, margin) < _volume(rest, margin):
            rest = above
    for axis in range(3):
        ordered = np.sort(rest[:, axis])
        gaps = np.flatnonzero(np.diff(ordered) > 2 * margin)
        low = ordered[gaps[gaps < len(rest) // 5].max(initial=-1) + 1]
        high = ordered[gaps[gaps > len(rest) * 4 // 5].min(initial=len(rest) - 1)]
        rest = rest[(low <= rest[:, axis]) & (rest[:, axis] <= high)]
    return rest


@helper
def fill_corners(points: Floats, count: int, entries: np.ndarray, lows: Floats, highs: Floats) -> None:
    """The boxes around rows of points, under rotations that are given as (9, rotations and padding)."""
    stride = entries.shape[1]
    for at in range(0, stride - LANES, LANES):
        for axis in range(3):
            row = advance(data(entries), 3 * axis * stride + at)
            a, b, c = load(row, 0), load(row, stride), load(row, 2 * stride)
            low = high = a * points[0] + b * points[1] + c * points[2]
            for point in range(0, 3 * count, 3):
                along = muladd(a, points[point], muladd(b, points[point + 1], c * points[point + 2]))
                low, high = minimum(along, low), maximum(along, high)
            store(lows, axis * stride + at, low)
            store(highs, axis * stride + at, high)


@kernel
def _corners(points: np.ndarray, entries: np.ndarray) -> np.ndarray:
    corners = np.zeros((2, 3, entries.shape[1]), np.float32)
    fill_corners(data(points), len(points), entries, data(corners[0]), data(corners[1]))
    return corners


def part_rotations(alignment: Alignment) -> np.ndarray:
    """Those to try between the plane axes of a part and of its cloud."""
    return likely_rotations(np.ones(3), alignment.turning(stored=False).axes, alignment.mirror, ROTATIONS)


def by_entry(rotations: np.ndarray) -> np.ndarray:
    """Rotations as `fill_corners` takes them."""
    return np.ascontiguousarray(np.pad(rotations.reshape(-1, 9), ((0, LANES), (0, 0))).T, np.float32)


def penalties_of(rotations: np.ndarray) -> np.ndarray:
    """What each rotation adds to the misfit of its box, with padding."""
    return np.pad(UNALIGNED * (np.abs(rotations).sum(axis=(1, 2)) > 3.001), (0, LANES)).astype(np.float32)


def _even_probes(ordered: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Runs of points in k-d order are dealt out to the blocks in turn, so that the first few blocks are even too."""
    runs = np.arange(LANES) * MOST_BLOCKS + np.array([0, 4, 2, 6, 1, 5, 3, 7])[:, None]
    rows = ((runs + rng.random(runs.shape)) * len(ordered) / runs.size).astype(np.int64)
    return np.ascontiguousarray(ordered[rows].mT)


def prepare_part(
    points: np.ndarray, alignment: Alignment, reach: float, seed: int, outlines: Sequence[np.ndarray] = ()
) -> Part:
    """Of a cloud near the origin.

    Each rotation comes once for each of the `outlines`, which are ever smaller guesses at the object's points. Without
    any, they are the cloud, and the cloud without its surroundings.
    """
    rng = np.random.default_rng(seed)
    cloud = np.zeros((min(len(points), SAMPLED), 3), np.float32)
    cloud[:, : points.shape[1]] = points[rng.choice(len(points), len(cloud), replace=False)]
    cloud = without_isolated(cloud)
    size = max(float(np.sqrt(cloud.var(axis=0, dtype=np.float64).sum())), 1e-30)
    cloud = _thinned(cloud, VOXEL * size)
    tree = build_tree(cloud)
    turning = alignment.turning(stored=False)
    axes = plane_axes(tree.blocks, turning)
    versions, *smaller = ([np.einsum("pa,ab->pb", own, axes).astype(np.float32)] for own in outlines or [cloud])
    if not outlines:
        floor_axes = range(0) if turning.is_flat else range(2 if alignment.up else 0, 3)
        smaller = [[_without_surroundings(versions[0], FLOOR * size, floor_axes)]]
    for (own,) in smaller:
        if _volume(own, FLOOR * size) < 0.8 * _volume(versions[-1], FLOOR * size):
            versions.append(own)
    rotations = part_rotations(alignment)
    corners = [_corners(np.ascontiguousarray(own), by_entry(rotations))[:, :, :-LANES] for own in versions]
    lows, highs = np.pad(np.dstack(corners), ((0, 0), (0, 0), (0, LANES)))
    rotations = np.tile(rotations, (len(versions), 1, 1))
    return Part(
        probes=_even_probes(unblock(tree.blocks, len(cloud)), rng),
        size=size,
        reach=float(reach),
        axes=axes,
        rotations=rotations,
        lows=np.ascontiguousarray(lows),
        highs=np.ascontiguousarray(highs),
        penalties=penalties_of(rotations),
    )
