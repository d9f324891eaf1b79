import json
import os
import re
import sys
from types import SimpleNamespace

import launch
import numpy as np
import pytest

from irkpetsc import runtime
from irkpetsc.errors import InputError

PRELUDE = """
import json, os, signal, sys
from irkpetsc import runtime
from irkpetsc.errors import InputError, RunError
"""


def script(ranks, text, **options):
    return launch.python(ranks, "-c", PRELUDE + text, timeout=60, **options)


@pytest.fixture(scope="module")
def outcomes():
    """What each of three ranks caught in each of several failures that need no abort."""
    text = """
runtime.start(["-bad_ksp_type", "nonesuch"])
from mpi4py import MPI
from petsc4py import PETSc
world = MPI.COMM_WORLD

def raises(kind, ranks):
    if world.rank in ranks:
        raise kind(f"from {world.rank}")

def callback():
    u = PETSc.Vec().createMPI(3)
    ts = PETSc.TS().create()
    ts.setRHSFunction(lambda *_: raises(InputError, range(3)), u.duplicate())
    ts.setMaxSteps(1)
    ts.solve(u)

def option():
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("bad_")
    ksp.setFromOptions()

def nested():
    with runtime.fail_together(PETSc.COMM_WORLD):
        raises(InputError, [0])

cases = {
    "none": lambda: None,
    "all": lambda: raises(KeyError, range(3)),
    "some": lambda: raises(ZeroDivisionError, [1, 2]),
    "nested": nested,
    "callback": callback,
    "option": option,
    "petsc": lambda: PETSc.Vec().createSeq(2).axpy(1, PETSc.Vec().createSeq(3)),
}
caught = dict.fromkeys(cases)
for name, case in cases.items():
    try:
        with runtime.fail_together(world):
            case()
    except Exception as error:
        caught[name] = f"{type(error).__name__}: {error}"
everyone = world.gather(caught)
if world.rank == 0:
    print(json.dumps({name: [each[name] for each in everyone] for name in cases}))
"""
    done = script(3, text)
    assert done.stderr == ""
    return json.JSONDecoder().raw_decode(done.stdout)[0]


def test_a_block_that_succeeds_raises_nothing(outcomes):
    assert outcomes["none"] == [None] * 3


def test_when_all_ranks_fail_each_keeps_its_own_exception(outcomes):
    assert outcomes["all"] == [f"KeyError: 'from {rank}'" for rank in range(3)]


def test_ranks_that_reach_the_end_learn_of_the_lowest_failure(outcomes):
    assert outcomes["some"][0].startswith("RunError: Rank 1: ZeroDivisionError: from 1")
    assert outcomes["nested"] == ["InputError: from 0"] + ["InputError: Rank 0: from 0"] * 2


def test_a_callbacks_exception_comes_out_of_petsc_as_it_was_raised(outcomes):
    assert outcomes["callback"] == [f"InputError: from {rank}" for rank in range(3)]


def test_petscs_own_errors_lose_their_traceback(outcomes):
    refusal = "InputError: PETSc refused an option: Unable to find requested KSP type nonesuch."
    assert outcomes["option"] == [refusal] * 3
    assert re.fullmatch(r"RunError: PETSc failed: Incompatible vector [^\n]*", outcomes["petsc"][0])


@pytest.mark.parametrize(
    ("ranks", "failing", "kind", "status"), [(2, [0], "InputError", 2), (4, [1, 3], "OSError", 1)]
)
@pytest.mark.sweep
def test_a_failure_ends_a_job_whose_other_ranks_wait_in_a_collective(ranks, failing, kind, status):
    text = f"""
from mpi4py import MPI
runtime.GRACE = 0.2
with runtime.fail_together(MPI.COMM_WORLD):
    if MPI.COMM_WORLD.rank in {failing}:
        raise {kind}("the cause")
    MPI.COMM_WORLD.Barrier()
print("went on")
"""
    done = script(ranks, text, status=status)
    (message,) = re.findall("irkpetsc: error: Rank (.): .*the cause", done.stderr)
    assert int(message) in failing
    assert "Traceback" not in done.stderr
    assert "went on" not in done.stdout


def test_starting_limits_threads_reads_options_and_leaves_signals_alone():
    text = """
import scipy.linalg, threadpoolctl
signal.signal(signal.SIGHUP, signal.SIG_IGN)
runtime.start(["-first", "1"])
runtime.start()
runtime.start(["-second", "two words"])
from petsc4py import PETSc
os.kill(os.getpid(), signal.SIGHUP)
threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
options = [PETSc.Options().getString(name) for name in ("first", "second")]
print(json.dumps([options, os.environ["MKL_NUM_THREADS"], max(threads, default=1)]))
"""
    # These are what a Slurm batch script sees when it runs one process.
    batch = {"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}
    done = script(1, text, env=dict.fromkeys(runtime.THREAD_VARIABLES, "") | batch)
    assert json.loads(done.stdout) == [["1", "two words"], "1", 1]


def test_a_users_thread_count_is_kept(monkeypatch):
    environment = {"OMP_NUM_THREADS": "4"}
    monkeypatch.setattr(runtime.os, "environ", environment)
    runtime.limit_threads()
    assert environment == {"OMP_NUM_THREADS": "4"}


@pytest.mark.parametrize(
    ("environment", "size", "refused"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "1"}, 1, True),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "1"}, 0, True),
        ({"PMI_SIZE": "4", "PMI_RANK": "0"}, 1, True),
        ({"PMI_SIZE": "4", "PMI_RANK": "0"}, 4, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, 1, True),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, 1, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}, 1, False),
        (
            {"PMI_SIZE": "1", "PMI_RANK": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"},
            1,
            False,
        ),
    ],
)
def test_independent_copies_are_told_from_one_job(monkeypatch, environment, size, refused):
    monkeypatch.setattr(runtime.os, "environ", environment)
    MPI = SimpleNamespace(
        COMM_WORLD=SimpleNamespace(size=size),
        Is_initialized=lambda: size > 0,
        get_vendor=lambda: ("MPICH", ()),
    )
    if refused:
        with pytest.raises(InputError, match=r"4 independent copies.*MPICH"):
            runtime.check_launcher(MPI)
    else:
        runtime.check_launcher(MPI)


@pytest.mark.parametrize(
    ("scalar", "word"),
    [(np.complex128, "complex"), (np.complex64, "complex"), (np.float32, "single-precision")],
)
def test_only_real_double_scalars_are_accepted(scalar, word):
    with pytest.raises(InputError, match=f"has {word} scalars.*--with-scalar-type=real"):
        runtime.check_scalars(SimpleNamespace(ScalarType=scalar))


def test_a_traceback_is_shown_only_on_request(monkeypatch):
    try:
        {}["key"]
    except KeyError as caught:
        error, line = caught, sys._getframe().f_lineno - 2
    monkeypatch.delenv("IRKPETSC_TRACEBACK", raising=False)
    assert runtime.describe(error).startswith(f"KeyError: 'key' ({__file__}, line {line})\nSet ")
    monkeypatch.setenv("IRKPETSC_TRACEBACK", "1")
    assert "Traceback (most recent call last)" in runtime.describe(error)


@pytest.mark.sweep
def test_ranks_that_each_have_a_thread_for_every_core_draw_one_warning():
    unset = dict.fromkeys(runtime.THREAD_VARIABLES, "")
    crowded = unset | {"OMP_NUM_THREADS": str(max(os.cpu_count(), 2))}
    assert script(2, "runtime.start()", env=crowded).stderr.count("ompthreads=1") == 1
    assert "ompthreads" not in script(1, "runtime.start()", env=crowded).stderr
