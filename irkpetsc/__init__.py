"""Fully implicit Runge-Kutta methods for wave problems, on PETSc."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that analysis starts neither PETSc nor MPI.
_HOMES = {
    "errors": ["InputError", "IrkpetscWarning", "RunError"],
    "schemes": ["Tableau", "load_tableau"],
    "stepping": ["register"],
    "stepping.stepper": ["Stepper"],
    "grid.users_dmda": ["compact_derivative"],
    "equations": [
        *("Problem", "Filter", "from_file", "Advection", "Diffusion", "Flux", "Source"),
        *("Axis", "clustered", "Sponge"),
        *("Condition", "Dirichlet", "Outflow", "Periodic", "Pole", "Wall"),
        *("dx", "dy", "dz", "laplacian", "point"),
    ],
    "simulation": ["Design", "Result", "Settings", "design_for", "load_problem", "solve"],
}

__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
