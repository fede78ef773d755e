"""A small change of pose, and the least-squares problem that gives one.

A step has seven unknowns: turns about x, y and z, shifts along them in units of the clouds' size, and the logarithm
of a scale.
"""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.types import Floats, Integers, Lanes
from cloudindex.kernels.vector import LANES, load, muladd, store, total
from cloudindex.poses.geometry.pose import SHIFT, Pose, compose, scale_of

UNKNOWNS = 7
FIRST_SHIFT = 3
SCALE = 6
LONGEST_STEP = 0.5  # In radians and sizes. A longer step converges sooner, or jumps into another minimum.


class Freedom(NamedTuple):
    """How a pose may change."""

    is_free: Integers
    """For each unknown."""
    size: float
    least_scale: float
    greatest_scale: float


@inline
def add_residuals(sums: Floats, arms: Any, slopes: Any, residuals: Lanes, growth: Lanes, weights: Lanes) -> None:
    """Add a block's weighted squares to the lanes of an 8 x 8 matrix, whose last column is the gradient.

    `arms` are its points in sizes, `slopes` the residuals' gradients, and `growth` what else a scale does to them.
    """
    (x, y, z), (a, b, c) = arms, slopes
    terms = y * c - z * b, z * a - x * c, x * b - y * a, a, b, c, x * a + y * b + z * c + growth, residuals
    for row in range(UNKNOWNS):
        weighted = terms[row] * weights
        for column in range(UNKNOWNS + 1):
            if column >= row:
                at = (8 * row + column) * LANES
                store(sums, at, muladd(weighted, terms[column], load(sums, at)))


@helper
def solve(sums: Floats, damping: float, is_free: Integers, step: Floats) -> None:
    """The best step of the free unknowns, by elimination. `damping` charges for its length."""
    system, free = scratch(np.float64, 64), scratch(np.int64, 8)
    count = 0
    for unknown in range(UNKNOWNS):
        free[count], step[unknown] = unknown, 0
        count += is_free[unknown]
    free[count] = UNKNOWNS
    for row in range(count):
        for column in range(row, count + 1):  # By symmetry, only the upper half is needed.
            system[8 * row + column] = total(load(sums, (8 * free[row] + free[column]) * LANES))
        # A turn or a scale moves points a third as much along any axis, in squares.
        charge = damping if FIRST_SHIFT <= free[row] < SCALE else damping / 3
        system[9 * row] += 1e-6 * system[9 * row] + charge + 1e-300
    for pivot in range(count):
        system[9 * pivot] = 1 / system[9 * pivot]
        for row in range(pivot + 1, count):
            factor = system[8 * pivot + row] * system[9 * pivot]
            for column in range(row, count + 1):
                system[8 * row + column] -= factor * system[8 * pivot + column]
    for row in range(count - 1, -1, -1):
        value = system[8 * row + count]
        for column in range(row + 1, count):
            value += system[8 * row + column] * step[free[column]]
        step[free[row]] = -value * system[9 * row]


@inline
def _pose_of_step(step: Floats, size: float, out: Pose) -> None:
    """By the Cayley transform, which keeps a turn about an axis exactly on it."""
    x, y, z = step[0] / 2, step[1] / 2, step[2] / 2
    scale = np.exp(step[SCALE]) if step[SCALE] else 1.0
    factor = 2 * scale / (1 + x * x + y * y + z * z)
    out[0], out[1], out[2] = scale - factor * (y * y + z * z), factor * (x * y - z), factor * (x * z + y)
    out[3], out[4], out[5] = factor * (x * y + z), scale - factor * (x * x + z * z), factor * (y * z - x)
    out[6], out[7], out[8] = factor * (x * z - y), factor * (y * z + x), scale - factor * (x * x + y * y)
    for axis in range(3):
        out[SHIFT + axis] = step[FIRST_SHIFT + axis] * size


@helper
def take_step(step: Floats, freedom: Freedom, pose: Pose) -> None:
    """Move a pose by a step, as far as that is allowed. `step` is used up."""
    longest = LONGEST_STEP
    for row in range(UNKNOWNS):
        longest = max(longest, abs(step[row]))
    for row in range(UNKNOWNS):
        step[row] *= LONGEST_STEP / longest
    if freedom.is_free[SCALE]:
        scale = scale_of(pose)
        step[SCALE] = min(max(step[SCALE], np.log(freedom.least_scale / scale)), np.log(freedom.greatest_scale / scale))
    change = scratch(np.float64, 12)
    _pose_of_step(step, freedom.size, change)
    compose(change, pose, pose)
