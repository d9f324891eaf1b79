"""Curved grids: their metrics, the ways to give them, and all that a run does on them."""

import struct
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray
from discretise.discrete import difference, discretised, rate
from discretise.systems import RIGID, SYSTEMS, gas, sound

from irkpetsc import (
    Advection,
    Axis,
    InputError,
    Outflow,
    Problem,
    Settings,
    Sponge,
    Wall,
    dx,
    dy,
    from_file,
    laplacian,
    point,
    solve,
)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ring(angle, r):
    return r * np.cos(angle), r * np.sin(angle)


def wavy(a, b, c=None):
    bend = 0.04 * np.sin(2 * np.pi * a) * np.sin(2 * np.pi * b)
    if c is None:
        return a + bend, b - bend
    bend = bend * np.cos(2 * np.pi * c)
    return a + bend + 0.2 * b, b - bend, c + bend


def annulus(**changes):
    description = {
        "fields": ["p", "u", "v"],
        "axes": [Axis(0, 2 * np.pi, 40), Axis(1, 2, 17, RIGID)],
        "coordinates": ring,
        "rate": sound,
        "initial": {"p": lambda x, y: np.sin(x) + y},
        "t_end": 0.4,
        "dt": 0.1,
    }
    return Problem(**description | changes)


@pytest.mark.parametrize("end", [Outflow(), Outflow(Sponge(0.5))])
def test_a_uniform_stream_stays_uniform_to_round_off(end):
    axes = [Axis(0, 1, 17, end), Axis(0, 1, 16), Axis(0, 1, 15)]
    plane = Problem(
        fields=SYSTEMS["gas"][0],
        axes=axes[:2],
        coordinates=wavy,
        rate=gas,
        initial=[1, 0.3, 0.2, 3],
    )
    box = Problem(fields="u", axes=axes, coordinates=wavy, terms=Advection(1, 2, 3), initial=1)
    for problem in (plane, box):
        with discretised(problem) as (discretisation, state):
            assert abs(rate(discretisation, 0.0, state)).max() < 1e-11


@pytest.mark.parametrize("count", [2, 3])
def test_advection_and_diffusion_have_sixth_order_on_a_grid_that_repeats_by_a_shift(count):
    def exact(t, x, y, z=0):
        return np.exp(-0.01 * count * t) * np.sin(
            2 * np.pi * (x - t + (1 - 0.2 * (count - 2)) * y + z)
        )

    k = 2 * np.pi
    problem = Problem(
        fields="u",
        axes=[Axis(0, 1, 12)] * count,
        coordinates=wavy,
        rate=lambda u: 0.01 * count * laplacian(u) / (k * k * (2, 2.64)[count - 2]) - dx(u),
        exact=exact,
    )
    settings = Settings(scheme="rk46nl", dt=0.004, steps=5)
    coarse, fine = (solve(problem, replace(settings, n=n)).error_rms for n in (14, 28))
    assert np.log2(coarse / fine) > 5.5


def test_probes_outputs_integrals_and_points_are_physical():
    problem = annulus(
        coefficients={"delta": point(-0.9, 1.2)},
        probes={"inside": (0.3, -1.4), "wall": (0, 1), "seam": (1.5, -1e-3)},
        outputs={"slope": lambda p: dy(p)},
        integrals={
            "area": 1,
            "moment": lambda delta, x, y: delta * x * y,
            "sound": lambda p, u, v: p**2 + u**2 + v**2,
        },
    )
    result = solve(problem)
    for name, (x, y) in problem.probes.items():
        assert result.probes[name]["p"][0] == pytest.approx(np.sin(x) + y, abs=1e-5)
        assert result.probes[name]["slope"][0] == pytest.approx(1, abs=1e-3)
    assert result.integrals["area"][0] == pytest.approx(3 * np.pi, rel=1e-7)
    assert result.integrals["moment"][0] == pytest.approx(-0.9 * 1.2, rel=1e-5)
    assert np.ptp(result.integrals["sound"]) < 1e-8
    assert np.hypot(*result.coordinates)[:, 3] == pytest.approx(np.linspace(1, 2, 17))
    with pytest.raises(InputError, match=r"Probe 'hole' lies at \(0, 0.9\), outside the grid"):
        solve(replace(problem, probes={"hole": (0, 0.9)}))


def record(data, order):
    return struct.pack(f"{order}i", len(data)) + data + struct.pack(f"{order}i", len(data))


def saved(kind, x, y):
    """The ring, with its seam listed twice, as users would have it."""
    if kind in ("arrays", "without the seam"):
        return (x, y) if kind == "arrays" else (x[:, :-1], y[:, :-1])
    if kind == "npz":
        np.savez("grid.npz", x=x, y=y)
        return from_file("grid.npz")
    values = np.ravel([x, y, 0 * x] if "3D" in kind else [x, y])
    sizes = [*x.shape[::-1], 1][: 2 + ("3D" in kind)]
    with open("grid.xyz", "wb") as file:
        if kind == "text":
            text = " ".join(f"{v:.16E}".replace("E", "D") for v in values)
            file.write(f"1\r\n{sizes[0]}, {sizes[1]}\r\n{text}\r\n".encode())
        elif kind == "C, 3D":
            file.write(np.array(sizes, "<i4").tobytes() + values.astype("<f8").tobytes())
        else:
            blanks = np.ones(x.size, ">i4").tobytes()
            parts = [np.array([1], ">i4"), np.array(sizes, ">i4")]
            file.writelines(record(part.tobytes(), ">") for part in parts)
            file.write(record(values.astype(">f4").tobytes() + blanks, ">"))
    return "grid.xyz"


