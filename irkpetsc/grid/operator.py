"""Linear operators on a grid: their action, and the structure that solvers need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array, read_only
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block, Select
from irkpetsc.grid.constraints import Constraints
from irkpetsc.grid.decomposition import Grid
from irkpetsc.grid.lines import Derivative, LineSystem
from irkpetsc.kernels.jit import kernel
from irkpetsc.stencils.interior import Stencil, second_derivative

#: Blocks by how often they have the fields differentiated along each axis, at unit spacing.
Terms = dict[tuple[int, ...], Block]

_FIRST = np.zeros(1, int)


class Workspace:
    """Holds each derivative's factored M, and the work arrays that solvers share."""

    def __init__(self, grid: Grid, fields: int) -> None:
        self.grid, self.fields = grid, fields
        self._systems: dict[Derivative, LineSystem] = {}
        self._krylov = np.empty((2, 0))

    def system(self, derivative: Derivative) -> LineSystem:
        if derivative not in self._systems:
            self._systems[derivative] = LineSystem(self.grid, [derivative], 1)
        return self._systems[derivative]

    def differentiate(self, derivative: Derivative, values: Array) -> Array:
        """At unit spacing, of values that broadcast to this rank's points. Collective."""
        given, result = np.empty(self.grid.shape), np.empty(self.grid.shape)
        given[...], flat = values, (1, 1, -1)
        self.system(derivative).apply(
            given.reshape(flat), _FIRST, None, result.reshape(flat), _FIRST
        )
        return result

    def krylov_space(self, vectors: int, parts: int) -> Array:
        """Two sets of states. Only those that are written to take up memory."""
        size = vectors * parts * self.fields * self.grid.size
        if self._krylov.shape[1] < size:
            self._krylov = np.empty((2, size))
        return self._krylov[:, :size].reshape(2, vectors, parts, self.fields, -1)


@dataclass(frozen=True, eq=False)
class Operator:
    """``J u = P (the first rows of E v)``, with P the boundary constraints and E pointwise.

    ``v`` is ``u`` followed by one sweep for each of ``derivatives``. Sweep k acts on row
    ``fields + k`` of ``E v``, which holds only earlier sweeps.

    Attributes
    ----------
    stencil, sides
        The first derivative, and by axis and field the closures that suit ``u`` itself.
    entries
        Evaluates E, on arrays that a `Select` has cut down or averaged if one is given.
    product
        ``product(u, result)`` applies all but P, and is collective.
    """

    workspace: Workspace
    constraints: Constraints
    stencil: Stencil
    sides: Sequence[Sequence[tuple[str, str]]]
    derivatives: Sequence[Derivative]
    entries: Callable[[Select | None], Block]
    product: Callable[[Array, Array], None]

    @property
    def grid(self) -> Grid:
        return self.workspace.grid

    @property
    def fields(self) -> int:
        return self.workspace.fields

    def view(self, vector: PETSc.Vec, writable: bool = False) -> Array:
        """A vector as a state, shaped ``(parts, fields, points)``."""
        array = vector.array_w if writable else vector.array_r
        return array.reshape(-1, self.fields, self.grid.size)

    def apply(self, state: Array, result: Array) -> None:
        """``result = J state``. Collective."""
        for x, y in zip(state, result, strict=True):
            self.product(x, y)
        self.constraints.apply(result)

    def chain(self, order: int) -> list[Stencil]:
        """The stencils that, one after another, give a derivative of this order."""
        return [second_derivative(self.stencil)] * (order // 2) + [self.stencil] * (order % 2)

    def terms(self, select: Select | None = None, mixed: bool = True) -> Terms:
        """J without P, with the coefficients moved out in front of the derivatives.

        That is exact for constant coefficients. Otherwise it keeps the highest derivatives right,
        and so serves to precondition. Without ``mixed``, terms on several axes are left out.
        """
        rows: dict[int, Block] = {}
        for (row, column), value in self.entries(select).items():
            rows.setdefault(row, {})[row, column] = value
        zero = (0,) * len(self.grid.lines)
        forms: list[Terms] = [{zero: {(f, f): np.ones(())}} for f in range(self.fields)]

        def combination(block: Block) -> Terms:
            total: Terms = {}
            for key, value in block.items():
                for orders, inner in forms[key[1]].items():
                    part = blocks.compose({key: value}, inner)
                    total[orders] = blocks.add([total.get(orders, {}), part])
            return total

        for row, derivative in enumerate(self.derivatives, self.fields):
            # A filter's high difference is there only to make first derivatives act as a second.
            argument = combination(rows.get(row, {})) if derivative.stencil.derivative else {}
            forms.append(self._differentiated(argument, derivative, select is None, mixed))
        return combination(blocks.add(rows.get(f, {}) for f in range(self.fields)))

    def _differentiated(
        self, terms: Terms, by: Derivative, with_slopes: bool, mixed: bool
    ) -> Terms:
        """By the product rule, as far as the coefficients' first derivatives."""
        result: Terms = {}
        axis, count = by.axis, by.stencil.derivative
        for orders, block in terms.items():
            if not mixed and sum(orders) > orders[axis]:
                continue
            slopes = {
                key: count * (np.gradient(v, axis=-1 - axis) if v.shape[-1 - axis] > 1 else 0 * v)
                for key, v in block.items()
                if with_slopes and v.ndim and orders[axis] + count > 1
            }
            for more, part in ((count, block), (count - 1, slopes)):
                raised = tuple(order + more * (a == axis) for a, order in enumerate(orders))
                if part:
                    result[raised] = blocks.add([result.get(raised, {}), part])
        return result


@kernel
def _subtract_from(state: Array, shift: complex, result: Array) -> None:
    """``result = state - shift result``, on one part or two."""
    a, b, x, y = state[0], state[-1], result[0], result[-1]
    if len(state) == 1:
        for i in range(len(a)):
            x[i] = a[i] - shift.real * x[i]
        return
    for i in range(len(a)):
        real, imaginary = x[i], y[i]
        x[i] = a[i] - (shift.real * real - shift.imag * imaginary)
        y[i] = b[i] - (shift.real * imaginary + shift.imag * real)


class ShiftedOperator:
    """``I - shift J``, on complex states if the shift is complex; the context of a Mat."""

    def __init__(self, operator: Operator, shift: complex) -> None:
        self.operator, self.shift = operator, shift

    def multiply(self, state: Array, result: Array) -> None:
        self.operator.apply(state, result)
        flat = len(state), -1
        _subtract_from(read_only(state).reshape(flat), complex(self.shift), result.reshape(flat))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(self.operator.view(x), self.operator.view(y, writable=True))
