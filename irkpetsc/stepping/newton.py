"""Steps whose stages are found by Newton's method, with a predictor and reused factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields

import numpy as np
from numpy.polynomial.legendre import legvander
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau
from irkpetsc.schemes.trees import stage_order
from irkpetsc.stepping.base import StepFailure, TSProblem, Window
from irkpetsc.stepping.factors import Factors, StepHistory
from irkpetsc.stepping.newton_model import Model
from irkpetsc.stepping.snes import GroupSolver
from irkpetsc.stepping.stages import Stages
from irkpetsc.stepping.transform import Group

#: Extrapolating a polynomial of higher degree magnifies more noise than it removes error.
PREDICTOR_DEGREE = 4


class NewtonStages(Stages):
    solves = True

    def __init__(
        self, problem: TSProblem, tableau: Tableau, groups: list[Group], model: Model
    ) -> None:
        super().__init__(problem, tableau, groups)
        self.description = f"Newton's method with {model.description}"
        self.model = self.own(model)
        self._factors = factors = Factors(problem, model)
        sizes = {g.size for g in self.groups if g.A.any() or problem.is_implicit}
        self._solvers = {
            n: self.own(GroupSolver(problem, model, factors, n)) for n in sorted(sizes)
        }
        self._windows: dict[str, Window] = {}
        nodes = len(np.unique(tableau.c.round(3)))
        self._degree = min(nodes - 1, stage_order(tableau) + 1, PREDICTOR_DEGREE)
        self._fit = np.linalg.pinv(legvander(2 * tableau.c - 1, self._degree))

    @property
    def history(self) -> StepHistory:
        return self._factors.history

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        self._factors.prepare(t, h, u.array_r, self.slopes[np.argmax(self.tableau.c)])

    def _predict(self, t: float, h: float) -> Array:
        """The slopes of the last step, extrapolated to the nodes of this one."""
        past = self.history
        follows = past.step and -1e-9 <= (t - past.time) / past.step <= 1 + 1e-9
        # The residual of a prediction does not separate, so it would cost more than it saves.
        if not follows or (self.model.shared_space and len(self.groups) < self.tableau.stages):
            return np.zeros_like(self.slopes)
        nodes = (t - past.time + self.tableau.c * h) / past.step
        predicted: Array = (legvander(2 * nodes - 1, self._degree) @ self._fit) @ self.slopes
        if self.fast and self._degree > 1:
            mean, trend = self._fit[:2] * [[1], [h / past.step]] @ self.slopes
            self.fast.drop_short_waves(mean, trend, predicted)
        return predicted

    def _work(self) -> int:
        # An old Jacobian slows Newton, unless it serves only to precondition the true one.
        if self.model.prefers_tangents:
            return self.problem.krylov_iterations
        return sum(solver.iterations for solver in self._solvers.values())

    def _offset(self, group: Group) -> Array | None:
        """What to add to the group's residual."""
        return None

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        earlier = self.slopes
        self.slopes, before = self._predict(t, h), self._work()
        try:
            super().advance(t, h, old, new)
        except StepFailure:
            # The factors may have followed the iterates, wherever those went.
            self.slopes, self.history.detour = earlier, 0
            if self.history.factor_time != t:
                self.history.excess = np.inf
            raise
        self._factors.review(self._work() - before)
        self.history.time, self.history.step = t, h

    def solve_group(self, group: Group, times: Array, h: float, u: Array, base: Array) -> None:
        solver = self._solvers[group.size]
        solver.equations.pose(group, times, h, u, base, self._offset(group))
        solver.run(self.slopes[group.rows])

    def forget(self) -> None:
        self._factors.history, self._factors.are_built = StepHistory(), False
        self.slopes.fill(0)

    def _arrays(self) -> dict[str, Array]:
        slopes = {f"slope{i}": slope for i, slope in enumerate(self.slopes)}
        return {"factored_at": self._factors.state} | slopes

    def memory(self) -> tuple[dict[str, PETSc.Vec], dict[str, float]]:
        arrays = self._arrays()
        self._windows = self._windows or {name: self.own(Window(self.problem)) for name in arrays}
        vectors = {name: self._windows[name](array) for name, array in arrays.items()}
        noise = {f"noise{f}": value for f, value in enumerate(np.atleast_1d(self._factors.noise))}
        return vectors, {
            name: float(value) for name, value in (asdict(self.history) | noise).items()
        }

    def recall(self, vectors: Mapping[str, PETSc.Vec], numbers: Mapping[str, float]) -> None:
        """Numbers that an earlier release did not save take their defaults."""
        arrays = self._arrays()
        if set(vectors) != set(arrays):
            raise InputError(
                f"The saved state of the stepper does not belong to {self.tableau.name}. "
                "Restart with the scheme that it was saved from."
            )
        for name, array in arrays.items():
            array[:] = vectors[name].array_r
        names = {field.name for field in fields(StepHistory)} & set(numbers)
        self._factors.history = StepHistory(**{name: float(numbers[name]) for name in names})
        count = sum(name.removeprefix("noise").isdigit() for name in numbers)
        self._factors.noise = np.array([numbers[f"noise{f}"] for f in range(count)] or [0.0])
        self._factors.are_built = False

    def view(self, viewer: PETSc.Viewer) -> None:
        for solver in self._solvers.values():
            solver.snes.view(viewer)
        self.model.view(viewer)
