"""Warnings about runs that will go ahead, but may mislead. Every function is collective."""

from __future__ import annotations

import math
import warnings

import numpy as np

from irkpetsc.analysis.stability import explicit_limit
from irkpetsc.arrays import Array
from irkpetsc.discretise.discretisation import Discretisation
from irkpetsc.errors import IrkpetscWarning
from irkpetsc.schemes import Tableau

_POWER_ITERATIONS = 30


def spectral_radius(discretisation: Discretisation, state: Array) -> float:
    """An estimate, within a few percent, of the largest eigenvalue of ``df/du``."""
    operator, comm = discretisation.linearise(0.0, state), discretisation.grid.comm
    x = np.random.default_rng(comm.rank).random((1, len(state), state[0].size))
    x -= 0.5
    y, growth, pairs = np.empty_like(x), 0.0, _POWER_ITERATIONS // 2
    for count in range(pairs):
        operator.apply(x, y)
        operator.apply(y, x)
        if count % 3 == 2 or count >= pairs - 2:
            growth = math.sqrt(comm.allreduce(np.vdot(x, x)))
            x *= 1 / (growth or 1.0)
    # Waves come in conjugate pairs, so iterations do too. On a continuous spectrum it
    # falls short of its limit by a quarter of the dimension over the number of iterations.
    shortfall = len(discretisation.grid.lines) / (4 * _POWER_ITERATIONS)
    return math.sqrt(growth) * (1 + shortfall)


def warn_if_unstable(
    discretisation: Discretisation, state: Array, tableau: Tableau, dt: float
) -> None:
    limit = explicit_limit(tableau)
    if math.isinf(limit) or (excess := dt * spectral_radius(discretisation, state)) <= limit:
        return
    largest = dt * limit / excess
    cfl = largest * discretisation.crossing_rate
    warnings.warn(
        f"The step {dt:.4g} is beyond the stability limit of {tableau.name} here, about "
        f"{largest:.3g}{f' (--cfl {cfl:.3g})' if cfl else ''}. Errors will grow without bound.",
        IrkpetscWarning,
        stacklevel=1,
    )


def warn_if_above(tolerance: float | None, error: float | None) -> None:
    if tolerance and error and error > tolerance:
        message = f"The RMS error came to {error:.3g}, which is above --tolerance {tolerance:g}."
        warnings.warn(message, IrkpetscWarning, stacklevel=1)
