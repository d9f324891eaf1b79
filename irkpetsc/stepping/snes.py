"""Newton's method on one group of stages, under SNES. The unknowns are the slopes K."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.stepping.arnoldi import separate
from irkpetsc.stepping.base import (
    EPSILON,
    Owner,
    StepFailure,
    TSProblem,
    iterations,
    linear_failure,
    reason_name,
)
from irkpetsc.stepping.convergence import Iterate, NewtonProgress, Verdict, has_tolerances
from irkpetsc.stepping.krylov import StageSystem, is_suited
from irkpetsc.stepping.newton_model import Model
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.transform import Group

#: Under step-size control, a shorter step is cheaper than more iterations than these.
ADAPTIVE_ITERATIONS = 8


@dataclass(frozen=True)
class StageEquations:
    """``F(times[i], base[i] + h (A K)[i], K[i]) = 0``."""

    group: Group
    times: Array
    h: float
    #: Shaped (stages, n), or (n,) if all stages have the same.
    base: Array
    #: The solution at the start of the step, and its norm.
    u: Array
    u_norm: float
    #: Whether the model was factored for this step.
    is_fresh: bool
    #: Whether to follow the iterates with both the Jacobian and the factors.
    is_thorough: bool

    def stages(self, slopes: Array) -> Array:
        stages: Array = (self.h * self.group.A) @ slopes
        stages += self.base
        return stages


class GroupSolver(Owner):
    """Solves the equations of any group of ``size`` stages."""

    _equations: StageEquations
    _progress: NewtonProgress

    def __init__(self, problem: TSProblem, model: Model, size: int) -> None:
        super().__init__()
        self._problem, self._model, self._size = problem, model, size
        self._system = StageSystem(problem, model, size)
        matrix = self.own(problem.shell(size, self._system))
        self._slopes, residual = map(self.own, matrix.createVecs())
        self.snes = snes = self.own(PETSc.SNES().create(problem.comm))
        self._ksp = self.own(snes.getKSP())
        snes.setOptionsPrefix(problem.settings.prefix or None)
        snes.setType("newtonls")
        capi.take_full_steps(snes)
        snes.setFunction(self._residual, residual)
        snes.setConvergenceTest(self._judge)
        self._system.configure(self._ksp, snes.setFromOptions)
        # One linear solve with a frozen Jacobian need not solve even a linear problem.
        if snes.getType() == "ksponly":
            snes.setType("newtonls")
        # These options say how to get the problem's Jacobian, which is the model's concern.
        capi.take_matrix_free(snes)
        snes.setJacobian(lambda *_: None, matrix, matrix)
        users = problem.ts.getSNES()
        for theirs, ours in ((users, snes), (users.getKSP(), self._ksp)):
            for monitor, arguments, keywords in theirs.getMonitor() or ():
                ours.setMonitor(monitor, arguments, keywords)
        self._krylov_type = self._ksp.getType()
        self._forcing = self._drift = 0.0

    def solve(self, equations: StageEquations, slopes: Array) -> None:
        """Improve ``slopes`` until they satisfy the equations, or raise `StepFailure`."""
        problem, model, snes = self._problem, self._model, self.snes
        self._equations = equations
        self._system.group, self._system.h = equations.group, equations.h
        self._system.tangents = [model.frozen] * self._size
        self._is_simplified = not (model.prefers_tangents or equations.is_thorough)
        self._is_direct = self._is_simplified and model.is_exact
        limit = ADAPTIVE_ITERATIONS if problem.is_adaptive else model.most_iterations[0]
        if self._is_simplified and not problem.is_adaptive:
            limit //= 2
        limit = int(problem.settings.chosen.get("snes_max_it", limit))
        snes.setTolerances(max_it=limit)
        self._progress = NewtonProgress(problem.settings.chosen, limit, self._is_simplified)
        self._drift = math.inf
        problem.rows(self._slopes, self._size)[:] = slopes
        snes.solve(None, self._slopes)
        capi.count(problem.ts, "SNESIterations", snes.getIterationNumber())
        capi.count(problem.ts, "KSPIterations", snes.getLinearSolveIterations())
        # Programs ask the TS's own solvers how the last solve went.
        users = problem.ts.getSNES()
        for theirs, ours in ((users, snes), (users.getKSP(), self._ksp)):
            theirs.setIterationNumber(ours.getIterationNumber())
            theirs.setConvergedReason(ours.getConvergedReason())
        if snes.getConvergedReason() < 0:
            raise self._failure()
        slopes[:] = problem.rows(self._slopes, self._size, True)

    def _failure(self) -> StepFailure:
        reason, count = self.snes.getConvergedReason(), self.snes.getIterationNumber()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            return linear_failure(self._ksp)
        if reason == Verdict.OUT_OF_ITERATIONS:
            return StepFailure(f"Newton did not converge in {iterations(count)}")
        if reason == Verdict.DIVERGING:
            return StepFailure(f"Newton was not converging after {iterations(count)}")
        if not math.isfinite(self.snes.getFunction()[0].norm()) or reason == Verdict.NOT_FINITE:
            return StepFailure("The equation gave values that are not finite")
        return StepFailure(f"Newton failed with {reason_name(PETSc.SNES.ConvergedReason, reason)}")

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._evaluate(self._problem.rows(x, self._size, True), self._problem.rows(f, self._size))

    def _evaluate(self, slopes: Array, out: Array) -> None:
        equations = self._equations
        for row in zip(equations.times, equations.stages(slopes), slopes, out, strict=True):
            self._model.residual(*row)

    def _judge(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        iterate = self._measure(count, norms[2])
        verdict = self._progress.judge(iterate)
        stalled = self._progress.stalled_at
        if verdict == Verdict.SMALL_UPDATE and stalled and self._is_simplified:
            # Either the residual is round-off, or the frozen Jacobian is far too large and the
            # updates hardly act on it.
            return int(verdict if self._response(iterate) > 0.3 * stalled else Verdict.DIVERGING)
        if verdict == Verdict.GO_ON:
            self._drift += iterate.change
            self._plan_iteration(count, iterate)
        return int(verdict)

    def _response(self, iterate: Iterate) -> float:
        """The true change in the residual over the last update, magnified clear of round-off."""
        if not iterate.change:
            return math.inf
        problem = self._problem
        gain = max(math.sqrt(EPSILON) / iterate.change, 1.0)
        update = problem.rows(self.snes.getSolutionUpdate(), self._size, True)
        slopes = problem.rows(self._slopes, self._size, True) + gain * update
        out = np.empty_like(slopes)
        self._evaluate(slopes, out)
        return problem.norm(out - problem.rows(self.snes.getFunction()[0], self._size, True)) / gain

    def _measure(self, count: int, residual: float) -> Iterate:
        problem, equations, h = self._problem, self._equations, abs(self._equations.h)
        increment = h * self._slopes.norm()
        size = max(math.sqrt(self._size) * equations.u_norm, increment, 1e-300)
        step = h * self.snes.getSolutionUpdate().norm() if count else 0.0
        is_users = has_tolerances(problem.settings.chosen)
        # An old Jacobian can make updates tiny that are not round-off at all.
        may_be_noise = step <= (1e-11 if equations.is_fresh else 1e-14) * size
        if problem.is_adaptive and not is_users:
            bound = math.inf
            length = update = self._weighted_update() if count else 0.0
            may_be_noise &= update < 100
        else:
            tolerance = max(0 if is_users else problem.settings.rtol * increment, EPSILON * size)
            mass = self._model.least_mass
            bound = h * residual / mass / tolerance if mass else math.inf
            length, update = step, step / tolerance
        return Iterate(residual, bound, length, update, step / size, may_be_noise, self._forcing)

    def _weighted_update(self) -> float:
        """The update against a small fraction of the error allowed in the step."""
        problem, h = self._problem, self._equations.h
        rtol, atol = (
            x.array_r if isinstance(x, PETSc.Vec) else x for x in problem.ts.getTolerances()
        )
        size = abs(self._equations.u) + abs(h * problem.rows(self._slopes, self._size, True))
        scale = np.clip(np.sqrt(rtol), 1e-4, 0.03) * (atol + rtol * size) + 10 * EPSILON * size
        update = problem.rows(self.snes.getSolutionUpdate(), self._size, True)
        return problem.norm(h * update / (scale + 1e-300)) / math.sqrt(self._size * problem.size)

    def _plan_iteration(self, count: int, iterate: Iterate) -> None:
        """Choose the Jacobian and the linear tolerance."""
        may_change = not is_suited(self._problem.settings.ksp_type)
        self._system.separated = None
        if self._is_direct:
            self._forcing = 0.0
        is_one_call = self._is_direct or (may_change and self._separate(count))
        if may_change:
            self._ksp.setType("preonly" if is_one_call else self._krylov_type)
        if is_one_call:
            return
        equations, model = self._equations, self._model
        self._forcing = self._problem.settings.chosen.get("ksp_rtol") or self._enough(
            count, iterate
        )
        self._ksp.setTolerances(rtol=self._forcing)
        # A Jacobian is as good as new until the stages have moved by the linear tolerance.
        if self._is_simplified or (self._drift <= self._forcing and not equations.is_thorough):
            return
        slopes = self._problem.rows(self._slopes, self._size, True)
        points = list(zip(equations.times, equations.stages(slopes), slopes, strict=True))
        if equations.is_thorough and count:
            t, stage, slope = points[self._size // 2]
            model.factor(t, equations.h, stage, slope)
        self._system.tangents = []
        self._system.tangents += [model.tangent(*point) for point in points]
        self._drift = 0.0

    def _separate(self, count: int) -> bool:
        """Hand the residual to the model's shared space, if it has one and that will pay."""
        problem, model = self._problem, self._model
        if not (model.shared_space and self._is_simplified and self._size > 1):
            return False
        # The first update is the whole change over the step.
        rtol = self._first_tolerance() if count == 0 else min(0.3 / self._progress.needed, 0.1)
        residual = problem.rows(self.snes.getFunction()[0], self._size, True)
        terms = separate(problem, residual, rtol)
        if terms:
            self._forcing = rtol = max(rtol, 1e-13)
            self._system.separated = terms, rtol
        elif count == 0:
            model.shared_space = None
        return bool(terms)

    def _first_tolerance(self) -> float:
        settings = self._problem.settings
        if has_tolerances(settings.chosen):
            return 0.1 * settings.chosen.get("snes_rtol", 1e-8)
        return 1e-5 if self._problem.is_adaptive else 0.1 * settings.rtol

    def _enough(self, count: int, iterate: Iterate) -> float:
        """A linear tolerance no tighter than the goal, or than Newton could make use of."""
        if self._model.is_accurate and not self._equations.is_thorough:
            # Newton's remainder is about the relative size of the update that the residual implies.
            u_norm = math.sqrt(self._size) * self._equations.u_norm
            useful = min(abs(self._equations.h) * iterate.residual / (u_norm + 1e-300), 1e-2)
        elif count == 0:
            useful = 1e-3
        else:
            # An iteration that gained all that its linear solve did has met no nonlinearity yet.
            is_linear = self._progress.rate <= 2 * self._forcing and self._is_simplified
            useful = 1e-8 if is_linear else np.clip(0.1 * self._progress.rate, 1e-5, 1e-2)
        return float(np.clip(0.3 / self._progress.needed, max(useful, 1e-12), 0.1))
