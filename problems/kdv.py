"""A tall soliton overtakes a short one, in the Korteweg-de Vries equation.

u_t + (3 u²)_x + u_xxx = 0. A soliton of wavenumber k has height k² / 2 and speed k². The two meet
at x = 0 when ``t = meeting``, and part with their shapes unchanged. The exact solution is Hirota's.
"""

import numpy as np
from scipy.special import softmax

from irkpetsc import Axis, InputError, Problem, dx


def problem(k1: float = 1.0, k2: float = 1.6, meeting: float = 8.0) -> Problem:
    if not 0 < k1 < k2:
        raise InputError(f"The solitons need 0 < k1 < k2, not {k1} and {k2}.")

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        """``2 (log F)_xx``, where F sums four exponentials, is twice the variance of their k."""
        shift = np.log((k2 - k1) / (k2 + k1))
        first, second = (k * (x - k**2 * (t - meeting)) - shift for k in (k1, k2))
        weights = softmax([0 * x, first, second, first + second + 2 * shift], axis=0)
        k = np.array([0, k1, k2, k1 + k2])[:, None]
        return 2 * (weights * (k - (weights * k).sum(axis=0)) ** 2).sum(axis=0)

    return Problem(
        fields=["u"],
        axes=[Axis(-40, 40, 512)],
        rate=lambda u: -dx(3 * u**2) - dx(dx(dx(u))),
        exact=exact,
        integrals={
            "mass": lambda u: u,
            "momentum": lambda u: u**2,
            "energy": lambda u: dx(u) ** 2 / 2 - u**3,
        },
        t_end=2 * meeting,
        dt=0.05,
        scheme="gauss3",
    )
