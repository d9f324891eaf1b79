"""The parts of PETSc's public C interface that petsc4py does not wrap."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from ctypes import byref, c_char_p, c_int, c_int64, c_void_p
from typing import Any

import numpy as np
from petsc4py import PETSc

from irkpetsc.schemes.tableau import Tableau

# PyDLL keeps the interpreter lock, and raises what a Python callback raised beneath the call.
_library = ctypes.PyDLL(PETSc.__file__)
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)
_Creator = ctypes.CFUNCTYPE(c_int, c_void_p)
# PETSc keeps bare pointers to these until it is finalised.
_creators: list[Any] = []


def call(name: str, *arguments: Any) -> None:
    raw = [c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments]
    if code := getattr(_library, name)(*raw):
        raise PETSc.Error(code)


def get(name: str, subject: Any, kind: Any, *rest: Any) -> Any:
    result = kind()
    call(name, subject, byref(result), *rest)
    return result.value


def nth_pointer(name: str, subject: Any, place: int, results: int) -> int | None:
    """One of the results of a getter, none of which is wider than a pointer."""
    found = [c_void_p() for _ in range(results)]
    call(name, subject, *map(byref, found))
    return found[place].value


def _address(name: str) -> int | None:
    return ctypes.cast(getattr(_library, name), c_void_p).value


def _register(registry: str, name: str, create: Callable[[c_void_p], None]) -> None:
    def creator(handle: int) -> int:
        # An exception cannot cross into C, where ctypes would turn it into an arbitrary code.
        try:
            create(c_void_p(handle))
        except Exception as error:
            ctypes.pythonapi.PySys_FormatStderr(b"%S\n", ctypes.py_object(error))
            return getattr(error, "ierr", 83)  # PETSC_ERR_USER
        return 0

    _creators.append(_Creator(creator))
    call(registry, name.encode(), _creators[-1])


def register_type(name: str, context: type) -> None:
    """Enter a TS type that is the ``python`` type with an instance of ``context``."""

    def create(ts: c_void_p) -> None:
        call("TSSetType", ts, b"python")
        call("TSPythonSetType", ts, f"{context.__module__}.{context.__name__}".encode())
        call("PetscObjectChangeTypeName", ts, name.encode())

    _register("TSRegister", name, create)


def set_type(handle: int, name: str) -> None:
    """``TSSetType`` on a TS that Python may no longer hold."""
    call("TSSetType", c_void_p(handle), name.encode())


def register_irk(name: str, load: Callable[[], Tableau]) -> None:
    """Enter a tableau with invertible A into the registry of PETSc's own TSIRK."""

    def create(ts: c_void_p) -> None:
        tableau = load()
        inverse = np.linalg.inv(tableau.A)
        reals = [np.array(x, PETSc.RealType, order="C") for x in (tableau.A, tableau.b, tableau.c)]
        # TSIRK reads A by rows but its inverse by columns.
        scalars = [
            np.array(x, PETSc.ScalarType, order="C")
            for x in (inverse.T, inverse.sum(axis=1), np.eye(tableau.stages))
        ]
        pointers = [x.ctypes.data_as(c_void_p) for x in reals + scalars]
        call("TSIRKSetNumStages", ts, Int(tableau.stages))
        call("TSIRKTableauCreate", ts, Int(tableau.stages), *pointers[:3], None, *pointers[3:])

    _register("TSIRKRegister", name, create)


def is_used(option: str) -> bool:
    """Whether anything has read this option."""
    used = c_int()
    call("PetscOptionsUsed", None, option.encode(), byref(used))
    return bool(used.value)


def callbacks(ts: PETSc.TS) -> dict[str, tuple[int, int | None]]:
    """The functions and Jacobians that the user has set, each as a routine and its context."""
    dm, found = c_void_p(get("TSGetDM", ts, c_void_p)), {}
    for kind in (
        "RHSFunction",
        "RHSJacobian",
        "IFunction",
        "IJacobian",
        "I2Function",
        "I2Jacobian",
    ):
        context = c_void_p()
        if routine := get(f"DMTSGet{kind}", dm, c_void_p, byref(context)):
            found[kind] = routine, context.value
    return found


def jacobian_comes_from_ts(snes: PETSc.SNES) -> bool:
    """Whether ``snes`` asks the TS for its Jacobian, and does not difference for it."""
    routine = c_void_p()
    call("SNESGetJacobian", snes, None, None, byref(routine), None)
    return routine.value == _address("SNESTSFormJacobian")


def function_comes_from_ts(snes: PETSc.SNES) -> bool:
    routine = c_void_p()
    call("SNESGetFunction", snes, None, byref(routine), None)
    return routine.value in (None, _address("SNESTSFormFunction"))


def take_matrix_free(snes: PETSc.SNES) -> tuple[bool, bool]:
    """Switch off ``-snes_mf_operator`` and ``-snes_mf``, and say whether each was on."""
    operator, either = c_int(0), c_int(0)
    call("SNESGetUseMatrixFree", snes, byref(operator), byref(either))
    call("SNESSetUseMatrixFree", snes, 0, 0)
    return bool(operator), bool(either) and not operator


