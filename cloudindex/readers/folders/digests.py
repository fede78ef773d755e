"""Tells whether a file has changed: quickly by its times, and surely by its bytes."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

from xxhash import xxh3_128  # With hashlib, a build takes from 3 to 15% longer, depending on the CPU.

from cloudindex.readers.base import File, Malformed, check_machine

PIECE = 1 << 20
# Nanoseconds between two ticks of a file system's clock: of most, and of those that keep whole seconds.
FINE_TICK, COARSE_TICK = 10_000_000, 2_000_000_000


def time_of(status: os.stat_result) -> int:
    """A number that any change of a file changes. A copy can keep the modification time, but not the inode's."""
    return status.st_mtime_ns + status.st_ctime_ns


def settled_state(path: Path) -> tuple[int, int] | None:
    """A file's size and time. If it was just written, this waits until another change would get a later time."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    tick = FINE_TICK if status.st_ctime_ns % 1_000_000_000 else COARSE_TICK
    if 0 <= (age := time.time_ns() - status.st_ctime_ns) < tick:
        time.sleep((tick - age) / 1e9)
    return status.st_size, time_of(status)


def digest_of(file: File, referred: Sequence[str] = ()) -> str:
    """That of a file and of the others that it refers to, or nothing if one cannot be read."""
    digest = xxh3_128()
    try:
        for own in file, *map(file.beneath, list(referred)):
            size = own.size()  # It also refuses a pipe, which would never end.
            with own.open() as stream:
                for start in range(0, size, PIECE):
                    digest.update(stream.read(min(size - start, PIECE)))
    except (Malformed, OSError) as error:
        check_machine(error, file)
        return ""
    return digest.hexdigest()
