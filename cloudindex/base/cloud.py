"""What a valid cloud is, and its normalisations."""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.errors import ArgumentError

MAX_POINTS = 500_000_000
MAX_DIMENSION = 1024
MAX_COORDINATE = 1e15  # Squared distances, summed over all dimensions, must fit a float32.
SPATIAL = 3  # Up to this dimension clouds get trees and grids.

Record = dict[str, np.ndarray]
"""The arrays of one prepared cloud, by field."""


class Mesh(NamedTuple):
    """Vertices as three columns of float64, and three vertex numbers for each triangle."""

    vertices: np.ndarray
    triangles: np.ndarray

    def moved(self, transform: np.ndarray) -> "Mesh":
        """The same mesh under a 4 x 4 transform."""
        return Mesh(transformed(self.vertices, transform), self.triangles)


def refuse_masked(value: Any, name: str) -> None:
    """Converting a masked array, or a list of its rows, would bring out the values that it hides."""
    if type(value) is np.ndarray:
        return
    for part in value if isinstance(value, list | tuple) else [value]:
        if type(part) is not list and isinstance(part, np.ma.MaskedArray) and any(np.ma.getmask(part).tobytes()):
            raise ArgumentError(f"{name} has masked values. Drop those rows first.")


def as_array(value: Any, name: str) -> np.ndarray:
    """Any array-like of real numbers as an array, without a copy where it can be helped."""
    refuse_masked(value, name)
    try:
        if hasattr(value, "detach"):  # A tensor, perhaps one that records gradients or holds bfloat16.
            value = value.detach()
            value = value.float() if value.element_size() == 2 else value
        elif hasattr(value, "numpy") and not hasattr(value, "__array__"):  # A tensor of Open3D.
            value = value.numpy()
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ArgumentError(f"{name} is not an array of numbers ({error}). Give equal rows, on the CPU.") from None
    if array.dtype.kind not in "fiu":
        raise ArgumentError(f"{name} holds {array.dtype} values. Give an array of real numbers.")
    return array


def check_shape(shape: tuple[int, ...], name: str, most_points: int = MAX_POINTS) -> None:
    """Refuse a shape that is not (points, dimensions) within the limits."""
    if 0 in shape:
        raise ArgumentError(f"{name} is empty: its shape is {shape}. A cloud needs at least one point.")
    if len(shape) != 2:
        remedy = "Use reshape(1, -1) for one point, reshape(-1, 1) for 1-D points." if len(shape) == 1 else ""
        raise ArgumentError(f"{name} has shape {shape}, but a cloud is (points, dimensions). {remedy or 'Give one.'}")
    if shape[1] > MAX_DIMENSION:
        raise ArgumentError(
            f"{name} has {shape[1]:,} columns, above the limit of {MAX_DIMENSION:,} dimensions. "
            "If its points are columns, transpose it."
        )
    if shape[0] > most_points:
        raise ArgumentError(f"{name} has {shape[0]:,} points, above the limit of {MAX_POINTS:,}. Split or thin it.")


def as_cloud(value: Any, name: str) -> np.ndarray:
    """A checked, contiguous (n, d) array: float32 if that holds the input's type exactly, else float64."""
    array = as_array(value, name)
    check_shape(array.shape, name)
    if not -MAX_COORDINATE <= float(array.min()) <= float(array.max()) <= MAX_COORDINATE:
        row = int(np.argmin((np.abs(array.astype(np.float64)) <= MAX_COORDINATE).all(axis=1)))
        if np.isfinite(array[row]).all():
            raise ArgumentError(f"{name} has a coordinate beyond ±{MAX_COORDINATE:g} in row {row}. Rescale or drop it.")
        raise ArgumentError(
            f"{name} has NaN or infinity in row {row}. Drop such rows: points[np.isfinite(points).all(axis=1)]."
        )
    return np.ascontiguousarray(array, np.float32 if np.can_cast(array.dtype, np.float32) else np.float64)


def check_dimension(shape: tuple[int, ...], name: str, dimension: int, holder: str) -> None:
    """Refuse a cloud whose dimension differs from that of what it is compared with."""
    if shape[1] != dimension:
        remedy = "Transpose it." if shape[0] == dimension else "Choose the coordinate columns, so that both agree."
        raise ArgumentError(
            f"{name} has {shape[1]} columns, but {holder} holds {dimension}-dimensional points. {remedy}"
        )


def _centred(points: np.ndarray, how: str) -> tuple[np.ndarray, np.ndarray, float]:
    """The points less their centre, as (d, n); that centre; and the size that becomes 1."""
    # NumPy reduces long rows many times faster than three-wide columns.
    columns = np.array(points.T, np.float64, order="C")
    low = columns.min(axis=1, keepdims=True)
    columns -= low  # Exact for copies of one point, whose mean might round.
    extents = columns.max(axis=1, keepdims=True)
    if how == "sphere":
        # Rounded to multiples that add up exactly, so that the order of the points has no effect.
        large = extents * (2 * len(points))
        columns -= (centre := ((columns + large) - large).mean(axis=1, keepdims=True))
        size = np.sqrt(np.einsum("ij,ij->j", columns, columns).max())
    else:
        columns -= (centre := extents / 2)
        size = extents.max()
    return columns, (low + centre)[:, 0], size or 1.0


def normalized(points: np.ndarray, how: str) -> np.ndarray:
    """The cloud moved and scaled by one of the NORMALIZATIONS. A cloud with no extent lands on the origin."""
    if how == "none":
        return points
    columns, _, size = _centred(points, how)
    return np.ascontiguousarray((columns / size).T, points.dtype)


def denormalizing(points: np.ndarray, how: str) -> np.ndarray:
    """The 4 x 4 transform from a normalised cloud of up to three dimensions back to these points."""
    transform = np.eye(4)
    if how != "none":
        _, centre, size = _centred(points, how)
        transform[:3, :3] *= size
        transform[: len(centre), 3] = centre
    return transform


def as_given(transform: np.ndarray, fixed: np.ndarray, moving: np.ndarray, how: str) -> np.ndarray:
    """A transform between two normalised clouds, as one between the clouds that they were made from."""
    return denormalizing(fixed, how) @ transform @ np.linalg.inv(denormalizing(moving, how))


def transformed(points: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """A cloud of up to three dimensions, moved by a 4 x 4 transform."""
    dimension = points.shape[-1]
    return points @ transform[:dimension, :dimension].T + transform[:dimension, 3]
