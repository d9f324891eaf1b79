"""Settings of a SNES or a KSP for which PETSc has a setter, but no getter.

Where a callback is kept shows when it is set on a spare object. The program's object is only read
there. The parameters of particular types show in the object's view.
"""

from __future__ import annotations

import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from ctypes import c_void_p, sizeof
from functools import cache
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from irkpetsc.errors import IrkpetscWarning
from irkpetsc.stepping.petsc import capi

_EXTENT, _MARK = 4096, 0x1BADCAFE0


def _set_bounds(snes: PETSc.SNES) -> int:
    bound = PETSc.Vec().createSeq(1)
    snes.setType("vinewtonrsls")  # No other type would release them.
    snes.setFunction(lambda *_: None, bound.duplicate())
    snes.setVariableBounds(bound, bound)
    return int(bound.handle)


#: Those that keep an object, and no callback. Each sets one, and returns its address.
_OBJECTS: dict[str, Callable[[Any], int]] = {
    "SNESVISetVariableBounds": _set_bounds,
    "KSPSetGuess": lambda ksp: capi.get("KSPGetGuess", ksp, c_void_p),
}


def _pointer(thing: PETSc.Object, place: int) -> int | None:
    return c_void_p.from_address(thing.handle + place).value


@cache
def _place(setter: str) -> tuple[int, int | None] | None:
    """Where the setter writes, and what PETSc itself has there."""
    owners = [PETSc.SNES().create(PETSc.COMM_SELF) for _ in range(2)]
    (spare, fresh), mark = (o if setter.startswith("SNES") else o.getKSP() for o in owners), _MARK
    if setter in _OBJECTS:
        mark = _OBJECTS[setter](spare)
    else:
        capi.call(setter, spare, c_void_p(mark), None, None)
    places = range(0, _EXTENT, sizeof(c_void_p))
    found = next(((at, _pointer(fresh, at)) for at in places if _pointer(spare, at) == mark), None)
    for owner in owners:
        owner.destroy()
    if found is None:
        message = f"In this PETSc, irkpetsc cannot see whether {setter} was called, nor honour it."
        warnings.warn(message, IrkpetscWarning, stacklevel=1)
    return found


def was_called(setter: str, thing: PETSc.Object) -> bool:
    found = _place(setter)
    return found is not None and _pointer(thing, found[0]) not in (None, found[1])


def _own_lines(thing: PETSc.Object) -> list[str]:
    """What its type adds to its view. Collective, and empty except on rank 0."""
    with ExitStack() as cleanup:
        comm = thing.getComm()
        folder = "" if comm.rank else cleanup.enter_context(tempfile.TemporaryDirectory())
        viewer = PETSc.Viewer().createASCII(str(Path(folder, "view")), comm=comm)
        thing.view(viewer)
        viewer.destroy()
        text = "" if comm.rank else Path(folder, "view").read_text()
    own = re.search(r"type: \S+\n(.*?) *maximum iterations", text, re.DOTALL)
    return [line.strip() for line in own[1].splitlines()] if own else []


def changed_parameters(thing: PETSc.Object, copy: Callable[[Any], None]) -> list[str]:
    """Lines of its view that a new object of its type lacks, even after ``copy``. Collective."""
    spare = (PETSc.SNES if isinstance(thing, PETSc.SNES) else PETSc.KSP)().create(thing.getComm())
    spare.setType(thing.getType())
    copy(spare)
    own, usual = _own_lines(thing), _own_lines(spare)
    spare.destroy()
    return [line for line in own if line not in usual]
