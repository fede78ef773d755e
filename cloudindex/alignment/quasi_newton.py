"""Lengthens least-squares steps by what the last ones showed of the curvature: the L-BFGS method."""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.pose import copy_values
from cloudindex.alignment.steps import UNKNOWNS, NormalEquations, solve
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Floats, Integers

MOST_STEPS = 32  # What a `History` can hold.
FIRST_GAIN = 3.0  # How many times the least-squares step the first one is. More slides further, or overshoots.
MOST_GAIN = 4.0
MOST_FLATNESS = 25.0  # The curvature is taken to be at least the least-squares one over this, which bounds a step.


class History(NamedTuple):
    """The steps so far, and the change of the gradient over each."""

    steps: Floats
    changes: Floats


@inline
def _dot(a: Floats, b: Floats) -> float:
    result = 0.0
    for row in range(UNKNOWNS):
        result += a[row] * b[row]
    return result


@inline
def _add(target: Floats, factor: float, source: Floats) -> None:
    for row in range(UNKNOWNS):
        target[row] += factor * source[row]


@helper
def remember(history: History, number: int, step: Floats, last_gradient: Floats, equations: NormalEquations) -> float:
    """Add a step to the history, and return the gain that would have suited it."""
    change = advance(history.changes, number * UNKNOWNS)
    expected_change = scratch(np.float64, 7)
    copy_values(step, advance(history.steps, number * UNKNOWNS), UNKNOWNS)
    for row in range(UNKNOWNS):
        change[row] = equations.gradient[row] - last_gradient[row]
        expected_change[row] = _dot(advance(equations.matrix, row * UNKNOWNS), step)
    expected = _dot(step, expected_change)
    observed = _dot(step, change)
    if observed * MOST_FLATNESS < expected:
        _add(change, 1 / MOST_FLATNESS - observed / expected, expected_change)
    return min(max(expected / _dot(step, change), 1.0), MOST_GAIN)


@helper
def next_step(
    history: History, count: int, equations: NormalEquations, is_free: Integers, gain: float, step: Floats
) -> None:
    """The two loops over `count` remembered steps, around the least-squares step times `gain`."""
    gradient = scratch(np.float64, 7)
    shares = scratch(np.float64, MOST_STEPS)
    copy_values(equations.gradient, gradient, UNKNOWNS)
    for number in range(count - 1, -1, -1):
        taken = advance(history.steps, number * UNKNOWNS)
        change = advance(history.changes, number * UNKNOWNS)
        shares[number] = _dot(taken, gradient) / _dot(taken, change)
        _add(gradient, -shares[number], change)
    solve(NormalEquations(matrix=equations.matrix, gradient=gradient), is_free, step)
    _add(step, gain - 1, step)
    for number in range(count):
        taken = advance(history.steps, number * UNKNOWNS)
        change = advance(history.changes, number * UNKNOWNS)
        _add(step, -shares[number] - _dot(change, step) / _dot(taken, change), taken)
