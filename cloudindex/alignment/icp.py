"""Refines a pose by iterative closest points, in both directions and in the metric itself.

Each step matches sampled points, and solves a least-squares problem whose weights turn squares into the metric.
Such steps are safe but short, since a matched point can slide along its surface. So they only precondition a
quasi-Newton method, and a plain one is taken whenever that makes matters worse.
"""

from typing import Any

import numpy as np

from cloudindex.alignment.matching import find_blocks, match_in_blocks, match_in_list
from cloudindex.alignment.pose import (
    POSE_SIZE,
    compose,
    copy_values,
    invert,
    move_blocks,
    pose_of_step,
    scale_of,
    set_identity,
)
from cloudindex.base.options import L1, L2
from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, pointer, scratch
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    if_below,
    lane_numbers,
    load,
    maximum,
    muladd,
    reciprocal,
    sqrt,
    store,
    total,
)

UNKNOWNS = 7  # A step's turns, shifts and scale.
FIRST_GAIN, MOST_GAIN, MOST_FLATNESS = 3.0, 4.0, 25.0
MEMORY, MOST_STEPS = 5, 32
MOST_STEP = 0.5  # In radians, and in sizes.
STEPS_A_SEARCH, LEAP = 3, 2
WORK_A_BLOCK = BLOCK + LANES
"""The floats that `refine_pose` needs for each block of samples."""


@helper
def _objective(moved: Any, fixed: Any, weights: Any, blocks: int, metric: int) -> tuple[float, float, float]:
    """The weighted sum of the pairs' distances, its variance as an estimate, and the sum of the weights."""
    distances, value, variance, mass = scratch(np.float32, 32), 0.0, 0.0, 0.0
    distances[LANES] = 0
    for block in range(blocks):
        x, y, z = load_block(moved, block, NO_SHIFT)
        at, own = block * BLOCK, load(weights, block * LANES)
        lengths = length(x - load(fixed, at), y - load(fixed, at + 16), z - load(fixed, at + 32), metric == L1)
        lengths = sqrt(lengths) if metric == L2 else lengths
        store(distances, 0, lengths)
        block_sum = np.float64(total(lengths * own))
        # With one sample a stratum, neighbouring strata stand in for repeated draws.
        changes = if_below(lane_numbers(own), LANES - 1, (load(distances, 1) - lengths) * own, 0) * (
            1 / (block_sum + 1e-37)
        )
        value, variance = value + block_sum, variance + total(changes * changes) * block_sum**2 * (8 / 15)
        mass += total(own)
    return value, variance, mass


@helper
def _normal_equations(
    moved: Any,
    fixed: Any,
    weights: Any,
    blocks: int,
    metric: int,
    size: float,
    least: float,
    matrix: Any,
    gradient: Any,
) -> None:
    """The reweighted least-squares problem for a step. Lengths are in units of `size`."""
    for entry in range(UNKNOWNS * UNKNOWNS):
        matrix[entry] = 0
    for entry in range(UNKNOWNS):
        gradient[entry] = 0
    unit, terms, places = 1 / size, scratch(np.float64, 5), scratch(np.int64, 4)
    for axis in range(3):
        # A residual along one axis depends on that shift, on the scale, and on the turns about the other two.
        after, before = (axis + 1) % 3, (axis + 2) % 3
        w = wa = wb = wc = aa = ab = ac = bb = bc = cc = r1 = ra = rb = rc = load(weights, 0) * 0
        for block in range(blocks):
            at = block * BLOCK
            a, b, c = load(moved, at + before * LANES), load(moved, at + after * LANES), load(moved, at + axis * LANES)
            residual, weight = (c - load(fixed, at + axis * LANES)) * unit, load(weights, block * LANES)
            if metric == L1:
                weight = weight * reciprocal(maximum(absolute(residual), least))
            elif metric == L2:
                u, v = (a - load(fixed, at + before * LANES)) * unit, (b - load(fixed, at + after * LANES)) * unit
                weight = weight * reciprocal(maximum(sqrt(length(residual, u, v, False)), least))
            a, b, c = a * unit, b * -unit, c * unit
            ta, tb, tc = weight * a, weight * b, weight * c
            w, wa, wb, wc = w + weight, wa + ta, wb + tb, wc + tc
            aa, ab, ac = muladd(ta, a, aa), muladd(ta, b, ab), muladd(ta, c, ac)
            bb, bc, cc = muladd(tb, b, bb), muladd(tb, c, bc), muladd(tc, c, cc)
            r1, ra = muladd(weight, residual, r1), muladd(ta, residual, ra)
            rb, rc = muladd(tb, residual, rb), muladd(tc, residual, rc)
        places[0], places[1], places[2], places[3] = 3 + axis, after, before, 6
        for row, sums in enumerate(
            ((w, wa, wb, wc, r1), (wa, aa, ab, ac, ra), (wb, ab, bb, bc, rb), (wc, ac, bc, cc, rc))
        ):
            terms[0], terms[1], terms[2] = total(sums[0]), total(sums[1]), total(sums[2])
            terms[3], terms[4] = total(sums[3]), total(sums[4])
            for column in range(4):
                matrix[places[row] * UNKNOWNS + places[column]] += terms[column]
            gradient[places[row]] += terms[4]


