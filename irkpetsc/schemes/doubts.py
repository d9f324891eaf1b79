"""Signs that a tableau which was typed in is not the one meant."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from irkpetsc.schemes.tableau import Tableau
from irkpetsc.schemes.trees import TOLERANCE, classical_order

# An order condition is off by up to about this many times the error of the coefficients.
_AMPLIFICATION = 10
# No scheme is designed to miss order 2 by less than this.
_NEAR_MISS = 1e-4


def doubts(tableau: Tableau) -> Iterator[str]:
    order, slack = classical_order(tableau), TOLERANCE
    for decimals in _decimals_kept(tableau):
        tolerance = _AMPLIFICATION * 0.5 * 10.0**-decimals
        if tolerance > TOLERANCE and (meant := classical_order(tableau, tolerance)) > order:
            slack = tolerance
            yield (
                f"rounded digits cost the scheme its order. It meets the conditions of order "
                f"{meant} to the {decimals} decimals given, but as written its order is {order}. "
                f"Give 16 digits, or exact expressions such as 1/4 - sqrt(3)/6."
            )
            break
    else:
        if order == 0:
            yield f"b sums to {tableau.b.sum():.9g}, not 1, so the scheme does not converge."
        elif order == 1 and classical_order(tableau, _NEAR_MISS) > 1:
            yield "the scheme narrowly misses order 2, and its order is 1. Look for a misprint."

    row_sums = tableau.A.sum(axis=1)
    i = np.argmax(abs(tableau.c - row_sums))
    if abs(tableau.c[i] - row_sums[i]) > slack:
        yield (
            f"c is not the row sums of A: row {i + 1} sums to {row_sums[i]:.9g}, but its c is "
            f"{tableau.c[i]:.9g}. As written the order is {order}. Leave c out to use the row sums."
        )
    if "\ufffd" in tableau.name:
        yield f"the name {tableau.name!r} has lost a letter. Save the file as UTF-8."


def _decimals_kept(tableau: Tableau) -> list[int]:
    """The usual and then the least number of decimals in coefficients that look rounded.

    Those such as 0.075 = 3/40 and 0.015625 = 1/64 look exact.
    """
    counts = []
    for value in np.concatenate([tableau.A.ravel(), tableau.b, tableau.c]).tolist():
        written = Decimal(repr(value))
        denominator = written.as_integer_ratio()[1]
        if denominator >= 50 and denominator.bit_count() > 1:
            counts.append(-int(written.as_tuple().exponent))
    return [statistics.median_high(counts), min(counts)] if counts else []
