"""Expressions as a graph, in which equal subexpressions are one node."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from irkpetsc.arrays import Array

#: What a node's value depends on, as the bits of `Node.needs`. The direction is the vector that a
#: Jacobian acts on.
POSITION, TIME, FIELDS, DIRECTION, DERIVATIVES = (1 << bit for bit in range(5))

#: A function that acts point by point, or the name of something else:
#:
#: ==========================  ==================================================================
#: ``literal``, ``constant``   A number. Kernels hold literals, and take constants as arguments.
#: ``data``, ``coordinate``    An array that broadcasts to a rank's points.
#: ``input``                   The time, a field or a direction, which each evaluation is given.
#: ``derivative``              By position; the payload is an `expansion.Orders`.
#: ``laplacian``               The sum of the second derivatives along all axes.
#: ``stencil``, ``sweep``      One stencil along one axis, at the grid's spacing or at unit spacing.
#: ==========================  ==================================================================
Operation = Callable[..., Any] | str

_NOT_POINTWISE = ("derivative", "laplacian", "stencil", "sweep")
_made: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()


class Node:
    """Made by `make`, `leaf` or `number`, and never changed. Its arithmetic drops 0 and 1.

    ``origin`` is the user's line that first wrote it, if any did.
    """

    __slots__ = ("__weakref__", "args", "needs", "op", "origin", "payload")

    def __init__(
        self, op: Operation, args: tuple[Node, ...], payload: Any, needs: int, origin: str | None
    ) -> None:
        self.op, self.args, self.payload, self.needs, self.origin = op, args, payload, needs, origin

    @property
    def is_uniform(self) -> bool:
        """Whether it is one number at all points."""
        return not self.needs & POSITION

    @property
    def is_steady(self) -> bool:
        return not self.needs & (TIME | FIELDS | DIRECTION)

    @property
    def is_pointwise(self) -> bool:
        """Whether its own operation, as opposed to those beneath it, looks at one point only."""
        return self.op not in _NOT_POINTWISE

    def on(self, args: Sequence[Node]) -> Node:
        """The same operation on other arguments."""
        if all(new is old for new, old in zip(args, self.args, strict=True)):
            return self
        return make(self.op, *args, payload=self.payload, origin=self.origin)

    def __add__(self, other: Node | float) -> Node:
        return make(np.add, self, other)

    def __sub__(self, other: Node | float) -> Node:
        return make(np.subtract, self, other)

    def __rsub__(self, other: float) -> Node:
        return make(np.subtract, other, self)

    def __mul__(self, other: Node | float) -> Node:
        return make(np.multiply, self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return make(np.divide, self, other)

    def __rtruediv__(self, other: float) -> Node:
        return make(np.divide, other, self)

    def __neg__(self) -> Node:
        return make(np.negative, self)

    __radd__, __rmul__ = __add__, __mul__


def _shared(key: Hashable, build: Callable[[], Node]) -> Node:
    node = _made.get(key)
    if node is None:
        node = _made[key] = build()
    return node


def number(value: float, place: Hashable = None, origin: str | None = None) -> Node:
    """A literal, or with the ``place`` where it was met, a constant.

    Constants from different places stay apart, so the graph does not change when two happen to be
    equal, and neither do its kernels.
    """
    op = "literal" if place is None else "constant"
    return _shared((op, repr(float(value)), place), lambda: Node(op, (), float(value), 0, origin))


ZERO, ONE = number(0), number(1)


def leaf(op: str, payload: Any, needs: int, origin: str | None = None) -> Node:
    return Node(op, (), payload, needs, origin)


def data(values: Array | float, origin: str | None = None) -> Node:
    """A number, or an array that broadcasts to a rank's points."""
    if np.ndim(values):
        return leaf("data", np.asarray(values, dtype=float), POSITION, origin)
    return leaf("constant", float(values), 0, origin)


def make(
    op: Operation, *operands: Node | float, payload: Hashable = None, origin: str | None = None
) -> Node:
    """``op`` of the operands, among which numbers are literals."""
    args = tuple(each if isinstance(each, Node) else number(each) for each in operands)
    if simpler := _simplified(op, args):
        return simpler
    needs = getattr(op, "needs", 0) | (DERIVATIVES if op in _NOT_POINTWISE else 0)
    for arg in args:
        needs |= arg.needs
    return _shared((op, payload, args), lambda: Node(op, args, payload, needs, origin))


