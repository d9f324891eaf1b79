"""One accepted step: retried in parts with fixed steps, or shortened under error control."""

from __future__ import annotations

import math
import warnings

from petsc4py import PETSc

from irkpetsc.errors import IrkpetscWarning
from irkpetsc.schemes.trees import classical_order
from irkpetsc.stepping.base import EPSILON, NOT_FINITE, STAGES, Integrator, Owner, StepFailure
from irkpetsc.stepping.collocation import DefectEstimate, dense_weights, is_collocation
from irkpetsc.stepping.newton import NewtonStages
from irkpetsc.stepping.petsc import capi

#: A fixed step whose solve fails is retried in 2, 4, ... up to this many parts.
MOST_PARTS = 32
#: Under error control it is shortened by this factor.
SHRINK = 0.25
#: TSAdapt accepts any error once the step is down to its default minimum, which is this.
SMALLEST_STEP = 1e-20


class Rejected(StepFailure):
    """Error control found no step that it could accept."""


class Driver(Owner):
    def __init__(self, integrator: Integrator) -> None:
        super().__init__()
        self._problem, self.integrator = self.own(integrator.problem), self.own(integrator)
        #: The solution at the start of the last step, that step's time and size, and its parts.
        self.start = self.own(self._problem.ts.getSolution().duplicate())
        self.t, self.h, self._parts = math.nan, math.nan, 1
        #: The solution plus its estimated error, for TSAdapt to compare it with.
        self.embedded: PETSc.Vec | None = None
        self._spares: dict[str, PETSc.Vec] = {}
        self._defect: DefectEstimate | None = None
        self._order = 0
        #: The step that TSAdapt suggested last time, before `_foreseen` shortened it.
        self.suggested = 0.0
        self.is_rolled_back = False

    def _spare(self, name: str) -> PETSc.Vec:
        if name not in self._spares:
            self._spares[name] = self.own(self.start.duplicate())
        return self._spares[name]

    def step(self, u: PETSc.Vec) -> None:
        """Advance ``u`` and the TS's time, or leave both as they were and raise."""
        ts = self._problem.ts
        t, h = ts.getTime(), ts.getTimeStep()
        # A caller that resets its clock to step * dt may be off by round-off.
        if min(abs(t - self.t), abs(t - self.t - self.h)) > 8 * EPSILON * (abs(t) + abs(self.h)):
            self.integrator.forget()
        self.t, self.h, self.is_rolled_back = t, h, False
        u.copy(self.start)
        try:
            if t + h == t or not math.isfinite(h):
                raise Rejected(f"A step of {h:.3g} does not advance the time")
            following = self._controlled(u) if self._problem.is_adaptive else self._fixed(u)
        except BaseException:
            self.start.copy(u)
            raise
        ts.setTime(t + self.h)
        ts.setTimeStep(following)

    def _advance(self, h: float, parts: int, u: PETSc.Vec) -> None:
        """From the start of the step over ``h``, in equal parts, into ``u``."""
        for part in range(parts):
            old = u.copy(self._spare("part")) if part else self.start
            with STAGES:
                self.integrator.advance(self.t + part * h / parts, h / parts, old, u)
            if not math.isfinite(u.norm(PETSc.NormType.N1)):
                raise StepFailure(NOT_FINITE)

    def _count_failure(self, failure: StepFailure) -> None:
        ts = self._problem.ts
        capi.count(ts, "StepRejections")
        if self.integrator.solves:
            capi.count(ts, "SNESFailures")
        # PETSc's default of one would forbid every retry, so it holds only when asked for.
        limit = capi.limit(ts, "MaxSNESFailures")
        is_asked = limit != 1 or "ts_max_snes_failures" in self._problem.settings.options
        if is_asked and 0 <= limit <= ts.getSNESFailures():
            raise failure

    def _advance_in_parts(self, h: float, parts: int, u: PETSc.Vec) -> int:
        """Double the parts until the solves succeed, and return how many it took."""
        first: StepFailure | None = None
        while True:
            try:
                self._advance(h, parts, u)
                break
            except StepFailure as failure:
                first = first or StepFailure(str(failure))
                self._count_failure(failure)
                if parts >= MOST_PARTS or not self.integrator.solves:
                    raise first from None
                parts *= 2
        if first:
            message = f"{first} at t = {self.t:.6g}. That step was taken in {parts} parts instead."
            warnings.warn(message, IrkpetscWarning, stacklevel=1)
        return parts

    def _fixed(self, u: PETSc.Vec) -> float:
        self._parts = self._advance_in_parts(self.h, 1, u)
        return capi.choose_step(self._problem.ts, self.h, 1, first_try=True)[1]

    def _controlled(self, u: PETSc.Vec) -> float:
        ts, rejections = self._problem.ts, 0
        while True:
            try:
                order = self._attempt(u, is_doubtful=rejections > 0 or ts.getStepNumber() == 0)
            except StepFailure as failure:
                self._count_failure(failure)
                cause, following = StepFailure(str(failure)), SHRINK * self.h
            else:
                is_accepted, following = capi.choose_step(ts, self.h, order, rejections == 0)
                cause = Rejected("The error estimate stayed above the tolerance")
                if is_accepted and not self._is_too_small(following, self.h):
                    return self._foreseen(following)
                capi.count(ts, "StepRejections")
            rejections += 1
            self.start.copy(u)
            if self._is_too_small(following, self.h) or abs(following) < ts.getStepLimits()[0]:
                raise type(cause)(f"{cause}, even with a step of {self.h:.3g}")
            if 0 <= capi.limit(ts, "MaxStepRejections") < rejections:
                raise type(cause)(f"{cause} in {rejections} tries, down to a step of {self.h:.3g}")
            self.h = following
            ts.setTimeStep(following)

    def _foreseen(self, following: float) -> float:
        """A step no longer than the trend of the last two suggests.

        Where the step must keep shrinking, the plain rule has every other one rejected
        (Gustafsson, ACM Trans. Math. Softw. 20, 1994).
        """
        suggested, self.suggested = self.suggested, following
        # While it closes in on an event, TS relies on getting its own step back.
        is_free = following != self.h and following / self.h < 2
        if not (suggested and is_free) or capi.adapt_type(self._problem.ts) != "basic":
            return following
        trend = following / suggested
        least = min(abs(following), self._problem.ts.getStepLimits()[0])
        return math.copysign(max(abs(following) * min(max(trend, 0.2), 1), least), following)

    def _is_too_small(self, following: float, h: float) -> bool:
        """Whether the step is shrinking, or stuck, where the time can hardly resolve it."""
        smallest = max(4 * EPSILON * abs(self.t), SMALLEST_STEP)
        return abs(following) <= min(smallest, abs(h))

    def _attempt(self, u: PETSc.Vec, is_doubtful: bool) -> int:
        """Take the step and estimate its error. Return the power of h in that estimate."""
        integrator = self.integrator
        if self.embedded is None:
            self.embedded = self._spare("embedded")
            if isinstance(integrator, NewtonStages) and DefectEstimate.suits(integrator.tableau):
                self._defect = self.own(DefectEstimate(integrator))
            self._order = (
                self._defect.order if self._defect else classical_order(integrator.tableau) + 1
            )
        if self._defect:
            self._parts = 1
            self._advance(self.h, 1, u)
            self.embedded.array = u.array_r + self._defect.error(self.start.array_r, is_doubtful)
            if not math.isfinite(self.embedded.norm(PETSc.NormType.N1)):
                raise StepFailure(NOT_FINITE)
        else:
            # Two half steps, checked against one whole step.
            self._parts = 2
            self._advance(self.h, 1, self.embedded)
            self._advance(self.h, 2, u)
        return self._order

    def interpolate(self, t: float, result: PETSc.Vec, is_final: bool) -> None:
        """The solution at a time within the last step."""
        stages = self.integrator
        if t == self.t:
            self.start.copy(result)
        elif (
            not is_final
            and isinstance(stages, NewtonStages)
            and (stages.history.time, stages.history.step) == (self.t, self.h)
            and is_collocation(stages.tableau)
        ):
            weights = self.h * dense_weights(stages.tableau, (t - self.t) / self.h)
            result.array = self.start.array_r + weights @ stages.slopes
        else:
            self._advance_in_parts(t - self.t, self._parts, self._spare("dense"))
            self._spare("dense").copy(result)
