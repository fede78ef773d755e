"""Files inside zip and tar archives, and gzipped ones. They are read into memory, and never written to disk."""

import errno
import gzip
import io
import lzma
import os
import posixpath
import stat
import tarfile
import threading
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO

from cloudindex.readers.base import MAX_FILE, File, Malformed, outside

ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
MOST_EXPANSION, ALWAYS_ALLOWED = 200, 1 << 26
FAULTS = zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError


def archive_suffix(name: str) -> str:
    """The ending that makes a name an archive's, or nothing."""
    return next((suffix for suffix in ARCHIVES if name.lower().endswith(suffix)), "")


def check_expansion(unpacked: int, packed: int) -> None:
    """Refuse what no real data compresses to."""
    if unpacked > max(MOST_EXPANSION * packed, ALWAYS_ALLOWED):
        cause = f"it expands to more than {MOST_EXPANSION} times its size, which is the limit"
        raise Malformed(cause, "If you trust it, unpack it yourself.")


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (*FAULTS, RuntimeError, ValueError) as error:  # The last two: a password, a method, or a name.
        raise Malformed(f"it cannot be unpacked ({str(error)[:100]})") from None


class Archive:
    """The regular files of an archive, by name. Links are not followed."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock, packed = path, threading.RLock(), File(path).size()
        self.entries: dict[str, tuple[int, int]] = {}
        """The size of each, and where it lies."""
        self._members: dict[str, zipfile.ZipInfo | tarfile.TarInfo] = {}
        with _unpacking():
            is_zip = archive_suffix(path.name) == ".zip"
            self._handle = zipfile.ZipFile(path) if is_zip else tarfile.open(path)  # noqa: SIM115 (it stays open)
            unpacked = 0
            for name, size, offset, member in self._list():
                check_expansion(unpacked := unpacked + size, packed)
                name = posixpath.normpath("/" + name.replace("\\", "/")).lstrip("/")
                self.entries[name], self._members[name] = (size, offset), member

    def _list(self) -> Iterator[tuple[str, int, int, zipfile.ZipInfo | tarfile.TarInfo]]:
        if isinstance(self._handle, zipfile.ZipFile):
            for info in self._handle.infolist():
                if not (info.is_dir() or stat.S_ISLNK(info.external_attr >> 16)):
                    yield info.filename, info.file_size, info.header_offset, info
        else:
            yield from ((member.name, member.size, member.offset, member) for member in self._handle if member.isreg())

    @contextmanager
    def stream(self, name: str) -> Iterator[IO[bytes]]:
        """An entry. That of a tar holds up the archive's other readers."""
        member = self._members[name]
        with _unpacking():
            if isinstance(self._handle, zipfile.ZipFile):
                assert isinstance(member, zipfile.ZipInfo)
                with self._lock:  # Opening and closing count references without a lock of their own.
                    stream = self._handle.open(member)
                try:
                    yield stream
                finally:
                    with self._lock:
                        stream.close()
            else:
                assert isinstance(member, tarfile.TarInfo)
                with self._lock:
                    yield self._handle.extractfile(member) or io.BytesIO()

    def __del__(self) -> None:
        if hasattr(self, "_handle"):
            self._handle.close()


@lru_cache(maxsize=4)
def _open_archive(path: Path, version: tuple[int, ...]) -> Archive:
    return Archive(path)


def open_archive(path: Path) -> Archive:
    """An archive, which stays open for its other entries. A forked process must not share its position."""
    status = path.stat()
    return _open_archive(path, (os.getpid(), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


class _InMemory(File, ABC):
    """A file whose bytes come from `_load`, once."""

    _content: bytes | None = None

    @abstractmethod
    def _load(self) -> bytes:
        """Unpack it."""

    def contents(self) -> bytes:
        if self._content is None:
            self._content = self._load()
        return self._content

    def size(self) -> int:
        return len(self.contents())

    def open(self) -> AbstractContextManager[IO[bytes]]:
        return io.BytesIO(self.contents())


class Entry(_InMemory):
    """A file in an archive."""

    def __init__(self, archive: Path, name: str) -> None:
        super().__init__(archive / name)
        self._archive, self._name = archive, name

    def _load(self) -> bytes:
        archive = open_archive(self._archive)
        if self._name not in archive.entries:
            raise FileNotFoundError(errno.ENOENT, "No such entry")
        if archive.entries[self._name][0] > MAX_FILE:
            raise Malformed(f"it is above the limit of {MAX_FILE >> 30} GiB for an entry", "Unpack it.")
        with archive.stream(self._name) as stream:
            return stream.read(archive.entries[self._name][0] + 1)

    def _is_streamed(self) -> bool:
        """A large stack in a zip is read cloud by cloud, as on disk."""
        return self.suffix == ".npy" and self._archive.suffix.lower() == ".zip" and self.size() > ALWAYS_ALLOWED

    def size(self) -> int:
        entry = open_archive(self._archive).entries.get(self._name) if self._content is None else None
        return entry[0] if entry else super().size()

    def open(self) -> AbstractContextManager[IO[bytes]]:
        return open_archive(self._archive).stream(self._name) if self._is_streamed() else super().open()

    def beneath(self, name: str) -> File:
        if posixpath.normpath(name).startswith(("..", "/")):
            raise outside(name)
        return Entry(self._archive, posixpath.normpath(posixpath.join(posixpath.dirname(self._name), name)))


class Gzipped(_InMemory):
    """What a .gz file holds."""

    def __init__(self, packed: File) -> None:
        super().__init__(packed.path)
        self._packed, self.suffix = packed, Path(packed.path.stem).suffix.lower()

    def _load(self) -> bytes:
        packed, pieces, size = self._packed.contents(), [], 0
        # Its last bytes give its size. If they are more than deflate can reach, it is cut short instead.
        if (declared := int.from_bytes(packed[-4:], "little")) <= 1032 * len(packed):
            check_expansion(declared, len(packed))
        with _unpacking(), gzip.open(io.BytesIO(packed)) as stream:
            while piece := stream.read(1 << 24):
                pieces.append(piece)
                check_expansion(size := size + len(piece), min(len(packed), MAX_FILE // MOST_EXPANSION))
        return b"".join(pieces)

    def beneath(self, name: str) -> File:
        return self._packed.beneath(name)
