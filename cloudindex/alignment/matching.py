"""Finds the nearest points of a cloud, for blocks of sampled points."""

from typing import Any

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, load_block, offset_of, point_lengths
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import WAVE, nearest_to_points
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.vector import LANES, at_most, first_bit, if_below, least, minimum, muladd, spread, store

ENTRY = 5  # Values a point in a list: -2 times its coordinates, its squared length, and its offset in the blocks.


@inline
def copy_point(source: Any, at: int, target: Any, to: int) -> None:
    """Copy a point between blocks, by the offsets of its x."""
    target[to], target[to + 16], target[to + 32] = source[at], source[at + 16], source[at + 32]


@helper
def fill_list(points: Any, count: int, out: Any) -> None:
    """Lay out a few points near the origin for `match_in_list`."""
    for row in range(count):
        at, entry = offset_of(row), advance(out, row * ENTRY)
        x, y, z = points[at], points[at + 16], points[at + 32]
        entry[0], entry[1], entry[2], entry[3], entry[4] = -x - x, -y - y, -z - z, x * x + y * y + z * z, at


@helper
def match_in_list(samples: Any, blocks: int, points: Any, listed: Any, count: int, out: Any) -> None:
    """Each sample's nearest of a few points in L2, by comparing all pairs."""
    found = scratch(np.float32, 16)
    for block in range(blocks):
        x, y, z = load_block(samples, block, NO_SHIFT)
        offsets = spread(np.float32(0))
        nearest = offsets + np.inf
        for row in range(count):
            entry = advance(listed, row * ENTRY)
            lengths = muladd(x, entry[0], muladd(y, entry[1], muladd(z, entry[2], entry[3])))
            offsets, nearest = if_below(lengths, nearest, entry[4], offsets), minimum(lengths, nearest)
        store(found, 0, offsets)
        for lane in range(LANES):
            copy_point(points, as_int(found[lane]), out, block * BLOCK + lane)


@helper
def find_blocks(samples: Any, blocks: int, tree: Any, l1: bool, found: Any) -> None:
    """The block of each sample's nearest point in a tree. `found` comes with where it was last time, or -1."""
    lengths = scratch(np.float32, 32)
    for first in range(0, blocks * LANES, WAVE):
        size, own = min(blocks * LANES - first, WAVE), advance(found, first)
        nearest_to_points(tree, advance(samples, 3 * first), size, l1, own[0] >= 0, lengths, own)


@helper
def match_in_blocks(samples: Any, blocks: int, points: Any, l1: bool, found: Any, out: Any) -> None:
    """Each sample's nearest point within its own block of `points`."""
    for row in range(blocks * LANES):
        at, block = offset_of(row), as_int(found[row])
        lengths = point_lengths(points, block, (samples[at], samples[at + 16], samples[at + 32]), l1)
        copy_point(points, block * BLOCK + (first_bit(at_most(lengths, least(lengths))) & 15), out, at)
