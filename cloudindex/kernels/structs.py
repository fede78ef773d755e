"""Records that Python and kernels both read and write, by the names of their fields.

A named tuple is copied into each call, and takes long to pass and to compile. Numba's own `structref` is built by
compiled calls, and its records cannot hold pointers. A struct is a `ctypes.Structure`, and in a kernel its address.
"""

import ctypes
import inspect
from typing import Annotated, Any, TypeAlias, TypeVar, get_args

import numpy as np
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from cloudindex.kernels.memory import address
from cloudindex.kernels.types import Floats, Integers

# A field of one of these types is a pointer in a kernel, and an address in Python. So is one of another struct's type.
Doubles: TypeAlias = Annotated[Floats, np.float64]
Singles: TypeAlias = Annotated[Floats, np.float32]
Longs: TypeAlias = Annotated[Integers, np.int64]
Bytes: TypeAlias = Annotated[Integers, np.uint8]

Kind = TypeVar("Kind", bound=type[ctypes.Structure])
_fields: dict[str, dict[str, Any]] = {}  # Of each struct, with their types in a kernel. Each takes 8 bytes.


class _StructType(types.Type):
    """It has the name of its class."""


register_model(_StructType)(models.OpaqueModel)


def _kernel_type(annotation: Any) -> Any:
    if annotation in (int, bool, float):
        return types.float64 if annotation is float else types.int64
    if get_args(annotation):
        return types.CPointer(from_dtype(np.dtype(get_args(annotation)[1])))
    return _StructType(getattr(annotation, "__name__", annotation))


def struct(kind: Kind) -> Kind:
    """Give a `ctypes.Structure` the fields that it annotates."""
    annotations = inspect.get_annotations(kind)
    kind._fields_ = [(name, ctypes.c_double if own is float else ctypes.c_int64) for name, own in annotations.items()]
    _fields[kind.__name__] = {name: _kernel_type(own) for name, own in annotations.items()}
    return kind


assign: Any = ctypes.Structure.__init__
"""assign(record, *values, **fields) sets the first fields and the named ones, in one call."""


def reader_of(kind: type[ctypes.Structure]) -> Any:
    """A function for kernels, which gives the struct at an address. Python must keep that struct alive."""

    def at(typing: Any, start: Any) -> Any:
        result = _StructType(kind.__name__)
        return result(types.int64), lambda context, builder, _, values: builder.inttoptr(
            values[0], context.get_value_type(result)
        )

    return intrinsic(at)


def allocate(record: ctypes.Structure, names: str, length: int) -> dict[str, np.ndarray]:
    """Point some fields at new, empty arrays, which the caller must keep."""
    arrays = {name: np.empty(length, str(_fields[type(record).__name__][name].dtype)) for name in names.split()}
    for name, array in arrays.items():
        setattr(record, name, address(array))
    return arrays


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:
        return _fields[kind.name].get(name)


def _place(context: Any, builder: Any, kind: _StructType, record: Any, name: str) -> Any:
    fields = _fields[kind.name]
    start = builder.gep(record, [context.get_constant(types.int64, 8 * list(fields).index(name))])
    return builder.bitcast(start, context.get_value_type(fields[name]).as_pointer())


@lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, kind: _StructType, record: Any, name: str) -> Any:
    return builder.load(_place(context, builder, kind, record, name))


@lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, values[1], given, _fields[kind.name][name])
    builder.store(value, _place(context, builder, kind, values[0], name))