@helper
def solve(matrix: Any, gradient: Any, free: Any, step: Any) -> None:
    """The step of the free unknowns, by elimination. A turn that changes nothing, as about a line, stays 0."""
    system, ridge = scratch(np.float64, 49), 1e-7 * matrix[3 * UNKNOWNS + 3] + 1e-300
    for row in range(UNKNOWNS):
        for column in range(UNKNOWNS):
            at = row * UNKNOWNS + column
            system[at] = matrix[at] if free[row] and free[column] else 0.0
        system[row * UNKNOWNS + row] += ridge + 1e-6 * system[row * UNKNOWNS + row]
        step[row] = -gradient[row] if free[row] else 0.0
    for pivot in range(UNKNOWNS):
        inverse = 1 / system[pivot * UNKNOWNS + pivot]
        for row in range(pivot + 1, UNKNOWNS if free[pivot] else 0):
            factor = system[pivot * UNKNOWNS + row] * inverse  # By symmetry, only the upper half is needed.
            step[row] -= factor * step[pivot]
            for column in range(row, UNKNOWNS):
                system[row * UNKNOWNS + column] -= factor * system[pivot * UNKNOWNS + column]
    for row in range(UNKNOWNS - 1, -1, -1):
        for column in range(row + 1, UNKNOWNS):
            step[row] -= system[row * UNKNOWNS + column] * step[column]
        step[row] /= system[row * UNKNOWNS + row]


@inline
def take_step(step: Any, share: float, limits: Any, pose: Any, taken: Any, out: Any) -> None:
    """Move a pose by a share of a step, kept within MOST_STEP and the limits of scale. `taken` may be `step`."""
    free, size, smallest, largest = limits
    longest = MOST_STEP
    for row in range(UNKNOWNS):
        longest = max(longest, abs(step[row]))
    for row in range(UNKNOWNS):
        taken[row] = step[row] * (share * MOST_STEP / longest)
    if free[6]:
        scale = scale_of(pose)
        taken[6] = min(max(taken[6], np.log(smallest / scale)), np.log(largest / scale))
    pose_of_step(taken, size, out)
    compose(out, pose, out)


@inline
def _dot(a: Any, b: Any) -> float:
    result = 0.0
    for row in range(UNKNOWNS):
        result += a[row] * b[row]
    return result


@inline
def _add(target: Any, factor: float, source: Any) -> None:
    for row in range(UNKNOWNS):
        target[row] += factor * source[row]


@helper
def _remember(matrix: Any, taken: Any, gradient: Any, last_gradient: Any, memory: Any) -> float:
    """Store a step and the gradient's change. Returns how many times flatter the way was than the matrix says."""
    change, pushed = advance(memory, UNKNOWNS), scratch(np.float64, 7)
    for row in range(UNKNOWNS):
        memory[row], change[row] = taken[row], gradient[row] - last_gradient[row]
        pushed[row] = _dot(advance(matrix, row * UNKNOWNS), taken)
    predicted, observed = _dot(taken, pushed), _dot(taken, change)
    if observed * MOST_FLATNESS < predicted:
        _add(change, 1 / MOST_FLATNESS - observed / predicted, pushed)
    return predicted / _dot(taken, change)


@helper
def _quasi_newton(matrix: Any, gradient: Any, free: Any, memory: Any, count: int, gain: float, step: Any) -> None:
    """The two loops of L-BFGS over `count` remembered steps, around the least-squares step times `gain`."""
    slope, shares = scratch(np.float64, 7), scratch(np.float64, 32)
    copy_values(gradient, slope, UNKNOWNS)
    for number in range(count - 1, max(count - MEMORY, 0) - 1, -1):
        taken, change = advance(memory, 2 * number * UNKNOWNS), advance(memory, (2 * number + 1) * UNKNOWNS)
        shares[number] = _dot(taken, slope) / _dot(taken, change)
        _add(slope, -shares[number], change)
    solve(matrix, slope, free, step)
    _add(step, gain - 1, step)
    for number in range(max(count - MEMORY, 0), count):
        taken, change = advance(memory, 2 * number * UNKNOWNS), advance(memory, (2 * number + 1) * UNKNOWNS)
        _add(step, -shares[number] - _dot(change, step) / _dot(taken, change), taken)


