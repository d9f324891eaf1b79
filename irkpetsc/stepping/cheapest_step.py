"""Choose the cheapest way to take a step that the problem and the tableau allow."""

from __future__ import annotations

import warnings

import numpy as np

from irkpetsc.errors import IrkpetscWarning
from irkpetsc.schemes import Tableau
from irkpetsc.schemes.splitting import Splitting
from irkpetsc.stepping.base import Integrator, TSProblem
from irkpetsc.stepping.callback_model import GeneralModel
from irkpetsc.stepping.constrained import ConstrainedStages
from irkpetsc.stepping.linear import LinearStages, PartialFractions, StabilityFunction, WholeStep
from irkpetsc.stepping.newton import NewtonStages
from irkpetsc.stepping.newton_model import StructuredModel
from irkpetsc.stepping.second_order import SecondOrderModel
from irkpetsc.stepping.shifts import Shifts
from irkpetsc.stepping.stages import SplitStages, Stages
from irkpetsc.stepping.structured import StructuredJacobian
from irkpetsc.stepping.transform import WORST_CONDITION, Group, stage_groups


def choose_integrator(problem: TSProblem, tableau: Tableau) -> Integrator:
    if isinstance(tableau, Splitting):
        return SplitStages(problem, tableau)
    groups, jacobian = stage_groups(tableau.A), problem.structure
    if tableau.is_explicit and not problem.is_implicit:
        return Stages(problem, tableau, groups)
    if jacobian is None:
        eigenvalues = [eigenvalue for group in groups for _, eigenvalue in group.transform.blocks]
        model = SecondOrderModel if problem.order == 2 else GeneralModel
        return ConstrainedStages(problem, tableau, groups, model(problem, tableau, eigenvalues))
    if jacobian.constant and "snes_type" not in problem.settings.options:
        integrator = _without_newton(problem, tableau, jacobian, groups)
        if integrator:
            return integrator
    return NewtonStages(problem, tableau, groups, StructuredModel(problem, jacobian, groups))


def _without_newton(
    problem: TSProblem,
    tableau: Tableau,
    jacobian: StructuredJacobian,
    groups: list[Group],
) -> Integrator | None:
    ts, options = problem.ts, problem.settings.options
    linearisation = jacobian.linearise(ts.getTime(), ts.getSolution())
    function = StabilityFunction(tableau, linearisation)
    may_skip_stages = jacobian.homogeneous and not options & {"ksp_type", "pc_type"}
    is_reliable = all(np.linalg.cond(g.transform.T) <= WORST_CONDITION for g in groups)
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
    shifts, transform = Shifts(problem, linearisation, groups), groups[0].transform
    if jacobian.homogeneous and len(groups) == 1 and transform.is_diagonal:
        return PartialFractions(problem, tableau, transform, shifts)
    return LinearStages(problem, tableau, groups, shifts)
