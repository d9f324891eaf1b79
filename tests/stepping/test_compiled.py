"""Programs in C and Fortran that know nothing of irkpetsc, run as ``irkpetsc doctor`` says."""

import re
import shutil
import subprocess
from pathlib import Path

import launch
import petsc4py
import pytest
from petsc4py import PETSc

HERE = Path(__file__).parent
HEADERS = Path(petsc4py.get_config()["PETSC_DIR"], "include")


@pytest.fixture(scope="module")
def heat(tmp_path_factory):
    return built(HERE.parents[1] / "examples" / "heat.c", "mpicc", tmp_path_factory.mktemp("c"))


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    if not (HEADERS / "petscts.mod").exists():
        pytest.skip("needs PETSc's Fortran modules")
    return built(HERE / "decay.F90", "mpif90", tmp_path_factory.mktemp("fortran"))


def built(source, compiler, folder):
    program, maps, include = folder / "program", Path("/proc/self/maps"), f"-I{HEADERS}"
    if not (shutil.which(compiler) and maps.exists() and PETSc.Sys.isInitialized()):
        pytest.skip(f"needs {compiler}, on Linux")
    if subprocess.run([compiler, include, "-E", source], capture_output=True).returncode:
        pytest.skip("needs the headers of PETSc and MPI")
    library = Path(re.search(r"/\S*/libpetsc\w*\.so\S*", maps.read_text())[0])
    link = [library, f"-Wl,-rpath,{library.parent}", "-lm"]
    link += ["-ffree-line-length-none"] * (source.suffix == ".F90")
    subprocess.run([compiler, include, source, *link, "-o", program], check=True)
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
@pytest.mark.sweep
def test_a_c_program_with_local_functions_gets_the_right_answer(heat, ranks, options):
    done = heat(ranks, *options.split())
    assert (done.returncode, done.stderr) == (0, "")
    # Its own choice, backward Euler, errs by 0.02.
    assert float(done.stdout.split()[3]) < 1e-8


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.sweep
def test_a_fortran_program_gets_the_right_answer(decay, ranks):
    done = decay(ranks)
    assert (done.returncode, done.stderr) == (0, "")
    # Its own choice, forward Euler, errs by 0.02.
    assert float(done.stdout.split()[1]) < 1e-9


@pytest.mark.sweep
def test_a_wrong_setting_ends_a_fortran_program_with_its_cause(decay):
    done = decay(2, "-ts_irkpetsc_scheme", "nonesuch")
    assert done.returncode != 0
    assert "irkpetsc: error: Unknown time scheme 'nonesuch'" in done.stderr
    assert "SEGV" not in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-ts_irkpetsc_scheme nonesuch", "irkpetsc: error: Unknown time scheme 'nonesuch'"),
        ("-snes_type vinewtonrsls", "irkpetsc: error: irkpetsc cannot honour variable bounds"),
    ],
)
@pytest.mark.sweep
def test_a_wrong_setting_ends_a_c_program_with_its_cause(heat, options, message):
    done = heat(1, *options.split())
    assert done.returncode != 0
    assert message in done.stderr
    assert "SEGV" not in done.stderr
