"""The few numbers of a TS that PETSc's interface can only read, or only write.

Nothing else in irkpetsc writes into a PETSc object. A counter is written only where PETSc's own
getter has been seen to read it. One that is not found stays at zero, with a warning.
"""

from __future__ import annotations

import ctypes
import warnings
from functools import cache

from petsc4py import PETSc

from irkpetsc.errors import IrkpetscWarning
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.petsc.capi import Int

_LIMITS = ("MaxSNESFailures", "MaxStepRejections")
#: Each counter, and the limit that it is expected to lie shortly before.
_COUNTERS = {
    "KSPIterations": "MaxSNESFailures",
    "SNESIterations": "MaxSNESFailures",
    "StepRejections": "MaxStepRejections",
}
_SIZE, _EXTENT, _MARK = ctypes.sizeof(Int), 8192, 0x1BADCAFE


def _find_limit(ts: PETSc.TS, name: str) -> int | None:
    """The place that follows the setter through two values."""
    setter = getattr(ts, f"set{name}")
    setter(_MARK)
    places = range(0, _EXTENT, _SIZE)
    found = next((at for at in places if Int.from_address(ts.handle + at).value == _MARK), None)
    setter(_MARK + 1)
    is_right = found is not None and Int.from_address(ts.handle + found).value == _MARK + 1
    return found if is_right else None


def _find_counter(ts: PETSc.TS, name: str, end: int) -> int | None:
    """The place that the getter reads. It is shown marked copies, so the TS is never touched."""
    for place in range(end - _SIZE, end - 4 * _SIZE, -_SIZE):
        copy = ctypes.create_string_buffer(ctypes.string_at(ts.handle, end), 2 * _EXTENT)
        Int.from_buffer(copy, place).value = _MARK
        if capi.get(f"TSGet{name}", copy, Int) == _MARK:
            return place
    return None


@cache
def _places() -> dict[str, int | None]:
    ts = PETSc.TS().create(PETSc.COMM_SELF)
    places = {name: _find_limit(ts, name) for name in _LIMITS}
    for name, limit in _COUNTERS.items():
        end = places[limit]
        places[name] = None if end is None else _find_counter(ts, name, end)
    ts.destroy()
    if lost := [name for name, place in places.items() if place is None]:
        warnings.warn(
            f"irkpetsc cannot reach {', '.join(lost)} in the TS of this PETSc. Such a count stays "
            "at zero, and such a limit is best given as an option. The solution is not affected.",
            IrkpetscWarning,
            stacklevel=1,
        )
    return places


@cache
def _snes_flag() -> int | None:
    """The byte after a TS's pointer to its SNES, if it says whether each type uses that."""
    ts, size = PETSc.TS().create(PETSc.COMM_SELF), ctypes.sizeof(ctypes.c_void_p)
    handle, end = ts.getSNES().handle, _places()["MaxSNESFailures"] or 0
    pointers = range(0, end - size, size)
    found = [at for at in pointers if ctypes.c_void_p.from_address(ts.handle + at).value == handle]
    for kind, uses in (("euler", 0), ("beuler", 1), ("euler", 0), ("python", 1)):
        ts.setType(kind)
        found = [at for at in found if ctypes.string_at(ts.handle + at + size, 1)[0] == uses]
    ts.destroy()
    return found[0] + size if len(found) == 1 else None


def hide_snes(ts: PETSc.TS) -> None:
    """Keep the TS's own SNES, which solves nothing here, out of ``-ts_view``."""
    if (place := _snes_flag()) is not None:
        ctypes.memset(ts.handle + place, 0, 1)


def add(ts: PETSc.TS, counter: str, amount: int = 1) -> None:
    """Add to what ``ts.get<counter>()`` reports."""
    if (place := _places()[counter]) is not None:
        Int.from_address(ts.handle + place).value += amount


def limit(ts: PETSc.TS, name: str) -> int | None:
    """What was given to ``ts.set<name>()``: negative for no limit, and None if it is unknown."""
    place = _places()[name]
    return None if place is None else int(Int.from_address(ts.handle + place).value)
