"""Reads the entries of any zip: an archive, a .3mf or an .npz.

Python's zipfile unpacks bzip2 and LZMA without a bound, and hands out bytes before it has seen their checksum.
"""

import bz2
import io
import lzma
import struct
import threading
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

from cloudindex.readers.archives.unpacking import ALWAYS_ALLOWED, PIECE, check_expansion, damaged, decompressing
from cloudindex.readers.archives.zip_directory import ZipEntry, find_data, read_at, read_directory
from cloudindex.readers.base import Malformed

STORED = 0
DEFLATE = 8
BZIP2 = 12
LZMA = 14
OTHER_METHODS = {6: "Implode", 9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}
LZMA_HEADER = struct.Struct("<4xBI")


class Zip:
    """A zip in a seekable stream, which the caller keeps open. Threads may share it. Any fault is `Malformed`."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.entries = read_directory(stream)
        """Its files. If a name comes twice, unpacking would leave the last."""
        self._stream = stream
        self._size = stream.seek(0, io.SEEK_END)
        self._lock = threading.Lock()
        self._counted: set[ZipEntry] = set()
        self._expanded = 0
        self._verified: set[ZipEntry] = set()

    def read(self, entry: ZipEntry) -> bytes:
        """A whole entry, which has passed its checksum."""
        self._count(entry)
        content = io.BytesIO()
        content.writelines(self._pieces(entry))
        return content.getvalue()

    def open(self, entry: ZipEntry) -> IO[bytes]:
        """A seekable stream of an entry, which has passed its checksum. It need not be closed.

        A large entry is never held in memory. It is unpacked once for the check, and again as it is read.
        """
        if entry.size <= ALWAYS_ALLOWED:
            return io.BytesIO(self.read(entry))
        self._count(entry)
        if entry not in self._verified:
            for _ in self._pieces(entry):
                pass
            self._verified.add(entry)
        return io.BufferedReader(_EntryStream(self, entry))

    def peek(self, entry: ZipEntry, count: int) -> bytes:
        """The first bytes of an entry, to tell whether it is wanted. They may yet fail its checksum."""
        start = b""
        for piece in self._pieces(entry, max(count, LZMA_HEADER.size)):
            start += piece
            if len(start) >= count:
                break
        return start[:count]

    def find_data(self, entry: ZipEntry) -> int:
        """Check an entry's own header, and give the position after it."""
        with self._lock:
            return find_data(self._stream, entry)

    def _count(self, entry: ZipEntry) -> None:
        """Hold all the entries that are read, together, to the limit on expansion."""
        with self._lock:
            if entry not in self._counted:
                check_expansion(self._expanded + entry.size, self._size)
                self._expanded += entry.size
                self._counted.add(entry)

    def _packed_pieces(self, entry: ZipEntry, step: int) -> Iterator[bytes]:
        start = self.find_data(entry)
        for done in range(0, entry.packed_size, step):
            with self._lock:
                piece = read_at(self._stream, start + done, min(step, entry.packed_size - done))
            yield piece

    def _pieces(self, entry: ZipEntry, step: int = PIECE) -> Iterator[bytes]:
        """An entry, at most `step` bytes at a time. It is refused as soon as it outgrows its declared size."""
        name = repr(entry.name[:80])
        if entry.is_encrypted:
            raise Malformed(f"it is encrypted: {name} needs a password", "Unpack the zip with its password first.")
        size = 0
        checksum = 0
        with decompressing():
            for piece in _unpack(self._packed_pieces(entry, step), entry, step):
                size += len(piece)
                if size > entry.size:
                    raise damaged(f"{name} expands beyond the size that its header declares, {entry.size:,} bytes")
                checksum = zlib.crc32(piece, checksum)
                yield piece
        if size < entry.size:
            raise damaged(f"{name} has {size:,} bytes, but its header declares {entry.size:,}")
        if checksum != entry.checksum:
            raise damaged(f"{name} fails its CRC-32 checksum")


class _EntryStream(io.RawIOBase):
    """An entry that is unpacked as it is read. Going back starts it again."""

    def __init__(self, archive: Zip, entry: ZipEntry) -> None:
        self._archive = archive
        self._entry = entry
        self._position = 0
        self._restart()

    def _restart(self) -> None:
        self._pieces = self._archive._pieces(self._entry)
        self._piece = memoryview(b"")
        self._piece_start = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._entry.size}[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._entry.size:
            return 0
        if self._position < self._piece_start:
            self._restart()
        while self._position >= self._piece_start + len(self._piece):
            self._piece_start += len(self._piece)
            self._piece = memoryview(next(self._pieces))
        data = self._piece[self._position - self._piece_start :][: len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def _unpack(packed: Iterator[bytes], entry: ZipEntry, step: int) -> Iterator[bytes]:
    if entry.method == STORED or not entry.packed_size:
        return packed
    if entry.method == DEFLATE:
        return _inflate(packed, step)
    if entry.method == BZIP2:
        return _decompress(bz2.BZ2Decompressor(), packed, step)
    if entry.method == LZMA:
        first = next(packed)
        return _decompress(_lzma_decompressor(first, entry), chain([first[LZMA_HEADER.size :]], packed), step)
    method = OTHER_METHODS.get(entry.method, f"method {entry.method}")
    raise Malformed(f"it is compressed with {method}, which is not read", "Unpack the zip first, as with 7-Zip.")


def _inflate(packed: Iterator[bytes], step: int) -> Iterator[bytes]:
    decompressor = zlib.decompressobj(-zlib.MAX_WBITS)
    for data in packed:
        while not decompressor.eof and (piece := decompressor.decompress(data, step)):
            yield piece
            data = decompressor.unconsumed_tail


def _decompress(
    decompressor: bz2.BZ2Decompressor | lzma.LZMADecompressor, packed: Iterator[bytes], step: int
) -> Iterator[bytes]:
    for data in packed:
        while not decompressor.eof and (piece := decompressor.decompress(data, step)):
            yield piece
            data = b""


def _lzma_decompressor(header: bytes, entry: ZipEntry) -> lzma.LZMADecompressor:
    if len(header) < LZMA_HEADER.size:
        raise damaged(f"the LZMA header of {entry.name[:80]!r} is incomplete")
    properties, dictionary = LZMA_HEADER.unpack_from(header)
    settings = {
        "id": lzma.FILTER_LZMA1,
        "lc": properties % 9,
        "lp": properties // 9 % 5,
        "pb": properties // 45,
        "dict_size": min(dictionary, entry.size),  # It is allocated at once, and more than the entry is of no use.
    }
    return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[settings])
