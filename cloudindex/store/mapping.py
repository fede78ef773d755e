"""Maps files into memory without keeping them open.

Before Python 3.13 `mmap.mmap` holds a descriptor for each map, and a large index has more files
than a process may have open.
"""

import ctypes
import mmap
import os
import weakref
from pathlib import Path

import numpy as np

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_FAILED = ctypes.c_void_p(-1).value


class _Map:
    """Owns mapped bytes for as long as an array refers to them."""

    def __init__(self, address: int, size: int) -> None:
        self.__array_interface__ = {"version": 3, "data": (address, True), "shape": (size,), "typestr": "|u1"}
        # Not at exit: another thread may still be in a kernel.
        weakref.finalize(self, _libc.munmap, address, size).atexit = False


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
