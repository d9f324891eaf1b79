"""Facts about each library that irkpetsc stands on, gathered even if loading one crashes.

Run as a program, this prints one line of JSON for each library named.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from irkpetsc import runtime
from irkpetsc.errors import InputError, IrkpetscWarning

#: What was found. "error" says why a library cannot be loaded, and "refused" why it will not do.
Facts = dict[str, Any]

_MARK = "irkpetsc probe: "
# Seconds. Importing from a busy parallel file system is slow, but a broken MPI can wait for ever.
_PATIENCE = 120


def _refusal(check: Callable[[Any], None], module: Any) -> Facts:
    try:
        check(module)
    except InputError as error:
        return {"refused": str(error)}
    return {}


def _version(name: str) -> Facts:
    return {"version": import_module(name).__version__}


def _mpi4py() -> Facts:
    MPI = runtime.load_mpi()
    vendor, release = MPI.get_vendor()
    return {
        **_version("mpi4py"),
        "mpi": vendor,
        "mpi_version": ".".join(map(str, release)),
        "ranks": MPI.COMM_WORLD.size if MPI.Is_initialized() else 0,
        **_refusal(runtime.check_launcher, MPI),
    }


def _petsc4py() -> Facts:
    PETSc, np = import_module("petsc4py.PETSc"), import_module("numpy")
    return {
        **_version("petsc4py"),
        "petsc_version": ".".join(map(str, PETSc.Sys.getVersion())),
        "scalar": np.dtype(PETSc.ScalarType).name,
        "index": np.dtype(PETSc.IntType).name,
        "configuration": dict(import_module("petsc4py").get_config()),
        "path": str(Path(import_module("petsc4py").__path__[0]).parent),
        **_refusal(runtime.check_scalars, PETSc),
    }


def _h5py() -> Facts:
    h5py = import_module("h5py")
    return {
        **_version("h5py"),
        "hdf5_version": h5py.version.hdf5_version,
        "parallel": bool(h5py.get_config().mpi),
    }


def _numba() -> Facts:
    facts = _version("numba")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            import_module("irkpetsc.kernels.trial").try_a_kernel()
        except Exception as error:
            cause = " ".join(str(error).split())[:300].rstrip(".")
            return {"error": f"{facts['version']} cannot run a kernel: {cause}"}
    said = [str(warning.message) for warning in caught if warning.category is IrkpetscWarning]
    return facts | {"warnings": said}


def _threadpoolctl() -> Facts:
    pools = import_module("threadpoolctl").threadpool_info()
    threads = max((pool["num_threads"] for pool in pools), default=1)
    return {**_version("threadpoolctl"), "blas_threads": threads}


# The thread pools come after the libraries that load them.
_PROBES: dict[str, Callable[[], Facts]] = {
    "mpi4py": _mpi4py,
    "petsc4py": _petsc4py,
    "h5py": _h5py,
    **{name: partial(_version, name) for name in ("numpy", "scipy")},
    "numba": _numba,
    **{name: partial(_version, name) for name in ("mpmath", "matplotlib")},
    "threadpoolctl": _threadpoolctl,
}


def _probe(name: str) -> Facts:
    try:
        facts = _PROBES[name]()
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == name
        return {"error": "not installed" if missing else f"{type(error).__name__}: {error}"}
    if name in ("petsc4py", "h5py") and len(libraries := _mpi_libraries()) > 1:
        facts["error"] = f"two MPI libraries are loaded, {' and '.join(libraries)}"
    return facts


def _mpi_libraries() -> list[str]:
    maps = Path("/proc/self/maps")
    text = maps.read_text(errors="replace") if maps.exists() else ""
    return sorted(set(re.findall(r"/\S*/libmpi(?:ch)?\.so\S*", text)))


def survey() -> dict[str, Facts]:
    """The facts about every library, as a run would find them."""
    runtime.limit_threads()
    if runtime.launched():
        # Only this process can join the job, and so learn whether the launcher suits the library.
        mpi = _probe("mpi4py")
        # If it does not, these two could crash as they start MPI.
        skipped = ("petsc4py", "h5py") if "refused" in mpi else ()
        return {name: {} if name in skipped else _probe(name) for name in _PROBES}
    found: dict[str, Facts] = {}
    while remaining := [name for name in _PROBES if name not in found]:
        output, ending = _probe_in_a_child(remaining)
        answers = [json.loads(line) for line in re.findall(f"{_MARK}(.*)", output)]
        found.update(zip(remaining, answers, strict=False))
        if len(answers) < len(remaining):
            found[remaining[len(answers)]] = {"error": ending}
    return found


def _probe_in_a_child(names: list[str]) -> tuple[str, str]:
    """What the child printed, and how it ended."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        # Debian's h5py otherwise loads its parallel build only under mpiexec.
        "H5PY_ALWAYS_USE_MPI": "1",
    }
    command = [sys.executable, "-P", "-m", __name__, *names]
    try:
        child = subprocess.run(command, capture_output=True, env=environment, timeout=_PATIENCE)
    except subprocess.TimeoutExpired as late:
        return (late.stdout or b"").decode(errors="replace"), f"no answer in {_PATIENCE} s"
    said = " ".join(child.stderr.decode(errors="replace").split())[:300]
    ending = f"loading it ends Python with status {child.returncode}. {said}".strip(". ")
    return child.stdout.decode(errors="replace"), ending


if __name__ == "__main__":
    for library in sys.argv[1:]:
        print(_MARK + json.dumps(_probe(library)), flush=True)
