"""The loop over a step's stages. It takes explicit ones itself, and leaves others to a subclass."""

from __future__ import annotations

from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.base import Integrator, TSProblem
from irkpetsc.stepping.transform import Group


class Stages(Integrator):
    """``groups`` are the tableau's. The slopes of the last step are in `slopes`."""

    description = "explicit stages"
    # A smaller step would only hide an overflow, and carry on from a state that is already lost.
    solves = False

    def __init__(self, problem: TSProblem, tableau: Tableau, groups: list[Group]) -> None:
        super().__init__(problem, tableau)
        self.groups, self.slopes = groups, problem.array(tableau.stages)
        self._is_explicit = [not (group.A.any() or problem.is_implicit) for group in groups]

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        self.prepare(t, h, old)
        problem, K, u, stage = self.problem, self.slopes, old.array_r, new.array_w
        weights, times = h * self.tableau.A, t + h * self.tableau.c
        for group, is_explicit in zip(self.groups, self._is_explicit, strict=True):
            rows, done = group.rows, group.rows.start
            base = u
            if done:
                base = stage if group.size == 1 else problem.array(group.size)
                for row, part in zip(
                    weights[rows, :done], base.reshape(group.size, -1), strict=True
                ):
                    problem.combine(u, row, K, part)
            if is_explicit:
                problem.rate(times[done], base, K[done])
            else:
                self.solve_group(group, times[rows], h, u, base)
        problem.combine(u, h * self.tableau.b, K, stage)

    def solve_group(self, group: Group, times: Array, h: float, u: Array, base: Array) -> None:
        """Find the group's slopes K, for the stages ``base + h A K`` of a step from ``u``.

        ``base`` is shaped (stages, n), or (n,) if all stages have the same.
        """
        raise NotImplementedError