@pytest.mark.parametrize("kind", ["arrays", "without the seam", "npz", "text", "C, 3D", "Fortran"])
@pytest.mark.sweep
def test_arrays_and_files_give_the_grid_that_the_function_does_at_any_size(kind):
    x, y = ring(np.linspace(0, 2 * np.pi, 41), np.linspace(1, 2, 17)[:, None])
    given = annulus(coordinates=saved(kind, x, y))
    for n, tolerance in (((40, 17), 1e-10), ((50, 21), 1e-7)):
        found, wanted = (solve(problem, Settings(n=n)) for problem in (given, annulus()))
        assert difference(found, wanted) < (1e-4 if kind == "Fortran" else tolerance)


@pytest.mark.parametrize(
    ("coordinates", "words"),
    [
        (
            lambda a, r: ring(a, r + 0.3 * np.sin(6 * r)),
            r"folds over.* at point \(\d+, \d+\), where x",
        ),
        (lambda a, r: ring(a, r - 1), r"no volume, at point \(\d+, 0\)"),
        (lambda a, r: ring(a + abs(r - 1.5), r), r"y axis have a kink.* at point \(\d+, 8\)"),
        (lambda a, r: ring(a / 2, r), "close on itself"),
        (lambda a, r: r, "a list of 2"),
        (lambda a: (a, a), "positional argument"),
        ((np.ones(40), np.ones(40)), "2 arrays of 2 dimensions"),
        ("absent.xyz", "cannot use absent.xyz"),
    ],
)
def test_a_bad_grid_is_refused_with_the_place(coordinates, words):
    with pytest.raises(InputError, match=rf"test_curved.py, line \d+: .*{words}"):
        solve(annulus(coordinates=coordinates))


def test_a_wall_serves_where_it_is_straight_and_says_what_to_use_where_it_is_not():
    def sheared(a, b):
        return a + 0.3 * b * b, b

    def exact(t, x, y):
        return np.exp(-5 * np.pi**2 * t) * np.cos(2 * np.pi * x) * np.cos(np.pi * y)

    axes = [Axis(0, 1, 24), Axis(0, 1, 31, Wall())]
    slab = Problem(
        fields="T", axes=axes, coordinates=sheared, rate=lambda T: laplacian(T), exact=exact
    )
    assert solve(slab, Settings(t_end=0.02, dt=0.005)).error_max < 3e-4
    with pytest.raises(InputError, match="A curved wall takes Condition"):
        solve(annulus(axes=[Axis(0, 2 * np.pi, 40), Axis(1, 2, 17, Wall("v"))]))


@pytest.mark.sweep
def test_a_result_file_has_the_positions_and_can_be_restarted_plotted_and_reused():
    from irkpetsc.cli import main

    settings = Settings(out="run.h5", every=1, stride=(2, 1), checkpoint_every=1)
    solve(annulus(), replace(settings, steps=2))
    resumed = solve(annulus(), replace(settings, steps=4, restart=True))
    assert difference(resumed, solve(annulus(), Settings(steps=4))) == 0
    with xarray.open_dataset("run.h5", engine="h5netcdf") as run:
        first = run["p"].isel(t=0)
        assert first.dims == ("axis_y", "axis_x")
        assert np.allclose(first, np.sin(first["x"]) + first["y"])
        assert run.attrs["format_version"] == 2
    for options in ([], ["--slice", "y=1.5"], ["--animate", "--field", "p"]):
        assert main(["plot", "run.h5", *options]) == 0
    solve(annulus(), Settings(out="whole.h5"))
    again = solve(annulus(initial=from_file("whole.h5"), coordinates=from_file("whole.h5")))
    assert difference(again, solve(annulus(), Settings(steps=8))) < 1e-8


@pytest.mark.parametrize("count", [2, 3])
def test_vtk_finds_each_value_at_its_position(count):
    xdmf = pytest.importorskip("vtkmodules.vtkIOXdmf2")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    problem = Problem(
        fields="u",
        axes=[Axis(0, 1, n) for n in (12, 13, 14)[:count]],
        coordinates=wavy,
        terms=Advection(x=1),
        initial=lambda x, y: np.sin(2 * np.pi * y),
    )
    solve(problem, Settings(out="run.h5", steps=1, scheme="rk46nl"))
    reader = xdmf.vtkXdmfReader(file_name="run.xdmf")
    reader.UpdateTimeStep(0.0)
    grid = reader.GetOutputDataObject(0)
    positions, u = map(
        vtk_to_numpy, (grid.GetPoints().GetData(), grid.GetPointData().GetArray("u"))
    )
    assert np.allclose(u, np.sin(2 * np.pi * positions[:, 1]), atol=1e-6)
    with h5py.File("run.h5") as file:
        assert np.allclose(positions[:, 0], file["x"][:].ravel(), atol=1e-6)
