"""Large grids: the derivative kernel, two ranks against one, growth with size, and memory."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from harness import Row, Timing, ours, side_by_side
from mpi4py import MPI

from irkpetsc.grid.decomposition import Grid
from irkpetsc.grid.lines import Derivative, LineSystem, pack_weights
from irkpetsc.stencils.interior import load_stencil

SIDE = 2048
SOLVERS = ("fourier", "lines")
#: Above the error of every run here, and far below that of a wrong answer.
ERRORS = (0, 1e-5)


def _run(solver: str, n: int, steps: int, ranks: int = 1) -> Timing:
    options = f"--space fds13p --scheme gauss3 --cfl 0.6 --solver {solver} --n {n} --steps {steps}"
    # A probe needs the field at every step, so that none is deferred. Snapshots keep one point.
    with tempfile.TemporaryDirectory() as folder:
        output = f"--probe centre=30,30 --stride {n} --out {folder}/run.h5"
        return ours(f"convection2d {options} {output}", ranks)


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def derivative(args: argparse.Namespace) -> Iterator[Row]:
    grid, field = Grid(MPI.COMM_SELF, (SIDE, SIDE), (True, True), (2, 2)), np.array([0])
    vectors = grid.vector(1), grid.vector(1)
    u, w = (vector.array.reshape(1, 1, -1) for vector in vectors)
    kh = 2 * np.pi * 20 / SIDE
    phase = kh * np.add.outer(np.arange(SIDE), np.arange(SIDE)).ravel()
    u[0, 0] = np.sin(phase)
    for axis, name in enumerate("xy"):
        line = Derivative(axis, load_stencil("lele6"), ("periodic", "periodic"))
        weights = pack_weights(grid, line, [np.ones(())])
        sweep = partial(LineSystem(grid, [line], 1).apply, u, field, weights, w, field)
        pairs = [(_seconds(partial(np.copyto, w, u)), _seconds(sweep)) for _ in range(41)]
        if abs(w[0, 0] - kh * np.cos(phase)).max() > 1e-10:
            raise SystemExit(f"The derivative along {name} is wrong.")
        copy, own = (1e3 * statistics.median(times) for times in zip(*pairs, strict=True))
        measure = f"One `lele6` derivative along {name} at {SIDE}², against a copy"
        yield Row(measure, own / copy, 3, f"{own:.2f} ms; copy {copy:.2f} ms", at_most=True)


def two_ranks(args: argparse.Namespace) -> Iterator[Row]:
    for solver, steps in zip(SOLVERS, (60, 16), strict=True):
        runs = {
            f"{solver} on {ranks}": partial(_run, solver, SIDE, steps, ranks) for ranks in (1, 2)
        }
        one, two = side_by_side(runs, args.repeats, ERRORS).values()
        detail = f"{one.solve:.2f} s and {two.solve:.2f} s for {steps} steps"
        yield Row(
            f"Two ranks against one at {SIDE}², `{solver}`", one.solve / two.solve, 1.7, detail
        )


def grid_size(args: argparse.Namespace) -> Iterator[Row]:
    steps = {600: 60, SIDE: 12, 2 * SIDE: 8}
    for solver in SOLVERS:
        runs = {f"{solver} at {n}²": partial(_run, solver, n, count) for n, count in steps.items()}
        timings = side_by_side(runs, args.repeats, ERRORS).values()
        each = {n: 1e9 * t.solve / (n * n * steps[n]) for n, t in zip(steps, timings, strict=True)}
        yield Row(
            f"Time per point and step, from 600² to 4096², `{solver}`",
            max(each[SIDE], each[2 * SIDE]) / each[600],
            2,
            ", ".join(f"{cost:.0f} ns at {n}²" for n, cost in each.items()),
            at_most=True,
        )


def memory(args: argparse.Namespace) -> Iterator[Row]:
    """A rank's field memory is its peak, less that of the same run on a tiny grid."""
    for solver, target in zip(SOLVERS, (150, 600), strict=True):
        runs = {f"{solver} on {ranks}": partial(_run, solver, SIDE, 3, ranks) for ranks in (1, 4)}
        one, four = (t.report["peak_memory_mb"] for t in side_by_side(runs, 1, ERRORS).values())
        bare_one, bare_four = (_run(solver, 64, 3, r).report["peak_memory_mb"] for r in (1, 4))
        yield Row(
            f"Peak memory per point at {SIDE}², `{solver}`",
            one * 2**20 / SIDE**2,
            target,
            f"{one:.0f} MB in all, of which {bare_one:.0f} MB is Python and libraries",
            " B",
            at_most=True,
        )
        yield Row(
            f"Largest rank's field memory, 4 ranks against 1, `{solver}`",
            (four - bare_four) / (one - bare_one),
            0.3,
            f"{four - bare_four:.0f} MB and {one - bare_one:.0f} MB",
            at_most=True,
        )
