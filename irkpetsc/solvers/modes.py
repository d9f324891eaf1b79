"""The ``modes`` back end: the exact inverse of the operator with its coefficients averaged.

All axes but one are transformed to their modes, and the coefficients are frozen at their mean along
those. That leaves a banded system along the last axis for each mode, or a small dense one if every
axis is periodic. It is exact for a duct, a channel, a layered medium or a box at rest, and near it
for flow through one, so its iterations do not grow with the speed of sound.
"""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block
from irkpetsc.grid.constraints import Constraints, Face, face_index
from irkpetsc.grid.decomposition import Box, Grid, extent
from irkpetsc.grid.lines import Derivative
from irkpetsc.grid.normal_form import NormalForm, Terms, normal_form
from irkpetsc.grid.operator import Operator, ShiftedOperator
from irkpetsc.grid.transforms import GridTransform, Untransformed, make_transform
from irkpetsc.kernels.matrices import inverted, multiply_modes, packed
from irkpetsc.solvers import line_factors
from irkpetsc.solvers.bases import PlaneWaves, StandingWaves
from irkpetsc.solvers.gmres import RightPreconditioned

TRANSFORM_EVENT = PETSc.Log.Event("IRKFourier")

#: A mean is taken over about this many points along each axis.
SAMPLES = 32
#: Dense bases cost as much a point as the axis is long, and their set-up its cube.
LONGEST_DENSE = 2049
#: Fields whose mutual coupling is this weak, beside the strongest, do not form a wave together.
WEAK = 1e-2


def _held(operator: Operator, axis: int) -> Array | None:
    """For each field and end, whether it is held. None unless each end simply holds some."""
    held = np.zeros((operator.fields, 2))
    for face in (face for face in operator.constraints.faces if face.axis == axis):
        P = face.projector.reshape(-1, operator.fields, operator.fields)
        kept = P.any(axis=(0, 2))
        is_plain = (P[:, kept][:, :, kept] == np.eye(kept.sum())).all()
        held[:, face.side] = 1 - kept if is_plain and not face.is_outflow else np.nan
    everywhere = np.array(operator.grid.comm.allgather(held)).max(axis=0)
    return None if np.isnan(everywhere).any() else everywhere > 0


def _line_axis(operator: Operator) -> tuple[int | None, str | None]:
    """The axis to solve along, or else why there is none that would do."""
    grid = operator.grid
    needs: dict[int, int] = {}
    for axis, (line, h) in enumerate(zip(grid.lines, operator.spacings, strict=True)):
        if line.periodic:
            needs[axis] = 3 * bool(np.ptp(h))
        else:
            is_open = any("open" in sides for sides in operator.sides[axis])
            is_unfit = _held(operator, axis) is None or line.points > LONGEST_DENSE
            needs[axis] = 4 if is_unfit else 2 if is_open else 1
    if list(needs.values()).count(4) > 1:
        return (
            None,
            f"two axes have an Outflow, or are bounded and have over {LONGEST_DENSE} points",
        )
    return max(reversed(needs), key=needs.__getitem__) if any(needs.values()) else None, None


def obstacle(operator: Operator) -> str | None:
    """Why this back end cannot serve an operator, if it cannot. Collective."""
    if len(operator.grid.lines) < 2:
        return "it has fewer than two axes"
    return _line_axis(operator)[1]


