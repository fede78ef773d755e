"""Containers of arrays: .npy, .npz and HDF5, each holding one cloud or a stack."""

import io
import math
import re
import tokenize
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.extras import import_extra
from cloudindex.readers.base import (
    MAX_FILE,
    File,
    FileCloud,
    Malformed,
    NotACloud,
    ReadOptions,
    check_declared_count,
    load_it_yourself,
)
from cloudindex.readers.columns import FEW, from_array, is_extra, named_axes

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
    "coord",
    "positions",
)
SIDE_KEYS = ("faces", "faceid", "pid", "transform", "pose", "rotation", "matrix", "bbox", "features")
MATRIX_KEY = re.compile(
    r"(^|_)(mat(rix|rices)?|poses?|transforms?|rot(ations?)?|[ie][nx]trinsics?|cam(era)?s?|b?boxes|bbox|k|rt?)(_|\d*$)"
)
DEFLATE_RATIO = 1100  # No deflated stream grows by more.
USUAL_HEADER = re.compile(rb"\{'descr': '(<f[48])', 'fortran_order': False, 'shape': \((\d+), (\d+)\), \} *\n")
READ_BYTES = 1 << 24


class StoredArray(NamedTuple):
    """An array not yet read. `rows(start, end)` reads along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    may_be_image: bool = True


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
    if (
        options.walking
        and shape[-1] == 1
        and source.dtype.kind in "iu"
        and options.columns not in ("all", "transposed", 1, [0])
    ):
        raise NotACloud("it is a single column of integers, like labels")
    size = math.prod(shape[stacked:]) * source.dtype.itemsize
    if size > MAX_FILE or shape[stacked] > MAX_POINTS:
        raise Malformed(f"a cloud of shape {shape[stacked:]} is above the limits", "Split or thin it.")
    if stacked and options.organised:
        check_declared_count(shape[0] * shape[1], MAX_FILE // source.dtype.itemsize // shape[2], "points")
        yield from_array(source.rows(0, shape[0]).reshape(-1, shape[2]), options, key)
        return
    if not stacked:
        yield from_array(source.rows(0, shape[0]), options, key)
        return
    if shape[2] == 3 and shape[0] > 1 and shape[1] < 1 << 13 and source.may_be_image:
        options.notes.append(
            "an array of (H, W, 3) was read as a stack of H clouds; for an organised scan, set organised"
        )
    step = max(READ_BYTES // size, 1)
    for start in range(0, shape[0], step):
        for row, array in enumerate(source.rows(start, min(start + step, shape[0])), start):
            yield from_array(array, options, f"{key}/{row}" if key else str(row))


def _axis_groups(sources: dict[str, StoredArray]) -> dict[str, list[StoredArray]]:
    """The groups that hold a cloud as three arrays, x, y and z."""
    groups: dict[str, dict[str, StoredArray]] = defaultdict(dict)
    for key, source in sources.items():
        group, _, leaf = key.rpartition("/")
        if source.dtype.kind in "fiu" and len(source.shape) in (1, 2):
            groups[group][leaf] = source
    found = {}
    for group, members in sorted(groups.items()):
        axes = [list(members.values())[place] for place in named_axes(list(members)) or []]
        # Three tables with few columns are clouds that happen to have these names.
        if len(axes) == 3 and len({axis.shape for axis in axes}) == 1 and (axes[0].shape[1:] or (FEW + 1,))[0] > FEW:
            found[group] = axes
    return found


def _is_side_array(leaf: str, source: StoredArray) -> bool:
    small = source.shape[-2:] in ((3, 3), (3, 4), (4, 4)) or "bbox" in leaf or "boxes" in leaf
    # Short keys such as a, b, c are clouds' names, not colours.
    return leaf in SIDE_KEYS or (len(leaf) > 2 and is_extra(leaf)) or bool(small and MATRIX_KEY.search(leaf))


def _keyed_clouds(sources: dict[str, StoredArray], options: ReadOptions) -> Iterator[FileCloud]:
    if options.walking and {"points", "occupancies"} <= sources.keys():
        raise NotACloud("it holds samples of a volume with their occupancies, not of a surface")
    cloudy = sorted(key for key, source in sources.items() if _holds_clouds(source))
    leaf = {key: key.rpartition("/")[2].lower() for key in cloudy}
    keys = [key for key in cloudy if not _is_side_array(leaf[key], sources[key])]
    # Beside "neg", as in samples of a signed distance, "pos" is no position.
    known = [name for name in CLOUD_KEYS if name in leaf.values() and not (name == "pos" and "neg" in leaf.values())]
    groups = _axis_groups(sources)
    if "" in groups or (groups and not known):
        groups = {"": groups[""]} if "" in groups else groups
        for group, axes in groups.items():
            check_declared_count(math.prod(axes[0].shape), MAX_POINTS, "points")
            points = np.stack([axis.rows(0, axis.shape[0]).ravel() for axis in axes], axis=1)
            yield FileCloud(points, group if len(groups) > 1 else "")
        return
    named = [key for key in keys if leaf[key] == known[0]] if known else keys
    if not named:
        raise NotACloud(f"none of its arrays ({', '.join(sorted(sources)[:10])}) is a cloud or a stack")
    if named != keys:
        options.notes.append(f"the array {leaf[named[0]]!r} was taken, and others beside it left out")
    for key in named:
        source = sources[key]._replace(may_be_image=not re.search(r"^data$|(cloud|pcd?)s$", leaf[key]))
        yield from _clouds(source, options, key if len(named) > 1 else "")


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
        if (rest := size - start - math.prod(shape) * dtype.itemsize) > 0:
            raise Malformed(f"{rest:,} bytes follow its array of shape {shape}", "Save one array to a file.")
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
        raise Malformed(
            "it holds pickled objects, which are never loaded",
            load_it_yourself("*.npy", "np.load(p, allow_pickle=True)"),
        )


def read_npy(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """One cloud, or a stack by row."""
    with file.open() as stream:
        source = _npy_source(stream, file.size())
        _refuse_pickles([source])
        yield from _clouds(source, options)


def read_npz(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """One cloud, or several by key and row."""
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
            current: dict[str, StoredArray] = {}  # Only the member being read stays open.

            def open_member(key: str) -> StoredArray:
                if key not in current:
                    info = members[key]
                    check_declared_count(info.file_size, min(info.compress_size, file.size()) * DEFLATE_RATIO, "bytes")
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


def read_hdf5(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """One cloud, or several by key and row. Links and data outside the file are not followed."""
    h5py = import_extra("h5py", f"Reading {file}")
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
        with file.open() as stream, h5py.File(file.path if type(file) is File else stream, "r", locking=False) as root:
            root.visititems(collect)
            yield from _keyed_clouds(sources, options)
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise Malformed(f"it is not a sound HDF5 file ({error})") from None
