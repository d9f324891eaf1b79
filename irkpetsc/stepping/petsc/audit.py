"""What a program may have set on its TS, SNES or KSP that the stepper cannot honour.

A setting that would change the answer is refused. One that would only change the way to it is
declined with a warning. docs/petsc.md has the table, with all that is honoured.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from ctypes import c_int, c_void_p

from petsc4py import PETSc

from irkpetsc.errors import InputError, IrkpetscWarning
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.petsc.capi import Int, get, nth_pointer
from irkpetsc.stepping.petsc.options import SolverOptions

_ON_STAGES = "It expects one state, and Newton's unknowns here are the slopes of all the stages"
_ONLY_STATES = "irkpetsc integrates the solution alone"


def check(ts: PETSc.TS, settings: SolverOptions) -> None:
    for what, why in _refused(ts, settings):
        raise InputError(f"irkpetsc cannot honour {what}. {why}. Remove that, or use another type.")
    for what in _declined(ts.getSNES(), ts.getSNES().getKSP()):
        message = f"irkpetsc does not use {what}. The stages are solved to tolerance without it."
        warnings.warn(message, IrkpetscWarning, stacklevel=1)


def _refused(ts: PETSc.TS, settings: SolverOptions) -> Iterator[tuple[str, str]]:
    snes = ts.getSNES()
    if (snes.getType() or "").startswith("vi") or capi.has_bounds(snes):
        yield "variable bounds (SNESVISetVariableBounds, or a vi type of SNES)", _ON_STAGES
    if snes.getType() in ("python", "shell", "fas", "nasm", "aspin", "ngs", "patch", "composite"):
        yield f"the SNES type {snes.getType()}", _ON_STAGES
    if snes.getUpdate():
        yield "SNESSetUpdate", _ON_STAGES
    if get("SNESHasNPC", snes, c_int) and "npc_snes_type" not in settings.options:
        yield "SNESSetNPC", _ON_STAGES
    for kind in ("Pre", "Post"):
        if nth_pointer(f"SNESLineSearchGet{kind}Check", capi.line_search(snes), 0, 2):
            yield f"SNESLineSearchSet{kind}Check", _ON_STAGES
    if not capi.function_comes_from_ts(snes):
        yield "SNESSetFunction or SNESSetPicard on the SNES of a TS", _ON_STAGES
    if get("TSHasTransientVariable", ts, c_int):
        yield "TSSetTransientVariable", "Put the conserved variable's derivative in the IFunction"
    if get("TSGetUseSplitRHSFunction", ts, c_int):
        yield "TSSetUseSplitRHSFunction", "All unknowns take the same step"
    if nth_pointer("TSGetQuadratureTS", ts, 1, 2):
        yield "TSCreateQuadratureTS", _ONLY_STATES
    if nth_pointer("TSForwardGetSensitivities", ts, 1, 2):
        yield "TSForwardSetSensitivities", _ONLY_STATES
    if nth_pointer("TSGetCostGradients", ts, 1, 3):
        yield "TSSetCostGradients", "It has no adjoint"
    if capi.adapt_type(ts) == "glee":
        yield "the adaptor glee", "It estimates local errors only"


def _declined(snes: PETSc.SNES, ksp: PETSc.KSP) -> Iterator[str]:
    found = {
        "SNESSetObjective": nth_pointer("SNESGetObjective", snes, 0, 2),
        "SNESSetComputeInitialGuess": snes.getInitialGuess(),
        "SNESSetNormSchedule": snes.getNormSchedule() > PETSc.SNES.NormSchedule.ALWAYS
        or snes.getNormSchedule() == PETSc.SNES.NormSchedule.NONE,
        "SNESSetGridSequence": get("SNESGetGridSequence", snes, Int),
        "SNESKSPSetUseEW": snes.getUseEW(),
        "SNESSetMaxLinearSolveFailures": snes.getMaxKSPFailures() != 1,
        "SNESSetMaxNonlinearStepFailures": snes.getMaxStepFailures() != 1,
        "KSPSetInitialGuessNonzero": ksp.getInitialGuessNonzero(),
        "KSPSetInitialGuessKnoll": ksp.getInitialGuessKnoll(),
        "KSPSetComputeEigenvalues or KSPSetComputeSingularValues": ksp.getComputeSingularValues(),
        "KSPSetResidualHistory": get("KSPGetResidualHistory", ksp, c_void_p, None),
        "KSPSetPreSolve": ksp.getAttr("__presolve__"),
        "KSPSetPostSolve": ksp.getAttr("__postsolve__"),
    }
    return (name for name, is_set in found.items() if is_set)
