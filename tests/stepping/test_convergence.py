"""The stopping test, on iterations whose true error is known."""

import math

import pytest

from irkpetsc.stepping.convergence import Iterate, NewtonProgress, Verdict


def outcome(rate, first=1e6, limit=50):
    """Of an iteration whose error, in units of the tolerance, falls by ``rate`` each time."""
    progress = NewtonProgress({}, limit, is_simplified=True)
    for count in range(limit + 1):
        error = first * rate**count
        update = error / rate - error if count else 0.0
        iterate = Iterate(error, math.inf, abs(update), abs(update), 1.0, False, 0.0)
        if verdict := progress.judge(iterate):
            return verdict, count, error
    raise AssertionError("It never stopped.")


@pytest.mark.parametrize("rate", [1e-4, 0.03, 0.3, 0.7])
def test_it_stops_as_soon_as_the_error_is_within_the_tolerance(rate):
    verdict, _, error = outcome(rate)
    assert verdict == Verdict.SMALL_UPDATE
    assert rate * 0.99 < error <= 1


@pytest.mark.parametrize("rate", [0.9, 1.0001, 3])
def test_an_iteration_that_cannot_arrive_is_given_up_at_once(rate):
    assert outcome(rate)[:2] == (Verdict.DIVERGING, 2)


def test_nan_is_never_convergence():
    assert outcome(0.1, math.nan)[0] == Verdict.NOT_FINITE
