"""The job script under a real Slurm of one node, on a loopback network of its own."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import launch
import pytest

from irkpetsc import runtime

HERE = Path(__file__).parent
APART = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]

RUN = "slow.py --steps 1000000"
PROBLEM = """
import time
from irkpetsc import Advection, Axis, Problem, Source

def rest(t):
    time.sleep(0.1)
    return 0 * t

def problem():
    terms = [Advection(1.0), Source(rest)]
    return Problem(fields=["u"], axes=[Axis(0, 1, 64)], terms=terms, initial=1.0, t_end=1)
"""
JOBS = """
set -e
submit() { sbatch --parsable --ntasks 2 --output "$1.out" "${@:2}" --out "$1.h5"; }
irkpetsc template slurm.sh >slurm.sh

# Each job of this chain has six seconds. The other job runs beside it.
MARGIN=114 MAX_JOBS=2 submit chain --time 2 slurm.sh $RUN
job=$(submit stopped slurm.sh $RUN)
until [ -e stopped.h5 ] || [ -z "$(squeue --noheader)" ]; do sleep 0.2; done
scancel --batch --signal=USR1 "$job"
while [ -n "$(squeue --noheader)" ]; do sleep 0.5; done
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch", "unshare", "ip"])):
        pytest.skip("needs Slurm, which .ci/run installs")
    if subprocess.run([*APART, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to create namespaces")
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slow.py").write_text(PROBLEM)
    protocol = "pmix" if runtime.load_mpi().get_vendor()[0] == "Open MPI" else "pmi2"
    done = subprocess.run(
        [*APART, HERE / "one_node.sh", "bash", "-c", JOBS],
        cwd=folder,
        env=launch.environment(
            LAUNCHER=f"srun --mpi={protocol}",
            RUN=RUN,
            CHECKPOINT_EVERY="1000000",
        ),
        capture_output=True,
        text=True,
        timeout=300,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stderr
    return folder


def reports(path):
    return [json.loads(text) for text in re.findall(r"^{$.*?^}$", path.read_text(), re.M | re.S)]


@pytest.mark.sweep
def test_a_job_that_runs_out_of_time_is_requeued_and_goes_on(folder):
    first, second = reports(folder / "chain.out")
    assert (first["ranks"], "wall time" in first["note"]) == (2, True)
    assert 0 < first["steps"] < second["steps"]
    assert "not finished after 2 jobs" in (folder / "chain.out").read_text()


@pytest.mark.sweep
def test_scancel_with_usr1_saves_the_last_step_and_ends_the_chain(folder):
    (report,) = reports(folder / "stopped.out")
    assert "SIGUSR1" in report["note"]
    run = f"run {RUN} --out stopped.h5 --restart --wall-time 0.001"
    after = launch.cli_json(*run.split(), "--checkpoint-every", 1000000, cwd=folder, status=1)
    assert after["steps"] == report["steps"] + 1
