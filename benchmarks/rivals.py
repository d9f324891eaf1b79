"""Other people's integrators on ``convection2d``, each given the assembled sparse matrix."""

from __future__ import annotations

import subprocess
import tempfile
import time
from functools import cached_property
from pathlib import Path

import numpy as np
from harness import Timing
from petsc4py import PETSc
from scipy import sparse
from scipy.integrate import solve_ivp

from irkpetsc import load_problem
from irkpetsc.arrays import Array
from irkpetsc.stencils.interior import load_stencil


class Convection:
    """``u' = J u`` with ``fds13p`` on the default grid, built with NumPy alone."""

    def __init__(self, n: int = 600, t_end: float = 7.2) -> None:
        problem = load_problem("convection2d")
        self.n, self.t_end, self.h = n, t_end, problem.axes[0].end / n
        self.speed = problem.parameters["cx"]
        x = self.h * np.arange(n)
        self.initial, self.final = (problem.exact(t, x, x[:, None]).ravel() for t in (0, t_end))

    def error(self, u: Array) -> float:
        return float(np.sqrt(np.mean((u - self.final) ** 2)))

    def assemble(self) -> sparse.csr_matrix:
        """The diagonal is stored, though zero, because implicit methods shift it."""
        n, row = self.n, np.array(load_stencil("fds13p").rhs)
        offsets = np.arange(len(row), dtype=np.int32) - len(row) // 2
        index = np.arange(n, dtype=np.int32)
        near, off = (index[:, None] + offsets) % n, offsets != 0
        along_x = n * index[:, None, None] + near
        along_y = n * near[:, None, off] + index[:, None]
        columns = np.concatenate([along_x, along_y], axis=2)
        values = np.tile(-self.speed / self.h * np.append(row, row[off]), n * n)
        starts = np.arange(n * n + 1, dtype=np.int32) * columns.shape[2]
        matrix = sparse.csr_matrix((values, columns.ravel(), starts))
        matrix.sort_indices()
        return matrix

    @cached_property
    def matrix(self) -> sparse.csr_matrix:
        return self.assemble()

    def petsc(self, options: str, steps: int) -> Timing:
        """A stock TS with fixed steps. Set-up is the assembly of the matrix."""
        began = time.perf_counter()
        rows = self.assemble()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        J = PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF)
        setup = time.perf_counter() - began

        database = PETSc.Options()
        database.prefixPush("rival_")
        database.insertString(f"-ts_adapt_type none {options}")
        database.prefixPop()
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setOptionsPrefix("rival_")
        ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
        ts.setRHSFunction(lambda ts, t, u, f: J.mult(u, f))
        shifted = J.copy()
        ts.setRHSJacobian(lambda ts, t, u, A, P: J.copy(A, structure=True), shifted, shifted)
        ts.setTimeStep(self.t_end / steps)
        ts.setMaxSteps(steps)
        ts.setMaxTime(2 * self.t_end)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        u = J.createVecRight()
        u.array[:] = self.initial
        try:
            ts.setFromOptions()
            began = time.perf_counter()
            ts.solve(u)
            solve = time.perf_counter() - began
            return Timing(setup, solve, self.error(u.array_r))
        finally:
            for name in [name for name in database.getAll() if name.startswith("rival_")]:
                database.delValue(name)
            for item in (ts, u, J, shifted):
                item.destroy()

    def scipy(self, method: str, tolerance: float) -> Timing:
        J, began = self.matrix, time.perf_counter()
        solution = solve_ivp(
            lambda t, u: J @ u,
            (0, self.t_end),
            self.initial,
            method,
            t_eval=[self.t_end],
            rtol=tolerance,
            atol=tolerance,
        )
        return Timing(0.0, time.perf_counter() - began, self.error(solution.y[:, -1]))

    def arkode(self, python: str, table: str, steps: int) -> Timing:
        """Fixed steps of ERKStep, in an interpreter of its own."""
        with tempfile.TemporaryDirectory() as folder:
            sparse.save_npz(Path(folder, "matrix.npz"), self.matrix, compressed=False)
            np.save(Path(folder, "state.npy"), self.initial)
            script = Path(__file__).with_name("arkode.py")
            command = [python, "-I", script, folder, table, str(steps), str(self.t_end)]
            seconds = float(subprocess.check_output(command, text=True))
            return Timing(0.0, seconds, self.error(np.load(Path(folder, "state.npy"))))
