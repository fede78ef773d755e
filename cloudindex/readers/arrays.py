"""Containers of arrays: .npy, .npz and HDF5, each holding one cloud or a stack."""

import io
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.extras import import_extra
from cloudindex.readers.base import MAX_FILE, FileCloud, Malformed, NotACloud, ReadOptions, check_declared_count
from cloudindex.readers.columns import from_array, is_extra

CLOUD_KEYS = (
    "points",
    "pointcloud",
    "point_cloud",
    "pointclouds",
    "xyz",
    "clouds",
    "cloud",
    "pc",
    "data",
    "vertices",
    "pos",
    "coords",
)
SIDE_KEYS = ("faces", "faceid", "pid", "transform", "pose", "rotation", "matrix", "bbox", "features")
DEFLATE_RATIO = 1100  # No deflated stream grows by more.
USUAL_HEADER = re.compile(rb"\{'descr': '(<f[48])', 'fortran_order': False, 'shape': \((\d+), (\d+)\), \} *\n")
READ_BYTES = 1 << 24


class StoredArray(NamedTuple):
    """An array not yet read. `rows(start, end)` reads along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]


def _holds_clouds(source: StoredArray) -> bool:
    return (
        len(source.shape) in (1, 2)
        if source.dtype.names
        else source.dtype.kind in "fiu" and len(source.shape) in (2, 3)
    )


def _clouds(source: StoredArray, options: ReadOptions, key: str = "") -> Iterator[FileCloud]:
    shape, stacked = source.shape, len(source.shape) == 3
    if not _holds_clouds(source):
        cause = f"it holds an array of {source.dtype} with shape {shape}, not (points, dimensions) numbers"
        labels = len(shape) < 2 and source.dtype.kind != "f"
        raise NotACloud(cause) if labels else Malformed(cause, "Save one cloud, or a stack of them.")
    if 0 in shape:
        raise Malformed(f"it is empty: its shape is {shape}", "A cloud needs at least one point.")
    if options.walking and shape[-1] == 1 and source.dtype.kind in "iu" and options.columns is None:
        raise NotACloud("it is a single column of integers, like labels")
    size = math.prod(shape[stacked:]) * source.dtype.itemsize
    if size > MAX_FILE or shape[stacked] > MAX_POINTS:
        raise Malformed(f"a cloud of shape {shape[stacked:]} is above the limits", "Split or thin it.")
    if not stacked:
        yield from_array(source.rows(0, shape[0]), options, key)
        return
    step = max(READ_BYTES // size, 1)
    for start in range(0, shape[0], step):
        for row, array in enumerate(source.rows(start, min(start + step, shape[0])), start):
            yield from_array(array, options, f"{key}/{row}" if key else str(row))


def _keyed_clouds(sources: dict[str, StoredArray], options: ReadOptions) -> Iterator[FileCloud]:
    axes = [source for axis in "xyz" for key, source in sources.items() if key.lower() == axis]
    if len(axes) == 3 and all(len(source.shape) == 1 and source.shape == axes[0].shape for source in axes):
        check_declared_count(axes[0].shape[0], axes[0].shape[0], "points")
        yield FileCloud(np.stack([source.rows(0, source.shape[0]) for source in axes], axis=1))
        return
    cloudy = sorted(key for key, source in sources.items() if _holds_clouds(source))
    leaf = {key: key.rpartition("/")[2].lower() for key in cloudy}
    # Short keys such as a, b, c are clouds' names, not colours.
    keys = [key for key in cloudy if leaf[key] not in SIDE_KEYS and not (len(leaf[key]) > 2 and is_extra(leaf[key]))]
    named = next(([key for key in keys if leaf[key] == name] for name in CLOUD_KEYS if name in leaf.values()), keys)
    if not named:
        raise NotACloud(f"none of its arrays ({', '.join(sorted(sources)[:10])}) is a cloud or a stack")
    note = f"the array {leaf[named[0]]!r} was taken, and others beside it left out" if named != keys else ""
    for key in named:
        for item in _clouds(sources[key], options, key if len(named) > 1 else ""):
            yield item._replace(note=item.note or note)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    version = np.lib.format.read_magic(file)
    length = file.read(2 if version == (1, 0) else 4)
    text = file.read(min(int.from_bytes(length, "little"), 1 << 16))
    if usual := USUAL_HEADER.fullmatch(text):  # NumPy's parser compiles the header, which takes longer than the data.
        return (int(usual[2]), int(usual[3])), False, np.dtype(usual[1].decode())
    parse = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    return parse(io.BytesIO(length + text))


def _npy_source(file: IO[bytes], size: int) -> StoredArray:
    try:
        shape, fortran, dtype = _npy_header(file)
    except (ValueError, TypeError, SyntaxError, IndexError, RecursionError, tokenize.TokenError) as error:
        raise Malformed(f"it is not a .npy array ({str(error)[:100]})") from None
    start = file.tell()
    if min(shape, default=0) < 0:
        raise Malformed(f"its header claims the shape {shape}")
    if not dtype.hasobject:
        check_declared_count(math.prod(shape) * dtype.itemsize, size - start, "bytes")
    whole: list[np.ndarray] = []

    def read(first: int, count: int) -> np.ndarray:
        if dtype.hasobject or count * dtype.itemsize > MAX_FILE:
            raise Malformed("it holds pickled objects, or is a stack in Fortran order above the limit", "Save it anew.")
        file.seek(start + first * dtype.itemsize)
        content = file.read(count * dtype.itemsize)
        check_declared_count(count * dtype.itemsize, len(content), "bytes")
        return np.frombuffer(content, dtype)

    def rows(first: int, end: int) -> np.ndarray:
        if fortran:
            whole[:] = whole or [read(0, math.prod(shape)).reshape(shape, order="F")]
            return whole[0][first:end]
        row = math.prod(shape[1:])
        return read(first * row, (end - first) * row).reshape(-1, *shape[1:])

    return StoredArray(shape, dtype, rows)


def _refuse_pickles(sources: list[StoredArray]) -> None:
    if any(source.dtype.hasobject for source in sources) and not any(map(_holds_clouds, sources)):
        raise Malformed("it holds pickled objects, which are never loaded", "Save plain arrays of numbers.")


def read_npy(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """One cloud, or a stack by row."""
    with path.open("rb") as file:
        source = _npy_source(file, path.stat().st_size)
        _refuse_pickles([source])
        yield from _clouds(source, options)


def read_npz(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """One cloud, or several by key and row."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
            current: dict[str, StoredArray] = {}  # Only the member being read stays open.

            def open_member(key: str) -> StoredArray:
                if key not in current:
                    info = members[key]
                    check_declared_count(
                        info.file_size, min(info.compress_size, path.stat().st_size) * DEFLATE_RATIO, "bytes"
                    )
                    current.clear()
                    current[key] = _npy_source(archive.open(info), info.file_size)
                return current[key]

            def rows(key: str, first: int, end: int) -> np.ndarray:
                return open_member(key).rows(first, end)

            sources = {key: open_member(key)._replace(rows=partial(rows, key)) for key in members}
            _refuse_pickles(list(sources.values()))
            yield from _keyed_clouds(sources, options)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, ValueError) as error:
        raise Malformed(f"it is not a sound .npz archive ({error})") from None


def read_hdf5(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """One cloud, or several by key and row. Links and data outside the file are not followed."""
    h5py = import_extra("h5py", f"Reading {path}")
    sources: dict[str, StoredArray] = {}

    def rows(dataset: Any, first: int, end: int) -> np.ndarray:
        # HDF5 makes up zeros for data that was never written.
        chunks = dataset.chunks and math.prod(
            -(-n // size) for n, size in zip(dataset.shape, dataset.chunks, strict=True)
        )
        if first == 0 and (
            dataset.id.get_num_chunks() < chunks if chunks else dataset.id.get_storage_size() < dataset.nbytes
        ):
            raise Malformed(f"its dataset {dataset.name} claims the shape {dataset.shape}, but was not written in full")
        return np.asarray(dataset[first:end])

    def collect(key: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and not node.is_virtual and not node.external:
            sources[key] = StoredArray(node.shape, node.dtype, partial(rows, node))

    try:
        with h5py.File(path, "r", locking=False) as file:
            file.visititems(collect)
            yield from _keyed_clouds(sources, options)
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise Malformed(f"it is not a sound HDF5 file ({error})") from None