def take_lag(snes: PETSc.SNES) -> int:
    """Make ``snes`` form a Jacobian whenever it is asked to, and return the lag that it had."""
    lag = int(get("SNESGetLagJacobian", snes, Int))
    call("SNESSetLagJacobian", snes, Int(1))
    return lag


def line_search(snes: PETSc.SNES) -> c_void_p:
    return c_void_p(get("SNESGetLineSearch", snes, c_void_p))


def line_search_settings(snes: PETSc.SNES) -> tuple[bytes, float, int, Sequence[Any]] | None:
    """The type, damping, order and any changed tolerances, or None for Newton's defaults."""
    search, fresh = line_search(snes), PETSc.SNES().create(PETSc.COMM_SELF)
    kind = get("SNESLineSearchGetType", search, c_char_p)
    if kind:
        call("SNESLineSearchSetType", line_search(fresh), kind)
    own, usual = ([*(Real() for _ in range(5)), Int()] for _ in range(2))
    for each, tolerances in ((search, own), (line_search(fresh), usual)):
        call("SNESLineSearchGetTolerances", each, *map(byref, tolerances))
    fresh.destroy()
    found = (
        kind or b"bt",
        get("SNESLineSearchGetDamping", search, Real),
        get("SNESLineSearchGetOrder", search, Int) if kind == b"bt" else 3,
        own if [x.value for x in own] != [x.value for x in usual] else (),
    )
    return None if found == (b"bt", 1, 3, ()) else found


def set_line_search(
    snes: PETSc.SNES, kind: bytes, damping: float, order: int, tolerances: Sequence[Any]
) -> None:
    search = line_search(snes)
    call("SNESLineSearchSetType", search, kind)
    call("SNESLineSearchSetDamping", search, Real(damping))
    call("SNESLineSearchSetOrder", search, Int(order))
    if tolerances:
        call("SNESLineSearchSetTolerances", search, *tolerances)


def coarsen_by_galerkin(pc: PETSc.PC) -> None:
    call("PCMGSetGalerkin", pc, 0)  # PC_MG_GALERKIN_BOTH


def nonzero_state(matrix: PETSc.Mat) -> int:
    """A number that changes whenever the sparsity pattern does."""
    return int(get("MatGetNonzeroState", matrix, c_int64))


def _adapt(ts: PETSc.TS) -> c_void_p:
    return c_void_p(get("TSGetAdapt", ts, c_void_p))


def adapt_type(ts: PETSc.TS) -> str:
    return str((get("TSAdaptGetType", _adapt(ts), c_char_p) or b"none").decode())


def control_steps(ts: PETSc.TS) -> None:
    call("TSAdaptSetType", _adapt(ts), b"basic")


def shrinkage(ts: PETSc.TS) -> float:
    """The factor by which a step is cut when a solve has failed."""
    return float(get("TSAdaptGetScaleSolveFailed", _adapt(ts), Real))


def pre_stage(ts: PETSc.TS, t: float) -> None:
    call("TSPreStage", ts, Real(t))


def post_stage(ts: PETSc.TS, t: float, index: int, stages: Sequence[PETSc.Vec]) -> None:
    handles = (c_void_p * len(stages))(*(stage.handle for stage in stages))
    call("TSPostStage", ts, Real(t), Int(index), handles)


def check_stage(ts: PETSc.TS, t: float, stage: PETSc.Vec, reason: int) -> tuple[bool, bool]:
    """Whether TSAdapt accepts a stage whose solve ended for that reason, and allows another try.

    It calls the user's checks, and counts a failed solve. The TS keeps its step and its reason.
    """
    h, accept = ts.getTimeStep(), c_int(1)
    ts.getSNES().setConvergedReason(reason)
    call("TSAdaptCheckStage", _adapt(ts), ts, Real(t), stage, byref(accept))
    is_spent = not accept and ts.getConvergedReason() < 0
    if not accept:
        ts.setTimeStep(h)
        ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_ITERATING)
    return bool(accept), not is_spent


def choose_step(ts: PETSc.TS, h: float, order: int, first_try: bool) -> tuple[bool, float]:
    """TSAdapt's verdict on a step whose error estimate is O(h^order), and the next step.

    This is also what makes steps land on the final time and on the points of a time span.
    """
    adapt, one = _adapt(ts), Real(1)
    call("TSAdaptCandidatesClear", adapt)
    call("TSAdaptCandidateAdd", adapt, b"", Int(order), Int(1), one, one, 1)
    accept, following = c_int(first_try), Real()
    ending = get("TSGetExactFinalTime", ts, c_int)
    # TSAdapt knows only positive steps, and a run backwards never meets the final time.
    if h < 0:
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    call("TSAdaptChoose", adapt, ts, Real(abs(h)), None, byref(following), byref(accept))
    if h < 0:
        ts.setExactFinalTime(ending)
    return bool(accept), float(np.copysign(following.value, h))
