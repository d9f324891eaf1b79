"""Linear operators on a grid, and their matrix-free action."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block
from irkpetsc.grid.constraints import Constraints
from irkpetsc.grid.decomposition import Grid
from irkpetsc.grid.lines import Derivative, LineSystem, pack_weights

DERIVATIVE_EVENT = PETSc.Log.Event("IRKDerivative")


class Differentiator:
    """Holds each derivative's factored M, and the work arrays that operators share."""

    def __init__(self, grid: Grid, fields: int) -> None:
        self.grid, self.fields = grid, fields
        self._systems: dict[tuple[Derivative, int], LineSystem] = {}
        self._work = np.empty((0, fields, *grid.shape))
        self._krylov = np.empty((2, 0))

    def system(self, derivative: Derivative, parts: int) -> LineSystem:
        if (derivative, parts) not in self._systems:
            self._systems[derivative, parts] = LineSystem(self.grid, [derivative], parts)
        return self._systems[derivative, parts]

    def work(self, parts: int) -> Array:
        if len(self._work) < parts:
            self._work = np.empty((parts, self.fields, *self.grid.shape))
        return self._work[:parts]

    def krylov_space(self, vectors: int, parts: int) -> Array:
        """Two sets of states. Only those that are written to take up memory."""
        size = vectors * parts * self.fields * self.grid.size
        if self._krylov.shape[1] < size:
            self._krylov = np.empty((2, size))
        return self._krylov[:, :size].reshape(2, vectors, parts, self.fields, -1)


@dataclass(frozen=True, eq=False)
class Sweep:
    """One field's derivative, weighted and added to the fields in ``targets``."""

    derivative: Derivative
    source: Array
    targets: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class LineTerm:
    """``outer D inner u`` along one axis. Without ``inner``, ``outer D u``.

    ``derivatives`` has the D that acts on each component of ``inner u``.
    """

    grid: Grid
    derivatives: tuple[Derivative, ...]
    outer: Block
    inner: Block | None = None

    @cached_property
    def sweeps(self) -> list[Sweep]:
        sweeps = []
        for source in sorted({column for _, column in self.outer}):
            targets = sorted(row for row, column in self.outer if column == source)
            entries = [self.outer[target, source] for target in targets]
            weights = pack_weights(self.grid, self.derivatives[source], entries)
            sweeps.append(
                Sweep(self.derivatives[source], np.array([source]), np.array(targets), weights)
            )
        return sweeps

    def of(self, inner: Block) -> LineTerm:
        """This term acting on ``inner u``."""
        rows = {row for row, _ in inner}
        outer = {key: value for key, value in self.outer.items() if key[1] in rows}
        term = LineTerm(self.grid, self.derivatives, outer, inner)
        # The weights are the same, so they need not be laid out again.
        vars(term)["sweeps"] = [sweep for sweep in self.sweeps if sweep.source[0] in rows]
        return term

    @property
    def coefficients(self) -> Block:
        """What multiplies ``D u`` if ``inner`` is moved through the derivative."""
        return self.outer if self.inner is None else blocks.compose(self.outer, self.inner)


class Accumulator:
    """Sums terms into a state without first clearing it. Call `finish` last."""

    def __init__(self, differentiator: Differentiator, result: Array, scale: complex = 1.0) -> None:
        self.differentiator, self.result, self.scale = differentiator, result, scale
        self.untouched = set(range(differentiator.fields))

    def add_sweep(self, sweep: Sweep, state: Array, source: Array | None = None) -> None:
        """Add a derivative of ``state``, or of its field ``source`` in place of the sweep's own."""
        targets = set(sweep.targets.tolist())
        is_first = targets <= self.untouched
        if not is_first:
            self._clear(targets)
        self.untouched -= targets
        system = self.differentiator.system(sweep.derivative, len(state))
        fields = sweep.source if source is None else source
        with DERIVATIVE_EVENT:
            system.apply(
                *(state, fields, sweep.weights, self.result, sweep.targets, self.scale),
                add=not is_first,
            )

    def add_terms(self, terms: Sequence[LineTerm], state: Array) -> None:
        """The slowest axis goes first, because its sweeps write faster than they add."""
        for term in sorted(terms, key=lambda term: -term.derivatives[0].axis):
            self._add_term(term, state)

    def _add_term(self, term: LineTerm, state: Array) -> None:
        if term.inner is not None:
            work = self.differentiator.work(len(state))
            for x, y in zip(state.reshape(work.shape), work, strict=True):
                blocks.multiply(term.inner, x, y)
            state = work.reshape(state.shape)
        for sweep in term.sweeps:
            self.add_sweep(sweep, state)

    def finish(self) -> None:
        self._clear(self.untouched)

    def _clear(self, fields: set[int]) -> None:
        for row in fields & self.untouched:
            self.result[:, row] = 0.0


@dataclass(frozen=True, eq=False)
class Operator:
    """``J u = P (sum of the line terms + pointwise u)``, with P the boundary constraints.

    ``sides[axis][field]`` names the closures that suit each field of ``u`` itself.
    """

    differentiator: Differentiator
    constraints: Constraints
    terms: Sequence[LineTerm]
    pointwise: Block
    sides: Sequence[Sequence[tuple[str, str]]]

    @property
    def grid(self) -> Grid:
        return self.differentiator.grid

    @property
    def fields(self) -> int:
        return self.differentiator.fields

    def view(self, vector: PETSc.Vec, writable: bool = False) -> Array:
        """A vector as a state, shaped ``(parts, fields, points)``."""
        array = vector.array_w if writable else vector.array_r
        return array.reshape(-1, self.fields, self.grid.size)

    def apply(
        self, state: Array, result: Array, scale: complex = 1.0, pointwise: Block | None = None
    ) -> None:
        """``result = scale J state``. A scale needs ``pointwise`` scaled to match. Collective."""
        total = Accumulator(self.differentiator, result, scale)
        total.add_terms(self.terms, state)
        total.finish()
        shape, block = (-1, *self.grid.shape), self.pointwise if pointwise is None else pointwise
        blocks.multiply(block, state.reshape(shape), result.reshape(shape), add=True)
        self.constraints.apply(result)


class ShiftedOperator:
    """``I - shift J``, on complex states if the shift is complex; the context of a Mat."""

    def __init__(self, operator: Operator, shift: complex) -> None:
        self.operator, self.shift = operator, shift

    @cached_property
    def _pointwise(self) -> Block:
        scaled = blocks.scale(self.operator.pointwise, -self.shift)
        is_pair = isinstance(self.shift, complex)
        return blocks.real_form(scaled, self.operator.fields) if is_pair else scaled

    def multiply(self, state: Array, result: Array) -> None:
        self.operator.apply(state, result, -self.shift, self._pointwise)
        result += state

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(self.operator.view(x), self.operator.view(y, writable=True))
