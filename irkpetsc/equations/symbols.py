"""What a user's function computes with while it is traced: stand-ins for arrays that build a graph.

An operation that cannot be followed raises `UntraceableError`.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from irkpetsc.equations import graph
from irkpetsc.equations.calculus import TRUTHS, whole_power
from irkpetsc.equations.expansion import Orders
from irkpetsc.equations.graph import ONE, ZERO, Node
from irkpetsc.equations.origins import instruction
from irkpetsc.errors import InputError


class UntraceableError(InputError, TypeError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} cannot be used on the fields in a function that takes derivatives. Use "
            "arithmetic, NumPy's functions and np.where there, or move this part to a Flux or a "
            "Source of its own."
        )


@dataclass
class Call:
    """The evaluation of a user's function on points of this ``shape``.

    ``refusal`` is what taking a derivative raises in it, if anything.
    """

    shape: tuple[int, ...]
    refusal: str | None
    has_differentiated: bool = False

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape has a value for each point."""
        own = self.shape
        return len(shape) == len(own) and all(n in (1, m) for n, m in zip(shape, own, strict=True))


current_call: ContextVar[Call | None] = ContextVar("current_call", default=None)
#: An array that does not fit the points is a vector or a tensor, if it has no more entries.
MOST_COMPONENTS = 256


