"""Steps of ``u' = J u + g(t)`` with a constant `StructuredJacobian`. None needs Newton."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.base import FACTOR, Integrator, TSProblem, Window, linear_failure, same_step
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.shifts import Shifts
from irkpetsc.stepping.structured import Linearisation
from irkpetsc.stepping.transform import Transform, stage_groups

Map = Callable[[PETSc.Vec, PETSc.Vec], None]


class StabilityFunction:
    """``R(hJ)``, as the exact preconditioner of the operator ``R(hJ)⁻¹``."""

    def __init__(self, tableau: Tableau, linearisation: Linearisation) -> None:
        self._R, self._linearisation = tableau.stability_function, linearisation
        self._h = 0.0
        self._forward: Map | None = None

    def adopt(self, h: float) -> bool:
        """Set the step. False if the Jacobian cannot apply functions of itself."""
        if self._forward is None or not same_step(h, self._h):
            self._h, self._forward = h, None
            with FACTOR:
                self._forward = self._linearisation.function(lambda z: self._R(h * z))
        return self._forward is not None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._forward
        self._forward(x, y)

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
        self._function = function
        self._ksp = ksp = self.own(problem.settings.new_ksp(problem.comm))
        ksp.setOperators(self.own(problem.shell(1, function)))
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(function)
        ksp.setFromOptions()

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        self._function.adopt(h)

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        self._function.adopt(h)
        self._ksp.solve(old, new)
        capi.count(self.problem.ts, "KSPIterations", self._ksp.getIterationNumber())
        if self._ksp.getConvergedReason() < 0:
            raise linear_failure(self._ksp)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)


class _ShiftedSolves(Integrator):
    """Keeps the factors for as long as the step size stays."""

    transforms: list[Transform]

    def __init__(self, problem: TSProblem, tableau: Tableau, linearisation: Linearisation) -> None:
        super().__init__(problem, tableau)
        self.shifts = Shifts(problem, linearisation, 0.0)
        self.window = self.own(Window(problem))

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        if not same_step(h, self.shifts.h):
            self.shifts.destroy()
            self.shifts = Shifts(self.problem, self.shifts.linearisation, h)
            for transform in self.transforms:
                for _, eigenvalue in transform.blocks:
                    self.shifts.factor(eigenvalue)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.shifts.view(viewer)

    def destroy(self) -> None:
        self.shifts.destroy()
        super().destroy()


class PartialFractions(_ShiftedSolves):
    """``u ← u + h Σ Re(w (I − h μ J)⁻¹ J u)``, for ``g = 0`` and diagonalisable A."""

    description = "partial fractions, one shifted solve for each real eigenvalue and each pair"

    def __init__(self, problem: TSProblem, tableau: Tableau, linearisation: Linearisation) -> None:
        super().__init__(problem, tableau, linearisation)
        transform = Transform.of(tableau.A)
        self.transforms = [transform]
        left, right = tableau.b @ transform.T, transform.inverse.sum(axis=1)
        self._weights: list[Array] = []
        for rows, eigenvalue in transform.blocks:
            if isinstance(eigenvalue, complex):
                w = complex(*left[rows]).conjugate() * complex(*right[rows])
                self._weights.append(np.array([w.real, -w.imag]))
            else:
                self._weights.append(left[rows] * right[rows])
        # Every solve has the same right-hand side, J u, whose imaginary part stays zero.
        self._slope, self._x = problem.array(2), problem.array(2)
        self._parts = [self.own(Window(problem)) for _ in self._x]

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        self.prepare(t, h, old)
        self.problem.ts.computeRHSFunction(t, old, self.window(self._slope[0]))
        start = old
        for (_, eigenvalue), weights in zip(self.transforms[0].blocks, self._weights, strict=True):
            rows = len(weights)
            self.shifts.solve(eigenvalue, self._slope[:rows], self._x[:rows])
            for weight, part, x in zip(weights, self._parts, self._x, strict=False):
                if start is old:
                    new.waxpy(h * weight, part(x), old)
                    start = new
                else:
                    new.axpy(h * weight, part(x))


class LinearStages(_ShiftedSolves):
    """Solves ``(I − h A ⊗ J) K = f(t + c h, u)`` for the slopes, a group of stages at a time."""

    description = "linear stages, one shifted solve for each real eigenvalue and each pair"

    def __init__(self, problem: TSProblem, tableau: Tableau, linearisation: Linearisation) -> None:
        super().__init__(problem, tableau, linearisation)
        self._groups = stage_groups(tableau.A)
        self.transforms = [group.transform for group in self._groups]
        self._slopes = problem.array(tableau.stages)
        self._r = problem.array(max(group.size for group in self._groups))

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        self.prepare(t, h, old)
        A, K, shifts = self.tableau.A, self._slopes, self.shifts
        for group in self._groups:
            done, r = group.rows.start, self._r[: group.size]
            for i, row in enumerate(r, start=done):
                stage = self._combine(old, h * A[i, :done], new) if done else old
                time = t + self.tableau.c[i] * h
                self.problem.ts.computeRHSFunction(time, stage, self.window(row))
            group.transform.solve(r, K[group.rows], shifts.solve, shifts.times_hJ, work=r)
        self._combine(old, h * self.tableau.b, new)

    def _combine(self, u: PETSc.Vec, weights: Array, result: PETSc.Vec) -> PETSc.Vec:
        np.dot(weights, self._slopes[: len(weights)], out=result.array)
        result.axpy(1.0, u)
        return result
