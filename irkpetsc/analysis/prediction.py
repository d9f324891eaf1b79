"""The error that a linear run will end with, and the scheme and step that make it least."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irkpetsc.analysis.amplification import amplification
from irkpetsc.analysis.family import LARGEST_FACTOR, STAGES, Family, SampledFamily
from irkpetsc.analysis.fitting import Fit
from irkpetsc.analysis.modes import Modes
from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau

# Changes of log ξ² that are tried, both ways, before the best few are refined.
_SCAN = np.geomspace(1e-5, 0.99 * math.log(LARGEST_FACTOR), 40)
_QUANTILES = np.linspace(0.02, 0.98, 25)
_REFINED = 3
# Above this relative error, shifts of the final phase by these many radians are tried as well.
_POOR = 0.01
_PHASE_SCAN = 0.7 * np.arange(-250, 251)
# A step that changes the error vector by this fraction changes its norm by half the square.
_CONVERGED = 1e-4
_MOST_STEPS = 2**30


def predict_error(tableau: Tableau, modes: Modes, dt: float, steps: int) -> float:
    """The RMS error after ``steps`` steps: that of the grid and that of the time scheme together.

    It is infinite if an unstable mode overflows.
    """
    _check_run(modes, dt, steps)
    per_step = amplification(tableau).log_error(dt * modes.discrete, continuous=False)
    return _rms(modes, dt * steps, steps, per_step)


def design_for_run(modes: Modes, dt: float, steps: int, stages: int = 3, free: int = 1) -> Tableau:
    """The scheme of order ``2(stages − free)`` with the least predicted error; never above Gauss's.

    The first parameter is searched over its whole range, and each further one is then added by
    local descent. The gain holds for this step, duration and spectrum only.
    """
    family = Family(stages, free)
    _check_run(modes, dt, steps)
    summary = modes.compressed(dt * steps) if steps else modes
    blend = _PredictedRun(summary, dt, steps, Family(stages, 1)).global_minimum()
    for count in range(2, free + 1):
        run = _PredictedRun(summary, dt, steps, Family(stages, count))
        blend = run.minimum_from(np.append(blend, 0.0))
    candidates = [family.tableau(each, f"auto{stages}") for each in (np.zeros(free), blend)]
    return min(candidates, key=lambda tableau: predict_error(tableau, modes, dt, steps))


def choose_for_tolerance(
    modes: Modes,
    duration: float,
    tolerance: float,
    cost: Callable[[int, float], float],
    stages: int | None = None,
) -> tuple[Tableau, int, float]:
    """The scheme, step count and predicted error of the cheapest run within an RMS ``tolerance``.

    ``cost(stages, dt)`` is the relative cost of one step. Unless ``stages`` is given, two to six
    are tried, each with one free parameter.

    Raises
    ------
    InputError
        If the grid's own error is too large for any step to reach the tolerance.
    """
    for label, value in (("tolerance", tolerance), ("duration", duration)):
        if not (value > 0 and math.isfinite(value)):
            raise InputError(f"The {label} must be positive and finite, not {value}.")
    _check_run(modes, duration, 1)
    families = [Family(count, 1) for count in (STAGES if stages is None else [stages])]
    summary = modes.compressed(duration)
    strongest = _without_negligible(summary, duration, tolerance)
    searches = [_StepSearch(strongest, duration, family) for family in families]

    offers = []
    for search in searches:
        fewest = search.fewest_steps(tolerance)
        if fewest is not None:
            count = search.family.stages
            # An iterative solver may do better with more and easier steps.
            for steps in {math.ceil(fewest * factor) for factor in (1, 1.25, 1.5, 2, 3, 4, 8)}:
                offers.append((steps * cost(count, duration / steps), count, steps))
    for _, count, steps in sorted(offers):
        tableau = design_for_run(summary, duration / steps, steps, count)
        error = predict_error(tableau, modes, duration / steps, steps)
        if error <= tolerance:
            return tableau, steps, error

    floor = _rms(modes, duration, 1, np.zeros(len(modes), dtype=complex))
    if floor < tolerance:
        raise InputError(f"No run of up to {_MOST_STEPS} steps reaches an error of {tolerance:g}.")
    least = min(min(search.errors.values()) for search in searches)
    cancelled = f", and a designed scheme at best {least:.2e}" if least < 0.95 * floor else ""
    raise InputError(
        f"This grid cannot reach an error of {tolerance:g}: its error floor, with exact time "
        f"stepping, is {floor:.2e}{cancelled}. Use more points or a more accurate spatial scheme."
    )


class _PredictedRun:
    """The final error of each mode as a function of the blend."""

    def __init__(self, modes: Modes, dt: float, steps: int, family: Family) -> None:
        self.modes, self.steps, self.duration = modes, steps, dt * steps
        self.sampled = SampledFamily(family, dt * modes.discrete)
        self.grid_error = (modes.discrete - modes.exact) * self.duration
        self.fit = Fit(self._residual, self._jacobian, family.admits)

    def _residual(self, blend: Array) -> Array:
        per_step = self.sampled.log_error(blend, continuous=False)
        return _errors(self.modes, self.duration, self.steps, per_step)

    def _jacobian(self, blend: Array) -> Array:
        final = self._residual(blend) + _amplitudes(self.modes, self.duration)
        return np.nan_to_num(final * self.steps * self.sampled.jacobian(blend))

    def _cancelling_blends(self, quantiles: Array) -> Array:
        """A spread, by power, of the blends that make one mode's phase exact."""
        (r, dr), (q, dq) = self.sampled.remainders, self.sampled.denominators
        with np.errstate(all="ignore"):
            wanted = np.expm1(-self.grid_error / self.steps)
            blends = ((wanted * q - r) / (dr - wanted * dq)).real
        order = np.argsort(blends)
        order = order[np.isfinite(blends[order])]
        if len(order) == 0:
            return np.zeros(0)
        power = np.cumsum(self.modes.power[order])
        return np.unique(blends[order][np.searchsorted(power, quantiles * power[-1])])

    def local_minimum(self) -> Array:
        """A quick estimate, which is close whenever the errors are small."""
        starts = np.append(0.0, self._cancelling_blends(np.array([0.5])))[:, None]
        return self.fit.least_squares(
            min(starts, key=self.fit.norm), 100 * _CONVERGED, iterations=3
        )

    def minimum_from(self, start: Array) -> Array:
        """Descend in several parameters, and along the edge of their range if that is reached."""
        family = self.sampled.family
        minima = [self.fit.least_squares(x, _CONVERGED) for x in (start, np.zeros(family.free))]
        best = min(minima, key=self.fit.norm)
        if family.departure(best) < 0.9 * LARGEST_FACTOR:
            return best
        from scipy.optimize import least_squares

        unit, edge = self.fit.norm(best) or 1.0, _SCAN[-1]
        for x in (np.clip(family.log_factors(best), -edge, edge), np.zeros(family.free)):
            found = least_squares(
                lambda x: self._residual(family.blend(x)).view(float) / unit,
                x,
                bounds=(-edge, edge),
                ftol=_CONVERGED,
                max_nfev=30,
            )
            minima.append(family.blend(found.x))
        return min(minima, key=self.fit.norm)

    def global_minimum(self) -> Array:
        """With large errors, phases wrap: there are many minima, each near a cancelling blend."""
        scan = -np.expm1(np.concatenate([-_SCAN, [0.0], _SCAN]))
        best = self._best_of(np.union1d(scan, self._cancelling_blends(_QUANTILES)), np.zeros(1))
        size = np.linalg.norm(_amplitudes(self.modes, self.duration))
        if not self.fit.norm(best) > _POOR * size:
            return best
        # Waves that cannot all be matched may yet line up a whole number of periods apart.
        radians_per_blend = np.linalg.norm(self._jacobian(best)) / size if size else 0
        if not 0 < radians_per_blend < np.inf:
            return best
        return self._best_of(best + _PHASE_SCAN / radians_per_blend, best)

    def _best_of(self, scan: Array, start: Array) -> Array:
        """The least of the minima below ``start`` and below the deepest dips of a sorted scan."""
        norms = np.array([np.inf, *map(self.fit.norm, scan[:, None]), np.inf])
        dips = np.flatnonzero((norms[1:-1] <= norms[:-2]) & (norms[1:-1] < norms[2:]))
        deepest = dips[np.argsort(norms[dips + 1], kind="stable")][:_REFINED]
        minima = [self.fit.least_squares(x, _CONVERGED) for x in (start, *scan[deepest, None])]
        # Of equally good minima, the one nearest to Gauss has not lost whole periods.
        errors = np.array([self.fit.norm(blend) for blend in minima])
        good = errors <= errors.min() * (1 + 1e-6) + 1e-13 * math.sqrt(self.modes.power.sum())
        return min(np.array(minima)[good], key=lambda blend: abs(blend[0]))


