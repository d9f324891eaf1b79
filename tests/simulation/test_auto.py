"""``--scheme auto``, ``--tolerance`` and ``--solver auto``, in real runs."""

import json
import re
from dataclasses import replace

import h5py
import launch
import numpy as np
import pytest

from irkpetsc import (
    Advection,
    Axis,
    Diffusion,
    Filter,
    InputError,
    IrkpetscWarning,
    Outflow,
    Problem,
    Settings,
    Wall,
    clustered,
    design_for,
    load_problem,
    load_tableau,
    solve,
)
from irkpetsc.cli.main import main
from irkpetsc.paper.discrete import discrete_error
from irkpetsc.paper.exhibits import Case

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.errors.IrkpetscWarning")

AUTO = Settings(scheme="auto")


def packet(x):
    return np.exp(-(x**2)) * np.cos(5 * x)


LINE = Problem(
    fields=["u"],
    axes=[Axis(-15, 15, 300)],
    terms=[Advection(x=1)],
    exact=lambda t, x: packet(x - t),
    t_end=5,
    cfl=2,
)


def sound(density=1.0, **changes):
    """Waves leave the middle both ways at speed 1, so that the velocity is p over the density."""

    def exact(t, x):
        right, left = packet(x - t), packet(x + t)
        return {"p": right + left, "u": (right - left) / density}

    terms = [Advection(x=[[0, density], [1 / density, 0]])]
    return replace(LINE, **{"fields": ["p", "u"], "terms": terms, "exact": exact} | changes)


@pytest.mark.parametrize(
    ("name", "cfl", "fraction"), [("convection2d", 0.9, 1 / 10), ("two-waves", 3, 1 / 4)]
)
def test_the_designed_scheme_beats_every_published_one(name, cfl, fraction):
    result = solve(load_problem(name), Settings(scheme="auto", cfl=cfl, space="lele6"))
    # The members of a family have one stability function, and two stages are far behind.
    published = [
        discrete_error(Case(name, scheme, result.dt, result.steps, "lele6"))
        for scheme in ("S3A1", "S3B1", "S3C1", "IRK36")
    ]
    assert result.tableau.stages == 3
    assert result.error_rms < fraction * min(published)
    assert result.predicted_error == pytest.approx(result.error_rms, rel=0.01)
    assert result.gauss_error == pytest.approx(published[-1], rel=0.01)
    assert "this step, grid and initial spectrum only" in result.note


def spreading(t, x):
    width = 1 + 4 * 0.01 * t
    return (np.exp(((x - t) * (5j - x + t) - 25 * 0.01 * t) / width) / np.sqrt(width)).real


def reflected(t, x):
    right, left = packet(x - t) + packet(x - t + 30), packet(x + t) + packet(x + t - 30)
    return {"p": right + left, "u": right - left}


PREDICTABLE = {
    "odd grid": replace(LINE, axes=[Axis(-15, 15, 307)]),
    "diffusion": replace(LINE, terms=[Advection(x=1), Diffusion(0.01)], exact=spreading),
    "system": sound(),
    "physical units": sound(400.0),
    "one field counts": sound(
        initial=lambda x: {"p": 2 * packet(x)},
        exact=lambda t, x: {"p": packet(x - t) + packet(x + t)},
    ),
    "off a wall": sound(axes=[Axis(-15, 15, 301, Wall("u"))], exact=reflected, t_end=22),
}


@pytest.mark.parametrize("problem", PREDICTABLE.values(), ids=PREDICTABLE)
def test_predictions_lie_within_five_percent(problem):
    result = solve(problem, AUTO)
    assert result.predicted_error == pytest.approx(result.error_rms, rel=0.05)
    assert result.error_rms < result.gauss_error


@pytest.mark.parametrize("solver", ["fourier", "lines"])
def test_a_tolerance_is_reached_with_few_steps_to_spare(solver):
    result = solve(LINE, Settings(tolerance=1e-3, solver=solver))
    assert result.error_rms <= 1e-3
    assert result.time == 5
    fewer = Settings(stages=result.tableau.stages, dt=5 / (result.steps - 1))
    assert solve(LINE, fewer).error_rms > 1e-3


def test_a_tolerance_beyond_the_grid_is_refused():
    with pytest.raises(InputError, match=r"grid cannot reach.*more points"):
        solve(LINE, Settings(tolerance=1e-9))


