"""Where in a user's own files something was written, or went wrong."""

from __future__ import annotations

import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Hashable
from functools import cache
from types import FrameType
from typing import Any

import numpy as np

from irkpetsc.errors import InputError

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_NUMPY = os.path.dirname(np.__file__)
_EXAMPLES = os.path.join(_PACKAGE, "problems", "")
_LIBRARIES = (os.path.join(_PACKAGE, ""), os.path.join(sysconfig.get_path("stdlib"), ""), "<")


@cache
def is_users(file: str) -> bool:
    if file.startswith(_EXAMPLES):
        return True
    is_installed = "site-packages" in file or "dist-packages" in file
    return file.endswith(".py") and not (file.startswith(_LIBRARIES) or is_installed)


def caller() -> str:
    """The user's line that is running now."""
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        if is_users(frame.f_code.co_filename):
            return f"{frame.f_code.co_filename}, line {line}"
    return "the problem"


def instruction() -> tuple[Hashable, str | None]:
    """The instruction outside irkpetsc and NumPy that is running now, and its line if a user's."""
    frame: FrameType | None = sys._getframe(1)
    place = None
    while frame:
        file = frame.f_code.co_filename
        if is_users(file):
            return place or (frame.f_code, frame.f_lasti), f"{file}, line {frame.f_lineno}"
        if frame.f_code.co_name == "traced" and file.startswith(_PACKAGE):
            break
        if place is None and not file.startswith((_PACKAGE, _NUMPY)):
            place = frame.f_code, frame.f_lasti
        frame = frame.f_back
    return place or object(), None


def definition(function: Callable[..., Any], otherwise: str) -> str:
    code = getattr(function, "__code__", None)
    if code is None or not is_users(code.co_filename):
        return otherwise
    return f"{code.co_filename}, line {code.co_firstlineno}"


class Mistake(InputError):
    """An input error that names the file and line at fault."""


def mistake(error: BaseException, otherwise: str) -> Mistake:
    """An exception, reworded to start with the innermost of the user's lines that led to it."""
    if isinstance(error, Mistake):
        return error
    place, cause = otherwise, str(error)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if is_users(frame.f_code.co_filename):
            place = f"{frame.f_code.co_filename}, line {line}"
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        place, cause = f"{error.filename}, line {error.lineno}", error.msg
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return Mistake(f"{place}: {kind}{cause}")
