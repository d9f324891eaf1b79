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
from irkpetsc.stepping.petsc import capi, counters
from irkpetsc.stepping.petsc.options import Database
from irkpetsc.stepping.petsc.state import State
from irkpetsc.stepping.stages import Vetoed

#: A fixed step whose solve fails is retried in 2, 4, ... up to this many parts.
MOST_PARTS = 32
#: PETSc's limit on the rejections of one step.
MOST_REJECTIONS = 10
#: After a rejection, steps stay below a part of the rejected one, which grows at each step.
AFTER_ERROR, AFTER_FAILURE, RECOVERY = 0.6, 0.4, 1.2
#: The steps for which that holds.
WARY = 12
#: TSAdapt accepts any error once the step is down to its default minimum, which is this.
SMALLEST_STEP = 1e-20
# SNES_DIVERGED_MAX_IT, whose name changes between releases.
_NOT_SOLVED = -5


class Rejected(StepFailure):
    """Error control found no step that it could accept."""


class Driver(Owner):
    def __init__(self, integrator: Integrator) -> None:
        super().__init__()
        self._problem, self.integrator = self.own(integrator.problem), self.own(integrator)
        self.state = self.own(State(self._problem))
        #: The solution at the start of the last step, that step's time and size, and its parts.
        self.start = self.own(self.state.read().duplicate())
        self.t, self.h, self._parts = math.nan, math.nan, 1
        #: The solution plus its estimated error, for TSAdapt to compare it with.
        self.embedded: PETSc.Vec | None = None
        self._spares: dict[str, PETSc.Vec] = {}
        self._defect: DefectEstimate | None = None
        self._order = 0
        #: The step that TSAdapt suggested last time, before `_foreseen` shortened it.
        self.suggested = 0.0
        #: The longest step after the last rejection, and the steps accepted since.
        self._ceiling, self._calm = math.inf, 0
        self.is_rolled_back = False
        #: Why this step's start could not be made consistent, if it could not.
        self._inconsistency: str | None = None

    def _spare(self, name: str) -> PETSc.Vec:
        if name not in self._spares:
            self._spares[name] = self.own(self.start.duplicate())
        return self._spares[name]

    def step(self) -> None:
        """Advance the TS's solution and time, or leave both as they were and raise."""
        problem, ts, u = self._problem, self._problem.ts, self.state.read()
        t, h, longest = ts.getTime(), ts.getTimeStep(), ts.getStepLimits()[1]
        if abs(h) > longest and problem.structure is None:
            ts.setTimeStep(h := math.copysign(longest, h))
        # A caller that resets its clock to step * dt may be off by round-off.
        slack = 8 * EPSILON * (abs(t) + abs(self.h))
        if min(abs(t - self.t), abs(t - self.t - self.h)) > slack:
            self.integrator.forget()
        is_new_start = not abs(t - self.t - self.h) <= slack or self.integrator.has_jumped(u)
        self.t, self.h, self.is_rolled_back, self._inconsistency = t, h, False, None
        u.copy(self.start)
        try:
            if t + h == t or not math.isfinite(h):
                raise Rejected(f"A step of {h:.3g} does not advance the time")
            if is_new_start:
                self._make_consistent()
            following = self._controlled(u) if problem.is_adaptive else self._fixed(u)
        except BaseException as failure:
            self.state.write(self.start)
            if isinstance(failure, StepFailure) and self._inconsistency:
                raise StepFailure(f"{failure}. {self._inconsistency}") from None
            raise
        self.state.write(u)
        self.integrator.note_end(t + self.h, u)
        ts.setTime(t + self.h)
        ts.setTimeStep(following)

    def _make_consistent(self) -> None:
        try:
            self.integrator.make_consistent(self.t, self.h, self.start)
        except StepFailure as failure:
            # A stiffly accurate step may still find the constraints by itself.
            if self._problem.is_algebraic:
                self._inconsistency = f"No consistent values were found at its start: {failure}"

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
        counters.add(ts, "StepRejections")
        if isinstance(failure, Vetoed) or not self.integrator.solves:
            return
        # PETSc's default of one would forbid every retry, so it holds only when asked for.
        is_asked = "ts_max_snes_failures" in self._problem.settings.options
        is_lifted = not is_asked and counters.limit(ts, "MaxSNESFailures") == 1
        if is_lifted:
            ts.setMaxSNESFailures(-1)
        reason, start = ts.getSNES().getConvergedReason(), self.state.shown(self.start)
        _, may_retry = capi.check_stage(ts, self.t, start, reason if reason < 0 else _NOT_SOLVED)
        if is_lifted:
            ts.setMaxSNESFailures(1)
        if not may_retry:
            raise StepFailure(f"{failure}, and -ts_max_snes_failures allows no more tries")

    def _most_rejections(self) -> float:
        limit: float | None = counters.limit(self._problem.ts, "MaxStepRejections")
        if limit is None:
            options = Database(self._problem.settings.prefix)
            limit = options.real("ts_max_reject", MOST_REJECTIONS)
            limit = options.real("ts_max_step_rejections", limit)
        return limit if limit >= 0 else math.inf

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
                may_help = self.integrator.solves or isinstance(failure, Vetoed)
                is_least = abs(h) / (2 * parts) < self._problem.ts.getStepLimits()[0]
                is_spent = parts >= MOST_PARTS or math.log2(parts) >= self._most_rejections()
                if is_spent or is_least or not may_help:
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
                cause, following = StepFailure(str(failure)), capi.shrinkage(ts) * self.h
                if abs(following) < (least := ts.getStepLimits()[0]) < abs(self.h):
                    following = math.copysign(least, following)
            else:
                self.state.write(u)
                is_accepted, following = capi.choose_step(ts, self.h, order, rejections == 0)
                cause = Rejected("The error estimate stayed above the tolerance")
                if is_accepted and not self._is_too_small(following, self.h):
                    return self._wary(self._foreseen(following))
                counters.add(ts, "StepRejections")
            rejections += 1
            part = AFTER_ERROR if isinstance(cause, Rejected) else AFTER_FAILURE
            self._ceiling, self._calm = part * abs(self.h), 0
            self.start.copy(u)
            if self._is_too_small(following, self.h):
                raise type(cause)(f"{cause}, even with a step of {self.h:.3g}")
            if abs(following) < ts.getStepLimits()[0]:
                raise type(cause)(f"{cause} at {self.h:.3g}, the least step that TSAdapt allows")
            if rejections > self._most_rejections():
                raise type(cause)(f"{cause} in {rejections} tries, down to a step of {self.h:.3g}")
            self.h = following
            # The equation itself may have jumped, which only shows now.
            if rejections == 3 and self._problem.is_algebraic:
                self._make_consistent()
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

    def _wary(self, following: float) -> float:
        """A step that only creeps back to the size at which one was last rejected.

        The error estimate knows nothing of where Newton fails, or of a switch that lies ahead.
        """
        ts, self._calm = self._problem.ts, self._calm + 1
        ceiling = self._ceiling * RECOVERY ** (self._calm - 1) if self._calm <= WARY else math.inf
        if following == self.h or self._problem.structure or capi.adapt_type(ts) != "basic":
            return following
        return math.copysign(min(abs(following), max(ceiling, ts.getStepLimits()[0])), following)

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
        if self._problem.index_two is not None:
            error = (self.embedded.array_r - u.array_r) / self._problem.leniency(self.h)
            self.embedded.array = u.array_r + error
        return self._order

    def interpolate(self, t: float, is_final: bool) -> PETSc.Vec:
        """The state at a time within the last step, until the next call."""
        stages, result = self.integrator, self._spare("dense")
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
            self._advance_in_parts(t - self.t, self._parts, result)
        return result
