"""Raw pointers for kernels.

A search touches clouds in many mapped files. A table of their addresses lets one call reach
all of them, where arrays would cost a call from Python for each file.
"""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cloudindex.kernels.jit import inline

CACHE_LINE = 64


def address(array: Any) -> int:
    """Where a contiguous array starts. The caller must keep the array alive."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # In a third of the time.
    except (TypeError, ValueError):  # It is read-only, or empty.
        return int(array.ctypes.data)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector load spans two."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % CACHE_LINE)


def view_at(start: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The array at an address, whose owner the caller must keep alive."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(int(start)), dtype).reshape(shape)


def read_only(array: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view. Numba compiles anew for each layout and for writable arrays."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@intrinsic
def data(typing: Any, array: Any) -> Any:
    """A pointer to a contiguous array. The caller must keep the array alive."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), emit) if array.layout == "C" else None


@intrinsic
def keep_alive(typing: Any, array: Any) -> Any:
    """Numba frees a kernel's own array after its last use by name, though pointers into it remain. This is a use."""
    return types.void(array), lambda context, builder, signature, values: None


@inline
def aligned_data(array: np.ndarray) -> Any:
    """Like `data`, from the array's first whole cache line on."""
    return advance(data(array), (-np.int64(array.ctypes.data) & (CACHE_LINE - 1)) // array.itemsize)


@intrinsic
def pointer(typing: Any, source: Any, dtype: Any) -> Any:
    """An address, or another pointer, as a pointer to `dtype`."""
    result = types.CPointer(dtype.instance_type)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convert = builder.bitcast if isinstance(source, types.CPointer) else builder.inttoptr
        return convert(values[0], context.get_value_type(result))

    return result(source, dtype), emit


@intrinsic
def advance(typing: Any, start: Any, offset: Any) -> Any:
    """A pointer to start[offset]."""
    return start(start, types.int64), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


@intrinsic(prefer_literal=True)
def scratch(typing: Any, like: Any, size: Any) -> Any:
    """Room on the caller's stack for `size` values, of a dtype or of a pointer's type."""
    element = like.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        buffer = cgutils.alloca_once(builder, context.get_value_type(element), size=size.literal_value)
        buffer.align = CACHE_LINE
        return buffer

    return types.CPointer(element)(like, size), emit


@intrinsic
def prefetch(typing: Any, start: Any, offset: Any) -> Any:
    """Start loading the cache line of start[offset]. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(start, types.int64), emit


def _counter(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    start = context.make_array(kind)(context, builder, values[0]).data if isinstance(kind, types.Array) else values[0]
    return builder.gep(start, [values[1]])


def _atomic(operation: str) -> Any:
    def change(typing: Any, counters: Any, place: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.atomic_rmw(operation, _counter(context, builder, counters, values), values[2], "seq_cst")

        return types.int64(counters, types.int64, types.int64), emit

    return intrinsic(change)


increase = _atomic("add")
"""Add to an int64 that threads share, in an array or at a pointer, and return what it was."""
publish = _atomic("xchg")
"""Set one. A thread that sees the new value also sees all that was written before."""


@intrinsic
def peek(typing: Any, counters: Any, place: Any) -> Any:
    """Read an int64 that threads share."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, counters, values), "seq_cst", 8)

    return types.int64(counters, types.int64), emit


@inline
def next_task(counter: Any) -> int:
    """The next task's number."""
    return increase(counter, 0, 1)


@intrinsic
def pause(typing: Any) -> Any:
    """Idle for a moment in a loop that waits, which leaves the core's units to a thread that shares them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if builder.module.triple.startswith("x86"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), [])

    return types.void(), emit
