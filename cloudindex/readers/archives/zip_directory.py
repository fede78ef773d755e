"""The headers of a zip, as PKWARE's APPNOTE.TXT lays them out."""

import io
import stat
import struct
import zlib
from typing import IO, NamedTuple

from cloudindex.readers.archives.unpacking import cut_short, damaged
from cloudindex.readers.base import Malformed

LOCAL_MARK = b"PK\3\4"
CENTRAL_MARK = b"PK\1\2"
END_MARK = b"PK\5\6"
END64_MARK = b"PK\6\6"
LOCATOR_MARK = b"PK\6\7"
SPLIT_MARK = b"PK\7\x08"

LOCAL = struct.Struct("<4s22xHH")
CENTRAL = struct.Struct("<4s4xHH4xIIIHHH4xII")
END = struct.Struct("<4sH4xHII2x")
END64 = struct.Struct("<4s12xI12xQQQ")
LOCATOR_SIZE = 20
LONGEST_COMMENT = 0xFFFF

ENCRYPTED_FLAG = 1
UTF8_FLAG = 1 << 11
ZIP64_FIELD = 0x0001
UNICODE_PATH_FIELD = 0x7075
IN_ZIP64_FIELD = 0xFFFFFFFF


class ZipEntry(NamedTuple):
    """A file in a zip."""

    name: str
    size: int
    """Its bytes once unpacked. Reading never gives more or fewer."""
    packed_size: int
    offset: int
    """Where its local header lies."""
    method: int
    checksum: int
    raw_name: bytes
    is_encrypted: bool
    is_link: bool


class _Directory(NamedTuple):
    start: int
    size: int
    entries: int
    prefix: int
    """The bytes before the zip proper, such as a program that unpacks it. Offsets do not count them."""


def read_at(stream: IO[bytes], offset: int, count: int) -> bytes:
    """Up to `count` bytes from a position."""
    stream.seek(offset)
    return stream.read(count)


def read_directory(stream: IO[bytes]) -> list[ZipEntry]:
    """The entries in the directory's order, without folders."""
    directory = _find_directory(stream)
    headers = io.BytesIO(read_at(stream, directory.start, directory.size))
    entries: list[ZipEntry] = []
    while headers.tell() < directory.size:
        try:
            entry = _read_central_header(headers, directory.prefix)
        except (struct.error, ValueError):
            raise damaged(f"header {len(entries) + 1:,} of its directory is invalid") from None
        if entry.offset + entry.packed_size > directory.start:
            raise damaged(f"the header of {entry.name[:80]!r} points beyond the data")
        entries.append(entry)
    if (len(entries) - directory.entries) % (1 << 16):  # Writers without Zip64 let the count wrap round.
        raise damaged(f"its directory has {len(entries):,} headers, and should have {directory.entries:,}")
    return [entry for entry in entries if entry.size or not entry.name.endswith(("/", "\\"))]


def find_data(stream: IO[bytes], entry: ZipEntry) -> int:
    """Where an entry's packed bytes start, after a local header that must agree with the directory."""
    header = read_at(stream, entry.offset, LOCAL.size + len(entry.raw_name))
    if len(header) >= LOCAL.size:
        mark, name_size, extra_size = LOCAL.unpack_from(header)
        if (mark, name_size, header[LOCAL.size :]) == (LOCAL_MARK, len(entry.raw_name), entry.raw_name):
            return entry.offset + len(header) + extra_size
    raise damaged(f"the header of {entry.name[:80]!r} is missing, or disagrees with the zip's directory")


def _split() -> Malformed:
    return Malformed("it is one part of a split zip", "Join the parts with: zip -s 0 name.zip --out whole.zip")


def _find_end(stream: IO[bytes], first_mark: bytes) -> int:
    """Where the end record lies. Only a comment may follow it."""
    start = max(stream.seek(0, io.SEEK_END) - END.size - LONGEST_COMMENT, 0)
    tail = read_at(stream, start, END.size + LONGEST_COMMENT)
    found = tail.rfind(END_MARK, 0, max(len(tail) - END.size + len(END_MARK), 0))
    if found >= 0:
        return start + found
    if first_mark == SPLIT_MARK:
        raise _split()
    if LOCAL_MARK.startswith(first_mark):
        raise cut_short("the directory at the end of the zip is missing or damaged")
    raise Malformed("it is not a zip: it has none of a zip's headers")


def _find_directory(stream: IO[bytes]) -> _Directory:
    first_mark = read_at(stream, 0, len(LOCAL_MARK))
    end = _find_end(stream, first_mark)
    _, part, entries, size, offset = END.unpack(read_at(stream, end, END.size))
    end64 = end - LOCATOR_SIZE - END64.size
    if end64 >= 0 and read_at(stream, end - LOCATOR_SIZE, len(LOCATOR_MARK)) == LOCATOR_MARK:
        mark, part, entries, size, offset = END64.unpack(read_at(stream, end64, END64.size))
        if mark != END64_MARK:
            raise damaged("its Zip64 header is invalid")
        end = end64
    if part:
        raise _split()
    prefix = end - size - offset
    if prefix < 0:
        raise damaged("bytes are missing before its directory, or its last header is invalid")
    if prefix and first_mark == LOCAL_MARK:  # The directory may be that of a zip inside it, such as an .npz.
        raise damaged("its directory is not where its last header says, as when a zip is cut short or joined to one")
    return _Directory(end - size, size, entries, prefix)


def _read_central_header(headers: IO[bytes], prefix: int) -> ZipEntry:
    values = CENTRAL.unpack(headers.read(CENTRAL.size))
    mark, flags, method, checksum, packed_size, size, name_size, extra_size, comment_size, attributes, offset = values
    rest = headers.read(name_size + extra_size + comment_size)
    if mark != CENTRAL_MARK or len(rest) < name_size + extra_size + comment_size:
        raise ValueError("not a whole header")
    raw_name = rest[:name_size]
    fields = _extra_fields(rest[name_size : name_size + extra_size])
    wide = io.BytesIO(fields.get(ZIP64_FIELD, b""))
    size, packed_size, offset = (
        struct.unpack("<Q", wide.read(8))[0] if value == IN_ZIP64_FIELD else value
        for value in (size, packed_size, offset)
    )
    return ZipEntry(
        name=_decode_name(raw_name, flags, fields.get(UNICODE_PATH_FIELD, b"")).partition("\0")[0],
        size=size,
        packed_size=packed_size,
        offset=prefix + offset,
        method=method,
        checksum=checksum,
        raw_name=raw_name,
        is_encrypted=bool(flags & ENCRYPTED_FLAG),
        is_link=stat.S_ISLNK(attributes >> 16),
    )


def _extra_fields(extra: bytes) -> dict[int, bytes]:
    fields = {}
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        fields[kind] = extra[4 : 4 + size]
        extra = extra[4 + size :]
    return fields


def _decode_name(raw_name: bytes, flags: int, unicode_path: bytes) -> str:
    if flags & UTF8_FLAG:
        return raw_name.decode()
    # The field has its version, the checksum of the name that it stands for, and then that name in UTF-8.
    if unicode_path.startswith(struct.pack("<BI", 1, zlib.crc32(raw_name))) and unicode_path[5:]:
        raw_name = unicode_path[5:]
    try:
        return raw_name.decode()  # Linux and macOS write UTF-8 without the flag. Other text is hardly ever valid UTF-8.
    except UnicodeDecodeError:
        return raw_name.decode("cp437")
