"""Installing the package, and other builds of PETSc."""

import json
import os
import re
import site
import subprocess
import sys
import tarfile
import tomllib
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
    for path in [*ROOT.glob("run/*.sh"), *ROOT.glob("run/options/*")]:
        wanted.add(str("irkpetsc/templates" / path.relative_to(ROOT / "run")))
    assert "irkpetsc/templates/options/loose.opts" in wanted
    assert {"irkpetsc/problems/convection2d.py", "irkpetsc/schemes/giri_sen.json"} < wanted
    with tarfile.open(build(ROOT, "sdist", tmp_path / "sdist")) as sdist:
        sdist.extractall(
            tmp_path / "source", **{"filter": "data"} if hasattr(tarfile, "data_filter") else {}
        )
    rebuilt = build(next((tmp_path / "source").iterdir()), "wheel", tmp_path / "rebuilt")
    for path in (wheel, rebuilt):
        with zipfile.ZipFile(path) as archive:
            assert wanted <= set(archive.namelist())


@pytest.mark.sweep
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
    for name in "slurm.sh", "options/loose.opts":
        printed = call(command[0], "template", Path(name).name, **clean).stdout
        assert printed == (ROOT / "run" / name).read_text()


WITHOUT = """
import sys
from importlib.metadata import packages_distributions

left_out = sys.argv[1].split()
modules = [m for m, homes in packages_distributions().items() if homes[0].lower() in left_out]
sys.modules |= dict.fromkeys([*left_out, *modules])
from irkpetsc.cli import main

for line in sys.argv[2:]:
    assert main(line.split()) == 0, line
assert main(["run", "burgers"]) == 1
"""


@pytest.mark.sweep
def test_the_install_without_petsc_has_all_that_its_commands_need(tmp_path):
    page = (ROOT / "docs" / "install.md").read_text().partition("## Without PETSc")[2]
    listed = re.search(r"^pip install (\w.*)", page, re.MULTILINE)[1].split()
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    left_out = {re.match(r"[\w-]+", line)[0].lower() for line in declared} - set(listed)
    assert {"petsc4py", "mpi4py", "numba"} <= left_out
    launch.cli("run", "wave-packet", "--steps", 1, "--out", "run.h5", cwd=tmp_path)
    (tmp_path / "midpoint.yaml").write_text("A:\n  - [0.5]\nb:\n  - 1\n")
    lines = [
        "schemes midpoint.yaml",
        "design --alpha 4 --out mine.json",
        "schemes mine.json",
        "map phase --scheme mine.json gauss3 --out map.svg --out map.h5",
        "plot run.h5",
        "plot run.h5 --animate",
    ]
    done = launch.python(1, "-c", WITHOUT, " ".join(left_out), *lines, cwd=tmp_path)
    assert "Cannot start mpi4py" in done.stderr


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


@pytest.mark.sweep
def test_every_back_end_works_with_64_bit_indices():
    launch.python(2, "-c", WIDE, env=debian_build("petsc64*/*-real"))


def test_a_complex_build_is_refused():
    done = launch.cli("run", "oscillator", status=2, env=debian_build("petsc[0-9].*/*-complex"))
    assert "complex scalars" in done.stderr
