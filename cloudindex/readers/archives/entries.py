"""Files inside zip and tar archives, and gzipped ones. They are read into memory, and never written to disk."""

import errno
import gzip
import io
import os
import posixpath
import re
import weakref
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from pathlib import Path
from tarfile import TarInfo
from typing import IO, Any

from cloudindex.readers.archives.tars import Tar
from cloudindex.readers.archives.unpacking import (
    ALWAYS_ALLOWED,
    MOST_EXPANSION,
    PIECE,
    check_expansion,
    decompressing,
)
from cloudindex.readers.archives.zips import Zip, ZipEntry
from cloudindex.readers.base import MAX_FILE, File, Malformed, outside

ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
SPLIT_PART = re.compile(rf"(\.z\d\d+|({'|'.join(map(re.escape, ARCHIVES))})\.(part[-_.]?)?(\d{{2,}}|a[a-z]))$")
"""The endings that zip, 7-Zip and split give to parts: .z01, .zip.001, .tar.gz.aa."""


def archive_suffix(name: str) -> str:
    """The ending that makes a name an archive's, or nothing."""
    return next((suffix for suffix in ARCHIVES if name.lower().endswith(suffix)), "")


def is_split_part(name: str) -> bool:
    """Whether a name is that of one part of a split archive."""
    return bool(SPLIT_PART.search(name.lower()))


def _unpacked_name(name: str) -> str:
    return posixpath.normpath("/" + name.replace("\\", "/")).lstrip("/")


class Archive:
    """The files that a zip or a tar would unpack to, by name."""

    def __init__(self, stream: IO[bytes], is_zip: bool) -> None:
        self.members: dict[str, Any] = {}
        """Each has a `size`, and the `offset` at which it lies."""
        self.replaced: list[str] = []
        """The names under which a later member replaces an earlier one."""
        self.links: set[str] = set()
        """Symbolic links, which are not followed."""
        self.broken: dict[str, Malformed] = {}
        """Files that it names but does not hold."""
        self.packed = Zip(stream) if is_zip else Tar(stream)
        if isinstance(self.packed, Zip):
            for entry in self.packed.entries:
                self._put(_unpacked_name(entry.name), None if entry.is_link else entry)
            return
        for member in self.packed.members:
            name, target = _unpacked_name(member.name), _unpacked_name(member.linkname)
            if member.isreg() or member.issym():
                self._put(name, member if member.isreg() else None)
            elif member.islnk() and (target in self.members or target in self.links):
                self._put(name, self.members.get(target))
            elif member.islnk():
                cause = f"it is a hard link to {target[:80]!r}, which does not come before it in the archive"
                self.broken[name] = Malformed(cause, "Pack it again with: tar --hard-dereference")

    def _put(self, name: str, member: ZipEntry | TarInfo | None) -> None:
        """Unpack a member over any other of its name. None stands for a symbolic link."""
        if self.members.pop(name, member) is not member:
            self.replaced.append(name)
        if member is None:
            self.links.add(name)
        else:
            self.links.discard(name)
            self.members[name] = member


@lru_cache(maxsize=4)
def _open_archive(path: Path, version: tuple[int, ...]) -> Archive:
    if is_split_part(path.name):
        remedy = "Join the parts first: .z01 and the like with zip -s 0 name.zip --out whole.zip, and others with cat."
        raise Malformed("it is one part of a split archive", remedy)
    packed = File(path).size()
    stream = path.open("rb")
    try:
        archive = Archive(stream, is_zip=archive_suffix(path.name) == ".zip")
        check_expansion(sum(member.size for member in archive.members.values()), packed)
    except BaseException:
        stream.close()
        raise
    weakref.finalize(archive, stream.close)
    return archive


def open_archive(path: Path) -> Archive:
    """An archive, which stays open for its other entries. A forked process must not share its position."""
    status = path.stat()
    return _open_archive(path, (os.getpid(), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


class _InMemory(File, ABC):
    """A file whose bytes come from `_load`, once."""

    @abstractmethod
    def _load(self) -> bytes:
        """Unpack it."""

    def contents(self) -> bytes:
        if self._content is None:
            self._content = self._load()
        return self._content

    def hold(self, size: int) -> None:
        with suppress(Malformed, OSError):
            self.contents()

    def size(self) -> int:
        return len(self.contents())

    def open(self) -> AbstractContextManager[IO[bytes]]:
        return io.BytesIO(self.contents())


class Entry(_InMemory):
    """A file in an archive."""

    def __init__(self, archive: Path, name: str) -> None:
        super().__init__(archive / name)
        self._archive = archive
        self._name = name

    def _load(self) -> bytes:
        archive = open_archive(self._archive)
        if self._name not in archive.members:
            raise FileNotFoundError(errno.ENOENT, "No such entry")
        if archive.members[self._name].size > MAX_FILE:
            raise Malformed(f"it is above the limit of {MAX_FILE >> 30} GiB for an entry", "Unpack it.")
        return archive.packed.read(archive.members[self._name])

    def size(self) -> int:
        member = open_archive(self._archive).members.get(self._name) if self._content is None else None
        return member.size if member else super().size()

    def open(self) -> AbstractContextManager[IO[bytes]]:
        if self.suffix == ".npy" and self.size() > ALWAYS_ALLOWED:  # A large stack in a zip is read cloud by cloud.
            archive = open_archive(self._archive)
            if isinstance(archive.packed, Zip):
                return archive.packed.open(archive.members[self._name])
        return super().open()

    def beneath(self, name: str) -> File:
        self.referred.append(name)
        if posixpath.normpath(name).startswith(("..", "/")):
            raise outside(name)
        return Entry(self._archive, posixpath.normpath(posixpath.join(posixpath.dirname(self._name), name)))


class Gzipped(_InMemory):
    """What a .gz file holds."""

    def __init__(self, packed: File) -> None:
        super().__init__(packed.path)
        self._packed = packed
        self.suffix = Path(packed.path.stem).suffix.lower()

    def _load(self) -> bytes:
        packed = self._packed.contents()
        content = io.BytesIO()
        with decompressing(), gzip.open(io.BytesIO(packed)) as stream:
            while piece := stream.read(PIECE):
                content.write(piece)
                check_expansion(content.tell(), min(len(packed), MAX_FILE // MOST_EXPANSION))
        return content.getvalue()

    def beneath(self, name: str) -> File:
        return self._packed.beneath(name)
