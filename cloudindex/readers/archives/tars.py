"""Reads the members of a tar, plain or compressed.

Python's tarfile takes a damaged header for the end of the archive, and stops short of a compressed file's checksum. So
the block at which it stopped, and all that follows, are looked at here.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import threading
from contextlib import suppress
from typing import IO, cast

from cloudindex.readers.archives.unpacking import PIECE, check_expansion, cut_short, damaged, decompressing
from cloudindex.readers.base import Malformed

CONTINUED = b"M"  # The type of a member that began in the previous volume.
SIGNATURE_SIZE = 10


class _Unpacked:
    """The bytes of a tar, whatever its compression, as far as the limit on expansion."""

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed_size = packed.seek(0, io.SEEK_END)
        packed.seek(0)
        signature = packed.read(SIGNATURE_SIZE)
        packed.seek(0)
        self.last_start, self.last_block = 0, b""
        """Where the last read began, and its first block."""
        self._stream: IO[bytes] | io.BufferedIOBase = packed
        if signature.startswith(b"\x1f\x8b"):
            self._stream = gzip.GzipFile(fileobj=packed, mode="rb")
        elif re.match(rb"BZh\d1AY&SY", signature):
            self._stream = bz2.BZ2File(packed)
        elif signature.startswith((b"\xfd7zXZ", b"\x5d\0\0")):
            self._stream = lzma.LZMAFile(packed)  # noqa: SIM115 (The caller closes the file beneath it.)

    def tell(self) -> int:
        return self._stream.tell()

    def seek(self, position: int) -> int:
        check_expansion(position, self._packed_size)
        with decompressing():
            return self._stream.seek(position)

    def read(self, count: int) -> bytes:
        if count < 0:
            raise damaged("a header declares a negative size")
        self.last_start = self.tell()
        check_expansion(self.last_start + count, self._packed_size)
        with decompressing():
            content = self._stream.read(count)
        self.last_block = content[: tarfile.BLOCKSIZE]
        return content

    def rest_is_zeros(self) -> bool:
        """Read to the end, where a compressed file has its checksum."""
        zeros = True
        with decompressing():
            try:
                while piece := cast(io.BufferedIOBase, self._stream).read1(PIECE):
                    check_expansion(self.tell(), self._packed_size)
                    zeros = zeros and piece.count(0) == len(piece)
            except gzip.BadGzipFile as error:
                if not str(error).startswith("Not a gzipped file"):  # Like gzip, ignore what follows a sound checksum.
                    raise
        return zeros


def _check_last_header(stream: _Unpacked) -> None:
    """Refuse the block at which tarfile stopped, unless it is blank or missing."""
    if 0 < len(stream.last_block) < tarfile.BLOCKSIZE:
        raise cut_short(f"it ends inside the header at byte {stream.last_start:,}")
    if any(stream.last_block):
        stream.rest_is_zeros()  # A bad checksum would be the deeper cause.
        if not stream.last_start:
            raise Malformed("its first header is damaged, or it is not a tar")
        raise damaged(f"the header at byte {stream.last_start:,} is invalid")


class Tar:
    """A tar in a seekable stream, which the caller keeps open. Threads may share it. Any fault is `Malformed`."""

    def __init__(self, packed: IO[bytes]) -> None:
        self.members: list[tarfile.TarInfo] = []
        self._lock = threading.Lock()
        self._last: tuple[tarfile.TarInfo | None, bytes] = (None, b"")
        stream = _Unpacked(packed)
        try:
            self._archive = tarfile.TarFile(fileobj=cast(IO[bytes], stream))
            while member := self._archive.next():
                self._add(member)
        except tarfile.ReadError:
            _check_last_header(stream)
            raise cut_short("it ends inside an entry, or is empty") from None
        except (ValueError, IndexError, OverflowError, RecursionError):
            raise damaged("an extended header is invalid") from None
        _check_last_header(stream)
        if not stream.rest_is_zeros():
            raise Malformed(
                f"data follows the blank header at byte {stream.last_start:,}, so that header is missing, or two tars "
                "were joined",
                "Download it again, or unpack it with: tar --ignore-zeros -xf",
            )
        self.has_end_marker = bool(stream.last_block)
        """Without one, it may be cut off between two members."""
        self._has_links = any(member.islnk() for member in self.members)
        ends = [*(member.offset for member in self.members[1:]), stream.last_start]
        for member, end in zip(self.members, ends, strict=False):
            extents = cast(list[tuple[int, int]], member.sparse or [])
            outside = any(start < 0 or not 0 <= size <= member.size - start for start, size in extents)
            if outside or sum(size for _, size in extents) > end - member.offset_data:
                raise damaged(f"the header of {member.name[:80]!r} declares impossible sizes")

    def _add(self, member: tarfile.TarInfo) -> None:
        if member.type == CONTINUED:
            raise Malformed("it is one part of a split tar", "Unpack the parts with: tar --multi-volume -x")
        if member.size < 0:
            raise damaged(f"the header of {member.name[:80]!r} declares a negative size")
        # The plain name of a sparse member is a stand-in, for programs that cannot read it.
        member.name = member.pax_headers.get("GNU.sparse.name", member.name)
        self.members.append(member)

    def read(self, member: tarfile.TarInfo) -> bytes:
        """A regular member's bytes. In a compressed tar, going back to an earlier member starts from the top."""
        with self._lock, suppress(tarfile.ReadError):
            last, content = self._last  # The names of one member are read in a row.
            content = content if member is last else cast(IO[bytes], self._archive.extractfile(member)).read()
            self._last = (member, content) if self._has_links else (None, b"")
            return content
        raise cut_short(f"it ends inside {member.name[:80]!r}")
