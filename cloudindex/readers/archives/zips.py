"""Reads the entries of any zip: an archive, a .3mf or an .npz.

Python's zipfile does the work, but for three things. It passes over a directory's lost headers, unpacks bzip2 and LZMA
without a bound, and hands out bytes before it has seen their checksum.
"""

import bz2
import io
import lzma
import stat
import struct
import threading
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

from cloudindex.readers.archives.unpacking import (
    ALWAYS_ALLOWED,
    PIECE,
    check_expansion,
    cut_short,
    damaged,
    decompressing,
)
from cloudindex.readers.base import Malformed

# As PKWARE's APPNOTE.TXT lays them out.
LOCAL_MARK, END_MARK, END64_MARK, SPLIT_MARK = b"PK\3\4", b"PK\5\6", b"PK\6\6", b"PK\7\x08"
END = struct.Struct("<4xH4xHII2x")
END64 = struct.Struct("<16xI12xQQQ20x")  # With the locator that follows it.
LZMA_HEADER = struct.Struct("<4xBI")
LONGEST_COMMENT = 0xFFFF
ENCRYPTED_FLAG, UTF8_FLAG = 1, 1 << 11
UNICODE_PATH_FIELD = b"up"
OTHER_METHODS = {6: "Implode", 9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}
FAULTS = zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, struct.error


class ZipEntry(NamedTuple):
    """A file in a zip."""

    name: str
    size: int
    """Its bytes once unpacked. Reading never gives more or fewer."""
    offset: int
    header: zipfile.ZipInfo

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.header.external_attr >> 16)


class Zip:
    """A zip in a seekable stream, which the caller keeps open. Threads may share it. Any fault is `Malformed`."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._size = stream.seek(0, io.SEEK_END)
        declared = _declared_entries(stream, self._size)
        try:
            self._zip = zipfile.ZipFile(stream)
        except FAULTS as error:
            raise damaged(f"a header of its directory is invalid ({str(error)[:100]})") from None
        headers = self._zip.infolist()
        if (len(headers) - declared) % (1 << 16):  # Writers without Zip64 let the count wrap round.
            raise damaged(f"its directory has {len(headers):,} headers, and should have {declared:,}")
        entries = (ZipEntry(_name_of(header), header.file_size, header.header_offset, header) for header in headers)
        self.entries = [entry for entry in entries if entry.size or not entry.name.endswith(("/", "\\"))]
        """Its files. If a name comes twice, unpacking would leave the last."""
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
        return self._zip.open(entry.header)

    def peek(self, entry: ZipEntry, count: int) -> bytes:
        """The first bytes of an entry, to tell whether it is wanted. They may yet fail its checksum."""
        start = b""
        for piece in self._pieces(entry, count):
            start += piece
            if len(start) >= count:
                break
        return start[:count]

    def stored(self, entry: ZipEntry) -> IO[bytes]:
        """An entry's bytes as they are stored, after a header of its own that must agree with the directory."""
        as_stored = zipfile.ZipInfo(entry.header.orig_filename)
        as_stored.header_offset = entry.offset
        as_stored.file_size = as_stored.compress_size = entry.header.compress_size
        try:
            return self._zip.open(as_stored)
        except FAULTS:
            cause = f"the header of {entry.name[:80]!r} is missing, or disagrees with the zip's directory"
            raise damaged(cause) from None

    def _count(self, entry: ZipEntry) -> None:
        """Hold all the entries that are read, together, to the limit on expansion."""
        with self._lock:
            if entry not in self._counted:
                check_expansion(self._expanded + entry.size, self._size)
                self._expanded += entry.size
                self._counted.add(entry)

    def _pieces(self, entry: ZipEntry, step: int = PIECE) -> Iterator[bytes]:
        """An entry, at most `step` bytes at a time. It is refused as soon as it outgrows its declared size."""
        name = repr(entry.name[:80])
        if entry.header.flag_bits & ENCRYPTED_FLAG:
            raise Malformed(f"it is encrypted: {name} needs a password", "Unpack the zip with its password first.")
        size = 0
        checksum = 0
        with decompressing():
            for piece in _unpack(self.stored(entry), entry, step):
                size += len(piece)
                if size > entry.size:
                    raise damaged(f"{name} expands beyond the size that its header declares, {entry.size:,} bytes")
                checksum = zlib.crc32(piece, checksum)
                yield piece
        if size < entry.size:
            raise damaged(f"{name} has {size:,} bytes, but its header declares {entry.size:,}")
        if checksum != entry.header.CRC:
            raise damaged(f"{name} fails its CRC-32 checksum")


