"""Fits oriented points to a `Surface` that only some of them lie on.

A point earns credit from 0 to 1: for lying near the plane of its nearest patch, over that patch, and facing the same
way. Points without credit do not pull, so the parts that the two do not share leave the pose alone.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Floats, Lanes
from cloudindex.kernels.vector import LANES, absolute, if_below, load, maximum, minimum, spread, sqrt, store, total
from cloudindex.poses.fit.optimiser import TO_SURFACE, Pairs, Schedule, biweight, optimiser
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.geometry.patches import Patches
from cloudindex.poses.geometry.pose import POSE_SIZE, SHIFT, Pose, copy_values, move, scale_of
from cloudindex.poses.geometry.surface import CENTRE, FLATNESS, WORTH, Surface, nearest_patches

OVER_PATCH = 1.1  # Cells along a patch within which a point has full credit. It has none at one and a half times that.
AGREEING = 0.9  # The cosine between normals for full credit. Noise and edges make a stricter one lose true points.
DISAGREEING = 0.6  # The cosine for none.
DAMPING = 0.002


class Shared(NamedTuple):
    """What some points share with a surface."""

    credit: float
    """Their mean credit, each times the worth of its patch."""
    purity: float
    """That over what it could be. Surfaces that cross have little."""


class _Overlap(NamedTuple):
    surface: Surface
    patches: Patches
    covered: Floats
    """Gets the credit that there would be if all that lie over a nearby patch lay on it."""


@inline
def _ramp(values: Lanes, none: float, full: float) -> Lanes:
    return minimum(maximum((values - none) * (1 / (full - none)), 0), 1)


@helper
def _match(target: _Overlap, pose: Pose, effort: int, pairs: Pairs) -> bool:
    surface, patches = target.surface, target.patches
    turn, found = scratch(np.float64, 12), scratch(np.float32, 128)
    for entry in range(POSE_SIZE):
        turn[entry] = pose[entry] / scale_of(pose) if entry < SHIFT else 0
    move(patches.points, pairs.blocks, pose, pairs.points)
    move(patches.normals, pairs.blocks, turn, pairs.directions)
    covered = spread(np.float32(0))
    for block in range(pairs.blocks):
        nearest_patches(surface, pairs.points, block, CENTRE, WORTH + 1, found)
        x, y, z = load_block(pairs.points, block, NO_SHIFT)
        x, y, z = x - load(found, 0), y - load(found, 16), z - load(found, 32)
        (a, b, c), (u, v, w) = load_block(found, 1, NO_SHIFT), load_block(pairs.directions, block, NO_SHIFT)
        across = x * a + y * b + z * c
        aside = sqrt(maximum(length(x, y, z, False) - across * across, 0)) * (1 / surface.cell)
        over = _ramp(aside, 1.5 * OVER_PATCH, OVER_PATCH) * if_below(0.5, a * a + b * b + c * c, 1, 0)
        worth = over * load(found, (WORTH - CENTRE) * LANES)
        facing = _ramp(absolute(a * u + b * v + c * w), DISAGREEING, AGREEING)
        doubt = 1 - sqrt(load(found, (FLATNESS - CENTRE) * LANES) * load(patches.flatness, block * LANES))
        store(pairs.distances, block * LANES, across)
        store(pairs.masses, block * LANES, worth * (facing + (0.5 - facing) * doubt))
        copy_values(advance(found, BLOCK), advance(pairs.directions, block * BLOCK), BLOCK)
        covered += worth * (1 - 0.5 * doubt)
    target.covered[0] = total(covered)
    return True


_optimise = optimiser(_match, TO_SURFACE, biweight)


@helper
def fit_overlap(
    surface: Surface,
    patches: Patches,
    pairs: Pairs,
    freedom: Freedom,
    steps: int,
    widths: tuple[float, float],
    pose: Pose,
) -> Shared:
    """Improve a pose, while the distance that earns credit narrows from one width to the other."""
    wide, narrow = widths if steps else (widths[1], widths[1])
    narrowing = min((narrow / wide) ** (1 / max(steps, 1)), 0.999)
    target = _Overlap(surface, patches, scratch(np.float64, 1))
    schedule = Schedule(steps=steps, damping=DAMPING, momentum=0.0, cutoff=wide, narrowing=narrowing, hopeless=np.inf)
    credit = -_optimise(target, pairs, freedom, schedule, pose) * scale_of(pose)
    return Shared(credit=credit / (pairs.blocks * LANES), purity=credit / (target.covered[0] + 1))
