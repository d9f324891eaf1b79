"""Newton's stages for an equation that may have constraints, and so needs a consistent start."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.algebraic import has_explicit_start
from irkpetsc.stepping.base import StepFailure, TSProblem
from irkpetsc.stepping.factors import Factors
from irkpetsc.stepping.newton import NewtonStages
from irkpetsc.stepping.newton_model import Model
from irkpetsc.stepping.snes import GroupSolver
from irkpetsc.stepping.transform import Group

#: The parts of a step in which the constraints are sought. The result errs by their square, but
#: a short one makes the linear systems ill-conditioned. The later ones serve very stiff equations.
INSTANTS = (2.0**-14, 2.0**-24, 2.0**-34)
#: A smaller change than this, relative to an unknown and its change over a step, is round-off.
NEGLIGIBLE = 1e-9


class ConstrainedStages(NewtonStages):
    def __init__(
        self, problem: TSProblem, tableau: Tableau, groups: list[Group], model: Model
    ) -> None:
        super().__init__(problem, tableau, groups, model)
        self._has_explicit_start = has_explicit_start(tableau)
        #: The slope at the start and at the end of recent steps, by time.
        self._known: dict[float, Array] = {}
        self._defects: Array | None = None
        #: Whether the run has gone back or jumped, as it does to find an event.
        self._is_eventful = False
        self._end: tuple[float, Array] | None = None

    def _signature(self, t: float, u: Array) -> Array:
        """The state, and the equation there wherever a change in it has to be noticed at once."""
        rows = self.problem.array(2)
        rows[0] = u
        if self._has_explicit_start or self._is_eventful:
            self.model.residual(t, u, np.zeros_like(u), rows[1])
        return rows

    def note_end(self, t: float, u: PETSc.Vec) -> None:
        if self.problem.is_algebraic:
            self._end = t, self._signature(t, u.array_r)

    def has_jumped(self, u: PETSc.Vec) -> bool:
        if self._end is None:
            return False
        t, earlier = self._end
        is_same = np.array_equal(self._signature(t, u.array_r), earlier, equal_nan=True)
        return bool(self.problem.total(not is_same))

    def make_consistent(self, t: float, h: float, u: PETSc.Vec) -> None:
        """Take three very short steps of backward Euler, and extrapolate back from the last two.

        The first meets the constraints, and the second those that are hidden at index 2. That
        needs no knowledge of which unknowns are algebraic.
        """
        problem = self.problem
        if not problem.is_implicit:
            return
        self.prepare(t, h, u)
        if not problem.is_algebraic:
            return
        self._is_eventful, start = self._end is not None, u.array_r.copy()
        for part in INSTANTS:
            try:
                jump, doubt, slope = self._jump(t, h, part, start)
            except StepFailure:
                if part == INSTANTS[0]:
                    raise
                break
            is_true = abs(jump) > doubt
            u.array = start + jump * is_true
            self.forget()
            self._known = {t: slope}
            if problem.index_two is not None and problem.total(np.count_nonzero(problem.index_two)):
                break
            # At index 1 a jump that M sees is a fast transient, which must be left to the steps.
            jump *= is_true | (abs(jump) > 1e-5 * problem.largest(abs(start).max(initial=0)))
            moved, size = self._times_M(jump), self._times_M(problem.probe() * abs(jump))
            if not problem.total(np.count_nonzero(abs(moved) > 1e-4 * abs(size))):
                break

    def _times_M(self, x: Array) -> Array:
        out = np.empty_like(x)
        self.model.frozen(np.zeros_like(x), x, out)
        return out

    def _jump(self, t: float, h: float, part: float, u: Array) -> tuple[Array, Array, Array]:
        """What to add to ``u``, how much of that may be error, and the slope there."""
        instant = max(part * abs(h), 2**12 * math.ulp(t))
        instant = math.copysign(2.0 ** round(math.log2(instant)), h)
        first, second, third = self._short_steps(t, instant, u)
        jump, slope = instant * (first + second - 2 * third), 3 * second - 2 * third
        # Extrapolation errs by about as much as the slope changes, which a true jump far exceeds.
        doubt = NEGLIGIBLE * (abs(u) + abs(h * slope)) + 20 * abs(instant * (third - second))
        if self.problem.index_two is not None:
            doubt[self.problem.index_two] = 0
        return jump, doubt, slope

    def _short_steps(self, t: float, h: float, u: Array) -> Array:
        problem, slopes, group = self.problem, self.problem.array(3), Group.of(np.eye(1), 0, 1)
        # There is no shorter step to fall back on, so Newton must try all that it can.
        was_adaptive, problem.is_adaptive = problem.is_adaptive, False
        factors = Factors(problem, self.model)
        solver = GroupSolver(problem, self.model, factors, 1)
        try:
            for i, slope in enumerate(slopes[:, None], 1):
                factors.renew(t, h, u, slope[0])
                solver.equations.pose(group, np.array([t + i * h]), h, u, u, None)
                solver.run(slope)
                u = u + h * slope[0]
        finally:
            problem.is_adaptive, self._factors.are_built = was_adaptive, False
            solver.destroy()
        return slopes

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        super().advance(t, h, old, new)
        if self._defects is not None:
            self._known = dict(list(self._known.items())[-3:]) | {t + h: self.slopes[-1].copy()}

    def solve_group(self, group: Group, times: Array, h: float, u: Array, base: Array) -> None:
        if group.rows.start or not (self._has_explicit_start and self.problem.is_algebraic):
            return super().solve_group(group, times, h, u, base)
        # A singular M does not determine the first slope, so it is carried over from the last step.
        t, slope, A = times[0], self.slopes[0], self.tableau.A
        nearest = min(self._known, key=lambda time: abs(time - t), default=None)
        slope[:] = 0 if nearest is None else self._known[nearest]
        self._known.pop(t, None)
        self._known[t] = slope.copy()
        # The other stages make up for any defect that it leaves, exactly so if M is constant.
        defect = np.empty_like(u)
        self.model.residual(t, u, slope, defect)
        weights = np.append(0, np.linalg.solve(A[1:, 1:], A[1:, 0]))
        self._defects = np.outer(weights, defect * (self._times_M(self.problem.probe()) != 0))

    def _offset(self, group: Group) -> Array | None:
        return None if self._defects is None else self._defects[group.rows]
