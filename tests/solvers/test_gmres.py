"""Our GMRES on dense systems, against LAPACK and against the residuals that it must attain."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from irkpetsc.grid.operator import Workspace
from irkpetsc.solvers.gmres import RESTART, Gmres

N = 80
RNG = np.random.default_rng(0)
NOISE = (RNG.normal(size=(N, N)) + 1j * RNG.normal(size=(N, N))) / np.sqrt(2 * N)
RHS = RNG.normal(size=N) + 1j * RNG.normal(size=N)


def joined(state):
    return np.array([1, 1j][: len(state)]) @ state.reshape(len(state), N)


def store(values, state):
    state[:, 0] = [values.real, values.imag][: len(state)]


class Dense:
    """``A = I - T``, either split, or preconditioned on the right by its diagonal."""

    def __init__(self, T, is_split):
        self.T, self.A, self.is_split = T, np.eye(N) - T, is_split
        self.contraction = np.linalg.norm(T, 2) if is_split else np.inf
        grid = SimpleNamespace(comm=MPI.COMM_SELF, size=N)

        def view(vector, writable=False):
            return (vector.array_w if writable else vector.array_r).reshape(-1, 1, N)

        self.operator = SimpleNamespace(grid=grid, workspace=Workspace(grid, 1), view=view)

    def multiply(self, x, result):
        store(self.A @ joined(x), result)

    def enter(self, rhs, result):
        result[...] = rhs

    leave = enter

    def advance(self, v, direction, result):
        if self.is_split:
            store(self.T @ joined(v), result)
        else:
            store(joined(v) / np.diag(self.A), direction)
            self.multiply(direction, result)


def solved(system, rhs, guess=None, **tolerances):
    parts = 2 if np.iscomplexobj(rhs) else 1
    b, x = (PETSc.Vec().createSeq(parts * N) for _ in range(2))
    store(rhs, system.operator.view(b, True))
    matrix = PETSc.Mat().createPython([parts * N] * 2, object(), comm=PETSc.COMM_SELF)
    matrix.setUp()
    ksp, history = PETSc.KSP().createPython(Gmres(system), PETSc.COMM_SELF), []
    ksp.setOperators(matrix)
    ksp.getPC().setType("none")
    ksp.setTolerances(**{"rtol": 1e-12} | tolerances)
    ksp.setMonitor(lambda _, count, residual: history.append(residual))
    if guess is not None:
        store(guess, system.operator.view(x, True))
        ksp.setInitialGuessNonzero(True)
    ksp.solve(b, x)
    found = joined(system.operator.view(x)), ksp.getConvergedReason(), history
    for thing in (ksp, matrix, b, x):
        thing.destroy()
    return found


@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize("size", [0.01, 0.8])
def test_the_solution_is_lapacks_with_and_without_restarts(part, is_split, size):
    system, rhs = Dense(size * part(NOISE), is_split), part(RHS)
    x, reason, history = solved(system, rhs)
    assert reason > 0
    assert (len(history) > RESTART + 1) == (size > 0.1)
    assert x == pytest.approx(np.linalg.solve(system.A, rhs), abs=1e-10)


def test_each_residual_is_the_least_in_its_krylov_space():
    system = Dense(0.5 * NOISE, False)
    K = system.A / np.diag(system.A)
    images = np.array([np.linalg.matrix_power(K, k) @ RHS for k in range(1, 7)]).T
    least = [np.sqrt(np.linalg.lstsq(images[:, :k], RHS, rcond=None)[1][0]) for k in range(1, 7)]
    assert solved(system, RHS)[2][1:7] == pytest.approx(least, rel=1e-9)


def test_a_guess_is_improved_and_a_zero_right_side_needs_no_iteration():
    system = Dense(0.5 * NOISE, False)
    exact = np.linalg.solve(system.A, RHS)
    x, _, history = solved(system, RHS, exact + 1e-9)
    assert x == pytest.approx(exact, abs=1e-10)
    assert len(history) < len(solved(system, RHS)[2]) / 2
    x, reason, history = solved(system, 0 * RHS)
    assert (abs(x).max(), reason > 0, history) == (0, True, [0])


def test_a_failure_has_its_reason():
    reasons = PETSc.KSP.ConvergedReason
    assert solved(Dense(0.8 * NOISE, False), RHS, max_it=3)[1] == reasons.DIVERGED_MAX_IT
    broken = Dense(NOISE, False)
    broken.A[3, 4] = np.nan
    assert solved(broken, RHS)[1] == reasons.DIVERGED_NANORINF
