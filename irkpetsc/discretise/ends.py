"""One end of an axis: whether its condition suits the equations, and what it leaves of a rate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.discretise.characteristics import NO_FLOW, WORST_CONDITION, Energy, outgoing_projector
from irkpetsc.discretise.conditions import Conditions, Residuals
from irkpetsc.discretise.domain import Domain
from irkpetsc.discretise.expressions import Compiler
from irkpetsc.discretise.jacobian import Freezer
from irkpetsc.discretise.speeds import Matrix, Waves
from irkpetsc.equations.axes import Condition, Dirichlet, Outflow, Periodic, Pole, Wall
from irkpetsc.equations.origins import Mistake
from irkpetsc.grid.blocks import Block
from irkpetsc.grid.constraints import Face, face_index


class Matrices:
    """The equations' A and B, and the conditions' G, at one time and state.

    Creation and `move_to` are collective, and the rest involves no other rank.
    """

    def __init__(
        self,
        compiler: Compiler,
        conditions: Conditions,
        waves: Waves,
        speeds: Sequence[float],
        state: Array,
    ) -> None:
        def lowered(M: Matrix) -> Matrix:
            return dict(zip(M, compiler.lowered(list(M.values())), strict=True))

        self.speeds, self._waves, self._count = speeds, waves, len(state)
        self._B = [*map(lowered, conditions.diffusion)]
        self._G = {place: lowered(own.G) for place, own in conditions.fluxes.items()}
        self._rows = {place: len(own.residuals) for place, own in conditions.fluxes.items()}
        entries = [node for M in (*self._B, *self._G.values()) for node in M.values()]
        self._freezer = Freezer(compiler.evaluator, entries, compiler.tracer.fields)
        self.move_to(0.0, state)

    def move_to(self, t: float, state: Array) -> None:
        self._t, self._frozen = t, self._freezer.freeze(t, state)
        self._velocities = self._waves.velocities(t, state)

    def drop_state(self) -> None:
        del self._frozen, self._velocities

    def _dense(self, entries: Block, rows: int) -> Array:
        shape = np.broadcast_shapes(*(values.shape for values in entries.values()))
        result = np.zeros((*shape, rows, self._count))
        for key, values in entries.items():
            result[..., *key] = values
        return np.nan_to_num(result)

    def _at(self, M: Matrix, index: tuple[slice, ...], rows: int) -> Array:
        return self._dense(self._freezer.block(M, self._t, self._frozen, lambda v: v[index]), rows)

    def A(self, axis: int, index: tuple[slice, ...]) -> Array:
        return self._dense(self._velocities(axis, lambda values: values[index]), self._count)

    def B(self, axis: int, index: tuple[slice, ...]) -> Array:
        return self._at(self._B[axis], index, self._count)

    def G(self, place: tuple[int, int], index: tuple[slice, ...]) -> Array:
        return self._at(self._G.get(place, {}), index, self._rows.get(place, 0))

    def moving(self, axis: int, index: tuple[slice, ...]) -> list[int]:
        """The fields whose rates have first derivatives along an axis, here or elsewhere."""
        entries = self._velocities(axis, lambda values: values[index])
        return [row for (row, _), values in entries.items() if values.ndim or values]


def _stacked(first: Array, second: Array) -> Array:
    shape = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    parts = [np.broadcast_to(each, (*shape, *each.shape[-2:])) for each in (first, second)]
    return np.concatenate(parts, axis=-2)


class End:
    """On a rank that owns part of it. No method involves another rank."""

    def __init__(
        self, domain: Domain, axis: int, side: int, residuals: Residuals | None, state: Array
    ) -> None:
        self._axis, self._side, self._fields = axis, side, domain.fields
        ends = domain.problem.axes[axis].ends
        condition, self._opposite = ends[side], ends[1 - side]
        assert not isinstance(condition, Periodic)
        self.condition, self.residuals = condition, residuals
        self._index, self._axes = face_index(domain.grid, axis, side), range(len(domain.sides))
        ranges = [np.arange(n)[s] for n, s in zip(domain.grid.shape, self._index, strict=True)]
        #: The numbers of its points on this rank.
        self.points = np.ravel_multi_index(np.ix_(*ranges), domain.grid.shape).ravel()
        self._L = residuals.slopes(0.0, state) if residuals else self._picking(condition)
        self._energy: Energy | None = None
        #: For each field, a weight that makes it comparable with the others.
        self.scales = np.ones(len(state))

    def _picking(self, condition: object) -> Array:
        """The L that picks the fields that a condition names."""
        names = getattr(condition, "odd", None) or getattr(condition, "values", ())
        return np.eye(len(self._fields))[np.isin(self._fields, list(names))]

    def _outward(self, matrices: Matrices) -> Array:
        return (2 * self._side - 1) * matrices.A(self._axis, self._index)

    def _energy_of(self, matrices: Matrices) -> Energy:
        if self._energy is None:
            order = sorted(self._axes, key=lambda axis: axis == self._axis)
            diffusion = [B for axis in self._axes if (B := matrices.B(axis, self._index)).any()]
            self._energy = Energy([matrices.A(axis, self._index) for axis in order], diffusion)
            self.scales = abs(self._energy.to).reshape(-1, len(self._fields)).max(axis=0)
        return self._energy

    def check(self, matrices: Matrices) -> list[str]:
        """Raise a mistake, or return any doubt."""
        place = f"at the {('start', 'end')[self._side]} of the {'xyz'[self._axis]} axis"
        fault, doubt = self._wave_fault(matrices), None
        if not fault:
            fault, doubt = self._diffusion_fault(matrices)
        if fault:
            raise Mistake(f"{self.condition.origin}: {place}, {fault}")
        return [f"{self.condition.origin}: {place}, {doubt}"] if doubt else []

    def _wave_fault(self, matrices: Matrices) -> str | None:
        condition, outward = self.condition, self._outward(matrices)
        fastest = matrices.speeds[self._axis]
        if isinstance(condition, Wall):
            odd = np.asarray(self._L.any(axis=0))
            through = abs(outward[..., odd[:, None] == odd]).max()
            if through > NO_FLOW * fastest and not isinstance(condition, Pole):
                return (
                    "the equations have no mirror symmetry at this Wall. Name the fields that "
                    'change sign there, such as the normal velocity in Wall("u"). Nothing may flow '
                    "through it. A curved wall takes Condition(lambda u, v, nx, ny: nx*u + ny*v)."
                )
            return None
        if isinstance(condition, Outflow):
            P = outgoing_projector(outward, fastest)
            residual = np.abs(P @ outward - outward @ P).max()
            if abs(P).max() > WORST_CONDITION or residual > NO_FLOW * abs(outward).max():
                return "Outflow needs equations that are hyperbolic at that boundary."
            return None
        if not np.isfinite(self._L).all():
            return "the Condition is NaN or infinite at t = 0."
        given = _stacked(self._L, matrices.G((self._axis, self._side), self._index))
        entering = (np.linalg.eigvals(outward).real < -NO_FLOW * fastest).sum(axis=-1).max()
        kind, count = type(condition).__name__, given.shape[-2]
        if entering > count:
            what = "fix as many fields" if kind == "Dirichlet" else "have as many residuals"
            return (
                f"{entering} waves enter through this boundary, so {kind} must {what}, not {count}."
            )
        is_all = not self.residuals and len(self._L) == len(self._fields)
        if entering and not (is_all or self._energy_of(matrices).controls(outward, given, fastest)):
            return (
                f"{kind} does not determine the waves that enter through this boundary. Set what "
                "they carry: for sound, the pressure or the normal velocity."
            )
        return None

    def _diffusion_fault(self, matrices: Matrices) -> tuple[str | None, str | None]:
        """A fault, or else a doubt."""
        condition, B = self.condition, matrices.B(self._axis, self._index)
        G = matrices.G((self._axis, self._side), self._index)
        if isinstance(condition, Wall) or not (B.any() or G.size):
            return None, None
        energy = self._energy_of(matrices)
        if G.size and not (G.any(axis=(-2, -1)).all() and energy.holds(G, B)):
            return (
                "a Condition can set the normal slope only of what the equations differentiate "
                "twice along the normal. Set the fields themselves.",
                None,
            )
        is_damped = isinstance(condition, Outflow) and condition.sponge
        if is_damped or energy.holds(B, _stacked(self._L, G)):
            return None, None
        is_loose = np.asarray(B.reshape(-1, len(self._fields)).any(axis=0))
        is_loose &= ~_stacked(self._L, G).reshape(-1, len(self._fields)).any(axis=0)
        names = ", ".join(np.array(self._fields)[is_loose]) or "some field"
        words = (
            f"the second derivative of {names} is left without a boundary condition. Fix its value "
            "or its slope, as in Condition(lambda u: dx(u)) for an insulated end."
        )
        is_loose[matrices.moving(self._axis, self._index)] = False
        if is_loose.any() or isinstance(condition, Condition):
            return words, None
        # What flows out carries its own value to the end.
        return None, None if isinstance(condition, Outflow) else words

    def face(self, matrices: Matrices) -> Face:
        condition, L, fastest = self.condition, self._L, matrices.speeds[self._axis]
        outward = self._outward(matrices)
        if isinstance(condition, Outflow):
            return Face(self._axis, self._side, outgoing_projector(outward, fastest), True)
        if not self.residuals and (isinstance(condition, Wall) or len(L) in (0, len(self._fields))):
            return Face(self._axis, self._side, np.eye(len(self._fields)) - L.T @ L)
        energy = self._energy_of(matrices)
        is_moving = energy.lets_in(outward, L, fastest)
        # The two ends must keep the same energy, so they are corrected together.
        if isinstance(condition, Dirichlet) and isinstance(self._opposite, Dirichlet):
            is_moving = is_moving | energy.lets_in(-outward, self._picking(self._opposite), fastest)
        self._Y = energy.corrections(outward, L, is_moving)
        return Face(self._axis, self._side, energy.projector(self._Y, L))

    def _directions(self, L: Array) -> Array:
        """The Y of another L, with the same range."""
        if self.residuals and self.residuals.is_linear:
            return self._Y
        # Residuals that repeat each other would leave L Y singular.
        regular = (L - self._L) @ self._Y + np.eye(L.shape[-2])
        try:
            return self._Y @ np.linalg.inv(regular)
        except np.linalg.LinAlgError:
            return np.full_like(self._Y, np.nan)

    def excess(self, t: float, state: Array, rate: Array | None = None) -> Array:
        """What to take from the state, or from its rate, for the residuals to vanish."""
        assert self.residuals
        L = self._L if self.residuals.is_linear else self.residuals.slopes(t, state)
        if rate is None:
            errors = self.residuals.values(t, state)
        else:
            errors = np.einsum("...kf,f...->...k", L, rate[:, *self._index])
            errors += self.residuals.drifts(t, state) if self.residuals.uses_time else 0
        return np.asarray((self._directions(L) @ errors[..., None])[..., 0])

    def linearised(self, face: Face, t: float, state: Array) -> Face:
        if self.residuals is None or self.residuals.is_linear:
            return face
        assert self._energy
        L = self.residuals.slopes(t, state)
        P = self._energy.projector(self._directions(L), L)
        return replace(face, projector=P) if np.isfinite(P).all() else face
