"""Steps taken on the side, to measure a scheme's error and its work. All is collective.

Work is counted in evaluations of the rate, so that no choice depends on a clock.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.errors import RunError
from irkpetsc.schemes import Tableau
from irkpetsc.schemes.splitting import Splitting
from irkpetsc.schemes.trees import classical_order
from irkpetsc.simulation.preparation import Preparation
from irkpetsc.simulation.solver_setup import create_ts, use_method
from irkpetsc.simulation.time_scales import size

#: The work of one stage's share in an iteration, of Krylov's method and of Newton's.
KRYLOV_WORK, NEWTON_WORK = 3.0, 3.5
#: That of adding one more slope into an explicit stage.
SUM_WORK = 0.04
#: That of a stage that moves u and u' in turn.
SPLIT_WORK = 0.7
#: A call costs as much as so many more unknowns would.
OVERHEAD = 6000
#: Work times unknowns that take a few tenths of a second. A run within it can be rehearsed whole.
SMALL_RUN = 1.5e7
#: The iterations after which a trial has failed. Such a step would not be cheap in any case.
MOST_NEWTON, MOST_KRYLOV = 25, 60
#: It keeps the run's monitors and other options away from trials.
PREFIX = "irkpetsc_trial_"


@dataclass(frozen=True)
class Method:
    """``rtol`` is the error that stage solves may leave, beside the change over a step."""

    tableau: Tableau
    back_end: str
    rtol: float

    @property
    def order(self) -> int:
        return classical_order(self.tableau)


@dataclass(frozen=True)
class Trial:
    """The states that were asked for, and the work of a step."""

    states: list[Array]
    work: float


def explicit_work(tableau: Tableau) -> float:
    if isinstance(tableau, Splitting):
        return SPLIT_WORK * tableau.stages
    return tableau.stages * (1 + SUM_WORK * max(tableau.stages / 2 - 3, 0))


def affordable_work(ready: Preparation) -> float:
    """The work of a `SMALL_RUN` on this grid."""
    return SMALL_RUN / (len(ready.problem.fields) * math.prod(ready.grid.points) + OVERHEAD)


def take_steps(
    ready: Preparation,
    method: Method,
    start: tuple[float, Array],
    dt: float,
    marks: Sequence[int],
    parts: int = 1,
) -> Trial | None:
    """Steps of ``dt``, each in equal ``parts``, up to the last of ``marks``. None if one fails.

    Filters act between whole steps, so that they are no part of the difference that parts make.
    """
    discretisation, grid, (t, state) = ready.discretisation, ready.grid, start
    states, tableau = [], method.tableau
    with ExitStack() as cleanup:
        cleanup.callback(discretisation.mistakes.clear)
        for name, value in (("dt", dt), ("is_watched", False)):
            cleanup.callback(setattr, discretisation, name, getattr(discretisation, name))
            setattr(discretisation, name, value)
        solution = grid.vector(len(state))
        cleanup.callback(solution.destroy)
        grid.write(solution)[...] = state
        ts = create_ts(discretisation, solution, method.back_end, cleanup)
        ts.setOptionsPrefix(PREFIX)
        use_method(ts, method.tableau, method.rtol, dt / parts, None)
        ts.setMaxSNESFailures(0)
        ts.getSNES().setTolerances(max_it=MOST_NEWTON)
        ts.getSNES().getKSP().setTolerances(max_it=MOST_KRYLOV)
        for step in range(marks[-1]):
            for part in range(parts):
                ts.setTime(t + (step + part / parts) * dt)
                ts.step()
                if ts.getConvergedReason() < 0:
                    return None
            if step + 1 in marks:
                states.append(grid.read(solution).copy())
            if step + 1 < marks[-1] and discretisation.changes_state_after_steps:
                try:
                    discretisation.finish_step(t + (step + 1) * dt, grid.write(solution))
                except RunError:
                    return None
        newton, krylov = (
            count / (marks[-1] * parts) for count in (ts.getSNESIterations(), ts.getKSPIterations())
        )
    if tableau.is_explicit:
        return Trial(states, explicit_work(tableau))
    # A Krylov iteration serves a pair of stages, and a Newton iteration holds one for each pair.
    solves = max(krylov / math.ceil(tableau.stages / 2) - newton, 0)
    return Trial(states, tableau.stages * (1 + NEWTON_WORK * newton + KRYLOV_WORK * solves))


@np.errstate(all="ignore")
def error_of(ready: Preparation, method: Method, whole: Array, halves: Array) -> float:
    """Of a state, from the same one reached in half steps. Stiffness may lower the order to 3."""
    discretisation = ready.discretisation
    round_off = 4 * np.finfo(float).eps * size(discretisation, halves)
    difference = size(discretisation, whole - halves) - round_off
    error = max(float(difference), 0.0) / (1 - 2.0 ** -min(method.order, 3))
    return float(error) if math.isfinite(difference) else math.inf


def stage_tolerance(tolerance: float, distance: float) -> float:
    """For a solution that changes by ``distance`` in all. It is a power of ten."""
    wanted = tolerance / 20 / max(distance, tolerance)
    return float(f"1e{min(max(math.floor(math.log10(wanted)), -12), -3)}")


def rounded_count(steps: float) -> int:
    """The next of 16 counts an octave, so that round-off in an estimate changes nothing."""
    rung = math.ceil(16 * math.log2(min(max(steps, 1), 2.0**40)) - 1e-6)
    return max(math.floor(2 ** (rung / 16) + 1e-6), math.ceil(min(steps, 2.0**40) - 1e-6), 1)