@helper
def _match(query: Any, cloud: Any, samples: Any, pose: Any, l1: bool, searching: bool, work: Any) -> None:
    """Match the samples under a pose, and leave the cloud's side of each pair, moved, at the start of `work`.

    Unless `searching`, a match in a tree stays within its last block. That costs a tenth as much.
    """
    fixed, moving, _, forward, backward = samples
    inverse, origin, behind = scratch(np.float64, 12), scratch(np.float64, 3), forward * BLOCK
    origin[0] = origin[1] = origin[2] = 0
    invert(pose, inverse)
    move_blocks(fixed, forward, origin, inverse, work)
    move_blocks(advance(moving, behind), backward, origin, pose, advance(work, behind))
    for side in range(2):
        target, out = (query, advance(fixed, behind)) if side else (cloud, moving)
        own, count = advance(work, side * behind), backward if side else forward
        if target[2] < 0:
            match_in_list(own, count, target[0], target[1], -target[2], out)
            continue
        found = advance(_found_blocks(samples, work), side * forward * LANES)
        if searching:
            find_blocks(own, count, target, l1, found)
        match_in_blocks(own, count, target[0], l1, found, out)
    move_blocks(moving, forward, origin, pose, work)


@inline
def _found_blocks(samples: Any, work: Any) -> Any:
    return pointer(advance(work, (samples[3] + samples[4]) * BLOCK), np.int32)


@helper
def _descend(
    query: Any, cloud: Any, samples: Any, metric: int, limits: Any, steps: int, pace: Any, work: Any, change: Any
) -> tuple[float, float, float]:
    """Search once, and improve `change` by some steps. Returns the distance before and after, and its variance."""
    fixed, _, weights, forward, backward = samples
    (free, size, _, _), (tolerance, smoothing) = limits, pace
    trial, matrix, memory = scratch(np.float64, 12), scratch(np.float64, 49), scratch(np.float64, 448)
    gradient, last_gradient = scratch(np.float64, 7), scratch(np.float64, 7)
    step, taken = scratch(np.float64, 7), scratch(np.float64, 7)
    copy_values(change, trial, POSE_SIZE)
    first, best, best_variance, remembered, failed = np.inf, np.inf, 0.0, 0, False
    for number in range(min(steps, MOST_STEPS) + 1):
        _match(query, cloud, samples, trial, metric == L1, number == 0, work)
        value, variance, mass = _objective(work, fixed, weights, forward + backward, metric)
        if value < best:
            settled = value > best * (1 - tolerance) or value == 0
            first, best, best_variance, failed, gain = first if number else value, value, variance, False, FIRST_GAIN
            copy_values(trial, change, POSE_SIZE)
            if settled or number == steps:
                break
            least = max(smoothing * value / mass / size / (3 if metric == L1 else 1), 1e-9)
            _normal_equations(work, fixed, weights, forward + backward, metric, size, least, matrix, gradient)
            if number:
                flatness = _remember(matrix, taken, gradient, last_gradient, advance(memory, 2 * remembered * UNKNOWNS))
                gain, remembered = min(max(flatness, 1.0), MOST_GAIN), remembered + 1
            copy_values(gradient, last_gradient, UNKNOWNS)
            _quasi_newton(matrix, gradient, free, memory, remembered, gain, step)
        elif number and not failed:
            failed, remembered = True, 0
            solve(matrix, gradient, free, step)
        else:
            break
        take_step(step, 1.0, limits, change, taken, trial)
    return first, best, best_variance


@helper
def refine_pose(
    query: Any, cloud: Any, samples: Any, metric: int, limits: Any, steps: int, pace: Any, work: Any, change: Any
) -> tuple[float, float]:
    """Find the `change` that best moves a cloud onto a query near the origin. Returns the distance and its variance.

    `query` and `cloud` are trees, and `steps` counts their searches. Or else both have a negative count, and a
    `fill_list` in the place of boxes.
    `samples` is (the query's points, the cloud's, their weights, forward blocks, backward blocks): the forward
    blocks of the query's come filled and the backward ones of the cloud's, and the others take their matches.
    `limits` is (the free unknowns, the pair's size, the least scale, the greatest).
    `pace` is (the share of the distance that a step must gain, the share of the mean residual below which all
    weigh alike). The higher that second one, the more the misfits pull, and the less exact the end.
    """
    found = _found_blocks(samples, work)
    for row in range((samples[3] + samples[4]) * LANES):
        found[row] = -1
    set_identity(change)
    searches, steps = (1, steps) if query[2] < 0 else (steps, STEPS_A_SEARCH)
    trial, move = scratch(np.float64, 12), scratch(np.float64, 12)
    set_identity(trial)
    best, best_variance, leapt = np.inf, 0.0, False
    for _ in range(searches):
        before, value, variance = _descend(query, cloud, samples, metric, limits, steps, pace, work, trial)
        gained = value < (best if leapt else before) * (1 - pace[0])
        if value < best:
            invert(change, move)
            compose(trial, move, move)
            copy_values(trial, change, POSE_SIZE)
            best, best_variance = value, variance
        if not (gained or leapt):
            break
        # Sampled points catch on each other, so along a surface the steps stay short. Leap on the way that they took.
        copy_values(change, trial, POSE_SIZE)
        leapt = gained
        for _ in range(LEAP if leapt else 0):
            if limits[2] <= scale_of(move) * scale_of(trial) <= limits[3] or not limits[0][6]:
                compose(move, trial, trial)
    return best, best_variance
