"""Data into a problem, and probes, integrals and snapshots out of it."""

import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from discretise import cases
from discretise.discrete import difference

from irkpetsc import (
    Advection,
    Axis,
    Dirichlet,
    InputError,
    Outflow,
    Periodic,
    Problem,
    Settings,
    Source,
    Sponge,
    Wall,
    clustered,
    from_file,
    solve,
)

X, Y = np.linspace(0, 1, 21), np.linspace(0, 2, 24, endpoint=False)[:, None]
ONE_STEP = Settings(steps=1)


def speed(x, y):
    return 1 + x * np.sin(np.pi * y) / 2


def hump(x, y):
    return np.sin(np.pi * x) ** 2 * np.cos(np.pi * y)


def drift(c, initial, end=None):
    axes = [Axis(0, 1, 21, end or Outflow()), Axis(0, 2, 24)]
    terms = Advection(x=lambda c: c, y=1)
    return Problem(fields="u", axes=axes, coefficients={"c": c}, terms=terms, initial=initial)


def test_files_and_arrays_give_what_functions_do(tmp_path):
    np.save(tmp_path / "c.npy", speed(X, Y))
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["c"], file["start/u"] = speed(X, Y), hump(X, Y)
    expected = solve(drift(speed, hump), ONE_STEP)
    for c, initial in [
        (from_file(tmp_path / "c.npy"), from_file(tmp_path / "in.h5", "start/u")),
        (from_file(tmp_path / "in.h5"), hump(X, Y)),
        (speed(X, Y), hump(X, Y)[None]),
    ]:
        assert difference(solve(drift(c, initial), ONE_STEP), expected) < 1e-13


def test_a_result_file_starts_a_run_from_its_last_snapshot(tmp_path):
    problem = cases.rotating_water()
    solve(problem, Settings(steps=3, every=1, out=tmp_path / "first.h5"))
    second = solve(replace(problem, initial=from_file(tmp_path / "first.h5")), Settings(steps=2))
    assert difference(second, solve(problem, Settings(steps=5))) < 1e-13


def test_a_sponge_repeats_the_values_at_the_edge_of_a_file(tmp_path):
    np.save(tmp_path / "c.npy", speed(X, Y))
    end = Outflow(Sponge(0.5))
    read = solve(drift(from_file(tmp_path / "c.npy"), hump, end), ONE_STEP)
    clipped = solve(drift(lambda x, y: speed(np.clip(x, 0, 1), y), hump, end), ONE_STEP)
    assert difference(read, clipped) < 1e-13