@dataclass
class _StepSearch:
    """Finds how few steps a family needs."""

    modes: Modes
    duration: float
    family: Family

    def __post_init__(self) -> None:
        self.errors: dict[int, float] = {}

    def error(self, steps: int) -> float:
        if steps not in self.errors:
            run = _PredictedRun(self.modes, self.duration / steps, steps, self.family)
            norm = run.fit.norm(run.local_minimum())
            self.errors[steps] = math.sqrt(norm**2 + self.modes.scatter)
        return self.errors[steps]

    def fewest_steps(self, tolerance: float) -> int | None:
        """The error need not fall steadily: a finite step cancels some of the grid's error."""
        power = self.modes.power * np.exp(2 * self.duration * np.minimum(self.modes.exact.real, 0))
        frequency = math.sqrt(power @ abs(self.modes.discrete) ** 2 / (power.sum() or 1))
        # No member's phase advances more than π a stage in a step.
        low, high = 0, max(1, int(frequency * self.duration / (np.pi * self.family.stages)))
        floor = _rms(self.modes, self.duration, 1, np.zeros(len(self.modes), dtype=complex))
        while (error := self.error(high)) > tolerance:
            at_floor = floor > tolerance and abs(error - floor) < 1e-3 * floor
            if high > _MOST_STEPS or (at_floor and self._resolves(high)):
                return None
            # Once the grid dominates, the dip that cancellation makes is easily stepped over.
            low, high = high, math.ceil(high * (1.3 if tolerance < floor > error / 2 else 2))
        while high - low > max(1, high // 200):
            middle = (low + high) // 2
            low, high = (low, middle) if self.error(middle) <= tolerance else (middle, high)
        return high

    def _resolves(self, steps: int) -> bool:
        return self.modes.largest_frequency * self.duration / steps < self.family.stages


def _check_run(modes: Modes, dt: float, steps: int) -> None:
    if not (dt > 0 and math.isfinite(dt)):
        raise InputError(f"The step must be positive and finite, not {dt}.")
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise InputError(f"The number of steps must be a whole number from 0, not {steps}.")
    if modes.duration is not None and not math.isclose(modes.duration, dt * steps, rel_tol=1e-9):
        raise InputError(
            f"These modes were summarised for a run of length {modes.duration:g}, "
            f"not {dt * steps:g}."
        )


def _amplitudes(modes: Modes, duration: float) -> Array:
    """The size of each exact mode at the end."""
    return np.sqrt(modes.power) * np.exp(modes.exact.real * duration)


def _errors(modes: Modes, duration: float, steps: int, per_step: Array) -> Array:
    """Each mode's final error, turned back by its exact phase, from ``log G − z`` of one step."""
    drift = (modes.discrete - modes.exact) * duration
    if steps:
        drift.real += steps * per_step.real
        drift.imag += steps * per_step.imag
    # Factoring out the larger of the two amplitudes keeps a vanished mode from giving 0 × ∞.
    gain = np.maximum(drift.real, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        size = np.sqrt(modes.power) * np.exp(modes.exact.real * duration + gain)
        errors = size * (np.expm1(drift - gain) - np.expm1(-gain))
    return np.where(modes.power > 0, np.where(np.isfinite(errors), errors, np.inf), 0)


def _rms(modes: Modes, duration: float, steps: int, per_step: Array) -> float:
    errors = abs(_errors(modes, duration, steps, per_step))
    with np.errstate(over="ignore"):
        return math.sqrt(errors @ errors + modes.scatter)


def _without_negligible(modes: Modes, duration: float, tolerance: float) -> Modes:
    """Move into the scatter the weakest modes, whose errors cannot add up to matter."""
    growth = np.maximum(np.maximum(modes.exact.real, modes.discrete.real), 0) * duration
    worst = 4 * modes.power * np.exp(2 * growth)
    order = np.argsort(worst, kind="stable")
    weak = np.cumsum(worst[order]) < 1e-4 * tolerance**2
    kept, scatter = order[~weak], modes.scatter + worst[order[weak]].sum()
    return Modes(modes.power[kept], modes.exact[kept], modes.discrete[kept], duration, scatter)
