"""The residuals of each `Condition`, and of each `Wall` that cannot be a mirror.

Those without derivatives constrain the rate. Those with derivatives set a flux: their residual is
taken from the flux at the end point, which keeps the energy estimate (a penalty, as in Carpenter,
Gottlieb & Abarbanel, J. Comput. Phys. 111, 1994).
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.discretise.expressions import Compiler
from irkpetsc.discretise.speeds import Matrix, factor_of
from irkpetsc.discretise.symmetry import Mirror
from irkpetsc.equations import graph
from irkpetsc.equations.axes import Condition, Pole, Wall
from irkpetsc.equations.calculus import Item, is_affine, partials, tangent
from irkpetsc.equations.expansion import Orders, derivative
from irkpetsc.equations.graph import FIELDS, ONE, TIME, ZERO, Interpreter, Node
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.values import Value
from irkpetsc.errors import IrkpetscWarning
from irkpetsc.grid.constraints import face_index
from irkpetsc.stencils.closures import quadrature_weights


def _order(roots: Sequence[Node], axis: int | None = None) -> int:
    """How often, at most, the fields are differentiated: along one axis, or in all."""
    orders: dict[Node, int] = {}
    for node in graph.ordered(roots):
        counts = node.payload.counts if node.op == "derivative" and node.needs & FIELDS else [0] * 3
        own = sum(counts) if axis is None else counts[axis]
        orders[node] = own + max((orders[arg] for arg in node.args), default=0)
    return max((orders[root] for root in roots), default=0)


def open_walls(compiler: Compiler, rates: Sequence[Node]) -> None:
    """Give an open closure to each wall about which the problem is not symmetric. Collective."""
    domain = compiler.domain
    for a, axis in enumerate(domain.problem.axes):
        for side, end in enumerate(axis.ends):
            if isinstance(end, Pole) or domain.sides[a][0][side] not in ("even", "odd"):
                continue
            mirror = Mirror(domain, a, side, compiler.tracer.fields)
            if mirror.is_symmetric(rates, domain.problem.t_end):
                continue
            if _order(rates, a) <= 2 and domain.has_room(a, side):
                domain.open_end(a, side)
                continue
            assert isinstance(end, Wall)
            cause = "the derivatives' order" if _order(rates, a) > 2 else "the number of points"
            warnings.warn(
                f"{end.origin}: the equations, the medium or the spacing are not symmetric about "
                f"this Wall, and {cause} allows only a mirror. Expect first or second order.",
                IrkpetscWarning,
                stacklevel=1,
            )
    compiler.tracer.mistakes.clear()


class Residuals:
    """Those of one end that take no derivatives. Calls involve no other rank.

    Values have the shape of the face, followed by the residuals and, for slopes, the fields.
    """

    def __init__(self, compiler: Compiler, axis: int, side: int, roots: Sequence[Node]) -> None:
        tracer, grid = compiler.tracer, compiler.domain.grid
        roots = compiler.lowered(roots)
        self.is_linear = is_affine(roots)
        self.uses_time = any(root.needs & TIME for root in roots)
        swept = [node for node in graph.ordered(roots) if node.op == "sweep"]
        values = map(graph.data, compiler.evaluator.steady(swept))
        roots = graph.substituted(roots, dict(zip(swept, values, strict=True)))
        slopes = partials(roots, tracer.fields)
        self._inputs, self._count = [*tracer.fields, tracer.time], len(roots)
        self._index = face_index(grid, axis, side)
        self._shape = np.empty(grid.shape, [])[self._index].shape
        # A function that cannot be traced works only on all of a rank's points.
        self._is_opaque = any(isinstance(node.op, Item) for node in graph.ordered(roots))
        entries = [slopes.get((k, f), ZERO) for k, f in np.ndindex(len(roots), len(tracer.fields))]
        self._values, self._slopes, self._drifts = (
            Interpreter(nodes, self._inputs)
            for nodes in (roots, entries, tangent(roots, {tracer.time: ONE}))
        )

    def _select(self, values: Array) -> Array:
        return values[self._index] if np.ndim(values) else values

    def _evaluate(self, interpreter: Interpreter, t: float, state: Array) -> Array:
        known = dict(zip(self._inputs, [*state, np.float64(t)], strict=True))
        values = interpreter(known, None if self._is_opaque else self._select)
        result = np.empty((*self._shape, len(values)))
        for k, each in enumerate(values):
            result[..., k] = self._select(each) if self._is_opaque else each
        return result

    def values(self, t: float, state: Array) -> Array:
        return self._evaluate(self._values, t, state)

    def slopes(self, t: float, state: Array) -> Array:
        return self._evaluate(self._slopes, t, state).reshape(*self._shape, self._count, len(state))

    def drifts(self, t: float, state: Array) -> Array:
        """Their rate of change for fixed fields."""
        return self._evaluate(self._drifts, t, state)


@dataclass(frozen=True, eq=False)
class Fluxes:
    """The ``residuals`` of one end that take derivatives, and the G of their ``G du/dn``."""

    residuals: list[Node]
    G: Matrix


def _solved(M: list[list[Node]], right: list[Node]) -> list[Node]:
    """For a positive M, or nearly so: conditions may repeat each other."""
    rows = [[*row, r] for row, r in zip(M, right, strict=True)]
    for k, row in enumerate(rows):
        row[k] = row[k] * (1 + 1e-13 * (len(rows) > 1)) + 1e-300
    for k in range(len(rows)):
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i in set(range(len(rows))) - {k}:
            rows[i] = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[-1] for row in rows]


class Conditions:
    """By axis and side. ``rates`` are expanded. Creation is collective."""

    def __init__(self, compiler: Compiler, rates: Sequence[Node]) -> None:
        self._compiler, domain, fields = compiler, compiler.domain, compiler.tracer.fields
        #: For each axis, the B of ``du/dt = B d²u/dx²``. There is none where all are periodic.
        self.diffusion = [
            factor_of(Orders.along(a, 2), rates, fields)
            for a in range(len(domain.sides))
            if not all(axis.is_periodic for axis in domain.problem.axes)
        ]
        self.residuals: dict[tuple[int, int], Residuals] = {}
        self.fluxes: dict[tuple[int, int], Fluxes] = {}
        for a, axis in enumerate(domain.problem.axes):
            for side, end in enumerate(axis.ends):
                if isinstance(end, Condition):
                    roots = self._traced(end, a, side)
                    if plain := [root for root in roots if not _order([root])]:
                        self.residuals[a, side] = Residuals(compiler, a, side, plain)
                elif isinstance(end, Wall) and domain.sides[a][0][side] == "open":
                    roots = self._zero_slopes(end, a, side)
                else:
                    continue
                if roots := [root for root in roots if _order([root])]:
                    self.fluxes[a, side] = Fluxes(roots, factor_of(Orders.along(a), roots, fields))

    def _normal(self, axis: int, side: int) -> Sequence[Array]:
        metrics, count = self._compiler.metrics, len(self._compiler.domain.sides)
        along = metrics.normal(axis) if metrics else np.eye(count)[axis]
        return [np.asarray((2 * side - 1) * each) for each in along]

    def _traced(self, end: Condition, axis: int, side: int) -> list[Node]:
        compiler, scope = self._compiler, self._compiler.domain.scope
        normal = dict(zip(("nx", "ny", "nz"), self._normal(axis, side), strict=False))
        normal = {name: values for name, values in normal.items() if name not in scope.fields}
        scope = replace(scope, constants=normal | scope.constants)
        value = Value(end.residuals, "the condition", end.origin, scope, "list", True)
        roots = compiler.expanded(list(compiler.tracer.entries(value).values()))
        if not (roots and all(root.needs & FIELDS for root in roots)):
            raise Mistake(f"{end.origin}: each residual of a Condition must depend on the fields.")
        if _order(roots) > 1:
            raise Mistake(f"{end.origin}: a Condition can take only first derivatives.")
        return roots

    def _zero_slopes(self, end: Wall, axis: int, side: int) -> list[Node]:
        fields, normal = self._compiler.tracer.fields, map(graph.data, self._normal(axis, side))
        parts = list(enumerate(normal)) if self._compiler.metrics else [(axis, ONE)]
        return self._compiler.expanded(
            [
                graph.total(n * derivative(fields[f], Orders.along(i)) for i, n in parts)
                for f in sorted({column for _, column in self.diffusion[axis]})
                if fields[f].payload not in end.odd
            ]
        )

    def penalised(self, rates: Sequence[Node]) -> list[Node]:
        """The rates, less ``B G⁺ residuals`` over the end point's share of the axis."""
        domain, result = self._compiler.domain, list(rates)
        grid, columns = domain.grid, range(len(rates))
        for (axis, side), fluxes in self.fluxes.items():
            owned, n = grid.owned[axis], grid.points[axis]
            weights = quadrature_weights(
                domain.stencils[0], n, *domain.sides[axis][0], owned.start, owned.stop
            )
            is_end = np.r_[owned] == side * (n - 1)
            share = grid.along(axis, (2 * side - 1) * is_end / weights) / domain.spacings[axis]
            G = [
                [fluxes.G.get((i, f), ZERO) for f in columns] for i in range(len(fluxes.residuals))
            ]
            square = [[graph.total(map(Node.__mul__, a, b)) for b in G] for a in G]
            amounts = _solved(square, fluxes.residuals)
            for f in columns:
                B = [self.diffusion[axis].get((f, g), ZERO) for g in columns]
                excess = graph.total(
                    graph.total(map(Node.__mul__, B, row)) * amount
                    for row, amount in zip(G, amounts, strict=True)
                )
                # Away from its end, a condition need not even be finite.
                is_here = graph.data(grid.along(axis, is_end))
                result[f] -= graph.make(np.where, is_here, graph.data(share) * excess, ZERO)
        return result
