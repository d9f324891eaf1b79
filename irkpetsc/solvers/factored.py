"""The preconditioner of the ``lines`` back end: approximate factorisation.

``A = I - g (S + X + Y + ...)`` is approximated by ``(I - g S)(I - g W X)(I - g W Y)...``, with one
factor for the pointwise terms S and one for each axis. Each factor is inverted exactly. With
``W = (I - g S)^-1`` nothing is lost between S and the axes: where ``u' = q``, the lines solve the
second-order equation for u alone.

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

FACTOR_EVENT = PETSc.Log.Event("IRKLineFactor")
SOLVE_EVENT = PETSc.Log.Event("IRKLineSolve")

#: The identity is used only if it holds this closely on rough data. It fails where the factors do
#: not add up to the operator, as with a varying flux, and would where a line solve lost accuracy.
IDENTITY_TOLERANCE = 1e-11
#: Two steps of the power method fall short of a norm by less than this.
MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class CoupledFields:
    """The fields that one axis couples, with an unknown ``w`` for each derivative that they need.

    Attributes
    ----------
    sources, targets
        The field that each unknown differentiates, and the fields that the unknowns feed.
    nested
        The unknowns that differentiate another unknown, and not their field itself.
    system_weights, weights
        What feeds each unknown's derivative, and each target, from the unknowns.
    """

    derivatives: list[Derivative]
    sources: Array
    targets: Array
    nested: list[int]
    system_weights: Array
    weights: Array


class LineStructure:
    """An operator's terms, axis by axis. Methods are collective."""

    def __init__(self, operator: Operator) -> None:
        self.operator, terms = operator, operator.terms(mixed=False)
        self.pointwise = terms.pop((0,) * len(operator.grid.lines), {})
        self._axes: dict[int, dict[int, Block]] = {}
        for orders, block in terms.items():
            self._axes.setdefault(int(np.argmax(orders)), {})[max(orders)] = block
        # Moving the others into the line systems would make lines differ that are now alike.
        is_one_line = len(operator.grid.lines) == 1
        self.folded = {key: v for key, v in self.pointwise.items() if is_one_line or not v.ndim}
        self._unshifted: list[list[CoupledFields]] | None = None

    def groups(self, shift: complex) -> list[list[CoupledFields]]:
        """The slowest axis comes first, because its sweeps are faster when not done in place."""
        if self._unshifted is not None:
            return self._unshifted
        change, groups = inverse_change(self.folded, shift), []
        for axis, terms in sorted(self._axes.items(), reverse=True):
            terms = {n: blocks.add([b, blocks.compose(change, b)]) for n, b in terms.items()}
            coupled = blocks.groups({key: None for block in terms.values() for key in block})
            groups.append([_group(self.operator, axis, terms, fields, shift) for fields in coupled])
        if not (change or any(group.nested for on_axis in groups for group in on_axis)):
            self._unshifted = groups
        return groups


