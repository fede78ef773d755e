"""Explicit vectors for kernels. LLVM lowers them to whatever instructions the CPU has.

Numba's own vectoriser does not reach loops with early exits, masks or gathers.
The operators + - * work lane by lane, and a scalar operand is spread over all lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_I32 = ir.IntType(32)


class Vector(types.Type):
    """The Numba type of `lanes` floats in registers, or of the integers of `kernels.words`."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, given, vector.dtype)
    return shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), [0] * vector.lanes)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    return call_instruction(builder, f"llvm.{name}.{suffix}", kind, *values)


def lanewise(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> Any:
    """Teach Numba `function` over any mix of vectors and scalars that holds a vector."""

    def first_vector(given: Any) -> Any:
        return next((kind for kind in given if isinstance(kind, Vector)), None)

    def infer(*given: Any) -> Any:
        vector = first_vector(given)
        return vector and (result or vector)

    typers = [
        lambda a: infer(a),
        lambda a, b: infer(a, b),
        lambda a, b, c: infer(a, b, c),
        lambda a, b, c, d: infer(a, b, c, d),
    ]
    type_callable(function)(lambda context: typers[arity - 1])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = first_vector(signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, kind, vector) for value, kind in pairs))

    for position in range(arity):
        lower_builtin(function, *[types.Number] * position, Vector, *[types.Any] * (arity - position - 1))(lower)
    return function


def operation(name: str, arity: int, emit: Callable[..., Any], result: Any = None) -> Any:
    def function(*values: Any) -> Any:
        raise TypeError(f"{name} exists only inside kernels")

    function.__name__ = function.__qualname__ = name
    return lanewise(function, arity, emit, result)


def _is_whole(value: Any) -> bool:
    return isinstance(value.type.element, ir.IntType)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name if _is_whole(a) else f"f{name}")(a, b)


def _min(builder: Any, a: Any, b: Any) -> Any:
    return builder.select((builder.icmp_unsigned if _is_whole(a) else builder.fcmp_ordered)("<", a, b), a, b)


def _max(builder: Any, a: Any, b: Any) -> Any:
    return builder.select((builder.icmp_unsigned if _is_whole(a) else builder.fcmp_ordered)(">", a, b), a, b)


def _bits(comparison: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered(comparison, a, b), ir.IntType(a.type.count))
        return builder.zext(mask, ir.IntType(64))

    return emit


for _plain, _inplace, _instruction in [
    (operator.add, operator.iadd, _arithmetic("add")),
    (operator.sub, operator.isub, _arithmetic("sub")),
    (operator.mul, operator.imul, _arithmetic("mul")),
]:
    lanewise(_plain, 2, _instruction)
    lanewise(_inplace, 2, _instruction)

# minimum and maximum give their second operand where the first is NaN.
minimum = operation("minimum", 2, _min)
maximum = operation("maximum", 2, _max)
absolute = operation("absolute", 1, lambda builder, a: _call(builder, "fabs", a))
sqrt = operation("sqrt", 1, lambda builder, a: _call(builder, "sqrt", a))
floor = operation("floor", 1, lambda builder, a: _call(builder, "floor", a))
reciprocal = operation("reciprocal", 1, lambda builder, a: builder.fdiv(ir.Constant(a.type, [1.0] * a.type.count), a))
# muladd(a, b, c) is a * b + c.
muladd = operation("muladd", 3, lambda builder, *values: _call(builder, "fmuladd", *values))
# below and at_most give an integer with one bit for each lane where a < b or a <= b.
below = operation("below", 2, _bits("<"), types.int64)
at_most = operation("at_most", 2, _bits("<="), types.int64)
# if_below(a, b, x, y) is x where a < b, and y elsewhere.
if_below = operation("if_below", 4, lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y))


def _reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = values[0]
            half = vector.lanes // 2
            while half:
                low, high = (shuffle(builder, value, list(range(start, start + half))) for start in (0, half))
                value = combine(builder, low, high)
                half = half // 2
            return builder.extract_element(value, _I32(0))

        return vector.dtype(vector), emit

    return reduce


least = _reduction(_min)
greatest = _reduction(_max)
total = _reduction(ir.IRBuilder.fadd)


