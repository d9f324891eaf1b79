"""Warnings about runs that will go ahead, but may mislead. Every function is collective."""

from __future__ import annotations

import itertools
import math
import warnings

import numpy as np
from mpi4py import MPI

from irkpetsc.analysis.stability import explicit_limit
from irkpetsc.arrays import Array
from irkpetsc.discretise.discretisation import Discretisation
from irkpetsc.errors import IrkpetscWarning
from irkpetsc.grid.lines import Derivative, LineSystem
from irkpetsc.schemes import Tableau
from irkpetsc.stencils.filters import high_pass

_HIGH_PASS = high_pass(4)
#: The high-pass part, beside the range of the state, above which the grid is too coarse. A wave
#: of four points gives 0.03, a jump 0.14, and a kink with 20 points on its slope 0.004.
ROUGH = 0.02
_POWER_ITERATIONS = 30


class ResolutionWatch:
    """Warns once if the state is rough beside the largest range that it has had."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._spread, self._has_warned = discretisation, 0.0, False
        grid, window, width = (
            discretisation.grid,
            discretisation.domain.window,
            _HIGH_PASS.half_width,
        )
        #: For each axis that is long enough, the difference, and where it counts.
        self._differences: list[tuple[LineSystem, tuple[slice, ...]]] = []
        for axis, line in enumerate(grid.lines):
            if line.points // line.comm.size <= width or line.points < 2 * width + 2:
                continue
            derivative = Derivative(
                axis, _HIGH_PASS, ("periodic" if line.periodic else "even",) * 2
            )
            # Near an end that is no mirror, the mirror's kink would look like roughness.
            margin, box = width * (not line.periodic), list(window)
            first, last = (max(end - line.owned.start, 0) for end in (margin, line.points - margin))
            box[-1 - axis] = slice(max(box[-1 - axis].start, first), min(box[-1 - axis].stop, last))
            self._differences.append((discretisation.workspace.system(derivative), tuple(box)))

    def _roughness(self, state: Array) -> tuple[float, float]:
        """The largest high-pass part of any field along any axis, and a field's largest range."""
        grid, flat = self._discretisation.grid, state.reshape(1, len(state), -1)
        high, largest, numbers = np.empty(grid.shape), 0.0, np.arange(len(state))[:, None]
        for (system, box), field in itertools.product(self._differences, numbers):
            system.apply(flat, field, None, high.reshape(1, 1, -1), numbers[0])
            largest = max(largest, high[box].max(initial=0), -high[box].min(initial=0))
        extremes = np.concatenate([flat[0].max(axis=1), -flat[0].min(axis=1), [largest]])
        grid.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        spread = extremes[:-1].reshape(2, -1).sum(axis=0).max()
        # The stage solves leave noise of their own tolerance in a uniform field.
        is_uniform = spread <= 1e-9 * abs(extremes[:-1]).max()
        return (0.0, 0.0) if is_uniform else (float(extremes[-1]), float(spread))

    def check(self, state: Array, t: float) -> None:
        if self._has_warned:
            return
        roughness, spread = self._roughness(state)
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
