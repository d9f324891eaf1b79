"""Steps of ``u' = J u + g(t)`` with a constant `StructuredJacobian`. None needs Newton."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.base import FACTOR, Integrator, TSProblem, linear_failure, same_step
from irkpetsc.stepping.petsc import counters
from irkpetsc.stepping.shifts import Shifts
from irkpetsc.stepping.stages import Stages
from irkpetsc.stepping.structured import Linearisation
from irkpetsc.stepping.transform import Group, Transform

Map = Callable[[PETSc.Vec, PETSc.Vec], None]


class StabilityFunction:
    """``R(hJ)``, as the exact preconditioner of the operator ``R(hJ)⁻¹``."""

    def __init__(self, tableau: Tableau, linearisation: Linearisation) -> None:
        self._R, self._linearisation = tableau.stability_function, linearisation
        self._h = 0.0
        self.forward: Map | None = None

    def adopt(self, h: float) -> bool:
        """Set the step. False if the Jacobian cannot apply functions of itself."""
        if self.forward is None or not same_step(h, self._h):
            self._h, self.forward = h, None
            with FACTOR:
                self.forward = self._linearisation.function(lambda z: self._R(h * z))
        return self.forward is not None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.forward
        self.forward(x, y)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Needed by residual monitors alone."""
        backward = self._linearisation.function(lambda z: 1 / self._R(self._h * z))
        assert backward
        backward(x, y)


class WholeStep(Integrator):
    """``u ← R(hJ) u``, with no stages at all."""

    description = "the stability function of the Jacobian, applied exactly"
    solves = False

    def __init__(self, problem: TSProblem, tableau: Tableau, function: StabilityFunction) -> None:
        super().__init__(problem, tableau)
        self.function = function
        self._ksp = ksp = self.own(problem.settings.new_ksp(problem.comm))
        ksp.setOperators(self.own(problem.shell(1, function)))
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(function)
        ksp.setFromOptions()

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        self.function.adopt(h)

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        self.function.adopt(h)
        self._ksp.solve(old, new)
        counters.add(self.problem.ts, "KSPIterations", self._ksp.getIterationNumber())
        if self._ksp.getConvergedReason() < 0:
            raise linear_failure(self._ksp)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)


class LinearStages(Stages):
    """Solves ``(I − h A ⊗ J) K = f(t + c h, u)`` for the slopes, a group of stages at a time."""

    description = "linear stages, one shifted solve for each real eigenvalue and each pair"
    solves = True

    def __init__(
        self, problem: TSProblem, tableau: Tableau, groups: list[Group], shifts: Shifts
    ) -> None:
        super().__init__(problem, tableau, groups)
        self._shifts, self._r = self.own(shifts), problem.array(max(g.size for g in groups))

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        self._shifts.adopt(h)

    def solve_group(self, group: Group, times: Array, h: float, u: Array, base: Array) -> None:
        r, shifts = self._r[: group.size], self._shifts
        are_alike = base.ndim == 1 and getattr(self.problem.structure, "autonomous", False)
        for i, (time, row) in enumerate(zip(times, r, strict=True)):
            if i and are_alike:
                row[:] = r[0]
            else:
                self.problem.rate(time, base[i] if base.ndim > 1 else base, row)
        group.transform.solve(r, self.slopes[group.rows], shifts.solve, shifts.times_hJ, work=r)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._shifts.view(viewer)


class PartialFractions(Integrator):
    """``u ← u + h Σ Re(w (I − h μ J)⁻¹ J u)``, for ``g = 0`` and one diagonalisable group."""

    description = "partial fractions, one shifted solve for each real eigenvalue and each pair"

    def __init__(
        self, problem: TSProblem, tableau: Tableau, transform: Transform, shifts: Shifts
    ) -> None:
        super().__init__(problem, tableau)
        self._shifts, self._terms = self.own(shifts), []
        left, right = tableau.b @ transform.T, transform.inverse.sum(axis=1)
        for rows, eigenvalue in transform.blocks:
            w = complex(*left[rows]).conjugate() * complex(*right[rows])
            self._terms.append((eigenvalue, np.array([w.real, -w.imag][: rows.stop - rows.start])))
        # Every solve has the same right-hand side, J u, whose imaginary part stays zero.
        self._slope, self._x = problem.array(2), problem.array(2)

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        self._shifts.adopt(h)

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        self.prepare(t, h, old)
        start, result = old.array_r, new.array_w
        self.problem.rate(t, start, self._slope[0])
        for eigenvalue, weights in self._terms:
            self._shifts.solve(eigenvalue, self._slope[: len(weights)], self._x[: len(weights)])
            self.problem.combine(start, h * weights, self._x, result)
            start = result

    def view(self, viewer: PETSc.Viewer) -> None:
        self._shifts.view(viewer)
