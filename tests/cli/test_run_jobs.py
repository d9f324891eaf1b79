"""Whole jobs under mpiexec that are signalled, killed, or fail on one rank."""

import json
import os
import signal
import subprocess
from pathlib import Path

import h5py
import launch
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]

# Its third step lasts until the test has sent its signal, and then `pause` seconds more.
PROBLEM = """
import os, sys, time
import numpy as np
from mpi4py import MPI
from irkpetsc import Advection, Axis, Problem, Source

def problem(pause=0.0, fail=False):
    waited = []

    def source(t, x):
        if t > 2.01 / 32 and MPI.COMM_WORLD.rank == 1 and not waited:
            if fail:
                raise OSError("the data server has gone")
            waited.append(t)
            print("waiting", os.getpid(), file=sys.stderr, flush=True)
            while not os.path.exists("sent"):
                time.sleep(0.02)
            time.sleep(pause)
        return 0 * x

    return Problem(
        fields=["u"],
        axes=[Axis(0, 1, 32)],
        terms=[Advection(x=1.0), Source(source)],
        initial=lambda x: np.sin(2 * np.pi * x),
        t_end=1e4,
    )
"""


@pytest.fixture(autouse=True)
def problem_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("slow.py").write_text(PROBLEM)


@pytest.mark.parametrize(
    ("target", "number", "pause"),
    [
        ("rank", signal.SIGTERM, 0),
        ("launcher", signal.SIGUSR1, 0.5),
        # Ctrl-C, during a step that outlasts the patience of Open MPI's launcher.
        ("group", signal.SIGINT, 2.5),
    ],
)
@pytest.mark.sweep
def test_a_signal_saves_the_job_at_the_end_of_its_step(target, number, pause):
    if target == "group" and "IRKPETSC_ACTIVE_STACK" not in os.environ:
        pytest.skip("this is a service of run/env")
    arguments = f"-m irkpetsc run slow.py --set pause={pause} --out run.h5 --json".split()
    with subprocess.Popen(
        [ROOT / "run" / "env"] * (target == "group") + launch.command(2, *arguments),
        env=launch.environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            rank = next(int(line.split()[1]) for line in job.stderr if line.startswith("waiting"))
            os.kill({"rank": rank, "launcher": job.pid, "group": -job.pid}[target], number)
            Path("sent").touch()
            out, err = job.communicate(timeout=60)
        finally:
            job.terminate()
    assert job.returncode == 1
    assert err.count("continue with --restart") == 1
    # MPICH's launcher adds lines of its own to stdout after Ctrl-C.
    report = json.loads(out[out.index("{") : out.rindex("}") + 1])
    assert (report["finished"], report["steps"]) == (False, 3)
    with h5py.File("run.h5") as file:
        assert list(file["checkpoint/step"]) == [3]
        exact = np.sin(2 * np.pi * (file["x"][:] - 3 / 32))
        assert np.allclose(file["checkpoint/u"][0], exact, atol=1e-6)


def test_an_exception_on_one_rank_ends_the_job_with_one_message_and_the_state_saved():
    arguments = "run", "slow.py", "--set", "fail=true", "--out", "run.h5"
    done = launch.cli(*arguments, ranks=2, status=1, timeout=120)
    assert done.stderr.count("irkpetsc: error") == 1
    assert "slow.py, line 13" in done.stderr
    assert "the data server has gone" in done.stderr
    assert "Traceback" not in done.stderr
    with h5py.File("run.h5") as file:
        assert list(file["step"]) == [0, 2]


@pytest.mark.sweep
def test_a_job_that_is_killed_three_times_loses_nothing():
    arguments = "--kills", 3, "--ranks", 2, "--problems", "convection2d", "--json"
    done = launch.python(1, ROOT / "benchmarks" / "kills.py", *arguments)
    assert json.loads(done.stdout)["kills"] == 3
