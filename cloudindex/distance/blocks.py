"""Arithmetic on blocks of 16 points, which hold their x, y and z apart."""

from typing import Any

import numpy as np

from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import inline
from cloudindex.kernels.memory import prefetch
from cloudindex.kernels.types import Floats, Lanes, Point
from cloudindex.kernels.vector import LANES, absolute, if_below, lane_numbers, load, muladd, store, total

NO_SHIFT: Any = (np.float32(0),) * 3


@inline
def length(x: Lanes, y: Lanes, z: Lanes, l1: bool) -> Any:
    """The L1 or squared L2 lengths of 16 differences."""
    if l1:
        return absolute(x) + absolute(y) + absolute(z)
    return muladd(z, z, muladd(y, y, x * x))


@inline
def load_block(blocks: Floats, block: int, shift: Point) -> Any:
    """The x, y and z of a block, moved by `shift`."""
    at = block * BLOCK
    return load(blocks, at) + shift[0], load(blocks, at + 16) + shift[1], load(blocks, at + 32) + shift[2]


@inline
def block_sum(values: Lanes, block: int, count: int) -> Any:
    """The sum over the lanes of a block that hold points of their own."""
    return total(if_below(lane_numbers(values), count - block * LANES, values, 0))


@inline
def point_lengths(blocks: Floats, block: int, point: Point, l1: bool) -> Any:
    """From one point to each point of a block."""
    at = block * BLOCK
    return length(load(blocks, at) - point[0], load(blocks, at + 16) - point[1], load(blocks, at + 32) - point[2], l1)


@inline
def offset_of(row: int) -> int:
    """Where in blocks a point's x is."""
    return (row >> 4) * BLOCK + (row & 15)


@inline
def point_at(blocks: Floats, row: int) -> Any:
    """A point's x, y and z."""
    at = offset_of(row)
    return blocks[at], blocks[at + 16], blocks[at + 32]


@inline
def gather_blocks(source: Floats, stride: int, blocks: int, shift: Point, points: Floats) -> None:
    """Copy the x, y and z of blocks or of balls, which lie `stride` floats apart, moved by `shift`."""
    for block in range(blocks):
        for axis in range(3):
            store(points, block * BLOCK + axis * LANES, load(source, block * stride + axis * LANES) + shift[axis])


@inline
def prefetch_block(blocks: Floats, block: int) -> None:
    """Start loading a block."""
    for line in range(3):
        prefetch(blocks, block * BLOCK + line * LANES)
