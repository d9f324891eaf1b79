"""Every kind of term and boundary converges to an exact solution at its designed order."""

import math
from dataclasses import replace

import numpy as np
import pytest
from discretise import cases
from discretise.cases import CASES
from discretise.discrete import difference

from irkpetsc import Axis, Dirichlet, Outflow, Settings, Wall, solve


def refined(problem, factor):
    ends = [not axis.is_periodic for axis in problem.axes]
    return [
        (axis.points - end) * factor + end for axis, end in zip(problem.axes, ends, strict=True)
    ]


def order_in_space(problem, steps=8, **settings):
    coarse, fine = (
        solve(problem, Settings(n=n, scheme="gauss4", dt=problem.t_end / steps, **settings))
        for n in (refined(problem, 1), refined(problem, 2))
    )
    return math.log2(coarse.error_rms / fine.error_rms)


@pytest.mark.parametrize("name", CASES)
def test_the_order_in_space_is_what_the_ends_allow(name):
    problem, order = CASES[name]
    assert order_in_space(problem, 40 if name == "turning flow" else 8) > order - 0.25


@pytest.mark.parametrize(
    ("space", "order"), [("cd2", 2), ("pade4", 4), ("cd6", 6), ("lele8", 8), ("lele10", 10)]
)
def test_walls_stretching_and_diffusion_keep_the_order_of_each_stencil(space, order):
    def exact(t, x):
        return np.exp(-0.9 * np.pi**2 * t) * np.cos(3 * np.pi * x)

    problem = cases.heat(Wall(), Wall(), np.cos, cases.clustered(2))
    problem = replace(problem, exact=exact, t_end=0.1)
    assert order_in_space(problem, space=space) == pytest.approx(order, abs=0.4)


def test_a_wall_on_a_grid_without_its_symmetry_has_second_order():
    problem = cases.piston()
    axis = replace(problem.axes[0], mapping=cases.skewed)
    assert order_in_space(replace(problem, axes=axis)) > 1.8


@pytest.mark.parametrize(
    "name", ["forced", "changing medium", "nonlinear", "varying diffusivity", "rotating water"]
)
@pytest.mark.parametrize(("scheme", "order"), [("S2A1", 2), ("S2D1", 4), ("gauss3", 6)])
def test_forcing_and_changing_coefficients_keep_the_order_in_time(name, scheme, order):
    problem = CASES[name][0]
    counts = {2: (8, 16, 32), 4: (4, 8, 16), 6: (3, 6, 12)}[order]
    a, b, c = (solve(problem, Settings(scheme=scheme, dt=problem.t_end / n)) for n in counts)
    assert math.log2(difference(a, b) / difference(b, c)) > order - 0.35


def order_in_time(problem, scheme, steps):
    coarse, fine = (
        solve(problem, Settings(scheme=scheme, n=1001, dt=problem.t_end / n)).error_rms
        for n in (steps, 2 * steps)
    )
    return math.log2(coarse / fine)


@pytest.mark.parametrize("name", ["inflow", "piston", "driven stream", "heat, given values"])
@pytest.mark.parametrize(("scheme", "steps", "order"), [("gauss2", 10, 4), ("gauss3", 3, 5)])
def test_boundary_data_at_a_large_cfl_gives_two_orders_above_the_stages(name, scheme, steps, order):
    assert order_in_time(CASES[name][0], scheme, steps) > order - 0.1


def test_boundary_data_that_duals_cannot_follow_is_as_accurate():
    problem = cases.inflow()
    axis = Axis(
        0, 1, 41, Dirichlet(u=lambda t: -math.sin(2 * math.pi * t)), Outflow(), cases.skewed
    )
    assert difference(solve(problem), solve(replace(problem, axes=axis))) < 1e-11


def test_boundary_values_are_exact_after_every_step():
    result = solve(replace(cases.inflow(), probes={"inlet": 0}), Settings(cfl=8))
    assert result.probes["inlet"]["u"] == pytest.approx(
        -np.sin(2 * np.pi * result.times), abs=1e-14
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep
def test_the_back_ends_agree(name):
    problem = CASES[name][0]
    chosen, *others = (
        solve(problem, Settings(solver=solver, steps=3))
        for solver in ("auto", "lines", "assembled")
    )
    assert max(difference(chosen, other) for other in others) < 1e-8
    assert (chosen.solver == "fourier") == (name == "rotating water")


@pytest.mark.parametrize("name", ["forced", "linear flux", "piston", "rotating water"])
def test_linear_problems_need_no_newton_iteration(name):
    assert solve(CASES[name][0], Settings(steps=2)).snes_iterations == 0
