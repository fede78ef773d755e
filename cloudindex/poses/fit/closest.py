"""Iterative closest points, in both directions and in the metric itself.

Steps toward paired points are safe but short, since each point can slide along its surface. So they gather
momentum, which also carries them over the samples that catch on each other.
"""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import NO_SHIFT, length, load_block, offset_of, point_at
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import nearest_to_points
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Blocks, Floats, Integers, Lanes, Point
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    at_most,
    first_bit,
    if_below,
    lane_numbers,
    least,
    load,
    minimum,
    muladd,
    spread,
    sqrt,
    store,
    total,
)
from cloudindex.poses.fit.optimiser import FIRST, HASTY, Pairs, Residual, capped, optimiser
from cloudindex.poses.geometry.pose import (
    POSE_SIZE,
    SHIFT,
    Pose,
    copy_point,
    copy_values,
    invert,
    move,
    set_identity,
    shift_and_move,
)

ENTRY = 5  # Values for a point in a list: -2 times its coordinates, its squared length, and its offset in the blocks.


class Target(NamedTuple):
    """A cloud in which neighbours are looked up."""

    points: Blocks
    size: int
    has_tree: bool
    lookup: Floats
    """The boxes of its tree. A few points have what `fill_list` makes instead, and are matched in L2."""
    shift: Point
    """What takes its points to where a pose leads from."""


class Closest(NamedTuple):
    """Blocks of pairs. In the forward ones the query's point is the sample, and in the backward ones the cloud's."""

    query: Target
    cloud: Target
    metric: PointMetric
    forward_blocks: int
    fixed: Blocks
    """The query's side of each pair."""
    moving: Blocks
    """The cloud's side, as it is stored."""
    homes: Integers
    """The block of the other cloud's tree in which each sample's neighbour was last found."""


@helper
def fill_list(points: Blocks, count: int, out: Floats) -> None:
    """Lay out a few points near the origin, so that a squared distance takes three multiplications."""
    for row in range(count):
        x, y, z = point_at(points, row)
        entry = advance(out, row * ENTRY)
        entry[0], entry[1], entry[2] = -x - x, -y - y, -z - z
        entry[3] = x * x + y * y + z * z
        entry[4] = offset_of(row)


@inline
def _nearer(entry: Floats, points: Any, nearest: Any) -> tuple[Lanes, Lanes]:
    """The least lengths and their offsets, with one more point of a list."""
    lengths = muladd(points[0], entry[0], muladd(points[1], entry[1], muladd(points[2], entry[2], entry[3])))
    return minimum(lengths, nearest[0]), if_below(lengths, nearest[0], entry[4], nearest[1])


@helper
def _match_in_list(samples: Blocks, blocks: int, target: Target, out: Blocks) -> None:
    """Three blocks share the loading of each entry, which would otherwise take most of the time."""
    found, last = scratch(np.float32, 48), blocks - 1
    for block in range(0, blocks, 3):
        first, second = load_block(samples, block, NO_SHIFT), load_block(samples, min(block + 1, last), NO_SHIFT)
        third = load_block(samples, min(block + 2, last), NO_SHIFT)
        a = b = c = spread(np.float32(np.inf)), spread(np.float32(0))
        for row in range(target.size):
            entry = advance(target.lookup, row * ENTRY)
            a, b, c = _nearer(entry, first, a), _nearer(entry, second, b), _nearer(entry, third, c)
        for slot, nearest in enumerate((a, b, c)):
            store(found, slot * LANES, nearest[1])
        for row in range(min(blocks - block, 3) * LANES):
            copy_point(target.points, as_int(found[row]), out, block * BLOCK + offset_of(row))


@helper
def _find_homes(samples: Blocks, blocks: int, target: Target, l1: bool, effort: int, homes: Integers) -> None:
    tree, lengths = (target.points, target.lookup, target.size), scratch(np.float32, 64)
    for block in range(0, blocks, 4):
        count, own = min(blocks - block, 4) * LANES, advance(homes, block * LANES)
        nearest_to_points(tree, advance(samples, block * BLOCK), count, l1, effort != FIRST, lengths, own)


