"""Conditions on straight and curved grids: their order, their stability, and their refusals."""

import math
from dataclasses import replace

import numpy as np
import pytest
from discretise.discrete import discretised, matrix_of
from discretise.systems import (
    SYSTEMS,
    displacements,
    gas,
    heat,
    skewed_grid,
    solid,
    sound,
    traction,
)

from irkpetsc import (
    Axis,
    Condition,
    Dirichlet,
    InputError,
    IrkpetscWarning,
    Outflow,
    Problem,
    Settings,
    Wall,
    dx,
    dy,
    laplacian,
    solve,
)


def growth(**description):
    """The largest growth rate, beside the largest frequency."""
    with discretised(Problem(**description)) as (discretisation, state):
        operator = discretisation.linearise(0.0, state)

        def product(u):
            result = np.empty((1, len(u), u[0].size))
            operator.apply(u.reshape(result.shape), result)
            return result

        values = np.linalg.eigvals(matrix_of(product, state))
    return values.real.max() / abs(values).max()


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.sweep
def test_no_eigenvalue_grows_under_any_condition_or_where_two_meet(name):
    fields, rate, rest, conditions = SYSTEMS[name]
    ends = list(conditions.values())
    for own, other in zip(ends, ends[1:] + ends[:1], strict=True):
        axes = [Axis(0, 1, 10, own), Axis(0, 1, 10, own, other)]
        grid = {"axes": axes, "coordinates": skewed_grid, "space": "pade4"}
        # A double eigenvalue at zero, such as a rigid motion's, is split by the root of round-off.
        assert growth(fields=fields, rate=rate, initial=rest, **grid) < 1e-7


@pytest.mark.parametrize("mach", [0.2, 0.5])
@pytest.mark.parametrize("outlet", [Outflow(), Dirichlet(p=0)])
@pytest.mark.sweep
def test_an_inlet_with_a_given_total_pressure_is_stable_between_walls(mach, outlet):
    def rate(p, u, v):
        return sound(p, u, v) - mach * dx([p, u, v])

    inlet = Condition(lambda p, u, v: [p + mach * u, v])
    axes = [Axis(0, 1, 14, inlet, outlet), Axis(0, 1, 14, Wall("v"))]
    assert growth(fields=["p", "u", "v"], axes=axes, rate=rate, initial=0) < 1e-12


def wave(t, x, y):
    p = np.sin(2.4 * x + 1.8 * y - 3 * t)
    return [p, 0.8 * p, 0.6 * p]


def warmth(t, x, y):
    return 2 + np.exp(-t) * np.sin(2.4 * x + 1.8 * y)


def pressure_wave(t, x, y):
    """For λ = 2 and μ = 1, in which its speed is 2."""
    s = wave(2 * t, x, y)[0]
    return [-1.6 * s, -1.2 * s, 3.28 * s, 2.72 * s, 0.96 * s]


def displaced(t, x, y):
    s, c = np.sin(2.4 * x + 1.8 * y - 6 * t), np.cos(2.4 * x + 1.8 * y - 6 * t)
    return [0.8 * s, 0.6 * s, -4.8 * c, -3.6 * c]


def given(measure, exact, fields):
    """The condition that ``measure`` of the fields is what the exact solution makes it."""

    def residuals(t, x, y, nx, ny, **state):
        wanted = exact(t, x, y)
        found = measure(nx, ny, *(state[name] for name in fields))
        wanted = measure(nx, ny, *(wanted if isinstance(wanted, list) else [wanted]))
        return np.array(found) - np.array(wanted)

    return Condition(residuals)


def slope(nx, ny, T):
    return nx * dx(T) + ny * dy(T)


def load(nx, ny, a, b, u, v):
    stretch = dx(a) + dy(b)
    return traction(2 * (stretch + dx(a)), 2 * (stretch + dy(b)), dy(a) + dx(b), nx, ny)


def conduction(t, x, y, T):
    exact = warmth(t, x, y)
    return dx(T * dx(T)) + dy(T * dy(T)) - laplacian(exact**2 / 2) - (exact - 2)


SOUND, HEAT = (["p", "u", "v"], sound, wave), (["T"], lambda T: laplacian(T) / 9, warmth)
ORDERS = {
    "slip": (*SOUND, lambda nx, ny, p, u, v: [nx * u + ny * v]),
    "impedance": (*SOUND, lambda nx, ny, p, u, v: [p - 2 * (nx * u + ny * v)]),
    "nonlinear": (*SOUND, lambda nx, ny, p, u, v: [p + p**3 / 4]),
    "slope": (*HEAT, lambda nx, ny, T: [slope(nx, ny, T)]),
    "Robin": (*HEAT, lambda nx, ny, T: [slope(nx, ny, T) + 3 * T]),
    "radiation": (["T"], conduction, warmth, lambda nx, ny, T: [T * slope(nx, ny, T) + T**4 / 8]),
    "traction": (
        SYSTEMS["solid"][0],
        solid,
        pressure_wave,
        lambda nx, ny, u, v, *stress: traction(*stress, nx, ny),
    ),
    "traction of displacements": (SYSTEMS["displacements"][0], displacements, displaced, load),
}


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.sweep
def test_each_kind_of_condition_has_fourth_order_on_a_skewed_grid(name):
    fields, rate, exact, measure = ORDERS[name]
    axis = Axis(0, 1, 21, given(measure, exact, fields))
    problem = Problem(
        fields=fields, axes=[axis, axis], coordinates=skewed_grid, rate=rate, exact=exact, t_end=0.2
    )
    coarse, fine = (solve(problem, Settings(n=n, dt=0.5 / n, scheme="gauss3")) for n in (21, 41))
    assert fine.error_rms < 1e-4
    assert np.log2(coarse.error_rms / fine.error_rms) > 3.7


