"""Centred finite differences at unit spacing, as the interior rows of ``M v = Q u``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb, factorial

import numpy as np
from numpy.typing import ArrayLike

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError, unknown_name


@dataclass(frozen=True)
class Stencil:
    """The operator ``M^-1 Q`` on an unbounded line of unit spacing.

    Attributes
    ----------
    derivative
        1 or 2, or 0 for the increment that a filter adds.
    lhs, rhs
        One whole row of M and of Q, centred and of odd length. ``lhs`` is ``(1.0,)`` for an
        explicit stencil.
    """

    name: str
    derivative: int
    order: int
    lhs: tuple[float, ...]
    rhs: tuple[float, ...]

    @property
    def half_width(self) -> int:
        """How many neighbours on each side a row of M or Q reaches."""
        return max(len(self.lhs), len(self.rhs)) // 2

    @property
    def is_compact(self) -> bool:
        return len(self.lhs) > 1

    def symbol(self, kh: ArrayLike) -> Array:
        """The complex eigenvalue of ``M^-1 Q`` on ``exp(i j kh)``."""
        ratio = self._numerator(kh)[0] / self._denominator(kh)[0]
        return ratio * (1j if self.derivative == 1 else 1 + 0j)

    def modified_wavenumber(self, kh: ArrayLike) -> Array:
        """The real ``k_eq h`` for which the symbol is ``(i k_eq h) ** derivative``."""
        if self.derivative == 0:
            raise InputError(f"{self.name} is a filter, so it has no modified wavenumber.")
        symbol = self.symbol(kh)
        return symbol.imag if self.derivative == 1 else np.sign(kh) * np.sqrt(-symbol.real)

    def modified_wavenumber_derivative(self, kh: ArrayLike) -> Array:
        """``d(k_eq h) / d(kh)``: for a first derivative, the group speed over the exact one."""
        k_eq = self.modified_wavenumber(kh)
        (q, dq), (m, dm) = self._numerator(kh), self._denominator(kh)
        slope = (dq * m - q * dm) / m**2
        if self.derivative == 1:
            return slope
        return np.divide(-slope, 2 * k_eq, out=np.ones_like(slope), where=k_eq != 0)

    @cached_property
    def max_wavenumber(self) -> float:
        """The largest modified wavenumber, which limits an explicit time step."""
        low, high = 0.0, np.pi
        for _ in range(6):
            kh = np.linspace(low, high, 129)
            k_eq = self.modified_wavenumber(kh)
            peak = int(np.argmax(k_eq))
            low, high = kh[max(peak - 1, 0)], kh[min(peak + 1, len(kh) - 1)]
        return float(k_eq[peak])

    def _numerator(self, kh: ArrayLike) -> tuple[Array, Array]:
        """The symbol of Q, less a first derivative's factor i, and its slope."""
        j, q, angle = _wing(self.rhs, kh)
        if self.derivative == 1:
            return 2 * np.sin(angle) @ q, 2 * np.cos(angle) @ (j * q)
        # The row sums to zero, and in this form long waves lose no digits.
        return -4 * np.sin(angle / 2) ** 2 @ q, -2 * np.sin(angle) @ (j * q)

    def _denominator(self, kh: ArrayLike) -> tuple[Array, Array]:
        """The symbol of M, and its slope."""
        j, m, angle = _wing(self.lhs, kh)
        return self.lhs[len(j)] + 2 * np.cos(angle) @ m, -2 * np.sin(angle) @ (j * m)