class Symbol(NDArrayOperatorsMixin):
    """The value of an expression at every point. It is complex if it has an imaginary part."""

    def __init__(self, node: Node, imaginary: Node = ZERO, *, is_argument: bool = False) -> None:
        self.node, self.imaginary, self._is_argument = node, imaginary, is_argument

    @property
    def real(self) -> Symbol:
        return Symbol(self.node)

    @property
    def imag(self) -> Symbol:
        return Symbol(self.imaginary)

    def copy(self) -> Symbol:
        return Symbol(self.node, self.imaginary)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)

    def astype(self, kind: Any) -> Symbol:
        if np.dtype(kind) != float:
            raise UntraceableError(f"astype({np.dtype(kind)})")
        return Symbol(
            graph.make(np.where, self.node, 1, 0) if self.node.op in TRUTHS else self.node
        )

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a function to an array of objects by calling their method of its name."""
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda *others: getattr(np, name)(self, *others)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        raise UntraceableError(f"The attribute {name}")

    def __bool__(self) -> NoReturn:
        raise UntraceableError("Python's if, and, or, max or min")

    def __float__(self) -> NoReturn:
        raise UntraceableError("A function that wants plain numbers or arrays")

    def __setitem__(self, *_: Any) -> NoReturn:
        raise UntraceableError("Assigning to elements")

    def __repr__(self) -> str:
        return "an expression"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options or ufunc.nout != 1 or ufunc.signature:
            raise UntraceableError(f"This use of np.{ufunc.__name__}")
        if isinstance(out, np.ndarray) and out.dtype != object:
            raise UntraceableError("Changing an array in place")
        result = _apply(ufunc, *inputs)
        if isinstance(out, np.ndarray):
            out[...] = result
            return out
        # `a += b` binds a new number to the name, but changes an array under all its names.
        if out is None or (out._is_argument and out.node.is_uniform):
            return result
        if out._is_argument:
            raise InputError("the arguments are read-only. Give the result a name of its own.")
        if out.node.is_uniform and out.node.needs:
            return result
        out.node, out.imaginary = result.node, result.imaginary
        return out

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function not in _FUNCTIONS:
            raise UntraceableError(f"np.{function.__name__}")
        return _FUNCTIONS[function](*arguments, **options)


def _components(value: Any) -> tuple[int, ...]:
    """The shape of a vector or tensor of values, or nothing for a single value."""
    if isinstance(value, list | tuple):
        return (len(value), *_components(value[0])) if value else ()
    call = current_call.get()
    if not isinstance(value, np.ndarray) or call is None or value.dtype == object:
        return value.shape if isinstance(value, np.ndarray) and call else ()
    own = (
        value.shape[: -len(call.shape)]
        if call.fits(value.shape[-len(call.shape) :])
        else value.shape
    )
    return own if math.prod(own) <= MOST_COMPONENTS else ()


def _boxed(value: Any) -> Any:
    """An array of objects, with one for each component."""
    box = np.empty(_components(value), object)
    for index in np.ndindex(box.shape):
        item = reduce(operator.getitem, index, value)
        if isinstance(item, np.ndarray) and item.dtype == object:
            item = item.item()
        elif isinstance(item, np.ndarray) and item.size == 1:
            item = item.flat[0]
        # The zeros of an identity matrix, say, should cost nothing.
        box[index] = Symbol(ZERO) if index and isinstance(item, np.number) and item == 0 else item
    return box


def as_symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    values = np.asarray(value)
    if values.dtype == object and isinstance(values[()], Symbol):
        return values.item()  # type: ignore[no-any-return]
    if values.dtype.kind not in "fiubc":
        raise InputError(f"{value!r} is neither a number nor an expression.")
    place, origin = instruction()

    def node(part: Any) -> Node:
        return graph.data(part.copy(), origin) if part.ndim else graph.number(part, place, origin)

    return Symbol(node(values.real), node(values.imag) if values.dtype.kind == "c" else ZERO)


def _make(op: graph.Operation, *operands: Node | float, payload: Any = None) -> Node:
    return graph.make(op, *operands, payload=payload, origin=instruction()[1])


def _real(op: graph.Operation, *operands: Any) -> Symbol:
    symbols = [as_symbol(each) for each in operands]
    if any(symbol.imaginary is not ZERO for symbol in symbols):
        raise UntraceableError(f"A complex argument of {getattr(op, '__name__', op)}")
    return Symbol(_make(op, *(symbol.node for symbol in symbols)))


def _apply(function: Any, *inputs: Any) -> Any:
    if any(map(_components, inputs)):
        return np.frompyfunc(function, len(inputs), 1)(*map(_boxed, inputs))
    function = _SYNONYMS.get(function, function)
    if function in _COMPOSED:
        return _COMPOSED[function](*inputs)
    if function is np.add and any(type(each) is int and each == 0 for each in inputs):
        return next(each for each in inputs if isinstance(each, Symbol)).copy()  # sum() starts so
    symbols = [as_symbol(each) for each in inputs]
    if function in _COMPLEX and any(symbol.imaginary is not ZERO for symbol in symbols):
        return _COMPLEX[function](*(part for z in symbols for part in (z.node, z.imaginary)))
    if function is np.add and all(symbol.node.op in TRUTHS for symbol in symbols):
        function = np.logical_or
    return _real(function, *symbols)


def _power(base: Any, exponent: Any) -> Any:
    if not (isinstance(exponent, numbers.Integral) and abs(int(exponent)) < 8):
        return _real(np.power, base, exponent)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if base.imaginary is not ZERO:
        return reduce(operator.mul, [base] * int(exponent), Symbol(ONE))
    return _real(whole_power, base, exponent)


def _quotient(a: Node, b: Node, c: Node, d: Node) -> Symbol:
    if d is ZERO:
        return Symbol(_make(np.divide, a, c), _make(np.divide, b, c))
    square = c * c + d * d
    return Symbol(*(_make(np.divide, part, square) for part in (a * c + b * d, b * c - a * d)))


def _clip(value: Any, a_min: Any = None, a_max: Any = None) -> Any:
    value = value if a_min is None else np.maximum(value, a_min)
    return value if a_max is None else np.minimum(value, a_max)


def _where(condition: Any, first: Any, second: Any) -> Any:
    if any(map(_components, (condition, first, second))):
        return _apply(np.where, condition, first, second)
    a, b = as_symbol(first), as_symbol(second)
    real, imaginary = (_real(np.where, condition, *z) for z in ((a.real, b.real), (a.imag, b.imag)))
    return Symbol(real.node, imaginary.node)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _stack(arrays: Any, axis: int = 0) -> Any:
    if axis:
        raise UntraceableError("np.stack along a later axis")
    return _boxed(list(arrays))


def _of_first(function: Callable[..., Any]) -> Callable[..., Symbol]:
    """For a function that is pointwise in its first argument, and takes tables in the others."""
    return lambda value, *tables, **options: _real(lambda x: function(x, *tables, **options), value)


_SYNONYMS: dict[Any, Any] = {
    **{np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or, np.fabs: np.absolute},
    **{np.bitwise_xor: np.logical_xor, np.invert: np.logical_not, np.float_power: np.power},
}
_COMPOSED: dict[Any, Callable[..., Any]] = {
    np.power: _power,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1 / a,
    np.positive: Symbol.copy,
    np.conjugate: lambda a: Symbol(a.node, -a.imaginary),
}
#: From the real and imaginary part of each argument.
_COMPLEX: dict[Any, Callable[..., Symbol]] = {
    np.add: lambda a, b, c, d: Symbol(a + c, b + d),
    np.subtract: lambda a, b, c, d: Symbol(a - c, b - d),
    np.multiply: lambda a, b, c, d: Symbol(a * c - b * d, a * d + b * c),
    np.divide: _quotient,
    np.negative: lambda a, b: Symbol(-a, -b),
    np.absolute: lambda a, b: Symbol(_make(np.sqrt, a * a + b * b)),
    np.exp: lambda a, b: Symbol(*(_make(np.exp, a) * _make(f, b) for f in (np.cos, np.sin))),
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.stack: _stack,
    np.copy: Symbol.copy,
    np.real: lambda a: a.real,
    np.imag: lambda a: a.imag,
    np.angle: lambda a: np.arctan2(a.imag, a.real),
    np.zeros_like: lambda a: Symbol(ZERO),
    np.ones_like: lambda a: Symbol(ONE),
    np.full_like: lambda a, value: as_symbol(value).copy(),
    np.polyval: lambda factors, a: reduce(lambda sum, factor: sum * a + factor, factors),
    **{function: _of_first(function) for function in (np.interp, np.sinc, np.i0, np.nan_to_num)},
}


def _differentiated(value: Any, op: str, payload: Any = None) -> Any:
    call = current_call.get()
    if call is None:
        raise InputError("dx, dy, dz and laplacian work only within the functions of a Problem.")
    call.has_differentiated = True
    if call.refusal:
        raise InputError(call.refusal)
    if isinstance(value, Mapping):
        return {key: _differentiated(item, op, payload) for key, item in value.items()}
    if _components(value):
        return np.frompyfunc(lambda item: _differentiated(item, op, payload), 1, 1)(_boxed(value))
    symbol = as_symbol(value)
    return Symbol(*(_make(op, part, payload=payload) for part in (symbol.node, symbol.imaginary)))


def dx(value: Any) -> Any:
    """The derivative along x of an expression, or of each in a list or a dict."""
    return _differentiated(value, "derivative", Orders.along(0))


def dy(value: Any) -> Any:
    """The derivative along y of an expression, or of each in a list or a dict."""
    return _differentiated(value, "derivative", Orders.along(1))


def dz(value: Any) -> Any:
    """The derivative along z of an expression, or of each in a list or a dict."""
    return _differentiated(value, "derivative", Orders.along(2))


def laplacian(value: Any) -> Any:
    """The sum of the second derivatives along all the problem's axes."""
    return _differentiated(value, "laplacian")
