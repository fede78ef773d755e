"""Normals, and the axes along which most of them point. Unlike principal axes, a part shares those with the whole."""

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, load_block, offset_of
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.types import Blocks, Floats, Lanes, Point
from cloudindex.kernels.vector import LANES, load, muladd, spread, total
from cloudindex.poses.geometry.pose import copy_values

NORMALS = 128  # The most from which such axes are found.
KEEP_AXES = 0.9  # The given axes stay if they suit the normals this nearly as well as the best ones.


@inline
def cross(a: Point, b: Point) -> Point:
    """The cross product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def dot(a: Point, b: Point) -> float:
    """The dot product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def covariance_of_sums(sums: Floats) -> tuple[Point, Point, Point]:
    """From the count, the sums and the sums of products of some points. Its trace is 1, or else it is NaN."""
    count = sums[0]
    x, y, z = sums[1] / count, sums[2] / count, sums[3] / count
    xx, xy, xz = sums[4] / count - x * x, sums[5] / count - x * y, sums[6] / count - x * z
    yy, yz, zz = sums[7] / count - y * y, sums[8] / count - y * z, sums[9] / count - z * z
    unit = 1 / (xx + yy + zz) if count >= 4 and xx + yy + zz > 1e-6 else np.nan
    return (xx * unit, xy * unit, xz * unit), (xy * unit, yy * unit, yz * unit), (xz * unit, yz * unit, zz * unit)


@inline
def _thickened(row: Point, plane: Point, axis: int) -> Point:
    """A row of a covariance, half of whose trace is moved to the normal of a plane, if there is one."""
    kept, added = 1 - dot(plane, plane) / 2, plane[axis] / 2
    return kept * row[0] + added * plane[0], kept * row[1] + added * plane[1], kept * row[2] + added * plane[2]


@helper
def normal_of_sums(sums: Floats, plane: Point) -> tuple[Point, float]:
    """The normal for such sums, and from 0 to 1 how flat the points lie. A line gives zeros.

    `plane` is zeros, or the normal of a plane in which the whole cloud lies. Its own normals then lie in that plane.
    """
    rows = covariance_of_sums(sums)
    first, second, third = _thickened(rows[0], plane, 0), _thickened(rows[1], plane, 1), _thickened(rows[2], plane, 2)
    # The adjugate has the same eigenvectors, and that of the least variance becomes its first.
    a, b, c = cross(second, third), cross(third, first), cross(first, second)
    normal = a if a[0] >= max(b[1], c[2]) else b if b[1] >= c[2] else c
    for _ in range(2):
        normal = dot(a, normal), dot(b, normal), dot(c, normal)
    unit = 1 / np.sqrt(dot(normal, normal))
    area = a[0] + b[1] + c[2]
    flatness = max(1 - dot(first, a) / area**2, 0.0) ** 4  # From the ratio of the least variance to the middle one.
    if not (area > 1e-4 and unit < np.inf):
        return (0.0, 0.0, 0.0), 0.0
    return (normal[0] * unit, normal[1] * unit, normal[2] * unit), flatness


@inline
def along(direction: Point, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """The dot products of some vectors with a direction."""
    return muladd(x, direction[0], muladd(y, direction[1], z * direction[2]))


@inline
def _cosines(normals: Blocks, at: int, direction: Point) -> Lanes:
    x, y, z = load_block(normals, at >> 4, NO_SHIFT)
    return along(direction, x, y, z)


@inline
def _sharpened(squares: Lanes) -> Lanes:
    """A squared cosine to the power 16, which is a half at 12 degrees."""
    for _ in range(4):
        squares = squares * squares
    return squares


@helper
def _support(normals: Blocks, weights: Floats, count: int, direction: Point, across: float) -> float:
    """The weight of the normals along a direction, and the share `across` of those at right angles to it."""
    sums = spread(np.float32(0))
    for at in range(0, count, LANES):
        squares = _cosines(normals, at, direction) * _cosines(normals, at, direction)
        sums += muladd(_sharpened(1 - squares), across, _sharpened(squares)) * load(weights, at)
    return total(sums)


@inline
def _every(values: Floats, first: int, stride: int) -> Point:
    return np.float64(values[first]), np.float64(values[first + stride]), np.float64(values[first + 2 * stride])


@inline
def _set_column(axes: Floats, column: int, direction: Point) -> None:
    for row in range(3):
        axes[3 * row + column] = direction[row] / np.sqrt(dot(direction, direction))


@helper
def _find_third_axis(normals: Blocks, weights: Floats, count: int, axes: Floats) -> None:
    """Make the commonest normal the third axis, and complete the frame in any way."""
    best = 0.0
    for patch in range(count):
        normal = _every(normals, offset_of(patch), LANES)
        support = _support(normals, weights, count, normal, 0.5) if weights[patch] > 0 else 0.0
        if support > best:
            best = support
            _set_column(axes, 2, normal)
    for _ in range(2 if best else 0):
        x = y = z = 0.0
        for at in range(0, count, LANES):
            cosines = _cosines(normals, at, _every(axes, 2, 3))
            pulls = _sharpened(cosines * cosines) * cosines * load(weights, at)
            a, b, c = load_block(normals, at >> 4, NO_SHIFT)
            x, y, z = x + total(pulls * a), y + total(pulls * b), z + total(pulls * c)
        _set_column(axes, 2, (x, y, z))
    _set_column(axes, 0, cross(_every(axes, 2, 3), (1.0, 0.0, 0.0) if abs(axes[2]) < 0.7 else (0.0, 1.0, 0.0)))
    _set_column(axes, 1, cross(_every(axes, 2, 3), _every(axes, 0, 3)))


@helper
def _turn_to_walls(normals: Blocks, weights: Floats, count: int, axes: Floats) -> None:
    """Turn about the third axis, to the mode of the normals' angles in a quarter turn."""
    for attempt in range(4):
        a, b = _every(axes, 0, 3), _every(axes, 1, 3)
        real = imaginary = 0.0
        for at in range(0, count, LANES):
            u, v = _cosines(normals, at, a), _cosines(normals, at, b)
            pulls = load(weights, at)
            if attempt:
                pulls = pulls * (_sharpened(u * u) + _sharpened(v * v))
            cos, sin = u * u - v * v, u * v * 2
            real += total((cos * cos - sin * sin) * pulls)
            imaginary += total(cos * sin * 2 * pulls)
        angle = np.arctan2(imaginary, real) / 4
        c, s = np.cos(angle), np.sin(angle)
        _set_column(axes, 0, (c * a[0] + s * b[0], c * a[1] + s * b[1], c * a[2] + s * b[2]))
        _set_column(axes, 1, (c * b[0] - s * a[0], c * b[1] - s * a[1], c * b[2] - s * a[2]))


@helper
def fill_plane_axes(
    normals: Blocks, weights: Floats, count: int, basis: Floats, turning_axes: int, axes: Floats
) -> None:
    """Turn the first `turning_axes` columns of `basis` to where the normals point. Unused weights must be 0."""
    found = scratch(np.float64, 9)
    copy_values(basis, found, 9)
    if turning_axes == 3:
        _find_third_axis(normals, weights, count, found)
    if turning_axes:
        _turn_to_walls(normals, weights, count, found)
    given = turned = 0.0
    for column in range(turning_axes):
        given += _support(normals, weights, count, _every(basis, column, 3), 0.0)
        turned += _support(normals, weights, count, _every(found, column, 3), 0.0)
    copy_values(found if given < KEEP_AXES * turned else basis, axes, 9)
