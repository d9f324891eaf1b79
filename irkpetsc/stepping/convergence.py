"""When to stop Newton's iteration, and how well to solve its next linear system.

A stiff residual says little about the error, so the test is on the updates and the rate at which
they shrink (Hairer & Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum


class Verdict(IntEnum):
    """With the values of SNESConvergedReason, whose names change between releases."""

    GO_ON = 0
    SMALL_RESIDUAL = 3
    SMALL_UPDATE = 4
    NOT_FINITE = -4
    OUT_OF_ITERATIONS = -5
    DIVERGING = -9


@dataclass(frozen=True)
class Iterate:
    """The measurements of one Newton iterate."""

    residual: float
    #: The error that the residual implies, in units of the tolerance; infinite if unknown.
    bound: float
    #: The last update: in the norm of the test, in units of the tolerance, and relative to u.
    length: float
    update: float
    change: float
    #: Whether the last update is small enough to be round-off.
    may_be_noise: bool
    #: The relative tolerance to which the last update was computed.
    forcing: float


class NewtonProgress:
    """Follows one Newton solve.

    ``chosen`` holds the user's own SNES tolerances. ``is_simplified`` says that the Jacobian is
    frozen.
    """

    def __init__(self, chosen: Mapping[str, float], limit: int, is_simplified: bool) -> None:
        self._chosen, self._limit = chosen, limit
        self._is_simplified = is_simplified
        self._iterates: list[Iterate] = []
        self._setbacks = 0
        #: The factor by which the error has yet to fall, as far as is known.
        self.needed = math.inf
        #: The factor by which the last iteration reduced it.
        self.rate = 0.0

    @property
    def stalled_at(self) -> float:
        """The residual before the last iteration if that failed to halve it, or else zero."""
        residuals = [iterate.residual for iterate in self._iterates[-2:]]
        return residuals[0] if residuals[-1] > 0.5 * residuals[0] else 0.0

    def judge(self, now: Iterate) -> Verdict:
        self._iterates.append(now)
        count = len(self._iterates) - 1
        if not math.isfinite(now.residual):
            return Verdict.NOT_FINITE
        self.needed = min(now.bound, self._by_users_tolerances(now)) if now.residual else 0.0
        if self.needed <= 1:
            return Verdict.SMALL_RESIDUAL
        if count == 0:
            return Verdict.GO_ON if self._limit else Verdict.OUT_OF_ITERATIONS
        self.rate = self._contraction()
        error = now.update * self.rate / (1 - self.rate) if self.rate < 1 else math.inf
        self.needed = min(self.needed, error)
        if self._is_settled(now, error):
            return Verdict.SMALL_UPDATE
        if count >= self._limit:
            return Verdict.OUT_OF_ITERATIONS
        return Verdict.DIVERGING if count > 1 and self._is_hopeless(count) else Verdict.GO_ON

    def _by_users_tolerances(self, now: Iterate) -> float:
        if not has_tolerances(self._chosen):
            return math.inf
        goal = max(
            self._chosen.get("snes_atol", 0.0),
            self._chosen.get("snes_rtol", 1e-8) * self._iterates[0].residual,
        )
        return now.residual / goal if goal else math.inf

    def _contraction(self) -> float:
        *earlier, before, now = self._iterates
        by_residual = now.residual / before.residual
        if not earlier or not before.length:
            return by_residual
        # The updates show the previous iteration's rate; the residuals, how this one compares.
        by_updates = now.length / before.length
        gain = by_residual / (before.residual / earlier[-1].residual)
        return max(min(by_updates, max(by_residual, by_updates * gain)), now.forcing)

    def _is_settled(self, now: Iterate, error: float) -> bool:
        if now.change < self._chosen.get("snes_stol", 0.0):
            return True
        if len(self._iterates) == 2:
            # One fall in the residual may be that of the stiff components alone.
            return (error <= 1 and self.rate <= 1e-9) or (now.update <= 1 and self.rate <= 0.1)
        return error <= 1 or (self.rate > 0.5 and now.may_be_noise)

    def _is_hopeless(self, count: int) -> bool:
        if self._is_simplified:
            return self.rate >= 1 or self.needed * self.rate ** (self._limit - count) > 1
        self._setbacks += self._iterates[-1].residual >= self._iterates[-2].residual
        return self._setbacks > 2


def has_tolerances(chosen: Mapping[str, float]) -> bool:
    """Whether the user has said when Newton is to stop."""
    return bool(chosen.keys() & {"snes_rtol", "snes_atol"})
