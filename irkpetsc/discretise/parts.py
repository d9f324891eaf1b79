"""Each kind of term on a grid: its rate of change, and its linearisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from irkpetsc.arrays import Array
from irkpetsc.discretise.collective import first_values, shared_mistakes
from irkpetsc.discretise.domain import Domain
from irkpetsc.discretise.jacobians import is_linear, jacobian
from irkpetsc.equations.axes import Outflow
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.terms import Advection, Diffusion, Flux, Source, Term
from irkpetsc.equations.values import Value, nonzero
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block
from irkpetsc.grid.decomposition import AXIS_NAMES
from irkpetsc.grid.operator import LineTerm
from irkpetsc.stencils.interior import Stencil, second_derivative


def _entries_anywhere(comm: MPI.Comm, entries: dict) -> dict:
    """The keys that any rank has, each with whether it is not one number on all. Collective."""
    ranks = comm.allgather({key: None if v.ndim else float(v) for key, v in entries.items()})
    seen = {key: {rank.get(key, 0.0) for rank in ranks} for key in sorted(set().union(*ranks))}
    return {key: None in values or len(values) > 1 for key, values in seen.items()}


class Guarded:
    """A value whose entries are the same on every rank and at every step. Creation is collective.

    A mistake that shows only during the run must not stop one rank alone. It is added to
    ``mistakes`` and gives NaN, which fails the step on all ranks together.
    """

    def __init__(self, value: Value, state: Array, comm: MPI.Comm, mistakes: list[str]) -> None:
        self.value, self.mistakes = value, mistakes
        entries = first_values(comm, value, state)
        given = nonzero(entries) if self.is_steady else entries
        #: Each entry's key, and whether it varies from point to point or from rank to rank.
        self.keys = _entries_anywhere(comm, given)
        if not (self.keys or self.is_steady):
            # Something must carry the NaN of a later mistake.
            self.keys = {(0, 0) if value.kind == "matrix" else 0: False}
        self.pattern: dict[tuple[int, int], bool] = {}
        self.is_linear = comm.allreduce(not value.inputs or is_linear(value, state), op=MPI.LAND)
        if value.inputs and (self.is_linear or not value.uses_time):
            with shared_mistakes(comm):
                block = jacobian(value, 0.0, state)
            self.pattern = _entries_anywhere(comm, block)
        else:
            self.pattern = {(row, column): False for row in self.keys for column in value.inputs}

    @property
    def is_steady(self) -> bool:
        return not (self.value.uses_time or self.value.inputs)

    def __call__(self, t: float, state: Array) -> dict:
        def evaluate() -> dict:
            entries = self.value(t, state)
            if nonzero(entries).keys() - self.keys.keys():
                raise Mistake(
                    f"{self.value.origin}: {self.value.what} has an entry that it lacked at t = 0. "
                    "Give the same entries at all times, with zero for those not yet in use."
                )
            return entries

        return self._guard(evaluate, self.keys)

    def jacobian(self, t: float, state: Array) -> Block:
        return self._guard(lambda: jacobian(self.value, t, state), self.pattern)

    def _guard(self, evaluate: Callable[[], dict], keys: dict) -> dict:
        try:
            entries = evaluate()
        except Mistake as error:
            self.mistakes[:] = [str(error)]
            entries = dict.fromkeys(keys, np.array(np.nan))
        # Ranks choose their kernels and back end by whether an entry is an array.
        ones = np.ones((1,) * len(self.value.scope.shape))
        filled = {key: entries.get(key, np.zeros(())) for key in keys}
        return {key: v * ones if keys[key] and not v.ndim else v for key, v in filled.items()}


@dataclass(frozen=True)
class Velocity:
    """One term's share of the A of ``du/dt + A du/dx``, from the time and the state."""

    axis: int
    value: Value
    matrix: Callable[[float, Array], Block]


@dataclass
class Parts:
    """A problem's terms, sorted by how they are evaluated."""

    #: Linear terms with steady coefficients, and a steady source.
    lines: list[LineTerm] = field(default_factory=list)
    pointwise: Block = field(default_factory=dict)
    forcing: dict[int, Array] = field(default_factory=dict)
    #: Linear terms whose coefficients change with time.
    unsteady: list[Callable[[float], list[LineTerm]]] = field(default_factory=list)
    #: Other fluxes, each with the term that differentiates it, and other sources.
    fluxes: list[tuple[Guarded, LineTerm]] = field(default_factory=list)
    sources: list[Guarded] = field(default_factory=list)
    velocities: list[Velocity] = field(default_factory=list)
    values: list[Value] = field(default_factory=list)
    mistakes: list[str] = field(default_factory=list)


