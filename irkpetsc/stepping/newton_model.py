"""What Newton's method needs to know about ``F(t, u, u') = 0``.

``M = ∂F/∂u'`` and ``J = −∂F/∂u``. Arrays are one rank's part of a vector. Methods are collective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.stepping.arnoldi import SharedSpace
from irkpetsc.stepping.base import LINEARISE, Owner, TSProblem, Window
from irkpetsc.stepping.shifts import Shifts
from irkpetsc.stepping.structured import CoupledInverse, Linearisation, StructuredJacobian
from irkpetsc.stepping.transform import Eigenvalue, Group

#: ``tangent(y, k, out)`` sets ``out = M k − J y``: the change in F when u moves by y and u' by k.
Tangent = Callable[[Array, Array, Array], None]


class Model(Owner):
    description: str
    #: Whether Newton should always use `tangent`, and never `frozen`.
    prefers_tangents: bool
    #: Whether `tangent` is exact, and `precondition` good enough to iterate with on its own.
    is_accurate = False
    #: Whether `precondition` inverts the `frozen` tangent exactly.
    is_exact = False
    #: Whether `precondition` does nothing.
    is_identity = False
    #: Present while the problem is linear, one shift is solved exactly, and residuals separate.
    shared_space: SharedSpace | None = None
    #: What `factor` costs, in iterations.
    price = 0.0
    #: The iterations that the user would rather waste than call `factor`.
    lag = 0.0
    #: The limits on Newton's and the Krylov iterations, unless the user sets them.
    most_iterations: tuple[int, int]

    def residual(self, t: float, u: Array, slope: Array, out: Array) -> None:
        raise NotImplementedError

    def tangent(self, t: float, u: Array, slope: Array, units: Array) -> Tangent:
        """The true linearisation at this point. ``units`` are the slopes' typical sizes."""
        raise NotImplementedError

    def factor(self, t: float, h: float, u: Array, slope: Array) -> None:
        """Freeze M and J at this point, and build the preconditioner for steps of ``h``."""
        raise NotImplementedError

    def adopt(self, h: float) -> bool:
        """Factor the frozen Jacobian for steps of ``h`` if need be. False if that fails."""
        raise NotImplementedError

    def frozen(self, y: Array, k: Array, out: Array) -> None:
        """The `Tangent` where `factor` was last called."""
        raise NotImplementedError

    def precondition(self, eigenvalue: Eigenvalue, r: Array, x: Array) -> None:
        """``x ≈ (M − h μ J)⁻¹ r``, on one row for real μ and on two for complex μ."""
        raise NotImplementedError

    def coupled(self, group: Group) -> CoupledInverse | None:
        """What stands for `precondition` on all of a group's stages at once, if anything does."""
        return None

    def view(self, viewer: PETSc.Viewer) -> None:
        raise NotImplementedError


class StructuredModel(Model):
    """``u' = f(t, u)`` with a `StructuredJacobian`."""

    prefers_tangents, is_accurate = False, True
    price = 20
    most_iterations = (60, 300)

    def __init__(
        self, problem: TSProblem, jacobian: StructuredJacobian, groups: list[Group]
    ) -> None:
        super().__init__()
        self.description = f"the {jacobian.name} Jacobian"
        self._problem, self._jacobian, self._groups = problem, jacobian, groups
        self._given, self._sought = self.own(Window(problem)), self.own(Window(problem))
        self._shifts: Shifts | None = None

    def residual(self, t: float, u: Array, slope: Array, out: Array) -> None:
        self._problem.rate(t, u, out)
        np.subtract(slope, out, out=out)

    def _linearise(self, t: float, u: Array) -> Linearisation:
        with LINEARISE:
            return self._jacobian.linearise(t, self._given(u))

    def _apply(self, linearisation: Linearisation, y: Array, k: Array, out: Array) -> None:
        linearisation.multiply(self._given(y), self._sought(out))
        np.subtract(k, out, out=out)

    def tangent(self, t: float, u: Array, slope: Array, units: Array) -> Tangent:
        linearisation = self._linearise(t, u)
        return lambda y, k, out: self._apply(linearisation, y, k, out)

    def factor(self, t: float, h: float, u: Array, slope: Array) -> None:
        self._drop_factors()
        self._shifts = Shifts(self._problem, self._linearise(t, u), self._groups, is_coupled=True)
        self._shifts.adopt(h)

    def adopt(self, h: float) -> bool:
        if self._shifts:
            self._shifts.adopt(h)
        return self._shifts is not None

    def frozen(self, y: Array, k: Array, out: Array) -> None:
        assert self._shifts
        self._apply(self._shifts.linearisation, y, k, out)

    def precondition(self, eigenvalue: Eigenvalue, r: Array, x: Array) -> None:
        assert self._shifts
        self._shifts.precondition(eigenvalue, r, x)

    def coupled(self, group: Group) -> CoupledInverse | None:
        assert self._shifts
        return self._shifts.coupled.get(group.A.tobytes())

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._shifts:
            self._shifts.view(viewer, preconditioners_only=True)

    def _drop_factors(self) -> None:
        if self._shifts:
            self._shifts.destroy()
        self._shifts = None

    def destroy(self) -> None:
        self._drop_factors()
        super().destroy()
