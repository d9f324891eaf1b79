"""Print what pip is to install, for run/setup: ``requirements.py STACK [EXTRA]...``."""

import re
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import numpy

# These are built against one another and one MPI, so they are the stack's own.
SYSTEM = ("petsc4py", "h5py", "mpi4py", "numpy", "scipy")


def oldest(line: str) -> str:
    """A requirement at its lower bound. For a package of the system, any patch of that release."""
    found = re.fullmatch(r"([\w.\[\]-]+)>=([\d.]+).*", line)
    if not found:
        sys.exit(f"pyproject.toml: {line} needs a lowest version, as in name>=1.0.")
    name, version = found.groups()
    return f"{name}=={version}{'.*' if name in SYSTEM else ''}"


def requirements(stack: str, extras: set[str]) -> list[str]:
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    optional = project["optional-dependencies"]
    if unknown := extras - set(optional):
        sys.exit(f"IRKPETSC_EXTRAS has '{unknown.pop()}'; use {' or '.join(optional)}.")
    wanted = [oldest(line) if stack == "lowest" else line for line in project["dependencies"]]
    wanted += [line for extra in sorted(extras) for line in optional[extra]]
    # Debian's h5py is installed under a name that pip does not recognise.
    provided = ("petsc4py", "h5py") if find_spec("h5py") else ("petsc4py",)
    # A system's petsc4py and h5py are compiled against its NumPy, so that must not move.
    pinned = [] if sys.prefix in numpy.__file__ else [f"numpy=={numpy.__version__}"]
    return [line for line in wanted if not line.startswith(provided)] + pinned


if __name__ == "__main__":
    print(*requirements(sys.argv[1], set(sys.argv[2:]) - {"dependencies"}), sep="\n")
