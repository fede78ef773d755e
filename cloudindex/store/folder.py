"""An index in a local folder."""

import contextlib
import fcntl
import math
import os
import stat
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.scoped import scoped
from cloudindex.base.text import warn
from cloudindex.errors import StoreError
from cloudindex.store.mapping import has_room, map_file
from cloudindex.store.storage import METADATA, SEGMENT_NAME, cut_short

# Writers lock the metadata of an empty group, since Zarr warns about any other file in a store.
LOCK = "lock"
LOCK_METADATA = b'{"zarr_format": 3, "node_type": "group", "attributes": {}}'
DRAFT = "draft.json"
PATIENCE = 60.0  # Seconds that a writer waits for another.

_held_locks: dict[int, None] = {}  # Descriptors. Unlike a set's, its entries come and go without a call.


def _drop_inherited_locks() -> None:
    """A forked child that outlives a killed writer must not keep its lock alive."""
    while _held_locks:
        os.close(_held_locks.popitem()[0])


os.register_at_fork(after_in_child=_drop_inherited_locks)


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's entries, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if hasattr(fcntl, "F_FULLFSYNC"):  # On macOS fsync stops at the drive's cache.
            with contextlib.suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def write(descriptor: int, content: Any) -> None:
    """Write all of the bytes."""
    rest = memoryview(content).cast("B")
    while len(rest):
        rest = rest[os.write(descriptor, rest) :]


def write_file(path: Path, content: Any, append: bool = False) -> None:
    """Write a file, or add to its end. It is not synced."""
    descriptor = os.open(
        path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | (os.O_APPEND if append else os.O_TRUNC), 0o666
    )
    try:
        write(descriptor, content)
    finally:
        os.close(descriptor)


def _remove_tree(path: Path) -> None:
    """Delete what can be deleted, following no link. An interrupted `shutil.rmtree` may close a descriptor twice."""
    with contextlib.suppress(OSError):
        if stat.S_ISDIR(path.lstat().st_mode):
            for name in os.listdir(path):
                _remove_tree(path / name)
            path.rmdir()
        else:
            path.unlink()


class Folder:
    """A `Storage` on a POSIX file system."""

    is_local = True
    readers = 1

    def __init__(self, path: str | os.PathLike[str], spare_bytes: float = math.inf) -> None:
        self.root = Path(os.path.abspath(os.path.expanduser(path)))
        self.name = str(self.root)
        self._spare_bytes = spare_bytes
        self._made: list[Path] = []

    def read(self, key: str) -> bytes:
        return (self.root / key).read_bytes()

    def sizes(self, segment: str, keys: Sequence[str]) -> dict[str, int]:
        sizes = {}
        for key in keys:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                status = os.stat(f"{self.name}/{segment}/{key}")
                if stat.S_ISREG(status.st_mode):
                    sizes[key] = status.st_size
        return sizes

    def load(self, key: str, start: int, end: int) -> np.ndarray:
        return map_file(f"{self.name}/{key}", end)[start:]

    def load_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> list[np.ndarray]:
        arrays = [np.empty(end - start, np.uint8) for _, start, end in ranges]
        for (key, start, _), buffer in zip(ranges, arrays, strict=True):
            with open(f"{self.name}/{key}", "rb") as file:
                file.seek(start)
                if file.readinto(buffer.data) != len(buffer):
                    raise cut_short(self.name, key)
        return arrays

    def can_map(self, files: int, size: int) -> bool:
        return has_room(files, size, self._spare_bytes)

    def read_manifest(self) -> tuple[bytes, Any]:
        return self.read(METADATA), True  # The lock, not a token, keeps writers apart.

    def swap_manifest(self, content: bytes, token: Any) -> None:
        sync(self.root)  # The new segments' own entries.
        self._replace(self.root, content)

    @staticmethod
    def _replace(folder: Path, content: bytes) -> None:
        write_file(folder / DRAFT, content)
        sync(folder / DRAFT)
        os.replace(folder / DRAFT, folder / METADATA)
        sync(folder)

    def staging(self, segment: str) -> Path:
        (self.root / segment).mkdir()
        return self.root / segment

    def publish(self, segment: str, folder: Path, metadata: bytes) -> None:
        for path in [*folder.glob("*/*"), *folder.iterdir(), folder]:
            sync(path)
        self._replace(folder, metadata)

    def segments(self) -> list[str]:
        return sorted(name for name in os.listdir(self.root) if SEGMENT_NAME.fullmatch(name))

    def delete(self, segment: str) -> None:
        # The metadata goes first, so that a half-deleted segment never looks finished.
        folder = self.root / segment
        with contextlib.suppress(OSError):
            (folder if folder.is_symlink() else folder / METADATA).unlink()
        _remove_tree(folder)

    def is_foreign(self) -> bool:
        if not self.root.is_dir():
            return os.path.lexists(self.root)
        names = os.listdir(self.root)
        if LOCK not in names:
            return bool(names)
        # A build makes the lock before all else, and may have been stopped just then.
        marker = self.root / LOCK / METADATA
        if marker.is_file() and marker.read_bytes() == LOCK_METADATA:
            return False
        return names != [LOCK] or not marker.parent.is_dir() or not set(os.listdir(marker.parent)) <= {METADATA}

    @scoped
    def writing(self) -> Iterator[None]:
        self._made = [folder for folder in (self.root, *self.root.parents) if not folder.exists()]
        (self.root / LOCK).mkdir(parents=True, exist_ok=True)
        marker = self.root / LOCK / METADATA
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        _held_locks[descriptor] = None
        try:
            self._wait_for(descriptor)
            if os.fstat(descriptor).st_nlink == 0:
                raise StoreError(f"{self.name} was deleted while this writer waited for it. Try again.")
            if os.pread(descriptor, 1024, 0) != LOCK_METADATA:
                write(descriptor, LOCK_METADATA)
                os.ftruncate(descriptor, len(LOCK_METADATA))
                for path in (marker, marker.parent, self.root, *(folder.parent for folder in self._made)):
                    sync(path)
            yield
        finally:
            if descriptor in _held_locks:
                del _held_locks[descriptor]  # An interrupt can follow any call, and would leave the lock held.
                os.close(descriptor)

    def _wait_for(self, descriptor: int) -> None:
        """Take the lock, which the kernel frees when its holder dies."""
        started = time.monotonic()
        told = False
        while True:
            try:
                return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                waited = time.monotonic() - started
            if waited > PATIENCE:
                raise StoreError(f"{self.name} is locked by another writer. Try again when it has finished.")
            if waited > 2 and not told:
                told = True
                warn(f"Waiting for another writer to finish with {self.name}.")
            time.sleep(0.01)

    def abandon(self) -> None:
        with contextlib.suppress(OSError):
            (self.root / DRAFT).unlink(missing_ok=True)
            if os.listdir(self.root) == [LOCK]:
                _remove_tree(self.root / LOCK)
                for folder in self._made:
                    folder.rmdir()
