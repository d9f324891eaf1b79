import json
import sys
import warnings
from types import SimpleNamespace

import launch
import numpy as np
import pytest

from irkpetsc import __version__
from irkpetsc.cli import main
from irkpetsc.cli.main import COMMANDS
from irkpetsc.cli.printing import emit_json, say
from irkpetsc.errors import InputError, IrkpetscWarning, RunError

# The dispatcher with a small stand-in for `run`, which does what its argument says.
PROGRAM = """
import sys, types, warnings
from irkpetsc.cli import main
from irkpetsc.cli.printing import emit_json, say
from irkpetsc.errors import InputError, IrkpetscWarning

def add_arguments(parser):
    parser.add_argument("action")
    parser.add_argument("--json", action="store_true")

def execute(args):
    from petsc4py import PETSc
    rank = PETSc.COMM_WORLD.rank
    warnings.warn("seen by\\n all", IrkpetscWarning)
    if rank == 1:
        warnings.warn("seen by one", IrkpetscWarning)
        PETSc.Options().getInt("only_rank_1", 0)

    def rate(ts, t, u, f):
        if args.action == "fail":
            raise InputError("the cause")
        u.copy(f)

    u = PETSc.Vec().createMPI(4)
    ts = PETSc.TS().create()
    ts.setType("euler")
    ts.setRHSFunction(rate, u.duplicate())
    ts.setMaxSteps(1)
    ts.setFromOptions()
    ts.solve(u)
    say("said")
    emit_json({"dt": ts.getTimeStep()})

sys.modules["irkpetsc.cli.run"] = types.SimpleNamespace(**globals())
sys.exit(main())
"""


def run(ranks, line, **options):
    return launch.python(ranks, "-c", PROGRAM, "run", *line.split(), timeout=60, **options)


@pytest.fixture(scope="module")
def parallel_run(tmp_path_factory):
    file = tmp_path_factory.mktemp("options") / "petsc.opts"
    file.write_text("-ts_max_steps 2\n-from_the_file\n")
    petsc = f"-ts_monitor -ts_view -log_view -memory_view -options_file {file} -only_rank_1 1"
    return run(2, f"solve {petsc} --json -log_veiw -ksp_rtoll 1e-3")


def test_json_is_all_that_reaches_stdout(parallel_run):
    assert json.loads(parallel_run.stdout) == {"dt": 0.1}
    for text in ("said", "2 TS dt", "TS Object", "PETSc Performance Summary"):
        assert parallel_run.stderr.count(text) == 1


def test_each_warning_and_unused_option_gets_one_line_a_job(parallel_run):
    lines = [line for line in parallel_run.stderr.splitlines() if "warning" in line.lower()]
    unused = "Nothing used the PETSc option -"
    assert [line.removeprefix("irkpetsc: warning: ").partition(".")[0] for line in lines] == [
        "seen by all",
        f"{unused}from_the_file",
        f"{unused}ksp_rtoll",
        f"{unused}log_veiw",
        "seen by one",
    ]


@pytest.mark.sweep
def test_an_error_on_every_rank_is_printed_once_without_an_abort():
    done = run(3, "fail -unread", status=2)
    assert done.stderr.count("irkpetsc: error: the cause\n") == done.stderr.count("error:") == 1
    for noise in ("mpi_abort", "traceback", "petsc error", "unread"):
        assert noise not in (done.stdout + done.stderr).lower()


def test_a_missing_options_file_is_bad_input():
    done = run(1, "solve -options_file absent.opts", status=2)
    assert done.stderr.splitlines() == [
        "irkpetsc: error: -options_file needs a readable file, and 'absent.opts' is not one."
    ]


def test_analysis_starts_neither_petsc_nor_mpi():
    program = """
import sys
from irkpetsc.cli import main
status = main(["schemes", "gauss2", "--json"])
print(status, [name for name in sys.modules if name.startswith(("petsc4py", "mpi4py"))])
"""
    assert launch.python(1, "-c", program).stdout.endswith("}\n0 []\n")


@pytest.fixture
def command(monkeypatch):
    """Run ``execute`` as an analysis command, and return the exit status."""

    def call(execute, *words):
        def add_arguments(parser):
            parser.add_argument("--json", action="store_true")

        module = SimpleNamespace(add_arguments=add_arguments, execute=lambda _: execute())
        monkeypatch.setitem(sys.modules, "irkpetsc.cli.map", module)
        monkeypatch.delenv("IRKPETSC_TRACEBACK", raising=False)
        return main(["map", *words])

    return call


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("Bad."), 2, "Bad."),
        (RunError("Failed."), 1, "Failed."),
        (KeyboardInterrupt(), 1, "Interrupted."),
        (MemoryError(), 1, "Out of memory."),
        (ZeroDivisionError("oops"), 1, f"ZeroDivisionError: oops ({__file__}, line"),
    ],
)
def test_an_exception_becomes_a_message_and_a_status(command, capsys, error, status, message):
    def execute():
        raise error

    assert command(execute) == status
    assert capsys.readouterr().err.startswith(f"irkpetsc: error: {message}")


def test_json_is_strict_and_stdout_is_given_back(command, capsys):
    def execute():
        say("aside")
        emit_json({"a": np.array([[1.5, np.nan]]), "b": (np.int32(2), np.inf)})

    assert command(execute, "--json") == 0
    say("null")
    out, err = capsys.readouterr()
    assert json.loads(out.removesuffix("null\n")) == {"a": [[1.5, None]], "b": [2, None]}
    assert (err, out[-5:]) == ("aside\n", "null\n")


def test_a_repeated_warning_is_printed_once(command, capsys):
    assert command(lambda: [warnings.warn("Mind.", IrkpetscWarning, n) for n in (1, 2)]) == 0
    assert capsys.readouterr().err == "irkpetsc: warning: Mind.\n"


def test_an_analysis_command_takes_no_petsc_options(command, capsys):
    assert command(print, "-ts_monitor") == 2
    assert "Unknown option '-ts_monitor'" in capsys.readouterr().err


def test_help_and_version_succeed(command, capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"irkpetsc {__version__}\n"
    assert main(["--help"]) == 0
    assert set(COMMANDS) < set(capsys.readouterr().out.split())
    assert command(print, "--json", "--help") == 0
    assert capsys.readouterr().out.startswith("usage: irkpetsc map")


@pytest.mark.parametrize(("words", "message"), [([], "usage:"), (["rnu"], "Did you mean run")])
def test_a_missing_or_misspelt_command_is_bad_input(capsys, words, message):
    assert main(words) == 2
    assert message in capsys.readouterr().err
