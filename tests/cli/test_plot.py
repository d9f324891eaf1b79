import argparse

import h5py
import launch
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from irkpetsc.cli.main import main
from irkpetsc.cli.plot import _cuts
from irkpetsc.figures import animation
from irkpetsc.output import reader
from irkpetsc.output.layout import Layout
from irkpetsc.schemes.tableau import Tableau

X, Y, Z = np.linspace(0, 1, 6), np.linspace(1, 2, 5) ** 2, np.linspace(-1, 1, 3)
TIMES = [0.0, 0.5, 1.0]
FIELDS = ("u", "p$_^$")


def wave(t, coordinates):
    """The first field. The second is its negative."""
    mesh = np.meshgrid(*coordinates[::-1], indexing="ij")[::-1]
    return np.asarray(1 + t + sum(10**i * points for i, points in enumerate(mesh)))


def write(path, coordinates, times=TIMES, spoil=0.0):
    from mpi4py import MPI

    from irkpetsc.output.results import ResultFile

    whole = (slice(None),) * len(coordinates)
    probes = {name: (0.0,) * len(coordinates) for name in ("near", "$^$")} if whole else {}
    layout = Layout(coordinates, whole, whole, FIELDS, FIELDS, probes, ("energy",))
    settings = {"problem": "some/where/mine.py", "space": "lele6"}
    out = ResultFile.create(path, MPI.COMM_SELF, layout, settings, Tableau([[0.5]], [1]))
    for step, t in enumerate(times):
        u = wave(t, coordinates) + spoil
        out.record(step, t, t + np.array([[1, 2], [3, 4]]), np.array([2 * t]))
        out.write_snapshot(step, t, np.array([u, -u]))
    if times:
        out.write_error(t, {"u": u / 1000})
    out.close()
    return path


