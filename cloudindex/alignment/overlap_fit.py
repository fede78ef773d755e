"""Fits oriented points to a `Surface` that only some of them lie on.

A point earns credit from 0 to 1: for lying near the plane of its nearest patch, over that patch, and facing the same
way. Points without credit do not pull, so the parts that the two do not share leave the pose alone.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.patches import Patches
from cloudindex.alignment.pose import POSE_SIZE, SHIFT, Pose, copy_values, move, scale_of
from cloudindex.alignment.steps import (
    MOST_BLOCKS,
    Freedom,
    NormalEquations,
    add_residuals,
    clear,
    damp,
    solve,
    take_step,
)
from cloudindex.alignment.surface import CENTRE, FLATNESS, NORMAL, WORTH, Surface, nearest_patches
from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Lanes
from cloudindex.kernels.vector import LANES, absolute, if_below, load, maximum, minimum, sqrt, store, total

OVER_PATCH = 1.1  # Cells along a patch within which a point has full credit. It has none at one and a half times that.
AGREEING = 0.9  # The cosine between normals for full credit. Noise and edges make a stricter one lose true points.
DISAGREEING = 0.6  # The cosine for none.
ALIKE = 0.95  # The cosine between normals that face the same way.
RARE = 0.04  # The share of a surface that faces one way if it is round. Rarer normals are worth no more.
DAMPING = 0.002  # Keeps a fit from sliding along a plane by chance.


class Shared(NamedTuple):
    """What some points share with a surface."""

    credit: float
    """Their mean credit, each times the worth of its patch."""
    purity: float
    """That over what it would be if all that lie over a nearby patch lay on it. Surfaces that cross have little."""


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


@inline
def _ramp(values: Lanes, none: float, full: float) -> Lanes:
    return minimum(maximum((values - none) * (1 / (full - none)), 0), 1)


@helper
def _credit(
    surface: Surface, patches: Patches, blocks: int, pose: Pose, width: float, size: float, out: NormalEquations
) -> Shared:
    """Measure some blocks. With a `size`, it also fills the equations of a step."""
    moved, turned, slopes = scratch(np.float32, 384), scratch(np.float32, 384), scratch(np.float32, 384)
    residuals, weights, found = scratch(np.float32, 128), scratch(np.float32, 128), scratch(np.float32, 128)
    turn = scratch(np.float64, 12)
    for entry in range(POSE_SIZE):
        turn[entry] = pose[entry] / scale_of(pose) if entry < SHIFT else 0
    clear(out)
    credit = covered = mass = 0.0
    for first in range(0, blocks, MOST_BLOCKS):
        count = min(blocks - first, MOST_BLOCKS)
        move(advance(patches.points, first * BLOCK), count, pose, moved)
        move(advance(patches.normals, first * BLOCK), count, turn, turned)
        for block in range(count):
            nearest_patches(surface, moved, block, CENTRE, WORTH + 1, found)
            x, y, z = load_block(moved, block, NO_SHIFT)
            x, y, z = x - load(found, 0), y - load(found, 16), z - load(found, 32)
            a, b, c = load_block(found, 1, NO_SHIFT)
            u, v, w = load_block(turned, block, NO_SHIFT)
            across = x * a + y * b + z * c
            along = sqrt(maximum(length(x, y, z, False) - across * across, 0)) * (1 / surface.cell)
            trust = load(found, (FLATNESS - CENTRE) * LANES) * load(patches.flatness, (first + block) * LANES)
            facing = _ramp(absolute(a * u + b * v + c * w), DISAGREEING, AGREEING)
            over = _ramp(along, 1.5 * OVER_PATCH, OVER_PATCH) * if_below(0.5, a * a + b * b + c * c, 1, 0)
            near = maximum(1 - across * across * (1 / width**2), 0) * over
            doubt = 1 - sqrt(trust)
            earned = near * (facing + (0.5 - facing) * doubt)
            credit += total(earned * load(found, (WORTH - CENTRE) * LANES))
            covered += total(over * (1 - 0.5 * doubt) * load(found, (WORTH - CENTRE) * LANES))
            if size:
                store(weights, block * LANES, earned * near)
                store(residuals, block * LANES, if_below(0, earned, across * (1 / size), 0))
                mass += total(earned * near)
                for axis, slope in enumerate((a, b, c)):
                    store(slopes, block * BLOCK + axis * LANES, slope)
        if size:
            add_residuals(moved, count, residuals, slopes, weights, 1 / size, out)
    damp(out, DAMPING * mass)
    return Shared(credit=credit / (blocks * LANES), purity=credit / (covered + 1))


@helper
def fit_overlap(
    surface: Surface,
    patches: Patches,
    blocks: int,
    freedom: Freedom,
    steps: int,
    widths: tuple[float, float],
    pose: Pose,
) -> Shared:
    """Improve a pose, while the distance that earns credit narrows from one width to the other."""
    equations = NormalEquations(matrix=scratch(np.float64, 49), gradient=scratch(np.float64, 7))
    step = scratch(np.float64, 7)
    trial = scratch(np.float64, 12)
    wide, narrow = widths
    for number in range(steps):
        width = wide * (narrow / wide) ** (number / steps)
        if not _credit(surface, patches, blocks, pose, width, freedom.size, equations).credit:
            break
        solve(equations, freedom.is_free, step)
        take_step(step, 1.0, freedom, pose, trial)
        copy_values(trial, pose, POSE_SIZE)
    return _credit(surface, patches, blocks, pose, narrow, 0.0, equations)
