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
    runtime,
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


def ring(rate, fields, wall, start=0.0):
    """Waves between two circles, whose fields are Cartesian components."""
    return Problem(
        fields=fields,
        axes=[Axis(start, start + 2 * np.pi, 24), Axis(1, 2, 25, wall, mapping=clustered(20))],
        coordinates=lambda angle, r: (r * np.cos(angle), r * np.sin(angle)),
        rate=rate,
        initial={fields[0]: lambda x, y: x * np.sin(np.pi * np.hypot(x, y)) ** 8},
    )


def elastic(u, v, sxx, syy, sxy):
    strains = [3 * dx(u) + dy(v), dx(u) + 3 * dy(v), dy(u) + dx(v)]
    return [dx(sxx) + dy(sxy), dx(sxy) + dy(syy), *strains]


RINGS = {
    "ring of air": ring(
        lambda p, u, v: [-1e5 * (dx(u) + dy(v)), -dx(p) / 1e5, -dy(p) / 1e5],
        ["p", "u", "v"],
        Condition(lambda u, v, nx, ny: nx * u + ny * v),
        start=0.4,
    ),
    "elastic ring": ring(elastic, ["u", "v", "sxx", "syy", "sxy"], Dirichlet(u=0, v=0)),
}
ACROSS = Axis(0, 1, 19, Wall("v"), mapping=clustered(4))
CASES = {
    "duct": sound(Axis(0, 1, 15), ACROSS),
    "vented duct": sound(Axis(0, 1, 15), Axis(0, 1, 19, Dirichlet(p=2), Outflow())),
    "layers": sound(Axis(0, 1, 9), ACROSS, Axis(0, 1, 10)),
    "held": heat(Axis(0, 1, 19, Dirichlet(T=0)), Axis(0, 1, 21, Dirichlet(T=0))),
    "insulated": heat(Axis(0, 1, 19, Wall("T")), Axis(0, 1, 21, Condition(lambda T: dy(T)))),
    **RINGS,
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


@pytest.mark.parametrize("name", RINGS)
def test_vectors_and_tensors_are_followed_round_a_ring(name, petsc_options, capfd):
    petsc_options("-ts_irkpetsc_rtol 1e-4 -ts_view")
    result = solve(RINGS[name], Settings(scheme="gauss2", dt=0.3, steps=2))
    assert result.cfl > 50
    assert "in a frame that turns" in capfd.readouterr().out
    assert result.ksp_iterations <= 4 * 2


@pytest.mark.sweep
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


@pytest.mark.parametrize("unit", [1e-45, 1e40])
def test_a_field_beyond_the_range_of_single_precision_is_solved_as_well_as_any(unit):
    def run(unit):
        problem = Problem(
            fields=["u", "dye"],
            axes=[Axis(0, 2 * np.pi, 16)] * 2,
            rate=lambda u, dye: [-u * dx(u) - dy(u), -u * dx(dye) - dy(dye)],
            initial=lambda x, y: [1 + 0.1 * np.sin(x + y), unit * np.cos(x - y)],
        )
        return solve(problem, Settings(solver="modes", scheme="gauss3", dt=0.5, steps=3))

    assert abs(run(unit).fields["dye"] / unit - run(1.0).fields["dye"]).max() < 1e-9


def test_waves_too_fast_for_the_step_are_left_out_of_its_prediction():
    runtime.start()
    from mpi4py import MPI

    from irkpetsc.grid.decomposition import Grid
    from irkpetsc.grid.operator import Workspace
    from irkpetsc.solvers.short_waves import ShortWaves

    grid = Grid(MPI.COMM_SELF, (64, 8), (True, True), (1, 1))
    x = np.tile(np.arange(64) * 2 * np.pi / 64, 8)
    long, short = np.sin(x), 1e-3 * np.sin(25 * x)
    # The first field turns by 0.2 radians a step for each wavenumber, and the second by 0.002.
    mean, trend = np.array([long, long]), np.outer([0.1, 0.001], np.cos(x))
    predicted = np.tile(long + short, (3, 2))
    ShortWaves(Workspace(grid, 2), np.ones(2)).drop(mean, trend, predicted)
    grid.destroy()
    assert abs(predicted - np.append(long, long + short)).max() < 1e-6


def test_two_open_axes_are_refused():
    with pytest.raises(InputError, match="two axes have an Outflow"):
        solve(sound(*[Axis(0, 1, 19, Outflow())] * 2), Settings(solver="modes", steps=1))


if __name__ == "__main__":
    for name in CASES:
        compare(name)
