"""The ``irkpetsc`` TS type and its stage solvers.

Importing this package does not start PETSc, which reads the command line only once.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from irkpetsc.schemes.tableau import Tableau
    from irkpetsc.stepping.petsc.ts_calls import failure, memory, prepare, recall, use_tableau

__all__ = ["failure", "memory", "prepare", "recall", "register", "use_tableau"]


def register(*tableaux: Tableau) -> None:
    """Make ``-ts_type irkpetsc`` known to PETSc, and our schemes to ``-ts_type irk``.

    Each of ``tableaux`` becomes available to both types under its ``name``. Calling this again
    is harmless. PETSc starts with the command line as its options. If it has started without, it
    gets a command line that names this type or one of its options.
    """
    import_module(f"{__name__}.petsc.command_line").start()
    import_module(f"{__name__}.petsc.registry").register(*tableaux)


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"{__name__}.petsc.ts_calls"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
