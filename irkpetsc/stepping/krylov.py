"""The linear system of one Newton iteration, on a group of stages."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.stepping.arnoldi import Term
from irkpetsc.stepping.base import PRECONDITION, TSProblem
from irkpetsc.stepping.newton_model import Model, Tangent
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.transform import Group

# The coupled system is not symmetric, and a direct solver for one shift does not invert it.
_UNSUITED = {"preonly", "none", "chebyshev", "cr", "pipecr", "minres", "symmlq", "bicg", "lsqr"}
# PC_SIDE_DEFAULT and KSP_NORM_DEFAULT
_DEFAULT = -1


def is_suited(ksp_type: str | None) -> bool:
    """Whether the user's KSP type can solve the coupled system."""
    return bool(ksp_type and ksp_type not in _UNSUITED and "cg" not in ksp_type.replace("bcgs", ""))


class StageSystem:
    """``I ⊗ M − h A ⊗ J``: the context of both the Mat and the PC."""

    group: Group
    h: float
    tangents: list[Tangent]

    def __init__(self, problem: TSProblem, model: Model, size: int) -> None:
        self._problem, self._model, self._size = problem, model, size
        self._work = problem.array(size)
        #: The residual in separated form and a tolerance, when the shared space is to solve for it.
        self.separated: tuple[list[Term], float] | None = None

    def configure(self, ksp: PETSc.KSP, read_options: Callable[[], None]) -> None:
        """Set up ``ksp``. The options for the PC are meant for the shifted systems instead."""
        settings, pc = self._problem.settings, ksp.getPC()
        pc.setOptionsPrefix(f"{settings.prefix}irkpetsc_stages_")
        ksp.setType(settings.ksp_type or "fgmres")
        settings.limit(ksp, self._model.most_iterations[1])
        read_options()
        if not is_suited(ksp.getType()):
            ksp.setType("fgmres")
            ksp.setPCSide(_DEFAULT)
            ksp.setNormType(_DEFAULT)
        pc.setType("python")
        pc.setPythonContext(self)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        slopes, out = self._problem.rows(x, self._size, True), self._problem.rows(y, self._size)
        stages = np.matmul(self.h * self.group.A, slopes, out=self._work)
        for tangent, *rows in zip(self.tangents, stages, slopes, out, strict=True):
            tangent(*rows)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """A zero pivot gives values that are not finite, which the KSP then reports."""
        if self._model.is_identity:
            r.copy(x)
            return
        if self.separated and self._model.shared_space:
            out = self._problem.rows(x, self._size)
            with PRECONDITION, np.errstate(all="ignore"):
                solves = self._model.shared_space.solve(self.h * self.group.A, *self.separated, out)
            # The KSP itself counts one.
            capi.count(self._problem.ts, "KSPIterations", solves - 1)
            return
        with PRECONDITION, np.errstate(all="ignore"):
            self.group.transform.solve(
                self._problem.rows(r, self._size, True),
                self._problem.rows(x, self._size),
                self._model.precondition,
                self._times_hJ,
                self._work,
            )

    def _times_hJ(self, x: Array) -> Array:
        out = np.empty_like(x)
        self._model.frozen(-self.h * x, np.zeros_like(x), out)
        return out
