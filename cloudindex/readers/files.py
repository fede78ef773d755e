"""Reads a file with the reader for its extension."""

import logging
import os
import stat
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.cloud import as_cloud
from cloudindex.base.options import check_integer, is_path
from cloudindex.base.text import counted, printable
from cloudindex.base.types import ColumnsLike, PathLike
from cloudindex.errors import ArgumentError, ReadError
from cloudindex.readers.arrays import read_hdf5, read_npy, read_npz
from cloudindex.readers.base import FileCloud, Malformed, NotACloud, ReadOptions
from cloudindex.readers.columns import parse_columns
from cloudindex.readers.glb import read_glb
from cloudindex.readers.lidar import read_bin, read_las
from cloudindex.readers.obj import read_obj
from cloudindex.readers.off import read_off
from cloudindex.readers.pcd import read_pcd
from cloudindex.readers.ply import read_ply
from cloudindex.readers.stl import read_stl
from cloudindex.readers.text import read_text

MAX_MESH_POINTS = 100_000_000
READERS: dict[str, Callable[[Path, ReadOptions], Iterator[FileCloud]]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys((".h5", ".hdf5"), read_hdf5),
    **dict.fromkeys((".xyz", ".pts", ".txt", ".csv", ".tsv", ".asc"), read_text),
    ".ply": read_ply,
    ".pcd": read_pcd,
    ".obj": read_obj,
    ".off": read_off,
    ".stl": read_stl,
    ".glb": read_glb,
    **dict.fromkeys((".las", ".laz"), read_las),
    ".bin": read_bin,
}


class SideFileError(ReadError):
    """The file is sound, but holds something other than clouds."""


def read_options(mesh_points: Any, columns: Any, seed: Any) -> ReadOptions:
    """The user's choices, checked."""
    return ReadOptions(
        check_integer("mesh_points", mesh_points, most=MAX_MESH_POINTS),
        parse_columns(columns),
        check_integer("seed", seed, 0),
    )


def _finite(item: FileCloud, path: Path) -> FileCloud:
    """The item as a valid cloud, without the rows that mark missing returns."""
    points, name = item.points, f"{path} ({item.key})" if item.key else str(path)
    with suppress(ArgumentError):
        return item._replace(points=as_cloud(points, name))
    if points.dtype.kind == "f" and points.size:
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            raise ReadError(f"{name} has NaN or infinity in every row. A cloud needs at least one finite point.")
    try:
        return item._replace(points=as_cloud(points, name), dropped=len(item.points) - len(points))
    except ArgumentError as error:
        raise ReadError(str(error)) from None


def read_file(
    path: Path, options: ReadOptions, skip: Callable[[str, ReadError], None] | None = None
) -> Generator[FileCloud, None, None]:
    """Each cloud of a file, checked. With `skip`, a bad cloud in a stack is handed over with its key, not raised."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise Malformed("it is not a regular file", "Give a file that holds a cloud.")
        reader = READERS.get(path.suffix.lower())
        if reader is None:
            raise Malformed("its extension is not that of a known format", f"Use one of {' '.join(READERS)}.")
        items = reader(path, options)
        while True:
            with np.errstate(all="ignore"):  # Bad values are refused afterwards, by name.
                item = next(items, None)
                if item is None:
                    return
                try:
                    item = _finite(item, path)
                except ReadError as error:
                    if not (skip and item.key):
                        raise
                    skip(item.key, error)
                    continue
            yield item
    except Malformed as error:
        raise (SideFileError if isinstance(error, NotACloud) else ReadError)(
            f"{path} cannot be read: {error}"
        ) from None
    except OSError as error:
        raise ReadError(
            f"{path} cannot be read: {error.strerror or error}. Check the path and its permissions."
        ) from None
    except MemoryError:
        raise ReadError(f"{path} cannot be read: it does not fit in memory. Split or thin it.") from None


def read_one(path: str | os.PathLike[str], options: ReadOptions) -> np.ndarray:
    """The only cloud of a file. What the reader had to decide or drop is logged."""
    if "\0" in os.fspath(path):
        raise ArgumentError(f"The path {path!r} has a zero byte. Give the name of a file.")
    with closing(read_file(Path(os.path.expanduser(path)), options)) as items:
        item, *more = islice(items, 2)
    if more:
        raise ReadError(f"{path} holds several clouds. Load the one that you want, or give the file to build or eval.")
    dropped = f"dropped {counted(item.dropped, 'row')} with NaN or infinity" if item.dropped else ""
    for message in filter(None, (item.note, dropped)):
        logging.getLogger("cloudindex").warning("%s: %s.", printable(os.fspath(path)), message)
    return item.points


def read_cloud(
    path: PathLike, *, mesh_points: int = 8192, columns: ColumnsLike | None = None, seed: int = 0
) -> NDArray[np.floating]:
    """Read one cloud from a file of points or a mesh. Rows with NaN or infinity are dropped, with a warning.

    Parameters
    ----------
    path : path
        The file. Its extension names its format.
    mesh_points : int
        Points sampled from a mesh, evenly by area.
    columns : int, str or sequence, optional
        The coordinates among the columns of a file: a count, positions, names, "all" or "transposed".
    seed : int
        Fixes a mesh's sample.

    Returns
    -------
    float32 or float64 array of shape (n, d)
        In the file's order and precision.

    Raises
    ------
    CloudIndexError
        If the file cannot be read, or does not hold exactly one cloud (also a ValueError).

    Examples
    --------
    >>> import pathlib, tempfile, cloudindex
    >>> path = pathlib.Path(tempfile.mkdtemp(), "scan.csv")
    >>> _ = path.write_text("x,y,z\\n1,2,3")
    >>> cloudindex.read_cloud(path).tolist()
    [[1.0, 2.0, 3.0]]
    """
    if not is_path(path):
        raise ArgumentError(f"path is a {type(path).__name__}. Give the name of a file.")
    points = read_one(path, read_options(mesh_points, columns, seed))
    return points if points.flags.writeable else points.copy()
