"""Calls out of a kernel: to another kernel by its address, and to Python.

A kernel that is called by address is compiled and cached by itself, and only if it is needed. It takes the addresses
of a counter of tasks and of its arguments, and returns 1. If it fails, as for want of memory, Numba makes that a 0.
"""

import ctypes
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cloudindex.kernels.background import run_shielded
from cloudindex.kernels.jit import inline
from cloudindex.kernels.memory import advance, scratch
from cloudindex.kernels.types import Integers

_WORD = types.int64
_take_gil = types.ExternalFunction("PyGILState_Ensure", types.int32())
_give_gil = types.ExternalFunction("PyGILState_Release", types.void(types.int32))
_call = types.ExternalFunction("PyObject_CallNoArgs", _WORD(_WORD))
_drop = types.ExternalFunction("Py_DecRef", types.void(_WORD))
_take_error = types.ExternalFunction("PyErr_Fetch", types.void(*[types.CPointer(_WORD)] * 3))
_raise_error = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(("PyErr_Restore", ctypes.pythonapi))
_read_clock = types.ExternalFunction("clock_gettime", types.int32(types.int32, types.CPointer(_WORD)))
_CLOCK = time.CLOCK_MONOTONIC

entries: dict[Any, int] = {}
"""The address of each such kernel that has been loaded."""


def entry_of(function: Any, idle: int) -> int:
    """Load a kernel, and give its address. `idle` is the address of arguments that leave it nothing to do."""

    def load() -> int:
        counter = ctypes.c_int64()
        function(ctypes.addressof(counter), idle)
        return types.CompileResultWAP(function.overloads[_WORD, _WORD]).address

    return entries.get(function) or entries.setdefault(function, run_shielded(load))


@intrinsic
def call_entry(typing: Any, entry: Any, counter: Any, arguments: Any) -> Any:
    """Call the kernel at an address. Says whether it succeeded."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        return builder.call(builder.inttoptr(values[0], ir.FunctionType(word, [word, word]).as_pointer()), values[1:])

    return _WORD(_WORD, _WORD, _WORD), emit


class _PythonRaised(Exception):
    """Unwinds a kernel, while the real exception waits."""


@inline
def call_python(callback: Integers) -> None:
    """Call the function that `with_callback` was given. If it raises, as on Ctrl-C, the kernel ends with that.

    A callback of ctypes would print such an exception and go on.
    """
    state = _take_gil()
    result = _call(callback[0])
    if not result:
        _take_error(advance(callback, 1), advance(callback, 2), advance(callback, 3))
    _drop(result)
    _give_gil(state)
    if not result:
        raise _PythonRaised


def with_callback(function: Callable[[], None], kernel: Any, *arguments: Any) -> None:
    """Call kernel(the address of a callback, *arguments)."""
    callback = (ctypes.c_int64 * 4)(id(function))
    try:
        return kernel(ctypes.addressof(callback), *arguments)
    except _PythonRaised:
        pass
    _raise_error(*callback[1:])


@inline
def seconds() -> float:
    """As `time.monotonic`."""
    now = scratch(np.int64, 2)
    _read_clock(_CLOCK, now)
    return now[0] + 1e-9 * now[1]
