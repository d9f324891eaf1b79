"""Exact derivatives of an expression's graph, and whether it is linear."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.equations.graph import FIELDS, ONE, ZERO, Node, make, ordered, total

#: The relative step that balances a central difference's truncation against round-off.
DIFFERENCE_STEP = np.finfo(float).eps ** (1 / 3)


def finite_part(values: Array) -> Array:
    """Zero for a slope such as that of a square root at zero. Newton does better without it."""
    return np.where(np.isfinite(values), values, 0.0)


def whole_power(base: Array, exponent: Array) -> Array:
    """For an exponent from 0 to 7, which a kernel handles by multiplying."""
    return np.asarray(base ** int(exponent))


def _power_slope(a: Node, b: Node, _: Node) -> Node:
    return b * make(np.power, a, b - 1)


def _root(a: Node) -> Node:
    return make(np.sqrt, a)


#: For each function, its derivative by each argument, from the arguments and then the result.
SMOOTH: dict[Any, tuple[Callable[..., Node | float], ...]] = {
    np.add: (lambda a, b, r: 1, lambda a, b, r: 1),
    np.subtract: (lambda a, b, r: 1, lambda a, b, r: -1),
    np.multiply: (lambda a, b, r: b, lambda a, b, r: a),
    np.divide: (lambda a, b, r: 1 / b, lambda a, b, r: -r * (1 / b)),
    whole_power: (
        lambda a, b, r: b * make(whole_power, a, make(np.maximum, b - 1, 0)),
        lambda a, b, r: 0,
    ),
    np.power: (_power_slope, lambda a, b, r: r * make(np.log, a)),
    np.hypot: (lambda a, b, r: a / r, lambda a, b, r: b / r),
    np.arctan2: (lambda a, b, r: b / (a * a + b * b), lambda a, b, r: -a / (a * a + b * b)),
    np.negative: (lambda a, r: -1,),
    np.sqrt: (lambda a, r: 0.5 / r,),
    np.cbrt: (lambda a, r: 1 / (3 * r * r),),
    np.exp: (lambda a, r: r,),
    np.exp2: (lambda a, r: math.log(2) * r,),
    np.expm1: (lambda a, r: r + 1,),
    np.log: (lambda a, r: 1 / a,),
    np.log2: (lambda a, r: 1 / math.log(2) / a,),
    np.log10: (lambda a, r: 1 / math.log(10) / a,),
    np.log1p: (lambda a, r: 1 / (1 + a),),
    np.sin: (lambda a, r: make(np.cos, a),),
    np.cos: (lambda a, r: -make(np.sin, a),),
    np.tan: (lambda a, r: 1 + r * r,),
    np.sinh: (lambda a, r: make(np.cosh, a),),
    np.cosh: (lambda a, r: make(np.sinh, a),),
    np.tanh: (lambda a, r: 1 - r * r,),
    np.arcsin: (lambda a, r: 1 / _root(1 - a * a),),
    np.arccos: (lambda a, r: -1 / _root(1 - a * a),),
    np.arctan: (lambda a, r: 1 / (1 + a * a),),
    np.arcsinh: (lambda a, r: 1 / _root(a * a + 1),),
    np.arccosh: (lambda a, r: 1 / _root(a * a - 1),),
    np.arctanh: (lambda a, r: 1 / (1 - a * a),),
}
#: The same for functions with kinks or jumps.
PIECEWISE: dict[Any, tuple[Callable[..., Node | float], ...]] = {
    np.maximum: (lambda a, b, r: make(np.greater_equal, a, b), lambda a, b, r: make(np.less, a, b)),
    np.minimum: (lambda a, b, r: make(np.less_equal, a, b), lambda a, b, r: make(np.greater, a, b)),
    np.remainder: (lambda a, b, r: 1, lambda a, b, r: -make(np.floor_divide, a, b)),
    np.absolute: (lambda a, r: make(np.greater, a, 0) - make(np.less, a, 0),),
}
#: Functions whose values are 0 or 1.
TRUTHS = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
    *(np.isfinite, np.isnan, np.isinf, np.signbit),
}
_STEPS = {*TRUTHS, np.sign, np.floor, np.ceil, np.rint, np.trunc, np.heaviside, np.floor_divide}
#: Those whose slope can be infinite where their value is not.
_STEEP = {np.power, np.hypot, np.arctan2, np.sqrt, np.cbrt, np.arcsin, np.arccos, np.arccosh}


@dataclass(frozen=True)
class Difference:
    """The derivative of a pointwise function by one argument, by central differences."""

    function: Callable[..., Any]
    argument: int

    @property
    def needs(self) -> int:
        return getattr(self.function, "needs", 0)

    def __call__(self, *values: Array) -> Any:
        k, size = self.argument, abs(values[self.argument])
        step = DIFFERENCE_STEP * (size + (np.mean(size) or 1.0))
        above, below = (
            self.function(*values[:k], values[k] + sign * step, *values[k + 1 :])
            for sign in (1, -1)
        )
        if not isinstance(above, dict):
            return finite_part((above - below) / (2 * step))
        return {key: finite_part((above[key] - below[key]) / (2 * step)) for key in above}


@dataclass(frozen=True)
class Item:
    """Picks one entry from the dict that a function of several values returns."""

    key: Any

    def __call__(self, entries: Mapping[Any, Array]) -> Array:
        return entries[self.key]


def slope_of(node: Node, k: int) -> Node | float:
    assert not isinstance(node.op, str)
    rules = SMOOTH.get(node.op) or PIECEWISE.get(node.op)
    if not rules:
        return make(Difference(node.op, k), *node.args)
    slope = rules[k](*node.args, node)
    return make(finite_part, slope) if node.op in _STEEP else slope


def _change(node: Node, changes: Mapping[Node, Node]) -> Node:
    """By the chain rule, given the changes of everything beneath."""
    op, own = node.op, [changes[arg] for arg in node.args]
    if isinstance(op, Item):
        (call,) = node.args
        assert not isinstance(call.op, str)
        return total(
            make(op, make(Difference(call.op, k), *call.args)) * changes[arg]
            for k, arg in enumerate(call.args)
        )
    if op in _STEPS or all(change is ZERO for change in own):
        return ZERO
    if op in (np.add, np.subtract, np.negative, finite_part) or not node.is_pointwise:
        return node.on(own)
    if op is np.where:
        return node.on([node.args[0], *own[1:]])
    return total(change * slope_of(node, k) for k, change in enumerate(own) if change is not ZERO)


def tangent(
    roots: Sequence[Node], seeds: Mapping[Node, Node], *, is_local: bool = False
) -> list[Node]:
    """The roots' first-order change when each key of ``seeds`` changes by its value.

    With ``is_local``, derivatives in space count as variables of their own.
    """

    def is_variable(node: Node) -> bool:
        return node in seeds or (is_local and not node.is_pointwise)

    changes: dict[Node, Node] = {}
    for node in ordered(roots, is_variable):
        changes[node] = seeds.get(node, ZERO) if is_variable(node) else _change(node, changes)
    return [changes[root] for root in roots]


def partials(roots: Sequence[Node], variables: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """Each root's derivative by each variable, with derivatives in space held fixed. No zeros."""
    present = set(ordered(roots, lambda node: not node.is_pointwise))
    return {
        (row, column): slope
        for column, variable in enumerate(variables)
        if variable in present
        for row, slope in enumerate(tangent(roots, {variable: ONE}, is_local=True))
        if slope is not ZERO
    }


def is_affine(roots: Sequence[Node]) -> bool:
    """Whether the roots are ``J u + g(t)``, with one J for all times and states."""
    for node in ordered(roots, lambda node: not node.needs & FIELDS):
        if not (node.needs & FIELDS and node.args and node.is_pointwise):
            continue
        first, last = node.args[0].is_steady, node.args[-1].is_steady
        scales = {np.multiply: first or last, np.divide: last, np.where: first}
        if not (node.op in (np.add, np.subtract, np.negative) or scales.get(node.op)):
            return False
    return True
