"""What every reader takes and gives."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_POINTS

MAX_FILE = 16 << 30  # Of a file that is read whole. Stacks in .npy and HDF5 are read cloud by cloud.
Columns = int | str | list[int] | list[str] | None


class Malformed(Exception):
    """Why a file cannot be read. The caller adds the file's name."""

    def __init__(self, cause: str, remedy: str = "Download or export it again.") -> None:
        super().__init__(f"{cause}. {remedy}")


class NotACloud(Malformed):
    """A sound file of another kind, such as labels or a list of names."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause, "Give a file of coordinates.")


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices, and what is known of the index that a file is for."""

    mesh_points: int = 8192
    columns: Columns = None
    seed: int = 0
    dimension: int | None = None
    walking: bool = False
    """Whether the file was found in a folder, where side files are to be expected."""


class FileCloud(NamedTuple):
    """One cloud of a file."""

    points: np.ndarray
    key: str = ""
    """Its row or key, in a stack."""
    note: str = ""
    """A choice that the file left open."""
    dropped: int = 0
    """Rows that marked a missing return."""


def contents(path: Path) -> bytes:
    """A whole file, if it is within the limit."""
    with open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if size <= MAX_FILE:
            return file.readall()
    raise Malformed(f"it has {size:,} bytes, above the limit of {MAX_FILE >> 30} GiB", "Split or thin it.")


def check_declared_count(claimed: int, held: int, things: str) -> None:
    """Refuse a header's count before any memory is set aside for it."""
    if not 0 <= claimed <= held:
        raise Malformed(f"its header claims {claimed:,} {things}, but the file holds at most {max(held, 0):,}")
    if claimed > MAX_POINTS and things == "points":
        raise Malformed(f"it has {claimed:,} points, above the limit of {MAX_POINTS:,}", "Split or thin it.")


def header_count(word: str | bytes) -> int:
    """A count in a header."""
    if not (word.isascii() and word.isdigit() and len(word) < 19):
        raise Malformed(f"its header has {word[:40]!r} where a count belongs")
    return int(word)
