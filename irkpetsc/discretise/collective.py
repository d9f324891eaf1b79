"""Making one rank's findings every rank's."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from irkpetsc.arrays import Array
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.values import Value
from irkpetsc.errors import IrkpetscWarning

#: Points along each axis of the corner in which a function is tried a second time.
SAMPLE_POINTS = 8
#: The difference there, beside the function's size, that tables and quadratures may cause.
SAMPLE_TOLERANCE = 1e-4


@contextmanager
def shared_mistakes(comm: MPI.Comm, kind: type[Exception] = Mistake) -> Iterator[None]:
    """Raise on all ranks, as ``kind``, a mistake that any finds. The block must not communicate."""
    found = None
    try:
        yield
    except Mistake as error:
        found = error
    first = np.array(comm.size if found is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if first < comm.size:
        raise kind(comm.bcast(str(found), root=int(first))) from found


def largest(comm: MPI.Comm, *arrays: Array) -> float:
    """The largest magnitude in any of the arrays, on any rank."""
    mine = max((max(a.max(initial=0), -a.min(initial=0)) for a in arrays), default=0)
    return float(comm.allreduce(float(mine), op=MPI.MAX))


def first_values(comm: MPI.Comm, value: Value, state: Array | None = None) -> dict:
    """The entries at time zero, checked. Collective."""
    with shared_mistakes(comm):
        entries = value.finite(0.0, state)

    def on_part(own: Value, box: tuple[slice, ...]) -> dict:
        return own(0.0, None if state is None else state[:, *box])

    warn_unless_pointwise(comm, value, entries, on_part)
    return entries


def warn_unless_pointwise(
    comm: MPI.Comm, value: Value, entries: dict, on_part: Callable[[Value, tuple[slice, ...]], dict]
) -> None:
    """A function that looks beyond each point gives other ``entries`` on a part of the points."""
    if not (value.has_functions and value.scope.domain):
        return
    shape = value.scope.shape
    corner = tuple(slice(0, min(SAMPLE_POINTS, (n + 1) // 2)) for n in shape)
    try:
        again = on_part(value.restricted(corner), corner)
    except Mistake:
        again = {}  # It is tied to the whole grid, which is an error only on several ranks.
    changes = [again[k] - np.broadcast_to(entries[k], shape)[corner] for k in again if k in entries]
    if largest(comm, *changes) > SAMPLE_TOLERANCE * largest(comm, *entries.values()):
        warnings.warn(
            f"{value.origin}: {value.what} is not pointwise, so results will depend on the number "
            "of ranks. Each rank passes only its own points: avoid mean, max, roll, gradient and "
            "random numbers.",
            IrkpetscWarning,
            stacklevel=1,
        )
