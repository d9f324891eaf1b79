"""Warnings about runs that will go ahead, but may mislead. Every function is collective."""

from __future__ import annotations

import math
import warnings

import numpy as np
from mpi4py import MPI

from irkpetsc.analysis.stability import explicit_limit
from irkpetsc.arrays import Array
from irkpetsc.discretise.discretisation import Discretisation
from irkpetsc.errors import IrkpetscWarning
from irkpetsc.grid.lines import Derivative, pack_weights
from irkpetsc.schemes import Tableau
from irkpetsc.stencils.filters import high_pass

_HIGH_PASS = high_pass(4)
#: The high-pass part, beside the range of the state, above which the grid is too coarse. A wave
#: of four points gives 0.03, a jump 0.14, and a kink with 20 points on its slope 0.004.
ROUGH = 0.02
_POWER_ITERATIONS = 30


def _roughness(discretisation: Discretisation, state: Array) -> tuple[float, float]:
    """The largest high-pass part of any field along any axis, and the largest range of a field."""
    grid, width = discretisation.grid, _HIGH_PASS.half_width
    flat, high = state.reshape(1, len(state), -1), np.empty(grid.shape)
    largest = 0.0
    for axis, line in enumerate(grid.lines):
        if line.points // line.comm.size <= width or line.points < 2 * width + 2:
            continue
        derivative = Derivative(axis, _HIGH_PASS, ("periodic" if line.periodic else "even",) * 2)
        system = discretisation.workspace.system(derivative)
        weights = pack_weights(grid, derivative, [np.ones(())])
        # Near an end that is no mirror, the mirror's kink would look like roughness.
        depth = np.minimum(np.r_[line.owned], line.points - 1 - np.r_[line.owned])
        near_an_end = (depth < width) & (not line.periodic)
        for f in range(len(state)):
            system.apply(flat, np.array([f]), weights, high.reshape(1, 1, -1), np.array([0]))
            np.moveaxis(high, -1 - axis, 0)[near_an_end] = 0.0
            part = discretisation.domain.inside(high)
            largest = max(largest, part.max(initial=0), -part.min(initial=0))
    extremes = np.concatenate([flat[0].max(axis=1), -flat[0].min(axis=1), [largest]])
    grid.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    spread = extremes[:-1].reshape(2, -1).sum(axis=0).max()
    is_uniform = spread <= 1e-12 * abs(extremes[:-1]).max()
    return (0.0, 0.0) if is_uniform else (float(extremes[-1]), float(spread))


class ResolutionWatch:
    """Warns once if the state is rough beside the largest range that it has had."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._spread, self._has_warned = discretisation, 0.0, False

    def check(self, state: Array, t: float) -> None:
        if self._has_warned:
            return
        roughness, spread = _roughness(self._discretisation, state)
        self._spread = max(self._spread, spread)
        if roughness <= ROUGH * self._spread:
            return
        self._has_warned = True
        message = (
            f"By t = {t:.4g} the solution is no longer resolved: it varies from one point to the "
            "next, as at a shock. These schemes do not capture shocks, so later results are not "
            "to be trusted."
            if t
            else "The grid is too coarse for the initial data, which has features of about four "
            "points or fewer. Use more points (--n)."
        )
        warnings.warn(message, IrkpetscWarning, stacklevel=1)


def spectral_radius(discretisation: Discretisation, state: Array) -> float:
    """An estimate, within a few percent, of the largest eigenvalue of ``df/du``."""
    operator, comm = discretisation.linearise(0.0, state), discretisation.grid.comm
    x = np.random.default_rng(comm.rank).standard_normal((1, len(state), state[0].size))
    y, growth = np.empty_like(x), [1.0]
    for _ in range(_POWER_ITERATIONS):
        operator.apply(x, y)
        growth.append(math.sqrt(comm.allreduce(np.vdot(y, y))))
        if growth[-1] == 0:
            return 0.0
        np.divide(y, growth[-1], out=x)
    # Waves come in conjugate pairs, so the growth may alternate. On a continuous spectrum it
    # falls short of its limit by a quarter of the dimension over the number of iterations.
    shortfall = len(discretisation.grid.lines) / (4 * _POWER_ITERATIONS)
    return math.sqrt(growth[-1] * growth[-2]) * (1 + shortfall)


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
