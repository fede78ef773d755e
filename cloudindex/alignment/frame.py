"""A cloud's principal frame, from a sample of its points in blocks."""

from typing import Any

import numpy as np

from cloudindex.distance.blocks import length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.vector import LANES, if_below, load, muladd, sqrt, store, total

# A frame is float64: its centre, its axes as the columns of a matrix, and the standard deviation along each.
CENTRE, AXES, DEVIATIONS, FRAME_SIZE = 0, 3, 12, 15
OUTLIER = 3.0  # Mean radii beyond which a point has no part in the frame.


@inline
def _towards(centre: Any) -> Any:
    return np.float32(-centre[0]), np.float32(-centre[1]), np.float32(-centre[2])


@inline
def _find_inliers(points: Any, blocks: int, centre: Any, inliers: Any) -> float:
    """Set `inliers` to 1 or 0, and `centre` to their mean. Returns their number."""
    count = 0.0
    for axis in range(3):
        centre[axis] = points[axis * LANES]
    for attempt in range(4):
        reach = np.inf
        if attempt:
            radii = 0.0
            for block in range(blocks):
                x, y, z = load_block(points, block, _towards(centre))
                radii += total(sqrt(length(x, y, z, False)) * load(inliers, block * LANES))
            reach = (OUTLIER * radii / count) ** 2
        count = sum_x = sum_y = sum_z = 0.0
        for block in range(blocks):
            x, y, z = load_block(points, block, _towards(centre))
            inside = if_below(reach, length(x, y, z, False), 0, 1)
            store(inliers, block * LANES, inside)
            count += total(inside)
            sum_x, sum_y, sum_z = sum_x + total(x * inside), sum_y + total(y * inside), sum_z + total(z * inside)
        centre[0], centre[1], centre[2] = (
            centre[0] + sum_x / count,
            centre[1] + sum_y / count,
            centre[2] + sum_z / count,
        )
    return count


@inline
def _rotate_columns(matrix: Any, first: int, second: int, stride: int, step: int, cos: float, sin: float) -> None:
    for row in range(3):
        i, j = row * stride + first * step, row * stride + second * step
        matrix[i], matrix[j] = cos * matrix[i] + sin * matrix[j], cos * matrix[j] - sin * matrix[i]


@helper
def fill_frame(points: Any, blocks: int, basis: Any, turning_axes: int, inliers: Any, frame: Any) -> None:
    """Turn the first `turning_axes` columns of `basis` onto the principal axes, largest variance first."""
    count = _find_inliers(points, blocks, frame, inliers)
    moments, covariance, axes = scratch(np.float64, 9), scratch(np.float64, 9), scratch(np.float64, 9)
    for entry in range(9):
        i, j, sums = entry // 3, entry % 3, load(inliers, 0) * 0
        for block in range(blocks):
            first = (load(points, block * BLOCK + i * LANES) - frame[i]) * load(inliers, block * LANES)
            sums = muladd(first, load(points, block * BLOCK + j * LANES) - frame[j], sums)
        moments[entry], axes[entry] = total(sums) / count, basis[entry]
    for entry in range(9):
        covariance[entry] = 0
        for term in range(9):
            covariance[entry] += axes[term // 3 * 3 + entry // 3] * moments[term] * axes[term % 3 * 3 + entry % 3]
    # Jacobi's method. With these angles each pair also ends up in order.
    for sweep in range(15 if turning_axes == 3 else turning_axes // 2):
        i, j = sweep % 3 // 2, min(sweep % 3 + 1, 2)
        angle = np.arctan2(2 * covariance[3 * i + j], covariance[4 * i] - covariance[4 * j]) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        _rotate_columns(covariance, i, j, 3, 1, cos, sin)
        _rotate_columns(covariance, i, j, 1, 3, cos, sin)
        _rotate_columns(axes, i, j, 3, 1, cos, sin)
    for entry in range(9):
        frame[AXES + entry] = axes[entry]
    for axis in range(3):
        frame[DEVIATIONS + axis] = np.sqrt(max(covariance[4 * axis], 0.0))