class MeanOperator:
    """An operator's terms averaged along all axes but `line`, and the bases there. Collective."""

    def __init__(self, operator: Operator) -> None:
        self.operator, grid = operator, operator.grid
        self.line = _line_axis(operator)[0]
        self._others = [axis for axis in range(len(grid.lines)) if axis != self.line]
        self._samples = {}
        for axis in self._others:
            stride = -(-grid.points[axis] // SAMPLES) | 1
            self._samples[axis] = np.flatnonzero(np.r_[grid.owned[axis]] % stride == stride // 2)
        form = normal_form(operator, self._sampled, () if self.line is None else (self.line,))
        self._terms: Terms = {
            orders: self._mean(block, orders) for orders, block in form.terms.items()
        }
        self._inner, self._fluxes = self._mean(form.inner, ()), form.fluxes
        #: The fields and faces at which their modes vanish, whether or not they are held there.
        self.left_out: list[tuple[int, Box]] = []
        bounded = [axis for axis in self._others if not grid.lines[axis].periodic]
        periodic = [axis for axis in self._others if axis not in bounded]
        # One axis shared among ranks has a transform of its own, which keeps all the modes.
        halves = len(grid.lines) > 1 or grid.comm.size == 1
        self._bases: list[PlaneWaves | StandingWaves] = [
            self._standing_waves(axis) for axis in bounded
        ]
        self._bases += [
            PlaneWaves(operator, axis, halves and axis == periodic[0]) for axis in periodic
        ]
        self.is_complex, self.is_closed = bool(periodic), bool(bounded)
        faces = [face for face in operator.constraints.faces if face.axis == self.line]
        own = [(face.side, face.projector.reshape(-1, *[operator.fields] * 2)[0]) for face in faces]
        #: The line's ends, each with the projector at one of its points.
        self._ends = dict(each for rank in grid.comm.allgather(own) for each in rank)

    def _sampled(self, values: Array) -> Array:
        for axis, index in self._samples.items():
            if values.shape[-1 - axis] == self.operator.grid.shape[-1 - axis]:
                values = values.take(index, -1 - axis)
        return values

    def _mean(self, block: Block, orders: tuple[int, ...]) -> Block:
        """By volume, over the whole line. Along a bounded axis, derivatives become physical."""
        operator, grid = self.operator, self.operator.grid
        volume, metric = np.ones(()), np.ones(())
        for axis in self._others:
            h = grid.along(axis, operator.spacings[axis][grid.owned[axis]][self._samples[axis]])
            volume = volume * h
            metric = metric * h ** (orders[axis] if orders and not grid.lines[axis].periodic else 0)
        length, owned = (
            (1, slice(0, 1))
            if self.line is None
            else (grid.points[self.line], grid.owned[self.line])
        )
        sums, across = np.zeros((len(block) + 1, length)), tuple(-1 - axis for axis in self._others)
        integrands = [*(value * metric for value in block.values()), np.ones(())]
        for row, values in zip(sums, integrands, strict=True):
            row[owned] = np.ravel((volume * values).sum(axis=across))
        grid.comm.Allreduce(MPI.IN_PLACE, sums)
        return dict(zip(block, sums[:-1] / sums[-1], strict=True))

    def _standing_waves(self, axis: int) -> StandingWaves:
        operator = self.operator
        held = _held(operator, axis)
        assert held is not None
        first = self._terms.get(tuple(int(a == axis) for a in range(len(operator.sides))), {})
        A = (
            abs(blocks.dense(first, range(operator.fields)))
            .reshape(-1, operator.fields, operator.fields)
            .mean(axis=0)
        )
        # The product of the two couplings of a pair is its speed squared, in any units.
        mutual = A * A.T * (held[:, None] != held).any(axis=2)
        i, j = sorted(np.unravel_index(mutual.argmax(), mutual.shape), key=lambda f: held[f].sum())
        if not mutual.any():
            i, j = held.sum(axis=1).argmin(), held.sum(axis=1).argmax()
        kinds = (held == held[j]).all(axis=1) & (held != held[i]).any(axis=1)
        if mutual.any() and any("open" in sides for sides in operator.sides[axis]):
            # A wall without slip holds the velocity along it too, but that goes with the pressure.
            kinds &= mutual.max(axis=1) > WEAK * mutual.max()
        if not mutual.any():
            # A field that nothing differentiates, such as q in u' = q, goes with those it feeds.
            columns = {f for orders, block in self._terms.items() if orders[axis] for _, f in block}
            for row, column in self._terms.get((0,) * len(operator.sides), {}):
                kinds[column] |= column not in columns and kinds[row]
        self.left_out += [
            (f, face_index(operator.grid, axis, face.side))
            for face in operator.constraints.faces
            if face.axis == axis
            for f, kind in enumerate(kinds)
            if held[j if kind else i, face.side]
        ]
        key = "standing waves", axis, tuple(kinds), i, j, mutual.any()
        if key not in operator.workspace.kept:
            operator.workspace.kept[key] = StandingWaves(
                operator,
                axis,
                kinds.astype(int).tolist(),
                (int(i), int(j)),
                held,
                bool(mutual.any()),
            )
        return operator.workspace.kept[key]  # type: ignore[no-any-return]

    def transform(self, parts: int) -> GridTransform:
        operator, bases = self.operator, [*self._bases]
        key = (
            "transform",
            parts,
            *(id(b) if isinstance(b, StandingWaves) else b.axis for b in bases),
        )
        last = (
            [] if self.line is None else [Untransformed(self.line, operator.grid.points[self.line])]
        )
        if key not in operator.workspace.kept:
            operator.workspace.kept[key] = make_transform(
                operator.grid, parts * operator.fields, [*bases, *last]
            )
        return operator.workspace.kept[key]  # type: ignore[no-any-return]

    def on(self, chunk: Box) -> tuple[dict[int, Block], Block]:
        """For some modes, the terms by their order along the line, and the fluxes' inner block."""
        grid, fields = self.operator.grid, self.operator.fields
        # A flux is of the kind of the fields that it feeds.
        like = {j: i for block in self._terms.values() for i, j in block if j >= fields}

        def diagonal(block: Block, orders: tuple[int, ...]) -> Block:
            result = {}
            for (i, j), value in block.items():
                symbols = [
                    b.symbol(orders[b.axis], like.get(i, i), like.get(j, j), chunk[-1 - b.axis])
                    for b in self._bases
                ]
                if all(symbol is not None for symbol in symbols):
                    factors = (
                        grid.along(b.axis, s)
                        for b, s in zip(self._bases, symbols, strict=True)
                        if s is not None
                    )
                    result[i, j] = math.prod(factors, start=grid.along(self.line or 0, value))
            return result

        terms: dict[int, Block] = {}
        for orders, block in self._terms.items():
            order = 0 if self.line is None else orders[self.line]
            terms[order] = blocks.add([terms.get(order, {}), diagonal(block, orders)])
        return terms, diagonal(self._inner, (0, 0, 0))

    def line_structure(self, chunk: Box, shifts: Array) -> line_factors.LineStructure:
        """The shifts times the terms, on a private grid with a line for each mode and shift."""
        operator, (terms, inner), axis = self.operator, self.on(chunk), self.line
        assert axis is not None
        line, shape = operator.grid.lines[axis], extent(chunk)

        def by_line(values: Array, factors: Array) -> Array:
            lines = np.moveaxis(np.broadcast_to(values, shape), -1 - axis, 0).reshape(
                line.points, 1, -1
            )
            return (factors[:, None] * lines).reshape(line.points, -1)

        count = len(shifts) * math.prod(shape) // line.points
        grid = Grid(MPI.COMM_SELF, (count, line.points), (False, line.periodic), (1, 1))
        # A flux that has lost all its terms would have nothing to differentiate.
        known = {*range(operator.fields), *(row for row, _ in inner)}
        form = NormalForm(
            {
                (0, n): {k: by_line(v, shifts) for k, v in block.items() if k[1] in known}
                for n, block in terms.items()
            },
            {key: by_line(value, np.ones(len(shifts))) for key, value in inner.items()},
            {row: Derivative(1, own.stencil, own.sides) for row, own in self._fluxes.items()},
        )
        constraints = Constraints(
            grid, [Face(1, side, P) for side, P in self._ends.items()], operator.fields
        )
        return line_factors.LineStructure(
            grid, form, constraints, operator.stencil, [[], operator.sides[axis]]
        )

    def describe(self) -> str:
        names = [
            f"{'Fourier' if isinstance(b, PlaneWaves) else 'standing'} modes along {'xyz'[b.axis]}"
            for b in self._bases
        ]
        return ", ".join(
            names + ([] if self.line is None else [f"banded solves along {'xyz'[self.line]}"])
        )


class MeanInverse(RightPreconditioned):
    """``(I - shift J)^-1`` for the mean J; the context of a ``python`` PC. Collective.

    The transforms are real, so a complex system for ``R + iI`` is solved on half the modes, and
    its conjugate for ``R - iI`` on the same half.
    """

    def __init__(self, shifted: ShiftedOperator, mean: MeanOperator) -> None:
        super().__init__(shifted)
        self._mean, shift, fields = mean, shifted.shift, self.operator.fields
        self._is_pair = isinstance(shift, complex)
        shifts = np.array(
            [shift, shift.conjugate()][: 1 + (self._is_pair and mean.is_complex)], complex
        )
        self._transform = mean.transform(1 + self._is_pair)
        self._inverses: list[Array] = []
        if mean.line is None:
            for chunk in self._transform.chunks:
                matrices = np.broadcast_to(
                    blocks.dense(mean.on(chunk)[0][0], range(fields)),
                    (*extent(chunk), fields, fields),
                )
                scaled = np.multiply.outer(shifts, matrices.reshape(-1, fields, fields))
                self._inverses.append(packed(inverted(np.eye(fields) - scaled)))
            return
        for chunk in self._transform.chunks:
            structure = mean.line_structure(chunk, shifts)
            self._factors = line_factors.factors(structure, 1 + 0j)
            self._lines = np.empty((2, 2, fields, *structure.grid.shape))
            self.owned.append(structure.grid)

    def precondition(self, state: Array, result: Array) -> None:
        shape, constraints = (-1, *self.operator.grid.shape), self.operator.constraints
        act = self._multiply if self._mean.line is None else self._solve_lines
        with TRANSFORM_EVENT:
            self._transform.apply(state.reshape(shape), act, result.reshape(shape))
        for old, new in zip(*(a.reshape(len(a), *shape) for a in (state, result)), strict=True):
            for f, index in self._mean.left_out:
                new[f][index] = old[f][index]
        if self._mean.is_closed:
            constraints.keep_held(state, result)

    def _multiply(self, chunk: int, modes: Array) -> Array:
        modes = np.ascontiguousarray(modes)
        multiply_modes(
            self._inverses[chunk], self.operator.fields, modes.reshape(len(modes), -1).view(float)
        )
        return modes

    def _solve_lines(self, _: int, modes: Array) -> Array:
        assert self._mean.line is not None
        fields, (given, found) = self.operator.fields, self._lines
        by_line = np.moveaxis(modes, -1 - self._mean.line, 1)
        lines = by_line.reshape(-1, fields, by_line.shape[1], 1, math.prod(by_line.shape[2:]))
        if self._is_pair:
            signs = np.array([[1j], [-1j]][: 1 + self._mean.is_complex])
            lines = (lines[0] + signs * lines[1])[None]
        given[0], given[1] = lines.real.reshape(given[0].shape), lines.imag.reshape(given[0].shape)
        state, result = given.reshape(2, fields, -1), found.reshape(2, fields, -1)
        for factor in self._factors:
            factor.solve(state, result)
            state = result
        if not self._mean.is_complex:
            solved = found[: 1 + self._is_pair]
        else:
            solved = (found[0] + 1j * found[1]).reshape(lines.shape[1:])
            if self._is_pair:
                first, second = solved[:, :, 0], solved[:, :, 1]
                solved = np.array([0.5 * (first + second), -0.5j * (first - second)])
        return np.moveaxis(solved.reshape(by_line.shape), 1, -1 - self._mean.line)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"  mean coefficients: {self._mean.describe()}; shift {self.shift:.6g}\n"
        )
