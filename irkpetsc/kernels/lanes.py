"""Explicit SIMD for Numba: one value for each of `LANES` grid lines.

A banded solve is a recurrence, so it vectorises only across lines. Numba's own vectoriser would
keep every partial sum in memory; these intrinsics keep it in registers. They are written in
portable LLVM, which splits the vectors to fit whatever the processor has.

A *tile* is an array of shape ``(rows, LANES)``. A row of a complex tile holds its real parts and
then its imaginary parts, so only `load` and `store` can read one. An array may hold single
precision, to halve its passage through memory. Arithmetic is in double precision all the same.
"""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
#: The side of the square that `transpose` moves: one cache line of doubles.
SQUARE = 8

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
# What LLVM's intrinsics take. Before Numba 0.62, a pointer to anything else is another type.
_BYTE_POINTER = ir.IntType(8).as_pointer()


class Lanes(types.Type):
    """The Numba type of `LANES` real (one part) or complex (two parts) numbers."""

    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(name=f"Lanes({parts})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(_VECTOR, lanes.parts))


def _parts(number_type: Any) -> int:
    return 2 if isinstance(number_type, types.Complex) else 1


def _real(kind: Any) -> Any:
    """The type in which an array, or what a pointer leads to, stores each real number."""
    return ir.FloatType() if kind.dtype in (types.float32, types.complex64) else _DOUBLE


def _as(builder: Any, value: Any, real: Any) -> Any:
    """A number or a vector in another precision."""
    is_vector = isinstance(value.type, ir.VectorType)
    wanted = ir.VectorType(real, value.type.count) if is_vector else real
    if wanted == value.type:
        return value
    return (builder.fpext if real == _DOUBLE else builder.fptrunc)(value, wanted)


def _split(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, part) for part in range(value.type.count)]


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _broadcast(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(ir.Constant(_VECTOR, None), number, _INT32(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, target: Any) -> Any:
    """A pointer to a ``target``, ``offset`` reals into an array or beyond a pointer."""
    is_array = isinstance(kind, types.Array)
    data = context.make_array(kind)(context, builder, array).data if is_array else array
    start = builder.bitcast(data, _real(kind).as_pointer())
    return builder.bitcast(builder.gep(start, [offset]), target.as_pointer())


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> list[Any]:
    """Pointers to the parts of one row of a tile, or of one entry of a 1D array."""
    parts = _parts(kind.dtype)
    real = _real(kind)
    width, target = (LANES, ir.VectorType(real, LANES)) if kind.ndim == 2 else (1, real)
    start = builder.mul(row, row.type(parts * width))
    offsets = [builder.add(start, row.type(part * width)) for part in range(parts)]
    return [_address(context, builder, kind, array, offset, target) for offset in offsets]


@intrinsic
def doubles(_: Any, array: Any) -> Any:
    """A pointer to an array's data, so that code which only moves it is compiled once for all."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _address(context, builder, array, arguments[0], _INT32(0), _DOUBLE)

    return types.CPointer(types.float64)(array), generate


@intrinsic
def doubles_at(_: Any, address: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(types.intp), generate


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of a tile. From a 1D array, one entry, shared by all lanes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointers = _row(context, builder, array, *arguments)
        values = [_as(builder, builder.load(p, align=4), _DOUBLE) for p in pointers]
        if array.ndim == 1:
            values = [_broadcast(builder, value) for value in values]
        return cgutils.pack_array(builder, values)

    return Lanes(_parts(array.dtype))(array, types.intp), generate


@intrinsic
def store(_: Any, tile: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`. A 1D array takes the first lane."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointers = _row(context, builder, tile, *arguments[:2])
        for part, pointer in zip(_split(builder, arguments[2]), pointers, strict=True):
            kept = part if tile.ndim == 2 else builder.extract_element(part, _INT32(0))
            builder.store(_as(builder, kept, _real(tile)), pointer, align=4)

    return types.void(tile, types.intp, value), generate


def _pairs(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    both = ir.VectorType(_real(kind), 2 * LANES)
    return _address(context, builder, kind, array, builder.add(start, start), both)


@intrinsic
def load_pairs(_: Any, array: Any, start: Any) -> Any:
    """`LANES` consecutive entries of a complex array, as NumPy lays them out."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pairs = builder.load(_pairs(context, builder, array, *arguments), align=4)
        parts = [_shuffle(builder, pairs, pairs, [*range(k, 2 * LANES, 2)]) for k in range(2)]
        return cgutils.pack_array(builder, [_as(builder, part, _DOUBLE) for part in parts])

    return Lanes(2)(array, types.intp), generate


@intrinsic
def store_pairs(_: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        order = [k // 2 + k % 2 * LANES for k in range(2 * LANES)]
        real, imaginary = (_as(builder, p, _real(array)) for p in _split(builder, arguments[2]))
        pairs = _shuffle(builder, real, imaginary, order)
        builder.store(pairs, _pairs(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, value), generate


def _at(builder: Any, place: Any, offset: Any, parts: int) -> list[Any]:
    addresses = [builder.extract_value(place, part) for part in range(parts)]
    starts = [builder.inttoptr(address, _DOUBLE.as_pointer()) for address in addresses]
    return [builder.bitcast(builder.gep(p, [offset]), _VECTOR.as_pointer()) for p in starts]


@intrinsic
def load_at(_: Any, place: Any, offset: Any, like: Any) -> Any:
    """From ``offset`` doubles beyond a place: the addresses of real and of imaginary parts."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        pointers = _at(builder, arguments[0], arguments[1], like.parts)
        return cgutils.pack_array(builder, [builder.load(p, align=8) for p in pointers])

    return like(place, types.intp, like), generate


@intrinsic
def store_at(_: Any, place: Any, offset: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        pointers = _at(builder, arguments[0], arguments[1], value.parts)
        for part, pointer in zip(_split(builder, arguments[2]), pointers, strict=True):
            builder.store(part, pointer, align=8)

    return types.void(place, types.intp, value), generate


@intrinsic
def zero(_: Any, tile: Any) -> Any:
    """Zero, real or complex as ``tile`` is."""
    lanes = Lanes(_parts(tile.dtype))

    def generate(*_: Any) -> Any:
        return ir.Constant(ir.ArrayType(_VECTOR, lanes.parts), None)

    return lanes(tile), generate


def _accumulate(builder: Any, sign: int, total: list[Any], a: Any, b: Any) -> Any:
    """``total + sign a b`` by fused multiply-adds. A part of ``total`` that is None is zero."""
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{LANES}f64")
    for i, a_part in enumerate(_split(builder, a)):
        for j, b_part in enumerate(_split(builder, b)):
            factor = builder.fneg(a_part) if (sign < 0) != (i + j == 2) else a_part
            part = (i + j) % 2
            if total[part] is None:
                total[part] = builder.fmul(factor, b_part)
            else:
                total[part] = builder.call(fused, [factor, b_part, total[part]])
    return cgutils.pack_array(builder, total)


def _product_into(sign: int) -> Any:
    def typing(_: Any, total: Any, a: Any, b: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            return _accumulate(builder, sign, _split(builder, arguments[0]), *arguments[1:])

        return total(total, a, b), generate

    return intrinsic(typing)


#: ``total + a b`` and ``total - a b``.
add_product, subtract_product = _product_into(+1), _product_into(-1)


@intrinsic
def product(_: Any, a: Any, b: Any) -> Any:
    lanes = Lanes(max(a.parts, b.parts))

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _accumulate(builder, +1, [None] * lanes.parts, *arguments)

    return lanes(a, b), generate


@intrinsic
def reciprocal(_: Any, a: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        parts = _split(builder, arguments[0])
        if a.parts == 1:
            return cgutils.pack_array(builder, [builder.fdiv(_VECTOR([1.0] * LANES), parts[0])])
        square = builder.fadd(*(builder.fmul(part, part) for part in parts))
        conjugate = parts[0], builder.fneg(parts[1])
        return cgutils.pack_array(builder, [builder.fdiv(part, square) for part in conjugate])

    return a(a), generate


def _put(builder: Any, value: Any, pointer: Any, add: Any) -> None:
    with builder.if_else(add) as (adding, replacing):
        with adding:
            builder.store(builder.fadd(builder.load(pointer, align=8), value), pointer, align=8)
        with replacing:
            builder.store(value, pointer, align=8)


@intrinsic
def move(_: Any, source: Any, start: Any, target: Any, position: Any, add: Any) -> Any:
    """Copy or add `LANES` consecutive doubles from one array to another."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        origin = _address(context, builder, source, arguments[0], arguments[1], _VECTOR)
        destination = _address(context, builder, target, arguments[2], arguments[3], _VECTOR)
        _put(builder, builder.load(origin, align=8), destination, arguments[4])

    return types.void(source, types.intp, target, types.intp, types.boolean), generate


@intrinsic
def transpose(
    _: Any, source: Any, start: Any, stride: Any, target: Any, position: Any, step: Any, add: Any
) -> Any:
    """Copy or add a square of doubles, transposed. Its rows lie ``stride`` and ``step`` apart."""
    side = ir.VectorType(_DOUBLE, SQUARE)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        def pointers(kind: Any, array: Any, first: Any, gap: Any) -> list[Any]:
            offsets = [builder.add(first, builder.mul(gap, gap.type(k))) for k in range(SQUARE)]
            return [_address(context, builder, kind, array, offset, side) for offset in offsets]

        rows = [builder.load(pointer, align=8) for pointer in pointers(source, *arguments[0:3])]
        # Swap the off-diagonal blocks of every 2x2, then 4x4, then 8x8 square.
        for size in (1, 2, 4):
            upper = [k - size + SQUARE if k & size else k for k in range(SQUARE)]
            for i in (i for i in range(SQUARE) if not i & size):
                pair = rows[i], rows[i + size]
                rows[i] = _shuffle(builder, *pair, upper)
                rows[i + size] = _shuffle(builder, *pair, [k + size for k in upper])
        for row, pointer in zip(rows, pointers(target, *arguments[3:6]), strict=True):
            _put(builder, row, pointer, arguments[6])

    index = types.intp
    return types.void(source, index, index, target, index, index, types.boolean), generate


def _hint(builder: Any, pointer: Any, offsets: tuple[int, ...]) -> None:
    signature = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, _INT32, _INT32, _INT32])
    hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    for offset in offsets:
        address = builder.gep(builder.bitcast(pointer, _BYTE_POINTER), [_INT32(8 * offset)])
        builder.call(hint, [address, _INT32(0), _INT32(2), _INT32(1)])


@intrinsic
def prefetch(_: Any, data: Any, start: Any) -> Any:
    """Ask for the cache lines of `LANES` doubles, which may lie outside the array."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointer = _address(context, builder, data, arguments[0], arguments[1], _DOUBLE)
        _hint(builder, pointer, (*range(0, LANES, SQUARE), LANES - 1))

    return types.void(data, types.intp), generate


@intrinsic
def prefetch_at(_: Any, place: Any, offset: Any, like: Any) -> Any:
    """For a row that is being walked along, so that the next call asks for the rest."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        for pointer in _at(builder, arguments[0], arguments[1], like.parts):
            _hint(builder, pointer, tuple(range(0, LANES, SQUARE)))

    return types.void(place, types.intp, like), generate


@intrinsic
def flush_subnormals(_: Any, on: Any) -> Any:
    """Set whether numbers below 1e-308 count as zero, and return the previous setting.

    Recurrences decay through that range wherever a field is zero, and x86 processors compute
    there about a hundred times more slowly. Other processors need no help.
    """
    bits = _INT32(0x8040)  # Flush-to-zero and denormals-are-zero in the MXCSR register.

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        if platform.machine() not in ("x86_64", "AMD64"):
            return arguments[0]
        slot = cgutils.alloca_once(builder, _INT32)
        address = builder.bitcast(slot, _BYTE_POINTER)
        signature = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER])
        read, write = (
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        builder.call(read, [address])
        before = builder.load(slot)
        cleared = builder.and_(before, builder.not_(bits))
        builder.store(builder.select(arguments[0], builder.or_(cleared, bits), cleared), slot)
        builder.call(write, [address])
        return builder.icmp_unsigned("!=", before, cleared)

    return types.boolean(types.boolean), generate