def _wing(row: tuple[float, ...], kh: ArrayLike) -> tuple[Array, Array, Array]:
    """The offsets j > 0 of a centred row, their coefficients, and ``j kh`` along a last axis."""
    j = np.arange(1, len(row) // 2 + 1)
    return j, np.array(row[len(j) + 1 :]), np.multiply.outer(np.asarray(kh, dtype=float), j)


def centred_stencil(
    name: str, derivative: int, order: int, lhs: Sequence[float], rhs: Sequence[float]
) -> Stencil:
    """The stencil with these coefficients at offsets 1, 2, ..., and a unit diagonal in M."""
    left = [-q if derivative == 1 else q for q in reversed(rhs)]
    centre = 0.0 if derivative == 1 else -2 * sum(rhs)
    return Stencil(
        name,
        derivative,
        order,
        tuple(map(float, (*reversed(lhs), 1, *lhs))),
        tuple(map(float, (*left, centre, *rhs))),
    )


def refined_stencil(
    name: str, derivative: int, order: int, lhs: Sequence[float], rhs: Sequence[float]
) -> Stencil:
    """`centred_stencil` for rounded digits: ``rhs`` moves the least that restores the order."""
    j, k = np.arange(1.0, len(rhs) + 1), np.arange(1.0, len(lhs) + 1)
    # Row 0 of Q x^p = M (x^p)^(derivative), for the p that symmetry does not settle.
    powers = range(derivative or 2, derivative + order, 2)
    moments = np.array([2 * j**p for p in powers]).reshape(-1, len(j))
    wanted = np.zeros(len(powers))
    for row, p in enumerate(powers if derivative else ()):
        rest = p - derivative
        wanted[row] = factorial(p) / factorial(rest) * ((rest == 0) + 2 * k**rest @ lhs)
    refined = rhs + np.linalg.pinv(moments) @ (wanted - moments @ rhs)
    return centred_stencil(name, derivative, order, lhs, refined.tolist())


def central_difference(name: str, derivative: int, half_width: int) -> Stencil:
    """The explicit stencil of the highest order that its width allows."""
    w = half_width
    rhs = [
        (-1) ** (j + 1) * derivative * comb(2 * w, w + j) / (j**derivative * comb(2 * w, w))
        for j in range(1, w + 1)
    ]
    return centred_stencil(name, derivative, 2 * w, (), rhs)


# Lele, J. Comput. Phys. 103 (1992) 16-42: the order, then (alpha, beta) and (a, b, c) of the first
# derivative, then those of the second.
_COMPACT = {
    "pade4": (4, ([1 / 4], [3 / 2]), ([1 / 10], [6 / 5])),
    "lele6": (6, ([1 / 3], [14 / 9, 1 / 9]), ([2 / 11], [12 / 11, 3 / 11])),
    "lele8": (
        8,
        ([3 / 8], [25 / 16, 1 / 5, -1 / 80]),
        ([9 / 38], [147 / 152, 51 / 95, -23 / 760]),
    ),
    "lele10": (
        10,
        ([1 / 2, 1 / 20], [17 / 12, 101 / 150, 1 / 100]),
        ([334 / 899, 43 / 1798], [1065 / 1798, 1038 / 899, 79 / 1798]),
    ),
    "lele-spectral": (
        4,
        ([0.5771439, 0.0896406], [1.3025166, 0.99355, 0.03750245]),
        ([0.50209266, 0.05569169], [0.21564935, 1.723322, 0.1765973]),
    ),
}

# Half widths.
_CENTRAL = {"cd2": 1, "cd4": 2, "cd6": 3, "cd8": 4, "fds13p": 6}

# All of order 4. Bogey & Bailly, J. Comput. Phys. 194 (2004) 194-214, and for drp7 Tam & Webb,
# J. Comput. Phys. 107 (1993) 262-281.
_OPTIMISED = {
    "fdo9p": [0.841570125482, -0.244678631765, 0.059463584768, -0.007650904064],
    "fdo11p": [0.872756993962, -0.286511173973, 0.09032000128, -0.020779405824, 0.002484594688],
    "fdo13p": [
        0.907646591371,
        -0.337048393268,
        0.133442885327,
        -0.045246480208,
        0.011169294114,
        -0.001456501759,
    ],
    "drp7": [0.7992664269742, -0.1894131415793, 0.0265199520615],
}


def _compact(name: str, derivative: int) -> Stencil:
    order, first, second = _COMPACT[name]
    lhs, abc = first if derivative == 1 else second
    rhs = [a / (2 * j if derivative == 1 else j**2) for j, a in enumerate(abc, start=1)]
    build = refined_stencil if name == "lele-spectral" else centred_stencil
    return build(name, derivative, order, lhs, rhs)


def stencil_names() -> list[str]:
    """The names that `load_stencil` knows."""
    return [*_COMPACT, *_CENTRAL, *_OPTIMISED]


@cache
def load_stencil(name: str) -> Stencil:
    """The first derivative of that name, in any case."""
    key = name.lower()
    if key in _COMPACT:
        return _compact(key, 1)
    if key in _CENTRAL:
        return central_difference(key, 1, _CENTRAL[key])
    if key in _OPTIMISED:
        return refined_stencil(key, 1, 4, (), _OPTIMISED[key])
    raise unknown_name("spatial scheme", name, stencil_names())


@cache
def second_derivative(stencil: Stencil) -> Stencil:
    """The second derivative that goes with a first: same name, same widths, no lower order."""
    if stencil.derivative != 1:
        raise InputError(f"{stencil.name} is not a first derivative.")
    if not stencil.is_compact:
        return central_difference(stencil.name, 2, stencil.half_width)
    if stencil.name not in _COMPACT:
        raise unknown_name("compact scheme", stencil.name, _COMPACT)
    return _compact(stencil.name, 2)


def chain(stencil: Stencil, order: int) -> list[Stencil]:
    """The stencils that, one after another, give a derivative of this order."""
    return [second_derivative(stencil)] * (order // 2) + [stencil] * (order % 2)
