"""``irkpetsc doctor``: report the stack, and say how to mend what is wrong with it."""

from __future__ import annotations

import argparse
import os
import platform
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from pathlib import Path

from irkpetsc import __version__, runtime
from irkpetsc.cli.printing import emit_json, say
from irkpetsc.cli.probes import Facts, survey
from irkpetsc.errors import RunError

_OLDEST_PETSC = (3, 18)

_REMEDIES = {
    "mpi4py": "Load your MPI's module, then: "
    "pip install --force-reinstall --no-binary mpi4py mpi4py",
    "petsc4py": "Load your cluster's petsc4py module, or set PETSC_DIR and PETSC_ARCH to a PETSc "
    "built with mpi4py's MPI and pip install the petsc4py of that version. In a checkout, "
    "run/env sets one up.",
    "numba": "Unset NUMBA_DISABLE_JIT if it is set, or try another release: pip install --upgrade "
    "numba",
}

_DETAILS = {
    "mpi4py": "{mpi} {mpi_version}, {ranks} rank(s)",
    "petsc4py": "PETSc {petsc_version}, {scalar} scalars, {index} indices",
    "h5py": "HDF5 {hdf5_version}, parallel: {parallel}",
    "numba": "ran a kernel",
    "threadpoolctl": "{blas_threads} BLAS thread(s) a rank",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as one JSON object")


def execute(args: argparse.Namespace) -> None:
    libraries, mpiexec = survey(), _find_mpiexec()
    problems, notes = list(_problems(libraries, mpiexec)), list(_notes(libraries, mpiexec))
    python = {"version": platform.python_version(), "path": sys.executable}
    compiled = _for_compiled_programs(libraries["petsc4py"])
    if args.json:
        stack: Facts = {"irkpetsc": __version__, "python": python, "mpiexec": mpiexec, **libraries}
        stack["compiled"] = compiled
        emit_json({"ok": not problems, **stack, "problems": problems, "notes": notes})
    else:
        say(f"{'irkpetsc':15}{__version__}")
        say(f"{'python':15}{python['version']:10}{python['path']}")
        for name, facts in libraries.items():
            details = _DETAILS.get(name, "").format(**facts) if "version" in facts else ""
            version = facts.get("version", "unusable" if facts else "not checked")
            say(f"{name:15}{version:9} {details}".rstrip())
        say(f"{'mpiexec':15}{mpiexec['mpi'] or '':10}{mpiexec['path'] or 'not found'}")
        if compiled:
            say("\nA C or Fortran program that is linked to this PETSc runs the stepper by:")
            for name, value in compiled["environment"].items():
                say(f"  export {name}={shlex.quote(value)}")
            say(f"  mpiexec -n 4 ./program {shlex.join(compiled['options'])}")
        for label, texts in (("Problem", problems), ("Note", notes)):
            for text in texts:
                say("\n" + textwrap.fill(f"{label}: {text}", 100, break_on_hyphens=False))
        if not problems:
            say("\nThis stack is ready to run.")
    if problems:
        raise RunError(f"This stack has {len(problems)} problem(s) to mend before a run.")


def _for_compiled_programs(petsc4py: Facts) -> Facts | None:
    """The environment and options with which PETSc's ``python`` type finds this installation."""
    if "path" not in petsc4py:
        return None
    # PETSc 3.18 loads the library of the Python that it is given, but not that one's packages.
    own = str(Path(__file__).parents[2])
    added = [path for path in os.environ.get("PYTHONPATH", "").split(os.pathsep) if path]
    sites = {*site.getsitepackages(), site.getusersitepackages()}
    paths = [*map(os.path.abspath, added), *(path for path in sys.path if path in sites)]
    paths = [*([] if own in paths else [own]), *paths, petsc4py["path"]]
    environment = {name: value for name, value in petsc4py["configuration"].items() if value}
    environment["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(paths))
    options = ["-python", sys.executable, "-ts_type", "python", "-ts_python_type"]
    return {"environment": environment, "options": [*options, "irkpetsc.Stepper"]}


def _find_mpiexec() -> Facts:
    """The mpiexec on the PATH, and the family of MPI that it belongs to."""
    path, banner = shutil.which("mpiexec"), ""
    # Inside a job the launcher that matters is the one already used.
    if path and not runtime.launched():
        try:
            done = subprocess.run([path, "--version"], capture_output=True, timeout=20)
            banner = (done.stdout + done.stderr).decode(errors="replace")
        except (OSError, subprocess.TimeoutExpired):
            pass
    return {"path": path, "mpi": _family(banner)}


def _family(text: str) -> str | None:
    if "Open MPI" in text or "OpenRTE" in text:
        return "Open MPI"
    return "MPICH" if any(word in text for word in ("HYDRA", "MPICH", "MVAPICH", "Intel")) else None


def _problems(libraries: dict[str, Facts], mpiexec: Facts) -> Iterator[str]:
    for name, facts in libraries.items():
        if "error" in facts:
            remedy = _REMEDIES.get(name, f"Try: pip install --force-reinstall {name}")
            yield f"{name}: {facts['error']}. {remedy}"
        if "refused" in facts:
            yield facts["refused"]

    version = libraries["petsc4py"].get("petsc_version")
    if version and tuple(map(int, version.split("."))) < _OLDEST_PETSC:
        oldest = ".".join(map(str, _OLDEST_PETSC))
        yield f"PETSc {version} is older than {oldest}. {_REMEDIES['petsc4py']}"

    library = libraries["mpi4py"].get("mpi", "")
    if mpiexec["mpi"] and _family(library) not in (None, mpiexec["mpi"]):
        yield (
            f"{mpiexec['path']} belongs to {mpiexec['mpi']}, but mpi4py uses {library}, so it "
            f"would start independent copies. Put {library}'s mpiexec first on the PATH."
        )


def _notes(libraries: dict[str, Facts], mpiexec: Facts) -> Iterator[str]:
    if not mpiexec["path"] and not runtime.launched():
        yield "There is no mpiexec on the PATH. Parallel runs need that or srun."
    if libraries["h5py"].get("parallel") is False:
        yield (
            "h5py is serial. Output is the same, but slower on many ranks. To change that, load "
            "a parallel HDF5, then: CC=mpicc HDF5_MPI=ON pip install --force-reinstall --no-deps "
            "--no-binary h5py h5py"
        )
    if not any(Path(sysconfig.get_config_var("LIBDIR") or "").glob("libpython3*.[sd][oy]*")):
        yield "This Python has no shared library, which C and Fortran programs need to load it."
    yield from libraries["numba"].get("warnings", ())
    threads = libraries["threadpoolctl"].get("blas_threads", 1)
    if threads > 1:
        yield (
            f"BLAS has {threads} threads a rank, which compete with other ranks for cores. "
            "Set OMP_NUM_THREADS=1, and unset OPENBLAS_NUM_THREADS and MKL_NUM_THREADS."
        )