class PartsBuilder:
    """Discretises terms about an initial state. Collective."""

    def __init__(self, domain: Domain, stencil: Stencil, state: Array) -> None:
        self.domain, self.stencil, self.state = domain, stencil, state
        self.parts = Parts()

    def add(self, term: Term) -> None:
        if isinstance(term, Source):
            self._source(self._guarded(term.rate, "the source", term, "fields"))
        elif isinstance(term, Diffusion):
            self._diffusion(self._guarded(term.diffusivity, "the diffusivity", term, "diagonal"))
        else:
            for axis, given in term.components.items():
                name = f"the {type(term).__name__.lower()} along {AXIS_NAMES[axis]}"
                if isinstance(term, Advection):
                    self._advection(axis, self._guarded(given, name, term, "matrix"))
                else:
                    self._flux(axis, self._guarded(given, name, term, "fields"))

    def _guarded(self, given: object, what: str, term: Term, kind: str) -> Guarded:
        of_state = isinstance(term, Flux | Source)
        value = Value(given, what, term.origin, self.domain.scope, kind, of_state)
        self.parts.values.append(value)
        return Guarded(value, self.state, self.domain.grid.comm, self.parts.mistakes)

    def _linear(self, coefficient: Guarded, terms: Callable[[dict], list[LineTerm]]) -> None:
        def at(t: float) -> list[LineTerm]:
            return [term for term in terms(coefficient(t, np.empty(0))) if term.outer]

        if coefficient.is_steady:
            self.parts.lines += at(0.0)
        else:
            self.parts.unsteady.append(at)

    def _term(self, axis: int, outer: Block, stencil: Stencil | None = None) -> LineTerm:
        return LineTerm(
            self.domain.grid, self.domain.derivatives(axis, stencil or self.stencil), outer
        )

    def _advection(self, axis: int, velocity: Guarded) -> None:
        scale = -1 / self.domain.spacings[axis]
        self._linear(velocity, lambda A: [self._term(axis, blocks.scale(A, scale))])
        self.parts.velocities.append(Velocity(axis, velocity.value, velocity))

    def _diffusion(self, diffusivity: Guarded) -> None:
        domain = self.domain
        with shared_mistakes(domain.grid.comm):
            if any(nu.min() < 0 for nu in diffusivity(0.0, self.state).values()):
                raise Mistake(f"{diffusivity.value.origin}: a diffusivity cannot be negative.")

        metrics = [(a, *each) for a in range(len(domain.spacings)) for each in self._laplacian(a)]

        def terms(values: dict[int, Array]) -> list[LineTerm]:
            nu = {(f, f): value for f, value in values.items()}
            return [self._term(a, blocks.scale(nu, factor), s) for a, factor, s in metrics]

        self._linear(diffusivity, terms)

    def _laplacian(self, axis: int) -> list[tuple[Array, Stencil]]:
        """The second derivative by position, as multiples of derivatives by the point's number."""
        grid, geometry = self.domain.grid, self.domain.geometries[axis]
        h, second = self.domain.spacings[axis], second_derivative(self.stencil)
        if geometry.is_uniform:
            return [(1 / h**2, second)]
        # On a stretched axis a one-sided row at a free end is unstable, so that point only advects.
        ends = zip((0, geometry.points - 1), geometry.axis.ends, strict=True)
        free = [point for point, side in ends if isinstance(side, Outflow)]
        weight = grid.along(axis, ~np.isin(np.r_[grid.owned[axis]], free)) / h**2
        slope = grid.along(axis, geometry.spacing_slope(grid.owned[axis]))
        return [(weight, second), (-weight * slope / h, self.stencil)]

    def _offset(self, function: Guarded) -> dict[int, Array]:
        """A linear function's value at zero, for the fields where any rank has one."""
        values = function(0.0, np.broadcast_to(0.0, self.state.shape))
        comm = self.domain.grid.comm
        return {f: v for f, v in values.items() if comm.allreduce(bool(v.any()), op=MPI.LOR)}

    def _flux(self, axis: int, flux: Guarded) -> None:
        domain, scale = self.domain, np.asarray(-1 / self.domain.spacings[axis])
        derivatives = domain.derivatives(axis, self.stencil, of_flux=True)
        divergence = LineTerm(domain.grid, derivatives, {(f, f): scale for f in flux.keys})
        self.parts.velocities.append(Velocity(axis, flux.value, flux.jacobian))
        if flux.value.uses_time or not flux.is_linear or self._offset(flux):
            self.parts.fluxes.append((flux, divergence))
        elif A := flux.jacobian(0.0, self.state):
            varies = any(value.ndim for value in A.values())
            term = divergence.of(A) if varies else self._term(axis, blocks.scale(A, scale))
            self.parts.lines.append(term)

    def _source(self, source: Guarded) -> None:
        parts = self.parts
        if not source.value.inputs:
            # A forcing may switch on for any field, since no matrix depends on it.
            source.keys = dict.fromkeys(range(len(self.state)), False) | source.keys
        if source.value.uses_time or not source.is_linear:
            parts.sources.append(source)
        else:
            parts.pointwise = blocks.add([parts.pointwise, source.jacobian(0.0, self.state)])
            parts.forcing = blocks.add([parts.forcing, self._offset(source)])
