"""Sponge layers leave a state of balance as it is."""

import numpy as np
import pytest

from irkpetsc import Axis, Dirichlet, Filter, Outflow, Problem, Sponge, dx, dy, solve

G, C = 9.81, 287.0


def density(x):
    return {"rho": 1.2 * np.exp(-G * x / C**2)}


@pytest.mark.parametrize(
    ("sponge", "smoothing"),
    [
        (Sponge(2e4), None),
        (Sponge(6e4, strength=0), None),
        (Sponge(4e4, ambient=density, growth=0.3), Filter("sf11p")),
    ],
)
def test_an_atmosphere_stays_at_rest(sponge, smoothing):
    air = Problem(
        fields=["rho", "m"],
        axes=[Axis(0, 2e4, 41, Dirichlet(m=0), Outflow(sponge))],
        rate=lambda rho, m: [-dx(m), -dx(m * m / rho + C**2 * rho) - G * rho],
        initial=density,
        filter=smoothing,
        t_end=200,
        dt=4,
    )
    fields = solve(air).fields
    assert abs(fields["m"] / fields["rho"])[20:].max() < (0.1 if smoothing else 0.01)


def test_a_geostrophic_current_stays_steady_where_layers_meet():
    def balanced(x, y):
        return [np.sin(x + y), -np.cos(x + y), np.cos(x + y)]

    sea = Problem(
        fields=["h", "u", "v"],
        axes=[Axis(0, 3, 25, Outflow(Sponge(5)))] * 2,
        rate=lambda h, u, v: [-dx(u) - dy(v), v - dx(h), -u - dy(h)],
        exact=balanced,
        t_end=3,
        cfl=2,
    )
    assert solve(sea).error_max < 4e-3
