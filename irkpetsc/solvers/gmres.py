"""GMRES as a PETSc KSP type, in complex arithmetic where the shift is complex.

PETSc's own would see a complex system as a real one of twice the size, whose spectrum also holds
the conjugates, and would pass over each basis vector several more times.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.grid.operator import Operator
from irkpetsc.kernels.jit import kernel

ORTHOGONALISE_EVENT = PETSc.Log.Event("IRKOrthogonalise")

RESTART = 30
#: Doubles handled at a time, so that the vector being changed stays in the first cache.
BLOCK = 512


def reordering_kernel(function: Callable[..., Any]) -> Any:
    """A sum vectorises only if its terms may be added in another order."""
    compiled = kernel(function)
    compiled.targetoptions["fastmath"] = {"reassoc", "contract"}
    return compiled


@reordering_kernel
def _inner_products(basis: Array, w: Array) -> Array:
    """Of each basis vector with ``w``. A vector has one part if real, and two if complex."""
    products = np.zeros(len(basis), np.complex128)
    for start in range(0, w.shape[1], BLOCK):
        x, y = w[0, start : start + BLOCK], w[-1, start : start + BLOCK]
        for k in range(len(basis)):
            a, b = basis[k, 0, start : start + BLOCK], basis[k, -1, start : start + BLOCK]
            real = imaginary = 0.0
            if len(w) == 1:
                for i in range(len(x)):
                    real += a[i] * x[i]
            else:
                for i in range(len(x)):
                    real += a[i] * x[i] + b[i] * y[i]
                    imaginary += a[i] * y[i] - b[i] * x[i]
            products[k] += complex(real, imaginary)
    return products


@reordering_kernel
def _combine(basis: Array, weights: Array, w: Array, add: bool) -> float:
    """Set ``w`` to a combination of the basis, or add that to it. Returns its squared norm."""
    square = 0.0
    for start in range(0, w.shape[1], BLOCK):
        x, y = w[0, start : start + BLOCK], w[-1, start : start + BLOCK]
        if not add:
            x[:] = y[:] = 0.0
        for k in range(len(basis)):
            a, b = basis[k, 0, start : start + BLOCK], basis[k, -1, start : start + BLOCK]
            real, imaginary = weights[k].real, weights[k].imag
            if len(w) == 1:
                for i in range(len(x)):
                    x[i] += real * a[i]
            else:
                for i in range(len(x)):
                    x[i] += real * a[i] - imaginary * b[i]
                    y[i] += real * b[i] + imaginary * a[i]
        for part in range(len(w)):
            z = w[part, start : start + BLOCK]
            for i in range(len(z)):
                square += z[i] * z[i]
    return square


class Preconditioned(Protocol):
    """A system ``A x = b`` as ``K y = enter(b)``, with ``x = leave(sum of directions)``.

    Arguments are states. If `is_split`, then ``K = I - advance`` and the directions are the basis
    itself. Otherwise ``K = advance``, which also gives each direction. `contraction` bounds the
    norm of ``I - K`` by an estimate, and is infinite if there is none.
    """

    operator: Operator

    @property
    def is_split(self) -> bool: ...
    @property
    def contraction(self) -> float: ...
    def multiply(self, x: Array, result: Array) -> None: ...
    def enter(self, rhs: Array, result: Array) -> None: ...
    def advance(self, v: Array, direction: Array, result: Array) -> None: ...
    def leave(self, y: Array, result: Array) -> None: ...


class Gmres:
    """The context of a ``python`` KSP. Its tolerances, monitors and reasons are PETSc's."""

    def __init__(self, system: Preconditioned) -> None:
        self.system, self.comm = system, system.operator.grid.comm

    def view(self, _: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        side = "split between the two factors" if self.system.is_split else "on the right"
        viewer.printfASCII(f"  gmres, restart {RESTART}, preconditioned {side}\n")

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        operator, system = self.system.operator, self.system
        rhs, solution = operator.view(b), operator.view(x, writable=True)
        basis, directions = operator.workspace.krylov_space(RESTART + 2, len(rhs))
        if system.is_split:
            directions = basis
        ksp.setIterationNumber(0)
        has_guess = ksp.getInitialGuessNonzero()
        while True:
            if has_guess:
                system.multiply(solution, basis[1])
                np.subtract(rhs, basis[1], out=basis[1])
            system.enter(basis[1] if has_guess else rhs, basis[0])
            weights = self._cycle(ksp, basis, directions)
            update, spare = basis[len(weights)], basis[0 if len(weights) else 1]
            with ORTHOGONALISE_EVENT:
                _combine(_flat(directions[: len(weights)]), weights, _flat(update), False)
            system.leave(update, spare if has_guess else solution)
            if has_guess:
                solution += spare
            if ksp.getConvergedReason():
                return
            has_guess = True

    def _cycle(self, ksp: PETSc.KSP, basis: Array, directions: Array) -> Array:
        """Iterate up to a restart, and return the weights of the directions.

        The basis is orthogonal but not normalised, which saves a pass over each vector. Where
        ``I - K`` is small, adding the last residual to the solution multiplies it by ``I - K``,
        which is as good as an iteration and costs nothing.
        """
        flat, is_split = _flat(basis), self.system.is_split
        norms = np.zeros(RESTART + 1)
        norms[0] = np.sqrt(self._sum(_inner_products(flat[:1], flat[0]))[0].real)
        problem = LeastSquares(norms[0])
        done = self._has_ended(ksp, norms[0], is_new=ksp.getIterationNumber() == 0)
        size, contraction = 0, self.system.contraction
        while not done and size < RESTART:
            self.system.advance(basis[size], directions[size], basis[size + 1])
            size += 1
            with ORTHOGONALISE_EVENT, np.errstate(all="ignore"):
                products = self._sum(_inner_products(flat[:size], flat[size])) / norms[:size]
                square = _combine(flat[:size], -products / norms[:size], flat[size], True)
                norms[size] = np.sqrt(self._sum(np.array([square]))[0])
                column = np.append(products, norms[size]) / norms[size - 1]
                if is_split:
                    contraction = max(contraction, float(np.linalg.norm(column)))
                    column = np.eye(size + 1)[size - 1] - column
                residual = problem.extend(column)
            ksp.setIterationNumber(ksp.getIterationNumber() + 1)
            done = self._has_ended(ksp, residual * min(contraction, 1), is_new=True)
        weights = problem.solution()
        if contraction < 1 and norms[size]:
            weights = np.append(weights, 0) + problem.residual()
        return weights / norms[: len(weights)]

    def _sum(self, values: Array) -> Array:
        self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def _has_ended(self, ksp: PETSc.KSP, residual: float, is_new: bool) -> bool:
        if not np.isfinite(residual):
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_NANORINF)
            return True
        count = ksp.getIterationNumber()
        ksp.setResidualNorm(residual)
        if is_new:
            ksp.logConvergenceHistory(residual)
            ksp.monitor(count, residual)
        reason = ksp.callConvergenceTest(count, residual)
        if not reason and count >= ksp.max_it:
            reason = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        ksp.setConvergedReason(reason)
        return bool(reason)


