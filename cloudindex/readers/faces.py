"""The layouts in which programs keep a mesh's faces in an array."""

import numpy as np

from cloudindex.readers.table import Faces

PADDING = -1
USED_VERTICES = 0.9  # The share of its vertices that a mesh's faces are expected to use.


def is_whole(values: np.ndarray) -> bool:
    """Whether all values are whole numbers."""
    return bool((values == np.round(values)).all())


def are_faces(values: np.ndarray) -> bool:
    """Whether rows of whole numbers join up as a mesh's faces do, and as points on a grid do not."""
    if values.shape[1] not in (3, 4) or not is_whole(values) or not 0 <= values.min() <= values.max() <= values.size:
        return False
    corners = values.astype(np.int64)
    used = len(np.unique(corners))
    ends = np.roll(corners, 1, axis=1)
    edges = np.minimum(corners, ends) * (corners.size + 1) + np.maximum(corners, ends)
    is_joined = np.mean(np.unique(edges, return_counts=True)[1] == 2) > 0.5
    return bool(used >= USED_VERTICES * corners.max() and (is_joined or used == corners.size > corners.shape[1]))


def mesh_faces(array: np.ndarray, vertices: int, is_named: bool) -> Faces | None:
    """The array as the faces of so many vertices, if it is. Without a name that says so, it must prove itself."""
    faces = faces_of(array, vertices)
    if faces is None or faces.corners.min() < 0 or not USED_VERTICES * vertices <= faces.corners.max() + 1 <= vertices:
        return None
    if is_named:
        return faces if faces.sizes.max() >= 3 else None
    if array.ndim != 2 or len(array) == vertices or (faces.sizes != 3).any():
        return None
    # Coordinates in whole numbers would often repeat a value within a row, and corners never do.
    distinct = (np.diff(np.sort(faces.corners.reshape(-1, 3), axis=1), axis=1) > 0).all(axis=1).mean()
    return faces if min(distinct, len(np.unique(faces.corners)) / vertices) >= USED_VERTICES else None


def faces_of(array: np.ndarray, vertices: int) -> Faces | None:
    """The faces in an array of whole numbers, or None if it has no known layout.

    They may be rows or columns, padded with -1, or flat. As in VTK, each may start with its number of corners.
    They may count from 1, as in MATLAB.
    """
    if not array.size or not is_whole(array) or np.abs(array).max() > 2**53:
        return None
    array = array.astype(np.int64)
    faces = _from_flat(array) if array.ndim == 1 else _from_rows(array, vertices) if array.ndim == 2 else None
    if faces is None or not len(faces.corners):
        return None
    counts_from_one = faces.corners.min() >= 1 and faces.corners.max() == vertices
    return Faces(faces.corners - int(counts_from_one), faces.sizes)


def _from_rows(array: np.ndarray, vertices: int) -> Faces:
    if len(array) == 3 and array.shape[1] > 4 and array.shape[1] != vertices:
        array = array.T
    width = array.shape[1]
    # Real faces that all start at one vertex, whose number is also their size, would be very few.
    if width > 3 and (array[:, 0] == width - 1).all() and (len(array) > 1 or vertices < width):
        array = array[:, 1:]
    is_corner = array != PADDING
    return Faces(array[is_corner], is_corner.sum(axis=1))


def _from_flat(array: np.ndarray) -> Faces | None:
    values = array.tolist()
    starts = []
    start = 0
    while start < len(values) and values[start] >= 3:
        starts.append(start)
        start += values[start] + 1
    # By chance, the vertex numbers of plain triangles can add up to the end too, but in long strides.
    if start == len(values) and np.median(array[starts]) <= 6:
        return Faces(np.delete(array, starts), array[starts])
    return Faces(array, np.full(len(array) // 3, 3)) if len(array) % 3 == 0 else None
