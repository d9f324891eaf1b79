"""Outflows, sponge layers and filters."""

from dataclasses import replace

import numpy as np
import pytest
from discretise import cases
from discretise.discrete import discretised
from scipy.integrate import trapezoid

from irkpetsc import (
    Advection,
    Axis,
    Filter,
    Flux,
    Outflow,
    Problem,
    Settings,
    Sponge,
    Wall,
    load_problem,
    solve,
)


def pulse(x):
    return np.exp(-(x**2) / 20)


def sound(end):
    axis, terms = Axis(-30, 30, 61, end), Advection(x=[[0.5, 1], [1, 0.5]])
    return Problem(fields=["p", "u"], axes=axis, terms=terms, initial={"p": pulse}, t_end=120)


@pytest.mark.parametrize(
    ("end", "left"),
    [(Outflow(), 1e-2), (Outflow(Sponge(100)), 3e-4), (Outflow(Sponge(20, 6, growth=0)), 1e-4)],
)
def test_sound_leaves_through_open_ends(end, left):
    assert abs(solve(sound(end), Settings(cfl=3)).fields["p"]).max() < left


def test_a_sponge_damps_a_wave_that_crosses_it_by_its_strength():
    axis = Axis(-30, 30, 61, Outflow(Sponge(40, strength=1.5, growth=0)))
    problem = Problem(fields="u", axes=axis, terms=Advection(x=2), initial=pulse)
    with discretised(problem) as (discretisation, state):
        rate = -discretisation.linearise(0, state).entries(None)[0, 0]
    assert trapezoid(rate[70:]) / 2 == pytest.approx(1.5, rel=1e-3)
    assert not rate[40:101].any()


def test_a_sponge_relaxes_to_the_ambient_state_or_else_the_initial_one():
    end = Outflow(Sponge(40, 20, ambient={"u": 3}, growth=0))
    problem = replace(sound(end), terms=Advection(x=1), initial={"p": 2, "u": 1})
    fields = solve(problem, Settings(cfl=3)).fields
    assert fields["p"] == pytest.approx(2, abs=1e-9)
    assert fields["u"] == pytest.approx(3, abs=1e-2)


def test_a_sponge_that_starts_empty_keeps_a_problem_homogeneous():
    with discretised(sound(Outflow(Sponge(100)))) as (discretisation, _):
        assert discretisation.is_homogeneous


def test_a_nonlinear_wave_leaves_where_the_stream_starts_at_rest():
    def initial(x):
        return [1 + pulse(x) / 20, 0]

    flux = Flux(x=lambda h, m: [m, m * m / h + h * h / 2])
    problem = replace(sound(Outflow()), fields=["h", "m"], terms=flux, initial=initial, t_end=60)
    assert abs(solve(problem, Settings(cfl=3)).fields["h"] - 1).max() < 5e-4


def test_the_euler_equations_keep_a_uniform_stream_through_open_sides():
    axis = Axis(0, 1, 15, Outflow(Sponge(0.2)), Outflow())
    for cx, cy in [(0, 0), (0.3, 0), (0.4, -0.7), (2, 0.1)]:
        stream = load_problem("vortex", {"beta": 0, "cx": cx, "cy": cy})
        assert solve(replace(stream, axes=[axis, axis]), Settings(steps=1)).error_max < 1e-12


@pytest.mark.parametrize("end", [None, Wall()])
@pytest.mark.parametrize(("name", "kept"), [("sfo11p", 0.7), ("f8", 0)])
def test_a_filter_removes_the_sawtooth_and_keeps_a_long_wave(name, kept, end):
    def exact(x, y):
        return np.cos(np.pi * x / 32) + kept * np.cos(np.pi * x) + kept * np.cos(np.pi * y)

    problem = Problem(
        fields="u",
        axes=[Axis(0, 64, 65, end) if end else Axis(0, 64, 64), Axis(0, 16, 16)],
        terms=Advection(y=1),
        initial=lambda x, y: np.cos(np.pi * x / 32) + np.cos(np.pi * x) + np.cos(np.pi * y),
        exact=exact,
        filter=Filter(name, 0.3),
    )
    with pytest.warns(match="too coarse"):
        assert solve(problem, Settings(steps=1)).error_max < 1e-5


def test_a_filter_keeps_boundary_values_and_accuracy():
    problem = replace(cases.oblique_inflow(), filter=Filter("f8"))
    result = solve(problem)
    y = result.coordinates[1]
    assert result.fields["u"][:, 0] == pytest.approx(problem.exact(0.5, 0, y), abs=1e-14)
    assert result.error_rms < 2e-3
