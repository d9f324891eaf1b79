"""Get the program's options to PETSc, whichever of us starts it.

petsc4py reads arguments only in the first ``petsc4py.init``, and only before ``PETSc`` is imported.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from functools import wraps
from importlib import import_module
from typing import Any

from irkpetsc import runtime
from irkpetsc.errors import InputError

_OURS = re.compile(r"(?:^| )-(\w*ts_type(?= irkpetsc)|\w*ts_irkpetsc_\w+)")


def start() -> None:
    petsc4py = import_module("petsc4py")
    if "petsc4py.PETSc" in sys.modules:
        return _recover(sys.modules["petsc4py.PETSc"].Options())
    # PETSc would take the "-c" of ``python -c`` for an option, and complain that it is unused.
    petsc4py.init([name.lstrip("-") or "python" for name in sys.argv[:1]] + sys.argv[1:])

    @wraps(petsc4py.init)
    def init(args: str | Sequence[str] | None = None, arch: Any = None, comm: Any = None) -> None:
        if arch is not None or comm is not None:
            raise InputError(
                "irkpetsc.register() has started PETSc already, so petsc4py.init cannot choose "
                "its arch or comm. Call petsc4py.init first."
            )
        runtime.add_options((args.split() if isinstance(args, str) else list(args or ()))[1:])

    petsc4py.init = init  # type: ignore[attr-defined]


def _recover(options: Any) -> None:
    """Read a command line that is meant for us and that PETSc has not seen."""
    known = options.getAll()
    if any(name not in known for name in _OURS.findall(" ".join(sys.argv[1:]))):
        runtime.add_options(sys.argv[1:])
        # What the program has set since would have overridden the command line.
        for name, value in known.items():
            options.setValue(name, value or None)
