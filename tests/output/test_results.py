import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from model_run import DT, PROBES, TABLEAU, Model

from irkpetsc.errors import InputError
from irkpetsc.output.reader import Section
from irkpetsc.output.results import ResultFile, stored_settings

CROPPED = Model((9, 7, 5), (slice(1, 8, 3), slice(0, 2), slice(2, 5, 2)), saved=("u",))


def tree(path):
    with xarray.open_datatree(path, engine="h5netcdf") as opened:
        return opened.load()


@pytest.mark.parametrize(
    ("model", "dimensions"),
    [(Model(()), "t"), (Model((11,)), "tx"), (Model(), "tyx"), (CROPPED, "tzyx")],
)
def test_xarray_sees_named_coordinates_and_every_group(path, comm, model, dimensions):
    model.run(path, comm, steps=6)
    model.check_finished(path, 6)
    data = tree(path)
    assert list(data.data_vars) == list(model.saved)
    assert data["u"].dims == tuple(dimensions)
    assert set(data.coords) == {*dimensions, "step"}
    for axis, points in zip("xyz", model.layout().kept_coordinates, strict=False):
        assert np.array_equal(data[axis], points)
    assert np.array_equal(data["u"].sel(t=6 * DT), model.state(6, model.kept)[1])
    assert data["probes/u"].sel(probe=PROBES[1], time=5 * DT) == 9
    assert data["integrals/energy"].sel(time=5 * DT) == -5
    assert data["error/u"].dims == ("time", *dimensions[1:])


def test_settings_come_back_as_they_went_in(path, comm):
    settings = {
        "problem": 'ü <&> "quoted"\n' * 10_000,
        "dt": 0.1,
        "steps": 3,
        "n": [7, 5],
        "parameters": {"b": 1e-300, "name": "[1]"},
        "looks like JSON": "[1]",
        "empty": "",
        "every": None,
        "flag": True,
        "huge": 2**70,
        "not text": "a\0b\udcff",
    }
    out = ResultFile.create(path, comm, Model().layout(), settings, TABLEAU)
    stored, tableau, summary = stored_settings(path, comm)
    assert json.dumps(stored, sort_keys=True) == json.dumps(settings, sort_keys=True)
    assert (tableau.name, tableau.A.tolist()) == (TABLEAU.name, TABLEAU.A.tolist())
    assert summary is None
    out.finish({"error_rms": 1 / 3})
    out.close()
    assert stored_settings(path, comm)[2] == {"error_rms": 1 / 3}
    assert tree(path).attrs["dt"] == 0.1


@pytest.mark.parametrize(("stop", "restart"), [(2, 0), (3, 3), (8, 6), (10, 9)])
def test_a_resumed_file_equals_the_uninterrupted_one(tmp_path, path, comm, stop, restart):
    model, straight = Model(), tmp_path / "straight.h5"
    model.run(straight, comm, steps=14)
    model.run(path, comm, steps=14, stop=stop)
    assert model.check(path) == list(range(0, stop + 1, 2))
    assert model.run(path, comm, steps=14, resume=True) == restart
    assert tree(path).identical(tree(straight))


def test_resuming_drops_all_that_follows_the_checkpoint(path, comm):
    model = Model(checkpoint_every=5)
    model.run(path, comm, steps=8)
    model.open(path, comm, steps=8, resume=True).close()
    assert model.check(path) == [0, 2, 4]
    data = tree(path)
    assert (len(data["u"]), len(data["probes/u"]), len(data["error/u"])) == (3, 6, 0)
    assert stored_settings(path, comm)[2] is None


def test_rows_that_a_power_cut_left_as_zeros_are_dropped(path, comm):
    model = Model(every=1, checkpoint_every=5)
    model.run(path, comm, steps=9, stop=8)
    with h5py.File(path, "r+") as file:
        for name in ("t", "step", "u", "probes/step"):
            file[name][6:] = 0
    model.run(path, comm, steps=9, resume=True)
    model.check_finished(path, 9)


def test_a_finished_run_can_be_extended_without_its_final_snapshot(path, comm):
    model = Model(every=100, checkpoint_every=150)
    model.run(path, comm, steps=150)
    out = model.open(path, comm, steps=150, resume=True)
    out.write_snapshot(150, 150 * DT, model.state(150, model.kept))
    out.close()
    out = model.open(path, comm, steps=700, resume=True)
    assert out.last_snapshot_step == 150
    out.drop_last_snapshot()
    out.close()
    assert model.run(path, comm, steps=700, resume=True) == 150
    model.check_finished(path, 700)