def _simplified(op: Operation, args: tuple[Node, ...]) -> Node | None:
    if not args:
        return None
    a, b = args[0], args[-1]
    if op is np.add:
        return b if a is ZERO else a if b is ZERO else None
    if op is np.subtract:
        return a if b is ZERO else -b if a is ZERO else None
    if op is np.multiply:
        return ZERO if ZERO in args else b if a is ONE else a if b is ONE else None
    if op is np.divide:
        return a if a is ZERO or b is ONE else None
    if op is np.negative:
        return a if a is ZERO else a.args[0] if a.op is np.negative else None
    if op is np.where:
        return b if args[1] is b else None
    return ZERO if op in _NOT_POINTWISE and a.is_uniform else None


def total(terms: Iterable[Node]) -> Node:
    return sum(terms, start=ZERO)


def ordered(roots: Iterable[Node], is_known: Callable[[Node], Any] = lambda _: False) -> list[Node]:
    """Every node beneath the roots, arguments first, but nothing beneath a known node."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node.args and not is_known(node):
                stack += [(arg, False) for arg in reversed(node.args)]
    return order


def rewritten(roots: Sequence[Node], rule: Callable[[Node, list[Node]], Node | None]) -> list[Node]:
    """The roots after ``rule(node, its new arguments)`` has replaced any node that it wants to."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        args = [new[arg] for arg in node.args]
        new[node] = rule(node, args) or node.on(args)
    return [new[root] for root in roots]


def substituted(roots: Sequence[Node], values: Mapping[Node, Node]) -> list[Node]:
    new = dict(values)
    for node in ordered(roots, values.__contains__):
        if node not in values:
            new[node] = node.on([new[arg] for arg in node.args])
    return [new[root] for root in roots]


def linear_form(root: Node, only_within: int = DERIVATIVES) -> dict[Node, Node]:
    """``root`` as a sum of terms, each with its uniform factor.

    Only subexpressions that need something in ``only_within`` are taken apart.
    """

    def parts(node: Node) -> list[tuple[Node, Node]]:
        if not (node.args and node.needs & only_within):
            return []
        a, b = node.args[0], node.args[-1]
        if node.op in (np.add, np.subtract):
            return [(a, ONE), (b, ONE if node.op is np.add else -ONE)]
        if node.op is np.negative:
            return [(a, -ONE)]
        if node.op is np.multiply and (a.is_uniform or b.is_uniform):
            return [(b, a) if a.is_uniform else (a, b)]
        return [(a, 1 / b)] if node.op is np.divide and b.is_uniform else []

    order, factors = ordered([root], lambda node: not parts(node)), {root: ONE}
    for node in reversed(order):
        for part, factor in parts(node) if node in factors else ():
            factors[part] = factors.get(part, ZERO) + factors[node] * factor
    return {n: factors[n] for n in order if n in factors and n is not ZERO and not parts(n)}


def combined(form: Mapping[Node, Node]) -> Node:
    """The inverse of `linear_form`."""
    return total(factor * term for term, factor in form.items())


def unshared(forms: Sequence[Mapping[Node, Node]]) -> Container[Node]:
    """The terms that stand in one of the linear forms, and nowhere else in any."""
    counts = Counter(term for form in forms for term in form)
    beneath = set(ordered(arg for term in counts for arg in term.args))
    return {term for term, count in counts.items() if count == 1 and term not in beneath}


class Interpreter:
    """Evaluates some nodes with NumPy, from the values of the ``given`` ones.

    Arrays keep the smallest shape that broadcasts, and each is dropped after its last use.
    """

    def __init__(self, roots: Sequence[Node], given: Container[Node] = ()) -> None:
        self._roots = roots
        order = ordered(roots, given.__contains__)
        self._given = [node for node in order if node in given]
        self._order = [node for node in order if node not in given]
        self._last_use = {arg: node for node in self._order for arg in node.args}
        for root in roots:
            self._last_use.pop(root, None)

    def __call__(
        self,
        known: Mapping[Node, Any],
        select: Callable[[Array], Array] | None = None,
        sweep: Callable[[Any, Array], Array] | None = None,
    ) -> list[Any]:
        """``select`` cuts down each array as it enters, and ``sweep`` applies a stencil."""

        def entering(value: Any) -> Any:
            return select(value) if select and np.ndim(value) else value

        values = {node: entering(known[node]) for node in self._given}
        with np.errstate(all="ignore"):
            for node in self._order:
                args = [values[arg] for arg in node.args]
                value: Any
                if node.op == "sweep":
                    assert sweep
                    value = sweep(node.payload, args[0])
                elif isinstance(node.op, str):
                    value = entering(node.payload)
                    value = value if np.ndim(value) else np.float64(value)
                else:
                    value = node.op(*args)
                    if not isinstance(value, dict):
                        value = np.asarray(value, dtype=float)
                    if args and isinstance(args[0], dict):
                        value = entering(value)
                values[node] = value
                for arg in node.args:
                    if self._last_use.get(arg) is node:
                        values.pop(arg, None)
        return [values[root] for root in self._roots]
