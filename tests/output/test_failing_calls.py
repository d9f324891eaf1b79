"""The kernel refuses each system call of a run in turn. As a program, this is the parallel job."""

import itertools
import os
import resource
import sys
from contextlib import contextmanager

import launch
import pytest
from model_run import Model

from irkpetsc.errors import InputError, RunError
from irkpetsc.output import container
from irkpetsc.output.results import ResultFile

SMALL = Model(saved=("u",), checkpoint_every=2, has_room=True)
#: Each of three ranks writes a piece of each field.
LARGE = Model((131, 127), saved=("u",), checkpoint_every=2, has_room=True)
STEPS = 4


def over_the_size_limit(call, descriptor, data, address):
    """The kernel takes the first half of the bytes, and refuses the rest."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    half = len(data) // 16 * 8
    resource.setrlimit(resource.RLIMIT_FSIZE, (address + half, limits[1]))
    try:
        written = call(descriptor, data, address) if half else 0
        assert written == half
        return call(descriptor, data[half:], address + half)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def on_a_pipe(call, descriptor, *arguments):
    ends = os.pipe()
    try:
        return call(ends[1], *arguments)
    finally:
        for end in ends:
            os.close(end)


def past_the_end(call, descriptor, buffers, address):
    return call(descriptor, buffers, 2**40)


WRITES = {"pwrite": over_the_size_limit, "fsync": on_a_pipe, "ftruncate": on_a_pipe}


@contextmanager
def failing(name, index, spoil):
    """Spoil one call. The list that is given holds True once that has happened."""
    call, calls, happened = getattr(os, name), itertools.count(), []

    def spoiled(*arguments):
        if next(calls) != index:
            return call(*arguments)
        happened.append(True)
        return spoil(call, *arguments)

    setattr(os, name, spoiled)
    try:
        yield happened
    finally:
        setattr(os, name, call)


def fail_each_write(model, path, comm, name, rank=0):
    """Returns how many of the failures stopped the run, and how many did not."""
    stopped = 0
    for index in itertools.count():
        done, message = {"snapshot": -1, "checkpoint": 0}, None
        if comm.rank == 0:
            for stale in (path, path.with_suffix(".xdmf")):
                stale.unlink(missing_ok=True)
        with failing(name, index if comm.rank == rank else -1, WRITES[name]) as happened:
            try:
                model.run(path, comm, STEPS, report=done.__setitem__)
            except (InputError, RunError) as error:
                message = str(error)
        if not comm.bcast(happened, root=rank):
            return stopped, index - stopped
        assert len(set(comm.allgather(message))) == 1
        if message:
            stopped += 1
            assert f"Cannot write {path}" in message
            if not comm.bcast(path.exists()):
                assert done["snapshot"] == -1
                continue
            assert len(model.check(path)) > done["snapshot"] // model.every
            assert model.run(path, comm, STEPS, resume=True) >= done["checkpoint"]
        model.check_finished(path, STEPS)
        comm.Barrier()


def fail_each_read(model, path, comm, spoil, rank=0, stride=1):
    """Returns how many reads were spoiled."""
    model.run(path, comm, STEPS, stop=3, overwrite=True)
    before = path.read_bytes()
    for count, index in enumerate(itertools.count(0, stride)):
        message = None
        with failing("preadv", index if comm.rank == rank else -1, spoil) as happened:
            try:
                ResultFile.reopen(path, comm, model.layout(comm.rank, comm.size)).close()
            except (InputError, RunError) as error:
                message = str(error)
        if not comm.bcast(happened, root=rank):
            assert model.run(path, comm, STEPS, resume=True) == 2
            return count
        assert message.startswith("Cannot read")
        assert str(path) in message
        assert path.read_bytes() == before


@pytest.fixture
def quick_syncs(monkeypatch):
    sync = os.fsync
    monkeypatch.setattr(os, "fsync", lambda to: None if os.fstat(to).st_size else sync(to))


@pytest.mark.usefixtures("quick_syncs")
@pytest.mark.parametrize(("name", "least"), [("pwrite", 100), ("fsync", 20), ("ftruncate", 0)])
@pytest.mark.sweep
def test_a_refused_write_stops_the_run_and_keeps_its_checkpoint(path, comm, name, least):
    stopped, borne = fail_each_write(SMALL, path, comm, name)
    # A run can do without room for its readers, without taking that back, and a directory's sync.
    assert 1 <= borne <= 2
    assert stopped >= least


@pytest.mark.parametrize("spoil", [on_a_pipe, past_the_end])
def test_a_refused_or_empty_read_stops_a_restart_and_changes_nothing(path, comm, spoil):
    assert fail_each_read(SMALL, path, comm, spoil, stride=11) > 20


def test_short_writes_and_reads_are_taken_up_where_they_left_off(path, comm, monkeypatch):
    write, read = os.pwrite, os.preadv
    monkeypatch.setattr(os, "pwrite", lambda to, data, at: write(to, data[:104], at))
    monkeypatch.setattr(os, "preadv", lambda to, data, at: read(to, [data[0][:104]], at))
    SMALL.run(path, comm, STEPS, stop=3)
    assert SMALL.run(path, comm, STEPS, resume=True) == 2
    SMALL.check_finished(path, STEPS)


def test_without_fallocate_no_block_is_written_twice(path, comm, monkeypatch):
    def forbidden(*arguments):
        raise AssertionError("The C library would write to every block.")

    # The kernel has no fallocate for a device, just as it has none on NFS 3.
    with open(os.devnull, "wb") as device:
        probe = container._has_fallocate
        monkeypatch.setattr(container, "_has_fallocate", lambda _: probe(device.fileno()))
        monkeypatch.setattr(os, "posix_fallocate", forbidden, raising=False)
        LARGE.run(path, comm, STEPS)
    LARGE.check_finished(path, STEPS)


@pytest.mark.sweep
def test_a_call_refused_on_any_one_rank_stops_them_all(tmp_path):
    environment = {"PYTHONPATH": os.pathsep.join(sys.path)}
    launch.python(3, "-m", "mpi4py", __file__, cwd=tmp_path, env=environment)


if __name__ == "__main__":
    from pathlib import Path

    from mpi4py import MPI

    world, out = MPI.COMM_WORLD, Path("run.h5")
    # A rank has a piece of three snapshots, an error, and checkpoints of three arrays and of one.
    assert fail_each_write(LARGE, out, world, "pwrite", rank=2) == (12, 0)
    assert fail_each_write(LARGE, out, world, "fsync", rank=1) == (6, 0)
    assert fail_each_read(LARGE, out, world, past_the_end, rank=1) == 6
