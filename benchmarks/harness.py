"""What the benchmarks share: timed runs, medians, searches for settings, and rows of results."""

from __future__ import annotations

import json
import math
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

SETTINGS = Path(__file__).with_name("settings.json")
# Taken before MPI starts here: its variables would make a child try to join this process's job.
ENVIRONMENT = dict(os.environ)


@dataclass(frozen=True)
class Timing:
    setup: float
    solve: float
    error: float
    report: Mapping[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.solve:.3g} s, error {self.error:.2e}"


@dataclass(frozen=True)
class Row:
    """A measured figure. With ``at_most`` its target is a ceiling, and otherwise a floor."""

    measure: str
    value: float
    target: float | None
    detail: str
    unit: str = "×"
    at_most: bool = False

    def __str__(self) -> str:
        target = "none"
        if self.target is not None:
            met = self.value <= self.target if self.at_most else self.value >= self.target
            target = f"{'≤' if self.at_most else '≥'} {self.target:g}{self.unit}"
            target += "" if met else ", **missed**"
        return f"| {self.measure} | {self.value:.3g}{self.unit} | {target} | {self.detail} |"


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def python(ranks: int, *arguments: object, **variables: str) -> subprocess.CompletedProcess[str]:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT | variables)


def ours(arguments: str, ranks: int = 1, **variables: str) -> Timing:
    """One ``irkpetsc run``. A run that fails has an infinite error."""
    done = python(ranks, "-P", "-m", "irkpetsc", "run", *arguments.split(), "--json", **variables)
    if done.returncode == 1:
        return Timing(math.inf, math.inf, math.inf)
    if done.returncode:
        raise SystemExit(done.stderr)
    report = json.loads(done.stdout)
    error = math.inf if report["error_rms"] is None else report["error_rms"]
    return Timing(report["seconds_setup"], report["seconds_solve"], error, report)


def side_by_side(
    runs: Mapping[str, Callable[[], Timing]], repeats: int, errors: tuple[float, float] | None
) -> dict[str, Timing]:
    """Median timings, taken in turns so that drift in the machine's speed affects all alike.

    Every run must succeed, and its error must lie within any ``errors``.
    """
    taken: dict[str, list[Timing]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            taken[name].append(timing := run())
            note(f"  {name}: {timing}")
            if not timing.report and errors is None:
                raise SystemExit(f"{name} failed.")
            if errors and not errors[0] <= timing.error <= errors[1]:
                raise SystemExit(f"{name} has error {timing.error:.3e}, outside {errors}.")
    return {
        name: Timing(
            statistics.median(timing.setup for timing in timings),
            statistics.median(timing.solve for timing in timings),
            timings[-1].error,
            timings[-1].report,
        )
        for name, timings in taken.items()
    }


def fewest_steps(is_enough: Callable[[int], bool], start: int, most: int) -> int | None:
    """The least count that is enough, to 3%, or None if ``most`` is not."""
    low, high = 0, min(start, most)
    while not is_enough(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2 if low else math.ceil(high * 0.5)
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def recorded(name: str, search: Callable[[], Any], again: bool) -> Any:
    """The settings that a search found, from `SETTINGS` unless they are absent or asked anew."""
    known = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
    if again or name not in known:
        note(f"Searching for the best settings: {name}")
        known[name] = search()
        SETTINGS.write_text(json.dumps(known, indent=2) + "\n")
    return known[name]