@pytest.mark.sweep
def test_a_closed_plate_keeps_its_energy_for_a_thousand_crossings():
    def energy(u, v, sxx, syy, sxy):
        return u**2 + v**2 + (sxx**2 + syy**2 - sxx * syy) / 3 + sxy**2

    plate = Problem(
        fields=SYSTEMS["solid"][0],
        axes=[Axis(0, 1, 15, Dirichlet(sxx=0, sxy=0)), Axis(0, 1, 15, Condition(traction))],
        rate=solid,
        initial={"v": lambda x, y: np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.1)},
        integrals={"energy": energy},
    )
    series = solve(plate, Settings(scheme="gauss1", t_end=500, dt=2, solver="assembled")).integrals[
        "energy"
    ]
    assert abs(series / series[0] - 1).max() < 1e-8


@pytest.mark.sweep
def test_a_gas_takes_the_temperature_of_its_walls():
    wall = Condition(
        lambda t, rho, mx, my, E: [mx, my, heat(rho, mx, my, E) - 1.2 + 0.2 * np.exp(-t * t)]
    )
    box = Problem(
        fields=SYSTEMS["gas"][0],
        axes=[Axis(0, 1, 8), Axis(0, 0.5, 21, wall)],
        rate=gas,
        initial=[1, 0, 0, 2.5],
        integrals={"mass": lambda rho: rho},
        outputs={"T": heat},
    )
    result = solve(box, Settings(scheme="radau-iia2", t_end=20, dt=0.5))
    assert abs(result.outputs["T"] - 1.2).max() < 1e-6
    assert abs(result.integrals["mass"] - 0.5).max() < 1e-6


@pytest.mark.parametrize(
    ("rate", "exact", "mapping"),
    [
        (lambda u: dx(dx(u)), lambda t, x: np.exp(-t) * np.cos(x), lambda s: (s + s * s) / 2),
        (
            lambda x, u: dx(dx(u)) + x * (u - np.cos(x)) + np.cos(x),
            lambda t, x: np.cos(x),
            None,
        ),
        (
            lambda t, x, u: dx((2 + x) * dx(u)) + (2 + x) * np.cos(x) + np.sin(x),
            lambda t, x: np.cos(x),
            None,
        ),
    ],
)
def test_a_wall_keeps_fourth_order_where_the_problem_is_no_mirror_image(rate, exact, mapping):
    axis = Axis(0, np.pi, 21, Wall(), mapping=mapping)
    rod = Problem(
        fields="u", axes=axis, rate=rate, exact=exact, t_end=0.3, dt=0.05, scheme="gauss3"
    )
    coarse, fine = (solve(rod, Settings(n=n)).error_rms for n in (31, 61))
    assert np.log2(coarse / fine) > 3.7


def test_a_kelvin_wave_follows_a_wall():
    def kelvin(t, x, y):
        h = np.exp(-5 * y) * np.cos(2 * np.pi * (x - t))
        return [h, h, 0]

    fields, rate, *_ = SYSTEMS["water"]
    axes = [Axis(0, 1, 20), Axis(0, 1, 81, Wall("v"))]
    coast = Problem(fields=fields, axes=axes, rate=rate, exact=kelvin, t_end=0.5, dt=0.05)
    assert solve(coast).error_max < 2e-5
    with pytest.warns(IrkpetscWarning, match="not symmetric about this Wall"):
        solve(coast, Settings(n=(20, 9), steps=1))


def rod(end, **changes):
    pair = {"fields": ["p", "u"], "rate": lambda p, u: [-dx(u), -dx(p)]}
    return Problem(
        **{"axes": Axis(0, 1, 21, end), "initial": 0, "t_end": 1, "dt": 1} | pair | changes
    )


def heats(p, u):
    return [dx(dx(p)), dx(dx(u))]


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (rod(Condition(lambda p, u, nx: p + nx * u)), "does not determine the waves that enter"),
        (rod(Dirichlet(u=0), rate=lambda p, u: [-dx(p), -u]), "does not determine the waves"),
        (rod(Condition(lambda p: dx(p))), "differentiate twice"),
        (rod(Condition(lambda p: dx(p)), rate=heats), "of u is left without"),
        (rod(Dirichlet(u=0), rate=heats), "of p is left without"),
        (rod(Outflow(), rate=heats), "of p, u is left without"),
        (rod(Condition(lambda p: dx(dx(p)))), "only first derivatives"),
        (rod(Condition(lambda x: x - 1)), "must depend on the fields"),
        (rod(Condition(lambda p: p**2 + 1), initial=[0.3, 0]), "no values near"),
    ],
)
def test_a_condition_that_does_not_suit_the_equations_is_refused(problem, words):
    with pytest.raises(InputError, match=rf"test_conditions.py, line \d+: .*{words}"):
        solve(problem)


def test_a_field_called_nx_is_not_taken_for_the_normal_and_time_need_not_be_traced():
    problem = rod(
        Condition(lambda t, x, nx: nx - (math.sin(t) if t < 5 else 0) * np.cos(x)),
        fields=["p", "nx"],
        rate=lambda p, nx: [-dx(nx), -dx(p)],
    )
    problem = replace(
        problem,
        initial=None,
        dt=0.1,
        exact=lambda t, x: [-np.cos(t) * np.sin(x), np.sin(t) * np.cos(x)],
    )
    assert solve(problem).error_max < 1e-5
