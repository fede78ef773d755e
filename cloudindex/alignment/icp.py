"""Refines a pose by iterative closest points, in both directions and in the metric itself.

Each step pairs sampled points, and solves a least-squares problem whose weights turn squares into the metric.
Such steps are safe but short, since a paired point can slide along its surface. So each is lengthened, and a plain
one is taken whenever that makes matters worse.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.correspondences import Correspondences, match
from cloudindex.alignment.pose import POSE_SIZE, Pose, compose, copy_values, invert, scale_of, set_identity
from cloudindex.alignment.steps import FIRST_SHIFT, SCALE, UNKNOWNS, Freedom, NormalEquations, clear, solve, take_step
from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import longest_length
from cloudindex.kernels.jit import as_int, helper
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    if_below,
    lane_numbers,
    load,
    maximum,
    minimum,
    muladd,
    reciprocal,
    spread,
    sqrt,
    store,
    total,
)

GAIN = 2.5  # How many times the least-squares step is taken. More slides further along a surface, or overshoots.
STEPS_A_SEARCH = 3  # Cheap steps between two searches of the trees. More go further on pairs that grow stale.
EXTRAPOLATIONS = 2  # Repeats of a search's whole move. Samples catch on each other, so slides are otherwise slow.


class IcpSettings(NamedTuple):
    """How far a pose is refined."""

    iterations: int
    """Searches of the trees, each with a few steps. Without trees, single steps. With 0 it only estimates."""
    tolerance: float
    """It stops at a step that gains less than this share of the distance."""
    smoothing: float
    """Residuals below this share of their mean weigh alike. More makes misfits pull harder, and the end less exact."""


class Fit(NamedTuple):
    """The distance under a pose, as estimated from some correspondences."""

    distance: float
    variance: float


@helper
def _fit(pairs: Correspondences, metric: PointMetric) -> Fit:
    shifted = scratch(np.float32, 32)
    shifted[LANES] = 0
    distance = variance = 0.0
    for block in range(pairs.blocks):
        x, y, z = load_block(pairs.moved, block, NO_SHIFT)
        u, v, w = load_block(pairs.fixed, block, NO_SHIFT)
        weights = load(pairs.weights, block * LANES)
        residuals = length(x - u, y - v, z - w, metric.is_l1)
        residuals = minimum(sqrt(residuals) if metric.is_l2 else residuals, metric.cutoff)
        block_sum = np.float64(total(residuals * weights))
        distance += block_sum
        # With one sample a stratum, neighbouring strata stand in for repeated draws. The scaling prevents overflow.
        store(shifted, 0, residuals)
        changes = if_below(lane_numbers(weights), LANES - 1, (load(shifted, 1) - residuals) * weights, 0)
        changes = changes * (1 / (block_sum + 1e-37))
        variance += total(changes * changes) * block_sum**2 * (LANES / (LANES - 1) / 2)
    return Fit(distance=distance, variance=variance)


@helper
def _fill_equations(
    pairs: Correspondences, metric: PointMetric, size: float, least: float, out: NormalEquations
) -> None:
    """The reweighted least-squares problem for a step. No residual weighs more than one of `least` sizes."""
    clear(out)
    unit = 1 / size
    for axis in range(3):
        # A residual along one axis depends on that shift, on the turns about the other two axes, and on the scale.
        # Its derivatives by those are 1, a, b and c.
        after, before = (axis + 1) % 3, (axis + 2) % 3
        w = wa = wb = wc = aa = ab = ac = bb = bc = cc = r1 = ra = rb = rc = spread(np.float32(0))
        for block in range(pairs.blocks):
            at_a = block * BLOCK + before * LANES
            at_b = block * BLOCK + after * LANES
            at_c = block * BLOCK + axis * LANES
            a, b, c = load(pairs.moved, at_a), load(pairs.moved, at_b), load(pairs.moved, at_c)
            residual = (c - load(pairs.fixed, at_c)) * unit
            weight = load(pairs.weights, block * LANES)
            u, v = (a - load(pairs.fixed, at_a)) * unit, (b - load(pairs.fixed, at_b)) * unit
            if metric.cutoff < np.inf:
                longest = longest_length(metric) * (unit if metric.is_l1 else unit * unit)
                weight = if_below(length(residual, u, v, metric.is_l1), longest, weight, 0)
            if metric.is_l1:
                weight = weight * reciprocal(maximum(absolute(residual), least))
            elif metric.is_l2:
                weight = weight * reciprocal(maximum(sqrt(length(residual, u, v, False)), least))
            a, b, c = a * unit, b * -unit, c * unit
            ta, tb, tc = weight * a, weight * b, weight * c
            w, wa, wb, wc = w + weight, wa + ta, wb + tb, wc + tc
            aa, ab, ac = muladd(ta, a, aa), muladd(ta, b, ab), muladd(ta, c, ac)
            bb, bc, cc = muladd(tb, b, bb), muladd(tb, c, bc), muladd(tc, c, cc)
            r1, ra = muladd(weight, residual, r1), muladd(ta, residual, ra)
            rb, rc = muladd(tb, residual, rb), muladd(tc, residual, rc)
        unknowns = FIRST_SHIFT + axis, after, before, as_int(SCALE)
        products = (w, wa, wb, wc), (wa, aa, ab, ac), (wb, ab, bb, bc), (wc, ac, bc, cc)
        for row, slope in enumerate((r1, ra, rb, rc)):
            out.gradient[unknowns[row]] += total(slope)
            for column in range(4):
                out.matrix[unknowns[row] * UNKNOWNS + unknowns[column]] += total(products[row][column])


@helper
def _descend(
    pairs: Correspondences, metric: PointMetric, freedom: Freedom, settings: IcpSettings, has_homes: bool, pose: Pose
) -> tuple[float, Fit]:
    """Search once, and improve `pose` by some steps. Returns the distance before, and the fit after."""
    steps = STEPS_A_SEARCH if pairs.query.has_tree and settings.iterations else settings.iterations
    equations = NormalEquations(matrix=scratch(np.float64, 49), gradient=scratch(np.float64, 7))
    step = scratch(np.float64, 7)
    trial = scratch(np.float64, 12)
    mass = 0.0
    for block in range(pairs.blocks):
        mass += total(load(pairs.weights, block * LANES))
    match(pairs, pose, metric.is_l1, True, has_homes)
    first = best = _fit(pairs, metric)
    has_improved = True
    for _ in range(steps if 0 < best.distance < np.inf else 0):
        if has_improved:
            mean_residual = best.distance / mass / freedom.size / (3 if metric.is_l1 else 1)
            _fill_equations(pairs, metric, freedom.size, max(settings.smoothing * mean_residual, 1e-9), equations)
        solve(equations, freedom.is_free, step)
        take_step(step, GAIN if has_improved else 1.0, freedom, pose, trial)
        match(pairs, trial, metric.is_l1, False, True)
        fit = _fit(pairs, metric)
        if fit.distance < best.distance:
            is_settled = fit.distance > best.distance * (1 - settings.tolerance) or fit.distance == 0
            best = fit
            copy_values(trial, pose, POSE_SIZE)
            has_improved = True
            if is_settled:
                break
        elif has_improved:
            has_improved = False
        else:
            break
    return first.distance, best


@helper
def refine_pose(
    pairs: Correspondences, metric: PointMetric, freedom: Freedom, settings: IcpSettings, change: Pose
) -> Fit:
    """Find the `change` that best moves a cloud onto a query near the origin. The samples must be in `pairs`."""
    trial = scratch(np.float64, 12)
    last_move = scratch(np.float64, 12)
    set_identity(trial)
    set_identity(change)
    best = Fit(distance=np.inf, variance=0.0)
    is_extrapolated = False
    for search in range(max(settings.iterations, 1) if pairs.query.has_tree else 1):
        before, fit = _descend(pairs, metric, freedom, settings, search > 0, trial)
        has_gained = fit.distance < (best.distance if is_extrapolated else before) * (1 - settings.tolerance)
        if fit.distance < best.distance:
            invert(change, last_move)
            compose(trial, last_move, last_move)
            copy_values(trial, change, POSE_SIZE)
            best = fit
        if not (has_gained or is_extrapolated):
            break
        copy_values(change, trial, POSE_SIZE)
        is_extrapolated = has_gained
        for _ in range(EXTRAPOLATIONS if is_extrapolated else 0):
            scale = scale_of(last_move) * scale_of(trial)
            if freedom.least_scale <= scale <= freedom.greatest_scale or not freedom.is_free[SCALE]:
                compose(last_move, trial, trial)
    return best
