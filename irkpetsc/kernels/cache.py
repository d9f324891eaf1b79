"""Compiled code on disk, which any number of ranks and jobs may read and write at once."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import uuid
import warnings
from pathlib import Path

from irkpetsc.errors import IrkpetscWarning

_HERE = Path(__file__).parent
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def digest(*parts: object) -> str:
    """A short word for a name, which changes when the ``repr`` of any part does."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def load(name: str) -> bytes | None:
    """What `store` was given under this name, or None if that is absent or damaged."""
    for directory in _directories():
        with contextlib.suppress(OSError):
            stored = (directory / (name + _SUFFIX)).read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() == checksum:
                return content
    return None


def store(name: str, content: bytes) -> None:
    """Keep ``content``. Its name must be a file name, and tell apart all that it depends on."""
    for directory in _directories():
        with contextlib.suppress(OSError):
            return _replace(
                directory / (name + _SUFFIX), hashlib.sha256(content).digest() + content
            )
    warn_once(
        "There is nowhere to keep compiled kernels, so every run compiles them again. "
        "Set NUMBA_CACHE_DIR to a directory that you can write to."
    )


def discard(prefix: str, unless: str) -> None:
    """Remove what has a name that starts with ``prefix`` and does not contain ``unless``."""
    for directory in _directories():
        with contextlib.suppress(OSError):
            for path in directory.glob(f"{prefix}*{_SUFFIX}"):
                if unless not in path.name:
                    path.unlink(missing_ok=True)


@functools.cache
def warn_once(message: str) -> None:
    warnings.warn(message, IrkpetscWarning, stacklevel=1)


def _directories() -> list[Path]:
    """All are searched, and the first that can be written takes new code."""
    own = f"irkpetsc-{digest(str(_HERE))}"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [
        *([Path(chosen, own)] if chosen else []),
        _HERE / "__pycache__",
        *([Path(personal, "numba", own)] if os.path.isabs(personal) else []),
    ]


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