@pytest.fixture
def plot(monkeypatch):
    """Run the command, and return the panels of the figure that it saved."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, path: (figures.append(self), save(self, path, dpi=30))
    )

    def run(*words):
        assert main(["plot", *map(str, words)]) == 0
        return {axes.get_title() or axes.get_ylabel(): axes for axes in figures.pop().axes}

    return run


def test_a_line_is_drawn_with_its_error_beside_the_file(tmp_path, plot, capsys):
    panels = plot(write(tmp_path / "run.h5", (X,)))
    assert list(panels) == ["u", "u − exact", FIELDS[1]]
    assert np.array_equal(panels["u"].lines[0].get_data(), [X, wave(1, (X,))])
    assert np.array_equal(panels["u − exact"].lines[0].get_ydata(), wave(1, (X,)) / 1000)
    assert panels["u"].figure.texts[0].get_text() == "mine.py, custom, lele6, t = 1"
    assert Image.open(tmp_path / "run.png").format == "PNG"
    assert "run.png" in capsys.readouterr().out


def test_an_earlier_time_on_a_stretched_grid_has_no_error_panel(tmp_path, plot):
    panels = plot(write(tmp_path / "run.h5", (X, Y)), "--time", 0.4, "--field", "u")
    (mesh,) = panels.pop("u").collections
    assert not panels
    assert np.array_equal(mesh.get_array().ravel(), wave(0.5, (X, Y)).ravel())
    assert np.allclose(mesh.get_coordinates()[1:-1, 0, 1], (Y[1:] + Y[:-1]) / 2)


@pytest.mark.parametrize(
    ("words", "index", "labels"),
    [
        ([], np.s_[1], ("x", "y")),
        (["--slice", "x=0.39"], np.s_[:, :, 2], ("y", "z")),
        (["--slice", "x=0.2:0.6,y=2:4"], np.s_[1, 2:, 1:4], ("x", "y")),
        (["--slice", "Y=4, x=0"], np.s_[:, 4, 0], ("z", "")),
    ],
)
@pytest.mark.sweep
def test_a_box_is_sliced_and_only_the_slice_read(tmp_path, plot, monkeypatch, words, index, labels):
    path, expected = write(tmp_path / "run.h5", (X, Y, Z)), wave(1, (X, Y, Z))[index]
    sizes, read = set(), h5py.Dataset.__getitem__

    def counted(self, key):
        values = read(self, key)
        if self.ndim == 4:
            sizes.add(values.size)
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    axes = plot(path, "--field", "u", *words)["u"]
    drawn = axes.collections[0].get_array() if axes.collections else axes.lines[0].get_ydata()
    assert np.array_equal(drawn.ravel(), expected.ravel())
    assert (axes.get_xlabel(), axes.get_ylabel()) == labels
    assert sizes == {expected.size}


def test_a_plane_finer_than_the_picture_is_thinned(tmp_path, plot, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_POINTS", 3)
    (mesh,) = plot(write(tmp_path / "run.h5", (X, Y)), "--field", "u")["u"].collections
    assert np.array_equal(mesh.get_array().ravel(), wave(1, (X[::2], Y[::2])).ravel())


def test_a_state_that_blew_up_is_still_drawn(tmp_path, plot):
    path = write(tmp_path / "run.h5", (X, Y), spoil=np.array([0, np.nan, np.inf, 0, 0, 0]))
    (mesh,) = plot(path, "--field", "u")["u"].collections
    assert mesh.get_clim() == (12, 43)


def test_an_ode_is_drawn_against_time(tmp_path, plot):
    panels = plot(write(tmp_path / "run.h5", ()))
    assert np.array_equal(panels[FIELDS[1]].lines[0].get_data(), [TIMES, [-1, -1.5, -2]])


def test_probes_and_integrals_are_drawn_against_time(tmp_path, plot):
    panels = plot(write(tmp_path / "run.h5", (X,)), "--probes", "$^$", "--integrals")
    curves = {name: axes.lines[0].get_ydata().tolist() for name, axes in panels.items()}
    assert curves == {"u": [3, 3.5, 4], FIELDS[1]: [4, 4.5, 5], "energy": [0, 1, 2]}
    assert (tmp_path / "run-probes-integrals.png").exists()


@pytest.mark.parametrize("coordinates", [(X,), (X, Y)])
def test_an_animation_moves_and_has_a_bounded_length(tmp_path, monkeypatch, coordinates):
    monkeypatch.setitem(animation.FORMATS, ".gif", (3, 80))
    path = write(tmp_path / "run.h5", coordinates, times=[0.0, 5.0, 10.0, 15.0, 20.0])
    assert main(["plot", str(path), "--animate", "--field", "u", "--fps", "5"]) == 0
    with Image.open(tmp_path / "run.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 200)
        first = np.asarray(gif.convert("L"), dtype=int)
        gif.seek(2)
        change = abs(np.asarray(gif.convert("L")) - first)
    assert change[len(change) // 4 :].max() > 30  # below the title


@pytest.mark.parametrize(
    ("coordinates", "words", "cause"),
    [
        ((X,), "--field U", "Did you mean u"),
        ((X,), "--probes neer", "Did you mean near"),
        ((X,), "--time 7", "outside the file's range, 0 to 1"),
        ((X,), "--time nan", "outside"),
        ((X,), "--slice z=0", "no such axis"),
        ((X,), "--out run.h5", "end its name in .png"),
        ((X,), "--animate --out run.png", "end its name in .gif"),
        ((X,), "--rescale", "is for animations"),
        ((X,), "--animate --fps 0", "--fps"),
        ((X,), "--integrals --time 0", "cannot be combined"),
        ((X,), "--out absent/run.png", "Cannot write absent/run.png: No such file"),
        ((), "--probes", "recorded no probes"),
        ((), "--animate", "against time"),
    ],
)
def test_bad_requests_name_their_cause(tmp_path, monkeypatch, capsys, coordinates, words, cause):
    monkeypatch.chdir(tmp_path)
    write("run.h5", coordinates)
    assert main(["plot", "run.h5", *words.split()]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("text", ["z", "w=1", "x=1,x=2", "x=1:2:3", "x=1:"])
def test_a_malformed_slice_is_shown_the_right_form(text):
    with pytest.raises(argparse.ArgumentTypeError, match="like z=0"):
        _cuts(text)


def test_a_run_killed_before_its_first_snapshot_says_so(tmp_path, capsys):
    assert main(["plot", str(write(tmp_path / "run.h5", (X,), times=[]))]) == 2
    assert "no snapshot yet" in capsys.readouterr().err


def test_plotting_starts_neither_mpi_nor_petsc(tmp_path):
    program = (
        "import sys; from irkpetsc.cli.main import main; main(sys.argv[1:]); "
        "print({'mpi4py.MPI', 'petsc4py.PETSc'} & set(sys.modules))"
    )
    done = launch.python(1, "-c", program, "plot", write(tmp_path / "run.h5", (X,)))
    assert done.stdout.splitlines() == [f"Wrote {tmp_path / 'run.png'}", "set()"]
