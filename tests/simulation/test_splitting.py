"""The explicit scheme for equations of second order in time."""

from dataclasses import replace

import h5py
import launch
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from irkpetsc import (
    Axis,
    Dirichlet,
    InputError,
    IrkpetscWarning,
    Problem,
    Settings,
    Source,
    Wall,
    clustered,
    laplacian,
    load_problem,
    load_tableau,
    solve,
)

SCHEME = load_tableau("nystrom16")


def membrane(*ends, **parts):
    description = {
        "fields": ["q", "p"],
        "axes": [Axis(0, 1, 41, *ends), Axis(0, 1, 12)],
        "coefficients": {"density": lambda x: 2 + np.cos(np.pi * x)},
        "rate": lambda density, p, q: {"p": q / density, "q": laplacian(p)},
        "initial": {"p": lambda x, y: np.sin(np.pi * x) ** 5 * np.cos(2 * np.pi * y)},
        "t_end": 1,
    }
    return Problem(**description | parts)


def test_no_wave_grows_or_decays_below_its_limit_and_some_grow_beyond():
    inside, beyond = (np.linspace(*ends, 200_001) for ends in ((0, SCHEME.limit), (16, 17)))
    assert abs(abs(SCHEME.stability_function(1j * inside)) - 1).max() < 1e-12
    assert abs(abs(SCHEME.stability_function(1j * beyond)) - 1).max() > 0.1
    slow = inside[inside < 3]
    assert abs(SCHEME.stability_function(1j * slow) - np.exp(1j * slow)).max() < 2e-7


def test_it_has_order_four_on_a_forced_pendulum():
    def rate(t, u, q):
        return [q, np.cos(2 * t) - np.sin(u)]

    pendulum = Problem(fields=["u", "q"], terms=[Source(rate)], initial=[2, 0], t_end=6)
    exact = solve_ivp(lambda t, y: rate(t, *y), (0, 6), [2, 0], "DOP853", rtol=1e-13, atol=1e-13)
    coarse, fine = (
        abs(solve(pendulum, Settings(scheme=SCHEME, dt=dt)).fields["u"] - exact.y[0, -1])
        for dt in (0.25, 0.125)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    "ends",
    [(Wall("p", "q"),), (Dirichlet(p=0, q=0), Wall(), clustered(3)), (Dirichlet(p=0),)],
    ids=["mirrors", "stretched", "held"],
)
def test_it_agrees_with_gauss_between_ends(ends):
    found = solve(membrane(*ends), Settings(scheme="nystrom16", dt=0.02))
    wanted = solve(membrane(*ends), Settings(scheme="gauss6", dt=0.02))
    assert found.cfl > 0.7
    assert abs(found.fields["p"] - wanted.fields["p"]).max() < 1e-6


def test_a_step_beyond_its_limit_draws_a_warning():
    with pytest.warns(IrkpetscWarning, match="beyond the stability limit of nystrom16"):
        solve(membrane(Wall()), Settings(scheme="nystrom16", dt=0.3, steps=1))


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (load_problem("wave-packet"), "not of the form"),
        (membrane(Wall(), rate=lambda p, q: [laplacian(p) - q, q]), "depend on q"),
        (membrane(Dirichlet(p=lambda t: np.sin(t) ** 3)), "changes with time"),
    ],
)
def test_other_equations_are_refused(problem, cause):
    with pytest.raises(InputError, match=f"nystrom16 cannot solve .*{cause}"):
        solve(problem, Settings(scheme="nystrom16", steps=1))


def test_it_is_not_analysed_as_if_it_were_a_tableau():
    assert "no Butcher tableau" in launch.cli("schemes", "nystrom16", status=2).stderr


def test_a_tolerance_chooses_it_and_a_restart_keeps_it():
    lens = replace(load_problem("lens", {"width": 0.04}), t_end=0.2)
    settings = Settings(n=96, tolerance=1e-5, out="run.h5")
    whole = solve(lens, replace(settings, out=None))
    assert whole.scheme == "nystrom16"
    assert not solve(lens, replace(settings, wall_time=1e-9)).finished
    resumed = solve(lens, replace(settings, restart=True))
    assert np.array_equal(resumed.fields["p"], whole.fields["p"])


@pytest.mark.sweep
def test_three_ranks_give_the_same_field(tmp_path):
    flags = "run lens --n 50,47 --set width=0.06 --scheme nystrom16 --cfl 4 --out"
    series = []
    for ranks in (1, 3):
        launch.cli(*flags.split(), tmp_path / f"{ranks}.h5", ranks=ranks)
        with h5py.File(tmp_path / f"{ranks}.h5") as file:
            series.append(file["p"][-1])
    assert abs(series[0] - series[1]).max() < 1e-12 < abs(series[0]).max()
