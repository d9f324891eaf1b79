"""The same three cases. All of `solve` counts as stepping, its own set-up included."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import serving

from irkpetsc import Settings, load_problem, runtime, solve

runtime.start()
from petsc4py import PETSc  # noqa: E402


def run(name, field, end, steps, rtol=1e-10, shape=None, speed=None, **settings):
    PETSc.Options()["ts_irkpetsc_rtol"] = rtol
    problem = load_problem(name)
    initial = problem.exact if problem.initial is None else problem.initial
    problem = replace(problem, initial=initial, exact=None, integrals={}, probes={})
    yield
    result = solve(problem, Settings(t_end=end, dt=end / steps, **settings))
    yield result.fields[field], *result.coordinates


warnings.simplefilter("ignore")
serving.serve(
    vortex=partial(run, Path(__file__).parents[1] / "stiff_cases.py", "my", 1.0),
    channel=partial(run, "channel", "v", 100.0),
    lens=partial(run, "lens", "p", 0.25),
)