@pytest.mark.parametrize("name", ["large.npy", "large.h5"])
def test_a_rank_reads_only_its_slab(tmp_path, name):
    values = np.arange(1e6).reshape(1000, 1000)
    np.save(tmp_path / "large.npy", values)
    with h5py.File(tmp_path / "large.h5", "w") as file:
        file["u"] = values
    tracemalloc.start()
    slab = from_file(tmp_path / name).read(
        [np.arange(1e3)] * 2, [None] * 2, [np.r_[500:600], np.r_[:100]], "u"
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(slab, values[500:600, :100])
    assert peak < values.nbytes / 10


@pytest.mark.parametrize(
    ("values", "dataset", "words"),
    [
        (hump(X, Y).T, "u", r"shape is \(21, 24\), but the grid's is \(24, 21\)"),
        (hump(X, Y) + 0j, "u", "not real numbers"),
        (hump(X, Y) + np.nan, "u", "NaN"),
        (hump(X, Y), "uu", "Did you mean u"),
    ],
)
def test_an_unsuitable_file_is_refused_at_the_line_that_names_it(tmp_path, values, dataset, words):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["u"] = values
    with pytest.raises(
        InputError, match=rf"test_data\.py, line \d+: cannot use .*in\.h5: .*{words}"
    ):
        solve(drift(1, from_file(tmp_path / "in.h5", dataset)), ONE_STEP)


@pytest.mark.parametrize("name", ["text.npy", "text.h5"])
def test_a_file_of_another_kind_is_refused(tmp_path, name):
    (tmp_path / name).write_text("1 2 3")
    with pytest.raises(InputError, match="cannot use"):
        solve(drift(1, from_file(tmp_path / name)), ONE_STEP)


def test_given_coordinates_are_the_grid_points():
    x = np.cumsum(1.05 ** np.arange(30))
    problem = replace(cases.inflow(), axes=Axis.from_coordinates(x, Outflow()), exact=0)
    assert solve(problem, ONE_STEP).coordinates[0] == pytest.approx(x, rel=1e-14)


def test_evenly_spaced_coordinates_count_as_uniform():
    axis = Axis.from_coordinates(np.linspace(0, 2 * np.pi, 33), Periodic())
    assert solve(replace(cases.given_coordinates(), axes=axis), ONE_STEP).solver == "fourier"


@pytest.mark.parametrize("name", ["given coordinates", "piston", "oblique inflow", "room"])
def test_probes_follow_the_exact_solution_between_points_and_at_ends(name):
    problem = cases.CASES[name][0]
    probes = {
        str(s): [a.start + s * (a.end - a.start) for a in problem.axes] for s in (0, 0.013, 0.41, 1)
    }
    result = solve(replace(problem, probes=probes), Settings(steps=3))
    assert result.times == pytest.approx(result.dt * np.arange(4))
    for key, position in probes.items():
        exact = problem.exact["p"] if name == "piston" else problem.exact
        expected = np.reshape(exact(result.times, *position), (-1, 4))[0]
        assert result.probes[key][problem.fields[0]] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("axis", "tolerance"),
    [
        (Axis(0, 2, 40), 1e-13),
        (Axis(0, 2, 41, Wall("u"), mapping=clustered(100)), 1e-9),
        (Axis(0, 2, 41, Dirichlet(u=0), Outflow(), cases.skewed), 1e-5),
        (Axis(0, 2, 41, Outflow(Sponge(1))), 1e-13),
    ],
)
def test_an_integral_covers_the_axis_and_no_more(axis, tolerance):
    integrals = {"length": 1, "moving": lambda t, x: t * np.cos(np.pi * x) ** 2}
    terms = Advection(x=lambda x: x * (2 - x) + isinstance(axis.left, Outflow))
    problem = Problem(fields="u", axes=axis, terms=terms, initial=0, integrals=integrals)
    result = solve(problem, Settings(steps=2))
    assert result.integrals["length"] == pytest.approx(2, rel=tolerance)
    assert result.integrals["moving"] == pytest.approx(result.times, rel=tolerance)


def test_the_energy_in_a_room_is_kept():
    energy = {"energy": lambda p, u, v, w: p * p + u * u + v * v + w * w}
    result = solve(replace(cases.room(), integrals=energy), Settings(steps=5, cfl=3))
    assert result.integrals["energy"] == pytest.approx(np.pi**3 / 8, rel=1e-9)


def test_a_forcing_may_switch_on_for_a_field_that_had_none():
    source = Source(lambda t: {"v": 1} if t > 1 else {})
    result = solve(Problem(fields=["u", "v"], terms=source, initial=0, dt=0.5, t_end=3))
    assert (result.fields["u"], result.fields["v"]) == pytest.approx((0, 2))


def test_snapshots_keep_the_chosen_fields_at_every_so_many_points(tmp_path):
    settings = Settings(steps=1, out=tmp_path / "run.h5", fields=["w", "p"], stride=[2, 1, 3])
    result = solve(cases.room(), settings)
    with h5py.File(tmp_path / "run.h5") as file:
        assert "u" not in file
        assert np.array_equal(file["z"], result.coordinates[2][::3])
        assert np.array_equal(file["w"][-1], result.fields["w"][::3, :, ::2])
