"""PETSc's own TSIRK beside irkpetsc, with the same tableau and step, on a broadband pulse."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from harness import Row, Timing, ours, side_by_side
from petsc4py import PETSc
from scipy import sparse

from irkpetsc import load_problem
from irkpetsc.arrays import Array
from irkpetsc.stencils.interior import load_stencil

#: The squared width of the packet, which leaves it about one wavelength long.
WIDTH = 0.2


class Convection:
    """``u' = J u`` with ``fds13p`` on the default grid, built with NumPy alone."""

    def __init__(self, n: int = 600, t_end: float = 7.2) -> None:
        problem = load_problem("convection2d", {"b": WIDTH})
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
            return Timing(setup, solve, self.error(u.array_r), {"steps": steps})
        finally:
            for name in [name for name in database.getAll() if name.startswith("rival_")]:
                database.delValue(name)
            for item in (ts, u, J, shifted):
                item.destroy()


def same_tableau(args: argparse.Namespace) -> Iterator[Row]:
    """Three-stage Gauss at Nc = 0.6. TSIRK has the loosest tolerance that keeps the error to 1%."""
    run = f"convection2d --set b={WIDTH} --space fds13p --scheme gauss3 --cfl 0.6 --solver"
    error = max(ours(f"{run} {solver}").error for solver in ("fourier", "lines"))
    for rtol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        options = (
            f"-ts_type irk -ts_irk_nstages 3 -pc_type pbjacobi -ksp_rtol {rtol} -snes_type ksponly"
        )
        if (stock := partial(Convection().petsc, options, 60))().error < 1.01 * error:
            break
    runs = {s: partial(ours, f"{run} {s} -ts_irkpetsc_rtol {rtol}") for s in ("fourier", "lines")}
    timings = side_by_side(runs | {"stock": stock}, args.repeats, (0.99 * error, 1.01 * error))
    theirs = timings.pop("stock")
    for solver, own in timings.items():
        detail = f"{own.setup:.2f} s + {own}; {theirs.setup:.2f} s + {theirs}; to {rtol:g}"
        gain = (theirs.setup + theirs.solve) / (own.setup + own.solve)
        yield Row(f"Same tableau and step as stock TSIRK, `{solver}`", gain, None, detail)