def _flat(states: Array) -> Array:
    return states.reshape(*states.shape[:-2], states.shape[-2] * states.shape[-1])


class LeastSquares:
    """``min |norm e1 - H y|`` for a Hessenberg H that grows by a column at a time."""

    def __init__(self, norm: float) -> None:
        self._rotation = np.eye(RESTART + 1, dtype=complex)
        self._triangle = np.zeros((RESTART, RESTART), complex)
        self._norm, self._size = norm, 0

    def extend(self, column: Array) -> float:
        """Add a column, and return the least residual."""
        k, Q = self._size, self._rotation
        column = Q[: k + 2, : k + 2] @ column
        length = np.hypot(abs(column[k]), abs(column[k + 1]))
        c, s = column[k] / length, column[k + 1] / length
        Q[k : k + 2] = np.array([[c.conjugate(), s.conjugate()], [-s, c]]) @ Q[k : k + 2]
        self._triangle[:k, k], self._triangle[k, k] = column[:k], length
        self._size += 1
        return float(self._norm * abs(Q[k + 1, 0]))

    def residual(self) -> Array:
        last = self._rotation[self._size, : self._size + 1]
        return self._norm * last[0] * last.conj()

    def solution(self) -> Array:
        triangle = self._triangle[: self._size, : self._size]
        if not np.isfinite(triangle).all():
            return np.full(self._size, np.nan, complex)
        return np.linalg.solve(triangle, self._norm * self._rotation[: self._size, 0])
