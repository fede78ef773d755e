"""Reads a file with the reader for its extension."""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.options import check_flag, check_integer, is_path
from cloudindex.base.types import ColumnsLike, PathLike
from cloudindex.errors import ArgumentError, ReadError, SeveralCloudsError
from cloudindex.readers.archives.entries import Gzipped, archive_suffix
from cloudindex.readers.base import Cloud, File, Malformed, NotACloud, ReadOptions, check_machine, load_it_yourself
from cloudindex.readers.columns import parse_columns
from cloudindex.readers.door import Remarks, admit, only_one
from cloudindex.readers.formats.arrays import read_hdf5, read_npy, read_npz
from cloudindex.readers.formats.arrow import read_table
from cloudindex.readers.formats.draco import read_draco
from cloudindex.readers.formats.gltf.scene import read_gltf
from cloudindex.readers.formats.lidar import read_e57, read_las, read_ptx
from cloudindex.readers.formats.obj import read_obj
from cloudindex.readers.formats.off import read_off
from cloudindex.readers.formats.pcd import read_pcd
from cloudindex.readers.formats.ply import read_ply
from cloudindex.readers.formats.raw import read_bin
from cloudindex.readers.formats.step.solid import STEP, read_step
from cloudindex.readers.formats.stl import read_stl
from cloudindex.readers.formats.text import read_text
from cloudindex.readers.formats.three_mf.scene import read_3mf
from cloudindex.readers.table import Table

MAX_MESH_POINTS = 100_000_000
READERS: dict[str, Callable[[File, ReadOptions], Iterator[Table]]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys((".h5", ".hdf5"), read_hdf5),
    **dict.fromkeys((".xyz", ".pts", ".txt", ".csv", ".tsv", ".asc"), read_text),
    ".ply": read_ply,
    ".pcd": read_pcd,
    ".obj": read_obj,
    ".off": read_off,
    ".stl": read_stl,
    **dict.fromkeys((".glb", ".gltf"), read_gltf),
    **dict.fromkeys((".las", ".laz"), read_las),
    ".bin": read_bin,
    ".3mf": read_3mf,
    **dict.fromkeys(STEP, read_step),
    ".ptx": read_ptx,
    ".e57": read_e57,
    ".drc": read_draco,
    **dict.fromkeys((".parquet", ".feather"), read_table),
}
MESHES = (".obj", ".off", ".stl", ".glb", ".gltf", ".3mf", ".drc", ".ply")
SECONDARY = (".gltf", ".3mf", ".ptx", ".e57", ".drc", ".parquet", ".feather", ".gz")
"""In a folder, files of these formats give way to all others."""
PICKLES = dict.fromkeys((".pt", ".pth"), "torch.load(p)") | dict.fromkeys(
    (".pkl", ".pickle"), "pickle.loads(p.read_bytes())"
)


class SideFileError(ReadError):
    """The file is sound, but holds something other than clouds."""

    cause = ""


def read_options(
    mesh_points: Any, columns: Any, seed: Any, organised: Any = False, drop_zeros: Any = False
) -> ReadOptions:
    """The user's choices, checked."""
    return ReadOptions(
        check_integer("mesh_points", mesh_points, most=MAX_MESH_POINTS),
        parse_columns(columns),
        check_integer("seed", seed, 0),
        organised=check_flag("organised", organised),
        drop_zeros=check_flag("drop_zeros", drop_zeros),
    )


def _reader(file: File) -> Callable[[File, ReadOptions], Iterator[Table]]:
    if file.size() < 1024 and file.contents().startswith(b"version https://git-lfs"):
        raise Malformed("it is a Git LFS pointer, not the file itself", "Fetch the data with: git lfs pull")
    if file.suffix in PICKLES:
        raise Malformed(
            "it is a pickle, which is never loaded", load_it_yourself(f"*{file.suffix}", PICKLES[file.suffix])
        )
    if archive_suffix(file.path.name):
        raise Malformed("it is an archive", "Give it to build or eval, which read all its clouds.")
    if file.suffix not in READERS:
        raise Malformed("its extension is not that of a known format", f"Use one of {' '.join(READERS)}.")
    return READERS[file.suffix]


def read_file(
    file: File,
    options: ReadOptions,
    skip: Callable[[str, ReadError], None] | None = None,
    left_out: dict[str, str] | None = None,
) -> Generator[Cloud, None, None]:
    """Each cloud of a file, checked. With `skip`, a bad cloud in a stack is handed over with its key, not raised.

    `left_out` gets the key of each array that was not taken, with the reason.
    """
    options = replace(options, notes=[], left_out={} if left_out is None else left_out)
    try:
        file = Gzipped(file) if file.suffix == ".gz" and not archive_suffix(file.path.name) else file
        tables = _reader(file)(file, options)
        while True:
            with np.errstate(all="ignore"):  # Bad values are refused afterwards, by name.
                table = next(tables, None)
                if table is None:
                    return
                try:
                    cloud = admit(table, f"{file} ({table.key})" if table.key else str(file), options)
                except ArgumentError as error:
                    if not (skip and table.key):
                        raise ReadError(str(error)) from None
                    skip(table.key, ReadError(str(error)))
                    continue
            yield cloud
    except NotACloud as error:
        side = SideFileError(f"{file} cannot be read: {error}")
        side.cause = error.cause
        raise side from None
    except Malformed as error:
        check_machine(error, file)
        raise ReadError(f"{file} cannot be read: {error}") from None
    except OSError as error:
        check_machine(error, file)
        raise ReadError(
            f"{file} cannot be read: {error.strerror or error}. Check the path and its permissions."
        ) from None
    except MemoryError:
        raise ReadError(f"{file} cannot be read: it does not fit in memory. Split or thin it.") from None


def read_one(path: str | os.PathLike[str], options: ReadOptions) -> Cloud:
    """The only cloud of a file."""
    if "\0" in os.fspath(path):
        raise ArgumentError(f"The path {path!r} has a zero byte. Give the name of a file.")
    with closing(read_file(File(Path(os.path.expanduser(path))), replace(options, one_wanted=True))) as items:
        return only_one(items, str(path), SeveralCloudsError)


def read_cloud(
    path: PathLike,
    *,
    mesh_points: int = 8192,
    columns: ColumnsLike | None = None,
    seed: int = 0,
    organised: bool = False,
    drop_zeros: bool = False,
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
    organised : bool
        Read an array of (H, W, d) as one cloud, and not as a stack.
    drop_zeros : bool
        Drop the points at exactly the origin, which many sensors write for a missing return.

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
    cloud = read_one(path, read_options(mesh_points, columns, seed, organised, drop_zeros))
    points = Remarks().log(os.fspath(path), cloud)
    return points if points.flags.writeable else points.copy()
