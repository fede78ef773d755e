"""Fits some points to a `Surface`."""

from typing import NamedTuple

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import as_single, helper
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.types import Blocks
from cloudindex.kernels.vector import LANES, if_below, load, maximum, minimum, reciprocal, spread, sqrt, store
from cloudindex.poses.fit.optimiser import TO_SURFACE, Pairs, Schedule, capped, optimiser
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.geometry.pose import Pose, move, scale_of
from cloudindex.poses.geometry.surface import NORMAL, REACH, Surface, nearest_patches

DAMPING = 0.001  # See `Schedule`.


class _OnSurface(NamedTuple):
    surface: Surface
    points: Blocks


@helper
def _match(target: _OnSurface, pose: Pose, effort: int, pairs: Pairs) -> bool:
    surface, found = target.surface, scratch(np.float32, 144)
    cutoff = REACH * surface.cell
    move(target.points, pairs.blocks, pose, pairs.points)
    for block in range(pairs.blocks):
        nearest_patches(surface, pairs.points, block, 0, NORMAL, found)
        x, y, z = load_block(pairs.points, block, NO_SHIFT)
        x, y, z = x - load(found, 96), y - load(found, 112), z - load(found, 128)
        (xx, xy, xz), (yy, yz, zz) = load_block(found, 0, NO_SHIFT), load_block(found, 1, NO_SHIFT)
        u, v, w = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
        across = maximum(sqrt(maximum(x * u + y * v + z * w, 0)), 1e-6 * cutoff)
        apart = sqrt(length(x, y, z, False))
        beyond = maximum(sqrt(maximum(apart * apart - across * across, 0)) - surface.patch_radius * surface.cell, 0)
        distances = minimum(across + beyond, 2 * cutoff)
        store(pairs.distances, block * LANES, distances)
        store(pairs.masses, block * LANES, spread(as_single(1 / (pairs.blocks * LANES))))
        inward, outward = reciprocal(across), if_below(0, beyond, reciprocal(apart), 0)
        for axis, slope in enumerate((u * inward + x * outward, v * inward + y * outward, w * inward + z * outward)):
            store(pairs.directions, block * BLOCK + axis * LANES, if_below(distances, cutoff, slope, 0))
    return True


_optimise = optimiser(_match, TO_SURFACE, capped)


@helper
def fit_to_surface(surface: Surface, points: Blocks, pairs: Pairs, freedom: Freedom, steps: int, pose: Pose) -> float:
    """Improve the pose of as many blocks as the pairs have. Returns their mean distance, in the surface's units."""
    schedule = Schedule(
        steps=steps, damping=DAMPING, momentum=0.0, cutoff=REACH * surface.cell, narrowing=1.0, hopeless=np.inf
    )
    return _optimise(_OnSurface(surface, points), pairs, freedom, schedule, pose) * scale_of(pose)
