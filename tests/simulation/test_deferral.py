"""Steps that are only counted, and Gauss's invariants under Newton's method."""

import h5py
import numpy as np

from irkpetsc import Axis, Problem, Settings, laplacian, load_problem, solve
from irkpetsc.solvers import fourier

PACKET = load_problem("convection2d", {"kx": 0.2, "ky": 0.1, "b": 60.0})


def test_only_snapshots_transform_and_they_are_those_of_a_run_that_takes_each_step(monkeypatch):
    counts, power = [], fourier.Multiplier.power

    def counted(self, count, *vectors):
        counts.append(count)
        power(self, count, *vectors)

    monkeypatch.setattr(fourier.Multiplier, "power", counted)
    common = {"n": (31, 24), "steps": 50, "every": 20}
    solve(PACKET, Settings(out="deferred.h5", **common))
    assert counts == [20, 40, 50]
    solve(PACKET, Settings(out="stepped.h5", probes={"p": (30.0, 31.0)}, **common))
    with h5py.File("deferred.h5") as deferred, h5py.File("stepped.h5") as stepped:
        assert list(deferred["step"]) == [0, 20, 40, 50]
        np.testing.assert_allclose(deferred["u"], stepped["u"], rtol=0, atol=1e-13)


def test_gauss_keeps_the_mass_of_a_nonlinear_schrodinger_wave():
    def rate(a, b):
        psi = a + 1j * b
        change = 1j * (laplacian(psi) + abs(psi) ** 2 * psi)
        return [change.real, change.imag]

    axis = Axis(0, 2 * np.pi, 24)
    problem = Problem(
        fields=["a", "b"],
        axes=[axis, axis],
        rate=rate,
        initial=lambda x, y: [1 + 0.3 * np.cos(x) * np.sin(y), 0.2 * np.sin(x + y)],
        integrals={"mass": lambda a, b: a * a + b * b},
    )
    mass = solve(problem, Settings(scheme="gauss2", dt=0.1, steps=20)).integrals["mass"]
    assert abs(mass / mass[0] - 1).max() < 1e-9
