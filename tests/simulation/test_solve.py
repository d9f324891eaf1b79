"""What `solve` does with its settings, and when it warns or fails."""

import json
import re
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray

from irkpetsc import (
    Advection,
    Axis,
    Filter,
    InputError,
    IrkpetscWarning,
    Problem,
    RunError,
    Settings,
    Source,
    Tableau,
    load_problem,
    solve,
)
from irkpetsc.simulation.loading import problem_names


def wave(points=40, k=1, **changes):
    """Speed 2 and spacing 1/40, so that a CFL number of 1 is a step of 1/80."""
    problem = Problem(
        fields=["u"],
        axes=[Axis(0, 1, points)],
        terms=[Advection(x=2.0)],
        exact=lambda t, x: np.sin(2 * np.pi * k * (x - 2 * t)),
        t_end=0.1,
    )
    return replace(problem, **changes)


@pytest.mark.parametrize(
    ("settings", "steps", "dt", "time"),
    [
        ({}, 8, 0.0125, 0.1),
        ({"cfl": 3}, 3, 0.1 / 3, 0.1),
        ({"dt": 0.03, "t_end": 0.1}, 4, 0.025, 0.1),
        ({"dt": 0.1, "t_end": 0.3}, 3, 0.1, 0.3),
        ({"dt": 0.03, "t_end": 0.27}, 9, 0.03, 0.27),
        ({"dt": 5, "t_end": 0.01}, 1, 0.01, 0.01),
        ({"dt": 0.03, "steps": 7}, 7, 0.03, 7 * 0.03),
        ({"cfl": 2, "n": 80, "steps": 1}, 1, 0.0125, 0.0125),
    ],
)
def test_an_end_time_is_landed_on_and_a_step_count_keeps_the_step(settings, steps, dt, time):
    result = solve(wave(), Settings(**settings))
    assert (result.steps, result.dt, result.time) == (steps, pytest.approx(dt, 1e-14), time)
    (x,) = result.coordinates
    error = result.fields["u"] - np.sin(2 * np.pi * (x - 2 * time))
    assert result.error_rms == pytest.approx(np.sqrt(np.mean(error**2)))
    assert result.error_max == pytest.approx(abs(error).max())
    assert result.error_max < 1e-3


def test_petscs_names_for_the_step_and_the_scheme_are_honoured(petsc_options):
    petsc_options("-ts_dt 0.01 -ts_max_steps 3 -ts_irkpetsc_scheme gauss2")
    result = solve(wave())
    assert (result.dt, result.steps, result.scheme) == (0.01, 3, "gauss2")
    with pytest.raises(InputError, match=r"--cfl or -ts_(dt|time_step), not both"):
        solve(wave(), Settings(cfl=1))


def test_error_control_lands_on_the_end_and_follows_its_tolerance(petsc_options):
    results = []
    for tolerance in (1e-4, 1e-8):
        petsc_options(f"-ts_adapt_type basic -ts_rtol {tolerance} -ts_atol {tolerance}")
        results.append(solve(load_problem("forced-oscillator"), Settings(scheme="radau-iia3")))
        assert results[-1].time == 0.768
        assert results[-1].error_max < 20 * tolerance
    assert results[1].steps > 2 * results[0].steps


@pytest.mark.parametrize(("pc", "solver"), [("ilu", "assembled"), ("none", "lines")])
def test_a_preconditioner_selects_a_back_end_that_can_use_it(petsc_options, pc, solver):
    expected = solve(wave()).fields["u"]
    petsc_options(f"-pc_type {pc}")
    result = solve(wave())
    assert result.solver == solver
    assert abs(result.fields["u"] - expected).max() < 1e-8
    with pytest.raises(InputError, match=f"Use --solver {solver}"):
        solve(wave(), Settings(solver="fourier"))


@pytest.mark.parametrize(
    "options",
    ["-pc_type nonsense", "-ksp_rtol 7", "-ts_type rk", "-ts_init_time 1", "-ts_dt fast"],
)
def test_a_bad_petsc_option_is_refused_before_a_file_is_made(petsc_options, options, tmp_path):
    petsc_options(options)
    with pytest.raises(InputError):
        solve(wave(), Settings(out="run.h5"))
    assert not list(tmp_path.iterdir())


def test_the_file_holds_all_that_is_needed_to_repeat_the_run():
    first = Settings(
        n=(24, 20), cfl=0.7, t_end=9, scheme="S2B1", space="cd6", solver="lines", out="run.h5"
    )
    first = replace(first, filter=Filter("sfo11p", 0.1))
    solve(load_problem("convection2d", {"kx": 0.1, "ky": 0, "b": 90, "cy": -1}), first)
    with xarray.open_dataset("run.h5", engine="h5netcdf") as run:
        assert run["u"].dims == ("t", "y", "x")
        assert run["t"].values.tolist() == [0, 9]
        final, stored = run["u"][-1].values, run.attrs
    stored |= {name: json.loads(stored[name]) for name in json.loads(stored["json_attributes"])}
    b = stored["tableau_b"]
    again = Settings(
        scheme=Tableau(stored["tableau_A"].reshape(len(b), -1), b, stored["tableau_c"]),
        filter=Filter(**stored["filter"]),
        **{name: stored[name] for name in ("n", "dt", "steps", "space", "solver")},
    )
    repeated = solve(load_problem(stored["problem"], stored["parameters"]), again)
    assert np.array_equal(repeated.fields["u"], final)


