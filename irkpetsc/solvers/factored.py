"""The preconditioner of the ``lines`` back end: approximate factorisation.

``A = I - g (X + Y + ...)`` is approximated by ``(I - g X)(I - g Y)...``, with one factor for each
axis and one for the pointwise terms. Each factor is inverted exactly.

With two factors, whose inverses are ``I + T_x`` and ``I + T_y``, there is an identity
``(I + T_x) A (I + T_y) = I - T_x T_y``. An iteration then needs no product with A at all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block
from irkpetsc.grid.constraints import face_index
from irkpetsc.grid.lines import Derivative, LineSystem, pack_weights, rough_values, widest
from irkpetsc.grid.operator import Operator, ShiftedOperator
from irkpetsc.stencils.interior import Stencil

FACTOR_EVENT = PETSc.Log.Event("IRKLineFactor")
SOLVE_EVENT = PETSc.Log.Event("IRKLineSolve")

#: The identity is used only if it holds this closely on rough data. It fails where the factors do
#: not add up to the operator, as with a varying flux, and would where a line solve lost accuracy.
IDENTITY_TOLERANCE = 1e-11
#: Two steps of the power method fall short of a norm by less than this.
MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class CoupledFields:
    """Coupled fields along one axis, with an unknown ``w`` for each of their derivatives."""

    fields: Array
    derivatives: list[Derivative]
    weights: Array


def line_groups(operator: Operator) -> list[list[CoupledFields]]:
    """For each axis with terms, the part of its factor that no shift changes. Collective.

    The slowest axis comes first, because its sweeps are faster when they are not done in place.
    """
    sums: dict[int, dict[Stencil, Block]] = {}
    for term in operator.terms:
        derivative = term.derivatives[0]
        on_axis = sums.setdefault(derivative.axis, {})
        on_axis[derivative.stencil] = blocks.add(
            [on_axis.get(derivative.stencil, {}), term.coefficients]
        )
    return [
        [
            _group(operator, axis, terms, fields)
            for fields in blocks.groups(blocks.add(terms.values()))
        ]
        for axis, terms in sorted(sums.items(), reverse=True)
    ]


def _group(
    operator: Operator, axis: int, terms: dict[Stencil, Block], fields: list[int]
) -> CoupledFields:
    used = {stencil: b for stencil, b in terms.items() if any(row in fields for row, _ in b)}
    matrices = [
        _constrained(operator, axis, blocks.dense(b, fields), fields) for b in used.values()
    ]
    derivatives = [Derivative(axis, s, operator.sides[axis][f]) for s in used for f in fields]
    # Every derivative of a field feeds the same sum, so its row of weights is repeated.
    places = range(len(fields))
    entries = [m[..., i, j] for _ in used for i in places for m in matrices for j in places]
    weights = pack_weights(operator.grid, widest(derivatives), entries)
    return CoupledFields(np.tile(fields, len(used)), derivatives, weights)


def _constrained(operator: Operator, axis: int, matrices: Array, fields: list[int]) -> Array:
    """The weights with the boundary conditions applied.

    Those on faces along the lines are left out if they alone would make the lines differ.
    """
    grid = operator.grid
    line = grid.along(axis, np.empty(grid.shape[-1 - axis])).shape
    lines_differ = np.broadcast_shapes(matrices.shape[:-2], line) != line
    for face in operator.constraints.faces:
        if face.axis == axis or lines_differ:
            projector = face.projector[..., fields, :][..., fields]
            across = grid.along(face.axis, np.empty(grid.shape[-1 - face.axis]))[..., None, None]
            shape = np.broadcast_shapes(matrices.shape, projector.shape, across.shape)
            matrices = np.broadcast_to(matrices, shape).copy()
            index = face_index(grid, face.axis, face.side)
            matrices[index] = projector @ matrices[index]
    return matrices


class AxisFactor:
    def __init__(self, operator: Operator, groups: list[CoupledFields], shift: complex) -> None:
        parts = 2 if isinstance(shift, complex) else 1
        self.shift, self.groups = shift, groups
        self.systems = [
            LineSystem(operator.grid, group.derivatives, parts, shift, group.weights)
            for group in groups
        ]
        covered = {f for group in groups for f in group.fields.tolist()}
        self.untouched = sorted(set(range(operator.fields)) - covered)

    def solve(self, state: Array, result: Array, whole: bool = True) -> None:
        """Apply the inverse ``I + T``, or T alone. ``result`` may be ``state``."""
        with SOLVE_EVENT:
            for group, system in zip(self.groups, self.systems, strict=True):
                fields = group.fields
                system.apply(state, fields, group.weights, result, fields, self.shift, keep=whole)
            if not (whole and result is state):
                for f in self.untouched:
                    result[:, f] = state[:, f] if whole else 0.0


class PointwiseFactor:
    def __init__(self, operator: Operator, shift: complex) -> None:
        self.operator, change = operator, {}
        for group in blocks.groups(operator.pointwise):
            identity = np.eye(len(group))
            matrices = identity - shift * blocks.dense(operator.pointwise, group)
            with np.errstate(all="ignore"):
                inverse = 1 / matrices if len(group) == 1 else _inverse(matrices)
            change.update(blocks.from_dense(inverse - identity, group))
        is_pair = isinstance(shift, complex)
        self.change = blocks.real_form(change, operator.fields) if is_pair else change

    def solve(self, state: Array, result: Array, whole: bool = True) -> None:
        """As `AxisFactor.solve`, but on two different arrays, so this factor comes first."""
        shape = -1, *self.operator.grid.shape
        with SOLVE_EVENT:
            result[...] = state if whole else 0.0
            blocks.multiply(self.change, state.reshape(shape), result.reshape(shape), add=True)


def _inverse(matrices: Array) -> Array:
    """NaN where there is none, which fails the solve on every rank together."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


