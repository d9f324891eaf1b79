"""The main job beside a SciPy script, a large low-Mach flow, and the largest grids."""

from __future__ import annotations

import argparse
import tempfile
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


def proportion(args: argparse.Namespace) -> Iterator[Row]:
    """On two ranks, with snapshots and a checkpoint, and then a restart that goes as far again."""
    for job, axes, sides, steps in (
        ("convection2d --scheme gauss3 --cfl 0.9 --every 10", 2, (64, 4096, 8192), 20),
        (
            "taylor-green --scheme gauss2 --cfl 4 -ts_irkpetsc_rtol 1e-5 --every 2",
            3,
            (16, 64, 128),
            2,
        ),
    ):
        costs = []
        for n in sides:
            with tempfile.TemporaryDirectory() as folder:
                saved = f"{job} --n {n} --checkpoint-every {steps} --restart --out {folder}/run.h5"
                halves = [ours(f"{saved} --steps {k * steps}", 2) for k in (1, 2)]
            if halves[1].report.get("steps") != 2 * steps:
                raise SystemExit(f"{job} failed at {n} points.")
            peak = max(half.report["peak_memory_mb"] for half in halves)
            costs.append((sum(half.setup + half.solve for half in halves), peak))
        (_, bare), small, large = costs
        points, name = (sides[2] / sides[1]) ** axes, job.split()[0]
        measure = f"`{name}` from {sides[1]} to {sides[2]} points a side"
        detail = f"{small[0]:.1f} s and {large[0]:.1f} s"
        yield Row(f"{measure}: time a point", large[0] / small[0] / points, None, detail)
        detail = f"{small[1]:.0f} MB and {large[1]:.0f} MB a rank, of which {bare:.0f} MB is fixed"
        growth = (large[1] - bare) / (small[1] - bare) / points
        yield Row(f"{measure}: memory a point", growth, None, detail)