@helper
def _match_in_homes(
    samples: Blocks, blocks: int, target: Target, pose: Pose, l1: bool, homes: Integers, out: Blocks
) -> None:
    """Only there is the target moved by the pose, on which distances in L1 depend."""
    single = scratch(np.float32, 12)
    copy_values(pose, single, POSE_SIZE)
    for row in range(blocks * LANES):
        home, (u, v, w) = as_int(homes[row]), point_at(samples, row)
        x, y, z = load_block(target.points, home, target.shift)
        a = muladd(x, single[0], muladd(y, single[1], muladd(z, single[2], single[SHIFT] - u)))
        b = muladd(x, single[3], muladd(y, single[4], muladd(z, single[5], single[SHIFT + 1] - v)))
        c = muladd(x, single[6], muladd(y, single[7], muladd(z, single[8], single[SHIFT + 2] - w)))
        lengths = length(a, b, c, l1)
        copy_point(
            target.points, home * BLOCK + (first_bit(at_most(lengths, least(lengths))) & 15), out, offset_of(row)
        )


@helper
def match_closest(closest: Closest, pose: Pose, effort: int, pairs: Pairs) -> bool:
    """A hasty match looks only in the block where each neighbour last was, which costs a tenth as much."""
    forward, metric, shift = closest.forward_blocks, closest.metric, closest.cloud.shift
    inverse, unmoved = scratch(np.float64, 12), scratch(np.float64, 12)
    set_identity(unmoved)
    invert(pose, inverse)
    for axis in range(3):
        inverse[SHIFT + axis] -= shift[axis]
    for is_backward in range(2):
        at, blocks = forward * BLOCK * is_backward, pairs.blocks - forward if is_backward else forward
        samples, fixed, moving = advance(pairs.points, at), advance(closest.fixed, at), advance(closest.moving, at)
        homes = advance(closest.homes, at // 3)
        if is_backward:
            shift_and_move(moving, blocks, shift, pose, samples)
            target, out, placed, target_pose = closest.query, fixed, samples, unmoved
        else:
            move(fixed, blocks, inverse, samples)
            target, out, placed, target_pose = closest.cloud, moving, fixed, pose
        if not target.has_tree:
            _match_in_list(samples, blocks, target, out)
            continue
        if effort != HASTY:
            _find_homes(samples, blocks, target, metric.is_l1 and is_backward == 1, effort, homes)
        _match_in_homes(placed, blocks, target, target_pose, metric.is_l1, homes, out)
    shift_and_move(closest.moving, forward, shift, pose, pairs.points)
    for block in range(pairs.blocks):
        for at in range(block * BLOCK, (block + 1) * BLOCK, LANES):
            store(pairs.directions, at, load(pairs.points, at) - load(closest.fixed, at))
        x, y, z = load_block(pairs.directions, block, NO_SHIFT)
        lengths = length(x, y, z, metric.is_l1)
        store(pairs.distances, block * LANES, sqrt(lengths) if metric.is_l2 else lengths)
    return effort != HASTY or not closest.query.has_tree


@inline
def _along_axis(closest: Closest, pairs: Pairs, block: int, axis: int) -> Any:
    offsets, distances = load(pairs.directions, block * BLOCK + axis * LANES), load(pairs.distances, block * LANES)
    zeros = spread(np.float32(0))
    lengths = absolute(offsets) if closest.metric.is_l1 else distances * (closest.metric.is_l2 / 3)
    return offsets, lengths, (zeros + as_int(axis == 0), zeros + as_int(axis == 1), zeros + as_int(axis == 2))


fit_closest = optimiser(match_closest, Residual(_along_axis, rows=3, is_relative=False), capped)


@helper
def variance_of(pairs: Pairs, cutoff: float) -> float:
    """That of the pairs' cost. With one sample a stratum, neighbouring strata stand in for repeated draws."""
    shifted = scratch(np.float32, 32)
    shifted[LANES] = variance = 0.0
    for at in range(0, pairs.blocks * LANES, LANES):
        costs, masses = minimum(load(pairs.distances, at), cutoff), load(pairs.masses, at)
        store(shifted, 0, costs)
        block_sum = total(costs * masses) + 1e-37  # Scaling by it prevents overflow.
        changes = if_below(lane_numbers(costs), LANES - 1, (load(shifted, 1) - costs) * masses * (1 / block_sum), 0)
        variance += total(changes * changes) * block_sum**2 * (LANES / (LANES - 1) / 2)
    return variance
