"""``F(t, u, u', u'') = 0`` as Newton's method sees it: a state of u followed by ``v = u'``.

Every linear solve eliminates one half, which is the Nyström form. With ``M = ∂F/∂u''``,
``C = ∂F/∂u'`` and ``K = ∂F/∂u``, that leaves ``S = σ² M + σ C + K``, as large as the user's matrix.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.base import TSProblem
from irkpetsc.stepping.callback_model import GeneralModel
from irkpetsc.stepping.direct import Direct
from irkpetsc.stepping.transform import Eigenvalue


def _halves(x: Array) -> Array:
    return x.reshape(2, len(x) // 2)


class SecondOrderModel(GeneralModel):
    def __init__(self, problem: TSProblem, tableau: Tableau, eigenvalues: list[Eigenvalue]) -> None:
        super().__init__(problem, tableau, eigenvalues)
        self.description += ", in Nyström form"
        self._acceleration = self.own(self._x.duplicate())

    def residual(self, t: float, u: Array, slope: Array, out: Array) -> None:
        (self._x.array, v), (rate, self._acceleration.array) = _halves(u), _halves(slope)
        self._y.array = v
        self._problem.reach(t)
        self._problem.ts.computeI2Function(t, self._x, self._y, self._acceleration, self._z)
        out[: len(v)], out[len(v) :] = rate - v, self._z.array_r

    def _derivatives(self, u: Array, slope: Array) -> list[Array]:
        return [*_halves(u), _halves(slope)[1]]

    def _times_M(self, x: Array) -> Array:
        if not self._parts:
            return super()._times_M(x)
        u, v = _halves(x)
        return np.concatenate([u, self._multiply(self._parts[1], v)])

    def _users_M(self, x: Array) -> Array:
        return np.asarray(_halves(self._times_M(np.tile(x, 2)))[1])

    def _force(self, u: Array, v: Array, acceleration: Array) -> Array:
        """``K u + C v + M acceleration``."""
        if self._S is None or not self._parts:
            out = np.empty(2 * len(u))
            self._difference(np.concatenate([u, v]), np.concatenate([v, acceleration]), out)
            return out[len(u) :]
        (C, M), sigma = self._parts, self._sigma
        force = self._multiply(M, acceleration - sigma**2 * u).copy()
        force += self._multiply(C, v - sigma * u)
        force += self._multiply(self._S, u)
        return force

    def frozen(self, y: Array, k: Array, out: Array) -> None:
        (u, v), (rate, acceleration) = _halves(y), _halves(k)
        out[: len(u)], out[len(u) :] = rate - v, self._force(u, v, acceleration)

    def times_S(self, x: Array, out: Array) -> None:
        out[:] = self._force(x, self._sigma * x, self._sigma**2 * x)

    def _apply_pc(self, r: Array, x: Array) -> None:
        (gap, load), (u, v), sigma = _halves(r), _halves(x), self._sigma
        super()._apply_pc(load + self._force(0 * gap, gap, sigma * gap), u)
        v[:] = sigma * u - gap

    def _solve_exactly(self, direct: Direct, eigenvalue: Eigenvalue, r: Array, x: Array) -> None:
        n, g, parts = r.shape[1] // 2, self._h * eigenvalue, np.array([1, 1j][: len(r)])

        def times_g(rows: Array) -> Array:
            product = g * (parts @ rows)
            return np.array([product.real, product.imag][: len(rows)])

        zero = np.zeros(n)
        load = r[:, n:] - times_g(np.array([self._force(gap, zero, zero) for gap in r[:, :n]]))
        direct.solve(eigenvalue, load, x[:, n:])
        x[:, :n] = r[:, :n] + times_g(x[:, n:])

    def _diagonal(self, M: PETSc.Mat) -> Array:
        diagonal = super()._diagonal(M)
        return np.concatenate([np.ones_like(diagonal), diagonal])

    def _find_index_two(self) -> Array | None:
        """The velocity of an unknown that is prescribed, as on a Dirichlet row."""
        if not self._parts:
            return None
        probe = self._problem.probe()[: self._problem.user_sizes[0]]
        found = sum(abs(self._multiply(matrix, probe)) for matrix in self._parts) == 0
        return np.concatenate([np.zeros_like(found), found])
