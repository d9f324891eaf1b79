"""Derivatives in a standard form, in which those that act one upon another are a single node.

``dx(a * dx(u) + f)`` becomes ``a`` times the second derivative of ``u``, plus ``dx(f)``, whenever
``a`` is uniform. A second derivative has a stencil of its own, which damps the two-point wave that
two first derivatives would leave alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from irkpetsc.equations import graph
from irkpetsc.equations.calculus import SMOOTH, tangent
from irkpetsc.equations.graph import DERIVATIVES, FIELDS, ONE, POSITION, Node
from irkpetsc.equations.origins import Mistake


class Orders(NamedTuple):
    """The payload of a derivative: how often it differentiates along x, y and z.

    If it differentiates the flux of a field, ``flux_of`` is that field's number.
    """

    counts: tuple[int, int, int]
    flux_of: int | None = None

    @classmethod
    def along(cls, axis: int, count: int = 1, flux_of: int | None = None) -> Orders:
        return cls((count * (axis == 0), count * (axis == 1), count * (axis == 2)), flux_of)

    def changed(self, axis: int, by: int) -> Orders:
        x, y, z = (count + by * (a == axis) for a, count in enumerate(self.counts))
        return Orders((x, y, z))


def derivative(base: Node, orders: Orders, origin: str | None = None) -> Node:
    return (
        graph.make("derivative", base, payload=orders, origin=origin)
        if any(orders.counts)
        else base
    )


def outer_derivatives(roots: Sequence[Node]) -> list[Node]:
    """The derivatives that the roots depend on directly, and not through another derivative."""
    return [n for n in graph.ordered(roots, lambda n: not n.is_pointwise) if not n.is_pointwise]


def is_formula(node: Node) -> bool:
    """Whether it is a smooth function of the coordinates, and perhaps of time."""
    if node.needs & (FIELDS | DERIVATIVES):
        return False
    beneath = graph.ordered([node], lambda each: each.is_uniform)
    return all(n.is_uniform or n.op == "coordinate" or n.op in SMOOTH for n in beneath)


def expanded(
    roots: Sequence[Node], coordinates: Sequence[Node], periodic: Sequence[bool]
) -> list[Node]:
    """The roots in the standard form. Formulas in position are differentiated exactly."""

    def along(arg: Node, axis: int, origin: str | None, flux_of: int | None = None) -> Node:
        form = {n: c for n, c in graph.linear_form(arg, POSITION).items() if not n.is_uniform}
        # Where the axis wraps round, a formula such as the shear in `u + y` need not.
        exact = list(filter(is_formula, form)) if periodic[axis] or is_formula(arg) else []
        if len(form) > 1 and not exact:
            form = graph.linear_form(arg)
        slopes = tangent(exact, {coordinates[axis]: ONE})
        parts = [form.pop(term) * slope for term, slope in zip(exact, slopes, strict=True)]
        for term in [term for term in form if term.op == "derivative"]:
            parts.append(
                form.pop(term) * derivative(term.args[0], term.payload.changed(axis, 1), origin)
            )
        rest, factor = next(iter(form.items())) if len(form) == 1 else (graph.combined(form), ONE)
        return graph.total(
            [factor * derivative(rest, Orders.along(axis, 1, flux_of), origin), *parts]
        )

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.is_pointwise:
            return None
        origin = node.origin
        axis = node.payload.counts.index(1) if node.op == "derivative" else 0
        if axis >= len(coordinates):
            raise Mistake(f"{origin or 'the problem'}: the problem has no {'xyz'[axis]} axis.")
        if node.op == "derivative":
            return along(args[0], axis, origin, node.payload.flux_of)
        return graph.total(
            along(along(args[0], a, origin), a, origin) for a in range(len(coordinates))
        )

    return graph.rewritten(roots, rule)
