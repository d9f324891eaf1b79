"""Choose the cheapest way to take a step that the problem and the tableau allow."""

from __future__ import annotations

import warnings

import numpy as np
from petsc4py import PETSc

from irkpetsc.errors import IrkpetscWarning
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.base import Integrator, TSProblem
from irkpetsc.stepping.callback_model import GeneralModel
from irkpetsc.stepping.explicit import Explicit
from irkpetsc.stepping.linear import LinearStages, PartialFractions, StabilityFunction, WholeStep
from irkpetsc.stepping.newton import NewtonStages
from irkpetsc.stepping.newton_model import StructuredModel
from irkpetsc.stepping.structured import StructuredJacobian
from irkpetsc.stepping.transform import WORST_CONDITION, Transform, stage_groups


def choose_integrator(problem: TSProblem, tableau: Tableau) -> Integrator:
    if tableau.is_explicit and not problem.is_implicit:
        return Explicit(problem, tableau)
    transforms = [group.transform for group in stage_groups(tableau.A)]
    eigenvalues = [eigenvalue for transform in transforms for _, eigenvalue in transform.blocks]
    jacobian = _structured_jacobian(problem)
    if jacobian is None:
        return NewtonStages(problem, tableau, GeneralModel(problem, tableau, eigenvalues))
    if jacobian.constant and "snes_type" not in problem.settings.options:
        integrator = _without_newton(problem, tableau, jacobian, transforms)
        if integrator:
            return integrator
    return NewtonStages(problem, tableau, StructuredModel(problem, jacobian, eigenvalues))


def _structured_jacobian(problem: TSProblem) -> StructuredJacobian | None:
    matrix: PETSc.Mat = problem.ts.getSNES().getJacobian()[0]
    if problem.is_implicit or not matrix or matrix.getType() != "python":
        return None
    context = matrix.getPythonContext()
    return context if isinstance(context, StructuredJacobian) else None


def _without_newton(
    problem: TSProblem, tableau: Tableau, jacobian: StructuredJacobian, transforms: list[Transform]
) -> Integrator | None:
    ts, options = problem.ts, problem.settings.options
    linearisation = jacobian.linearise(ts.getTime(), ts.getSolution())
    function = StabilityFunction(tableau, linearisation)
    may_skip_stages = jacobian.homogeneous and not options & {"ksp_type", "pc_type"}
    is_reliable = all(np.linalg.cond(transform.T) <= WORST_CONDITION for transform in transforms)
    is_whole = may_skip_stages and function.adopt(ts.getTimeStep())
    if not (is_whole or is_reliable):
        return None
    if unused := sorted(name for name in options if name.startswith("snes_")):
        warnings.warn(
            f"The stage equations are linear and need no SNES, so -{unused[0]} has no effect. "
            "Add -snes_type newtonls to use one anyway.",
            IrkpetscWarning,
            stacklevel=1,
        )
    if is_whole:
        return WholeStep(problem, tableau, function)
    if jacobian.homogeneous and Transform.of(tableau.A).is_diagonal:
        return PartialFractions(problem, tableau, linearisation)
    return LinearStages(problem, tableau, linearisation)