def _declared_entries(stream: IO[bytes], size: int) -> int:
    """The count in a zip's last header, which also shows whether the zip is whole."""
    stream.seek(0)
    first_mark = stream.read(len(LOCAL_MARK))
    start = stream.seek(max(size - END64.size - END.size - LONGEST_COMMENT, 0))
    tail = stream.read()
    end = tail.rfind(END_MARK, 0, max(len(tail) - END.size + len(END_MARK), 0))
    if end >= 0:
        part, entries, length, offset = END.unpack_from(tail, end)
        if end >= END64.size and tail.startswith(END64_MARK, end - END64.size):
            end -= END64.size
            part, entries, length, offset = END64.unpack_from(tail, end)
    if part if end >= 0 else first_mark == SPLIT_MARK:
        raise Malformed("it is one part of a split zip", "Join the parts with: zip -s 0 name.zip --out whole.zip")
    if end < 0 and LOCAL_MARK.startswith(first_mark):
        raise cut_short("the directory at the end of the zip is missing or damaged")
    if end < 0:
        raise Malformed("it is not a zip: it has none of a zip's headers")
    prefix = start + end - length - offset  # Such as a program that unpacks it.
    if prefix < 0:
        raise damaged("bytes are missing before its directory, or its last header is invalid")
    if prefix and first_mark == LOCAL_MARK:  # The directory may be that of a zip inside it, such as an .npz.
        raise damaged("its directory is not where its last header says, as when a zip is cut short or joined to one")
    return int(entries)


def _name_of(header: zipfile.ZipInfo) -> str:
    """zipfile takes a name without the flag for code page 437, but Linux and macOS write UTF-8 that way."""
    if header.flag_bits & UTF8_FLAG:
        return header.filename
    raw = header.orig_filename.encode("cp437")
    # This field has its version, the checksum of the name that it stands for, and then that name in UTF-8.
    before, _, after = header.extra.partition(struct.pack("<BI", 1, zlib.crc32(raw)))
    if after and before[-4:-2] == UNICODE_PATH_FIELD:
        raw = after[: int.from_bytes(before[-2:], "little") - 5] or raw
    try:
        return raw.decode().partition("\0")[0]  # Other text is hardly ever valid UTF-8.
    except UnicodeDecodeError:
        return header.filename


def _unpack(packed: IO[bytes], entry: ZipEntry, step: int) -> Iterator[bytes]:
    method = entry.header.compress_type
    blocks = iter(lambda: packed.read(step), b"")
    if method == zipfile.ZIP_STORED or not entry.header.compress_size:
        yield from blocks
    elif method == zipfile.ZIP_DEFLATED:
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        for data in blocks:
            while not inflater.eof and (piece := inflater.decompress(data, step)):
                yield piece
                data = inflater.unconsumed_tail
    elif method in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        decompressor = bz2.BZ2Decompressor() if method == zipfile.ZIP_BZIP2 else _lzma_decompressor(packed, entry)
        for data in blocks:
            while not decompressor.eof and (piece := decompressor.decompress(data, step)):
                yield piece
                data = b""
    else:
        cause = f"it is compressed with {OTHER_METHODS.get(method, f'method {method}')}, which is not read"
        raise Malformed(cause, "Unpack the zip first, as with 7-Zip.")


def _lzma_decompressor(packed: IO[bytes], entry: ZipEntry) -> lzma.LZMADecompressor:
    if len(header := packed.read(LZMA_HEADER.size)) < LZMA_HEADER.size:
        raise damaged(f"the LZMA header of {entry.name[:80]!r} is incomplete")
    properties, dictionary = LZMA_HEADER.unpack(header)
    settings = {
        "id": lzma.FILTER_LZMA1,
        "lc": properties % 9,
        "lp": properties // 9 % 5,
        "pb": properties // 45,
        "dict_size": min(dictionary, entry.size),  # It is allocated at once, and more than the entry is of no use.
    }
    return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[settings])
