"""Measures and improves the pose of some points against a `Surface`."""

import numpy as np

from cloudindex.alignment.pose import POSE_SIZE, Pose, copy_values, move, scale_of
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
from cloudindex.alignment.surface import REACH, Surface, look_up
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Blocks
from cloudindex.kernels.vector import LANES, load, maximum, reciprocal, spread, store, total

DAMPING = 0.0004  # At first. It falls with each good step, so that a sphere can turn onto its gentle bumps.
SMALL_RESIDUAL = 0.1  # Of the cutoff. Smaller residuals weigh alike, which lets a few large ones move the rest.
SETTLED = 0.005  # A step that gains less than this share is the last.


@helper
def mean_distance(surface: Surface, points: Blocks, blocks: int, pose: Pose) -> float:
    """That of some points under a pose, in the surface's units."""
    moved, slopes, distances = scratch(np.float32, 384), scratch(np.float32, 384), scratch(np.float32, 128)
    sums = spread(np.float32(0))
    for first in range(0, blocks, MOST_BLOCKS):
        count = min(blocks - first, MOST_BLOCKS)
        move(advance(points, first * BLOCK), count, pose, moved)
        look_up(surface, moved, count, distances, slopes)
        for block in range(count):
            sums += load(distances, block * LANES)
    return total(sums) / (blocks * LANES)


@helper
def _linearise(
    surface: Surface, points: Blocks, blocks: int, pose: Pose, size: float, damping: float, out: NormalEquations
) -> float:
    """Fill the equations of a step. Returns the mean distance."""
    moved, slopes = scratch(np.float32, 384), scratch(np.float32, 384)
    residuals, weights = scratch(np.float32, 128), scratch(np.float32, 128)
    sums = mass = spread(np.float32(0))
    least = SMALL_RESIDUAL * REACH * surface.cell
    clear(out)
    for first in range(0, blocks, MOST_BLOCKS):
        count = min(blocks - first, MOST_BLOCKS)
        move(advance(points, first * BLOCK), count, pose, moved)
        look_up(surface, moved, count, residuals, slopes)
        for at in range(0, count * LANES, LANES):
            distances = load(residuals, at)
            store(residuals, at, distances * (1 / size))
            store(weights, at, reciprocal(maximum(distances, least)) * least)
            sums += distances
            mass += load(weights, at)
        add_residuals(moved, count, residuals, slopes, weights, 1 / size, out)
    damp(out, damping * total(mass))
    return total(sums) / (blocks * LANES)


@helper
def fit_to_surface(surface: Surface, points: Blocks, blocks: int, freedom: Freedom, steps: int, pose: Pose) -> float:
    """Improve a pose by reweighted Gauss-Newton steps. Returns the mean distance, in the surface's units."""
    equations = NormalEquations(matrix=scratch(np.float64, 49), gradient=scratch(np.float64, 7))
    step = scratch(np.float64, 7)
    trial = scratch(np.float64, 12)
    copy_values(pose, trial, POSE_SIZE)
    best = np.inf
    best_scale = 1.0
    for number in range(steps + 1):
        if number < steps:
            distance = _linearise(
                surface, points, blocks, trial, freedom.size, DAMPING / 3 ** min(number, 4), equations
            )
        else:
            distance = mean_distance(surface, points, blocks, trial)
        # Shrinking the points must earn nothing.
        gain = 1 - distance / scale_of(trial) / (best / best_scale)
        if gain > 0:
            best, best_scale = distance, scale_of(trial)
            copy_values(trial, pose, POSE_SIZE)
            if gain < SETTLED or number == steps:
                break
            solve(equations, freedom.is_free, step)
        elif number == 0:
            break
        take_step(step, 1.0 if gain > 0 else 0.3, freedom, pose, trial)
    return best
