"""Containers of arrays: .npy, .npz and HDF5, each holding one cloud or a stack."""

import io
import math
import re
import tokenize
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from cloudindex.base.extras import import_extra
from cloudindex.readers.archives.zips import Zip, ZipEntry
from cloudindex.readers.base import (
    MAX_FILE,
    File,
    Malformed,
    ReadOptions,
    check_declared_count,
    load_it_yourself,
)
from cloudindex.readers.keyed import keyed_tables
from cloudindex.readers.stacks import StoredArray, holds_clouds, stacked_tables
from cloudindex.readers.table import Table

LONGEST_HEADER = 10_240  # Bytes. NumPy refuses a longer one.
USUAL_HEADER = re.compile(rb"\{'descr': '(<f[48])', 'fortran_order': False, 'shape': \((\d+), (\d+)\), \} *\n")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    version = np.lib.format.read_magic(file)
    length = file.read(2 if version == (1, 0) else 4)
    text = file.read(min(int.from_bytes(length, "little"), LONGEST_HEADER))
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
    if any(source.dtype.hasobject for source in sources) and not any(map(holds_clouds, sources)):
        raise Malformed(
            "it holds pickled objects, which are never loaded",
            load_it_yourself("*.npy", "np.load(p, allow_pickle=True)"),
        )


def read_npy(file: File, options: ReadOptions) -> Iterator[Table]:
    """One cloud, or a stack by row."""
    with file.open() as stream:
        source = _npy_source(stream, file.size())
        _refuse_pickles([source])
        yield from stacked_tables(source, options)


def read_npz(file: File, options: ReadOptions) -> Iterator[Table]:
    """One cloud, or several by key and row."""
    current: dict[str, StoredArray] = {}  # Only the member being read stays open.

    def header(entry: ZipEntry) -> StoredArray:
        return _npy_source(io.BytesIO(archive.peek(entry, LONGEST_HEADER)), entry.size)

    def rows(entry: ZipEntry, first: int, end: int) -> np.ndarray:
        if entry.name not in current:
            current.clear()
            current[entry.name] = _npy_source(archive.open(entry), entry.size)
        return current[entry.name].rows(first, end)

    with file.open() as stream:
        archive = Zip(stream)
        entries = {entry.name.removesuffix(".npy"): entry for entry in archive.entries if entry.name.endswith(".npy")}
        sources = {key: header(entry)._replace(rows=partial(rows, entry)) for key, entry in entries.items()}
        _refuse_pickles(list(sources.values()))
        yield from keyed_tables(sources, options)


def read_hdf5(file: File, options: ReadOptions) -> Iterator[Table]:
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
            yield from keyed_tables(sources, options)
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise Malformed(f"it is not a sound HDF5 file ({error})") from None
