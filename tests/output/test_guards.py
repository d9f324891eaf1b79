"""What is refused before the first step, and that a refusal changes nothing."""

import errno
import fcntl
import os

import h5py
import pytest
from model_run import Model

from irkpetsc.errors import InputError, IrkpetscWarning
from irkpetsc.output.results import stored_settings

MODEL = Model()


def contents(directory):
    return {item.name: item.read_bytes() for item in directory.iterdir()}


def failing(code):
    def fail(*arguments):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("name", ["run.h5", "run.xdmf"])
def test_an_existing_file_is_replaced_only_on_request(tmp_path, path, comm, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(InputError, match=f"{name} exists.*--overwrite"):
        MODEL.run(path, comm, steps=2)
    assert contents(tmp_path) == {name: b"precious"}
    MODEL.run(path, comm, steps=2, overwrite=True)
    MODEL.check_finished(path, 2)
    assert set(contents(tmp_path)) == {"run.h5", "run.xdmf"}


def test_the_old_file_stands_if_the_new_one_cannot_be_made(tmp_path, path, comm, monkeypatch):
    MODEL.run(path, comm, steps=2)
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", failing(errno.EDQUOT))
    with pytest.raises(InputError, match="quota"):
        MODEL.run(path, comm, steps=4, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent/run.h5", "no directory"),
        (".", "not a regular file"),
        ("run.xdmf", "XDMF"),
        ("n" * 300, "too long"),
    ],
)
def test_an_unwritable_path_is_refused(tmp_path, comm, name, cause):
    with pytest.raises(InputError, match=cause):
        MODEL.run(tmp_path / name, comm, steps=2, overwrite=True)
    assert not contents(tmp_path)


@pytest.mark.parametrize("options", [{}, {"overwrite": True}, {"resume": True}])
def test_a_second_writer_is_refused_under_any_name_but_a_reader_is_not(path, comm, options):
    first = MODEL.open(path, comm, steps=2)
    first.write_snapshot(0, 0.0, MODEL.state(0, MODEL.kept))
    alias = path.with_name("alias.h5")
    alias.symlink_to(path)
    for name in (path, alias):
        with pytest.raises(InputError, match="Another job"):
            MODEL.run(name, comm, steps=2, **options)
    assert MODEL.check(path) == [0]
    first.close()


def test_a_file_system_without_locks_draws_a_warning(path, comm, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    with pytest.warns(IrkpetscWarning, match="no locks"):
        MODEL.run(path, comm, steps=2)
    MODEL.check_finished(path, 2)


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (newer, "format version 3.*Upgrade"),
        (lambda path: h5py.File(path, "w").close(), "not one that"),
        (lambda path: path.write_text("t,u\n"), "not an HDF5 file"),
        (lambda path: os.truncate(path, 5000), "damaged"),
        (lambda path: path.unlink(), "No such file"),
    ],
)
def test_a_file_that_is_not_ours_to_read_is_named_so(tmp_path, path, comm, spoil, cause):
    MODEL.run(path, comm, steps=4)
    spoil(path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        stored_settings(path, comm)
    with pytest.raises(InputError, match=cause):
        MODEL.run(path, comm, steps=6, resume=True)
    assert contents(tmp_path) == before


def test_a_compressed_file_is_not_continued(tmp_path, path, comm):
    MODEL.run(path, comm, steps=4)
    with h5py.File(path, "r+") as file:
        file.create_dataset("u", data=file.pop("u")[:], compression="gzip")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="compressed or rewritten"):
        MODEL.run(path, comm, steps=6, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("other", "cause"), [(Model((7, 6)), r"grid size \[7, 5\]"), (Model(saved=("u",)), "saved")]
)
def test_a_restart_with_another_layout_is_refused(tmp_path, path, comm, other, cause):
    MODEL.run(path, comm, steps=4)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        other.run(path, comm, steps=6, resume=True)
    assert contents(tmp_path) == before
