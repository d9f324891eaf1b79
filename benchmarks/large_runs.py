"""The main job beside a SciPy script, and a large low-Mach flow on one rank and two."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from harness import Row, Timing, ours, python, side_by_side

HERE = Path(__file__).parent
EULER = f"{HERE / 'stiff_cases.py'} --scheme gauss3"


def _whole(run: Callable[[], float]) -> Timing:
    began = time.perf_counter()
    error = run()
    return Timing(0, time.perf_counter() - began, error)


def main_job(args: argparse.Namespace) -> Iterator[Row]:
    n, steps, dt = 4096, 200, 0.025
    job = f"convection2d --space lele6 --scheme gauss3 --n {n} --steps {steps} --dt {dt}"
    script = HERE / "one_transform.py"
    runs = {
        "irkpetsc": partial(_whole, lambda: ours(job).error),
        "SciPy": partial(_whole, lambda: float(python(1, script, n, steps, dt).stdout)),
    }
    own, rival = side_by_side(runs, args.repeats, (0, 1e-6)).values()
    measure = f"{steps} steps at {n}², whole process, against one transform in SciPy"
    yield Row(measure, own.solve / rival.solve, 2, f"{own}; {rival}", at_most=True)


def low_mach(args: argparse.Namespace) -> Iterator[Row]:
    n, job = 768, f"{EULER} --dt 0.02 --steps 6 -ts_irkpetsc_rtol 1e-5 --n"
    runs = {f"{ranks} ranks": partial(ours, f"{job} {n}", ranks) for ranks in (1, 2)}
    one, two = side_by_side(runs, args.repeats, (0, 1e-6)).values()
    yield Row(f"Mach 0.01 at {n}², two ranks", one.solve / two.solve, 1.7, f"{one}; {two}")
    peak, bare = one.report["peak_memory_mb"], ours(f"{job} 64").report["peak_memory_mb"]
    detail = f"{peak:.0f} MB in all, less {bare:.0f} MB at 64²"
    each = (peak - bare) * 2**20 / (4 * n * n)
    yield Row("Its memory for a point and field", each, 400, detail, " B", at_most=True)
    box = f"{EULER} --set case=box --set mach=0.001 --steps 10 --cfl"
    short, long = (ours(f"{box} {cfl}").report["ksp_iterations"] for cfl in (100, 1000))
    measure = "Iterations between four walls, Nc = 1,000 against 100"
    yield Row(measure, long / short, 1.5, f"{long} and {short} in 10 steps", at_most=True)
