"""Fused pointwise kernels, generated from an expression's graph.

A kernel is straight-line vector arithmetic inside three loops, so it is written in LLVM's language
directly. That compiles in hundredths of a second, where Numba's type inference takes seconds.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding, ir

from irkpetsc.arrays import Array
from irkpetsc.equations.calculus import finite_part, whole_power
from irkpetsc.equations.graph import Node, ordered
from irkpetsc.kernels import cache as disk

#: Points handled at a time. LLVM splits the vectors to fit the processor.
WIDTH = 8

_INDEX, _DOUBLE = ir.IntType(64), ir.DoubleType()
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
#: A kernel's table starts with the three loops' lengths, and then has so many entries an array.
_LOOPS, _COLUMNS = 3, 4


class Place(NamedTuple):
    """An array of this ``shape``, which starts ``offset`` bytes beyond one of a call's bases."""

    base: int
    offset: int
    shape: tuple[int, ...]


class _Arithmetic:
    """NumPy's functions on vectors, each under its own name. Truth values are 0 and 1."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder, self.vector = builder, vector
        self.add, self.subtract, self.negative = builder.fadd, builder.fsub, builder.fneg
        self.multiply, self.divide = builder.fmul, builder.fdiv

    def literal(self, value: float) -> Any:
        return self.vector([value] * self.vector.count)

    def _intrinsic(self, name: str, a: Any) -> Any:
        module, name = self.builder.module, f"llvm.{name}.v{self.vector.count}f64"
        signature = ir.FunctionType(self.vector, [self.vector])
        return self.builder.call(
            module.globals.get(name) or ir.Function(module, signature, name), [a]
        )

    def _truth(self, mask: Any) -> Any:
        return self.builder.select(mask, self.literal(1), self.literal(0))

    def _mask(self, a: Any) -> Any:
        return self.builder.fcmp_unordered("!=", a, self.literal(0))

    def compare(self, relation: str, a: Any, b: Any) -> Any:
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return self._truth(compare(relation, a, b))

    def sqrt(self, a: Any) -> Any:
        return self._intrinsic("sqrt", a)

    def absolute(self, a: Any) -> Any:
        return self._intrinsic("fabs", a)

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        return self.builder.select(self._mask(condition), a, b)

    def _extreme(self, relation: str, a: Any, b: Any) -> Any:
        """NaN if either is."""
        builder = self.builder
        is_first = builder.or_(
            builder.fcmp_ordered(relation, a, b), builder.fcmp_unordered("!=", a, a)
        )
        return builder.select(is_first, a, b)

    def maximum(self, a: Any, b: Any) -> Any:
        return self._extreme(">=", a, b)

    def minimum(self, a: Any, b: Any) -> Any:
        return self._extreme("<=", a, b)

    def logical_and(self, a: Any, b: Any) -> Any:
        return self._truth(self.builder.and_(self._mask(a), self._mask(b)))

    def logical_or(self, a: Any, b: Any) -> Any:
        return self._truth(self.builder.or_(self._mask(a), self._mask(b)))

    def logical_not(self, a: Any) -> Any:
        return self.where(a, self.literal(0), self.literal(1))

    def finite_part(self, a: Any) -> Any:
        is_finite = self.builder.fcmp_ordered("<", self.absolute(a), self.literal(np.inf))
        return self.builder.select(is_finite, a, self.literal(0))

    def whole_power(self, a: Any, exponent: Any) -> Any:
        builder, square, one = self.builder, self.multiply(a, a), self.literal(1)
        factors = []
        for bit, power in ((4, self.multiply(square, square)), (2, square), (1, a)):
            is_set = builder.fcmp_ordered(">=", exponent, self.literal(bit))
            exponent = builder.select(is_set, self.subtract(exponent, self.literal(bit)), exponent)
            factors.append(builder.select(is_set, power, one))
        return self.multiply(self.multiply(*factors[1:]), factors[0])


_RELATIONS = {
    **{np.less: "<", np.less_equal: "<=", np.greater: ">", np.greater_equal: ">="},
    **{np.equal: "==", np.not_equal: "!="},
}
#: What a kernel can do. NumPy's own loops are vectorised for the rest, and the C library's are not.
OPERATIONS: dict[Any, str] = {
    **{
        function: "divide" if function is np.divide else function.__name__
        for function in (
            *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.sqrt, np.absolute),
            *(np.where, np.maximum, np.minimum, np.logical_and, np.logical_or, np.logical_not),
            *(finite_part, whole_power),
        )
    },
    **_RELATIONS,
}

#: An operation's name and its arguments: an array's or a scalar's number, a literal's value, or the
#: numbers of earlier instructions.
Instruction = tuple[Any, ...]


class Kernel:
    """Computes ``outputs`` at all points of a ``shape``, from the arrays in ``places``.

    Uniform subexpressions are its `scalars`, whose `values` the caller sets. No output may overlap
    an input. ``bases`` holds addresses, and may change between calls.
    """

    def __init__(
        self,
        outputs: Sequence[tuple[Node, Place]],
        places: Mapping[Node, Place],
        shape: tuple[int, ...],
        bases: Array,
    ) -> None:
        self.scalars: list[Node] = []
        arrays: list[Place] = []
        code: list[Instruction] = []
        numbers: dict[Node, int] = {}

        def number(node: Node) -> int:
            if not node.is_uniform:
                return numbers[node]
            if node.op == "literal":
                code.append(("literal", node.payload))
            else:
                # Each use is an argument of its own, so constants that coincide change nothing.
                code.append(("scalar", len(self.scalars)))
                self.scalars.append(node)
            return len(code) - 1

        for node in ordered((n for n, _ in outputs), lambda n: n in places or n.is_uniform):
            if node in places:
                code.append(
                    ("row" if places[node].shape[-1] == shape[-1] else "point", len(arrays))
                )
                arrays.append(places[node])
            elif not node.is_uniform:
                code.append((OPERATIONS[node.op], *map(number, node.args)))
            numbers[node] = len(code) - 1
        for node, place in outputs:
            code.append(("store", len(arrays), number(node)))
            arrays.append(place)

        self.values, self._bases = np.zeros(len(self.scalars)), bases
        self._table = _table(arrays, shape)
        self._function = _compiled(tuple(code), WIDTH if self._table[2] >= WIDTH else 1)
        self._arguments = [
            ctypes.c_void_p(a.ctypes.data) for a in (self._table, self.values, bases)
        ]

    def __call__(self) -> None:
        self._function(*self._arguments)


def _table(arrays: Sequence[Place], shape: tuple[int, ...]) -> Array:
    """The loops' lengths, then each array's base, offset and strides in the two outer loops."""
    if all(place.shape == shape for place in arrays):
        arrays = [place._replace(shape=(int(np.prod(shape)),)) for place in arrays]
        shape = arrays[0].shape
    table = [*(1, 1, *shape)[-_LOOPS:]]
    for base, offset, own in arrays:
        planes, rows, points = (1, 1, *own)[-_LOOPS:]
        table += [base, offset, 8 * rows * points * (planes > 1), 8 * points * (rows > 1)]
    return np.array(table, np.int64)


@contextmanager
def _loop(builder: Any, stop: Any, step: int) -> Iterator[Any]:
    """A loop that runs at least once, and its index."""
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(_INDEX)
    index.add_incoming(_INDEX(0), before)
    yield index
    following, after = builder.add(index, _INDEX(step)), builder.append_basic_block()
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
    builder.position_at_end(after)


def _module(name: str, code: Sequence[Instruction], width: int) -> Any:
    module, vector = ir.Module(name), ir.VectorType(_DOUBLE, width)
    pointers = [_INDEX.as_pointer(), _DOUBLE.as_pointer(), _INDEX.as_pointer()]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), pointers), name)
    builder = ir.IRBuilder(function.append_basic_block())
    (table, scalars, bases), arithmetic = function.args, _Arithmetic(builder, vector)
    values: dict[int, Any] = {}

    def entry(array: Any, index: Any) -> Any:
        return builder.load(
            builder.gep(array, [_INDEX(index) if isinstance(index, int) else index])
        )

    def spread(number: Any) -> Any:
        single = builder.insert_element(vector(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), width)(None))

    def row_start(array: int, plane: Any, row: Any) -> Any:
        base, start, *strides = (
            entry(table, _LOOPS + _COLUMNS * array + k) for k in range(_COLUMNS)
        )
        for index, stride in zip((plane, row), strides, strict=True):
            start = builder.add(start, builder.mul(index, stride))
        return builder.inttoptr(builder.add(entry(bases, base), start), _DOUBLE.as_pointer())

    planes, rows, points = (entry(table, k) for k in range(_LOOPS))
    last = builder.sub(points, _INDEX(width))
    with _loop(builder, planes, 1) as plane, _loop(builder, rows, 1) as row:
        starts = {}
        for k, (op, first, *_) in enumerate(code):
            if op in ("row", "point", "store"):
                starts[k] = row_start(first, plane, row)
            if op in ("point", "scalar"):
                values[k] = spread(
                    builder.load(starts[k]) if k in starts else entry(scalars, first)
                )
        with _loop(builder, points, width) as index:
            # The last vector of a row overlaps the one before, in place of a remainder loop.
            index = builder.select(builder.icmp_signed("<", index, last), index, last)
            for k, (op, *args) in enumerate(code):
                if op in ("row", "store"):
                    here = builder.bitcast(builder.gep(starts[k], [index]), vector.as_pointer())
                if op == "store":
                    builder.store(values[args[1]], here, align=8)
                elif op == "row":
                    values[k] = builder.load(here, align=8)
                elif op == "literal":
                    values[k] = arithmetic.literal(*args)
                elif op in _RELATIONS.values():
                    values[k] = arithmetic.compare(op, *(values[arg] for arg in args))
                elif k not in values:
                    values[k] = getattr(arithmetic, op)(*(values[arg] for arg in args))
    builder.ret_void()
    return module


@cache
def _compiler() -> tuple[Any, Any, str]:
    """The target machine, the engine that holds all kernels, and what their code depends on."""
    import numba.core.codegen as numba_codegen  # It knows which of the processor's features work.

    numba_codegen.initialize_llvm()
    processor = binding.get_host_cpu_name(), numba_codegen.get_host_cpu_features()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(*processor, opt=2, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    source = Path(__file__).read_bytes()
    return machine, engine, disk.digest(target.triple, processor, llvmlite.__version__, source)


@cache
def _compiled(code: tuple[Instruction, ...], width: int) -> Callable[..., None]:
    machine, engine, version = _compiler()
    name = f"pointwise-{version}-{disk.digest(code, width)}"
    content = disk.load(name)
    if content is None:
        module = binding.parse_assembly(str(_module(name, code, width)))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        content = machine.emit_object(module)
        disk.store(name, content)
    engine.add_object_file(binding.ObjectFileRef.from_data(content))
    engine.finalize_object()
    _loaded.append(content)
    return _ENTRY(engine.get_function_address(name))


#: The engine reads object files in place.
_loaded: list[bytes] = []