def failing_after(limit, value):
    return lambda t, x: (value if t > limit else 0.0) * x


@pytest.mark.parametrize(
    ("changes", "cause", "step"),
    [
        ({"terms": [Advection(x=2.0), Source(failing_after(0.04, np.nan))]}, "Step 4 ", 3),
        ({"integrals": {"late": failing_after(0.04, np.nan)}}, "After step 4 ", 4),
    ],
)
@pytest.mark.parametrize("solver", ["fourier", "lines", "assembled"])
def test_a_function_that_fails_in_mid_run_leaves_the_last_good_state(changes, cause, step, solver):
    with pytest.raises(RunError, match=rf"(?s){cause}.*test_solve.py.*step {step} is saved in run"):
        solve(wave(**changes), Settings(out="run.h5", solver=solver))
    with h5py.File("run.h5") as file:
        assert (list(file["step"]), file.attrs["complete"]) == ([0, step], 0)
        assert np.allclose(file["u"][-1], wave().exact(step / 80, file["x"][:]), atol=1e-6)


def test_a_run_that_blows_up_was_warned_of_and_keeps_a_finite_state():
    settings = Settings(scheme="rk4", cfl=30, steps=500, out="run.h5")
    with pytest.warns(IrkpetscWarning, match="stability limit"):  # noqa: SIM117
        with pytest.raises(RunError, match="no longer finite"):
            solve(wave(), settings)
    with h5py.File("run.h5") as file:
        assert file["step"][-1] > 10
        assert np.isfinite(file["u"][-1]).all()


@pytest.mark.parametrize(("name", "axes"), [("wave-packet", 1), ("convection2d", 2)])
def test_the_explicit_limit_is_found_within_three_percent(name, axes):
    # rk4 is stable to 2 sqrt(2) on the imaginary axis, and lele6 reaches k_eq h = 1.9894.
    limit = 2 * np.sqrt(2) / 1.9894 / axes
    problem = load_problem(name, {"kx": 0, "ky": 0} if axes == 2 else {})
    settings = Settings(scheme="rk4", steps=1, n=1000 if axes == 1 else 64)
    with warnings.catch_warnings(action="error", category=IrkpetscWarning):
        solve(problem, replace(settings, cfl=0.97 * limit))
    with pytest.warns(IrkpetscWarning, match="stability limit") as caught:
        solve(problem, replace(settings, cfl=1.03 * limit))
    advised = float(re.search(r"--cfl ([\d.]+)", str(caught[0].message))[1])
    assert advised == pytest.approx(limit, rel=0.03)


def test_four_points_a_wave_draw_a_warning_and_six_do_not():
    with pytest.warns(IrkpetscWarning, match="too coarse"):
        solve(wave(48, k=12), Settings(steps=1))
    with warnings.catch_warnings(action="error", category=IrkpetscWarning):
        solve(wave(48, k=8), Settings(steps=1))


@pytest.mark.parametrize("name", problem_names())
@pytest.mark.sweep
def test_no_built_in_problem_starts_with_a_warning(name):
    class Started(RunError):
        pass

    def progress(t, t_end):
        raise Started

    with warnings.catch_warnings(action="error", category=IrkpetscWarning), pytest.raises(Started):
        solve(load_problem(name), progress=progress)


def test_an_unusable_file_is_refused_before_the_problem_is_evaluated(tmp_path):
    def refusal(**settings):
        with pytest.raises(InputError) as error:
            solve(wave(initial=lambda x: 1 / 0), Settings(**settings))
        return str(error.value)

    def meanwhile(t, t_end):
        for flag in ("overwrite", "restart"):
            assert "Another job is writing" in refusal(out="run.h5", **{flag: True})

    assert solve(wave(), Settings(out="run.h5", steps=1), progress=meanwhile).finished
    assert "--overwrite" in refusal(out="run.h5")
    assert "there is no directory" in refusal(out="absent/run.h5")
    assert "not a file" in refusal(out=tmp_path, overwrite=True)
    assert "too long" in refusal(out="x" * 300)


def test_the_xdmf_of_a_removed_file_is_replaced_but_no_other(tmp_path):
    solve(wave(), Settings(out="run.h5"))
    (tmp_path / "run.h5").unlink()
    assert solve(wave(), Settings(out="run.h5")).finished
    (tmp_path / "run.h5").unlink()
    (tmp_path / "run.xdmf").write_text("<Xdmf>someone's own</Xdmf>")
    with pytest.raises(InputError, match=r"run\.xdmf exists"):
        solve(wave(), Settings(out="run.h5"))


def test_an_error_above_the_tolerance_draws_a_warning():
    with warnings.catch_warnings(action="error", category=IrkpetscWarning):
        solve(wave(), Settings(tolerance=1e-5, stages=2))
    wrong = wave(initial=lambda x: 1.1 * np.sin(2 * np.pi * x))
    with pytest.warns(IrkpetscWarning, match=r"came to 0\.07.*above --tolerance 1e-05"):
        solve(wrong, Settings(tolerance=1e-5, stages=2))
