"""A short pulse crosses a smooth lens, in the second-order wave equation.

p_tt = c² ∇²p, written with q = p_t. The speed c is 1 far from the lens and ``1 + contrast`` at its
centre. The pulse starts at rest in the middle of the unit square, with no mean, and has not reached
the edge when the run ends.
"""

import numpy as np
from numpy import ndarray

from irkpetsc import Axis, InputError, Problem, laplacian


def problem(contrast: float = 0.5, radius: float = 0.08, width: float = 0.012) -> Problem:
    if contrast <= -1 or radius <= 0 or width <= 0:
        raise InputError("The lens needs contrast > -1, and a positive radius and width.")

    def speed(x: ndarray, y: ndarray) -> ndarray:
        return 1 + contrast * np.exp(-((x - 0.6) ** 2 + (y - 0.53) ** 2) / radius**2)

    def pulse(x: ndarray, y: ndarray) -> ndarray:
        square = ((x - 0.5) ** 2 + (y - 0.5) ** 2) / width**2
        return (1 - square) * np.exp(-square)

    return Problem(
        fields=["p", "q"],
        axes=[Axis(0, 1, 384), Axis(0, 1, 384)],
        coefficients={"c": speed},
        rate=lambda c, p, q: [q, c**2 * laplacian(p)],
        initial={"p": pulse},
        integrals={"energy": lambda c, p, q: (q**2 / c**2 - p * laplacian(p)) / 2},
        probes={"behind": (0.72, 0.566)},
        t_end=0.25,
        cfl=0.8,
        scheme="rk46nl",
    )
