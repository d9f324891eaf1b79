"""Axisymmetric and spherical problems, through r = 0 and away from it."""

import numpy as np
import pytest
from discretise.test_conditions import growth
from scipy.special import j0, j1, jn_zeros

from irkpetsc import Axis, Dirichlet, InputError, Pole, Problem, Settings, Wall, dx, dy, solve

K = jn_zeros(0, 2)[1]
DIVERGENCES = {
    "flux": lambda k, x, u: dx(x**k * u) / x**k,
    "source": lambda k, x, u: dx(u) + k * u / x,
    "power": lambda k, x, u: x ** (-k) * dx(x**k * u),
}


def pulse(k, t, x):
    """One that starts at the centre, as a sum of standing waves."""
    nodes, weights = np.polynomial.legendre.leggauss(120)
    w = 40 * (nodes + 1)
    wx = np.multiply.outer(x, w)
    waves = j0(wx) if k == 1 else np.sinc(wx / np.pi)
    weights = weights * w**k * np.exp(-w * w / 200)
    return waves @ (weights * np.cos(w * t)) / weights.sum()


def sound(k, form, axis):
    def rate(x, p, u):
        return [-DIVERGENCES[form](k, x, u), -dx(p)]

    exact = {"p": lambda t, x: pulse(k, t, x)}
    return {"fields": ["p", "u"], "axes": axis, "rate": rate, "exact": exact}


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("form", DIVERGENCES)
def test_sound_leaves_a_pole_at_a_high_order_and_nothing_grows(k, form):
    description = sound(k, form, Axis(0, 1, 41, Pole("u"), Dirichlet(p=0)))
    problem = Problem(**description, t_end=0.2, dt=0.02, scheme="gauss4")
    coarse, fine = (solve(problem, Settings(n=n)).error_max for n in (41, 81))
    assert fine < 1e-5
    assert np.log2(coarse / fine) > 5
    assert growth(**description) < 1e-8


@pytest.mark.parametrize("k", [1, 2])
def test_a_geometric_source_keeps_the_energy_between_two_shells(k):
    description = sound(k, "source", Axis(0.5, 1.5, 41, Dirichlet(u=0)))
    description["initial"] = {"p": lambda x: pulse(k, 0, x - 1)}
    energy = {"energy": lambda x, p, u: x**k * (p**2 + u**2)}
    series = solve(Problem(**description, integrals=energy, t_end=30, dt=0.1)).integrals["energy"]
    assert abs(series / series[0] - 1).max() < 1e-9


@pytest.mark.parametrize(
    "laplacian", [lambda x, p: dx(x * dx(p)) / x, lambda x, p: dx(dx(p)) + dx(p) / x]
)
def test_a_drum_has_its_frequency_and_its_integral(laplacian):
    drum = {
        "fields": ["p", "q"],
        "axes": Axis(0, 1, 61, Pole(), Dirichlet(p=0, q=0)),
        "rate": lambda x, p, q: [q, laplacian(x, p)],
        "exact": {"p": lambda t, x: j0(K * x) * np.cos(K * t)},
    }
    result = solve(Problem(**drum, integrals={"mean": lambda x, p: x * p}, t_end=1, dt=0.05))
    assert result.error_max < 1e-4
    assert result.integrals["mean"][0] == pytest.approx(j1(K) / K, abs=1e-7)
    assert growth(**drum) < 1e-7


def test_heat_spreads_along_a_pipe_and_swirl_decays_in_it():
    k = jn_zeros(1, 1)[0]

    def rate(y, T, w):
        return [dx(dx(T)) + dy(y * dy(T)) / y, dy(dy(w)) + dy(w) / y - w / y**2]

    def exact(t, x, y):
        return [np.exp(-(1 + K * K) * t) * np.cos(x) * j0(K * y), np.exp(-k * k * t) * j1(k * y)]

    axes = [Axis(0, 2 * np.pi, 16), Axis(0, 1, 41, Pole("w"), Dirichlet(T=0, w=0))]
    pipe = Problem(fields=["T", "w"], axes=axes, rate=rate, exact=exact, t_end=0.05, dt=0.01)
    assert solve(pipe).error_max < 1e-5


def test_heat_spreads_over_a_sphere_from_pole_to_pole():
    sphere = Problem(
        fields="T",
        axes=Axis(0, np.pi, 33, Pole()),
        rate=lambda x, T: dx(np.sin(x) * dx(T)) / np.sin(x),
        exact=lambda t, x: np.exp(-6 * t) * (3 * np.cos(x) ** 2 - 1),
    )
    assert solve(sphere, Settings(t_end=0.2, dt=0.02)).error_max < 1e-5


@pytest.mark.parametrize(
    ("end", "rate", "words"),
    [
        (Pole(), lambda x, p, u: [-dx(x * u) / x, -dx(p)], "not symmetric"),
        (Pole("u"), lambda x, p, u: [-dx(u) - p / x**2, -dx(p)], "infinite at the Pole"),
        (Wall("u"), lambda x, p, u: [-dx(x * u) / x, -dx(p)], "NaN or infinite"),
    ],
)
def test_what_is_not_regular_at_radius_zero_is_refused(end, rate, words):
    axis = Axis(0, 1, 21, end, Dirichlet(p=0))
    with pytest.raises(InputError, match=words):
        solve(Problem(fields=["p", "u"], axes=axis, rate=rate, initial=[1, 0], t_end=1, dt=1))
