"""Lamb's problem: elastic waves from a vertical point force just under a free surface.

The density and both of Lamé's constants are 1, so pressure waves travel at √3, shear waves at 1,
and Rayleigh's surface wave at √(2 - 2/√3) = 0.919402. The force is a Ricker wavelet.
"""

import numpy as np
from numpy import ndarray

from irkpetsc import Axis, Condition, Outflow, Problem, Sponge, Wall, dx, dy, point


def problem(frequency: float = 0.5, depth: float = 0.2) -> Problem:
    def rate(
        t: float, force: ndarray, u: ndarray, v: ndarray, sxx: ndarray, syy: ndarray, sxy: ndarray
    ) -> list:
        phase = (np.pi * (frequency * t - 1.2)) ** 2
        return [
            dx(sxx) + dy(sxy),
            dx(sxy) + dy(syy) - (1 - 2 * phase) * np.exp(-phase) * force,
            3 * dx(u) + dy(v),
            dx(u) + 3 * dy(v),
            dy(u) + dx(v),
        ]

    free, beyond = Condition(lambda syy, sxy: [syy, sxy]), Outflow(Sponge(8))
    return Problem(
        fields=["u", "v", "sxx", "syy", "sxy"],
        axes=[
            Axis(0, 24, 145, Wall("u", "sxy"), beyond),
            Axis(-8, 0, 65, beyond, free, lambda s: s + 0.6 * np.sin(np.pi * s) / np.pi),
        ],
        coefficients={"force": point(0, -depth)},
        rate=rate,
        initial=0,
        probes={"near": (12, 0), "far": (20, 0)},
        t_end=28,
        cfl=2,
        scheme="rk46nl",
    )
