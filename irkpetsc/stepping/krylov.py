"""The linear system of one Newton iteration, on a group of stages."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.stepping.arnoldi import Term, separate
from irkpetsc.stepping.base import (
    PRECONDITION,
    Owner,
    StepFailure,
    TSProblem,
    Window,
    linear_failure,
)
from irkpetsc.stepping.newton_model import Model, Tangent
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.petsc.options import GMRES_TYPES
from irkpetsc.stepping.transform import Group

# The coupled system is not symmetric, and a direct solver for one shift does not invert it.
_UNSUITED = {"preonly", "none", "chebyshev", "cr", "pipecr", "minres", "symmlq", "bicg", "lsqr"}
# PC_SIDE_DEFAULT and KSP_NORM_DEFAULT
_DEFAULT = -1
#: The iterations after which a solve must first show that it is getting somewhere.
TRIAL = 60


def is_suited(ksp_type: str | None) -> bool:
    """Whether the user's KSP type can solve the coupled system."""
    return bool(ksp_type and ksp_type not in _UNSUITED and "cg" not in ksp_type.replace("bcgs", ""))


def _imitate(users: PETSc.KSP, ksp: PETSc.KSP) -> None:
    """Copy what a program can set on a KSP of the same type."""
    ksp.setPCSide(users.getPCSide())
    ksp.setNormType(users.getNormType())
    if users.getType() in GMRES_TYPES:
        ksp.setGMRESRestart(capi.get("KSPGMRESGetRestart", users, capi.Int))
    if test := users.getConvergenceTest():
        ksp.setConvergenceTest(*test)


