"""Vectors of 16-bit integers, which fill half the registers that floats do, and work on tables of bytes.

Words are unsigned, and wrap around. Beside the operators of all vectors they have << >> and &.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cloudindex.kernels.vector import LANES, Vector, call_instruction, cpu_has, lanewise, operation, pointer_at, shuffle

_I32 = ir.IntType(32)
_WIDE, _NARROW = ir.VectorType(_I32, LANES), ir.VectorType(ir.IntType(16), LANES)
_WORDS, _FLOATS = Vector(types.uint16), Vector(types.float32)


def _high_product(builder: Any, a: Any, b: Any) -> Any:
    return call_instruction(builder, "llvm.umul.fix.v16i16", _NARROW, a, b, _I32(16))


def _as_words(builder: Any, floats: Any) -> Any:
    whole = builder.fptosi(floats, _WIDE)
    for comparison, limit in (">", 0), ("<", 65535):  # Saturating costs less than cutting off.
        limits = ir.Constant(_WIDE, [limit] * LANES)
        whole = builder.select(builder.icmp_signed(comparison, whole, limits), whole, limits)
    return builder.trunc(whole, _NARROW)


def _as_floats(builder: Any, integers: Any) -> Any:
    return builder.sitofp(builder.zext(integers, _WIDE), ir.VectorType(ir.FloatType(), LANES))


lanewise(operator.lshift, 2, ir.IRBuilder.shl)
lanewise(operator.rshift, 2, ir.IRBuilder.lshr)
lanewise(operator.and_, 2, ir.IRBuilder.and_)
# as_words(a) drops the fraction of floats from 0 to 65,535.
as_words = operation("as_words", 1, _as_words, _WORDS)
as_floats = operation("as_floats", 1, _as_floats, _FLOATS)
# high_product(a, b) is a * b >> 16, and excess(a, b) is a - b, or 0 where that would be negative.
high_product = operation("high_product", 2, _high_product)
excess = operation(
    "excess", 2, lambda builder, a, b: builder.sub(builder.select(builder.icmp_unsigned(">", a, b), a, b), b)
)


@intrinsic
def load_words(typing: Any, pointer: Any, offset: Any) -> Any:
    """Consecutive uint16 from pointer[offset] on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(pointer_at(builder, values[0], values[1], _NARROW), align=1)

    return _WORDS(pointer, types.int64), emit


def _gather_at_once(builder: Any, start: Any, offsets: Any, element: Any) -> Any:
    """Loads the four bytes that end with each integer, since a table has a header before it but nothing after it."""
    places = builder.load(builder.bitcast(offsets, ir.VectorType(offsets.type.pointee, LANES).as_pointer()), align=1)
    places = places if places.type == _WIDE else builder.zext(places, _WIDE)
    first = builder.gep(start, [_I32(element.width // 8 - 4)])
    mask = ir.Constant(ir.VectorType(ir.IntType(1), LANES), [1] * LANES)
    arguments = [ir.Constant(_WIDE, None), first, places, mask, _I32(1)]
    found = call_instruction(builder, "llvm.x86.avx512.mask.gather.dpi.512", _WIDE, *arguments)
    found = builder.lshr(found, ir.Constant(_WIDE, [32 - element.width] * LANES))
    return builder.trunc(found, ir.VectorType(element, LANES))


def _gather(context: Any, builder: Any, starts: list[Any], offsets: Any, element: Any) -> list[Any]:
    """For each start in a table's bytes, the integers at 16 offsets."""
    # This marks Intel's servers since 2023. On AMD's, loading lane by lane is twice as fast as gather instructions.
    if cpu_has(context, "avx512fp16") and cpu_has(context, "avx512f"):
        return [_gather_at_once(builder, start, offsets, element) for start in starts]
    vectors = [ir.Constant(ir.VectorType(element, LANES), None) for _ in starts]
    for lane in range(LANES):
        offset = builder.zext(builder.load(builder.gep(offsets, [_I32(lane)])), ir.IntType(64))
        for place, start in enumerate(starts):
            value = builder.load(pointer_at(builder, start, offset, element), align=1)
            vectors[place] = builder.insert_element(vectors[place], value, _I32(lane))
    return vectors


@intrinsic
def gather_bytes(typing: Any, start: Any, offsets: Any) -> Any:
    """start[offsets[0]] to start[offsets[15]], as float32."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_floats(builder, _gather(context, builder, values[:1], values[1], ir.IntType(8))[0])

    return _FLOATS(start, offsets), emit


@intrinsic
def gather_pairs(typing: Any, starts: Any, offsets: Any) -> Any:
    """Like `gather_bytes` for each of a tuple of starts, as words whose high halves are the bytes that follow."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = _gather(context, builder, cgutils.unpack_tuple(builder, values[0]), values[1], _NARROW.element)
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(_WORDS, len(starts))(starts, offsets), emit


@intrinsic
def lower_bytes(typing: Any, best: Any, row: Any, less: Any) -> Any:
    """best[i] = min(best[i], max(row[i] - less, 0)), for 64 bytes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.VectorType(ir.IntType(8), 64)
        target, source = (builder.bitcast(value, kind.as_pointer()) for value in values[:2])
        less = shuffle(builder, builder.insert_element(ir.Constant(kind, None), values[2], _I32(0)), [0] * 64)
        row, best = builder.load(source, align=1), builder.load(target, align=1)
        row = builder.sub(builder.select(builder.icmp_unsigned(">", row, less), row, less), less)
        builder.store(builder.select(builder.icmp_unsigned("<", row, best), row, best), target, align=1)

    return types.void(best, row, types.uint8), emit


@intrinsic
def squared_bytes(typing: Any, first: Any, second: Any) -> Any:
    """The sum of the squared differences of 32 bytes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, words, wide = (ir.VectorType(ir.IntType(bits), 32) for bits in (8, 16, 32))
        a, b = (
            builder.zext(builder.load(builder.bitcast(value, kind.as_pointer()), align=1), words) for value in values
        )
        difference = builder.sext(builder.sub(a, b), wide)
        squares = builder.mul(difference, difference)
        # Adding neighbours first is one instruction with the products.
        pairs = builder.add(*(shuffle(builder, squares, list(range(first, 32, 2))) for first in range(2)))
        return call_instruction(builder, "llvm.vector.reduce.add.v16i32", _I32, pairs)

    return types.int32(first, second), emit
