"""The vector that the integrators advance: the TS's solution, and after it any velocity."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from irkpetsc.errors import InputError
from irkpetsc.stepping.base import Owner, TSProblem


class State(Owner):
    """For an equation of first order the state is the solution itself, and nothing is copied."""

    def __init__(self, problem: TSProblem) -> None:
        super().__init__()
        self._problem, self._size = problem, problem.user_sizes[0]
        self._is_packed = problem.order == 2
        if self._is_packed:
            self._packed = self.own(PETSc.Vec().createMPI(problem.sizes(1), comm=problem.comm))
            self._shown = self.own(problem.ts.getSolution().duplicate())

    def read(self) -> PETSc.Vec:
        if not self._is_packed:
            return self._problem.ts.getSolution()
        u, v = self._problem.ts.getSolution2()
        if not v:
            raise InputError("An I2Function needs an initial velocity. Call TS2SetSolution.")
        self._packed.array = np.concatenate([u.array_r, v.array_r])
        return self._packed

    def write(self, state: PETSc.Vec) -> None:
        self.shown(state).copy(self._problem.ts.getSolution())
        self.write_velocity(state)

    def write_velocity(self, state: PETSc.Vec) -> None:
        if self._is_packed:
            self._problem.ts.getSolution2()[1].array = state.array_r[self._size :]

    def shown(self, state: PETSc.Vec) -> PETSc.Vec:
        """The solution within a state, until the next call."""
        if not self._is_packed:
            return state
        self._shown.array = state.array_r[: self._size]
        return self._shown

    def compare(self, other: PETSc.Vec, result: PETSc.Vec) -> None:
        """A vector that TSAdapt finds as far from the solution as ``other`` is from the state."""
        if not self._is_packed:
            other.copy(result)
            return
        state, (rtol, atol) = self.read().array_r, self._problem.tolerances()
        errors = (other.array_r - state).reshape(2, self._size)
        with np.errstate(all="ignore"):
            allowed = (atol + rtol * abs(state)).reshape(2, self._size)
            ratio = np.nan_to_num(allowed[0] / allowed[1], posinf=0)
        result.array = state[: self._size] + np.hypot(errors[0], ratio * errors[1])
