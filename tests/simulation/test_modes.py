"""The ``modes`` back end against line solves. As a program, it compares them under mpiexec."""

import os
import sys

import launch
import numpy as np
import pytest

from irkpetsc import (
    Axis,
    Condition,
    Dirichlet,
    InputError,
    Outflow,
    Problem,
    Settings,
    Wall,
    clustered,
    dx,
    dy,
    dz,
    laplacian,
    load_problem,
    solve,
)


def sound(*axes):
    along = (dx, dy, dz)[: len(axes)]

    def rate(y, p, u, v, w=0):
        swelling = sum(d(each) for d, each in zip(along, (u, v, w), strict=False))
        return [-(2 + np.cos(np.pi * y)) * swelling, *(-d(p) for d in along)]

    def initial(x, y, z=0):
        return np.cos(2 * np.pi * x) * np.cos(np.pi * y) * np.cos(2 * np.pi * z) + 1

    return Problem(fields=[*"puvw"[: len(axes) + 1]], axes=axes, rate=rate, initial={"p": initial})


def heat(*axes):
    return Problem(
        fields="T",
        axes=axes,
        rate=lambda T: laplacian(T),
        initial=lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y),
    )


ACROSS = Axis(0, 1, 19, Wall("v"), mapping=clustered(4))
CASES = {
    "duct": sound(Axis(0, 1, 15), ACROSS),
    "vented duct": sound(Axis(0, 1, 15), Axis(0, 1, 19, Dirichlet(p=2), Outflow())),
    "layers": sound(Axis(0, 1, 9), ACROSS, Axis(0, 1, 10)),
    "held": heat(Axis(0, 1, 19, Dirichlet(T=0)), Axis(0, 1, 21, Dirichlet(T=0))),
    "insulated": heat(Axis(0, 1, 19, Wall("T")), Axis(0, 1, 21, Condition(lambda T: dy(T)))),
}


def compare(name):
    common = {"dt": 0.1, "steps": 2, "scheme": "gauss3"}
    found, wanted = (solve(CASES[name], Settings(solver=s, **common)) for s in ("modes", "lines"))
    for field, values in wanted.fields.items():
        assert abs(found.fields[field] - values).max() < 1e-8, name
    return found.ksp_iterations / 4


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_line_solves_and_is_exact_where_only_one_axis_varies(name):
    assert compare(name) <= (1 if name in ("duct", "vented duct", "layers") else 20)


def test_it_agrees_on_three_ranks():
    launch.python(3, __file__, env={"PYTHONPATH": os.pathsep.join(sys.path)})


def slow_flow(mach, ends):
    """Two cells of flow in the Euler equations, with the pressure that balances them."""

    def initial(x, y):
        u, v = np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)
        p = 1 / (1.4 * mach**2) + (np.cos(2 * x) + np.cos(2 * y)) / 4
        return [1, u, v, p / 0.4 + (u * u + v * v) / 2]

    euler = load_problem("vortex")
    axes = [Axis(0, 2 * np.pi, 25, *end) for end in ends]
    return Problem(fields=euler.fields, axes=axes, terms=euler.terms, initial=initial)


@pytest.mark.parametrize(
    "ends", [[(), ()], [(Wall(name), None, clustered(2)) for name in ("mx", "my")]]
)
def test_auto_takes_it_at_low_mach_and_its_iterations_do_not_grow_with_the_speed_of_sound(
    ends, petsc_options, capfd
):
    petsc_options("-ts_irkpetsc_rtol 1e-6 -ts_view")
    settings = Settings(scheme="gauss3", dt=0.1, steps=4)
    slow, slower = (solve(slow_flow(mach, ends), settings) for mach in (0.01, 0.001))
    assert slower.solver == "modes"
    assert "mean coefficients" in capfd.readouterr().out
    assert slower.cfl > 300
    assert slower.ksp_iterations <= 1.5 * slow.ksp_iterations <= 1.5 * 12 * 4
    steady = slow_flow(0.001, ends).initial(slower.coordinates[0], slower.coordinates[1][:, None])
    assert abs(slower.fields["mx"] - steady[1]).max() < 1e-3


def test_two_open_axes_are_refused():
    with pytest.raises(InputError, match="two axes have an Outflow"):
        solve(sound(*[Axis(0, 1, 19, Outflow())] * 2), Settings(solver="modes", steps=1))


if __name__ == "__main__":
    for name in CASES:
        compare(name)
