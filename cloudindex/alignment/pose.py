"""Poses in kernels: 12 float64, a 3 x 3 matrix by rows and then a shift. The matrix is a scaled rotation or mirror."""

from typing import Any

import numpy as np

from cloudindex.distance.blocks import load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.vector import LANES, muladd, store

SHIFT, POSE_SIZE = 9, 12


@inline
def copy_values(source: Any, target: Any, count: int) -> None:
    """target[:count] = source[:count]"""
    for entry in range(count):
        target[entry] = source[entry]


@inline
def set_identity(pose: Any) -> None:
    """The pose that moves nothing."""
    for entry in range(POSE_SIZE):
        pose[entry] = entry < SHIFT and entry % 4 == 0


@inline
def scale_of(pose: Any) -> float:
    """By how much a pose enlarges."""
    return np.sqrt(pose[0] ** 2 + pose[1] ** 2 + pose[2] ** 2)


@helper
def compose(second: Any, first: Any, out: Any) -> None:
    """The pose that applies `first` and then `second`. `out` may be either."""
    product = scratch(np.float64, 12)
    for row in range(3):
        a, b, c = second[3 * row], second[3 * row + 1], second[3 * row + 2]
        for column in range(3):
            product[3 * row + column] = a * first[column] + b * first[3 + column] + c * first[6 + column]
        product[SHIFT + row] = a * first[SHIFT] + b * first[SHIFT + 1] + c * first[SHIFT + 2] + second[SHIFT + row]
    copy_values(product, out, POSE_SIZE)


@helper
def invert(pose: Any, out: Any) -> None:
    """The pose that undoes another."""
    shrink = 1 / scale_of(pose) ** 2
    for row in range(3):
        out[SHIFT + row] = 0
        for column in range(3):
            out[3 * row + column] = pose[3 * column + row] * shrink
            out[SHIFT + row] -= out[3 * row + column] * pose[SHIFT + column]


@helper
def pose_of_step(step: Any, size: float, out: Any) -> None:
    """From a rotation vector, a shift in units of `size`, and the logarithm of a scale."""
    x, y, z = step[0] / 2, step[1] / 2, step[2] / 2
    scale, squares = np.exp(step[6]), x * x + y * y + z * z
    factor = 2 * scale / (1 + squares)  # The Cayley transform, which keeps a turn about an axis exactly on it.
    out[0], out[1], out[2] = scale - factor * (y * y + z * z), factor * (x * y - z), factor * (x * z + y)
    out[3], out[4], out[5] = factor * (x * y + z), scale - factor * (x * x + z * z), factor * (y * z - x)
    out[6], out[7], out[8] = factor * (x * z - y), factor * (y * z + x), scale - factor * (x * x + y * y)
    for axis in range(3):
        out[SHIFT + axis] = step[3 + axis] * size


@helper
def move_blocks(source: Any, blocks: int, centre: Any, pose: Any, out: Any) -> None:
    """Apply a pose to blocks of points, which are first measured from `centre`. `out` may be `source`."""
    shift = np.float32(-centre[0]), np.float32(-centre[1]), np.float32(-centre[2])
    single = scratch(np.float32, 12)
    copy_values(pose, single, POSE_SIZE)
    for block in range(blocks):
        x, y, z = load_block(source, block, shift)
        for axis in range(3):
            moved = muladd(x, single[3 * axis], muladd(y, single[3 * axis + 1], z * single[3 * axis + 2]))
            store(out, block * BLOCK + axis * LANES, moved + single[SHIFT + axis])
