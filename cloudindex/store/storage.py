"""What the store needs of the folder or bucket where an index lives."""

import errno
import re
import secrets
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NoReturn, Protocol

import google_crc32c
import numpy as np

from cloudindex.base.flags import option
from cloudindex.errors import DamageError, StoreError

METADATA = "zarr.json"
# The only names that are ever read or deleted, whatever a manifest says.
SEGMENT_NAME = re.compile(r"segment-[0-9a-f]{16}")
ARRAY_NAME = re.compile(r"[a-z]{1,32}")


def new_name() -> str:
    """One for a segment or a ledger."""
    return f"segment-{secrets.token_hex(8)}"


def checksum(content: bytes | np.ndarray, start: int = 0) -> int:
    """The CRC-32C of contiguous bytes, continued from `start`."""
    if google_crc32c.implementation == "c":
        return int(google_crc32c.extend(start, content))
    # Its fallback in pure Python misreads arrays, and would take an hour for each few gigabytes.
    from cloudindex.kernels.crc import crc32c

    return crc32c(content, start)


def how_to_restore() -> str:
    """The remedy for damage."""
    return f"Restore the index from a copy, or build it again with {option('overwrite')}."


def cut_short(name: str, key: str) -> DamageError:
    """The error for a file that ends before a range of it."""
    return DamageError(f"{name} is damaged: {key} is cut short. {how_to_restore()}", f"{key} is cut short")


def check_resources(error: OSError, name: str) -> None:
    """Raise a StoreError if this process has run out of something, which says nothing about the index."""
    if error.errno in (errno.EMFILE, errno.ENFILE):
        raise StoreError(f"{name} cannot be used: too many files are open. Close some, or raise ulimit -n.") from None
    if error.errno in (errno.ENOMEM, errno.EAGAIN):
        raise StoreError(
            f"{name} cannot be used: this process is out of memory or of memory maps. "
            "Close other indexes, or raise ulimit -v or vm.max_map_count."
        ) from None


def raise_unreadable(error: OSError, name: str) -> NoReturn:
    """Raise the StoreError for a file that exists but cannot be read."""
    check_resources(error, name)
    raise StoreError(f"{name} cannot be read: {error.strerror or error}. Check its permissions.") from None


class Storage(Protocol):
    """A folder or a bucket. Keys are relative, with `/`. A missing key raises FileNotFoundError."""

    name: str
    is_local: bool
    """Whether it is a folder, with a lock for its writers and no network in the way."""
    readers: int
    """How many threads should read from it at once."""

    def read(self, key: str) -> bytes:
        """A whole small file."""

    def sizes(self, segment: str, keys: Sequence[str]) -> dict[str, int] | None:
        """The sizes of those keys of a segment that exist, or None if it is forbidden to ask."""

    def can_map(self, files: int, size: int) -> bool:
        """Whether `load` may map this many more files of `size` bytes in all. Deleting them then harms no reader."""

    def load(self, key: str, start: int, end: int) -> np.ndarray:
        """A range of a file's bytes, mapped if it is local."""

    def load_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> list[np.ndarray]:
        """The bytes of each (key, start, end), fetched together, and perhaps kept for next time."""

    def read_manifest(self) -> tuple[bytes, Any]:
        """The root's metadata, and a token for `swap_manifest`."""

    def swap_manifest(self, content: bytes, token: Any) -> None:
        """Replace the root's metadata atomically and durably. A token of None creates it."""

    def staging(self, segment: str) -> Path:
        """A new local folder to write a segment in."""

    def publish(self, segment: str, folder: Path, metadata: bytes) -> None:
        """Make a staged segment durable, and only then its metadata, which marks it as finished."""

    def segments(self) -> list[str]:
        """All segments, committed or not."""

    def delete(self, segment: str) -> None:
        """Delete a segment, if it can be."""

    def is_foreign(self) -> bool:
        """Whether there is something here that no build has made."""

    def writing(self) -> AbstractContextManager[None]:
        """Keep other writers out."""

    def abandon(self) -> None:
        """Take away the traces of a first build that stored nothing."""
