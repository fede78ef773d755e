"""Writes one segment, streaming.

Each array is a single Zarr shard of uncompressed chunks that lie in order, so the file starts with
the whole array and can be mapped. Zarr describes the arrays, but we write their bytes: it would
hold each shard in memory, promises no order of chunks, and does not sync.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.kernels.background import run_shielded
from cloudindex.store.folder import write_file
from cloudindex.store.manifest import Entry, group_metadata
from cloudindex.store.mapping import map_file
from cloudindex.store.segment import shard_key
from cloudindex.store.storage import METADATA, Storage, checksum, new_name

CHUNK_BYTES = 1 << 20
BUFFER_BYTES = 1 << 21  # Whole, aligned writes of this size let Linux cache and map the file in huge pages.

Finisher = Callable[[Callable[[str], np.ndarray]], tuple[Record, Record]]
"""Given the arrays written so far, learns the arrays shared by a segment, and more fields of one row a cloud."""


@lru_cache(maxsize=256)
def _array_metadata(dtype: str, shape: tuple[int, ...], chunk_rows: int, chunks: int) -> bytes:
    # An interrupt while Zarr hands work to its own thread could block that thread for ever.
    return run_shielded(_describe_array, dtype, shape, chunk_rows, chunks)


def _describe_array(dtype: str, shape: tuple[int, ...], chunk_rows: int, chunks: int) -> bytes:
    import zarr  # Late, since searching never needs it.

    files: dict[str, Any] = {}
    zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=shape,
        dtype=dtype,
        chunks=(chunk_rows, *shape[1:]),
        shards=(chunk_rows * chunks, *shape[1:]),
        compressors=None,
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
    )
    return bytes(files[METADATA].to_bytes())


class _ArrayWriter:
    def __init__(self, folder: Path, name: str, first: np.ndarray) -> None:
        (folder / name).mkdir()
        self._path = folder / shard_key(name, first.ndim)
        self._dtype = first.dtype
        self._row_shape = first.shape[1:]
        self._row_bytes = first.itemsize * math.prod(self._row_shape)
        self._buffer = np.empty(BUFFER_BYTES, np.uint8)
        self._space = self._buffer.data
        self._held = 0
        self._rows = self._size = self._checksum = 0

    def append(self, rows: np.ndarray) -> None:
        self._rows += len(rows)
        self._put(np.ascontiguousarray(rows).data.cast("B"))

    def _put(self, content: memoryview) -> None:
        self._size += len(content)
        while len(content) >= (room := BUFFER_BYTES - self._held):
            self._space[self._held :] = content[:room]
            self._held = BUFFER_BYTES
            self._flush()
            content = content[room:]
        self._space[self._held : self._held + len(content)] = content
        self._held += len(content)

    def _flush(self) -> None:
        self._checksum = checksum(self._buffer[: self._held], self._checksum)
        write_file(self._path, self._buffer[: self._held], append=True)
        self._held = 0

    def written(self) -> np.ndarray:
        self._flush()
        return map_file(self._path, self._size).view(self._dtype).reshape(-1, *self._row_shape)

    def close(self) -> dict[str, Any]:
        """Fill the last chunk, add the shard's index and the metadata, and describe both files."""
        chunk_rows = -(-self._rows // -(-self._size // CHUNK_BYTES))
        chunks = -(-self._rows // chunk_rows)
        chunk_bytes = chunk_rows * self._row_bytes
        index = np.array([(chunk * chunk_bytes, chunk_bytes) for chunk in range(chunks)], "<u8").tobytes()
        ending = bytes(chunks * chunk_bytes - self._size) + index + checksum(index).to_bytes(4, "little")
        self._put(memoryview(ending))
        self._flush()
        shape = (self._rows, *self._row_shape)
        metadata = _array_metadata(self._dtype.str, shape, chunk_rows, chunks)
        write_file(self._path.parent / METADATA, metadata)
        return {
            "dtype": self._dtype.str,
            "shape": shape,
            "shard": [self._size, self._checksum],
            "metadata": [len(metadata), checksum(metadata)],
        }


class SegmentWriter:
    """Takes records one by one. `created` hears the segment's name before anything is written."""

    def __init__(self, storage: Storage, created: Callable[[str], None]) -> None:
        self.name = new_name()
        self.count = self.size = 0
        created(self.name)
        self._storage = storage
        self._folder = storage.staging(self.name)
        self._arrays: dict[str, _ArrayWriter] = {}
        self._fields = defaultdict[str, list[tuple[int, int]]](list)

    def _append(self, name: str, rows: np.ndarray) -> None:
        if len(rows):  # An array with no rows is left out.
            if name not in self._arrays:
                self._arrays[name] = _ArrayWriter(self._folder, name, rows)
            self._arrays[name].append(rows)
            self.size += rows.nbytes

    def _add_field(self, name: str, rows: np.ndarray) -> None:
        self._append(name, rows)
        self._fields[name].append((len(rows), checksum(rows)))

    def add(self, record: Record) -> None:
        """Append a cloud. All records have the same fields, as contiguous arrays."""
        for name, rows in record.items():
            self._add_field(name, rows)
        self.count += 1

    def finish(self, finisher: Finisher | None = None, receipt: bytes = b"") -> Entry:
        """Make the segment durable. It stays invisible until a manifest names it."""
        if finisher:
            shared, fields = finisher(lambda name: self._arrays[name].written())
            for name, array in shared.items():
                self._append(name, array)
            ends = np.cumsum(self._arrays["counts"].written())
            for name, array in fields.items():
                for rows in np.split(array, ends[:-1]):
                    self._add_field(name, rows)
        names = sorted(self._fields)
        table = np.array([self._fields[name] for name in names], np.int64).transpose(2, 1, 0)
        self._append("offsets", np.cumsum(np.pad(table[0], ((1, 0), (0, 0))), axis=0).astype("<i8", order="C"))
        self._append("checksums", table[1].astype("<u4", order="C"))
        self._append("receipt", np.frombuffer(receipt, np.uint8))
        arrays = {name: array.close() for name, array in self._arrays.items()}
        metadata = group_metadata({"clouds": self.count, "fields": names, "arrays": arrays})
        self._storage.publish(self.name, self._folder, metadata)
        return Entry(self.name, checksum(metadata))
