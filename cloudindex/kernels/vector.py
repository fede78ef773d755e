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
    """The Numba type of `lanes` floats in registers."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, given, vector.dtype)
    return _shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), [0] * vector.lanes)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), values)


def _lanewise(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> Any:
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


def _operation(name: str, arity: int, emit: Callable[..., Any], result: Any = None) -> Any:
    def function(*values: Any) -> Any:
        raise TypeError(f"{name} exists only inside kernels")

    function.__name__ = function.__qualname__ = name
    return _lanewise(function, arity, emit, result)


def _min(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _max(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _bits(comparison: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered(comparison, a, b), ir.IntType(a.type.count))
        return builder.zext(mask, ir.IntType(64))

    return emit


for _plain, _inplace, _instruction in [
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
]:
    _lanewise(_plain, 2, _instruction)
    _lanewise(_inplace, 2, _instruction)

# minimum and maximum give their second operand where the first is NaN.
minimum = _operation("minimum", 2, _min)
maximum = _operation("maximum", 2, _max)
absolute = _operation("absolute", 1, lambda builder, a: _call(builder, "fabs", a))
sqrt = _operation("sqrt", 1, lambda builder, a: _call(builder, "sqrt", a))
reciprocal = _operation("reciprocal", 1, lambda builder, a: builder.fdiv(ir.Constant(a.type, [1.0] * a.type.count), a))
# muladd(a, b, c) is a * b + c.
muladd = _operation("muladd", 3, lambda builder, *values: _call(builder, "fmuladd", *values))
# below and at_most give an integer with one bit for each lane where a < b or a <= b.
below = _operation("below", 2, _bits("<"), types.int64)
at_most = _operation("at_most", 2, _bits("<="), types.int64)
# if_below(a, b, x, y) is x where a < b, and y elsewhere.
if_below = _operation("if_below", 4, lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y))
# truncate(a) drops the fraction of values within the range of int32.
truncate = _operation(
    "truncate", 1, lambda builder, a: builder.sitofp(builder.fptosi(a, ir.VectorType(_I32, a.type.count)), a.type)
)


def _reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value, half = values[0], vector.lanes // 2
            while half:
                low, high = (_shuffle(builder, value, list(range(start, start + half))) for start in (0, half))
                value, half = combine(builder, low, high), half // 2
            return builder.extract_element(value, _I32(0))

        return vector.dtype(vector), emit

    return reduce


least = _reduction(_min)
greatest = _reduction(_max)
total = _reduction(ir.IRBuilder.fadd)


def _at(builder: Any, pointer: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, pointer: Any, offset: Any) -> Any:
        """Consecutive values from pointer[offset] on. Integers become float32."""
        floating = isinstance(pointer.dtype, types.Float)
        vector = Vector(pointer.dtype if floating else types.float32, lanes)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.VectorType(context.get_value_type(pointer.dtype), lanes)
            value = builder.load(_at(builder, values[0], values[1], kind), align=1)
            return value if floating else builder.uitofp(value, context.get_value_type(vector))

        return vector(pointer, types.int64), emit

    return load


load = _loader(LANES)
load4 = _loader(4)


def _gather(builder: Any, starts: list[Any], offsets: Any, bits: int) -> list[Any]:
    """For each start, the integers at 16 offsets in bytes, widened to 32 bits.

    Loading straight into lanes is twice as fast as gather instructions, or as storing each value on the way.
    """
    element = ir.IntType(bits)
    vectors = [ir.Constant(ir.VectorType(element, LANES), None) for _ in starts]
    for lane in range(LANES):
        offset = builder.zext(builder.load(builder.gep(offsets, [_I32(lane)])), ir.IntType(64))
        for place, start in enumerate(starts):
            value = builder.load(_at(builder, start, offset, element), align=1)
            vectors[place] = builder.insert_element(vectors[place], value, _I32(lane))
    return [builder.zext(vector, ir.VectorType(_I32, LANES)) for vector in vectors]


@intrinsic
def gather_bytes(typing: Any, start: Any, offsets: Any) -> Any:
    """start[offsets[0]] to start[offsets[15]], as float32."""
    vector = Vector(types.float32)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(_gather(builder, values[:1], values[1], 8)[0], context.get_value_type(vector))

    return vector(start, offsets), emit


@intrinsic
def gather_pairs(typing: Any, starts: Any, offsets: Any) -> Any:
    """For each of a tuple of starts, the pair of `gather_bytes` from it and from the byte after it."""
    vector = Vector(types.float32)
    pair = types.UniTuple(vector, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = []
        for words in _gather(builder, cgutils.unpack_tuple(builder, values[0]), values[1], 16):
            low = builder.and_(words, ir.Constant(words.type, [255] * LANES))
            high = builder.lshr(words, ir.Constant(words.type, [8] * LANES))
            floats = [builder.sitofp(half, context.get_value_type(vector)) for half in (low, high)]
            pairs.append(context.make_tuple(builder, pair, floats))
        return context.make_tuple(builder, signature.return_type, pairs)

    return types.UniTuple(pair, len(starts))(starts, offsets), emit


@intrinsic
def store(typing: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Write a vector from pointer[offset] on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _at(builder, values[0], values[1], values[2].type), align=1)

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
def lane_numbers(typing: Any, like: Any) -> Any:
    """0, 1, 2, ... in a vector of the same type as `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(values[0].type, [float(lane) for lane in range(like.lanes)])

    return like(like), emit


@intrinsic
def running_total(typing: Any, vector: Any) -> Any:
    """Each lane plus all lanes before it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, step = values[0], 1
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
        builder.store(words, _at(builder, values[0], values[1], words.type), align=1)

    return types.void(pointer, types.int64, vector), emit


@intrinsic
def lower_bytes(typing: Any, best: Any, row: Any, less: Any) -> Any:
    """best[i] = min(best[i], max(row[i] - less, 0)), for 64 bytes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.VectorType(ir.IntType(8), 64)
        target, source = (builder.bitcast(value, kind.as_pointer()) for value in values[:2])
        less = _shuffle(builder, builder.insert_element(ir.Constant(kind, None), values[2], _I32(0)), [0] * 64)
        row, best = builder.load(source, align=1), builder.load(target, align=1)
        row = builder.sub(builder.select(builder.icmp_unsigned(">", row, less), row, less), less)
        builder.store(builder.select(builder.icmp_unsigned("<", row, best), row, best), target, align=1)

    return types.void(best, row, types.uint8), emit


@intrinsic
def first_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit, or 64 if there is none."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.false_bit)


@intrinsic
def bit_count(typing: Any, bits: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])


@intrinsic
def squared_bytes(typing: Any, first: Any, second: Any) -> Any:
    """The sum of the squared differences of 64 bytes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, wide = ir.VectorType(ir.IntType(8), 64), ir.VectorType(_I32, 64)
        a, b = (
            builder.zext(builder.load(builder.bitcast(value, kind.as_pointer()), align=1), wide) for value in values
        )
        difference = builder.sub(a, b)
        add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_I32, [wide]), "llvm.vector.reduce.add.v64i32"
        )
        return builder.call(add, [builder.mul(difference, difference)])

    return types.int32(first, second), emit