@intrinsic
def least_of_each(typing: Any, first: Any, second: Any) -> Any:
    """`least` of two vectors, in the steps of one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half = LANES // 2
        orders = ([start + lane % half + lane // half * LANES for lane in range(LANES)] for start in (0, half))
        kind = ir.VectorType(_I32, LANES)
        both = _min(builder, *(builder.shuffle_vector(*values, ir.Constant(kind, order)) for order in orders))
        for step in 4, 2, 1:
            both = _min(builder, both, shuffle(builder, both, [lane ^ step for lane in range(LANES)]))
        found = [builder.extract_element(both, _I32(lane)) for lane in (0, half)]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(first.dtype, 2)(first, second), emit


def pointer_at(builder: Any, pointer: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, pointer: Any, offset: Any) -> Any:
        """Consecutive values from pointer[offset] on. Integers become float32."""
        floating = isinstance(pointer.dtype, types.Float)
        vector = Vector(pointer.dtype if floating else types.float32, lanes)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.VectorType(context.get_value_type(pointer.dtype), lanes)
            value = builder.load(pointer_at(builder, values[0], values[1], kind), align=1)
            return value if floating else builder.uitofp(value, context.get_value_type(vector))

        return vector(pointer, types.int64), emit

    return load


load = _loader(LANES)
load8 = _loader(8)
load4 = _loader(4)
load2 = _loader(2)


def cpu_has(context: Any, feature: str) -> bool:
    """Whether the CPU that is being compiled for has a feature, by LLVM's name."""
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def call_instruction(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's functions that stand for an instruction."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def permuted(typing: Any, vector: Any, order: Any) -> Any:
    """The lanes order[0], order[1], ... of a vector of 8. `order` points to int32."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = values[0]
        lanes = builder.load(pointer_at(builder, values[1], _I32(0), ir.VectorType(_I32, 8)), align=1)
        if vector.dtype == types.float32 and cpu_has(context, "avx2"):
            return call_instruction(builder, "llvm.x86.avx2.permps", given.type, given, lanes)
        if vector.dtype == types.float64 and cpu_has(context, "avx512f"):
            lanes = builder.zext(lanes, ir.VectorType(ir.IntType(64), 8))
            return call_instruction(builder, "llvm.x86.avx512.permvar.df.512", given.type, given, lanes)
        result = given
        for lane in map(_I32, range(8)):
            value = builder.extract_element(given, builder.extract_element(lanes, lane))
            result = builder.insert_element(result, value, lane)
        return result

    return vector(vector, order), emit


@intrinsic
def store(typing: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Write a vector from pointer[offset] on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], pointer_at(builder, values[0], values[1], values[2].type), align=1)

    return (types.void(pointer, types.int64, vector), emit) if pointer.dtype == vector.dtype else None


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """A float in every lane."""
    vector = Vector(value)
    return vector(value), lambda context, builder, signature, values: _spread(
        context, builder, values[0], value, vector
    )


@intrinsic
def widen(typing: Any, vector: Any) -> Any:
    """The same values as float64."""
    wide = Vector(types.float64, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0] if vector == wide else builder.fpext(values[0], context.get_value_type(wide))

    return wide(vector), emit


@intrinsic
def narrow(typing: Any, vector: Any) -> Any:
    """A vector of float64, rounded to float32."""
    single = Vector(types.float32, vector.lanes)
    return single(vector), lambda context, builder, _, values: builder.fptrunc(
        values[0], context.get_value_type(single)
    )


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """0, 1, 2, ... in a vector of the same type as `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(values[0].type, [float(lane) for lane in range(like.lanes)])

    return like(like), emit


@intrinsic
def running_total(typing: Any, vector: Any) -> Any:
    """Each lane plus all lanes before it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        step = 1
        while step < LANES:
            lanes = [lane - step if lane >= step else LANES for lane in range(LANES)]
            order = ir.Constant(ir.VectorType(_I32, LANES), lanes)
            value = builder.fadd(value, builder.shuffle_vector(value, ir.Constant(value.type, None), order))
            step *= 2
        return value

    return vector(vector), emit


@intrinsic
def store_whole(typing: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Write a vector of whole numbers as 32-bit integers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words = builder.fptosi(values[2], ir.VectorType(_I32, LANES))
        builder.store(words, pointer_at(builder, values[0], values[1], words.type), align=1)

    return types.void(pointer, types.int64, vector), emit


@intrinsic
def first_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit, or 64 if there is none."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.false_bit)


@intrinsic
def bit_count(typing: Any, bits: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])
