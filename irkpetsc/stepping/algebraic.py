"""Which schemes can integrate a differential-algebraic equation, and whether this is one."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError, IrkpetscWarning
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.base import TSProblem

#: Up to this size, the rank of a mass matrix is computed outright.
LARGEST_INSPECTED = 100


def check_fitness(problem: TSProblem, tableau: Tableau, times_M: Callable[[Array], Array]) -> None:
    """Refuse a scheme that cannot meet the problem's constraints, if it has any. Collective."""
    at_infinity = float(abs(tableau.stability_function(np.inf)))
    if (tableau.is_invertible and at_infinity < 1 - 1e-8) or not _is_algebraic(problem, times_M):
        return
    start = f"The equation has algebraic constraints, and {tableau.name}"
    advice = "Use a stiffly accurate scheme with invertible A, such as radau-iia3."
    if not tableau.is_invertible:
        raise InputError(f"{start} cannot integrate it, since its A is singular. {advice}")
    if at_infinity > 1 + 1e-8:
        raise InputError(f"{start} is unstable on it: |R(∞)| = {at_infinity:.3g}. {advice}")
    message = f"{start} does not damp errors in them, so it loses order. {advice}"
    warnings.warn(message, IrkpetscWarning, stacklevel=1)


def _is_algebraic(problem: TSProblem, times_M: Callable[[Array], Array]) -> bool:
    declared = [code for name, code in vars(PETSc.TS.EquationType).items() if name[:3] == "DAE"]
    if problem.ts.getEquationType() in declared:
        return True
    if problem.total(np.count_nonzero(times_M(problem.probe()) == 0)):
        return True
    if problem.size > LARGEST_INSPECTED:
        return False
    mine = slice(*problem.ts.getSolution().getOwnershipRange())
    M = np.zeros((problem.size, problem.size))
    for j, unit in enumerate(np.eye(problem.size)):
        M[mine, j] = times_M(unit[mine])
    M = problem.totals(M)
    if not np.isfinite(M).all():
        return False
    # The units of the equations and of the unknowns have no bearing on the rank.
    for axis in (1, 0):
        M /= np.maximum(abs(M).max(axis, keepdims=True), 1e-300)
    return bool(np.linalg.matrix_rank(M, tol=1e-9) < problem.size)
