"""Pairs sampled points of each cloud with their nearest neighbours in the other."""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.pose import Pose, invert, move
from cloudindex.distance.blocks import NO_SHIFT, load_block, offset_of, point_at, point_lengths
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import nearest_to_points
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Blocks, Floats, Integers
from cloudindex.kernels.vector import LANES, at_most, first_bit, if_below, least, minimum, muladd, spread, store

ENTRY = 5  # Values for a point in a list: -2 times its coordinates, its squared length, and its offset in the blocks.


class Target(NamedTuple):
    """A cloud in which neighbours are looked up."""

    points: Blocks
    size: int
    has_tree: bool
    lookup: Floats
    """The boxes of its tree. A few points have what `fill_list` makes instead, and are matched in L2."""


class Correspondences(NamedTuple):
    """Blocks of pairs. In the forward ones the query's point is the sample, and in the backward ones the cloud's."""

    query: Target
    cloud: Target
    forward_blocks: int
    blocks: int
    fixed: Blocks
    """The query's side of each pair."""
    moving: Blocks
    """The cloud's side, where it started."""
    moved: Blocks
    """The cloud's side under the pose that was matched last."""
    weights: Floats
    homes: Integers
    """The block of the other cloud's tree in which each sample's neighbour was last found."""


@inline
def copy_point(source: Blocks, at: int, target: Blocks, to: int) -> None:
    """Copy a point between blocks, by the offsets of its x."""
    target[to], target[to + 16], target[to + 32] = source[at], source[at + 16], source[at + 32]


@helper
def fill_list(points: Blocks, count: int, out: Floats) -> None:
    """Lay out a few points near the origin, so that a squared distance takes three multiplications."""
    for row in range(count):
        x, y, z = point_at(points, row)
        entry = advance(out, row * ENTRY)
        entry[0], entry[1], entry[2] = -x - x, -y - y, -z - z
        entry[3] = x * x + y * y + z * z
        entry[4] = offset_of(row)


@helper
def _match_in_list(samples: Blocks, blocks: int, target: Target, out: Blocks) -> None:
    found = scratch(np.float32, 16)
    for block in range(blocks):
        x, y, z = load_block(samples, block, NO_SHIFT)
        offsets = spread(np.float32(0))
        nearest = offsets + np.inf
        for row in range(target.size):
            entry = advance(target.lookup, row * ENTRY)
            lengths = muladd(x, entry[0], muladd(y, entry[1], muladd(z, entry[2], entry[3])))
            offsets = if_below(lengths, nearest, entry[4], offsets)
            nearest = minimum(lengths, nearest)
        store(found, 0, offsets)
        for lane in range(LANES):
            copy_point(target.points, as_int(found[lane]), out, block * BLOCK + lane)


@helper
def match_in_tree(
    samples: Blocks,
    blocks: int,
    target: Target,
    l1: bool,
    searching: bool,
    has_homes: bool,
    homes: Integers,
    out: Blocks,
) -> None:
    """Copy each sample's nearest neighbour to `out`. `homes` get their blocks, and may come with guesses."""
    tree = target.points, target.lookup, target.size
    lengths = scratch(np.float32, 32)
    for block in range(0, blocks if searching else 0, 2):
        count = min(blocks - block, 2) * LANES
        nearest_to_points(
            tree, advance(samples, block * BLOCK), count, l1, has_homes, lengths, advance(homes, block * LANES)
        )
    for row in range(blocks * LANES):
        home = as_int(homes[row])
        in_home = point_lengths(target.points, home, point_at(samples, row), l1)
        copy_point(
            target.points, home * BLOCK + (first_bit(at_most(in_home, least(in_home))) & 15), out, offset_of(row)
        )


@helper
def match(pairs: Correspondences, pose: Pose, l1: bool, searching: bool, has_homes: bool) -> None:
    """Pair all samples anew, with the cloud under a pose.

    Unless `searching`, a neighbour in a tree is sought only in its last block, which costs a tenth as much.
    """
    forward = pairs.forward_blocks
    inverse = scratch(np.float64, 12)
    invert(pose, inverse)
    move(pairs.fixed, forward, inverse, pairs.moved)
    move(advance(pairs.moving, forward * BLOCK), pairs.blocks - forward, pose, advance(pairs.moved, forward * BLOCK))
    for is_backward in range(2):
        first = forward * is_backward
        blocks = pairs.blocks - forward if is_backward else forward
        target = pairs.query if is_backward else pairs.cloud
        samples = advance(pairs.moved, first * BLOCK)
        out = advance(pairs.fixed if is_backward else pairs.moving, first * BLOCK)
        if target.has_tree:
            match_in_tree(samples, blocks, target, l1, searching, has_homes, advance(pairs.homes, first * LANES), out)
        else:
            _match_in_list(samples, blocks, target, out)
    move(pairs.moving, forward, pose, pairs.moved)
