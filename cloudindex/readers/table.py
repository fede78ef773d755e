"""What every source of points becomes first: columns of numbers, perhaps with names, perhaps with faces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_DIMENSION

HEAD_ROWS = 64  # Enough to tell what a column holds, and few enough to cost nothing.


class Convention(Enum):
    """What a source's format says about where its coordinates are."""

    NONE = auto()
    """Arrays and data frames may hold points of any dimension."""
    TEXT = auto()
    """A few columns of text are usually x, y, z and extras."""
    XYZ_FIRST = auto()
    """The first three columns are x, y and z."""
    NAMED = auto()
    """The fields x, y and z are the coordinates, and a file must have them."""
    COORDINATES = auto()
    """There are no other columns."""


class Faces(NamedTuple):
    """Polygons: the vertex of each corner, one polygon after another, and each polygon's number of corners."""

    corners: np.ndarray
    sizes: np.ndarray


def triangles(corners: np.ndarray) -> Faces:
    """The faces that every three corners make."""
    return Faces(corners.ravel(), np.full(corners.size // 3, 3))


@dataclass(frozen=True)
class Table:
    """Columns that are read only once they are chosen."""

    width: int
    read: Callable[[list[int]], np.ndarray]
    """Gives the columns at some positions, as an array of (rows, positions)."""
    convention: Convention = Convention.NONE
    names: Sequence[str] | None = None
    numeric: Sequence[int] | None = None
    """The positions of the columns that hold measured numbers, if not all do."""
    faces: Faces | None = None
    key: str = ""
    """Its row or key, in a stack."""
    is_row: bool = False
    """Whether its key ends in its row."""
    has_loose_points: bool = False
    """Whether its format also holds points, as vertices that no face uses."""
    chosen_by_key: bool = False
    """Whether `columns` named it among other arrays, and so says nothing of its own columns."""
    read_head: Callable[[list[int]], np.ndarray] | None = None
    """Gives the first rows of some columns, where that is cheaper than `read`."""

    def numeric_places(self) -> list[int]:
        """The positions of the columns of numbers."""
        return list(range(self.width) if self.numeric is None else self.numeric)

    def head(self, places: list[int]) -> np.ndarray:
        """The first rows of some columns."""
        return (self.read_head or self.read)(places)[:HEAD_ROWS]


def array_table(array: np.ndarray, key: str = "", faces: Faces | None = None) -> Table:
    """The table of an array with two axes, or of one with named fields."""
    if array.dtype.names:
        fields = dict(_fields(array, ""))
        return columns_table(list(fields.values()), list(fields), key)
    width = array.shape[1]

    def read(places: list[int]) -> np.ndarray:
        return array if places == list(range(width)) else array[:, places]

    return Table(width, read, faces=faces, key=key, read_head=lambda places: array[:HEAD_ROWS, places])


def _fields(records: np.ndarray, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for field in records.dtype.names or ():
        values = records[field]
        if values.dtype.names and values.ndim == records.ndim:
            yield from _fields(values, f"{prefix}{field}.")
        elif values.ndim == records.ndim + 1:
            yield from components(prefix + field, values)
        else:
            yield prefix + field, values


def components(name: str, vectors: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """A column of vectors as one column for each of their places, with names such as xyz[0]."""
    width = vectors.shape[-1]
    if not 1 < width <= MAX_DIMENSION:
        yield name, vectors
        return
    for place in range(width):
        yield f"{name}[{place}]", vectors[..., place]


def columns_table(columns: Sequence[np.ndarray], names: Sequence[str] | None, key: str = "") -> Table:
    """The table of some arrays that each hold one value a point."""
    points = min((column.size for column in columns), default=0)
    numeric = [place for place, column in enumerate(columns) if column.dtype.kind in "fiu" and column.size == points]

    def read(places: list[int]) -> np.ndarray:
        return np.column_stack([columns[place].ravel() for place in places])

    return Table(len(columns), read, names=names, numeric=numeric, key=key)


def coordinates(points: np.ndarray, faces: Faces | None = None) -> Table:
    """The table of a format that holds nothing but coordinates, and perhaps faces."""
    return Table(points.shape[1], lambda places: points, Convention.COORDINATES, faces=faces)
