"""A cloud's principal frame, from a sample of its points."""

from typing import NamedTuple

import numpy as np

from cloudindex.distance.blocks import length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.types import Blocks, Floats
from cloudindex.kernels.vector import LANES, if_below, load, muladd, spread, sqrt, store, total
from cloudindex.poses.geometry.pose import copy_values, to_origin

OUTLIER = 3.0  # Mean radii beyond which a point has no part in the frame. Fewer would cut real ends off a shape.


class Frame(NamedTuple):
    """Float64 values."""

    centre: Floats
    axes: Floats
    """The columns of a matrix."""
    deviations: Floats
    """The standard deviation along each axis."""


@inline
def _find_inliers(points: Blocks, blocks: int, centre: Floats, inliers: Floats) -> float:
    """Set `inliers` to 1 or 0, and `centre` to their mean. Returns their number."""
    centre[0], centre[1], centre[2] = points[0], points[LANES], points[2 * LANES]
    reach = np.inf
    for _ in range(4):
        count = sum_x = sum_y = sum_z = radii = 0.0
        for block in range(blocks):
            x, y, z = load_block(points, block, to_origin(centre))
            inside = if_below(reach, length(x, y, z, False), 0, 1)
            store(inliers, block * LANES, inside)
            count += total(inside)
            sum_x, sum_y, sum_z = sum_x + total(x * inside), sum_y + total(y * inside), sum_z + total(z * inside)
        for axis, offset in enumerate((sum_x, sum_y, sum_z)):
            centre[axis] += offset / count
        for block in range(blocks):
            x, y, z = load_block(points, block, to_origin(centre))
            radii += total(sqrt(length(x, y, z, False)) * load(inliers, block * LANES))
        reach = (OUTLIER * radii / count) ** 2
    return count


@inline
def _rotate(matrix: Floats, first: int, second: int, stride: int, angle: float) -> None:
    """Turn two rows (with a stride of 1) or columns (3), which start at `first` and `second`, into each other."""
    cos, sin = np.cos(angle), np.sin(angle)
    for at in range(0, 3 * stride, stride):
        a, b = matrix[first + at], matrix[second + at]
        matrix[first + at], matrix[second + at] = cos * a + sin * b, cos * b - sin * a


@helper
def fill_frame(points: Blocks, blocks: int, basis: Floats, turning_axes: int, inliers: Floats, frame: Frame) -> None:
    """Turn the first `turning_axes` columns of `basis` onto the principal axes, largest variance first."""
    count = _find_inliers(points, blocks, frame.centre, inliers)
    moments, covariance = scratch(np.float64, 9), scratch(np.float64, 9)
    for entry in range(9):
        i, j = entry // 3, entry % 3
        sums = spread(np.float32(0))
        for block in range(blocks):
            first = (load(points, block * BLOCK + i * LANES) - frame.centre[i]) * load(inliers, block * LANES)
            sums = muladd(first, load(points, block * BLOCK + j * LANES) - frame.centre[j], sums)
        moments[entry] = total(sums) / count
    for entry in range(9):
        covariance[entry] = 0
        for term in range(9):
            covariance[entry] += basis[term // 3 * 3 + entry // 3] * moments[term] * basis[term % 3 * 3 + entry % 3]
    copy_values(basis, frame.axes, 9)
    # Jacobi's method. With these angles each pair also ends up in order.
    for sweep in range(15 if turning_axes == 3 else turning_axes // 2):
        i, j = sweep % 3 // 2, min(sweep % 3 + 1, 2)
        angle = np.arctan2(2 * covariance[3 * i + j], covariance[4 * i] - covariance[4 * j]) / 2
        _rotate(covariance, i, j, 3, angle)
        _rotate(covariance, 3 * i, 3 * j, 1, angle)
        _rotate(frame.axes, i, j, 3, angle)
    for axis in range(3):
        frame.deviations[axis] = np.sqrt(max(covariance[4 * axis], 0.0))
