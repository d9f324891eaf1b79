"""Kills and full disks. Run as a program, this is the job that is killed."""

import contextlib
import errno
import itertools
import os
import random
import signal
import subprocess
import sys
import time
from dataclasses import replace

import h5py
import launch
import numpy as np
import pytest
from model_run import DT, Model

from irkpetsc.errors import RunError
from irkpetsc.output import growing, schema
from irkpetsc.output.container import Container
from irkpetsc.output.layout import Forecast
from irkpetsc.output.results import ResultFile
from irkpetsc.output.slabs import SharedFile
from irkpetsc.schemes import Tableau

BUSY = Model((96, 96), every=2, checkpoint_every=3)


def checkpoint_step(path):
    with h5py.File(path) as file:
        record = schema.read_checkpoint_record(file)
    if record is None:
        return 0
    assert (record["t"], record["numbers"]) == (record["step"] * DT, {"rate": record["step"] / 7})
    return record["step"]


def states_of(job, path, monkeypatch):
    """Every state that the file passes through, with each write also cut short."""
    states, done = [], {"snapshot": -1, "checkpoint": 0}
    write, write_fields = Container.write, SharedFile.write

    def keep():
        content = path.read_bytes()
        if not states or content != states[-1][0]:
            states.append((content, dict(done)))

    def torn_write(self, address, data):
        # The kernel copies page by page, so a kill cannot split an aligned word.
        half = (address + len(data) // 2) // 8 * 8 - address
        for part in (data[:16], data[: max(half, 0)], data):
            write(self, address, part)
            keep()

    def torn_fields(self, slab, addresses, parts):
        for values in ([-part for part in parts], parts):
            write_fields(self, slab, addresses, values)
            keep()

    with monkeypatch.context() as patch:
        patch.setattr(Container, "write", torn_write)
        patch.setattr(SharedFile, "write", torn_fields)
        job(done.__setitem__)
    return states


def test_the_file_is_whole_and_restarts_after_every_single_write(path, comm, monkeypatch):
    # Forty chunks a snapshot, so that the index gains nodes and a level within a few steps.
    monkeypatch.setattr(growing, "LARGE_CHUNK", 16)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    model = Model((2, 40), saved=("u",), every=1, checkpoint_every=2)

    def job(report):
        model.run(path, comm, steps=4, stop=2, report=report)
        model.run(path, comm, steps=4, resume=True, report=report)

    states = states_of(job, path, monkeypatch)
    assert len(states) > 200
    killed = path.with_name("killed.h5")
    for index, (content, done) in enumerate(states):
        killed.with_suffix(".xdmf").unlink(missing_ok=True)
        killed.write_bytes(content)
        assert len(model.check(killed)) > done["snapshot"]
        assert checkpoint_step(killed) >= done["checkpoint"]
        if index % int(os.environ.get("IRKPETSC_RESTART_STRIDE", 7)) == 0:
            model.run(killed, comm, steps=4, resume=True)
            model.check_finished(killed, 4)


@pytest.mark.sweep
def test_new_settings_and_probes_appear_all_at_once(path, comm, monkeypatch):
    model = Model(has_room=True)
    model.run(path, comm, steps=8, stop=7)
    probes = {"new": (0.0, 0.5), "mic": model.layout().probes["mic"]}
    layout, tableau = replace(model.layout(), probes=probes), Tableau([[1.0]], [1.0], name="euler")

    def job(report):
        out = ResultFile.reopen(path, comm, layout)
        out.go_on({"scheme": "euler", "every": None}, Forecast(5, 8), tableau).close()

    import xarray

    seen = []
    killed = path.with_name("killed.h5")
    for content, _ in states_of(job, path, monkeypatch):
        killed.write_bytes(content)
        with xarray.open_datatree(killed, engine="h5netcdf") as data:
            seen.append(
                (data.attrs["scheme"], data.attrs["tableau_name"], *data["probes/probe"].values)
            )
            assert np.array_equal(data["u"][3], model.state(6, model.kept)[1])
            assert np.array_equal(data["probes/u"].sel(probe="mic")[:6], np.arange(6) + 2)
        assert checkpoint_step(killed) == 6
    assert [state for state, _ in itertools.groupby(seen)] == [
        ("midpoints", "midpoints", *model.layout().probes),
        ("euler", "euler", "new", "mic"),
    ]


def test_xarray_opens_a_file_whose_fields_have_grown_before_its_clock(path, comm, monkeypatch):
    import xarray

    resize = growing.GrowingDataset.resize

    def die_after_one_field(self, rows):
        resize(self, rows)
        if rows == 2 and self.address(1) - self.address(0) == 7 * 5 * 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(growing.GrowingDataset, "resize", die_after_one_field)
    with pytest.raises(KeyboardInterrupt):
        Model().run(path, comm, steps=2)
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert data["t"].isnull().values.tolist() == [False, True]
        assert data["u"][0].notnull().all()


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.sweep
def test_a_job_killed_at_random_keeps_all_that_it_reported(path, comm, ranks):
    delays = random.Random(ranks)
    for kill in range(int(os.environ.get("IRKPETSC_KILLS", 2))):
        command = launch.command(ranks, __file__, path, "resume" if kill % 4 else "overwrite")
        environment = launch.environment(PYTHONPATH=os.pathsep.join(sys.path))
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as job:
            processes = [int(word) for word in job.stdout.readline().split()]
            lines = [job.stdout.readline()]
            time.sleep(delays.uniform(0, 0.15))
            for process in processes:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)
            lines += job.stdout.readlines()
        assert len(processes) == ranks
        done = dict(line.split() for line in lines if line.startswith(("snapshot", "checkpoint")))
        assert BUSY.check(path)[-1] >= int(done.get("snapshot", 0))
        assert checkpoint_step(path) >= int(done.get("checkpoint", 0))
    steps = BUSY.check(path)[-1] + 4
    BUSY.run(path, comm, steps, resume=True)
    BUSY.check_finished(path, steps)


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="space is not claimed")
def test_a_full_disk_at_any_allocation_loses_nothing(path, comm, monkeypatch):
    model, allocate = Model((96, 96), saved=("u",)), os.posix_fallocate
    for room in itertools.count(0, 3):
        calls, done = itertools.count(), {"snapshot": -2, "checkpoint": 0}

        def limited(*arguments, calls=calls, room=room):
            if next(calls) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            allocate(*arguments)

        message = None
        with monkeypatch.context() as patch:
            patch.setattr(os, "posix_fallocate", limited)
            try:
                model.run(path, comm, steps=6, overwrite=True, report=done.__setitem__)
            except RunError as error:
                message = str(error)
        if message is None:
            break
        assert "No space left" in message
        assert model.check(path) == list(range(0, done["snapshot"] + 1, 2))
        assert model.run(path, comm, steps=6, resume=True) == done["checkpoint"]
        model.check_finished(path, 6)
    assert room > 30


if __name__ == "__main__":
    from mpi4py import MPI

    def tell(*words):
        if MPI.COMM_WORLD.rank == 0:
            os.write(1, f"{' '.join(map(str, words))}\n".encode())

    tell(*MPI.COMM_WORLD.allgather(os.getpid()))
    BUSY.run(sys.argv[1], MPI.COMM_WORLD, steps=2000, report=tell, **{sys.argv[2]: True})
