"""A C program that knows nothing of irkpetsc, run with what ``irkpetsc doctor`` prints."""

import re
import shutil
import subprocess
from pathlib import Path

import launch
import petsc4py
import pytest
from petsc4py import PETSc

SOURCE = Path(__file__).parents[2] / "examples" / "heat.c"


@pytest.fixture(scope="module")
def heat(tmp_path_factory):
    program, maps = tmp_path_factory.mktemp("c") / "heat", Path("/proc/self/maps")
    include = f"-I{petsc4py.get_config()['PETSC_DIR']}/include"
    compiler = shutil.which("mpicc")
    if not (compiler and maps.exists() and PETSc.Sys.isInitialized()):
        pytest.skip("needs mpicc, on Linux")
    if subprocess.run([compiler, include, "-E", SOURCE], capture_output=True).returncode:
        pytest.skip("needs the headers of PETSc and MPI")
    library = Path(re.search(r"/\S*/libpetsc\w*\.so\S*", maps.read_text())[0])
    link = [library, f"-Wl,-rpath,{library.parent}", "-lm"]
    subprocess.run([compiler, include, SOURCE, *link, "-o", program], check=True)
    advice = launch.cli_json("doctor")["compiled"]

    def run(ranks, *options):
        # Only what the doctor has said may lead to Python.
        clean = {k: v for k, v in launch.environment().items() if not re.match("PYTHON|PETSC", k)}
        launcher = [shutil.which("mpiexec"), "-n", str(ranks)]
        return subprocess.run(
            [*launcher, program, *advice["options"], *options],
            env=clean | {"PATH": "/usr/bin:/bin"} | advice["environment"],
            cwd=program.parent,
            capture_output=True,
            text=True,
            timeout=120,
            stdin=subprocess.DEVNULL,
        )

    return run


@pytest.mark.parametrize(
    ("ranks", "options"),
    [
        (1, "-ts_python_type irkpetsc.stepping.stepper.Stepper"),
        (2, "-ts_rtol 1e-7 -ts_atol 1e-7"),
        (3, "-ts_irkpetsc_scheme lobatto-iiia4 -pc_type asm"),
    ],
)
def test_a_c_program_with_local_functions_gets_the_right_answer(heat, ranks, options):
    done = heat(ranks, *options.split())
    assert (done.returncode, done.stderr) == (0, "")
    # Its own choice, backward Euler, errs by 0.02.
    assert float(done.stdout.split()[3]) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-ts_irkpetsc_scheme nonesuch", "irkpetsc: error: Unknown time scheme 'nonesuch'"),
        ("-snes_type vinewtonrsls", "irkpetsc: error: irkpetsc cannot honour variable bounds"),
    ],
)
def test_a_wrong_setting_ends_a_c_program_with_its_cause(heat, options, message):
    done = heat(1, *options.split())
    assert done.returncode != 0
    assert message in done.stderr
    assert "SEGV" not in done.stderr
