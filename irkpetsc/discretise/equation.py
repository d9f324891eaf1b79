"""A problem's rate and terms as one expression for each field."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from irkpetsc.discretise.domain import Domain
from irkpetsc.discretise.tracing import Entries, Tracer
from irkpetsc.equations import graph
from irkpetsc.equations.expansion import Orders, derivative
from irkpetsc.equations.graph import ZERO, Interpreter, Node
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.terms import Advection, Diffusion, Flux, Source, Term
from irkpetsc.equations.values import Value
from irkpetsc.grid.decomposition import AXIS_NAMES


def rates(domain: Domain, tracer: Tracer) -> list[Node]:
    """Collective."""
    problem, totals = domain.problem, [ZERO] * len(domain.fields)
    parts = [part for term in problem.terms for part in _term(term, domain, tracer)]
    if problem.rate is not None:
        value = Value(problem.rate, "the rate", problem.origin, domain.scope, "fields", True)
        parts += tracer.entries(value).items()
    for field, node in parts:
        totals[field] += node
    return totals


def _term(term: Term, domain: Domain, tracer: Tracer) -> Iterator[tuple[int, Node]]:
    def traced(given: Any, what: str, kind: str) -> Entries:
        of_state = isinstance(term, Flux | Source)
        return tracer.entries(Value(given, what, term.origin, domain.scope, kind, of_state))

    origin, fields = term.origin, tracer.fields
    if isinstance(term, Source):
        yield from traced(term.rate, "the source", "fields").items()
    elif isinstance(term, Diffusion):
        diffusivities = traced(term.diffusivity, "the diffusivity", "diagonal")
        first = Interpreter(list(diffusivities.values()), {tracer.time})({tracer.time: 0.0})
        if domain.grid.comm.allreduce(any(nu.min() < 0 for nu in first), MPI.LOR):
            raise Mistake(f"{origin}: a diffusivity cannot be negative.")
        for f, nu in diffusivities.items():
            yield f, nu * graph.make("laplacian", fields[f], origin=origin)
    else:
        for axis, given in term.components.items():
            what = f"the {type(term).__name__.lower()} along {AXIS_NAMES[axis]}"
            if isinstance(term, Advection):
                for (f, g), speed in traced(given, what, "matrix").items():
                    yield f, -speed * derivative(fields[g], Orders.along(axis), origin)
            else:
                for f, flux in traced(given, what, "fields").items():
                    yield f, -derivative(flux, Orders.along(axis, flux_of=f), origin)
