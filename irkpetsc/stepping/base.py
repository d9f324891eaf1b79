"""What the ways of taking a step have in common."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.petsc import capi, counters
from irkpetsc.stepping.petsc.options import SolverOptions
from irkpetsc.stepping.structured import FastStages, StructuredJacobian

FACTOR = PETSc.Log.Event("IRKFactor")
LINEARISE = PETSc.Log.Event("IRKLinearise")
STAGES = PETSc.Log.Event("IRKStages")
PRECONDITION = PETSc.Log.Event("IRKPrecondition")
ESTIMATE = PETSc.Log.Event("IRKEstimate")

EPSILON = float(np.finfo(float).eps)
NOT_FINITE = "The solution is no longer finite"

T = TypeVar("T")


class StepFailure(Exception):
    """A step could not be taken. The message is the cause, without a full stop."""


def same_step(h: float, other: float) -> bool:
    """Whether two steps differ only by the round-off of landing on a given time."""
    return abs(h - other) <= 1e-12 * abs(h)


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def linear_failure(ksp: PETSc.KSP) -> StepFailure:
    name = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
    if name in ("DIVERGED_MAX_IT", "DIVERGED_ITS"):
        return StepFailure(
            f"The linear solve did not converge in {iterations(ksp.getIterationNumber())}"
        )
    if name == "DIVERGED_NANORINF":
        return StepFailure("The linear solve met values that are not finite")
    return StepFailure(f"The linear solve failed with {name}")


def iterations(count: int) -> str:
    return f"{count} iteration{'' if count == 1 else 's'}"


class Owner:
    """Destroys what it has created, newest first."""

    def __init__(self) -> None:
        self._owned: list[Any] = []

    def own(self, thing: T) -> T:
        self._owned.append(thing)
        return thing

    def destroy(self) -> None:
        while self._owned:
            thing = self._owned.pop()
            # A traceback may keep these until PETSc is finalised, when Python is gone.
            if isinstance(thing, PETSc.KSP):
                thing.getPC().setType("none")
            elif isinstance(thing, PETSc.SNES):
                thing.setType("ksponly")
            elif isinstance(thing, PETSc.Mat) and thing.getType() == "python":
                thing.setType("shell")
            thing.destroy()


class TSProblem(Owner):
    """The user's TS, as the integrators see it."""

    #: Present only while the stepper is at work: a lasting reference would keep the TS alive.
    ts: PETSc.TS

    def __init__(self, ts: PETSc.TS, settings: SolverOptions) -> None:
        super().__init__()
        solution = ts.getSolution()
        self.settings = settings
        self.comm = ts.getComm()
        self.callbacks = capi.callbacks(ts)
        #: The order of the equation. At 2, a rank's state is its part of u and then of u'.
        self.order = 2 if "I2Function" in self.callbacks else 1
        self.user_sizes: tuple[int, int] = solution.getSizes()
        self.local_size, self.size = (self.order * size for size in self.user_sizes)
        self.block_size = solution.getBlockSize()
        #: Whether the equation is ``F(t, u, u') = 0``, with a mass matrix that may not be I.
        self.is_implicit = "IFunction" in self.callbacks or self.order == 2
        self.is_adaptive = False
        #: Whether the mass matrix is singular, and which unknowns no constraint fixes directly.
        self.is_algebraic = False
        self.index_two: Array | None = None
        #: The Krylov iterations so far, and the count at which Newton's method is to give up.
        self.krylov_iterations, self.allowance = 0, math.inf
        self._reached = math.nan
        matrix = ts.getSNES().getJacobian()[0]
        context = matrix.getPythonContext() if matrix and matrix.getType() == "python" else None
        is_structured = isinstance(context, StructuredJacobian) and not self.is_implicit
        self.structure: StructuredJacobian | None = context if is_structured else None
        if isinstance(self.structure, FastStages):
            self.rate, self.combine = self.structure.rate, self.structure.combine  # type: ignore[method-assign]
        else:
            # Callbacks get vectors of the solution's own kind, which may have ghosts or a DM.
            self._given, self._sought = (self.own(solution.duplicate()) for _ in range(2))

    def count_krylov(self, iterations: int) -> None:
        self.krylov_iterations += iterations
        counters.add(self.ts, "KSPIterations", iterations)

    def reach(self, t: float) -> None:
        """Call the user's pre-stage hook, if the equation was last evaluated at another time."""
        if t != self._reached:
            self._reached = t
            capi.pre_stage(self.ts, t)

    def tolerances(self) -> list[Array]:
        """The TS's ``rtol`` and ``atol``, in shapes that broadcast against a state."""
        return [
            np.tile(x.array_r, self.order) if isinstance(x, PETSc.Vec) else np.array(x)
            for x in self.ts.getTolerances()
        ]

    def leniency(self, h: float) -> Array | float:
        """How many times its tolerance an unknown may err by.

        One of index 2 carries the others' errors divided by the step (Hairer & Wanner, Solving
        Ordinary Differential Equations II, section VII.4).
        """
        return 1.0 if self.index_two is None else np.where(self.index_two, max(1 / abs(h), 1), 1)

    def rate(self, t: float, u: Array, out: Array) -> None:
        """``out = f(t, u)``."""
        self._given.array = u
        self.reach(t)
        self.ts.computeRHSFunction(t, self._given, self._sought)
        out[:] = self._sought.array_r

    def combine(self, u: Array, weights: Array, slopes: Array, out: Array) -> None:
        """``out = u + Σ weights[j] slopes[j]``, over as many slopes as there are weights."""
        np.add(u, weights @ slopes[: len(weights)], out=out)

    def sizes(self, rows: int) -> tuple[int, int]:
        return rows * self.local_size, rows * self.size

    def array(self, rows: int) -> Array:
        return np.zeros((rows, self.local_size))

    def probe(self) -> Array:
        """A vector with no pattern, so that no row of a matrix cancels on it by chance."""
        return np.random.default_rng(self.comm.rank).uniform(1, 2, self.local_size)

    def rows(self, vector: PETSc.Vec, count: int, readonly: bool = False) -> Array:
        """A view, shaped (count, n), of a vector that holds ``count`` stages on each rank."""
        return np.reshape(vector.getArray(readonly), (count, self.local_size))

    def total(self, value: float | np.integer[Any]) -> float:
        """The sum over all ranks."""
        return float(value if self.comm.size == 1 else self.totals(np.array([value], float))[0])

    def totals(self, values: Array) -> Array:
        """The sums over all ranks, entry by entry."""
        if self.comm.size == 1:
            return values
        sums = np.empty_like(values)
        self.comm.tompi4py().Allreduce(values, sums)
        return sums

    def largest(self, value: float) -> float:
        """Over all ranks. NaN if any is."""
        return float(
            value if self.comm.size == 1 else np.max(self.comm.tompi4py().allgather(value))
        )

    def norm(self, array: Array) -> float:
        return float(np.sqrt(self.total(float(np.vdot(array, array)))))

    def shell(self, rows: int | None, context: object) -> PETSc.Mat:
        """A matrix on so many states, or with None on the user's vectors."""
        sizes = self.user_sizes if rows is None else self.sizes(rows)
        matrix = PETSc.Mat().createPython((sizes, sizes), context, comm=self.comm)
        matrix.setUp()
        return matrix