def _group(
    operator: Operator, axis: int, terms: dict[int, Block], fields: list[int], shift: complex
) -> CoupledFields:
    def beneath(order: int) -> int:
        return order - operator.chain(order)[-1].derivative

    wanted = {(order, f) for order, block in terms.items() for _, f in block if f in fields}
    for order, f in list(wanted):
        while order := beneath(order):
            wanted.add((order, f))
    unknowns = sorted(wanted)
    matrices = {
        order: _constrained(operator, axis, blocks.dense(block, fields), fields)
        for order, block in terms.items()
        if any(f in fields for _, f in block)
    }

    def feeding(field: int) -> list[Array]:
        row, zero = fields.index(field), np.zeros(())
        return [
            matrices[n][..., row, fields.index(f)] if n in matrices else zero for n, f in unknowns
        ]

    def system_row(order: int, field: int) -> list[Array]:
        if not beneath(order):
            return feeding(field)
        return [np.asarray((other == (beneath(order), field)) / shift) for other in unknowns]

    sources = [f for _, f in unknowns]
    derivatives = [
        Derivative(axis, operator.chain(n)[-1], operator.sides[axis][f]) for n, f in unknowns
    ]
    system = [entry for unknown in unknowns for entry in system_row(*unknown)]
    system_weights = weights = pack_weights(operator.grid, widest(derivatives), system)
    nested = [k for k, (order, _) in enumerate(unknowns) if beneath(order)]
    if sources != fields:
        entries = [entry for field in fields for entry in feeding(field)]
        weights = pack_weights(operator.grid, widest(derivatives), entries)
    return CoupledFields(
        derivatives, np.array(sources), np.array(fields), nested, system_weights, weights
    )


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
            LineSystem(operator.grid, g.derivatives, parts, shift, g.system_weights, g.nested)
            for g in groups
        ]
        covered = {f for group in groups for f in group.targets.tolist()}
        self.untouched = sorted(set(range(operator.fields)) - covered)

    def solve(self, state: Array, result: Array, whole: bool = True) -> None:
        """Apply the inverse ``I + T``, or T alone. ``result`` may be ``state``."""
        with SOLVE_EVENT:
            for group, system in zip(self.groups, self.systems, strict=True):
                # The kernel can add the state itself only where it has gathered just those fields.
                keep = whole and group.weights is group.system_weights
                add = whole and not keep
                for f in group.targets if add and result is not state else ():
                    result[:, f] = state[:, f]
                system.apply(
                    state,
                    group.sources,
                    group.weights,
                    result,
                    group.targets,
                    self.shift,
                    keep,
                    add,
                )
            if not (whole and result is state):
                for f in self.untouched:
                    result[:, f] = state[:, f] if whole else 0.0


def inverse_change(pointwise: Block, shift: complex) -> Block:
    """``(I - shift S)^-1 - I``."""
    change: Block = {}
    for group in blocks.groups(pointwise):
        identity = np.eye(len(group))
        matrices = identity - shift * blocks.dense(pointwise, group)
        with np.errstate(all="ignore"):
            inverse = 1 / matrices if len(group) == 1 else _inverse(matrices)
        links = np.array([[(row, column) in pointwise for column in group] for row in group])
        reached = links @ np.linalg.matrix_power(links | (identity > 0), len(group))
        entries = blocks.from_dense(inverse - identity, group).items()
        change |= {
            key: value for (key, value), kept in zip(entries, reached.flat, strict=True) if kept
        }
    return change


class PointwiseFactor:
    def __init__(self, structure: LineStructure, shift: complex) -> None:
        self.operator = operator = structure.operator
        rest = {key: v for key, v in structure.pointwise.items() if key not in structure.folded}
        first, second = (inverse_change(block, shift) for block in (rest, structure.folded))
        change = blocks.add([first, second, blocks.compose(second, first)])
        is_pair = isinstance(shift, complex)
        self.change = blocks.real_form(change, operator.fields) if is_pair else change

    def solve(self, state: Array, result: Array, whole: bool = True) -> None:
        """As `AxisFactor.solve`, but on two different arrays, so this factor comes first."""
        shape = -1, *self.operator.grid.shape
        with SOLVE_EVENT:
            result[...] = 0.0
            blocks.multiply(self.change, state.reshape(shape), result.reshape(shape))
            self.operator.constraints.apply(result)
            if whole:
                result += state


def _inverse(matrices: Array) -> Array:
    """NaN where there is none, which fails the solve on every rank together."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


class Factorisation:
    """The context of a ``python`` PC, and the system that `Gmres` sees. Collective."""

    def __init__(self, shifted: ShiftedOperator, structure: LineStructure) -> None:
        self.operator, self.shift = operator, shift = shifted.operator, shifted.shift
        self.multiply = shifted.multiply
        with FACTOR_EVENT:
            self.factors: list[AxisFactor | PointwiseFactor] = []
            groups = structure.groups(shift)
            if structure.pointwise or not groups:
                self.factors.append(PointwiseFactor(structure, shift))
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
        (v, direct, short), _ = operator.workspace.krylov_space(3, parts)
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
