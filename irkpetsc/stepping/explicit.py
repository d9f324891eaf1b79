"""Steps of an explicit tableau on ``u' = f(t, u)``."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.base import Integrator, TSProblem


class Explicit(Integrator):
    description = "explicit stages"
    # A smaller step would only hide an overflow, and carry on from a state that is already lost.
    solves = False

    def __init__(self, problem: TSProblem, tableau: Tableau) -> None:
        super().__init__(problem, tableau)
        solution = problem.ts.getSolution()
        self._stage = self.own(solution.duplicate())
        self._slopes = [self.own(solution.duplicate()) for _ in range(tableau.stages)]

    def advance(self, t: float, h: float, old: PETSc.Vec, new: PETSc.Vec) -> None:
        for row, node, slope in zip(self.tableau.A, self.tableau.c, self._slopes, strict=True):
            stage = self._combine(old, h * row, self._stage) if row.any() else old
            self.problem.ts.computeRHSFunction(t + node * h, stage, slope)
        self._combine(old, h * self.tableau.b, new)

    def _combine(self, u: PETSc.Vec, weights: Array, result: PETSc.Vec) -> PETSc.Vec:
        """``result = u + Σ weights[j] slopes[j]``."""
        first, *others = np.flatnonzero(weights) if weights.any() else [0]
        result.waxpy(weights[first], self._slopes[first], u)
        if others:
            result.maxpy(weights[others], [self._slopes[j] for j in others])
        return result
