"""The life of a parallel job: starting MPI and PETSc, and ending when a rank fails.

Importing this module starts neither, and loads no BLAS.
"""

from __future__ import annotations

import os
import re
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from irkpetsc.errors import InputError, IrkpetscWarning, RunError

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# What Open MPI, MPICH's family and srun call the job's size and a process's place in it. srun comes
# last because the others use it to start their daemons. SLURM_NTASKS would not do: a batch script
# has it too, although it is one process.
_LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

#: Seconds that a failed rank waits for the others before it ends the job by force.
GRACE = 3.0
# Seconds for a message to reach another rank, or the launcher.
_DELIVERY = 0.25

_started = False


def launched() -> tuple[int, int] | None:
    """The size of the job and this process's place in it, if a launcher says so."""
    # The shell of `srun --pty` is one process, whatever the size of its step.
    interactive = "SLURM_PTY_PORT" in os.environ
    for names in _LAUNCHER_VARIABLES[: -1 if interactive else None]:
        size, place = (os.environ.get(name, "") for name in names)
        if size.isdigit() and place.isdigit():
            return int(size), int(place)
    return None


def parallel_world() -> Any:
    """``MPI_COMM_WORLD`` if MPI is running on several ranks, and otherwise None."""
    MPI = sys.modules.get("mpi4py.MPI")
    # The module is there, but empty, if its import has failed part way.
    running = (
        MPI and hasattr(MPI, "Is_finalized") and MPI.Is_initialized() and not MPI.Is_finalized()
    )
    return MPI.COMM_WORLD if MPI and running and MPI.COMM_WORLD.size > 1 else None


def rank() -> int:
    """This process's rank in the job. It never starts MPI."""
    if (world := parallel_world()) is not None:
        return int(world.rank)
    return (launched() or (1, 0))[1]


def start(petsc_arguments: Sequence[str] = ()) -> None:
    """Start MPI and PETSc, and refuse a stack that cannot work. Later calls cost nothing.

    If PETSc is already running, ``petsc_arguments`` are added to its options. Otherwise this is
    collective on ``MPI_COMM_WORLD``, as starting PETSc is.
    """
    global _started
    if _started and not petsc_arguments:
        return
    limit_threads()
    with _loading("mpi4py"):
        MPI = load_mpi()
    check_launcher(MPI)
    warn_if_threads_crowd()
    _check_options_files(petsc_arguments, MPI.COMM_WORLD)
    check_scalars(_start_petsc(petsc_arguments))
    _started = True


