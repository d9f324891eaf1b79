"""run/slurm.sh and run/pbs.sh, against stand-ins for the schedulers' commands."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from irkpetsc.simulation.stopping import REASONS

RUN = Path(__file__).parents[1] / "run"
STOPPED = '{"steps": 7, "finished": false}'
MOCKS = {
    "squeue": 'echo "$LEFT"',
    "qstat": 'echo "resources_used.walltime = 00:00:01"; echo "Resource_List.walltime = $LEFT"',
    "srun": 'exec "$@"',
    "mpiexec": 'exec "$@"',
    "irkpetsc": """
        trap 'echo "heard USR1" >>calls; sleep 0.2; echo "$REPORT"; exit "$STATUS"' USR1
        [ -z "$CANCEL" ] || kill -"$CANCEL" "$(cat pid)"
        [ "$CANCEL" != USR1 ] || for _ in $(seq 200); do sleep 0.05; done
        echo "$REPORT"; exit "$STATUS"
    """,
    "scontrol": "",
    "qsub": 'echo "JOBS_DONE $JOBS_DONE" >>calls',
}
both = pytest.mark.parametrize("scheduler", ["slurm", "pbs"])


@pytest.fixture
def job(tmp_path):
    for name, body in MOCKS.items():
        (tmp_path / name).write_text(f'#!/bin/sh\necho "{name} $*" >>calls\n{body}\n')
        (tmp_path / name).chmod(0o755)

    def run(scheduler, arguments="burgers --out a.h5", **settings):
        """The finished script, and the arguments with which it called each command."""
        calls = tmp_path / "calls"
        calls.write_text("")
        environment = {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "SLURM_JOB_ID": "42",
            "PBS_JOBID": "42.server",
            "PBS_O_WORKDIR": str(tmp_path),
            "RUN": arguments,
            "LEFT": "08:09:00",
            "REPORT": '{"finished": true}',
            "STATUS": "0",
        }
        command = ["sh", "-c", 'echo $$ >pid; exec "$@"', "-", RUN / f"{scheduler}.sh"]
        done = subprocess.run(
            command + (arguments.split() if scheduler == "slurm" else []),
            env=environment | settings,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=30,
        )
        return done, dict(line.split(" ", 1) for line in calls.read_text().splitlines())

    return run


def wall_time(calls):
    words = calls["irkpetsc"].split()
    return int(words[words.index("--wall-time") + 1])


def continued(calls):
    return "scontrol" in calls or "qsub" in calls


@both
def test_a_finished_run_ends_the_chain(job, scheduler):
    done, calls = job(scheduler)
    assert (done.returncode, done.stdout, continued(calls)) == (0, '{"finished": true}\n', False)
    assert calls["irkpetsc"].startswith("run burgers --out a.h5 ")
    assert calls["irkpetsc"].endswith(" --restart --checkpoint-every 500 --json")
    assert wall_time(calls) == pytest.approx(8 * 3600 + 9 * 60 - 300, abs=30)


@pytest.mark.parametrize(("left", "seconds"), [("9:08", 548), ("2-01:00:09", 176409)])
def test_each_of_slurms_time_formats_is_read(job, left, seconds):
    assert wall_time(job("slurm", LEFT=left)[1]) == seconds - 300


def test_a_job_without_a_limit_sets_none(job):
    assert "--wall-time" not in job("slurm", LEFT="UNLIMITED")[1]["irkpetsc"]


def test_slurm_requeues_a_run_that_stopped_in_good_order(job):
    assert job("slurm", REPORT=STOPPED, STATUS="1")[1]["scontrol"] == "requeue 42"
    array = {"SLURM_ARRAY_JOB_ID": "42", "SLURM_ARRAY_TASK_ID": "3"}
    assert job("slurm", REPORT=STOPPED, STATUS="1", **array)[1]["scontrol"] == "requeue 42_3"


def test_pbs_submits_the_next_job_of_a_run_that_stopped_in_good_order(job):
    _, calls = job("pbs", REPORT=STOPPED, STATUS="1", JOBS_DONE="3")
    assert calls["qsub"] == f"-W depend=afterany:42.server {(RUN / 'pbs.sh').resolve()}"
    assert calls["JOBS_DONE"] == "4"


@both
@pytest.mark.parametrize("status", [1, 2])
def test_a_failed_run_keeps_its_status_and_is_not_continued(job, scheduler, status):
    done, calls = job(scheduler, REPORT="", STATUS=str(status))
    assert (done.returncode, continued(calls)) == (status, False)


@both
@pytest.mark.parametrize("signal", ["TERM", "USR1"])
@pytest.mark.sweep
def test_a_cancelled_job_waits_for_the_save_and_is_not_continued(job, scheduler, signal):
    done, calls = job(scheduler, REPORT=STOPPED, STATUS="1", CANCEL=signal)
    assert (done.returncode, done.stdout.strip(), continued(calls)) == (1, STOPPED, False)
    assert ("heard" in calls) == (signal == "USR1")


@both
@pytest.mark.sweep
def test_only_wall_time_among_the_reasons_to_stop_continues_a_chain(job, scheduler):
    for reason in REASONS:
        report = json.dumps({"finished": False, "note": f"The run stopped because {reason}."})
        _, calls = job(scheduler, REPORT=report, STATUS="1")
        assert continued(calls) == ("wall time" in reason)


def test_pbs_asks_for_one_thread_a_rank():
    (request,) = re.findall(r"^#PBS -l select=.*", (RUN / "pbs.sh").read_text(), re.MULTILINE)
    assert "ompthreads=1" in request.split(":")


@both
def test_the_chain_is_not_endless(job, scheduler):
    count = {"SLURM_RESTART_COUNT": "49", "JOBS_DONE": "49"}
    done, calls = job(scheduler, REPORT=STOPPED, STATUS="1", **count)
    assert (done.returncode, continued(calls)) == (1, False)
    assert "after 50 jobs" in done.stderr


@both
def test_a_job_that_could_not_save_is_refused_before_it_runs(job, scheduler):
    for settings, message in (
        ({"arguments": "burgers"}, "--out"),
        ({"LEFT": "00:04:00"}, "margin"),
    ):
        done, calls = job(scheduler, **settings)
        assert (done.returncode, "irkpetsc" in calls) == (1, False)
        assert message in done.stderr
