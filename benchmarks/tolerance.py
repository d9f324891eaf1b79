"""What ``--tolerance`` delivers on the smooth built-in problems, and what it costs."""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from harness import Row, note
from petsc4py import PETSc

from irkpetsc import InputError, Result, RunError, Settings, load_problem, load_tableau, solve

#: Where Fourier modes predict the grid's error, the tolerance covers that too, so those grids are
#: fine enough to reach it. The largest runs are shortened, since each needs a far finer one.
SMALL: dict[str, dict[str, Any]] = {
    **{name: {} for name in ("oscillator", "forced-oscillator", "wave-packet", "acoustic-pulse")},
    **{name: {} for name in ("duct", "rotation", "vortex", "viscous-burgers", "kdv", "channel")},
    "two-waves": {"space": "lele10", "n": 2401},
    "convection2d": {"space": "lele10"},
    "convection3d": {"space": "lele10"},
    "lens": {"n": 256},
    "taylor-green": {"n": 32, "t_end": 2},
    "cylinder": {},
    "lamb": {},
}
#: Runs of some seconds.
LARGE: dict[str, dict[str, Any]] = {
    "acoustic-pulse": {"n": 401},
    "duct": {"n": (128, 193), "t_end": 60},
    "rotation": {"n": 289},
    "vortex": {"n": 224},
    "kdv": {"n": 1024},
    "lens": {"n": 640},
    "taylor-green": {"n": 40, "t_end": 0.6},
    "channel": {"n": (32, 257), "t_end": 600},
}
SHARES = (1e-3, 1e-6)
SCHEMES = ("nystrom16", "rk4", "rk46nl", "dop853", "gauss3", "gauss5", "gauss8")


def distance(first: Result, second: Result | None = None) -> float:
    parts = [v - (second.fields[name] if second else 0) for name, v in first.fields.items()]
    return math.sqrt(sum(np.mean(part**2) for part in parts))


class Study:
    """A problem with a tolerance that is this ``share`` of its size."""

    def __init__(self, name: str, settings: dict[str, Any], share: float) -> None:
        self.problem, self.settings = load_problem(name), settings
        start = {key: value for key, value in settings.items() if key != "t_end"}
        # What starts from rest has its size at the end.
        steps = None if self.problem.initial == 0 else 1
        self.tolerance = share * distance(solve(self.problem, Settings(**start, steps=steps)))
        self.chosen = chosen = self.run(tolerance=self.tolerance)[0]
        stages = min(chosen.tableau.stages + chosen.scheme.startswith("auto"), 10)
        scheme = chosen.tableau if chosen.tableau.is_explicit else f"gauss{stages}"
        self.finer = self.run(scheme=scheme, dt=min(chosen.dt / 3, chosen.time / 30))[0]

    def run(self, budget: float = math.inf, **settings: Any) -> tuple[Result, float]:
        """With its processor time. Raises `TimeoutError` once it is sure to exceed the budget."""
        began, marks = time.process_time(), []

        def watch(t: float, end: float) -> None:
            marks.append(now := time.process_time())
            if t and now - marks[0] > budget / 8:
                projected = marks[0] - began + (now - marks[0]) * end / t
                if projected > budget * (2 if len(marks) < 4 else 1.2):
                    raise RunError(f"{projected}")

        try:
            with warnings.catch_warnings(action="ignore"):
                result = solve(self.problem, Settings(**self.settings, **settings), progress=watch)
        except RunError as error:
            with suppress(ValueError):
                raise TimeoutError(float(str(error))) from None
            raise
        return result, time.process_time() - began

    def error(self, result: Result) -> float:
        return distance(result, self.finer) / self.tolerance

    def fastest(self, scheme: str, rtol: float, budget: float) -> tuple[float, int]:
        """The seconds and steps of the scheme's best run, if any is within the budget."""
        options = {"ts_irkpetsc_rtol": rtol, "snes_max_it": 25, "ts_max_snes_failures": 0}
        for name, value in options.items():
            PETSc.Options()[name] = value
        low, high, best, longest = 0, math.inf, (budget, 0), math.inf
        count = self.chosen.steps * self.chosen.tableau.stages / load_tableau(scheme).stages
        while (count := math.ceil(count)) > low and high > 1.08 * count:
            try:
                result, seconds = self.run(best[0], scheme=scheme, dt=self.chosen.time / count)
                is_short = not self.error(result) <= 1
            except TimeoutError as slow:
                if (projected := slow.args[0]) > 0.85 * longest:  # Fewer steps do not help.
                    break
                longest = projected
                seconds, is_short = math.inf, False
            except RunError:
                seconds, is_short = 0.0, True
            except InputError:
                break
            if is_short and seconds > best[0]:
                break
            best = best if is_short else min(best, (seconds, count))
            low, high = (count, high) if is_short else (low, count)
            count = 1.6 * low if high == math.inf else math.sqrt(low * high) if low else high / 1.6
        for name in options:
            del PETSc.Options()[name]
        return best


def tolerance(args: argparse.Namespace) -> Iterator[Row]:
    for name, share in ((name, share) for name in SMALL if args.only in name for share in SHARES):
        study = Study(name, SMALL[name], share)
        measure = f"`{name}`: error in time over a tolerance of {share:g}"
        detail = f"{study.chosen.scheme}, {study.chosen.steps} steps"
        yield Row(measure, study.error(study.chosen), 1.5, detail, at_most=True)


def tolerance_cost(args: argparse.Namespace) -> Iterator[Row]:
    for name, share in ((name, share) for name in LARGE if args.only in name for share in SHARES):
        study = Study(name, LARGE[name], share)
        taken = study.run(tolerance=study.tolerance)[1]
        best, rival = taken, "none faster"
        is_stiff = name in ("duct", "kdv", "channel")
        for scheme in SCHEMES[4 * is_stiff :]:
            for rtol in [share / 3, share / 100][: 1 + scheme.startswith("gauss")]:
                seconds, steps = study.fastest(scheme, rtol, best)
                if steps and seconds < best:
                    best, rival = seconds, f"{scheme}, {steps} steps, {seconds:.2f} s"
                    note(f"  {rival}")
        own = f"{study.chosen.scheme}, {study.chosen.steps} steps, {taken:.2f} s"
        detail = f"{own}, error {study.error(study.chosen):.2g} E; {rival}"
        measure = f"`{name}` to {share:g}: time with choosing, over the best found"
        yield Row(measure, taken / best, 1.5, detail, at_most=True)
