"""A pose is 12 float64: a 3 x 3 matrix by rows, and then a shift. The matrix is a scaled rotation or reflection."""

from typing import TypeAlias

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import as_single, helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.types import Blocks, Floats, Point
from cloudindex.kernels.vector import LANES, muladd, store

Pose: TypeAlias = Floats
SHIFT = 9
POSE_SIZE = 12


def as_poses(matrices: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Poses (..., 12) from matrices (..., 3, 3) and shifts that broadcast to them."""
    poses = np.empty((*matrices.shape[:-2], POSE_SIZE))
    poses[..., :SHIFT] = matrices.reshape(*poses.shape[:-1], SHIFT)
    poses[..., SHIFT:] = shifts
    return poses


def matrices_of(poses: np.ndarray) -> np.ndarray:
    """The matrices (..., 3, 3) of some poses."""
    return poses[..., :SHIFT].reshape(*poses.shape[:-1], 3, 3)


def as_transforms(poses: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The 4 x 4 matrices of poses that lead from points measured from `starts` to points measured from `ends`."""
    transforms = np.tile(np.eye(4), (*poses.shape[:-1], 1, 1))
    transforms[..., :3, :3] = matrices_of(poses)
    transforms[..., :3, 3] = poses[..., SHIFT:] + ends - (matrices_of(poses) @ starts[..., None])[..., 0]
    return transforms


def composed(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The poses that apply `first` and then `second`, which broadcast."""
    matrices = matrices_of(second)
    return as_poses(matrices @ matrices_of(first), (matrices @ first[..., SHIFT:, None])[..., 0] + second[..., SHIFT:])


@inline
def copy_values(source: Floats, target: Floats, count: int) -> None:
    """target[:count] = source[:count]"""
    for entry in range(count):
        target[entry] = source[entry]


@inline
def set_identity(pose: Pose) -> None:
    """The pose that moves nothing."""
    for entry in range(POSE_SIZE):
        pose[entry] = entry < SHIFT and entry % 4 == 0


@inline
def scale_of(pose: Pose) -> float:
    """By how much a pose enlarges. NaN, for a pose that is missing."""
    return np.sqrt(pose[0] ** 2 + pose[1] ** 2 + pose[2] ** 2)


@helper
def compose(second: Pose, first: Pose, out: Pose) -> None:
    """The pose that applies `first` and then `second`. `out` may be either."""
    product = scratch(np.float64, 12)
    for row in range(3):
        a, b, c = second[3 * row], second[3 * row + 1], second[3 * row + 2]
        for column in range(3):
            product[3 * row + column] = a * first[column] + b * first[3 + column] + c * first[6 + column]
        product[SHIFT + row] = a * first[SHIFT] + b * first[SHIFT + 1] + c * first[SHIFT + 2] + second[SHIFT + row]
    copy_values(product, out, POSE_SIZE)


@helper
def invert(pose: Pose, out: Pose) -> None:
    """The pose that undoes another."""
    shrink = 1 / scale_of(pose) ** 2
    for row in range(3):
        out[SHIFT + row] = 0
        for column in range(3):
            out[3 * row + column] = pose[3 * column + row] * shrink
            out[SHIFT + row] -= out[3 * row + column] * pose[SHIFT + column]


@inline
def to_origin(centre: Floats) -> Point:
    """The shift that takes a point to the origin."""
    return as_single(-centre[0]), as_single(-centre[1]), as_single(-centre[2])


@helper
def shift_and_move(source: Blocks, blocks: int, shift: Point, pose: Pose, out: Blocks) -> None:
    """Shift some points, and then apply a pose. Centring them first keeps float32 precise. `out` may be `source`."""
    single = scratch(np.float32, 12)
    copy_values(pose, single, POSE_SIZE)
    for block in range(blocks):
        x, y, z = load_block(source, block, shift)
        for axis in range(3):
            moved = muladd(x, single[3 * axis], muladd(y, single[3 * axis + 1], z * single[3 * axis + 2]))
            store(out, block * BLOCK + axis * LANES, moved + single[SHIFT + axis])


@inline
def move(source: Blocks, blocks: int, pose: Pose, out: Blocks) -> None:
    """Apply a pose to some points. `out` may be `source`."""
    shift_and_move(source, blocks, NO_SHIFT, pose, out)


@inline
def copy_point(source: Blocks, at: int, target: Blocks, to: int) -> None:
    """Copy a point between blocks, by the offsets of its x."""
    target[to], target[to + 16], target[to + 32] = source[at], source[at + 16], source[at + 32]


@inline
def even_share(number: int) -> float:
    """Shares from 0 to 1, of which any first few are spread evenly. They step by the golden ratio."""
    return (number * 0x9E3779B9 & 0xFFFFFFFF) * 2.0**-32


def in_blocks(points: np.ndarray) -> np.ndarray:
    """Points (n, 3) as float32 blocks. The last point fills the last block."""
    rows = points.take(np.arange(len(points) + -len(points) % LANES), axis=0, mode="clip")
    return np.ascontiguousarray(rows.reshape(-1, LANES, 3).mT, np.float32)
