"""How kernels are compiled and cached.

Numba's own cache does not suit a parallel job. It is keyed on a function's one source file, not on
what that inlines. Ranks that compile different signatures at once can claim the same numbered file,
and later load each other's code. And it raises where it cannot write.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from irkpetsc.errors import IrkpetscWarning

_PACKAGE = Path(__file__).parent.parent


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source_digest(path: Path) -> str:
    """Of a module, and of every module of this package that it imports."""
    text = path.read_bytes()
    names = re.findall(rb"^from irkpetsc\.([\w.]+) import", text, re.MULTILINE)
    imported = [_PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in names]
    return _digest(text, [_source_digest(module) for module in imported if module.is_file()])


def _directories(source: Path) -> list[Path]:
    """All are searched, and the first that can be written takes new kernels."""
    own = f"irkpetsc-{_digest(str(source.parent))}"
    chosen = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    found = [Path(personal, "numba", own)] if os.path.isabs(personal) else []
    return [*chosen, source.parent / "__pycache__", *found]


class KernelCache(NullCache):
    """One file for each compiled signature, named for everything that its code depends on."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self._directories = _directories(source)
        self._name, self._version = f"{source.stem}.{function.__name__}", _source_digest(source)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        stack = sys.implementation.cache_tag, numba.__version__, np.__version__
        key = _digest(signature, codegen.magic_tuple(), stack, numba.config.BOUNDSCHECK)
        return f"{self._name}-{self._version}-{key}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for directory in self._directories:
            path = directory / self._file_name(signature, context.codegen())
            # A file can be absent, or cut short by a crash.
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                stored, code = pickle.loads(path.read_bytes())
                if stored == signature:
                    return CompileResult._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        name = self._file_name(signature, compiled.codegen)
        content = dumps((signature, compiled._reduce()))
        for directory in self._directories:
            with contextlib.suppress(OSError):
                return self._write(directory / name, content)
        warnings.warn(
            "There is nowhere to keep compiled kernels, so every run compiles them again. "
            "Set NUMBA_CACHE_DIR to a directory that you can write to.",
            IrkpetscWarning,
            stacklevel=1,
        )

    def _write(self, path: Path, content: bytes) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        for other in path.parent.glob(f"{self._name}-*.kernel"):
            if self._version not in other.name:
                other.unlink(missing_ok=True)


def kernel(function: Callable[..., Any]) -> Any:
    compiled = numba.njit(error_model="numpy")(function)
    compiled._cache = KernelCache(function)
    return compiled


def ufunc(function: Callable[..., Any]) -> Any:
    compiled = numba.vectorize(function)
    compiled._dispatcher.cache = KernelCache(function)
    return compiled


inlined = numba.njit(inline="always")