class Window:
    """Shows any array as a Vec, without copying it."""

    def __init__(self, problem: TSProblem, rows: int = 1) -> None:
        # The pages of this array are never touched, so they cost no memory.
        self._vector = PETSc.Vec().createWithArray(
            np.empty(rows * problem.local_size),
            problem.sizes(rows),
            problem.block_size if rows == 1 else 1,
            problem.comm,
        )
        self._is_placed = False

    def __call__(self, array: Array) -> PETSc.Vec:
        if self._is_placed:
            self._vector.resetArray(force=True)
        self._vector.placeArray(array.reshape(-1))
        self._is_placed = True
        return self._vector

    def destroy(self) -> None:
        self._vector.destroy()


class Integrator(Owner):
    """One way to take a Runge-Kutta step."""

    #: Shown by ``-ts_view``.
    description: str
    #: Whether a failure can come from a solve, which a shorter step might cure.
    solves = True

    def __init__(self, problem: TSProblem, tableau: Tableau) -> None:
        super().__init__()
        self.problem, self.tableau = problem, tableau

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        """Step from ``old`` into ``new``, a different vector, or raise `StepFailure`."""
        raise NotImplementedError

    def prepare(self, t: float, h: float, u: PETSc.Vec) -> None:
        """Do now whatever set-up this step would otherwise do."""

    def make_consistent(self, t: float, h: float, u: PETSc.Vec) -> None:
        """Move ``u`` onto the equation's constraints, if it has any, or raise `StepFailure`."""

    def note_end(self, t: float, u: PETSc.Vec) -> None:
        """A step has been accepted."""

    def has_jumped(self, u: PETSc.Vec) -> bool:
        """Whether an event or a hook may have broken the constraints since `note_end`."""
        return False

    def forget(self) -> None:
        """Drop what was learnt from earlier steps."""

    def memory(self) -> tuple[dict[str, PETSc.Vec], dict[str, float]]:
        return {}, {}

    def recall(self, vectors: Mapping[str, PETSc.Vec], numbers: Mapping[str, float]) -> None:
        """Take back a `memory`."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the solvers."""
