"""The dispatcher: it picks a command, runs it, and turns its outcome into an exit status."""

from __future__ import annotations

import argparse
import gc
import os
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from types import ModuleType

from irkpetsc import __version__, runtime
from irkpetsc.cli import options
from irkpetsc.cli.printing import say, stdout_reserved_for_json, warnings_as_lines
from irkpetsc.errors import InputError, unknown_name

# Each is a module of this package, with `add_arguments(parser)` and `execute(args)`.
COMMANDS = {
    "run": "Solve a problem, on any number of ranks.",
    "problems": "List the built-in problems and their parameters.",
    "schemes": "List the time schemes, or show the properties of one.",
    "design": "Design a time scheme with the least phase error.",
    "map": "Draw a scheme's phase and group speeds.",
    "plot": "Draw the results of a run.",
    "reproduce": "Rerun the tables and figures of Giri and Sen's paper.",
    "template": "List the job scripts and PETSc option files, or print one.",
    "doctor": "Check PETSc, MPI, HDF5 and Numba, and say how to mend what is wrong.",
}

_OVERVIEW = "\n".join(
    [
        "usage: irkpetsc COMMAND [ARGUMENT]...",
        "",
        "Fully implicit Runge-Kutta methods for wave problems, on PETSc.",
        "",
        *(f"  {name:11}{summary}" for name, summary in COMMANDS.items()),
        "",
        "`irkpetsc COMMAND --help` describes a command, and `irkpetsc --version` this release.",
        "Exit status: 0 done, 1 the run failed, 2 bad input.",
    ]
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's, and return its exit status."""
    try:
        _dispatch(list(sys.argv[1:] if argv is None else argv), owns_process=argv is None)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except BaseException as error:
        if isinstance(error, SystemExit) and not error.code:
            return 0
        if runtime.rank() == 0:
            print(f"irkpetsc: error: {runtime.describe(error)}", file=sys.stderr, flush=True)
        elif runtime.parallel_world() is None:
            # With no MPI_Finalize to wait in, leaving first would get rank 0 killed unheard.
            time.sleep(runtime.GRACE)
        return runtime.exit_status(error)
    return 0


def _dispatch(argv: list[str], *, owns_process: bool) -> None:
    if not argv:
        raise InputError(f"Give a command.\n\n{_OVERVIEW}")
    name, words = argv[0].lower(), argv[1:]
    if name in ("-h", "--help", "--version"):
        say(f"irkpetsc {__version__}" if name == "--version" else _OVERVIEW)
        return
    if name not in COMMANDS:
        raise unknown_name("command", argv[0], COMMANDS)

    flags = {word.partition("=")[0] for word in words}
    solves = name in ("run", "reproduce") or (name == "design" and "--for" in flags)
    ours, petsc = options.split_options(words) if solves else (words, [])
    wants_help = bool(flags & {"-h", "--help"})

    with ExitStack() as stack:
        collect_warnings = stack.enter_context(warnings_as_lines())
        if "--json" in flags and not wants_help:
            stack.enter_context(stdout_reserved_for_json(until_exit=owns_process))
        if wants_help or not solves:
            command, args = _load(name, ours, [], solves=solves)
            command.execute(args)
            return

        # PETSc reads its options as it starts, and importing the command would start it.
        runtime.start(petsc)
        options.silence_petsc_about_unused_options()
        from mpi4py import MPI

        from irkpetsc.simulation.stopping import is_command

        stack.callback(is_command.reset, is_command.set(True))
        with runtime.fail_together(MPI.COMM_WORLD):
            command, args = _load(name, ours, petsc, solves=True)
            if owns_process:
                _import_for_good("irkpetsc.simulation.run")
            command.execute(args)
        options.warn_about_unused_options()
        collect_warnings()


def _import_for_good(name: str) -> None:
    """Spare the garbage collector the libraries' objects. One pass over them takes 50 ms."""
    gc.disable()
    import_module(name)
    gc.freeze()
    gc.enable()


def _load(
    name: str, ours: list[str], petsc: list[str], *, solves: bool
) -> tuple[ModuleType, argparse.Namespace]:
    """A command's module, and its arguments."""
    command = import_module(f"irkpetsc.cli.{name}")
    epilog = "Options with one dash, such as -ts_monitor or -ksp_rtol 1e-8, go to PETSc."
    parser = options.Parser(
        prog=f"irkpetsc {name}", description=COMMANDS[name], epilog=epilog if solves else None
    )
    command.add_arguments(parser)
    return command, parser.read(ours, petsc)
