"""Run under mpiexec: what the busiest rank sends in a step, as JSON.

The argument is the points along each side of a rank's square.
"""

from __future__ import annotations

import json
import math
import sys
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from irkpetsc import Advection, Axis, Problem, Settings, dx, solve

SIDE = 128
CASES = {
    "lines, Nc = 0.9": ("lines", 0.9),
    "lines, Nc = 8": ("lines", 8),
    "fourier": ("fourier", 0.9),
    "modes, nonlinear, Nc = 8": ("modes", 8),
}

counts: Counter[str] = Counter()


class Counting(MPI.Intracomm):
    """Counts what is sent through it and its descendants. PETSc's log has PETSc's own share."""

    def Dup(self, *arguments: Any) -> Counting:
        return Counting(super().Dup(*arguments))

    def Split(self, *arguments: Any) -> Counting:
        return Counting(super().Split(*arguments))

    def Isend(self, buffer: np.ndarray, rank: int, **options: Any) -> MPI.Request:
        if rank != MPI.PROC_NULL:
            counts.update(messages=1, bytes=buffer.nbytes)
        return super().Isend(buffer, rank, **options)

    def Alltoallv(self, outgoing: list, incoming: list) -> None:
        sizes = np.delete(outgoing[1], self.rank)
        counts.update(messages=np.count_nonzero(sizes), bytes=int(sizes.sum()) * 8)
        super().Alltoallv(outgoing, incoming)

    def Allreduce(self, *arguments: Any, **options: Any) -> None:
        counts.update(reductions=1)
        super().Allreduce(*arguments, **options)

    def allreduce(self, *arguments: Any, **options: Any) -> Any:
        counts.update(reductions=1)
        return super().allreduce(*arguments, **options)


def per_step(side: int, solver: str, cfl: float) -> dict[str, float]:
    """Every rank holds the same waves, so that the iterations do not change with the rank count."""
    comm, points = MPI.COMM_WORLD, side * math.isqrt(MPI.COMM_WORLD.size)

    def exact(t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(np.sin(2 * np.pi * (x - t) / SIDE) * np.cos(4 * np.pi * (y - t) / SIDE))

    problem = Problem(
        fields=["u"], axes=[Axis(0, points, points)] * 2, terms=[Advection(x=1, y=1)], exact=exact
    )
    if solver == "modes":
        problem = replace(problem, rate=lambda u: -1e-3 * u * dx(u))
    marks = []

    def mark(*_: float) -> None:
        petsc = PETSc.Log.Event("TSStep").getPerfInfo()["numReductions"]
        marks.append(counts + Counter(reductions=petsc))

    # The probe needs the field at every step, so that none is deferred.
    probes = {"corner": (0.0, 0.0)} if solver == "fourier" else {}
    settings = Settings(scheme="gauss3", solver=solver, cfl=cfl, steps=4, probes=probes)
    result = solve(problem, settings, comm=Counting(comm), progress=mark)
    if result.error_max > 2e-2:
        raise SystemExit(f"The error is {result.error_max}.")
    step = {key: (marks[4][key] - marks[2][key]) / 2 for key in ("messages", "bytes", "reductions")}
    step = {key: comm.allreduce(value, op=MPI.MAX) for key, value in step.items()}
    return step | {"iterations": result.ksp_iterations / 4, "seconds": result.seconds_solve / 4}


if __name__ == "__main__":
    PETSc.Log.begin()
    report = {name: per_step(int(sys.argv[1]), *case) for name, case in CASES.items()}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(report))
