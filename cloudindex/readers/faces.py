"""The layouts in which programs keep a mesh's faces in an array."""

import numpy as np

from cloudindex.readers.table import Faces

PADDING = -1


def faces_of(array: np.ndarray, vertices: int) -> Faces | None:
    """The faces in an array of whole numbers, or None if it has no known layout.

    They may be rows or columns, padded with -1, or flat. As in VTK, each may start with its number of corners.
    They may count from 1, as in MATLAB.
    """
    if not array.size or (array != np.round(array)).any() or np.abs(array).max() > 2**53:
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
