"""The one loop that improves a pose, by reweighted least squares. It is built from three parts.

- The correspondences: `match(target, pose, effort, pairs)` fills the `Pairs`, and says whether it made every effort.
- A `Residual` says what is to become 0 in each pair.
- The robust weight: `weigh(distances, lengths, cutoff, width)` gives each pair's cost, and its residual's weight.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, load_block
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Blocks, Floats, Lanes
from cloudindex.kernels.vector import LANES, if_below, load, maximum, minimum, muladd, reciprocal, spread, store, total
from cloudindex.poses.fit.steps import UNKNOWNS, Freedom, add_residuals, solve, take_step
from cloudindex.poses.geometry.pose import POSE_SIZE, SHIFT, Pose, copy_values, scale_of

# What a sample can tell shrinks as it grows, so these two are divided by its size, and by the root of that.
TOLERANCE = 0.3  # It ends when the cost changes by less than this share. Less takes more steps for nearer poses.
SMOOTHING = 14.0  # Residuals below this share of their mean weigh alike. More makes misfits pull harder.
EASING = 3.0  # By which each step divides the damping, so that a sphere can turn onto its gentle bumps.
STEPS_A_SEARCH = 2  # More go further on pairs that grow stale.
PAIR_FLOATS = 8 * LANES
FIRST, FRESH, HASTY = range(3)  # The efforts of a match: with no earlier pairs; from those; or only near those.


class Pairs(NamedTuple):
    """Points under a pose, each with what it meets."""

    points: Blocks
    directions: Blocks
    """From what it meets: the offset of a point, or the gradient of the distance to a surface."""
    distances: Floats
    masses: Floats
    """How much each counts."""
    blocks: int


@inline
def pairs_in(room: Floats, blocks: int) -> Pairs:
    """In `PAIR_FLOATS` values for each block."""
    size = blocks * LANES
    return Pairs(room, advance(room, 3 * size), advance(room, 6 * size), advance(room, 7 * size), as_int(blocks))


@inline
def first_blocks(pairs: Pairs, blocks: int) -> Pairs:
    """Fewer of them, in the same room."""
    return Pairs(pairs.points, pairs.directions, pairs.distances, pairs.masses, as_int(blocks))


class Schedule(NamedTuple):
    """How one fit goes."""

    steps: int
    damping: float
    """Keeps the first steps short along surfaces, where the distance does not change."""
    momentum: float
    """The share of the earlier steps that is added to the next, by Nesterov's method."""
    cutoff: float
    """A pair that is further apart counts no more, and does not pull."""
    narrowing: float
    """What each step multiplies the cutoff by. Unless that is 1, costs do not compare, and the last pose is kept."""
    hopeless: float
    """It gives up on a cost that is still above this after a step."""


class Residual(NamedTuple):
    """`of(target, pairs, block, row)` gives some residuals, the lengths by which they are weighed, and their slopes."""

    of: Callable[..., Any]
    rows: int
    is_relative: bool
    """Whether distances count in the moved points' own units, so that shrinking those earns nothing."""


@inline
def _across(target: Any, pairs: Pairs, block: int, row: int) -> Any:
    distances = load(pairs.distances, block * LANES)
    return distances, distances, load_block(pairs.directions, block, NO_SHIFT)


TO_SURFACE = Residual(_across, rows=1, is_relative=True)


@inline
def capped(distances: Lanes, lengths: Lanes, cutoff: float, width: float) -> tuple[Lanes, Lanes]:
    """The cost is the distance itself, into which these weights turn the squares."""
    return minimum(distances, cutoff), if_below(distances, cutoff, reciprocal(maximum(lengths, width)) * width, 0)


@inline
def biweight(distances: Lanes, lengths: Lanes, cutoff: float, width: float) -> tuple[Lanes, Lanes]:
    """Tukey's weights. A pair earns a credit, as a negative cost, which falls to nothing at the cutoff."""
    shares = distances * (1 / cutoff)
    near = maximum(1 - shares * shares, 0)
    return near * -1, near * near


def optimiser(match: Callable[..., bool], residual: Residual, weigh: Callable[..., Any]) -> Callable[..., float]:
    """A helper of (target, pairs, freedom, schedule, pose), which improves the pose and returns its cost."""
    residual_of, rows, is_relative = residual

    @inline
    def cost_of(pairs: Pairs, cutoff: float) -> tuple[float, float]:
        costs = masses = spread(np.float32(0))
        for at in range(0, pairs.blocks * LANES, LANES):
            distances, own = load(pairs.distances, at), load(pairs.masses, at)
            costs, masses = muladd(weigh(distances, distances, cutoff, cutoff)[0], own, costs), masses + own
        return np.float64(total(costs)), np.float64(total(masses))

    @helper
    def find_step(
        target: Any, pairs: Pairs, freedom: Freedom, cutoff: float, width: float, damping: float, step: Floats
    ) -> None:
        sums, unit = scratch(np.float32, 1024), 1 / freedom.size
        mass = zeros = spread(np.float32(0))
        for entry in range(8 * UNKNOWNS):
            store(sums, entry * LANES, zeros)
        for block in range(pairs.blocks):
            x, y, z = load_block(pairs.points, block, NO_SHIFT)
            distances, masses = load(pairs.distances, block * LANES), load(pairs.masses, block * LANES)
            for row in range(rows):
                residuals, lengths, slopes = residual_of(target, pairs, block, row)
                weights = weigh(distances, lengths, cutoff, width)[1] * masses
                residuals = if_below(0, weights, residuals * unit, 0)
                add_residuals(
                    sums, (x * unit, y * unit, z * unit), slopes, residuals, residuals * -is_relative, weights
                )
                mass += weights
        solve(sums, max(damping, 1e-7) * total(mass), freedom.is_free, step)

    @helper
    def optimise(target: Any, pairs: Pairs, freedom: Freedom, schedule: Schedule, pose: Pose) -> float:
        trial, step, speed = scratch(np.float64, 12), scratch(np.float64, 7), scratch(np.float64, 7)
        copy_values(pose, trial, POSE_SIZE)
        samples, cutoff, damping = pairs.blocks * LANES, schedule.cutoff, schedule.damping
        best = checked = np.inf
        for number in range(schedule.steps + 1):
            effort = FIRST if number == 0 else HASTY if number % STEPS_A_SEARCH else FRESH
            is_fresh = match(target, trial, effort, pairs)
            cost, mass = cost_of(pairs, cutoff)
            width = max(SMOOTHING / np.sqrt(samples) * cost / mass / rows, 1e-36)
            cost /= scale_of(trial) if is_relative else 1
            if (cost < best or schedule.narrowing != 1) and abs(cost) + abs(trial[SHIFT]) < np.inf:
                best = cost
                copy_values(trial, pose, POSE_SIZE)
            is_settled = is_fresh and not abs(cost - checked) > cost * TOLERANCE / samples
            if number == schedule.steps or is_settled or not best or (number and best > schedule.hopeless):
                break
            checked = cost if is_fresh else checked
            find_step(target, pairs, freedom, cutoff, width, damping, step)
            for unknown in range(UNKNOWNS):
                speed[unknown] = step[unknown] + (schedule.momentum * speed[unknown] if number else 0)
                step[unknown] += schedule.momentum * speed[unknown]
            take_step(step, freedom, trial)
            cutoff, damping = cutoff * schedule.narrowing, damping / EASING
        return best

    return optimise
