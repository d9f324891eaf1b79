"""The eigenvalues of whole operators, with their boundaries, edges and corners."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from discretise.cases import skewed, turning_flow
from discretise.discrete import discretised, matrix_of, rate

from irkpetsc import (
    Advection,
    Axis,
    Diffusion,
    Dirichlet,
    Flux,
    Outflow,
    Periodic,
    Problem,
    Sponge,
    Wall,
    clustered,
    load_problem,
    solve,
)

ROUND_OFF = 1e-7


def growth(**description):
    """The largest real part of an eigenvalue, over the largest modulus."""
    with discretised(Problem(initial=0, **description)) as (discretisation, state):
        values = np.linalg.eigvals(matrix_of(lambda u: rate(discretisation, 0, u), state))
    return values.real.max() / abs(values).max()


def acoustic_ends(velocity):
    return {
        "wall": Wall(velocity),
        "soft wall": Wall("p"),
        "piston": Dirichlet(**{velocity: 0}),
        "vent": Dirichlet(p=0),
        "open": Outflow(),
    }


@pytest.mark.parametrize("space", ["lele6", "pade4", "lele10", "fdo11p"])
@pytest.mark.parametrize("mapping", [None, skewed, clustered(100)])
@pytest.mark.sweep
def test_sound_in_a_varying_medium_is_stable_between_any_two_ends(space, mapping):
    medium = Advection(x=lambda x: [[0, 2 + np.sin(5 * x)], [1 / (1 + x), 0]])
    for ends in itertools.combinations_with_replacement(acoustic_ends("u").values(), 2):
        axis = Axis(0, 1, 25, *ends, mapping)
        assert growth(fields=["p", "u"], axes=axis, terms=medium, space=space) < ROUND_OFF, ends


@pytest.mark.parametrize(
    "ends",
    [
        ("open", "open", "open", "open"),
        ("piston", "open", "wall", "vent"),
        ("vent", "piston", "piston", "vent"),
        ("wall", "open", "open", "wall"),
    ],
)
def test_sound_is_stable_where_different_boundaries_meet(ends):
    x, y = acoustic_ends("u"), acoustic_ends("v")
    axes = [Axis(0, 1, 14, x[ends[0]], x[ends[1]]), Axis(0, 1, 14, y[ends[2]], y[ends[3]], skewed)]
    sound = Advection(*({"p": {u: 1}, u: {"p": 1}} for u in "uv"))
    assert growth(fields=["p", "u", "v"], axes=axes, terms=sound) < ROUND_OFF


@pytest.mark.parametrize("mach", [0.5, 1.5])
@pytest.mark.parametrize("across", [Outflow(), Wall("v"), Periodic()])
def test_the_linearised_euler_equations_are_stable_with_open_ends(mach, across):
    euler = load_problem("acoustic-pulse", {"mach": mach})
    axes = [Axis(0, 1, 11, Outflow()), Axis(0, 1, 11, across)]
    assert growth(fields=euler.fields, axes=axes, terms=euler.terms, space="pade4") < ROUND_OFF


@pytest.mark.parametrize("mach", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("outlet", [Dirichlet(p=0), Dirichlet(u=0), Outflow()])
@pytest.mark.parametrize("given", ["p", "u"])
def test_given_values_are_stable_in_a_moving_medium(mach, given, outlet):
    euler = load_problem("acoustic-pulse", {"mach": mach})
    axis = Axis(0, 1, 30, Dirichlet(rho=0, v=0, **{given: 0}), outlet)
    assert growth(fields=euler.fields, axes=axis, terms=Advection(euler.terms[0].x)) < ROUND_OFF


@pytest.mark.parametrize("outlet", [Dirichlet(p=0), Outflow()])
def test_a_given_pressure_is_stable_in_a_moving_medium_between_walls(outlet):
    euler = load_problem("acoustic-pulse")
    axes = [Axis(0, 1, 15, Dirichlet(rho=0, v=0, p=0), outlet), Axis(0, 1, 5, Wall("v"))]
    assert growth(fields=euler.fields, axes=axes, terms=euler.terms, space="pade4") < ROUND_OFF


@pytest.mark.parametrize("coupling", [0, 1e-6, 0.5, 2])
def test_opposed_streams_are_stable_however_weakly_coupled(coupling):
    axis = Axis(0, 1, 30, Dirichlet(a=0), Dirichlet(b=0))
    terms = Advection(x=[[1, coupling], [coupling, -1]])
    assert growth(fields=["a", "b"], axes=axis, terms=terms) < ROUND_OFF


@pytest.mark.parametrize("nu", [1e-4, 1e-2, 1])
@pytest.mark.parametrize(
    "mapping",
    [None, skewed, clustered(100), clustered(10, "middle"), lambda s: np.tanh(3 * s) / np.tanh(3)],
)
@pytest.mark.sweep
def test_diffusion_is_stable_with_every_boundary(nu, mapping):
    closed = [Dirichlet(u=0), Wall(), Wall("u")]
    for ends in itertools.combinations_with_replacement(closed, 2):
        axis = Axis(0, 1, 33, *ends, mapping)
        assert growth(fields="u", axes=axis, terms=Diffusion(nu)) < 1e-13
    for ends in itertools.product([Dirichlet(u=0), Outflow()], repeat=2):
        axis = Axis(0, 1, 65, *ends, mapping)
        terms = [Advection(x=1), Diffusion(nu)]
        assert growth(fields="u", axes=axis, terms=terms) < 1e-11, ends


@pytest.mark.parametrize("end", [Outflow(), Dirichlet(q=0)])
@pytest.mark.parametrize("form", ["advection", "flux"])
def test_rotation_is_stable_with_inflow_and_outflow_on_each_side(end, form):
    axis = Axis(-1, 1, 17, end, mapping=clustered(5, "middle"))
    term = Advection(x=lambda y: -y, y=lambda x: x)
    if form == "flux":
        term = Flux(x=lambda y, q: -y * q, y=lambda x, q: x * q)
    assert growth(fields="q", axes=[axis, axis], terms=term) < ROUND_OFF


@pytest.mark.filterwarnings("ignore:.*no longer resolved")
def test_an_outflow_follows_a_flow_that_turns():
    """What leaves on the right must not come back when the flow does."""
    problem = replace(turning_flow(), axes=Axis(-2, 0.5, 41, Outflow()), t_end=2 * np.pi)
    assert abs(solve(problem).fields["u"]).max() < 5e-3


@pytest.mark.parametrize(("dt", "strength"), [(0.1, 0), (1, 0), (1, 2), (10, 0)])
def test_a_step_with_sponge_layers_amplifies_nothing(dt, strength):
    axes = [Axis(0, 9, 10, Outflow(Sponge(30, strength))), Axis(0, 8, 8)]
    sound = Advection(x=[[0.5, 1, 0], [1, 0.5, 0], [0, 0, 0.5]], y={"p": {"v": 1}, "v": {"p": 1}})
    problem = Problem(fields=["p", "u", "v"], axes=axes, terms=sound, initial=0)

    def by_mode(function):
        """Each Fourier mode along y evolves alone, and a pulse at y = 0 holds them all."""
        pulse = np.eye(8)[0][:, None]
        return np.array(
            [
                np.fft.rfft(function(unit[:, None] * pulse), axis=1).swapaxes(0, 1).reshape(5, -1)
                for unit in np.eye(state[:, 0].size).reshape(-1, *state[:, 0].shape)
            ]
        ).transpose(1, 2, 0)

    def filtered(u):
        discretisation.finish_step(0, u)
        return u

    with discretised(problem) as (discretisation, state):
        discretisation.dt = dt
        J, F = by_mode(lambda u: rate(discretisation, 0, u)), by_mode(filtered)
    identity = np.eye(J.shape[-1])
    midpoint = np.linalg.solve(identity - dt / 2 * J, identity + dt / 2 * J)
    assert abs(np.linalg.eigvals(F @ midpoint)).max() < 1 + ROUND_OFF
