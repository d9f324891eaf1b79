"""The shifted systems of a `StructuredJacobian`, each behind a KSP of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.stepping.base import (
    FACTOR,
    Owner,
    StepFailure,
    TSProblem,
    Window,
    linear_failure,
    same_step,
)
from irkpetsc.stepping.petsc import counters
from irkpetsc.stepping.structured import CoupledInverse, Couples, Linearisation, ShiftedSystem
from irkpetsc.stepping.transform import Eigenvalue, Group


class Shifts(Owner):
    """``I − h μ J`` for one J, factored for each eigenvalue μ for as long as h stays.

    With ``is_coupled`` only preconditioners are wanted, and one may serve a whole group.
    """

    def __init__(
        self,
        problem: TSProblem,
        linearisation: Linearisation,
        groups: Sequence[Group],
        is_coupled: bool = False,
    ) -> None:
        super().__init__()
        self.problem, self.linearisation, self.h = problem, linearisation, 0.0
        self._groups, self._factors = groups, self.own(Owner())
        self._is_coupled = is_coupled and "pc_type" not in problem.settings.options
        #: By the bytes of a group's A.
        self.coupled: dict[bytes, CoupledInverse] = {}
        self._systems: dict[Eigenvalue, tuple[ShiftedSystem, PETSc.KSP]] = {}
        self._given = {rows: self.own(Window(problem, rows)) for rows in (1, 2)}
        self._sought = {rows: self.own(Window(problem, rows)) for rows in (1, 2)}

    def adopt(self, h: float) -> None:
        if not same_step(h, self.h):
            self._factors.destroy()
            self._systems, self.coupled, self.h = {}, {}, h
            for group in self._groups:
                if not self._couple(group):
                    for _, eigenvalue in group.transform.blocks:
                        self.factor(eigenvalue)

    def _couple(self, group: Group) -> bool:
        key, linearisation = group.A.tobytes(), self.linearisation
        is_wanted = self._is_coupled and group.transform.is_diagonal and group.A.any()
        if is_wanted and key not in self.coupled and isinstance(linearisation, Couples):
            with FACTOR:
                if inverse := linearisation.coupled(self.h * group.A):
                    self.coupled[key] = self._factors.own(inverse)
        return key in self.coupled

    def factor(self, eigenvalue: Eigenvalue) -> None:
        if eigenvalue and eigenvalue not in self._systems:
            with FACTOR:
                system = self._factors.own(self.linearisation.shifted(self.h * eigenvalue))
                ksp = self._factors.own(self.problem.settings.new_ksp(self.problem.comm))
                system.attach(ksp)
                ksp.setFromOptions()
                ksp.setUp()
            self._systems[eigenvalue] = system, ksp

    def times_hJ(self, x: Array) -> Array:
        y = np.empty_like(x)
        self.linearisation.multiply(self._given[1](x), self._sought[1](y))
        y *= self.h
        return y

    def precondition(self, eigenvalue: Eigenvalue, r: Array, x: Array) -> None:
        if not eigenvalue:
            return np.copyto(x, r)
        self.factor(eigenvalue)
        system, ksp = self._systems[eigenvalue]
        system.precondition(ksp, self._given[len(r)](r), self._sought[len(r)](x))

    def solve(self, eigenvalue: Eigenvalue, r: Array, x: Array) -> None:
        if not eigenvalue:
            return np.copyto(x, r)
        self.factor(eigenvalue)
        system, ksp = self._systems[eigenvalue]
        if ksp.getInitialGuessNonzero():
            x.fill(0)
        system.solve(ksp, self._given[len(r)](r), self._sought[len(r)](x))
        counters.add(self.problem.ts, "KSPIterations", ksp.getIterationNumber())
        if ksp.getConvergedReason() < 0:
            raise linear_failure(ksp)
        untested = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS
        if untested and self.problem.settings.options & {"ksp_type", "pc_type", "ksp_norm_type"}:
            self._verify(eigenvalue, r, x, max(ksp.rtol, 1e-8))

    def _verify(self, eigenvalue: Eigenvalue, r: Array, x: Array, rtol: float) -> None:
        """``preonly`` reports success whether or not its preconditioner is exact."""
        parts = np.array([1, 1j][: len(r)])
        hJx = np.array([self.times_hJ(row) for row in x])
        residual = self.problem.norm(abs(parts @ (r - x) + eigenvalue * (parts @ hJx)))
        if not residual <= rtol * self.problem.norm(r):
            raise StepFailure(
                "The chosen -ksp_type tests no residual, and the preconditioner is not exact"
            )

    def view(self, viewer: PETSc.Viewer, preconditioners_only: bool = False) -> None:
        for inverse in self.coupled.values():
            viewer.printfASCII(f"All stages of a group together, by {inverse.describe()}\n")
        for eigenvalue, (_, ksp) in self._systems.items():
            viewer.printfASCII(f"Shifted system for the eigenvalue {eigenvalue:.6g} of A:\n")
            (ksp.getPC() if preconditioners_only else ksp).view(viewer)
