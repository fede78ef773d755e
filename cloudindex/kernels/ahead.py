"""Compiles kernels in a second process, while the first is busy compiling others.

Numba compiles on one thread, under a lock. So a first run leaves the kernels that it needs last to another
interpreter, and takes them from the cache. If that interpreter fails, the first one compiles them itself.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cloudindex.kernels.background import POLL, check_cancelled
from cloudindex.kernels.cache import KernelCache

PATIENCE = 120.0  # Seconds of waiting, which is over ten times what the other process should need.
PROGRAM = "import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]; from {} import {} as work; work()"


def compile_ahead(work: Callable[[], None], kernels: list[Any]) -> None:
    """Have another process call `work`, a function of a module that calls these kernels, unless they are cached."""
    caches = [kernel._cache for kernel in kernels if not kernel.signatures and isinstance(kernel._cache, KernelCache)]
    # In an embedded Python, the executable is the host application.
    is_python = Path(sys.executable or "").name.startswith("python")
    if not (is_python and any(cache.is_empty() for cache in caches)):
        return
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-c", PROGRAM.format(work.__module__, work.__name__), *map(str, sys.path)]
    with suppress(OSError):
        process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
        parent = os.getpid()
        atexit.register(_stop, process, parent)
        for cache in caches:
            cache.await_entry = lambda: _wait_for(process, parent)


def _wait_for(process: subprocess.Popen[bytes], parent: int) -> None:
    for _ in range(int(PATIENCE / POLL) if os.getpid() == parent else 0):
        check_cancelled()
        with suppress(subprocess.TimeoutExpired):
            process.wait(POLL)
            return
    _stop(process, parent)


def _stop(process: subprocess.Popen[bytes], parent: int) -> None:
    if os.getpid() == parent:
        process.kill()
        process.wait()
