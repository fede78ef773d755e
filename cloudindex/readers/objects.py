"""A program's own objects as tables: arrays, tensors, data frames, and the geometry of other libraries.

None of those libraries is imported. Their objects are known by what they offer.
"""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from cloudindex.base.cloud import as_array, check_shape
from cloudindex.errors import ArgumentError
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.door import several_clouds
from cloudindex.readers.keyed import held, keyed_tables
from cloudindex.readers.side_data import Candidate, triangles_or_quads
from cloudindex.readers.table import Faces, Table, array_table, columns_table


def table_of(value: Any, name: str, options: ReadOptions) -> Table:
    """The table of an object that holds one cloud."""
    if type(value) is not np.ndarray:
        if is_frame(value):
            return _frame_table(value)
        if is_geometry(value):
            return _geometry_table(value, name)
        if is_mesh_pair(value):
            return _mesh_table(value[0], value[1], name)
        if isinstance(value, Mapping):
            return _keyed_table(value, name, options)
    if getattr(getattr(value, "dtype", None), "names", None) and not np.ma.is_masked(value):
        return array_table(np.asarray(value[...]))
    array = as_array(value, name)
    if array.ndim == 3 and array.size and (options.organised or len(array) == 1):
        array = array.reshape(-1, array.shape[2])
    if array.ndim != 2 or not array.size:
        check_shape(array.shape, name)
    return array_table(array)


def _offers(value: Any, *attributes: str) -> bool:
    """By its class, since some objects compute their attributes, or take any name for a column's."""
    return all(hasattr(type(value), attribute) for attribute in attributes)


def is_frame(value: Any) -> bool:
    """Whether it is a data frame of pandas or Polars, or a table of Arrow."""
    return _offers(value, "columns", "shape", "__getitem__")


def is_geometry(value: Any) -> bool:
    """Whether it is a mesh, a cloud or a scene of a library such as trimesh or Open3D."""
    return any(_offers(value, attribute) for attribute in ("vertices", "points", "to_legacy", "to_geometry"))


def is_mesh_pair(value: Any) -> bool:
    """Whether it is a pair of arrays, the vertices and the faces of one mesh."""
    if not (isinstance(value, tuple | list) and len(value) == 2 and all(getattr(one, "ndim", 0) == 2 for one in value)):
        return False
    with suppress(ArgumentError):
        vertices, faces = (as_array(one, "") for one in value)
        if faces.dtype.kind in "iu" and faces.size and vertices.size:
            # Two clouds in whole numbers are a pair too, so the faces must prove themselves.
            word = "faces" if vertices.dtype.kind == "f" and faces.max() + 1 == len(vertices) else ""
            candidates = Candidate(word, faces.shape, faces), Candidate("vertices", vertices.shape, vertices)
            return triangles_or_quads(*candidates) is not None
    return False


def _frame_table(frame: Any) -> Table:
    if _offers(frame, "column_names"):
        names, columns = frame.column_names, frame.columns
    elif _offers(frame, "iloc"):
        names, columns = list(frame.columns), [column for _, column in frame.items()]
    else:
        names, columns = frame.columns, [frame[name] for name in frame.columns]
    # pandas numbers the columns that nobody named.
    is_named = any(isinstance(name, str | tuple) for name in names)
    return columns_table(list(map(_column_values, columns)), list(map(_column_name, names)) if is_named else None)


def _column_name(name: Any) -> str:
    return "_".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _column_values(column: Any) -> np.ndarray:
    """A column as an array. Decimals become floats, and empty cells among numbers NaN."""
    values = np.asarray(column)
    if values.dtype != object:
        return values
    first = next((cell for cell in values if not _is_empty(cell)), None)
    if isinstance(first, numbers.Number) and not isinstance(first, bool):
        with suppress(TypeError, ValueError):
            return np.array([np.nan if _is_empty(cell) else cell for cell in values], np.float64)
    return values


def _is_empty(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or (isinstance(cell, float) and cell != cell)


def _geometry_table(geometry: Any, name: str) -> Table:
    if _offers(geometry, "to_legacy"):  # Open3D's geometry on tensors.
        geometry = geometry.to_legacy()
    elif _offers(geometry, "to_geometry"):  # A scene of trimesh, whose parts this places.
        geometry = geometry.to_geometry()
    if not _offers(geometry, "vertices") and not _offers(geometry, "points"):
        raise ArgumentError(f"{name} is a {type(geometry).__name__} without points. Give a cloud or a mesh.")
    vertices = geometry.vertices if _offers(geometry, "vertices") else geometry.points
    # trimesh has both, and its triangles are coordinates.
    faces: Any = next((getattr(geometry, own) for own in ("faces", "triangles") if _offers(geometry, own)), [])
    return _mesh_table(vertices, faces, name)


def _mesh_table(vertices: Any, faces: Any, name: str) -> Table:
    points, corners = as_array(vertices, name), as_array(faces, f"the faces of {name}")
    check_shape(points.shape, name)
    if not corners.size:
        return array_table(points)
    if corners.ndim != 2:
        raise ArgumentError(f"The faces of {name} have shape {corners.shape}. Give (vertices, faces), a face to a row.")
    return array_table(points, faces=Faces(corners.ravel(), np.full(len(corners), corners.shape[1])))


def _keyed_table(arrays: Mapping[Any, Any], name: str, options: ReadOptions) -> Table:
    """A mapping in the place of one cloud is read as an .npz file is."""
    sources = {}
    for key, value in arrays.items():
        with suppress(ArgumentError):  # Such as a name or a path.
            sources[str(key)] = held(as_array(value, name))
    first, *more = islice(keyed_tables(sources, options), 2)
    if more:
        raise ArgumentError(several_clouds(name, [first.key, more[0].key]))
    return first
