"""Steps whose stages are found by Newton's method, with a predictor and reused factors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields

import numpy as np
from numpy.polynomial.legendre import legvander
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau
from irkpetsc.schemes.trees import stage_order
from irkpetsc.stepping.base import StepFailure, TSProblem, Window
from irkpetsc.stepping.newton_model import Model
from irkpetsc.stepping.snes import GroupSolver, StageEquations
from irkpetsc.stepping.stages import Stages
from irkpetsc.stepping.transform import Group

#: Extrapolating a polynomial of higher degree magnifies more noise than it removes error.
PREDICTOR_DEGREE = 4


@dataclass
class StepHistory:
    """The numbers that one step leaves to the next. A step size of zero means no such step."""

    #: The step that the slopes belong to.
    time: float = 0.0
    step: float = 0.0
    #: The step that the factors were built for.
    factor_time: float = 0.0
    factor_step: float = 0.0
    #: The fewest Krylov iterations a step has taken with these factors, and the excess since.
    fewest: float = 0.0
    excess: float = 0.0


class NewtonStages(Stages):
    solves = True

    def __init__(
        self, problem: TSProblem, tableau: Tableau, groups: list[Group], model: Model
    ) -> None:
        super().__init__(problem, tableau, groups)
        self.description = f"Newton's method with {model.description}"
        self.model = self.own(model)
        self.history = StepHistory()
        self._factored_at = problem.array(1)[0]
        self._has_factors = False
        sizes = {g.size for g in self.groups if g.A.any() or problem.is_implicit}
        self._solvers = {n: self.own(GroupSolver(problem, model, n)) for n in sorted(sizes)}
        self._windows: dict[str, Window] = {}
        nodes = len(np.unique(tableau.c.round(3)))
        self._degree = min(nodes - 1, stage_order(tableau) + 1, PREDICTOR_DEGREE)
        self._fit = np.linalg.pinv(legvander(2 * tableau.c - 1, self._degree))

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        past = self.history
        if past.factor_step and not self._has_factors:
            self.model.factor(past.factor_time, past.factor_step, self._factored_at, self._slope())
            self._has_factors = True
        if not self._has_factors or past.excess > self.model.price or not self.model.adopt(h):
            self._factor(t, h, u.array_r)

    def _slope(self) -> Array:
        return self.slopes[np.argmax(self.tableau.c)]

    def _factor(self, t: float, h: float, u: Array) -> None:
        past = self.history
        self._has_factors, past.factor_step = False, 0.0
        self.model.factor(t, h, u, self._slope())
        self._has_factors, self._factored_at[:] = True, u
        past.factor_time, past.factor_step, past.fewest, past.excess = t, h, 0.0, 0.0

    def _predict(self, t: float, h: float) -> Array:
        """The slopes of the last step, extrapolated to the nodes of this one."""
        past = self.history
        follows = past.step and -1e-9 <= (t - past.time) / past.step <= 1 + 1e-9
        # The residual of a prediction does not separate, so it would cost more than it saves.
        if not follows or (self.model.shared_space and len(self.groups) < self.tableau.stages):
            return np.zeros_like(self.slopes)
        nodes = (t - past.time + self.tableau.c * h) / past.step
        predicted: Array = (legvander(2 * nodes - 1, self._degree) @ self._fit) @ self.slopes
        return predicted

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        earlier = self.slopes
        try:
            self._advance(t, h, old, new)
        except StepFailure:
            self.slopes = earlier
            raise

    def _advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        ts, past, model = self.problem.ts, self.history, self.model
        self.prepare(t, h, old)
        before = ts.getSNESIterations(), ts.getKSPIterations()
        self.slopes, self._is_thorough, self._t = self._predict(t, h), False, t
        try:
            super().advance(t, h, old, new)
        except StepFailure:
            is_fresh = past.factor_time == t
            is_thorough = not (self.problem.is_adaptive or model.is_accurate)
            if is_fresh and not is_thorough and (self.problem.is_adaptive or not past.step):
                raise
            if not is_fresh:
                self._factor(t, h, old.array_r)
            self.slopes.fill(0)
            self._is_thorough = is_thorough
            try:
                super().advance(t, h, old, new)
            finally:
                # These factors have followed the iterates, wherever those went.
                if is_thorough:
                    self._has_factors, past.factor_step = False, 0.0
        else:
            self._review(ts.getSNESIterations() - before[0], ts.getKSPIterations() - before[1])
        past.time, past.step = t, h

    def _review(self, newton: int, krylov: int) -> None:
        """Ask for new factors once the old ones have wasted as much work as new ones cost."""
        past = self.history
        past.fewest = min(past.fewest or math.inf, krylov)
        past.excess += max(krylov - past.fewest - 1, 0)
        # A linear problem takes two iterations; more than three mean that J has moved.
        if not self.model.is_accurate and newton > 3 * len(self.groups):
            past.excess += self.model.price * (newton / len(self.groups) - 3) / 2 + 1

    def solve_group(self, group: Group, times: Array, h: float, u: Array, base: Array) -> None:
        is_fresh, size = self.history.factor_time == self._t, self.problem.norm(u)
        equations = StageEquations(group, times, h, base, u, size, is_fresh, self._is_thorough)
        self._solvers[group.size].solve(equations, self.slopes[group.rows])

    def forget(self) -> None:
        self.history, self._has_factors = StepHistory(), False
        self.slopes.fill(0)

    def _arrays(self) -> dict[str, Array]:
        slopes = {f"slope{i}": slope for i, slope in enumerate(self.slopes)}
        return {"factored_at": self._factored_at} | slopes

    def memory(self) -> tuple[dict[str, PETSc.Vec], dict[str, float]]:
        arrays = self._arrays()
        self._windows = self._windows or {name: self.own(Window(self.problem)) for name in arrays}
        vectors = {name: self._windows[name](array) for name, array in arrays.items()}
        return vectors, {name: float(value) for name, value in asdict(self.history).items()}

    def recall(self, vectors: Mapping[str, PETSc.Vec], numbers: Mapping[str, float]) -> None:
        arrays, names = self._arrays(), {field.name for field in fields(StepHistory)}
        if set(vectors) != set(arrays) or set(numbers) != names:
            raise InputError(
                f"The saved state of the stepper does not belong to {self.tableau.name}. "
                "Restart with the scheme that it was saved from."
            )
        for name, array in arrays.items():
            array[:] = vectors[name].array_r
        self.history = StepHistory(**{name: float(numbers[name]) for name in names})
        self._has_factors = False

    def view(self, viewer: PETSc.Viewer) -> None:
        for solver in self._solvers.values():
            solver.snes.view(viewer)
        self.model.view(viewer)