class StageSystem(Owner):
    """``I ⊗ M − h A ⊗ J``, behind ``ksp``."""

    group: Group
    h: float
    tangents: list[Tangent]

    def __init__(self, problem: TSProblem, model: Model, size: int, ksp: PETSc.KSP) -> None:
        super().__init__()
        self._problem, self._model, self.size, self.ksp = problem, model, size, self.own(ksp)
        self.matrix, self._work = (
            self.own(problem.shell(size, SimpleNamespace(mult=self.mult))),
            problem.array(size),
        )
        self._given, self._sought = (self.own(Window(problem, size)) for _ in range(2))
        #: The iterations of the last solve.
        self.iterations = 0
        self._weights: Array | None = None
        self._shaped: Callable[[Array], Array] | None = None
        self._is_once = False
        self._separated: tuple[list[Term], float] | None = None
        self._may_change = not is_suited(problem.settings.ksp_type)
        self._is_free = self._may_change and not any("ksp_" in n for n in problem.settings.chosen)

    @property
    def applies_once(self) -> bool:
        """Whether a frozen Jacobian needs no Krylov method around its preconditioner."""
        return self._model.is_exact or (self._model.is_accurate and self._is_free)

    def configure(self, read_options: Callable[[], None]) -> None:
        """Set up the KSP. The options for the PC are meant for the shifted systems instead."""
        settings, ksp, pc = self._problem.settings, self.ksp, self.ksp.getPC()
        ksp.setOperators(self.matrix)
        pc.setOptionsPrefix(f"{settings.prefix}irkpetsc_stages_")
        ksp.setType(settings.ksp_type or "fgmres")
        settings.limit(ksp, self._model.most_iterations[1])
        if not self._may_change and self._problem.structure is None:
            _imitate(self._problem.ts.getSNES().getKSP(), ksp)
        read_options()
        if not is_suited(ksp.getType()):
            ksp.setType("fgmres")
            ksp.setPCSide(_DEFAULT)
            ksp.setNormType(_DEFAULT)
        self._krylov_type = ksp.getType()
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(apply=self.apply))

    def weigh(self, shaped: Callable[[Array], Array] | None, weights: Array | None) -> None:
        """Scale the rows for Krylov solves, by weights that broadcast against ``shaped`` stages."""
        self._shaped = shaped
        self._weights = None if "ksp_atol" in self._problem.settings.chosen else weights

    def _scaled(self, stages: Array, power: int, out: Array | None = None) -> Array:
        if self._weights is None or self._shaped is None or self._is_once:
            return stages
        out = np.empty_like(stages) if out is None else out
        np.multiply(self._shaped(stages), self._weights**power, out=self._shaped(out))
        return out

    def solve(
        self,
        rhs: Array,
        out: Array,
        forcing: float | None,
        is_frozen: bool = True,
        is_first: bool = False,
    ) -> None:
        """To the relative tolerance ``forcing``, or with none by one use of the preconditioner."""
        problem, ksp = self._problem, self.ksp
        if (allowed := problem.allowance - problem.krylov_iterations) < 1:
            raise StepFailure("The solves have used up their allowance")
        if forcing and is_frozen and self._may_change:
            self._separate(rhs, forcing, is_first)
        self._is_once = forcing is None or self._separated is not None
        if self._may_change:
            ksp.setType("preonly" if self._is_once else self._krylov_type)
        if not self._is_once:
            ksp.setTolerances(rtol=problem.settings.chosen.get("ksp_rtol", forcing))
        given, sought, limit = self._given(self._scaled(rhs, 1)), self._sought(out), ksp.max_it
        usual, limit = limit, int(min(limit, allowed))
        self.iterations, left = 0, 0.0 if self._is_once else given.norm()
        try:
            while self.iterations < limit:
                ksp.setTolerances(max_it=min(limit - self.iterations, TRIAL + self.iterations))
                ksp.setInitialGuessNonzero(self.iterations > 0)
                ksp.solve(given, sought)
                self.iterations += (count := ksp.getIterationNumber())
                if self._is_once or count < ksp.max_it or ksp.getConvergedReason() > 0:
                    break
                # Go on only if, at this pace, the limit leaves time to gain two more digits.
                before, left = left, ksp.getResidualNorm()
                if not min(left / before, 1) ** ((limit - self.iterations) / count) < 1e-2:
                    break
        finally:
            ksp.setTolerances(max_it=usual)
            self._separated, self._is_once = None, False
        problem.count_krylov(self.iterations)
        if ksp.getConvergedReason() < 0:
            ksp.setIterationNumber(self.iterations)
            raise linear_failure(ksp)

    def _separate(self, rhs: Array, forcing: float, is_first: bool) -> None:
        """Hand the right side to the model's shared space, if it has one and that will pay."""
        settings, model = self._problem.settings, self._model
        if not model.shared_space or self.size == 1:
            return
        if is_first:  # The first correction is the whole change over the step.
            forcing = 1e-5 if self._problem.is_adaptive else 0.1 * settings.rtol
            forcing = (
                0.1 * settings.chosen.get("snes_rtol", 1e-8)
                if settings.has_snes_tolerances
                else forcing
            )
        else:
            forcing = max(forcing, 1e-2)
        if terms := separate(self._problem, rhs, forcing):
            self._separated = terms, max(forcing, 1e-13)
        elif is_first:
            model.shared_space = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        slopes, out = self._problem.rows(x, self.size, True), self._problem.rows(y, self.size)
        stages = np.matmul(self.h * self.group.A, slopes, out=self._work)
        for tangent, *rows in zip(self.tangents, stages, slopes, out, strict=True):
            tangent(*rows)
        self._scaled(out, 1, out)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        given, out = self._problem.rows(r, self.size, True), self._problem.rows(x, self.size)
        if self._separated and self._model.shared_space:
            with PRECONDITION, np.errstate(all="ignore"):
                solves = self._model.shared_space.solve(
                    self.h * self.group.A, *self._separated, out
                )
            # The KSP itself counts one.
            self._problem.count_krylov(solves - 1)
        else:
            self.precondition(self._scaled(given, -1), out)

    def precondition(self, r: Array, x: Array) -> None:
        """A zero pivot gives values that are not finite, which the caller then meets."""
        if self._model.is_identity:
            return np.copyto(x, r)
        with PRECONDITION, np.errstate(all="ignore"):
            if inverse := self._model.coupled(self.group):
                return inverse.precondition(r, x)
            self.group.transform.solve(r, x, self._model.precondition, self._times_hJ, self._work)

    def _times_hJ(self, x: Array) -> Array:
        out = np.empty_like(x)
        self._model.frozen(-self.h * x, np.zeros_like(x), out)
        return out
