"""What the store needs of the folder or bucket where an index lives."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

import google_crc32c
import numpy as np

METADATA = "zarr.json"
# The only names that are ever read or deleted, whatever a manifest says.
SEGMENT_NAME = re.compile(r"segment-[0-9a-f]{16}")
ARRAY_NAME = re.compile(r"[a-z]{1,32}")


def checksum(content: bytes | np.ndarray, start: int = 0) -> int:
    """The CRC-32C of contiguous bytes, continued from `start`."""
    return int(google_crc32c.extend(start, content))


class Storage(Protocol):
    """A folder or a bucket. Keys are relative, with `/`. A missing key raises FileNotFoundError."""

    name: str
    mapped: bool
    """Whether `load` maps. If so, whole arrays cost nothing, and deleting them does not harm their readers."""

    def read(self, key: str) -> bytes:
        """A whole small file."""

    def sizes(self, segment: str, keys: Sequence[str]) -> dict[str, int]:
        """The sizes of those keys of a segment that exist."""

    def load(self, key: str, start: int, end: int) -> np.ndarray:
        """A range of a file's bytes."""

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
