"""The speeds of a problem's waves, which set its step."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from irkpetsc.discretise.domain import Domain
from irkpetsc.discretise.parts import Velocity
from irkpetsc.errors import IrkpetscWarning
from irkpetsc.grid import blocks
from irkpetsc.grid.blocks import Block

#: Round-off gives repeated speeds imaginary parts, but smaller than this beside the largest.
COMPLEX = 1e-3


def largest_speeds(
    domain: Domain, velocities: Sequence[Block], terms: Sequence[Velocity]
) -> tuple[list[float], float]:
    """The largest wave speed along each axis, and the largest of speed over spacing. Collective."""
    largest = np.zeros((len(velocities), 3))
    for row, A, h in zip(largest, velocities, domain.spacings, strict=True):
        for group in blocks.groups(A):
            matrices = blocks.dense(A, group)
            speeds = matrices[..., 0] if len(group) == 1 else np.linalg.eigvals(matrices)
            speed = abs(speeds).max(axis=-1)
            np.maximum(row, [speed.max(), (speed / h).max(), abs(speeds.imag).max()], out=row)
    domain.grid.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    speeds, rates, imaginary = largest.T
    for axis in np.flatnonzero(imaginary > COMPLEX * speeds):
        origin = next(term.value.origin for term in terms if term.axis == axis)
        warnings.warn(
            f"{origin}: the wave speeds along {'xyz'[axis]} are complex, so the equations are not "
            "hyperbolic and short waves will grow. Check the signs.",
            IrkpetscWarning,
            stacklevel=1,
        )
    return speeds.tolist(), float(rates.max(initial=0))
