"""A problem on a grid, as the ODE ``du/dt = f(t, u)``."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.discretise.boundaries import Boundaries
from irkpetsc.discretise.collective import first_values, shared_mistakes
from irkpetsc.discretise.domain import Domain
from irkpetsc.discretise.parts import Guarded, PartsBuilder
from irkpetsc.discretise.speeds import largest_speeds
from irkpetsc.discretise.sponges import LAYER_FILTER, Sponges
from irkpetsc.equations.axes import Dirichlet, Outflow
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.problem import Problem
from irkpetsc.equations.terms import Diffusion
from irkpetsc.equations.values import Value, nonzero
from irkpetsc.errors import RunError
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block
from irkpetsc.grid.constraints import Constraints
from irkpetsc.grid.operator import Accumulator, Differentiator, LineTerm, Operator
from irkpetsc.stencils.filters import load_filter
from irkpetsc.stencils.interior import Stencil, load_stencil, second_derivative

RATE_EVENT = PETSc.Log.Event("IRKRate")

_FIRST_FIELD = np.zeros(1, int)


def stencils_of(problem: Problem) -> list[Stencil]:
    """The first derivative, and then whatever else acts along the axes."""
    stencils = [load_stencil(problem.space)]
    if any(isinstance(term, Diffusion) for term in problem.terms):
        stencils.append(second_derivative(stencils[0]))
    if any(getattr(side, "sponge", None) for axis in problem.axes for side in axis.ends):
        stencils.append(LAYER_FILTER)
    if problem.filter:
        stencils.append(load_filter(problem.filter.name, problem.filter.strength))
    return stencils


class Discretisation:
    """Every method is collective. States have the shape ``(fields, *grid.shape)``.

    Creation writes the initial state into ``state``.
    """

    def __init__(self, domain: Domain, state: Array) -> None:
        self.domain, self.grid, problem = domain, domain.grid, domain.problem
        self.stencil = load_stencil(problem.space)
        self.differentiator = Differentiator(self.grid, len(domain.fields))
        #: The time step. Boundary data is differenced, and sponge layers filtered, on its scale.
        self.dt = 1.0
        domain.add_coefficients()
        self.boundaries = Boundaries(domain)
        self.exact = None if problem.exact is None else self._data("exact", "the exact solution")
        self._initialise(state)

        builder = PartsBuilder(domain, self.stencil, state)
        for term in problem.terms:
            builder.add(term)
        self.parts = parts = builder.parts
        velocities = self._velocities(0.0, state)
        self._speeds, self.crossing_rate = largest_speeds(domain, velocities, parts.velocities)
        self.boundaries.check(velocities, self._speeds)
        self.constraints = self.boundaries.constraints(velocities, self._speeds)
        turns = any(
            v.value.uses_time and isinstance(side, Outflow | Dirichlet)
            for v in parts.velocities
            for side in problem.axes[v.axis].ends
        )
        # Open ends take their characteristics from the initial state, but follow them in time.
        self._reference = state.copy() if turns and not self.is_constant else None
        #: The pointwise terms without the sponge layers, and whether anything else drives u.
        self.interior_pointwise = parts.pointwise
        self.is_forced = bool(parts.forcing or self._evaluated or self.boundaries.uses_time)
        self._sponges = Sponges(domain, self._speeds)
        damping, relaxation = self._sponges.damping(state)
        parts.pointwise = blocks.add([parts.pointwise, damping])
        parts.forcing = blocks.add([parts.forcing, relaxation])

    def outputs(self, t: float, state: Array) -> list[Array]:
        problem, scope = self.domain.problem, self.domain.scope
        values = [
            Value(given, f"output {name}", problem.origin, scope, "scalar", True)
            for name, given in problem.outputs.items()
        ]
        with shared_mistakes(self.grid.comm, RunError):
            return [np.broadcast_to(value(t, state)[0], self.grid.shape) for value in values]

    def _data(self, attribute: str, what: str) -> Value:
        problem = self.domain.problem
        return Value(getattr(problem, attribute), what, problem.origin, self.domain.scope, "fields")

    def _initialise(self, state: Array) -> None:
        comm, initial = self.grid.comm, self.exact
        if initial is None or self.domain.problem.initial is not None:
            initial = self._data("initial", "the initial state")
            if self.exact:
                # A mistake would otherwise show only when the run is over. NaN at t = 0 is none.
                with shared_mistakes(comm):
                    self.exact(0.0)
        state[...] = 0.0
        for f, values in first_values(comm, initial).items():
            state[f] = values
        with shared_mistakes(comm):
            self.boundaries.impose(0.0, state)

    def _velocities(self, t: float, state: Array) -> list[Block]:
        return [
            blocks.add(v.matrix(t, state) for v in self.parts.velocities if v.axis == axis)
            for axis in range(len(self.grid.lines))
        ]

    def _constraints(self, t: float) -> Constraints:
        if self._reference is None:
            return self.constraints
        return self.boundaries.constraints(self._velocities(t, self._reference), self._speeds)

    @property
    def _evaluated(self) -> list[Guarded]:
        """The fluxes and sources that are not steady and linear."""
        return [*(flux for flux, _ in self.parts.fluxes), *self.parts.sources]

    @cached_property
    def is_constant(self) -> bool:
        """Whether ``f = J u + g(t)``, with one J for all time."""
        return not self.parts.unsteady and all(each.is_linear for each in self._evaluated)

    @cached_property
    def is_homogeneous(self) -> bool:
        """Whether ``f = J u``, with one J for all time."""
        return self.is_constant and not (self.is_forced or self.parts.forcing)

    def _lines(self, t: float) -> list[LineTerm]:
        return self.parts.lines + [term for terms in self.parts.unsteady for term in terms(t)]

    def rate(self, t: float, state: Array, rate: Array) -> None:
        """``rate = f(t, state)``."""
        parts, shape = self.parts, (1, len(state), -1)
        with RATE_EVENT, np.errstate(all="ignore"):
            total = Accumulator(self.differentiator, rate.reshape(shape))
            total.add_terms(self._lines(t), state.reshape(shape))
            for flux, divergence in parts.fluxes:
                values = flux(t, state)
                for sweep in divergence.sweeps:
                    value = np.broadcast_to(values[sweep.source[0]], self.grid.shape)
                    total.add_sweep(sweep, np.ravel(value)[None, None], _FIRST_FIELD)
            total.finish()
            blocks.multiply(parts.pointwise, state, rate, add=True)
            for source in (parts.forcing, *(source(t, state) for source in parts.sources)):
                for f, value in nonzero(source).items():
                    rate[f] += value
            self._finish_rate(t, state, rate)

    def _finish_rate(self, t: float, state: Array, rate: Array) -> None:
        """Apply the boundary conditions, and trace a NaN from a finite state to its source."""
        try:
            self.boundaries.constrain(self._constraints(t), t, self.dt, rate)
            if not (self.is_homogeneous or np.isfinite(rate.sum())) and np.isfinite(state.sum()):
                for value in self.parts.values:
                    value.finite(t, state)
        except Mistake as error:
            self.parts.mistakes[:] = [str(error)]
            rate[...] = np.nan

    def linearise(self, t: float, state: Array) -> Operator:
        """``df/du``, which keeps no reference to the state."""
        terms, pointwise = self._lines(t), [self.parts.pointwise]
        if not self.is_constant:
            state = state.copy()
        for flux, divergence in self.parts.fluxes:
            if flux.pattern:
                terms.append(divergence.of(flux.jacobian(t, state)))
        pointwise += [each.jacobian(t, state) for each in self.parts.sources if each.pattern]
        constraints, sides = self._constraints(t), self.domain.sides
        return Operator(self.differentiator, constraints, terms, blocks.add(pointwise), sides)

    @cached_property
    def _filters(self) -> list[LineTerm]:
        domain, terms = self.domain, self._sponges.filters(self.dt)
        if domain.problem.filter:
            stencil = stencils_of(domain.problem)[-1]
            identity = blocks.diagonal(np.ones(()), len(domain.fields))
            axes = range(len(self.grid.lines))
            terms += [LineTerm(self.grid, domain.derivatives(a, stencil), identity) for a in axes]
        return terms

    @property
    def changes_state_after_steps(self) -> bool:
        is_filtered = self.domain.problem.filter is not None or self._sponges.is_filtered
        return is_filtered or self.boundaries.uses_time

    def finish_step(self, t: float, state: Array) -> None:
        """Filter, and put the boundary values back. Raises `RunError` on all ranks or none."""
        flat = state.reshape(1, len(state), -1)
        for sweep in (sweep for term in self._filters for sweep in term.sweeps):
            system = self.differentiator.system(sweep.derivative, 1)
            system.apply(flat, sweep.source, sweep.weights, flat, sweep.targets, keep=True)
        with shared_mistakes(self.grid.comm, RunError):
            self.boundaries.impose(t, state)
