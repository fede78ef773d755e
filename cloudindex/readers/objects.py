"""A program's own objects as tables: arrays, tensors, data frames, and the geometry of other libraries.

None of those libraries is imported. Their objects are known by what they offer.
"""

import numbers
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cloudindex.base.cloud import as_array, check_shape, refuse_masked
from cloudindex.errors import ArgumentError
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.column_names import named_axes
from cloudindex.readers.door import only_one
from cloudindex.readers.faces import faces_of, mesh_faces
from cloudindex.readers.keyed import keyed_tables
from cloudindex.readers.mesh import in_space
from cloudindex.readers.scenes import Geometry, joined, main_part
from cloudindex.readers.stacks import held
from cloudindex.readers.table import Table, array_table, columns_table, components


def table_of(value: Any, name: str, options: ReadOptions) -> Table:
    """The table of an object that holds one cloud."""
    if type(value) is not np.ndarray:
        if is_frame(value):
            return _frame_table(value)
        if is_geometry(value):
            return _geometry_table(value, name, options)
        if _is_pair_of_arrays(value):
            return _mesh_table(value[0], value[1], name)
        if isinstance(value, Mapping):
            return _keyed_table(value, name, options)
    if getattr(getattr(value, "dtype", None), "names", None):
        refuse_masked(value, name)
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


def _is_pair_of_arrays(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and getattr(value[0], "ndim", 0) == 2


def is_mesh_pair(value: Any) -> bool:
    """Whether it is a pair of arrays, the vertices and the faces of one mesh."""
    if not _is_pair_of_arrays(value) or getattr(value[1], "ndim", 0) != 2:
        return False
    with suppress(ArgumentError):
        vertices, faces = (as_array(one, "") for one in value)
        if faces.dtype.kind in "iu" and faces.size and vertices.size:
            # Two clouds in whole numbers are a pair too, so the faces must prove themselves.
            is_plain = vertices.dtype.kind == "f" and faces.max() + 1 == len(vertices)
            return mesh_faces(faces, len(vertices), is_named=is_plain) is not None
    return False


def _frame_table(frame: Any) -> Table:
    if _offers(frame, "column_names"):
        given = list(zip(frame.column_names, frame.columns, strict=True))
    elif _offers(frame, "iloc"):
        given = [*_axes_in_index(frame), *frame.items()]
    else:
        given = [(name, frame[name]) for name in frame.columns]
    columns = [part for name, column in given for part in _parts(_column_name(name), column)]
    # pandas numbers the columns that nobody named.
    is_named = len(columns) > len(given) or any(isinstance(name, str | tuple) for name, _ in given)
    return columns_table([values for _, values in columns], [name for name, _ in columns] if is_named else None)


def _axes_in_index(frame: Any) -> list[tuple[Any, Any]]:
    """The levels of pandas' index that hold coordinates."""
    levels = list(frame.index.names)
    own = list(map(_column_name, frame.columns))
    axes = named_axes([*own, *map(_column_name, levels)]) or []
    wanted = [place - len(own) for place in axes if place >= len(own)]
    return [(levels[level], frame.index.get_level_values(level)) for level in wanted]


def _parts(name: str, column: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A column as arrays of one value a row. One of vectors or of records gives several."""
    if hasattr(getattr(column, "dtype", None), "to_schema"):  # A struct of Polars.
        for field in column.struct.fields:
            yield from _parts(f"{name}.{field}", column.struct.field(field))
        return
    values = _column_values(column)
    first = values[0] if len(values) and values.dtype == object else None
    if isinstance(first, dict):
        for field in first:
            cells = [cell.get(field) if isinstance(cell, dict) else None for cell in values]
            yield from _parts(f"{name}.{field}", np.fromiter(cells, object))
        return
    if isinstance(first, list | tuple | np.ndarray) and len(first) and isinstance(first[0], numbers.Number):
        try:
            values = np.array([[np.nan] * len(first) if _is_empty(cell) else cell for cell in values], np.float64)
        except (TypeError, ValueError):  # Lists of several lengths, which are refused if they are chosen.
            values = values[:, None].repeat(min(len(first), 3), axis=1)
    yield from components(name, values) if values.ndim == 2 else [(name, values)]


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


def _geometry_table(geometry: Any, name: str, options: ReadOptions) -> Table:
    if _offers(geometry, "to_legacy"):  # Open3D's geometry on tensors.
        geometry = geometry.to_legacy()
    elif _offers(geometry, "to_geometry"):
        return main_part(joined(list(_scene_parts(geometry))), options.notes)
    if not _offers(geometry, "vertices") and not _offers(geometry, "points"):
        raise ArgumentError(f"{name} is a {type(geometry).__name__} without points. Give a cloud or a mesh.")
    vertices = geometry.vertices if _offers(geometry, "vertices") else geometry.points
    # trimesh has both, and its triangles are coordinates.
    faces: Any = next((getattr(geometry, own) for own in ("faces", "triangles") if _offers(geometry, own)), [])
    return _mesh_table(vertices, faces, name)


def _scene_parts(scene: Any) -> Iterator[Geometry]:
    """What a scene of trimesh draws, in the order of its .glb. Its own `to_geometry` drops some of a mixed scene."""
    children = scene.graph.transforms.children
    waiting = [scene.graph.base_frame]
    while waiting:
        node = waiting.pop()
        waiting += reversed(children.get(node, []))
        matrix, name = scene.graph[node]
        if (part := scene.geometry.get(name)) is None or part.is_empty:
            continue
        vertices = in_space(part.vertices if _offers(part, "vertices") else part.points)
        if _offers(part, "faces"):
            yield Geometry(vertices, np.ravel(part.faces)).moved(matrix)
        else:
            yield (Geometry(line_ends=vertices) if _offers(part, "entities") else Geometry(points=vertices)).moved(
                matrix
            )


def _mesh_table(vertices: Any, faces: Any, name: str) -> Table:
    points, corners = as_array(vertices, name), as_array(faces, f"the faces of {name}")
    check_shape(points.shape, name)
    if not corners.size:
        return array_table(points)
    found = faces_of(corners, len(points))
    if found is None or not 0 <= found.corners.min() <= found.corners.max() < len(points):
        raise ArgumentError(
            f"{name} is a pair of arrays, but the second holds no faces of the first. "
            "Give one cloud, or (vertices, faces) with the vertex numbers of one face in each row."
        )
    return array_table(points, faces=found)


def _keyed_table(arrays: Mapping[Any, Any], name: str, options: ReadOptions) -> Table:
    """A mapping in the place of one cloud is read as an .npz file is."""
    sources = {}
    for key, value in arrays.items():
        refuse_masked(value, f"{name}[{key!r}]")
        with suppress(ArgumentError):  # Such as a name or a path.
            sources[str(key)] = held(as_array(value, name))
    return only_one(keyed_tables(sources, replace(options, one_wanted=True, left_out={})), name, ArgumentError)
