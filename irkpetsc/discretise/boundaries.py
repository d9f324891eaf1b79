"""Boundary conditions on a grid.

Every condition restricts the rate of change at the boundary points to a subspace. With closures
that sum by parts in a diagonal norm, that keeps the energy estimate of the continuous problem.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from irkpetsc.arrays import Array
from irkpetsc.discretise.collective import shared_mistakes
from irkpetsc.discretise.domain import Domain
from irkpetsc.equations import graph
from irkpetsc.equations.axes import Dirichlet, Outflow, Periodic, Wall
from irkpetsc.equations.calculus import Difference, finite_part, tangent
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.values import Value
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block, Select
from irkpetsc.grid.constraints import Constraints, Face, face_index

#: A speed this small beside the largest is round-off, and counts as neither in nor out.
STANDING = 1e-10
#: One this small is no flow through a boundary, even in a Jacobian by finite differences.
NO_FLOW = 1e-4
#: A projector larger than this belongs to a system that is not hyperbolic.
WORST_CONDITION = 1e10
#: The sixth-order central difference, and its spacing as a fraction of the time step.
TIME_WEIGHTS, TIME_STEP = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}, 1 / 32

#: Gives an axis's A in ``du/dt + A du/dx``, at some of the points.
Velocities = Callable[[int, Select], Block]


def _rate_of_change(value: Value) -> Callable[[float, float], dict[int, Array]]:
    """From the time and the step: exact if the value can be traced, and else by differences."""

    def by_differences(t: float, dt: float) -> dict[int, Array]:
        step = TIME_STEP * dt
        samples = [(w, value(t + j * step), value(t - j * step)) for j, w in TIME_WEIGHTS.items()]
        return {
            f: np.asarray(sum(w * (after[f] - before[f]) for w, after, before in samples) / step)
            for f in samples[0][1]
        }

    time = graph.leaf("input", "t", graph.TIME)
    for medium in (value.scope.constants, {}):
        with suppress(Mistake):
            entries = value.traced({"t": time} | {k: graph.data(v) for k, v in medium.items()})
            break
    else:
        return by_differences
    slopes = tangent(list(entries.values()), {time: graph.ONE})
    if any(isinstance(node.op, Difference) for node in graph.ordered(slopes)):
        return by_differences
    # Here an infinite slope is a mistake to report.
    slopes = graph.rewritten(slopes, lambda node, args: args[0] if node.op is finite_part else None)
    interpreter = graph.Interpreter(slopes, {time})
    return lambda t, _: dict(zip(entries, interpreter({time: np.float64(t)}), strict=True))


def _outgoing_projector(outward: Array, fastest: float) -> Array:
    """Keeps the characteristics that leave, or stand still."""
    speeds, vectors = np.linalg.eig(outward)
    incoming = speeds.real < -STANDING * fastest
    removed = (vectors * incoming[..., None, :]) @ np.linalg.pinv(vectors)
    return np.eye(outward.shape[-1]) - removed.real


def _part(matrices: Array, rows: Array, columns: Array) -> Array:
    return matrices[..., rows, :][..., columns]


def _free_fields_enter(outward: Array, held: Array, fastest: float) -> Array:
    """Where the fields that are not held would, left to themselves, be carried inwards."""
    speeds = np.linalg.eigvals(_part(outward, ~held, ~held))
    return np.asarray((speeds.real < -STANDING * fastest).any(axis=-1))


def _free_projector(outward: Array, held: Array, is_moving: Array) -> Array:
    """Keeps the fields that are not held, corrected where the medium ``is_moving``.

    Summation by parts leaves the term ``A u`` at the end point, which feeds the free fields of a
    stream that enters. A share of the held fields' rates gives ``P A P = 0`` on the waves that
    couple the two sets, so that they reflect without gain or loss.
    """
    projector = np.diag(1.0 - held)
    if not is_moving.any():
        return projector
    free = ~held
    A_ff, A_fh, A_hf = (
        _part(outward, *sets) for sets in ((free, free), (free, held), (held, free))
    )
    N = A_hf @ A_fh
    # Unlike the pseudo-inverse, the group inverse does not depend on the fields' units.
    group_inverse = N @ np.linalg.pinv(N @ N @ N, 1 / WORST_CONDITION) @ N
    projector = np.broadcast_to(projector, outward.shape).copy()
    share = A_ff @ A_fh @ group_inverse * is_moving[..., None, None]
    projector[..., np.flatnonzero(free)[:, None], np.flatnonzero(held)] = -share
    return projector


def _held(condition: Dirichlet | Wall) -> dict[str, Any]:
    return (
        dict.fromkeys(condition.odd, 0.0) if isinstance(condition, Wall) else {**condition.values}
    )


def _fault(
    condition: Dirichlet | Wall | Outflow, outward: Array, fastest: float, fields: Sequence[str]
) -> str | None:
    """Why a condition does not suit the waves at its face."""
    if isinstance(condition, Wall):
        odd = np.array([name in condition.odd for name in fields])
        if abs(outward[..., odd[:, None] == odd]).max() > NO_FLOW * fastest:
            return (
                "the equations have no mirror symmetry at this Wall. Name the fields that change "
                'sign there, such as the normal velocity in Wall("u"). Nothing may flow through it.'
            )
    elif isinstance(condition, Dirichlet):
        entering = (np.linalg.eigvals(outward).real < -NO_FLOW * fastest).sum(axis=-1).max()
        if entering > len(condition.values):
            return (
                f"{entering} waves enter through this boundary, so Dirichlet must fix as many "
                f"fields, not {len(condition.values)}."
            )
    else:
        P = _outgoing_projector(outward, fastest)
        residual = np.abs(P @ outward - outward @ P).max()
        if abs(P).max() > WORST_CONDITION or residual > NO_FLOW * abs(outward).max():
            return "Outflow needs equations that are hyperbolic at that boundary."
    return None


class Boundaries:
    """The conditions on the faces that this rank touches. Creation is collective."""

    def __init__(self, domain: Domain) -> None:
        self.domain, grid = domain, domain.grid
        self._faces: list[tuple[int, int, Dirichlet | Wall | Outflow]] = []
        self._values: list[tuple[tuple[slice, ...], Value]] = []
        self._constraints: Constraints | None = None
        self.uses_time = False
        self.is_periodic = all(axis.is_periodic for axis in domain.problem.axes)
        for a, (axis, line) in enumerate(zip(domain.problem.axes, grid.lines, strict=True)):
            for side, condition in enumerate(axis.ends):
                if isinstance(condition, Periodic):
                    continue
                is_here = line.neighbours[side] == MPI.PROC_NULL
                self._faces += [(a, side, condition)] * is_here
                if not isinstance(condition, Outflow):
                    index = face_index(grid, a, side)
                    given, scope = _held(condition), domain.scope.restricted(index)
                    value = Value(given, "the boundary value", condition.origin, scope, "fields")
                    self._values += [(index, value)] * is_here
                    self.uses_time |= value.uses_time

    def _outward(self, velocities: Velocities, axis: int, side: int) -> Array:
        """The outward velocity matrix at each point of a face."""
        index = face_index(self.domain.grid, axis, side)
        entries = velocities(axis, lambda values: values[index])
        return (2 * side - 1) * np.nan_to_num(blocks.dense(entries, range(len(self.domain.fields))))

    def check(self, velocities: Velocities, speeds: Sequence[float]) -> None:
        """Refuse conditions that would make the problem ill-posed. Collective."""
        with shared_mistakes(self.domain.grid.comm):
            for axis, side, condition in self._faces:
                outward = self._outward(velocities, axis, side)
                if fault := _fault(condition, outward, speeds[axis], self.domain.fields):
                    place = f"at the {('start', 'end')[side]} of the {'xyz'[axis]} axis"
                    raise Mistake(f"{condition.origin}: {place}, {fault}")

    def constraints(self, velocities: Velocities, speeds: Sequence[float]) -> Constraints:
        """``speeds`` has the largest along each axis."""
        fields, faces = self.domain.fields, []
        for axis, side, condition in self._faces:
            outward = self._outward(velocities, axis, side)
            if isinstance(condition, Outflow):
                projector = _outgoing_projector(outward, speeds[axis])
            elif isinstance(condition, Wall):
                projector = np.diag([float(name not in condition.odd) for name in fields])
            else:
                held = np.isin(fields, list(condition.values))
                is_moving = _free_fields_enter(outward, held, speeds[axis])
                # The two ends must keep the same energy, so they are corrected together.
                if isinstance(other := self.domain.problem.axes[axis].ends[1 - side], Dirichlet):
                    opposite = np.isin(fields, list(other.values))
                    is_moving = is_moving | _free_fields_enter(-outward, opposite, speeds[axis])
                projector = _free_projector(outward, held, is_moving)
            faces.append(Face(axis, side, projector, isinstance(condition, Outflow)))
        last = self._constraints
        if last is None or not all(
            np.array_equal(a.projector, b.projector) for a, b in zip(faces, last.faces, strict=True)
        ):
            last = self._constraints = Constraints(self.domain.grid, faces, len(fields))
        return last

    def impose(self, t: float, state: Array) -> None:
        for index, value in self._values:
            for f, values in value.finite(t).items():
                state[f][index] = values

    def constrain(self, constraints: Constraints, t: float, dt: float, rate: Array) -> None:
        """``rate = d + P (rate - d)``, where d is the rate of the boundary data.

        Integrating the data's rate, not imposing its value, keeps the time scheme's order.
        """
        data = list(self._data_rates(t, dt)) if self.uses_time else []
        # Faces share their edges, so all differences are taken before any is stored.
        for place, difference in [(place, rate[place] - d) for place, d in data]:
            rate[place] = difference
        constraints.apply(rate.reshape(1, len(rate), -1))
        for place, d in data:
            rate[place] = d

    @cached_property
    def _rates(self) -> list[Callable[[float, float], dict[int, Array]]]:
        return [_rate_of_change(value) for _, value in self._values]

    def _data_rates(self, t: float, dt: float) -> Iterator[tuple[tuple, Array]]:
        for (index, value), rate_of_change in zip(self._values, self._rates, strict=True):
            value.finite(t)
            for f, values in rate_of_change(t, dt).items():
                if not np.isfinite(values).all():
                    raise Mistake(
                        f"{value.origin}: {value.what} has no finite rate of change at t = {t:.6g}."
                    )
                yield (f, *index), values
