"""One writer for a file, and replacement in one step."""

from __future__ import annotations

import contextlib
import fcntl
import os
import warnings
from collections.abc import Callable
from pathlib import Path

from irkpetsc.errors import InputError, IrkpetscWarning


class WriterLock:
    """The right to write ``path``. The kernel takes it back however the process ends.

    The lock is on a hidden file beside ``path``. An exclusive one on the file itself would shut
    out HDF5's readers, and would be lost when the file is replaced.
    """

    def __init__(self, path: Path) -> None:
        self._path = path.with_name(f".{path.name}.lock")
        while True:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(self._descriptor)
                raise InputError(
                    f"Another job is writing {path}. Wait for it, or choose another --out."
                ) from None
            except OSError as error:
                warnings.warn(
                    f"The file system of {path} has no locks ({error.strerror}), so nothing "
                    "stops a second job from writing the same file.",
                    IrkpetscWarning,
                    stacklevel=2,
                )
                return
            # The last holder may have removed the file between the open and the lock.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                    return
            os.close(self._descriptor)

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
        os.close(self._descriptor)


def replace_file(
    path: Path,
    content: bytes,
    *,
    durable: bool,
    prepare: Callable[[Path], None] = lambda draft: None,
) -> None:
    """Give ``path`` its new content all at once, or leave it as it was.

    If ``durable``, that holds through a power cut too. ``prepare`` gets the new file while it still
    has a hidden name. The caller holds the `WriterLock`.
    """
    draft = path.with_name(f".{path.name}.new")
    try:
        with open(draft, "wb") as stream:
            stream.write(content)
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        prepare(draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        with contextlib.suppress(OSError):  # not every file system can sync a directory
            directory = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)
