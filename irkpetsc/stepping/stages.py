"""The loop over a step's stages. It takes explicit ones itself, and leaves others to a subclass."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau
from irkpetsc.schemes.splitting import Splitting
from irkpetsc.stepping.base import Integrator, StepFailure, TSProblem
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.structured import FastStages, Splits
from irkpetsc.stepping.transform import Group


class Vetoed(StepFailure):
    """One of the program's own checks has rejected a stage."""


def recurrence(tableau: Tableau) -> Array | None:
    """For each stage, what Williamson's low-storage form keeps of the last change, and adds.

    In that form, each stage differs from the one before by a multiple of the last such difference
    and of the newest slope. None for a tableau that has no such form.
    """
    changes = np.diff([*tableau.A, tableau.b], axis=0)
    adds = np.diag(changes)
    if not (tableau.is_explicit and adds.all()):
        return None
    keeps = np.append(0, np.diag(changes, -1) / adds[:-1])
    rebuilt = keeps[:, None] * np.roll(changes, 1, axis=0) + np.diag(adds)
    return np.column_stack([keeps, adds]) if abs(rebuilt - changes).max() < 1e-14 else None


class Stages(Integrator):
    """``groups`` are the tableau's. An implicit one leaves its last step's slopes in `slopes`."""

    description = "explicit stages"
    # A smaller step would only hide an overflow, and carry on from a state that is already lost.
    solves = False

    def __init__(self, problem: TSProblem, tableau: Tableau, groups: list[Group]) -> None:
        super().__init__(problem, tableau)
        self.groups, self._stage = groups, problem.array(1)[0]
        self._is_explicit = [not (group.A.any() or problem.is_implicit) for group in groups]
        self.fast = problem.structure if isinstance(problem.structure, FastStages) else None
        self._recurrence = recurrence(tableau) if self.fast else None
        # The low-storage form needs only the newest slope and the last change.
        self.slopes = problem.array(tableau.stages if self._recurrence is None else 2)
        #: The stages as the program's hooks see them. A run on a grid has no hooks.
        self._shown = [
            self.own(problem.ts.getSolution().duplicate())
            for _ in range(0 if problem.structure else tableau.stages)
        ]

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        self.prepare(t, h, old)
        u, times = old.array_r, t + h * self.tableau.c
        for group, is_explicit in zip(self.groups, self._is_explicit, strict=True):
            done, base = group.rows.start, u
            if done:
                base = self._stage if group.size == 1 else self.problem.array(group.size)
                for i, part in enumerate(base.reshape(group.size, -1), done):
                    self._sum(u, h, self.tableau.A[i, :done], part)
            if is_explicit:
                self.problem.rate(times[done], base, self.slopes[done * (self._recurrence is None)])
            else:
                self.solve_group(group, times[group.rows], h, u, base)
            if self._shown:
                self._show(group, times, h, u)
        self._sum(u, h, self.tableau.b, new.array_w)

    def _show(self, group: Group, times: Array, h: float, u: Array) -> None:
        """Pass a solved group to the program's post-stage hook, and then to its checks."""
        problem, done = self.problem, group.rows.stop
        for i in range(group.rows.start, done):
            self._sum(u, h, self.tableau.A[i, :done], self._stage)
            shown, values = self._shown[i], self._stage[: problem.user_sizes[0]]
            shown.array = values
            state = shown.stateGet()
            capi.post_stage(problem.ts, times[i], i, self._shown)
            if shown.stateGet() != state and problem.total(np.sum(shown.array_r != values)):
                raise InputError(
                    "irkpetsc cannot honour a TSSetPostStage hook that changes a stage. "
                    "Change the solution from TSSetPostStep instead."
                )
            reason = max(problem.ts.getSNES().getConvergedReason(), 0)
            if not capi.check_stage(problem.ts, times[i], shown, reason)[0]:
                raise Vetoed(
                    "A check from TSSetFunctionDomainError or TSAdaptSetCheckStage rejected a stage"
                )

    def _sum(self, u: Array, h: float, weights: Array, out: Array) -> None:
        """``out = u + h Σ weights[j] K[j]``, over the slopes found so far."""
        if self.fast is None or self._recurrence is None:
            return self.problem.combine(u, h * weights, self.slopes, out)
        (slope, change), (keep, add) = self.slopes, self._recurrence[len(weights) - 1]
        self.fast.accumulate(
            self._stage if len(weights) > 1 else u, keep, change, h * add, slope, out
        )

    def solve_group(self, group: Group, times: Array, h: float, u: Array, base: Array) -> None:
        """Find the group's slopes K, for the stages ``base + h A K`` of a step from ``u``.

        ``base`` is shaped (stages, n), or (n,) if all stages have the same.
        """
        raise NotImplementedError


class SplitStages(Integrator):
    description = "explicit moves of u and of u' in turn"
    solves = False

    def __init__(self, problem: TSProblem, scheme: Splitting) -> None:
        super().__init__(problem, scheme)
        structure: object = problem.structure
        if not isinstance(structure, Splits):
            scheme.refuse()
        self._move, self._moves = structure.halves(scheme.name), scheme.moves.tolist()

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        state = old.copy(new).array_w
        for k, move in enumerate(self._moves):
            self._move(k % 2, t, move * h, state)
            t += move * h * (1 - k % 2)
