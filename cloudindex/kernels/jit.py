"""The Numba options of every kernel.

No `parallel=True`: its thread layers abort under concurrent callers or after a fork.
No `fastmath`: the clamps that keep damaged data inside its arrays rely on how NaN compares.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite.binding import ffi
from numba.core import event, types
from numba.core.compiler_lock import global_compiler_lock

from cloudindex.base.text import warn
from cloudindex.kernels.background import check_cancelled, run_shielded
from cloudindex.kernels.cache import KernelCache, source_digest
from cloudindex.kernels.compiler import HelperCompiler, InnerKernelCompiler, KernelCompiler, RoutineCompiler

as_int: Any = np.int64
"""Converts to an integer in a kernel, where NumPy's and Python's are the same type."""
as_bool: Any = np.bool_
as_single: Any = np.float32

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Helpers allocate nothing, so they need neither reference counts nor a way in from Python.
_HELPER = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any], compiler: type = KernelCompiler, **options: Any) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk. No kernel may call it."""
    dispatcher = numba.njit(pipeline_class=compiler, **_OPTIONS | options)(function)
    with suppress(RuntimeError, OSError):  # Neither the package's folder nor the home folder is writable.
        dispatcher._cache = KernelCache(function)
    dispatcher._compilation_chain_init_hook = lambda: None  # It searches all installed packages for extensions.
    # An interrupt inside the compiler or its cache can be lost, or leave locks held and registries half filled.
    dispatcher._compile_for_args = partial(run_shielded, dispatcher._compile_for_args)
    return dispatcher


def inner_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for one that other kernels call. Unlike a helper, it may allocate."""
    return kernel(function, InnerKernelCompiler)


def entry_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for one that other kernels call by its address. See `kernels.calls`."""
    return kernel(function, no_cfunc_wrapper=False)


def helper(function: Callable[..., Any], compiler: type = HelperCompiler, **options: Any) -> Any:
    """Compile a function that only kernels call."""
    source_digest(function.__module__)  # Now, in case an upgrade replaces the files before a kernel is imported.
    dispatcher = numba.njit(pipeline_class=compiler, **_HELPER, **options)(function)
    # Otherwise each constant argument gets a compilation of its own.
    by_types = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, keywords: by_types(tuple(map(types.unliteral, kinds)), keywords)
    return dispatcher


def routine(function: Callable[..., Any]) -> Any:
    """Compile a helper that steers more than it computes. Inlining and unrolling those would take minutes."""
    return helper(function, RoutineCompiler)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into its callers, so that its vectors stay in registers."""
    return helper(function, forceinline=True)


class _Notice(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("cloudindex."):
            self.given = True
            warn("cloudindex is compiling its kernels for this CPU. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        """Nothing to say: the work goes on."""


class _Cancellation(event.Listener):
    """Ends a compile between two of its passes when the process exits."""

    def on_start(self, started: Any) -> None:
        check_cancelled()

    def on_end(self, ended: Any) -> None:
        """The next pass checks again."""


event.register("numba:compile", _Notice())
event.register("numba:run_pass", _Cancellation())


def _wait_for_compiler() -> None:
    """A child that is forked in mid-compile would inherit locks that no thread of its own can release."""
    global_compiler_lock.acquire()
    ffi.lib._lock.__enter__()


def _release_compiler() -> None:
    ffi.lib._lock.__exit__(None, None, None)
    global_compiler_lock.release()


os.register_at_fork(before=_wait_for_compiler, after_in_parent=_release_compiler, after_in_child=_release_compiler)
