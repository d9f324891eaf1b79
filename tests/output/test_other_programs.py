"""Other programs that open a file while a job writes it."""

import math
import os
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager

import h5py
import launch
import numpy as np
import pytest
from model_run import DT, Model

from irkpetsc.errors import InputError, RunError
from irkpetsc.output import layout

MODEL = Model((96, 64), every=1, has_room=True)
OPENER = """
import sys, h5py
try:
    file = h5py.File(sys.argv[1], sys.argv[2])
except BlockingIOError:
    sys.exit(print("refused"))
print("open", flush=True)
input()
print(len(file["t"]), file["u"][-1, 0, 0], file["probes/u"][-1, 0])
"""


@contextmanager
def opened(path, mode):
    """Another process, which has tried to open the file, and what it said."""
    environment = launch.environment()
    environment.pop("HDF5_USE_FILE_LOCKING", None)
    with subprocess.Popen(
        [sys.executable, "-c", OPENER, path, mode],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
    ) as other:
        yield other, other.stdout.readline().strip()


def begun(path, comm):
    out = MODEL.open(path, comm, steps=40)
    out.write_snapshot(0, 0.0, MODEL.state(0, MODEL.kept))
    return closing(out)


@pytest.mark.parametrize("mode", ["a", "r+"])
def test_a_writer_is_shut_out_while_the_job_runs(path, comm, mode):
    with begun(path, comm), opened(path, mode) as (_, answer):
        assert answer == "refused"
    h5py.File(path, mode).close()


def test_a_job_is_shut_out_while_a_writer_has_the_file(path, comm):
    MODEL.run(path, comm, steps=4, stop=3)
    with opened(path, "a"), pytest.raises(InputError, match="another program has it open"):
        MODEL.run(path, comm, steps=4, resume=True)


def test_hdf5s_own_switch_turns_the_lock_off(path, comm, monkeypatch):
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "FALSE")
    with begun(path, comm), opened(path, "r+") as (_, answer):
        assert answer == "open"


def grown_without_a_lock(path):
    with open(path, "r+b") as stream, h5py.File(stream, "r+") as file:
        file["mine"] = np.arange(1000)


@pytest.mark.parametrize(
    "disturb", [grown_without_a_lock, os.remove, lambda path: os.truncate(path, 0)]
)
def test_a_job_whose_file_is_spoiled_behind_its_lock_stops(path, comm, disturb):
    with begun(path, comm) as out:
        disturb(path)
        with pytest.raises(RunError, match=r"another program changed it|deleted"):
            out.write_snapshot(1, DT, MODEL.state(1, MODEL.kept))


@pytest.mark.parametrize("resume", [False, True])
def test_a_reader_that_opened_the_file_early_reads_its_last_snapshot(path, comm, resume):
    if resume:
        MODEL.run(path, comm, steps=40, stop=3)
    out = MODEL.open(path, comm, steps=40, resume=resume)
    with opened(path, "r") as (reader, answer):
        assert answer == "open"
        for step in range(41):
            out.record(step, step * DT, step + np.array([[1.0, 2], [3, 4]]), np.array([-step]))
            out.write_snapshot(step, step * DT, MODEL.state(step, MODEL.kept))
        out.close()
        seen = reader.communicate("\n")[0].split()
    assert seen == ["41", str(MODEL.state(40, MODEL.kept)[1, 0, 0]), "42.0"]


def test_an_endless_run_keeps_room_ahead_of_every_reader(path, comm, monkeypatch):
    monkeypatch.setattr(layout, "_ROOM", 0)
    readers = {}
    with closing(MODEL.open(path, comm, steps=math.inf)) as out:
        for step in range(120):
            out.write_snapshot(step, step * DT, MODEL.state(step, MODEL.kept))
            stream = open(path, "rb", buffering=0)  # noqa: SIM115
            readers[step + max(15, step * 9 // 10), step] = stream, h5py.File(stream)
            for key in [key for key in readers if key[0] == step or step == 119]:
                stream, file = readers.pop(key)
                with stream, file:
                    assert np.array_equal(file["u"][-1], MODEL.state(step, MODEL.kept)[1])
        assert path.stat().st_size < 3.5 * 120 * MODEL.state(0, MODEL.kept).nbytes


@pytest.mark.parametrize("is_annotated", [False, True])
def test_the_room_that_a_killed_job_leaves_is_taken_back(tmp_path, path, comm, is_annotated):
    killed = tmp_path / "killed.h5"
    MODEL.run(path, comm, steps=8, report=lambda _, step: step == 4 and shutil.copy(path, killed))
    assert killed.stat().st_size > 2 * path.stat().st_size
    if is_annotated:
        with h5py.File(killed, "r+") as file:
            file["mine"] = np.arange(1000)
    MODEL.run(killed, comm, steps=8, resume=True)
    MODEL.check_finished(killed, 8)
    with h5py.File(killed) as file:
        if is_annotated:
            assert np.array_equal(file["mine"], np.arange(1000))
        else:
            assert killed.stat().st_size < 1.1 * path.stat().st_size