UNPREDICTABLE = {
    "nonlinear": replace(load_problem("burgers"), t_end=0.01),
    "sources": load_problem("forced-oscillator"),
    "vary strongly": replace(LINE, terms=[Advection(x=lambda x: 2 + np.cos(np.pi * x / 15))]),
    "spacing vary": replace(LINE, axes=[Axis(-15, 15, 300, mapping=clustered(2, "middle"))]),
    # The entry that varies is far smaller than the other.
    "coefficients": sound(
        terms=[Advection(x=lambda x: [[0, 400], [(20 + np.cos(np.pi * x / 15)) / 8000, 0]])]
    ),
    "filtered": replace(LINE, filter=Filter("sf11p")),
    "reaches a boundary": replace(LINE, axes=[Axis(-1, 15, 160, Outflow())]),
}


@pytest.mark.parametrize(("cause", "problem"), UNPREDICTABLE.items(), ids=UNPREDICTABLE)
def test_without_fourier_modes_trials_design_the_scheme_and_the_run_says_why(cause, problem):
    result = solve(problem, Settings(stages=2, steps=2))
    assert re.search(f"Trial steps.*in time alone, because.*{cause}", result.note)
    assert result.predicted_error <= result.gauss_error


def test_a_long_nonlinear_run_keeps_gauss():
    design = design_for(load_problem("vortex"), Settings(t_end=1000))
    assert design.tableau == load_tableau("gauss3")
    assert design.predicted_error is None
    assert re.search("cannot be predicted.*nonlinear.*Using Gauss", design.note)


@pytest.mark.parametrize(("speed", "arrival"), [(1, r"12\.\d"), (-2, r"3\.\d")])
def test_waves_that_will_reach_an_open_boundary_are_warned_of(speed, arrival):
    problem = replace(LINE, axes=[Axis(-10, 15, 251, Outflow())], terms=[Advection(x=speed)])
    assert design_for(problem, Settings(t_end=3)).predicted_error > 0
    with pytest.warns(IrkpetscWarning, match=f"open boundary by t = {arrival}"):
        design_for(problem, Settings(t_end=14))


def test_auto_picks_fourier_only_where_it_applies():
    varying = UNPREDICTABLE["vary strongly"]
    assert [solve(p, Settings(steps=1)).solver for p in (LINE, varying)] == ["fourier", "lines"]
    with pytest.raises(InputError, match=r"vary.*--solver lines"):
        solve(varying, Settings(solver="fourier"))


def test_a_saved_design_repeats_the_auto_run(tmp_path, capsys):
    def command(*words):
        assert main([*map(str, words), "--cfl", "20", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    saved, out = tmp_path / "mine.json", tmp_path / "run.h5"
    design = command("design", "--for", "wave-packet", "--stages", 3, "--out", saved)
    from_file = command("run", "wave-packet", "--scheme", saved)
    auto = command("run", "wave-packet", "--scheme", "auto", "--out", out)
    assert from_file["error_rms"] == pytest.approx(auto["error_rms"], rel=1e-9)
    assert design["predicted_error"] == pytest.approx(from_file["error_rms"], rel=0.01)
    with h5py.File(out) as file:
        np.testing.assert_array_equal(file.attrs["tableau_A"], np.ravel(design["A"]))


DESIGNS = """
import json
from mpi4py import MPI
from irkpetsc import Settings, design_for, load_problem

plane = load_problem("convection2d", {"kx": 1.0, "ky": -0.6, "cy": 0.2})
found = []
for problem, settings in [(plane, Settings(n=[83, 70], cfl=2)), (load_problem("two-waves"), None)]:
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        design = design_for(problem, settings, comm=comm)
        found.append([*design.tableau.A.flat, design.predicted_error / design.gauss_error])
everyone = MPI.COMM_WORLD.gather(found)
if everyone:
    print(json.dumps(everyone))
"""


@pytest.mark.sweep
def test_four_ranks_design_the_scheme_that_one_does():
    found = np.array(json.loads(launch.python(4, "-c", DESIGNS).stdout))
    together, alone = found[:, 0::2], found[:, 1::2]
    assert (together == together[0]).all()
    np.testing.assert_allclose(together, alone, rtol=1e-6)
    assert together[..., -1].max() < 0.9
