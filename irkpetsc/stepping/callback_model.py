"""Any TS problem, as Newton's method sees it.

The user's own PC is set up on the one real matrix ``S = σ M − J``, just as it would be for a
backward Euler step. It serves every eigenvalue of A, because their moduli lie close together.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.schemes import Tableau
from irkpetsc.stepping.algebraic import check_fitness
from irkpetsc.stepping.arnoldi import SharedSpace
from irkpetsc.stepping.base import EPSILON, FACTOR, TSProblem
from irkpetsc.stepping.direct import LARGEST_DIRECT, Direct
from irkpetsc.stepping.newton_model import Model, Tangent
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.petsc.jacobians import Copy, JacobianSource, is_assembled
from irkpetsc.stepping.scales import Bands
from irkpetsc.stepping.transform import Eigenvalue

#: The preconditioner is kept while the step stays within this factor of the one it was built for.
STEP_RANGE = 1.6
#: M is the difference of S at two shifts. A large ratio keeps a stiff J from drowning it.
SHIFT_RATIO = 1024.0


class GeneralModel(Model):
    most_iterations = (50, 10000)

    def __init__(self, problem: TSProblem, tableau: Tableau, eigenvalues: list[Eigenvalue]) -> None:
        super().__init__()
        self._problem, self._tableau = problem, tableau
        self.source = self.own(JacobianSource(problem))
        self.prefers_tangents = self.source.is_matrix_free
        self.description = (
            "a differenced Jacobian" if self.prefers_tangents else "a frozen Jacobian"
        )
        solution = problem.ts.getSolution()
        self._x, self._y, self._z = (self.own(solution.duplicate()) for _ in range(3))
        self._pc = self.own(problem.ts.getSNES().getKSP().getPC())
        moduli = [abs(eigenvalue) for eigenvalue in eigenvalues if eigenvalue]
        self._typical = math.sqrt(min(moduli) * max(moduli)) if moduli else 1.0
        self._h = self._sigma = 0.0
        self._M = self.own(Copy())
        #: M as the identity or as a matrix, or None if it is known only by differences.
        self._mass: float | PETSc.Mat | None = 1.0
        self._mass_diagonal = np.ones(1)
        self._direct: Direct | None = None
        self._shell: PETSc.Mat | None = None
        self._is_configured = False

    def residual(self, t: float, u: Array, slope: Array, out: Array) -> None:
        self._x.array = u
        if self._problem.is_implicit:
            self._y.array = slope
            self._problem.ts.computeIFunction(t, self._x, self._y, self._z)
            out[:] = self._z.array_r
        else:
            self._problem.ts.computeRHSFunction(t, self._x, self._z)
            np.subtract(slope, self._z.array_r, out=out)

    def tangent(self, t: float, u: Array, slope: Array, units: Array) -> Tangent:
        u, slope, here = u.copy(), slope.copy(), np.empty_like(u)
        self.residual(t, u, slope, here)
        norm, h = self._problem.norm, abs(self._h)
        scale = math.sqrt(EPSILON * self._problem.size)

        def difference(y: Array, k: Array, out: Array) -> None:
            length = norm(y / units) / h + norm(k / units)
            step = scale / length if length else 1.0
            self.residual(t, u + step * y, slope + step * k, out)
            out -= here
            out /= step

        return difference

    def factor(self, t: float, h: float, u: Array, slope: Array) -> None:
        source, is_implicit = self.source, self._problem.is_implicit
        self._h, self._sigma = h, 1 / (h * self._typical)
        self._mass = None if is_implicit else 1.0
        if source.has_no_matrix:
            S = P = None
        else:
            if is_implicit:
                S, _ = source.matrices(t, u, slope, SHIFT_RATIO * self._sigma)
                if is_assembled(S) and not source.is_matrix_free:
                    self._mass = self._M.of(S)
            S, P = source.matrices(t, u, slope, self._sigma)
            if isinstance(self._mass, PETSc.Mat):
                self._mass.axpy(-1.0, S, _structure(self._mass, S))
                self._mass.scale(1 / ((SHIFT_RATIO - 1) * self._sigma))
                self._mass.getDiagonal(self._z)
                self._mass_diagonal = self._z.array_r.copy()
        self._S = None if source.is_matrix_free else S
        if self._S is None or self._mass is None:
            sizes = abs(u / h) + abs(slope)
            bands = Bands(self._problem, sizes)
            units = bands.sizes(sizes)
            self._difference = self.tangent(
                t, u, slope, bands.spread(np.where(units > 0, units, 1 / abs(h)))
            )
        if not self._is_configured:
            if is_implicit:
                check_fitness(self._problem, self._tableau, self._times_M)
            self._configure(S, P)
            self._is_configured = True
        self._P = P
        if self.is_exact:
            M = self._mass if is_implicit else None
            self._direct = Direct(self._problem, S, M, self._sigma, h)
        elif not self.is_identity:
            self._pc.setOperators(*((S, P) if P else (self._stand_in(),) * 2))
        self._set_up_pc()

    def _set_up_pc(self) -> None:
        if not (self.is_exact or self.is_identity):
            with FACTOR:
                self._pc.setUp()
                if hasattr(self._pc, "setUpOnBlocks"):
                    self._pc.setUpOnBlocks()
        if self.shared_space:
            self.shared_space.sigma = self._sigma

    def _stand_in(self) -> PETSc.Mat:
        """S as a shell, for a user's PC that needs no matrix."""
        if self._shell is None:
            self._shell = self.own(self._problem.shell(1, _Differenced(self)))
        self._shell.stateIncrease()
        return self._shell

    def _configure(self, S: PETSc.Mat | None, P: PETSc.Mat | None) -> None:
        """Leave the user's choice of preconditioner alone, or make one that cannot fail."""
        problem, pc = self._problem, self._pc
        is_default = pc.getType() in (None, "ilu" if problem.comm.size == 1 else "bjacobi")
        if is_default and not any(
            name.startswith(("pc_", "sub_")) for name in problem.settings.options
        ):
            if P is None or not is_assembled(P):
                pc.setType("none")
            elif problem.size <= LARGEST_DIRECT and S == P and not self.prefers_tangents:
                self.is_exact = "sbaij" not in P.getType()
            elif P.getType() == "seqdense":
                pc.setType("lu")
        if pc.getType() == "mg" and "pc_mg_galerkin" not in problem.settings.options:
            capi.coarsen_by_galerkin(pc)
        self.is_identity = pc.getType() == "none" and not self.is_exact
        is_linear = problem.ts.getProblemType() == PETSc.TS.ProblemType.LINEAR
        is_factored = pc.getType() in ("lu", "cholesky", "redundant") and S == P
        if is_linear and is_factored and not self.prefers_tangents:
            self.shared_space = SharedSpace(problem, self._sigma, self._apply_pc, self._times_M)
        self.price = self.source.evaluations / self._tableau.stages + (
            10 if self.prefers_tangents else 0 if self.is_exact else 3
        )

    def adopt(self, h: float) -> bool:
        self._h, sigma = h, 1 / (h * self._typical)
        if self._direct:
            self._direct.adopt(h)
        elif not 1 / STEP_RANGE <= self._sigma / sigma <= STEP_RANGE:
            if not (self._S and self._mass and is_assembled(self._S) and is_assembled(self._P)):
                return False
            assert self._P is not None
            for matrix in [self._S] if self._S == self._P else [self._S, self._P]:
                if isinstance(self._mass, PETSc.Mat):
                    matrix.axpy(sigma - self._sigma, self._mass, _structure(matrix, self._mass))
                else:
                    matrix.shift(sigma - self._sigma)
            self._sigma = sigma
            self._set_up_pc()
        return True

    def _multiply(self, matrix: PETSc.Mat, x: Array) -> Array:
        self._x.array = x
        matrix.mult(self._x, self._z)
        return np.asarray(self._z.array_r)

    def _times_M(self, x: Array) -> Array:
        if isinstance(self._mass, PETSc.Mat):
            return self._multiply(self._mass, x).copy()
        if self._mass is not None:
            return np.asarray(self._mass * x)
        out = np.empty_like(x)
        self._difference(np.zeros_like(x), x, out)
        return out

    def frozen(self, y: Array, k: Array, out: Array) -> None:
        if self._S is None:
            self._difference(y, k, out)
        else:
            np.add(self._times_M(k - self._sigma * y), self._multiply(self._S, y), out=out)

    def _apply_pc(self, r: Array, x: Array) -> None:
        self._x.array = r
        self._pc.apply(self._x, self._z)
        x[:] = self._z.array_r

    def precondition(self, eigenvalue: Eigenvalue, r: Array, x: Array) -> None:
        if self._direct:
            return self._direct.solve(eigenvalue, r, x)
        if not eigenvalue:
            np.divide(r, np.where(self._mass_diagonal == 0, 1.0, self._mass_diagonal), out=x)
            return None
        # Divided by h μ, the system is ((η + iβ) M − J) x = (η + iβ) r.
        shift = 1 / (self._h * eigenvalue)
        if len(r) == 1:
            return self._apply_pc(shift * r[0], x[0])
        # With this ν, the block triangle [[S, 0], [ν M, S]] leaves the eigenvalues 1 and
        # ((z + η)² + β²) / (z + σ)², where z runs over the spectrum of −M⁻¹J.
        eta, beta = shift.real, shift.imag
        gap = eta - self._sigma
        nu = beta + gap**2 / beta if abs(gap) < 4 * abs(beta) else beta
        self._apply_pc(eta * r[0] - beta * r[1], x[0])
        self._apply_pc(beta * r[0] + eta * r[1] - nu * self._times_M(x[0]), x[1])

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.is_exact:
            viewer.printfASCII("Shifted systems: LU with pivoting, on every rank\n")
        elif self._is_configured:
            viewer.printfASCII(f"Shifted systems: preconditioned at the shift {self._sigma:g} by\n")
            self._pc.view(viewer)


class _Differenced:
    """``σ M − J`` with no matrix behind it."""

    def __init__(self, model: GeneralModel) -> None:
        self._model = model

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._model.frozen(x.array_r, self._model._sigma * x.array_r, y.array)


def _structure(one: PETSc.Mat, other: PETSc.Mat) -> int:
    """How two evaluations of the same Jacobian compare."""
    same = one.getInfo()["nz_used"] == other.getInfo()["nz_used"]
    kinds = PETSc.Mat.Structure
    return int(kinds.SAME_NONZERO_PATTERN if same else kinds.DIFFERENT_NONZERO_PATTERN)
