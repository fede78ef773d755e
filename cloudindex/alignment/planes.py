"""The axes along which most of a cloud's surface faces. Unlike principal axes, a part shares them with the whole."""

from typing import Any

import numpy as np

from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import scratch
from cloudindex.kernels.vector import LANES, load, muladd, spread, total

PATCHES = 128  # Normals are (x, y, z, weight), each as this many floats.
KEEP_AXES = 0.9  # The given axes stay if they suit the normals this nearly as well as the best ones.


@helper
def fill_normal(points: Any, count: int, normals: Any, patch: int) -> None:
    """The normal of up to 16 points of one block, with a weight from 0 to 1 for how flat they lie."""
    x: Any
    y: Any
    z: Any
    mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
    for lane in range(count):
        x, y, z = (
            np.float64(points[lane] - points[0]),
            np.float64(points[lane + 16] - points[16]),
            np.float64(points[lane + 32] - points[32]),
        )
        mx, my, mz = mx + x, my + y, mz + z
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    xx, yy, zz = xx - mx * mx / count, yy - my * my / count, zz - mz * mz / count
    xy, xz, yz, unit = xy - mx * my / count, xz - mx * mz / count, yz - my * mz / count, 1 / (xx + yy + zz)
    xx, xy, xz, yy, yz, zz = xx * unit, xy * unit, xz * unit, yy * unit, yz * unit, zz * unit
    # The adjugate has the same eigenvectors, and that of the least variance becomes its first.
    a, b, c, d, e, f = (
        yy * zz - yz * yz,
        xz * yz - xy * zz,
        xy * yz - xz * yy,
        xx * zz - xz * xz,
        xy * xz - xx * yz,
        xx * yy - xy * xy,
    )
    x, y, z = (a, b, c) if a >= max(d, f) else (b, d, e) if d >= f else (c, e, f)
    for _ in range(2):
        x, y, z = a * x + b * y + c * z, b * x + d * y + e * z, c * x + e * y + f * z
    unit, area = 1 / np.sqrt(x * x + y * y + z * z), a + d + f
    # About one less the ratio of the least variance to the middle one.
    flatness = max(1 - (xx * a + xy * b + xz * c) / (area * area), 0.0) ** 4
    known = area > 1e-4 and unit < np.inf
    for axis, value in enumerate((x * unit, y * unit, z * unit, flatness)):
        normals[axis * PATCHES + patch] = value if known else 0.0


@inline
def _cosines(normals: Any, at: int, direction: Any) -> Any:
    x, y, z = load(normals, at), load(normals, PATCHES + at), load(normals, 2 * PATCHES + at)
    return muladd(x, direction[0], muladd(y, direction[1], z * direction[2]))


@inline
def _sharpened(squares: Any) -> Any:
    """A squared cosine to the power 16, which is a half at 12 degrees."""
    for _ in range(4):
        squares = squares * squares
    return squares


@helper
def _support(normals: Any, count: int, direction: Any, across: float) -> float:
    """The weight of the normals along a direction, and the share `across` of those at right angles to it."""
    sums = spread(np.float32(0))
    for at in range(0, count, LANES):
        squares = _cosines(normals, at, direction) * _cosines(normals, at, direction)
        sums = muladd(
            muladd(_sharpened(1 - squares), across, _sharpened(squares)), load(normals, 3 * PATCHES + at), sums
        )
    return total(sums)


@inline
def _column(axes: Any, column: int) -> Any:
    return np.float64(axes[column]), np.float64(axes[3 + column]), np.float64(axes[6 + column])


@inline
def _set_column(axes: Any, column: int, direction: Any) -> None:
    unit = 1 / np.sqrt(direction[0] ** 2 + direction[1] ** 2 + direction[2] ** 2)
    for row in range(3):
        axes[3 * row + column] = direction[row] * unit


@inline
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _find_third_axis(normals: Any, count: int, axes: Any) -> None:
    """Make the commonest normal the third axis, and complete the frame in any way."""
    best = 0.0
    for patch in range(count):
        normal = (
            np.float64(normals[patch]),
            np.float64(normals[PATCHES + patch]),
            np.float64(normals[2 * PATCHES + patch]),
        )
        support = _support(normals, count, normal, 0.5) if normals[3 * PATCHES + patch] > 0 else 0.0
        if support > best:
            best = support
            _set_column(axes, 2, normal)
    for _ in range(2 if best else 0):
        x = y = z = 0.0
        for at in range(0, count, LANES):
            cosines = _cosines(normals, at, _column(axes, 2))
            weights = _sharpened(cosines * cosines) * cosines * load(normals, 3 * PATCHES + at)
            x, y = x + total(weights * load(normals, at)), y + total(weights * load(normals, PATCHES + at))
            z += total(weights * load(normals, 2 * PATCHES + at))
        _set_column(axes, 2, (x, y, z))
    _set_column(axes, 0, _cross(_column(axes, 2), (1.0, 0.0, 0.0) if abs(axes[2]) < 0.7 else (0.0, 1.0, 0.0)))
    _set_column(axes, 1, _cross(_column(axes, 2), _column(axes, 0)))


@helper
def _turn_to_walls(normals: Any, count: int, axes: Any) -> None:
    """Turn about the third axis, to the mode of the normals' angles in a quarter turn."""
    for attempt in range(4):
        (ax, ay, az), (bx, by, bz), real, imaginary = _column(axes, 0), _column(axes, 1), 0.0, 0.0
        for at in range(0, count, LANES):
            u, v = _cosines(normals, at, (ax, ay, az)), _cosines(normals, at, (bx, by, bz))
            weights = load(normals, 3 * PATCHES + at)
            if attempt:
                weights = weights * (_sharpened(u * u) + _sharpened(v * v))
            cos, sin = u * u - v * v, u * v * 2
            real, imaginary = (
                real + total((cos * cos - sin * sin) * weights),
                imaginary + total(cos * sin * 2 * weights),
            )
        angle = np.arctan2(imaginary, real) / 4
        c, s = np.cos(angle), np.sin(angle)
        _set_column(axes, 0, (c * ax + s * bx, c * ay + s * by, c * az + s * bz))
        _set_column(axes, 1, (c * bx - s * ax, c * by - s * ay, c * bz - s * az))


@helper
def fill_plane_axes(normals: Any, count: int, basis: Any, turning_axes: int, axes: Any) -> None:
    """Turn the first `turning_axes` columns of `basis` to where the normals point. Unused normals must be 0."""
    found, given, turned = scratch(np.float64, 9), 0.0, 0.0
    for entry in range(9):
        axes[entry] = found[entry] = basis[entry]
    if turning_axes == 3:
        _find_third_axis(normals, count, found)
    if turning_axes:
        _turn_to_walls(normals, count, found)
    for column in range(turning_axes):
        given += _support(normals, count, _column(basis, column), 0.0)
        turned += _support(normals, count, _column(found, column), 0.0)
    for entry in range(9 if given < KEEP_AXES * turned else 0):
        axes[entry] = found[entry]
