"""Prepares a query that is part of a shape: a few even probes of its surface, and its box under each rotation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudindex.kernels.jit import helper, kernel
from cloudindex.kernels.memory import advance, data
from cloudindex.kernels.types import Floats
from cloudindex.kernels.vector import LANES, load, maximum, minimum, muladd, store
from cloudindex.poses.fit.table import MOST_BLOCKS
from cloudindex.poses.geometry.patches import plane_axes, thin, without_isolated
from cloudindex.poses.geometry.pose import in_blocks
from cloudindex.poses.geometry.rotations import likely_rotations
from cloudindex.poses.problem import Problem
from cloudindex.search.alignment import Alignment

SAMPLED = 4500  # Points that stand for a larger part. More take longer to prepare.
VOXEL = 0.04  # Of the part's size. One point a voxel evens out its density, and larger ones blur its normals.
ROTATIONS = 840  # The 240 that keep an axis, and an even spread, for parts whose planes say little.
UNALIGNED = 0.1  # Added to the misfit of a box whose rotation takes no axes to axes, so that those come later.
SMALLER = 0.8  # A guess at the object is tried if its box has at most this share of the volume of the one before.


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


def prepare_part(problem: Problem, outlines: Sequence[np.ndarray]) -> Part:
    """Of the query. Each rotation comes once for each of the `outlines`, which are guesses at the object's points."""
    points, rng = problem.points, np.random.default_rng(problem.parameters.seed)
    cloud = np.zeros((min(len(points), SAMPLED), 3), np.float32)
    cloud[:, : points.shape[1]] = points[rng.choice(len(points), len(cloud), replace=False)]
    cloud = without_isolated(cloud)
    size = max(float(np.sqrt(cloud.var(axis=0, dtype=np.float64).sum())), 1e-30)
    even, normals, flatness = thin(cloud, VOXEL * size)
    axes = plane_axes(normals, flatness, problem.turning)
    rotations = part_rotations(problem.alignment)
    corners, volume = [], np.inf
    for own in (np.einsum("pa,ab->pb", own, axes).astype(np.float32, order="C") for own in outlines or [cloud]):
        if (smaller := np.prod(np.ptp(own, axis=0) / size + VOXEL)) < SMALLER * volume:
            corners.append(_corners(own, by_entry(rotations))[:, :, :-LANES])
            volume = smaller
    lows, highs = np.ascontiguousarray(np.pad(np.dstack(corners), ((0, 0), (0, 0), (0, LANES))))
    rotations = np.tile(rotations, (len(corners), 1, 1))
    probes = in_blocks(np.resize(even, (MOST_BLOCKS * LANES, 3)))
    reach = float(problem.parameters.objective.metric.reach)
    return Part(probes, size, reach, axes, rotations, lows, highs, penalties_of(rotations))
