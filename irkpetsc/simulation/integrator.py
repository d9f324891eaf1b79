"""A discretisation as a PETSc TS: its clock, and what it must save to go on exactly."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from irkpetsc import runtime, stepping
from irkpetsc.arrays import Array
from irkpetsc.discretise.discretisation import Discretisation
from irkpetsc.errors import InputError, RunError
from irkpetsc.kernels.vectors import accumulate, combine
from irkpetsc.output.results import Checkpoint
from irkpetsc.schemes import Tableau
from irkpetsc.simulation.petsc_options import is_adaptive, numerical_options
from irkpetsc.simulation.preparation import MOST_STEPS, Preparation, Steps
from irkpetsc.solvers.backends import GridLinearisation

#: The relative tolerance of stage solves in a run of up to `SHORT_RUN` steps. Their errors add up,
#: so longer runs tighten it in proportion, as far as `TIGHTEST`.
TOLERANCE, SHORT_RUN, TIGHTEST = 1e-10, 1000, 1e-12

_STEPPER = "stepper "


class GridJacobian:
    """Offers the stepper the shifted solves of one back end."""

    def __init__(self, discretisation: Discretisation, back_end: str) -> None:
        self.discretisation, self.name = discretisation, back_end
        self.constant, self.homogeneous = discretisation.is_constant, discretisation.is_homogeneous
        self.fields, self._shape = (
            len(discretisation.domain.fields),
            (-1, *discretisation.grid.shape),
        )

    def rate(self, t: float, u: Array, out: Array) -> None:
        self.discretisation.rate(t, u.reshape(self._shape), out.reshape(self._shape))

    combine, accumulate = staticmethod(combine), staticmethod(accumulate)

    def linearise(self, t: float, u: PETSc.Vec) -> GridLinearisation:
        operator = self.discretisation.linearise(t, self.discretisation.grid.read(u))
        return GridLinearisation(operator, self.name)


def _create_ts(ready: Preparation, back_end: str, tableau: Tableau, steps: Steps) -> PETSc.TS:
    discretisation, grid, solution = ready.discretisation, ready.grid, ready.solution
    discretisation.dt = steps.dt

    def rate(_: PETSc.TS, t: float, u: PETSc.Vec, f: PETSc.Vec) -> None:
        discretisation.rate(t, grid.read(u), grid.write(f))

    sizes = solution.getSizes()
    jacobian = PETSc.Mat().createPython(
        (sizes, sizes), GridJacobian(discretisation, back_end), comm=solution.comm
    )
    ready.cleanup.callback(jacobian.destroy)
    jacobian.setUp()
    ts = PETSc.TS().create(solution.comm)
    ready.cleanup.callback(ts.destroy)
    tolerance = max(TOLERANCE * min(SHORT_RUN / steps.count, 1), TIGHTEST)
    stepping.use_tableau(ts, tableau, rtol=tolerance)
    ts.setRHSFunction(rate)
    ts.setRHSJacobian(lambda *_: None, jacobian, jacobian)
    ts.setSolution(solution)
    # The run ends from its post-step hook; the end time matters only to an adaptive step.
    mode = PETSc.TS.ExactFinalTime
    ts.setExactFinalTime(mode.MATCHSTEP if is_adaptive() else mode.STEPOVER)
    ts.setFromOptions()
    ts.setTimeStep(steps.dt)
    ts.setMaxSteps(MOST_STEPS)
    ts.setMaxTime(steps.end if is_adaptive() else 2 * steps.end)
    ts.setErrorIfStepFails(False)
    return ts


class TimeLoop:
    """Takes fixed steps, unless PETSc's options ask for error control. Every call is collective."""

    def __init__(self, ready: Preparation, back_end: str, tableau: Tableau, steps: Steps) -> None:
        self._ready, self._steps, self.is_adaptive = ready, steps, is_adaptive()
        #: The steps taken, and the time that the next one starts from.
        self.step, self.clock = 0, 0.0
        self._origin = 0, 0.0  # the step and time since which the steps have had this size
        self._earlier_iterations, self._is_explicit = (0, 0), tableau.is_explicit
        self._first: Array | None = None  # the initial state, while a restart is being set up
        self._ts = _create_ts(ready, back_end, tableau, steps)

    @property
    def is_finished(self) -> bool:
        if self.is_adaptive:
            return self.clock >= self._steps.end * (1 - 1e-14)
        return self.step >= self._steps.count

    @property
    def is_deferred(self) -> bool:
        return self._ts.getPythonContext().deferral is not None

    @property
    def t(self) -> float:
        """The time to report, which at the end is free of the round-off in ``step * dt``."""
        return self._steps.end if self.is_finished else self.clock

    @property
    def dt(self) -> float:
        """The step, or under error control the mean of those taken."""
        return self.t / self.step if self.is_adaptive and self.step else self._steps.dt

    @property
    def iterations(self) -> tuple[int, int]:
        """Newton's and Krylov's, since time zero."""
        snes, ksp = self._earlier_iterations
        return snes + self._ts.getSNESIterations(), ksp + self._ts.getKSPIterations()

    def prepare(self) -> None:
        """Set up the solvers, and so find out whether PETSc's options suit them."""
        ready, problem = self._ready, self._ready.problem
        try:
            stepping.prepare(self._ts)
        except PETSc.Error as error:
            cause, options = runtime.original_error(error), numerical_options()
            is_petscs_own = isinstance(cause, RunError) and isinstance(cause.__cause__, PETSc.Error)
            if not (is_petscs_own and options):
                raise
            given = " ".join(f"-{name} {value or ''}".strip() for name, value in options.items())
            raise InputError(f"{cause} Check the options {given}.") from error
        if not (
            problem.probes or problem.integrals or ready.discretisation.changes_state_after_steps
        ):
            stepper = self._ts.getPythonContext()
            stepper.defer(
                self._ts,
                ready.solution.array_r if self._first is None else self._first,
                self._steps.count,
            )
            if stepper.deferral:
                ready.catch_up = stepper.deferral.catch_up
        self._first = None

    def advance(self, after_step: Callable[[], bool]) -> str | None:
        """Step until the end, or until ``after_step()`` is true. Return any failure, in words."""
        ready, discretisation = self._ready, self._ready.discretisation

        def post_step(ts: PETSc.TS) -> None:
            if ts.getConvergedReason() < 0:
                return
            self.step += 1
            fixed = self._origin[1] + (self.step - self._origin[0]) * self._steps.dt
            self.clock = ts.getTime() if self.is_adaptive else fixed
            ts.setTime(self.clock)
            discretisation.mistakes.clear()
            if after_step() or self.is_finished:
                ready.catch_up()
                ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

        self._ts.setPostStep(post_step)
        # Looking for NaN would slow every explicit stage, and a failed step is cheap to repeat.
        is_watched, is_repeated = (
            discretisation.is_watched,
            self._is_explicit and not self.is_adaptive,
        )
        discretisation.is_watched = is_watched and not is_repeated
        self._ts.solve(ready.solution)
        if self._ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_USER:
            return None
        if is_watched and is_repeated:
            discretisation.is_watched = True
            self._ts.setPostStep(None)
            self._ts.step()
        smaller = "--cfl" if ready.grid.lines else "--dt"
        cause = f"{stepping.failure(self._ts) or 'The solver failed'}. Try a smaller {smaller}."
        mistakes = ready.grid.comm.allgather(discretisation.mistakes)
        cause = next((found[0] for found in mistakes if found), cause)
        return f"Step {self.step + 1} (from t = {self.clock:.6g}): {cause}"

    def checkpoint(self, *, with_memory: bool = True) -> Checkpoint:
        """Its arrays are views, which hold until the next step."""
        ready = self._ready
        ready.catch_up()
        vectors, numbers = stepping.memory(self._ts) if with_memory else ({}, {})
        vectors = {"state": ready.solution} | {_STEPPER + k: v for k, v in vectors.items()}
        arrays = {name: ready.as_stored(ready.grid.read(v)) for name, v in vectors.items()}
        numbers = {_STEPPER + name: value for name, value in numbers.items()}
        numbers["snes_iterations"], numbers["ksp_iterations"] = self.iterations
        numbers["dt"] = self._ts.getTimeStep() if self.is_adaptive else self._steps.dt
        return Checkpoint(self.step, self.clock, arrays, numbers)

    def restore(self, checkpoint: Checkpoint, origin: tuple[int, float]) -> None:
        self._origin = origin
        solution, numbers = self._ready.solution, checkpoint.numbers
        self._first = solution.array_r.copy()
        solution.array_w[:] = checkpoint.arrays["state"].ravel()
        self.step, self.clock = checkpoint.step, checkpoint.t
        self._ts.setStepNumber(self.step)
        self._ts.setTime(self.clock)
        self._ts.setTimeStep(numbers["dt"])
        self._earlier_iterations = int(numbers["snes_iterations"]), int(numbers["ksp_iterations"])
        vectors = {
            name.removeprefix(_STEPPER): PETSc.Vec().createWithArray(
                values.ravel(), solution.getSizes(), comm=solution.comm
            )
            for name, values in checkpoint.arrays.items()
            if name.startswith(_STEPPER)
        }
        own = {k.removeprefix(_STEPPER): v for k, v in numbers.items() if k.startswith(_STEPPER)}
        try:
            stepping.recall(self._ts, vectors, own)
        finally:
            for vector in vectors.values():
                vector.destroy()
