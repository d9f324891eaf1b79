"""``irkpetsc run`` as it is typed."""

import io
import json
import re
import shlex
from pathlib import Path

import h5py
import launch
import pytest

from irkpetsc import runtime
from irkpetsc.cli import main
from irkpetsc.cli.progress import Progress

ROOT = Path(__file__).parents[2]
SMALL = ["convection2d", "--n", "36,31", "--set", "kx=0.2", "--set", "ky=0", "--steps", "3"]


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """A command line in this process: its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(words):
        runtime.start()
        from petsc4py import PETSc

        before = set(PETSc.Options().getAll())
        status = main(["run", *shlex.split(words)])
        for name in set(PETSc.Options().getAll()) - before:
            PETSc.Options().delValue(name)
        return status, *capfd.readouterr()

    return run


def test_the_main_job_reports_the_fully_discrete_error(run):
    status, out, err = run("CONVECTION2D --scheme s3b2 --space LELE6 --json")
    report = json.loads(out)
    assert (status, report["steps"], report["time"], report["ranks"]) == (0, 40, 7.2, 1)
    assert (report["scheme"], report["space"], report["solver"]) == ("S3B2", "lele6", "fourier")
    assert report["dt"] == pytest.approx(0.18)
    assert report["error_rms"] == pytest.approx(1.25e-4, rel=1e-3)
    assert report["error_max"] > report["error_rms"]
    assert report["snes_iterations"] == 0 < report["ksp_iterations"]
    assert min(report["seconds_setup"], report["seconds_solve"], report["peak_memory_mb"]) > 0
    assert "warning" not in err


def test_the_manual_lists_every_flag_and_json_key(run):
    page = (ROOT / "docs" / "running.md").read_text()
    flags = set(re.findall(r"--[a-z][a-z-]+", run("--help")[1])) - {"--help"}
    keys = json.loads(run("oscillator --json")[1])
    assert len(flags) > 20
    assert [name for name in (*flags, *keys) if not re.search(rf"`{name}[` ]", page)] == []


def test_errors_are_null_without_an_exact_solution(run, tmp_path):
    (tmp_path / "decay.py").write_text(
        "from irkpetsc import *\n"
        "def problem(): return Problem(fields='u', terms=[Source(lambda u: -u)], initial=1.0)\n"
    )
    report = json.loads(run("decay.py --dt 0.1 --steps 2 --json")[1])
    assert (report["error_rms"], report["error_max"], report["space"]) == (None, None, None)
    assert "--t-end or --steps" in run("decay.py --dt 0.1")[2]
    assert "Give --dt" in run("decay.py --steps 2")[2]


NOT_POSITIVE = ("0", "-1", "-1e-3", "nan", "inf", "-inf", "1e999", "x", "''")
NOT_COUNTS = ("0", "-1", "2.5", "nan", "x")
REFUSED = [
    *(
        (f"{flag} {value}", flag)
        for flag in ("--cfl", "--dt", "--t-end", "--tolerance", "--wall-time")
        for value in NOT_POSITIVE
    ),
    *(
        (f"{flag} {value}", flag)
        for flag in ("--steps", "--stages", "--n", "--every", "--stride", "--checkpoint-every")
        for value in NOT_COUNTS
    ),
    ("--n 64,0", "--n"),
    ("--n 8,8,8", "has 2 axes"),
    ("--n 4", "has 4 points, but lele6 needs 5"),
    ("--n 3000000", "GiB of memory"),
    (f"--n {10**400}", "--n"),
    ("--dt 1e-12", "steps that PETSc can count"),
    ("--cfl 5e-324 --steps 1", "out of range"),
    ("--dt 1e308 --steps 5", "out of range"),
    ("--dt 1 --cfl 1", "not both"),
    ("--t-end 1 --steps 1", "not both"),
    ("--restart --overwrite", "not both"),
    ("--wall-time 1:-30", "--wall-time"),
    ("--scheme gaus3", "Did you mean gauss3"),
    ("--scheme absent.json", "absent.json"),
    ("--scheme gauss3 --stages 3", "--scheme auto"),
    ("--space lelle6", "Did you mean lele6"),
    ("--solver furier", "Did you mean fourier"),
    ("--filter sfo11", "Did you mean sfo11p"),
    ("--filter sfo11p:nan", "--filter"),
    ("--fields v", "Unknown field 'v'"),
    ("--set kxx=1", "Did you mean kx"),
    ("--set b=nan", "finite"),
    ("--set b=0", "positive"),
    ("--set b", "NAME=VALUE"),
    ("--set b=1 --set b=2", "two different values"),
    ("--probe a=1", "2 coordinates"),
    ("--probe a=1,99", "outside"),
    ("--probe a=1,nan", "finite"),
    ("--probe a=1,1 --probe a=2,2", "twice"),
    ("--out ''", "--out"),
    ("--stepz 3", "Did you mean --steps"),
]


@pytest.mark.parametrize(("words", "named"), REFUSED, ids=[words[:30] for words, _ in REFUSED])
def test_bad_input_gets_one_line_and_status_2_and_leaves_no_file(run, tmp_path, words, named):
    status, out, err = run(f"convection2d --out run.h5 {words}")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert re.search(named, err)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "words",
    ["--every 1", "--restart", "--checkpoint-every 1", "--stride 2", "--probe a=1,1", "--fields u"],
)
def test_output_flags_need_a_file(run, words):
    status, _, err = run(f"convection2d {words}")
    assert (status, "add --out" in err) == (2, True)


def test_a_misspelt_problem_gets_a_suggestion_and_a_wrong_solver_a_reason(run):
    assert "Did you mean convection2d" in run("convektion2d")[2]
    status, _, err = run("burgers --solver fourier")
    assert (status, "nonlinear" in err) == (2, True)


def test_a_diverged_solve_gives_status_1_and_no_result(run):
    status, out, err = run("burgers --out run.h5 --json -snes_max_it 1 -snes_rtol 1e-300")
    assert (status, out) == (1, "")
    assert re.search(r"Step 1 .*Newton.*\nThe state at step 0 is saved in run.h5", err)
    with h5py.File("run.h5") as file:
        assert (len(file["t"]), file.attrs["complete"]) == (1, 0)


def test_a_run_out_of_time_says_so_in_its_status_and_its_json(run):
    status, out, err = run("oscillator --out run.h5 --wall-time 0:00:00.000001 --json")
    assert (status, json.loads(out)["finished"], "--restart" in err) == (1, False, True)
    assert run("oscillator --out run.h5 --wall-time 1:00:00 --restart")[0] == 0


@pytest.mark.sweep
def test_petscs_reports_go_to_stderr_with_json_and_to_stdout_without(tmp_path):
    (tmp_path / "my.opts").write_text("-ksp_converged_reason\n-ksp_type bcgs # a comment\n")
    options = "-ts_monitor -ts_view -log_view -options_file my.opts -pc_type bjacobi -kps_rtol 1"
    shown = ("3 TS dt", "type: irkpetsc", "type: bcgs", "type: bjacobi", "converged due", "IRKRate")
    plain = launch.cli("run", *SMALL, *options.split(), cwd=tmp_path)
    strict = launch.cli("run", *SMALL, "--json", *options.split(), ranks=2, cwd=tmp_path)
    assert json.loads(strict.stdout)["solver"] == "assembled"
    for text in shown:
        assert text in plain.stdout
        assert text in strict.stderr
    assert strict.stderr.count("Nothing used") == strict.stderr.count("option -kps_rtol") == 1


OPTION_FILES = {
    "adaptive": lambda report, _: "adaptive" in report["note"] and report["error_max"] < 1e-7,
    "direct": lambda report, _: report["ksp_iterations"] <= 2 * report["steps"],
    "loose": lambda _, log: "Stage tolerance: 1e-07" in log,
    "monitor": lambda _, log: "2 TS dt" in log and "Nonlinear solve converged" in log,
    "profile": lambda *_: "IRKRate" in Path("profile.txt").read_text(),
    "schwarz": lambda _, log: "amount of overlap = 2" in log,
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("run/options/*")), ids=lambda path: path.stem)
@pytest.mark.sweep
def test_each_option_file_does_what_it_says_in_its_own_example(path, run):
    runtime.start()
    from petsc4py import PETSc

    if "mumps" in path.read_text() and not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    example = re.search(r"irkpetsc run (.*) -options_file ", path.read_text())[1]
    if path.stem == "profile":  # PETSc writes its log as the process ends.
        done = launch.cli("run", *example.split(), "--json", "-options_file", path)
        status, out, log = done.returncode, done.stdout, done.stderr
    else:
        status, out, log = run(f"{example} --json -ts_view -options_file {shlex.quote(str(path))}")
    assert (status, "warning" in log) == (0, False)
    assert OPTION_FILES[path.stem](json.loads(out), log)


def progress_of(steps, seconds_a_step, is_terminal):
    """What is shown for a run whose first step takes a hundred seconds longer."""
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    clock = iter([0, *(100 + seconds_a_step * step for step in range(1, steps + 1))])
    progress = Progress(stream, lambda: next(clock))
    for step in range(steps + 1):
        progress(step / steps, 1.0)
    progress.clear()
    return stream.getvalue()


def test_a_log_gets_a_few_plain_lines_with_the_time_remaining():
    text = progress_of(3600, 1, is_terminal=False)
    lines = text.splitlines()
    assert "\r" not in text
    assert 10 < len(lines) < 30
    assert lines[1] == "t = 0.00972222 of 1 (1%), 0:02:15 elapsed, 0:59:25 remaining"


def test_a_terminal_gets_one_line_that_is_wiped_at_the_end():
    *lines, wipe, rest = progress_of(100, 0.1, is_terminal=True).split("\r")
    assert (rest, wipe) == ("", " " * max(map(len, lines)))
    assert 15 < len(lines) < 25
    assert "\n" not in "".join(lines)
