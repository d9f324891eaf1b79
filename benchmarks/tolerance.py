"""What ``--tolerance`` delivers on the smooth built-in problems, and what it costs.

Run by itself, it prints a line for each problem: ``python benchmarks/tolerance.py [NAME]...``.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import Row

from irkpetsc import InputError, Result, Settings, load_problem, solve

#: Each problem's settings. The largest are shortened, since each needs a far finer run beside it.
CASES: dict[str, dict[str, Any]] = {
    "oscillator": {},
    "forced-oscillator": {},
    "wave-packet": {},
    "two-waves": {},
    "convection2d": {},
    "acoustic-pulse": {},
    "duct": {},
    "rotation": {},
    "vortex": {},
    "viscous-burgers": {},
    "kdv": {},
    "lens": {"n": 256},
    "taylor-green": {"n": 32, "t_end": 2},
    "channel": {},
    "cylinder": {},
    "lamb": {},
}
SHARES = (1e-3, 1e-6)


def distance(first: Result, second: Result | None = None) -> float:
    parts = [v - (second.fields[name] if second else 0) for name, v in first.fields.items()]
    return math.sqrt(sum(np.mean(part**2) for part in parts))


def timed(name: str, **settings: Any) -> tuple[Result, float]:
    problem, began = load_problem(name), time.process_time()
    return solve(problem, Settings(**CASES[name], **settings)), time.process_time() - began


def outcomes(name: str) -> Iterator[tuple[float, float, float, str]]:
    """For each share of the size: the error over the tolerance, the cost of choosing, and words."""
    problem = load_problem(name)
    start = {key: value for key, value in CASES[name].items() if key != "t_end"}
    # What starts from rest has its size at the end.
    steps = None if problem.initial == 0 else 1
    size = distance(solve(problem, Settings(**start, steps=steps)))
    for share in SHARES:
        try:
            result, seconds = timed(name, tolerance=share * size)
        except InputError as refusal:
            yield share, math.nan, math.nan, str(refusal)
            continue
        _, bare = timed(name, scheme=result.tableau, dt=result.dt)
        stages = min(result.tableau.stages + (result.scheme.startswith("auto")), 10)
        scheme = result.tableau if result.tableau.is_explicit else f"gauss{stages}"
        finer, _ = timed(name, scheme=scheme, dt=min(result.dt / 3, result.time / 30))
        words = f"{result.scheme}, {result.steps} steps, {seconds:.2f} s against {bare:.2f} s"
        yield share, distance(result, finer) / (share * size), seconds / bare, words


def tolerance(_: argparse.Namespace) -> Iterator[Row]:
    for name in CASES:
        for share, error, _cost, words in outcomes(name):
            if not math.isnan(error):
                label = f"`{name}`: error in time over a tolerance of {share:g}"
                yield Row(label, error, 1.5, words, at_most=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        for share, error, cost, words in outcomes(name):
            print(f"{name} {share:g}: error {error:.2g} E, cost {cost:.2f}; {words}", flush=True)