class Factorisation:
    """The context of a ``python`` PC, and the system that `Gmres` sees. Collective."""

    def __init__(self, shifted: ShiftedOperator, groups: list[list[CoupledFields]]) -> None:
        self.operator, self.shift = operator, shift = shifted.operator, shifted.shift
        self.multiply = shifted.multiply
        with FACTOR_EVENT:
            self.factors: list[AxisFactor | PointwiseFactor] = []
            if operator.pointwise or not groups:
                self.factors.append(PointwiseFactor(operator, shift))
            self.factors += [AxisFactor(operator, on_axis, shift) for on_axis in groups]

    def precondition(self, state: Array, result: Array) -> None:
        for factor in self.factors:
            factor.solve(state, result)
            state = result

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self.precondition(self.operator.view(rhs), self.operator.view(solution, writable=True))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {len(self.factors)} factors, shift {self.shift:.6g}\n")

    @property
    def is_split(self) -> bool:
        return math.isfinite(self.contraction)

    @cached_property
    def contraction(self) -> float:
        """About the norm of ``T_x T_y``, erring high; infinite if the identity does not hold."""
        if len(self.factors) != 2:
            return math.inf
        operator, parts = self.operator, 2 if isinstance(self.shift, complex) else 1
        (v, direct, short), _ = operator.differentiator.krylov_space(3, parts)
        v[...] = rough_values(v.shape)
        self.factors[0].solve(v, short)
        self.multiply(short, direct)
        self.factors[1].solve(direct, direct)
        self._both_changes(v, short)
        direct += short
        direct -= v
        holds = abs(direct).max() < IDENTITY_TOLERANCE
        # Applied twice, it has picked out the modes that it changes most.
        self._both_changes(short, direct)
        sizes = np.array([not holds, abs(direct).max(), abs(short).max()])
        operator.grid.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return math.inf if sizes[0] else MARGIN * sizes[1] / (sizes[2] or 1)

    def _both_changes(self, v: Array, result: Array) -> None:
        self.factors[0].solve(v, result, whole=False)
        self.factors[1].solve(result, result, whole=False)

    def enter(self, rhs: Array, result: Array) -> None:
        if self.is_split:
            self.factors[1].solve(rhs, result)
        else:
            result[...] = rhs

    def advance(self, v: Array, direction: Array, result: Array) -> None:
        if self.is_split:
            self._both_changes(v, result)
        else:
            self.precondition(v, direction)
            self.multiply(direction, result)

    def leave(self, y: Array, result: Array) -> None:
        if self.is_split:
            self.factors[0].solve(y, result)
        else:
            result[...] = y
