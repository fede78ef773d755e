"""A small change of pose, and the least-squares problem that gives one.

A step has seven unknowns: turns about x, y and z, shifts along them in units of the clouds' size, and the logarithm
of a scale.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.pose import SHIFT, Pose, compose, scale_of
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.types import Floats, Integers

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


class NormalEquations(NamedTuple):
    """The step that solves matrix @ step = -gradient is the best."""

    matrix: Floats
    gradient: Floats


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
