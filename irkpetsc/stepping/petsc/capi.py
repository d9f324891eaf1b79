"""The parts of PETSc's C interface that petsc4py does not wrap. All use of ctypes is here."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from ctypes import byref, c_char_p, c_int, c_int64, c_void_p
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from irkpetsc.errors import RunError
from irkpetsc.schemes.tableau import Tableau

# PyDLL keeps the interpreter lock, and raises what a Python callback raised beneath the call.
_library = ctypes.PyDLL(PETSc.__file__)
_Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_Real: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)
_Creator = ctypes.CFUNCTYPE(c_int, c_void_p)
# PETSc keeps bare pointers to these until it is finalised.
_creators: list[Any] = []


def _call(name: str, *arguments: Any) -> None:
    raw = [c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments]
    if code := getattr(_library, name)(*raw):
        raise PETSc.Error(code)


def _get(name: str, subject: Any, kind: Any, *rest: Any) -> Any:
    result = kind()
    _call(name, subject, byref(result), *rest)
    return result.value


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
    _call(registry, name.encode(), _creators[-1])


def register_type(name: str, context: type) -> None:
    """Enter a TS type that is the ``python`` type with an instance of ``context``."""

    def create(ts: c_void_p) -> None:
        _call("TSSetType", ts, b"python")
        _call("TSPythonSetType", ts, f"{context.__module__}.{context.__name__}".encode())
        _call("PetscObjectChangeTypeName", ts, name.encode())

    _register("TSRegister", name, create)


def set_type(handle: int, name: str) -> None:
    """``TSSetType`` on a TS that Python may no longer hold."""
    _call("TSSetType", c_void_p(handle), name.encode())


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
        _call("TSIRKSetNumStages", ts, _Int(tableau.stages))
        _call("TSIRKTableauCreate", ts, _Int(tableau.stages), *pointers[:3], None, *pointers[3:])

    _register("TSIRKRegister", name, create)


def is_used(option: str) -> bool:
    """Whether anything has read this option."""
    used = c_int()
    _call("PetscOptionsUsed", None, option.encode(), byref(used))
    return bool(used.value)


def has_callback(ts: PETSc.TS, kind: str) -> bool:
    """Whether the user has set the ``IFunction``, ``IJacobian`` or ``RHSJacobian``."""
    dm = c_void_p(_get("TSGetDM", ts, c_void_p))
    return bool(_get(f"DMTSGet{kind}", dm, c_void_p, None))


def jacobian_comes_from_ts(snes: PETSc.SNES) -> bool:
    """Whether ``snes`` asks the TS for its Jacobian, and does not difference for it."""
    routine = c_void_p()
    _call("SNESGetJacobian", snes, None, None, byref(routine), None)
    return routine.value == ctypes.cast(_library.SNESTSFormJacobian, c_void_p).value


def take_matrix_free(snes: PETSc.SNES) -> tuple[bool, bool]:
    """Switch off ``-snes_mf_operator`` and ``-snes_mf``, and say whether each was on."""
    operator, either = c_int(0), c_int(0)
    _call("SNESGetUseMatrixFree", snes, byref(operator), byref(either))
    _call("SNESSetUseMatrixFree", snes, 0, 0)
    return bool(operator), bool(either) and not operator


def never_lag(snes: PETSc.SNES) -> None:
    _call("SNESSetLagJacobian", snes, _Int(1))
    _call("SNESSetLagPreconditioner", snes, _Int(1))


def take_full_steps(snes: PETSc.SNES) -> None:
    _call("SNESLineSearchSetType", c_void_p(_get("SNESGetLineSearch", snes, c_void_p)), b"basic")


def coarsen_by_galerkin(pc: PETSc.PC) -> None:
    _call("PCMGSetGalerkin", pc, 0)  # PC_MG_GALERKIN_BOTH


def nonzero_state(matrix: PETSc.Mat) -> int:
    """A number that changes whenever the sparsity pattern does."""
    return int(_get("MatGetNonzeroState", matrix, c_int64))


def _adapt(ts: PETSc.TS) -> c_void_p:
    return c_void_p(_get("TSGetAdapt", ts, c_void_p))


def adapt_type(ts: PETSc.TS) -> str:
    return str((_get("TSAdaptGetType", _adapt(ts), c_char_p) or b"none").decode())


def choose_step(ts: PETSc.TS, h: float, order: int, first_try: bool) -> tuple[bool, float]:
    """TSAdapt's verdict on a step whose error estimate is O(h^order), and the next step.

    This is also what makes steps land on the final time and on the points of a time span.
    """
    adapt, one = _adapt(ts), _Real(1)
    _call("TSAdaptCandidatesClear", adapt)
    _call("TSAdaptCandidateAdd", adapt, b"", _Int(order), _Int(1), one, one, 1)
    accept, following = c_int(first_try), _Real()
    ending = _get("TSGetExactFinalTime", ts, c_int)
    # TSAdapt knows only positive steps, and a run backwards never meets the final time.
    if h < 0:
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    _call("TSAdaptChoose", adapt, ts, _Real(abs(h)), None, byref(following), byref(accept))
    if h < 0:
        ts.setExactFinalTime(ending)
    return bool(accept), float(np.copysign(following.value, h))


@cache
def _offsets() -> dict[str, int]:
    """Where a TS keeps the counters that have a getter and no setter.

    They are found beside two limits that can be set, and each is confirmed through its getter.
    """
    ts, size, mark = PETSc.TS().create(PETSc.COMM_SELF), ctypes.sizeof(_Int), 0x1BADCAFE

    def find(kind: Any, value: int) -> int:
        for offset in range(0, 8192, ctypes.sizeof(kind)):
            if kind.from_address(ts.handle + offset).value == value:
                return offset
        raise RunError(f"The TS of PETSc {PETSc.Sys.getVersion()} has an unknown layout.")

    ts.setMaxSNESFailures(mark)
    ts.setMaxStepRejections(mark + 1)
    failures, rejections = find(_Int, mark), find(_Int, mark + 1)
    offsets = {
        "KSPIterations": failures - 3 * size,
        "SNESIterations": failures - 2 * size,
        "SNESFailures": failures - size,
        "StepRejections": rejections - size,
    }
    for name, offset in offsets.items():
        _Int.from_address(ts.handle + offset).value = offset
        if getattr(ts, f"get{name}")() != offset:
            raise RunError(f"The TS of PETSc {PETSc.Sys.getVersion()} has an unknown layout.")
    flag = find(c_void_p, ts.getSNES().handle) + ctypes.sizeof(c_void_p)
    ts.destroy()
    return offsets | {"MaxSNESFailures": failures, "MaxStepRejections": rejections, "uses": flag}


def count(ts: PETSc.TS, counter: str, amount: int = 1) -> None:
    """Add to what ``ts.get<counter>()`` reports."""
    _Int.from_address(ts.handle + _offsets()[counter]).value += amount


def limit(ts: PETSc.TS, name: str) -> int:
    """What was given to ``ts.set<name>()``; negative for no limit."""
    return int(_Int.from_address(ts.handle + _offsets()[name]).value)


def hide_snes(ts: PETSc.TS) -> None:
    """Keep the TS's own SNES, which solves nothing here, out of ``-ts_view``."""
    start, stop = _offsets()["uses"], _offsets()["KSPIterations"]
    if 0 < stop - start <= 8:
        ctypes.memset(ts.handle + start, 0, stop - start)
