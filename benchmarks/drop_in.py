"""The TS type in plain petsc4py programs: against SciPy's Radau, and against PETSc's alpha2."""

from __future__ import annotations

import argparse
import json
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
from harness import Row

NODES, END, ERROR = 1000, 2.3, 1e-6


def _measure(*arguments: object) -> list[float]:
    done = harness.python(1, __file__, *arguments)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout.splitlines()[0])


def stiff_calls(args: argparse.Namespace) -> Iterator[Row]:
    for name in ("robertson", "van-der-pol", "oregonator", "hires"):
        ratios = _measure("calls", name)
        for kind, pair in (("Function", ratios[::2]), ("Jacobian", ratios[1::2])):
            detail = "{:.2f} at rtol 1e-4, {:.2f} at 1e-6".format(*pair)
            yield Row(f"{kind} calls over SciPy's, {name}", max(pair), 1.5, detail, at_most=True)


def against_alpha2(args: argparse.Namespace) -> Iterator[Row]:
    ours, theirs = (_measure("wave", kind, args.repeats) for kind in ("irkpetsc", "alpha2"))
    if max(ours[2], theirs[2]) > ERROR:
        raise SystemExit(f"A run missed the error {ERROR}: {ours}, {theirs}")
    detail = "gauss6: {:.0f} steps, {:.3g} s, error {:.1e}; ".format(*ours)
    detail += "alpha2: {:.0f} steps, {:.3g} s, error {:.1e}".format(*theirs)
    yield Row("Finite-element string against alpha2", theirs[1] / ours[1], 10, detail)


def _calls(name: str) -> list[float]:
    from stepping.test_stiff import calls_beside_scipys

    return [ratio for rtol in (1e-4, 1e-6) for ratio in calls_beside_scipys(name, rtol)]


def _wave(kind: str, repeats: str) -> list[float]:
    """The steps that reach `ERROR`, the median seconds with set-up, and the error."""
    from stepping.finite_elements import String

    from irkpetsc.stepping.petsc import capi

    # alpha2 does best with one factorisation, one solve a step, and no damping.
    tuning = "-ksp_type preonly -pc_type lu -ts_alpha_radius 1 -snes_linesearch_type none "
    tuning += "-snes_max_it 1 -snes_convergence_test skip"
    options = f"-ts_type {kind} " + (tuning if kind == "alpha2" else "-ts_irkpetsc_scheme gauss6")

    def freeze(ts: Any) -> None:
        """After the first step, which has shifts of its own, factor once more and never again."""
        capi.call("SNESSetLagJacobian", ts.getSNES(), capi.Int(-2))
        ts.setPostStep(None)

    def run(steps: int) -> tuple[float, float]:
        string = String(NODES, options)
        with string.program as program:
            if kind == "alpha2":
                program.ts.setPostStep(freeze)
            began = time.perf_counter()
            return string.error(END, steps), time.perf_counter() - began

    if kind == "alpha2":
        # Its error falls as the square of the step, which spares a search among long runs.
        steps = min(round(4040 * (run(4000)[0] / ERROR) ** 0.5), 10**5)
    else:
        steps = harness.fewest_steps(lambda n: run(n)[0] <= ERROR, 8, 1000)
    errors, seconds = zip(*(run(steps) for _ in range(int(repeats))), strict=True)
    return [steps, statistics.median(seconds), errors[0]]


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    print(json.dumps({"calls": _calls, "wave": _wave}[sys.argv[1]](*sys.argv[2:])))
