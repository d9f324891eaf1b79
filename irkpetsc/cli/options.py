"""The two kinds of option on one command line: ours with two dashes, PETSc's with one."""

from __future__ import annotations

import argparse
import re
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from irkpetsc.cli.printing import say
from irkpetsc.errors import InputError, IrkpetscWarning, unknown_name

_PETSC_OPTION = re.compile(r"-(?!(h|inf|infinity|nan)$)[a-z]", re.IGNORECASE)
# A negative value that argparse would take for an option, such as -1e-3 or -4,4.
_AWKWARD_NEGATIVE = re.compile(r"-(?!(\d+|\d*\.\d+)$)([\d.]|inf|nan)", re.IGNORECASE)
# argparse's time grows with the square of their number.
_MOST_WORDS = 25_000

# PETSc looks at these only as it shuts down.
_READ_AT_EXIT = re.compile(
    r"log_(view|summary|all|mpe|perfstubs|nvtx)(_\w+)?|options_(left|view)|malloc_(view|dump|test)"
    r"|memory_view|objects_dump|citations|get_total_flops|mpidump|mpi_linear_solver_server_view"
)


class Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, raises `InputError`, and prints once a job."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def print_help(self, file: Any = None) -> None:
        say(self.format_help().rstrip())

    def read(self, ours: Sequence[str], petsc: Sequence[str]) -> argparse.Namespace:
        """Parse our words, and refuse what is plainly ours among PETSc's."""
        if len(ours) > _MOST_WORDS:
            raise InputError(f"A command takes up to {_MOST_WORDS} words, not {len(ours)}.")
        flags = [flag for action in self._actions for flag in action.option_strings]
        for word in petsc:
            if f"-{word}" in flags and word != "-help":
                raise InputError(f"{word} needs two dashes: -{word}. One is for PETSc's options.")
        words: list[str] = []
        for word in ours:
            if words and words[-1] in flags and _AWKWARD_NEGATIVE.match(word):
                words[-1] += f"={word}"
            else:
                words.append(word)
        try:
            args, extra = self.parse_known_args(words)
        except InputError as error:
            if petsc and "required" in str(error):
                hint = f"PETSc took `{' '.join(petsc)}`, so put its options last."
                raise InputError(f"{error} {hint}") from None
            raise
        if extra and extra[0].startswith("-"):
            flag = extra[0].partition("=")[0]
            if flag.startswith("--") and "_" in flag and flag.replace("_", "-") not in flags:
                raise InputError(f"Unknown option {flag!r}. PETSc's options take one dash.")
            raise unknown_name("option", flag, flags)
        if extra:
            self.error(f"unexpected argument {extra[0]!r}")
        return args


def split_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words and PETSc's. As in PETSc, a word after an option is its value."""
    ours: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for position, word in enumerate(words):
        if word == "--":
            return [*ours, *words[position:]], petsc
        if _PETSC_OPTION.match(word):
            petsc += word.split("=", 1)
            takes_value = "=" not in word
        else:
            is_value = takes_value and not word.startswith("--") and word != "-h"
            (petsc if is_value else ours).append(word)
            takes_value = False
    return ours, petsc


def silence_petsc_about_unused_options() -> None:
    """Some builds list them at exit, even after a failure, and others never do."""
    from petsc4py import PETSc

    from irkpetsc.stepping.petsc.options import Database

    if "options_left" not in Database().names():
        PETSc.Options().setValue("options_left", "false")


def warn_about_unused_options() -> None:
    """Warn about each PETSc option that no rank has read. Collective."""
    from petsc4py import PETSc

    from irkpetsc.stepping.petsc.options import Database

    comm = PETSc.COMM_WORLD.tompi4py()
    unused = Database().unused()
    for name in sorted(comm.allreduce(unused, op=lambda a, b: a & b)):
        if not _READ_AT_EXIT.fullmatch(name):
            warnings.warn(
                f"Nothing used the PETSc option -{name}. Check its spelling, and that it applies "
                "to the solvers that -ts_view shows.",
                IrkpetscWarning,
                stacklevel=1,
            )
