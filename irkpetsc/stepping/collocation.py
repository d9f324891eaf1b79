"""What the slopes of a collocation method give besides the step: dense output and an estimate."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legint, legval, legvander
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.schemes.trees import stage_order
from irkpetsc.stepping.base import ESTIMATE, Owner
from irkpetsc.stepping.krylov import StageSystem
from irkpetsc.stepping.newton import NewtonStages
from irkpetsc.stepping.transform import Group


def is_collocation(tableau: Tableau) -> bool:
    distinct = len(np.unique(tableau.c.round(6)))
    return distinct == tableau.stages <= stage_order(tableau)


def _lagrange(tableau: Tableau) -> Array:
    """Column j: the Legendre coefficients, in ``2θ − 1``, of the polynomial that is 1 at c[j]."""
    return np.linalg.inv(legvander(2 * tableau.c - 1, tableau.stages - 1))


def dense_weights(tableau: Tableau, theta: float) -> Array:
    """``b(θ)``, such that ``u(t + θh) = u + h b(θ)·K`` with a local error O(h^(s+1))."""
    return np.asarray(legval(2 * theta - 1, legint(_lagrange(tableau), lbnd=-1, scl=0.5)))


class DefectEstimate(Owner):
    """The error of a Radau IIA step, from the defect of its polynomial at the step's start.

    That is O(h^(s+1)). It is filtered through ``(M − h γ J)⁻¹`` so as to stay bounded on stiff
    components (Hairer & Wanner, Solving Ordinary Differential Equations II, section IV.8).
    """

    @staticmethod
    def suits(tableau: Tableau) -> bool:
        return is_collocation(tableau) and tableau.c.min() > 1e-6 and np.isclose(tableau.c.max(), 1)

    def __init__(self, stages: NewtonStages) -> None:
        super().__init__()
        self._stages = stages
        problem, model, tableau = stages.problem, stages.model, stages.tableau
        self.order = tableau.stages + 1
        self._at_start = legval(-1.0, _lagrange(tableau))
        # A real eigenvalue has its factors already.
        eigenvalues = [eigenvalue for _, eigenvalue in stages.groups[0].transform.blocks]
        self._gamma = abs(min(eigenvalues, key=lambda eigenvalue: abs(eigenvalue.imag)))
        ksp = PETSc.KSP().create(problem.comm)
        ksp.setOptionsPrefix(f"{problem.settings.prefix}irkpetsc_estimate_")
        self._system = self.own(StageSystem(problem, model, 1, ksp))
        self._system.group = Group.of(np.array([[self._gamma]]), 0, 1)
        self._system.tangents = [model.frozen]
        self._system.configure(ksp.setFromOptions)
        self._defect, self._filtered = problem.array(1), problem.array(1)

    def error(self, u: Array, refine: bool) -> Array:
        """The error of the last step, which began at ``u``.

        ``refine`` filters once more, for when ``u`` may lie off the smooth solution.
        """
        with ESTIMATE:
            error = self._filter(u)
            return self._filter(u + error) if refine else error

    def _filter(self, u: Array) -> Array:
        stages, past = self._stages, self._stages.history
        self._system.h = past.step
        stages.model.residual(past.time, u, self._at_start @ stages.slopes, self._defect[0])
        self._system.solve(self._defect, self._filtered, None if stages.model.is_exact else 1e-3)
        error: Array = -self._gamma * past.step * self._filtered[0]
        return error