def test_checkpoints_reuse_their_space_and_the_file_holds_little_else(path, comm):
    model = Model((128, 128), every=40, checkpoint_every=4)
    model.run(path, comm, steps=40)
    fields = 2 * 2 + 2 * 2 + 1  # two snapshots, two checkpoints of the state, one error
    assert path.stat().st_size < fields * 128**2 * 8 + 200_000


def annotate(file):
    """Things of every kind, some under names that other runs' files use."""
    file["mine"], file["z"], file["ρ"] = np.arange(1001, dtype="u1"), [0.0], "text"
    file["checkpoint/grid_z"], file["probes/probe_z"] = [1.0], [2.0]
    file["soft"], file["far"] = h5py.SoftLink("/absent"), h5py.ExternalLink("absent.h5", "/u")
    for index in range(30):
        file["u"].attrs[f"note {index}"] = file.attrs[f"note {index}"] = "checked"
    file.attrs.update(
        {"see": file["u"].ref, "region": file["x"].regionref[1:3], "nothing": h5py.Empty("f4")},
        record=np.array([(1, 2.5)], "i2,f8"),
        opaque=np.void(b"a\0b"),
        latin=np.bytes_(b"dur\xe9e"),
        names=["a", "ü"],
        wide=np.longdouble(1) / 3,
        flag=True,
    )
    h5py.h5a.create(file.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create(h5py.h5s.SCALAR))
    file.attrs["complete"] = file.attrs["complete"]  # as a program that rewrites them all does


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("tableau", [None, TABLEAU], ids=["plain", "revised"])
def test_what_a_user_adds_survives_a_restart(path, comm, libver, tableau):
    model = Model()
    model.run(path, comm, steps=10, stop=4)
    with h5py.File(path, "r+", libver=libver) as file:
        annotate(file)
        links, attributes = set(file), set(file.attrs)
    assert stored_settings(path, comm)[0]["steps"] == 10
    ResultFile.reopen(path, comm, model.layout()).go_on({}, None, tableau).close()
    model.run(path, comm, steps=10, resume=True)
    model.check_finished(path, 10)
    with h5py.File(path) as file:
        assert (set(file), set(file.attrs)) == (links, attributes)
        assert np.array_equal(file["mine"], np.arange(1001, dtype="u1"))
        assert file[file.attrs["see"]] == file["u"]
        assert np.array_equal(file["x"][file.attrs["region"]], file["x"][1:3])
        assert (file.attrs["note 29"], list(file.attrs["names"])) == ("checked", ["a", "ü"])
        assert file.attrs["record"].tolist() == [(1, 2.5)]
        assert (file.attrs["latin"], file.attrs["wide"]) == (b"dur\xe9e", np.longdouble(1) / 3)
        assert set(Section(file, [], {}).axes) == {"x", "y"}


@pytest.mark.parametrize("name", ["t", "x", "step", "checkpoint", "a/b", "a:b", "", "u ", "\n"])
def test_field_names_that_cannot_be_stored_are_refused(name):
    with pytest.raises(InputError, match="field name"):
        replace(Model().layout(), fields=(name,), saved=())


def test_a_field_of_the_wrong_shape_is_never_stored(path, comm):
    out = Model().open(path, comm, steps=2)
    with pytest.raises(ValueError, match="does not fit"):
        out.write_snapshot(0, 0.0, np.ones((2, 7, 5)))
    out.close()
    assert Model().check(path) == []


@pytest.mark.filterwarnings("ignore:ParaView will not find")
@pytest.mark.parametrize("name", ["12:30.h5", "d" * 200 + "/" + "é" * 40 + ".h5", "a b"])
def test_long_and_odd_names_are_written(tmp_path, comm, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    Model().run(tmp_path / name, comm, steps=2)
    Model().check_finished(tmp_path / name, 2)


def test_a_file_of_format_version_1_opens_whole_and_restarts(path, comm):
    """The sample is `Model().run(path, comm, steps=4)` of the first release. Never replace it."""
    shutil.copy(Path(__file__).with_name("format1.h5"), path)
    model = Model()
    model.check_finished(path, 4)
    data = tree(path)
    assert data.attrs["format_version"] == 1
    assert set(data.children) == {"checkpoint", "error", "integrals", "probes"}
    settings, tableau, summary = stored_settings(path, comm)
    assert settings == {"problem": "model", "scheme": "midpoints", "n": [7, 5], "steps": 4}
    assert tableau.A.tolist() == [[0.25, 0.0], [0.5, 0.25]]
    assert summary == {"error_rms": 0.5, "error_max": None}
    assert model.run(path, comm, steps=8, resume=True) == 3
    model.check_finished(path, 8)