@contextmanager
def _loading(library: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RunError(
            f"Cannot start {library}: {error}. `irkpetsc doctor` checks the installation."
        ) from error


def limit_threads() -> None:
    """Give each rank one BLAS thread, unless the user has chosen a number."""
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:  # Its BLAS has read the environment already.
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def warn_if_threads_crowd() -> None:
    """Schedulers set ``OMP_NUM_THREADS`` too: PBS to all the cores of a chunk, by default."""

    def first(*names: str) -> int:
        found = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
        return next((int(number[0]) for number in found if number), 1)

    threads = first(*THREAD_VARIABLES[1:], THREAD_VARIABLES[0])
    ranks = first("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
    cores = os.cpu_count() or 1
    if min(threads, ranks) > 1 and threads * ranks > cores and rank() == 0:
        warnings.warn(
            f"{ranks} ranks with {threads} BLAS threads each compete for a node's {cores} cores. "
            "Set OMP_NUM_THREADS=1, or under PBS ask for ompthreads=1.",
            IrkpetscWarning,
            stacklevel=1,
        )


def load_mpi() -> Any:
    """mpi4py's MPI module. MPI is started, unless the launcher would make that crash."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ or "mpi4py.MPI" in sys.modules:
        return import_module("mpi4py.MPI")
    import_module("mpi4py").rc(initialize=False, finalize=True)
    MPI = import_module("mpi4py.MPI")
    # Open MPI's launcher speaks PMIx, and MPICH aborts on meeting that unless built for it.
    crashes = MPI.get_vendor()[0] == "MPICH" and "with-pmix" not in MPI.Get_library_version()
    if not crashes and not MPI.Is_initialized():
        MPI.Init_thread()
    return MPI


def check_launcher(MPI: Any) -> None:
    """Refuse to be one of several processes that cannot form a job."""
    size = (launched() or (0, 0))[0]
    if size and (not MPI.Is_initialized() or MPI.COMM_WORLD.size == 1 < size):
        raise InputError(
            f"The launcher started {size} independent copies instead of one job, so it belongs to "
            f"a different MPI. mpi4py uses {MPI.get_vendor()[0]}: launch with that library's "
            "mpiexec, or give srun the --mpi=... that it needs."
        )


def check_scalars(PETSc: Any) -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    import numpy as np

    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        precision = "single-precision" if scalar.itemsize < 8 else "extended-precision"
        raise InputError(
            f"This PETSc has {'complex' if scalar.kind == 'c' else precision} scalars "
            f"({scalar}), and irkpetsc needs real, double-precision ones. Point PETSC_DIR and "
            "PETSC_ARCH at a build with --with-scalar-type=real --with-precision=double."
        )


def _check_options_files(arguments: Sequence[str], comm: Any) -> None:
    """PETSc cannot report a missing file as it starts, except by a page of errors."""
    for option, path in zip(arguments, [*arguments[1:], ""], strict=False):
        if option in ("-options_file", "-options_file_yaml"):
            readable = os.access(path, os.R_OK) and not os.path.isdir(path)
            if not comm.bcast(readable):
                raise InputError(f"{option} needs a readable file, and {path!r} is not one.")


def add_options(arguments: Sequence[str]) -> None:
    """Give more options to a PETSc that is running."""
    words = (f'"{word}"' if " " in word else word for word in arguments)
    sys.modules["petsc4py.PETSc"].Options().insertString(" ".join(words))


def _start_petsc(arguments: Sequence[str]) -> Any:
    PETSc = sys.modules.get("petsc4py.PETSc")
    if PETSc and PETSc.Sys.isInitialized():
        add_options(arguments)
        return PETSc
    # PETSc would treat these as crashes, which defeats nohup and makes a closed pipe noisy.
    handlers = {s: signal.getsignal(s) for s in (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM)}
    from mpi4py import MPI

    with fail_together(MPI.COMM_WORLD), _loading("petsc4py"):
        import petsc4py

        petsc4py.init(["irkpetsc", *arguments])
    for number, handler in handlers.items():
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)
    return sys.modules["petsc4py.PETSc"]


def original_error(error: BaseException) -> BaseException:
    """What lies behind a ``PETSc.Error``: a callback's exception, or PETSc's message alone."""
    PETSc = sys.modules.get("petsc4py.PETSc")
    if not PETSc or not isinstance(error, PETSc.Error):
        return error
    if error.__cause__ is not None:
        error.__cause__.__suppress_context__ = True
        return original_error(error.__cause__)
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
    frames = [line for line in lines if re.match(r"\w+\(\) at ", line)]
    # After the frames come the name of the error code and then the particulars.
    said = [line for line in lines[1:] if line not in frames]
    message = " ".join(said[1:] or said or lines).rstrip(". ")
    plain: Exception
    if any(re.match(r"PetscOptions|\w+SetFromOptions", frame) for frame in frames):
        plain = InputError(f"PETSc refused an option: {message}.")
    else:
        plain = RunError(f"PETSc failed: {message}.")
    plain.__cause__ = error
    return plain


def describe(error: BaseException) -> str:
    """One message for users. ``IRKPETSC_TRACEBACK=1`` adds the traceback."""
    text, hint = str(error), ""
    if isinstance(error, KeyboardInterrupt):
        text = "Interrupted."
    elif isinstance(error, MemoryError):
        text = f"Out of memory. Use a smaller grid or more nodes. {text}".strip()
    elif not isinstance(error, InputError | RunError):
        text = f"{type(error).__name__}: {text}"
        stack = traceback.extract_tb(error.__traceback__)
        frames = [frame for frame in stack if frame.filename.endswith(".py")]
        if frames:
            text += f" ({frames[-1].filename}, line {frames[-1].lineno})"
        hint = "\nSet IRKPETSC_TRACEBACK=1 to see the traceback."
    if os.environ.get("IRKPETSC_TRACEBACK", "0") not in ("", "0"):
        return f"{text}\n{''.join(traceback.format_exception(error))}"
    return text + hint


def exit_status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 1


@contextmanager
def fail_together(comm: Any) -> Iterator[None]:
    """Let no rank of ``comm`` (mpi4py's or petsc4py's) wait for one that has raised. Collective.

    If every rank reaches the end of the block, an exception on any is raised on all. Otherwise,
    after `GRACE` seconds, one failed rank prints its message and aborts the job.

    Collective clean-up, such as closing a parallel file, belongs outside this block: a failed rank
    would wait in it before it came here.
    """
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    # On a communicator of its own, nothing can be mistaken for the others' pending messages.
    private = comm.Dup() if comm.size > 1 else None
    error = None
    try:
        yield
    except BaseException as raised:
        error = original_error(raised)
    if private is not None:
        error = _agree(private, error)
        private.Free()
    if error is not None:
        raise error


def _agree(comm: Any, error: BaseException | None) -> BaseException | None:
    """This rank's error, or else a copy of the lowest failed rank's."""
    import numpy as np
    from mpi4py import MPI

    lowest = np.array([comm.size if error is None else comm.rank])
    arrival = comm.Iallreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    if error is None:
        _wait(arrival.Test, float("inf"))
    elif not _wait(arrival.Test, GRACE):
        _abort(comm, error)
    root = int(lowest[0])
    if root == comm.size:
        return None
    mine = None if error is None else (exit_status(error), describe(error))
    status, message = comm.bcast(mine, root=root)
    if error is not None:
        return error
    return (InputError if status == 2 else RunError)(f"Rank {root}: {message}")


def _abort(comm: Any, error: BaseException) -> None:
    """End the job. Failed ranks bid for the right to report, and the lowest bidder has it."""
    from mpi4py import MPI

    # Higher ranks bid later, so that a thousand failures do not make a million messages.
    outbid = _wait(comm.Iprobe, 4 * _DELIVERY * comm.rank / comm.size)
    if not outbid:
        bids = [comm.Isend(b"", other) for other in range(comm.size) if other != comm.rank]
        outbid = _wait(lambda: any(map(comm.Iprobe, range(comm.rank))), _DELIVERY)
        MPI.Request.Testall(bids)
    if outbid:
        time.sleep(10)  # The winner ends the job long before this does, unless it has died.
    sys.stdout.flush()
    sys.stderr.write(f"irkpetsc: error: Rank {comm.rank}: {describe(error)}\n")
    sys.stderr.flush()
    time.sleep(_DELIVERY)
    MPI.COMM_WORLD.Abort(exit_status(error))
    os._exit(exit_status(error))  # MPICH only asks the launcher to end the job, and returns.


def _wait(done: Callable[[], bool], seconds: float) -> bool:
    """Poll until ``done()`` or the time is up, ever less eagerly."""
    began = time.monotonic()
    while not done():
        waited = time.monotonic() - began
        if waited >= seconds:
            return False
        time.sleep(min(waited / 20, 0.01))
    return True
