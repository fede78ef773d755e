"""A small change of pose, and the least-squares problem that gives one.

A step has seven unknowns: turns about x, y and z, shifts along them in units of the clouds' size, and the logarithm
of a scale.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.pose import SHIFT, Pose, compose, scale_of
from cloudindex.distance.blocks import NO_SHIFT, load_block
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.types import Blocks, Floats, Integers
from cloudindex.kernels.vector import LANES, load, muladd, spread, sqrt, store, total

UNKNOWNS = 7
FIRST_SHIFT = 3
SCALE = 6
MOST_BLOCKS = 8  # Of points whose residuals are added at a time.
LONGEST_STEP = 0.5  # In radians and sizes. A longer step converges sooner, or jumps into another minimum.


class Freedom(NamedTuple):
    """How a pose may change."""

    is_free: Integers
    """For each unknown."""
    size: float
    least_scale: float
    greatest_scale: float


class NormalEquations(NamedTuple):
    """The step that solves matrix @ step = -gradient is the best."""

    matrix: Floats
    """Only its upper half is read."""
    gradient: Floats


@inline
def clear(equations: NormalEquations) -> None:
    """Make them those of no residuals."""
    for entry in range(UNKNOWNS * UNKNOWNS):
        equations.matrix[entry] = equations.gradient[entry % UNKNOWNS] = 0


@helper
def add_residuals(
    points: Blocks, blocks: int, residuals: Floats, slopes: Blocks, weights: Floats, unit: float, out: NormalEquations
) -> None:
    """Add the weighted squares of some points' distances, which are in units of 1 / `unit`, given their gradients."""
    terms = scratch(np.float32, 1024)  # A row for each unknown's derivatives, and one for the residuals.
    stride = MOST_BLOCKS * LANES
    for block in range(blocks):
        x, y, z = load_block(points, block, NO_SHIFT)
        x, y, z = x * unit, y * unit, z * unit
        a, b, c = load_block(slopes, block, NO_SHIFT)
        residual = load(residuals, block * LANES)
        # A distance counts in the points' own units, so growing them also divides it.
        rows = y * c - z * b, z * a - x * c, x * b - y * a, a, b, c, x * a + y * b + z * c - residual, residual
        root = sqrt(load(weights, block * LANES))
        for row in range(UNKNOWNS + 1):
            store(terms, row * stride + block * LANES, rows[row] * root)
    for row in range(UNKNOWNS):
        for column in range(row, UNKNOWNS + 1):
            sums = spread(np.float32(0))
            for at in range(0, blocks * LANES, LANES):
                sums = muladd(load(terms, row * stride + at), load(terms, column * stride + at), sums)
            if column < UNKNOWNS:
                out.matrix[row * UNKNOWNS + column] += total(sums)
            else:
                out.gradient[row] += total(sums)


@inline
def damp(equations: NormalEquations, weight: float) -> None:
    """Charge for the length of the step. A turn or a scale moves points a third as much along any axis, in squares."""
    for row in range(UNKNOWNS):
        equations.matrix[row * (UNKNOWNS + 1)] += weight * (1 if FIRST_SHIFT <= row < SCALE else 1 / 3)


@helper
def solve(equations: NormalEquations, is_free: Integers, step: Floats) -> None:
    """The step of the free unknowns, by elimination. A turn that changes nothing, as about a line, stays 0."""
    system = scratch(np.float64, 49)
    ridge = 1e-7 * equations.matrix[FIRST_SHIFT * (UNKNOWNS + 1)] + 1e-300
    for row in range(UNKNOWNS):
        for column in range(UNKNOWNS):
            at = row * UNKNOWNS + column
            system[at] = equations.matrix[at] if is_free[row] and is_free[column] else 0.0
        system[row * UNKNOWNS + row] += ridge + 1e-6 * system[row * UNKNOWNS + row]
        step[row] = -equations.gradient[row] if is_free[row] else 0.0
    for pivot in range(UNKNOWNS):
        inverse = 1 / system[pivot * UNKNOWNS + pivot]
        for row in range(pivot + 1, UNKNOWNS if is_free[pivot] else 0):
            factor = system[pivot * UNKNOWNS + row] * inverse  # By symmetry, only the upper half is needed.
            step[row] -= factor * step[pivot]
            for column in range(row, UNKNOWNS):
                system[row * UNKNOWNS + column] -= factor * system[pivot * UNKNOWNS + column]
    for row in range(UNKNOWNS - 1, -1, -1):
        for column in range(row + 1, UNKNOWNS):
            step[row] -= system[row * UNKNOWNS + column] * step[column]
        step[row] /= system[row * UNKNOWNS + row]


@inline
def _pose_of_step(step: Floats, size: float, out: Pose) -> None:
    """By the Cayley transform, which keeps a turn about an axis exactly on it."""
    x, y, z = step[0] / 2, step[1] / 2, step[2] / 2
    scale = np.exp(step[SCALE])
    factor = 2 * scale / (1 + x * x + y * y + z * z)
    out[0], out[1], out[2] = scale - factor * (y * y + z * z), factor * (x * y - z), factor * (x * z + y)
    out[3], out[4], out[5] = factor * (x * y + z), scale - factor * (x * x + z * z), factor * (y * z - x)
    out[6], out[7], out[8] = factor * (x * z - y), factor * (y * z + x), scale - factor * (x * x + y * y)
    for axis in range(3):
        out[SHIFT + axis] = step[FIRST_SHIFT + axis] * size


@helper
def take_step(step: Floats, share: float, freedom: Freedom, pose: Pose, out: Pose) -> None:
    """Move a pose by a multiple of a step, as far as that is allowed. `step` becomes what was taken."""
    longest = LONGEST_STEP
    for row in range(UNKNOWNS):
        longest = max(longest, abs(step[row]) * share)
    for row in range(UNKNOWNS):
        step[row] *= share * LONGEST_STEP / longest
    if freedom.is_free[SCALE]:
        scale = scale_of(pose)
        step[SCALE] = min(max(step[SCALE], np.log(freedom.least_scale / scale)), np.log(freedom.greatest_scale / scale))
    _pose_of_step(step, freedom.size, out)
    compose(out, pose, out)
