"""Installing the package, and other builds of PETSc."""

import json
import os
import site
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import launch
import pytest

ROOT = Path(__file__).parent.parent


def call(*command, cwd=None, **variables):
    done = subprocess.run(
        command,
        cwd=cwd,
        env=launch.environment(**variables),
        capture_output=True,
        text=True,
        timeout=300,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def build(source, target, directory):
    call(sys.executable, "-m", "hatchling", "build", "-t", target, "-d", directory, cwd=source)
    return next(directory.iterdir())


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build(ROOT, "wheel", tmp_path_factory.mktemp("wheel"))


def test_the_wheel_and_the_sdist_hold_the_problems_and_the_data(wheel, tmp_path):
    wanted = {f"irkpetsc/problems/{path.name}" for path in ROOT.glob("problems/*.py")}
    wanted |= {str(path.relative_to(ROOT)) for path in ROOT.glob("irkpetsc/**/*.json")}
    assert {"irkpetsc/problems/convection2d.py", "irkpetsc/schemes/giri_sen.json"} < wanted
    with tarfile.open(build(ROOT, "sdist", tmp_path / "sdist")) as sdist:
        sdist.extractall(
            tmp_path / "source", **{"filter": "data"} if hasattr(tarfile, "data_filter") else {}
        )
    rebuilt = build(next((tmp_path / "source").iterdir()), "wheel", tmp_path / "rebuilt")
    for path in (wheel, rebuilt):
        with zipfile.ZipFile(path) as archive:
            assert wanted <= set(archive.namelist())


def test_an_installed_wheel_runs_the_main_job_on_two_ranks_from_a_cold_cache(wheel, tmp_path):
    """The new environment borrows the dependencies of this one, and nothing of the checkout."""
    venv.create(tmp_path / "venv", symlinks=True)
    python = tmp_path / "venv" / "bin" / "python"
    packages = next((tmp_path / "venv").glob("lib/*/site-packages"))
    borrowed = [path for path in sys.path if "-packages" in path or path in site.getsitepackages()]
    (packages / "borrowed.pth").write_text("\n".join(borrowed))
    # mpi4py looks for the MPICH wheel's library below its own Python's prefix.
    libraries = os.pathsep.join(filter(None, [f"{sys.prefix}/lib", os.getenv("LD_LIBRARY_PATH")]))
    clean = {"PYTHONPATH": "", "LD_LIBRARY_PATH": libraries, "cwd": tmp_path}
    call(
        python,
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-compile",
        "-I",
        wheel,
        **clean,
    )

    command = python.with_name("irkpetsc"), "run", "convection2d", "--out", "run.h5", "--json"
    report = json.loads(call("mpiexec", "-n", "2", *command, NUMBA_CACHE_DIR="", **clean).stdout)
    assert (report["ranks"], report["n"]) == (2, [600, 600])
    assert report["error_rms"] == pytest.approx(1.25e-4, rel=1e-3)
    assert (tmp_path / "run.xdmf").exists()
    assert list(packages.glob("irkpetsc/kernels/__pycache__/*.kernel"))


def debian_build(pattern):
    found = sorted(Path("/usr/lib/petscdir").glob(f"{pattern}/lib/python3/*/petsc4py"))
    if not found or os.environ.get("IRKPETSC_STACK") != "debian":
        pytest.skip(f"needs the debian stack and its petsc4py for {pattern}")
    return {"PETSC_DIR": str(found[-1].parents[3])}


WIDE = """
import numpy as np
from irkpetsc import Settings, load_problem, solve
from petsc4py import PETSc

assert np.dtype(PETSc.IntType).itemsize == 8
wave = load_problem("convection2d", {"kx": 0.2, "ky": 0.1, "b": 60})
for problem, solvers in (wave, ["fourier", "lines"]), (load_problem("vortex"), ["lines"]):
    results = [
        solve(problem, Settings(n=(29, 31), cfl=0.9, steps=2, solver=solver))
        for solver in (*solvers, "assembled")
    ]
    assert results[0].error_max < 0.05
    for result in results[1:]:
        for name, values in result.fields.items():
            assert abs(values - results[0].fields[name]).max() < 1e-8
        assert result.ksp_iterations > 0
"""


def test_every_back_end_works_with_64_bit_indices():
    launch.python(2, "-c", WIDE, env=debian_build("petsc64*/*-real"))


def test_a_complex_build_is_refused():
    done = launch.cli("run", "oscillator", status=2, env=debian_build("petsc[0-9].*/*-complex"))
    assert "complex scalars" in done.stderr
