"""Output under mpiexec. Run as a program, this makes all the files in one launch."""

import json
import os
import resource
import sys
import tracemalloc
import zlib
from pathlib import Path

import h5py
import launch
import pytest
from model_run import Model

from irkpetsc.errors import InputError, RunError

MODELS = {
    "ode": Model(()),
    "line": Model((11,)),
    "fewer points than ranks": Model((2,)),
    "plane": Model((13, 7)),
    "several pieces": Model((131, 67, 3), (slice(None), slice(1, 67), slice(None))),
    "one long line": Model((30_011,)),
    "corner": Model((13, 7), (slice(0, 2), slice(5, 7))),
    "strided box": Model((9, 7, 5), (slice(1, 8, 3), slice(0, 7, 2), slice(2, 5, 2)), ("u",)),
}
LARGE = Model((200, 201), every=1, checkpoint_every=2)


def attempt(comm, action):
    """What each rank raised."""
    try:
        action()
    except (InputError, RunError) as error:
        return comm.allgather(f"{type(error).__name__}: {error}")
    return comm.allgather(None)


def job(world):
    fewer = world.Split(world.rank // 3)
    for name, model in MODELS.items():
        model.run(f"{name}.h5", world, steps=10, stop=4)
        if world.rank < 3:
            model.run(f"{name}.h5", fewer, steps=10, stop=7, resume=True)
        world.Barrier()

    out = LARGE.open("held.h5", world, steps=1)
    state = LARGE.state(0, LARGE.layout(world.rank, world.size).owned).copy()
    tracemalloc.start()
    out.write_snapshot(0, 0.0, state)
    out.write_checkpoint(0, 0.0, {"state": state}, {})
    found = {"peak": world.allgather(tracemalloc.get_traced_memory()[1])}
    tracemalloc.stop()
    found["second"] = attempt(world, lambda: LARGE.run("held.h5", world, 1, overwrite=True))
    out.close()
    found["exists"] = attempt(world, lambda: LARGE.run("held.h5", world, 1))

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, limits[1]))
    found["full"] = attempt(world, lambda: LARGE.run("full.h5", world, 8))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    if world.rank == 0:
        Path("found.json").write_text(json.dumps(found))


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("parallel")
    environment = {"PYTHONPATH": os.pathsep.join(sys.path)}
    launch.python(4, "-m", "mpi4py", __file__, cwd=directory, env=environment)
    return directory


@pytest.fixture
def found(directory):
    return json.loads((directory / "found.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_a_file_passes_from_four_ranks_to_three_to_one(directory, comm, name):
    model, path = MODELS[name], directory / f"{name}.h5"
    assert model.check(path) == [0, 2, 4, 6]
    assert model.run(path, comm, steps=10, resume=True) == 6
    model.check_finished(path, 10)


@pytest.mark.parametrize("name", MODELS)
def test_the_checksums_of_four_ranks_and_of_three_are_zlibs(directory, name):
    model = MODELS[name]
    with h5py.File(directory / f"{name}.h5") as file:
        for slot in (0, 1):
            record = json.loads(file["checkpoint"].attrs[f"record_{slot}"])
            arrays = model.memory(record["step"], model.layout().owned).values()
            assert record["crc32"] == [zlib.crc32(array.tobytes()) for array in arrays]


def test_no_rank_holds_a_whole_field(found):
    assert max(found["peak"]) < 200 * 201 * 8 / 2


@pytest.mark.parametrize(("case", "cause"), [("second", "Another job"), ("exists", "exists")])
def test_every_rank_is_refused_alike(found, case, cause):
    (message,) = set(found[case])
    assert message.startswith("InputError")
    assert cause in message


def test_a_full_disk_stops_every_rank_and_the_run_restarts(directory, found, comm):
    (message,) = set(found["full"])
    assert message.startswith("RunError: Cannot write full.h5: File too large")
    assert LARGE.check(directory / "full.h5") == [0, 1, 2, 3]
    assert LARGE.run(directory / "full.h5", comm, steps=5, resume=True) == 2
    LARGE.check_finished(directory / "full.h5", 5)


if __name__ == "__main__":
    from mpi4py import MPI

    job(MPI.COMM_WORLD)
