"""Maps files into memory without keeping them open, and tells the system which pages will be read.

Before Python 3.13 `mmap.mmap` holds a descriptor for each map, and a large index has more files
than a process may have open.
"""

import atexit
import ctypes
import math
import mmap
import os
import resource
import weakref
from functools import cache, partial
from pathlib import Path

import numpy as np

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
# As the callback of a weak reference, which it gets as a third argument and ignores. It keeps the GIL, so no other
# thread can record a new map at the same address before the old one is forgotten.
_unmap = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.py_object)(("munmap", _libc))
_FAILED = ctypes.c_void_p(-1).value

REQUEST = 1 << 17  # Bytes. Linux cuts a longer request down to the disk's read-ahead, which is often this.
LINUX_MAPS = 65530
CALM = 100  # Stages, which is about ten searches.
TOUCHED = 6  # Ranges that are read to learn whether the others are in memory.

_probed = ctypes.create_string_buffer(1)
_sizes: dict[int, int] = {}  # Of this process's maps, by address.
_finalizers: dict[int, list[weakref.ref]] = {}
atexit.register(_finalizers.clear)  # Nothing is unmapped at exit: another thread may still be in a kernel.


@cache
def _most_maps() -> int:
    """The system's limit, less a quarter for the rest of the process."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text()) * 3 // 4
    except (OSError, ValueError):
        return LINUX_MAPS * 3 // 4


def has_room(files: int, size: int, most_bytes: float) -> bool:
    """Whether this many more files can be mapped, and `size` more bytes would leave all maps within `most_bytes`."""
    return len(_sizes) + files <= _most_maps() and (
        most_bytes == math.inf or not size or sum(list(_sizes.values())) + size <= most_bytes
    )


class _Map:
    """Owns mapped bytes for as long as an array refers to them."""

    def __init__(self, address: int, size: int) -> None:
        self.__array_interface__ = {"version": 3, "data": (address, True), "shape": (size,), "typestr": "|u1"}
        # None of these runs Python code, inside which an interrupt would be printed and then ignored.
        callbacks = partial(_unmap, address, size), partial(_sizes.pop, address), partial(_finalizers.pop, address)
        _finalizers[address] = [weakref.ref(self, callback) for callback in callbacks]
        _sizes[address] = size


def map_file(path: str | Path, size: int) -> np.ndarray:
    """The first `size` bytes of a file that has at least that many, read-only."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
        if address == _FAILED:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(path))
    finally:
        os.close(descriptor)
    return np.asarray(_Map(address, size))


def _advise(array: np.ndarray, advice: int) -> None:
    if array.size:
        offset = array.ctypes.data % mmap.PAGESIZE
        _libc.madvise(array.ctypes.data - offset, array.nbytes + offset, advice)


def stop_read_ahead(array: np.ndarray) -> None:
    """Have a miss in a mapped array read one page, and not the megabytes around it."""
    _advise(array, mmap.MADV_RANDOM)


def release_pages(array: np.ndarray) -> None:
    """If an array is a whole map, stop counting it as this process's memory. Its pages stay in the file cache."""
    if _sizes.get(array.ctypes.data) == array.nbytes:
        _advise(array, mmap.MADV_DONTNEED)


def _major_faults() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_majflt


def is_cold(addresses: list[int]) -> bool:
    """Whether reading at these mapped addresses goes to the disk. `mincore` only tells a file's owner."""
    faults = _major_faults()
    for address in addresses:
        ctypes.memmove(_probed, address, 1)  # Unlike `string_at`, it lets go of the GIL while the disk is read.
    return _major_faults() > faults


class DiskWatch:
    """Spares a process that has long found all its pages in memory the cost of `is_cold`."""

    def __init__(self) -> None:
        self._faults = -1
        self._calm = 0

    def is_calm(self) -> bool:
        """Whether the disk has not been needed for many calls."""
        faults = _major_faults()
        self._faults, self._calm = faults, self._calm + 1 if faults == self._faults else 0
        return self._calm > CALM


def request(starts: np.ndarray, sizes: np.ndarray) -> None:
    """Start reading all these mapped ranges at once, in order, with neighbours joined."""
    starts = starts[sizes > 0]
    sizes = sizes[sizes > 0]
    order = starts.argsort()
    firsts = starts[order] & -mmap.PAGESIZE
    ends = np.maximum.accumulate((starts + sizes)[order])
    (gaps,) = (firsts[1:] > ends[:-1]).nonzero()
    runs = zip(
        [*firsts[:1].tolist(), *firsts[gaps + 1].tolist()], [*ends[gaps].tolist(), *ends[-1:].tolist()], strict=True
    )
    for first, end in runs:
        for start in range(first, end, REQUEST):
            _libc.madvise(start, min(REQUEST, end - start), mmap.MADV_WILLNEED)
