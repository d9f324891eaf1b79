import json
import os

import launch
import pytest


def in_front(variable, directory):
    return {variable: os.pathsep.join([str(directory), os.environ.get(variable, "")])}


@pytest.mark.sweep
def test_a_working_stack_is_reported_once_under_mpiexec():
    report = launch.cli_json("doctor", ranks=2)
    assert (report["ok"], report["problems"]) == (True, [])
    assert report["mpi4py"]["ranks"] == 2
    assert report["petsc4py"]["scalar"] == "float64"
    assert report["petsc4py"]["index"] in ("int32", "int64")
    assert report["h5py"]["parallel"] in (True, False)


def test_missing_broken_and_crashing_libraries_each_get_a_remedy(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('libmpi.so.40: no such file')")
    (tmp_path / "petsc4py.py").write_text("import os; os._exit(11)")
    (tmp_path / "h5py.py").write_text("raise ModuleNotFoundError(name='h5py')")
    environment = in_front("PYTHONPATH", tmp_path)

    report = json.loads(launch.cli("doctor", "--json", status=1, env=environment).stdout)
    mpi4py, petsc4py, h5py = report["problems"]
    assert "libmpi.so.40: no such file. Load your MPI's module" in mpi4py
    assert "ends Python with status 11. Load your cluster's petsc4py" in petsc4py
    assert h5py.startswith("h5py: not installed. Try: pip install")
    assert not report["ok"]
    assert "version" in report["scipy"]

    assert "irkpetsc doctor" in launch.cli("run", "burgers", status=1, env=environment).stderr


def test_an_mpiexec_of_another_mpi_is_noticed(tmp_path):
    from mpi4py.MPI import get_vendor

    banner = "HYDRA build details" if get_vendor()[0] == "Open MPI" else "mpiexec (Open MPI) 5.0"
    (tmp_path / "mpiexec").write_text(f"#!/bin/sh\necho '{banner}'\n")
    (tmp_path / "mpiexec").chmod(0o755)
    done = launch.cli("doctor", status=1, env=in_front("PATH", tmp_path))
    assert "would start independent copies" in " ".join(done.stdout.split())
    assert "float64 scalars" in done.stdout


def test_a_numba_that_imports_but_cannot_run_a_kernel_is_a_problem():
    done = launch.cli("doctor", "--json", status=1, env={"NUMBA_DISABLE_JIT": "1"})
    (problem,) = json.loads(done.stdout)["problems"]
    assert problem.startswith("numba: ")
    assert "cannot run a kernel" in problem
