"""The loop in which the threads of one kernel share out its tasks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model


class _Tasks(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Tasks", types.int64)


@register_model(_Tasks)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: _Tasks) -> None:
        members = [("counter", types.CPointer(types.int64)), ("stop", types.int64), ("step", types.int64)]
        super().__init__(manager, kind, members)


@intrinsic
def tasks(typing: Any, counter: Any, stop: Any, step: Any) -> Any:
    """Like `range(0, stop, step)`, but each number goes to only one of the threads that share the counter.

    That is an array, or an address.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = cgutils.create_struct_proxy(_Tasks())(context, builder)
        if isinstance(counter, types.Array):
            own.counter = context.make_array(counter)(context, builder, values[0]).data
        else:
            own.counter = builder.inttoptr(values[0], ir.IntType(64).as_pointer())
        own.stop, own.step = values[1:]
        return own._getvalue()

    return _Tasks()(counter, types.int64, types.int64), emit


@lower_builtin("iternext", _Tasks)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    own = cgutils.create_struct_proxy(_Tasks())(context, builder, value=values[0])
    number = builder.mul(builder.atomic_rmw("add", own.counter, ir.IntType(64)(1), "acq_rel"), own.step)
    result.set_valid(builder.icmp_signed("<", number, own.stop))
    result.yield_(number)
