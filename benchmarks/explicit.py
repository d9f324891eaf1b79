"""Implicit schemes beside ``rk46nl`` on the same kernels, at equal error, with set-up counted.

``rk46nl`` takes its largest step whose error is within twice that at Nc = 0.5, which is usually its
stability limit. Gauss then takes the scheme, step and stage tolerance that are fastest for an error
no more than 5% larger.

In a *stiff* case ``rk46nl`` would run for up to an hour. Its steps are then so short that its error
is that of the grid, and its time is that of `SAMPLE` steps at its stability limit, scaled up.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
from harness import Row, Timing, fewest_steps, note, ours, recorded, side_by_side
from petsc4py import PETSc

from irkpetsc import Result, RunError, Settings, load_problem, solve

SAME_ERROR = 1.05
SAMPLE = 600
#: Seconds after which a run of the search is given up.
LONGEST = 30
SCHEMES = ("gauss2", "gauss3", "gauss4", "gauss6", "gauss8")
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
#: Multiples of the steps that bisection finds. Errors need not fall steadily, and nor do times.
MULTIPLES = (0.35, 0.45, 0.55, 0.7, 0.78, 0.84, 0.92, 1, 1.15, 1.3, 1.5, 1.7)
EULER = str(Path(__file__).with_name("stiff_cases.py"))


@dataclass(frozen=True)
class Case:
    """Without an exact solution, the error is that of ``compared`` from a grid twice as fine."""

    problem: str
    n: tuple[int, ...]
    t_end: float
    target: float | None = None
    parameters: dict[str, float | str] = field(default_factory=dict)
    schemes: tuple[str, ...] = SCHEMES
    #: In a stiff case, a number of four-stage steps whose error in time is negligible.
    ample: int = 0
    compared: str = ""

    def __str__(self) -> str:
        given = "".join(f", {key} = {value}" for key, value in self.parameters.items())
        return f"`{Path(self.problem).stem}`, {'×'.join(map(str, self.n))}{given}"

    def arguments(self, scheme: str, steps: int, taken: int = 0) -> str:
        given = "".join(f" --set {key}={value}" for key, value in self.parameters.items())
        length = f"--steps {taken}" if taken else f"--t-end {self.t_end}"
        return (
            f"{self.problem}{given} --n {','.join(map(str, self.n))} --scheme {scheme} "
            f"{length} --dt {self.t_end / steps}"
        )

    def solve(
        self, tolerance: float = 1e-10, longest: float = LONGEST, **settings: object
    ) -> Result | None:
        def give_up(*_: float) -> None:
            if time.process_time() > deadline:
                raise RunError("The run takes too long.")

        deadline = time.process_time() + longest
        PETSc.Options()["ts_irkpetsc_rtol"] = tolerance
        with warnings.catch_warnings(action="ignore"):
            try:
                problem = load_problem(self.problem, self.parameters)
                return solve(problem, Settings(**{"n": self.n} | settings), progress=give_up)
            except RunError:
                return None

    @cached_property
    def _reference(self) -> np.ndarray:
        axes = load_problem(self.problem, self.parameters).axes
        n = [2 * n - (not axis.is_periodic) for n, axis in zip(self.n, axes, strict=True)]
        result = self.solve(n=n, scheme="gauss4", t_end=self.t_end, dt=self.t_end / self.ample)
        return result.fields[self.compared][::2, ::2]

    def run(
        self, scheme: str, steps: int, tolerance: float = 1e-10, longest: float = LONGEST
    ) -> tuple[float, float]:
        """The error, and the processor time."""
        began = time.process_time()
        result = self.solve(
            tolerance, longest, scheme=scheme, t_end=self.t_end, dt=self.t_end / steps
        )
        seconds = time.process_time() - began
        if result and self.compared:
            return float(np.std(result.fields[self.compared] - self._reference)), seconds
        return result.error_rms if result else math.inf, seconds


CASES = [
    Case(EULER, (64, 97), 4, None, {"case": "sound"}, SCHEMES[3:], 60, "p"),
    Case("rotation", (129, 129), 2 * math.pi, 3, schemes=SCHEMES[1:3]),
    Case("rotation", (129, 129), 2 * math.pi, 3, {"ratio": 100}, SCHEMES[1:3], ample=300),
    Case("acoustic-pulse", (201, 201), 30, 0.5, schemes=SCHEMES[:3]),
    Case("vortex", (64, 64), 5, 0.5, schemes=SCHEMES[:3]),
    Case(EULER, (128, 128), 16, 10, {"mach": 0.01}, SCHEMES[1:2], 128),
    Case(EULER, (128, 128), 16, 100, {"mach": 0.001}, SCHEMES[1:2], 128),
    Case(EULER, (65, 65), 0.5, 10, {"case": "box", "mach": 0.001}, SCHEMES[:3], 50, "mx"),
    Case(EULER, (64, 97), 4, 20, {"case": "duct"}, SCHEMES[2:], 150, "my"),
    Case("channel", (16, 161), 100, 300, {}, SCHEMES[:3], 100),
    Case("cylinder", (128, 65), 4, 5, {}, ("gauss4", "gauss5", "gauss6"), 20),
]


def _explicit(case: Case) -> tuple[int, float]:
    """The steps and the error of ``rk46nl``."""
    at_unit_cfl = math.ceil(case.t_end / case.solve(cfl=1, steps=1, scheme="rk46nl").dt)
    if case.ample:

        def is_stable(steps: int) -> bool:
            result = case.solve(scheme="rk46nl", dt=case.t_end / steps, steps=SAMPLE)
            return bool(result and (case.compared or result.error_rms < 1))

        steps = fewest_steps(is_stable, at_unit_cfl // 2, 8 * at_unit_cfl)
        return steps, case.run(*("rk46nl", steps) if steps < SAMPLE else ("gauss4", case.ample))[0]
    error = cache(lambda steps: case.run("rk46nl", steps)[0])
    floor = error(2 * at_unit_cfl)
    steps = fewest_steps(lambda n: error(n) <= 2 * floor, at_unit_cfl, 2 * at_unit_cfl)
    return steps, error(steps)


def _search(case: Case) -> dict:
    (explicit, error), best = _explicit(case), (LONGEST,)
    allowed = SAME_ERROR * error
    for scheme in case.schemes:
        first = max(case.ample // 2, 1) if case.ample else max(explicit // 4, 1)
        least = fewest_steps(
            lambda n, s=scheme: case.run(s, n, 1e-8)[0] <= allowed, first, min(explicit, 8 * first)
        )
        least = min(least or math.inf, case.ample or explicit)
        for steps in sorted({math.ceil(least * more) for more in MULTIPLES}):
            if steps < least and case.run(scheme, steps, 1e-7, 2 * best[0])[0] > allowed:
                continue
            for tolerance in TOLERANCES:
                error, seconds = case.run(scheme, steps, tolerance, 1.2 * best[0])
                if error <= allowed:
                    best = min(best, (seconds, scheme, steps, tolerance))
                    note(f"  {seconds:.3f} s: {scheme}, {steps} steps, to {tolerance:g}")
                if error <= allowed or (seconds > best[0] and tolerance < 1e-5):
                    break
    return {"rk46nl": explicit, "error": allowed, "implicit": [*map(str, best[1:])]}


def _scaled(case: Case, steps: int) -> Timing:
    sample = ours(case.arguments("rk46nl", steps, SAMPLE))
    return Timing(sample.setup, sample.solve * steps / SAMPLE, math.nan, sample.report)


def against_explicit(args: argparse.Namespace) -> Iterator[Row]:
    for case in (case for case in CASES if args.only in str(case)):
        best = recorded(str(case), partial(_search, case), args.search)
        (scheme, steps, tolerance), rival = best["implicit"], best["rk46nl"]
        error = case.run(scheme, int(steps), float(tolerance))[0]
        if not error <= 1.001 * best["error"]:
            raise SystemExit(f"{case} has the error {error:.3g}, above {best['error']:.3g}.")
        implicit = f"{case.arguments(scheme, int(steps))} -ts_irkpetsc_rtol {tolerance}"
        explicit = partial(ours, case.arguments("rk46nl", rival))
        runs = {
            f"{scheme} to {tolerance}": partial(ours, implicit),
            "rk46nl": partial(_scaled, case, rival) if case.ample else explicit,
        }
        timings = side_by_side(runs, args.repeats, None)
        detail = "; ".join(
            f"{name} at Nc = {t.report['cfl']:.3g}: {t.setup:.2g} + {t.solve:.3g} s"
            for name, t in timings.items()
        )
        own, other = timings.values()
        measure = f"{case}, `{own.report['solver']}`, error {error:.1e}, against `rk46nl`"
        yield Row(
            measure, (other.setup + other.solve) / (own.setup + own.solve), case.target, detail
        )
