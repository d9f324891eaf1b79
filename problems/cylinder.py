"""A pulse of sound scatters off a rigid cylinder, on an O-grid that is clustered at its wall.

The cylinder's diameter and the speed of sound are 1. The exact pressure is that of the free pulse
plus a series of Hankel functions, each integrated over the wavenumber.
"""

import numpy as np
from numpy import ndarray
from scipy.interpolate import CubicSpline
from scipy.special import h1vp, j0, j1, jvp, y0, y1

from irkpetsc import Axis, Condition, Outflow, Problem, Sponge, dx, dy

RADIUS, START, SHARPNESS = 0.5, 2.0, 4.0


def pressure(t: float, x: ndarray, y: ndarray) -> ndarray:
    (radii, ring), angle = (
        np.unique(np.hypot(x, y).round(10), return_inverse=True),
        np.arctan2(y, x),
    )
    radii, distance = np.append(radii, START)[:, None], np.hypot(x - START, y)
    k, weights = np.polynomial.legendre.leggauss(int(60 + 6 * (t + radii.max())))
    k, weights = 7.5 * (k + 1), 7.5 * weights
    weights *= k * np.exp(-(k**2) / (4 * SHARPNESS)) * np.cos(k * t) / (2 * SHARPNESS)
    table = np.arange(0, distance.max() + 0.1, 0.02)
    p = CubicSpline(table, j0(np.outer(table, k)) @ weights)(distance)
    H, following = j0(k * radii) + 1j * y0(k * radii), j1(k * radii) + 1j * y1(k * radii)
    for m in range(16):
        waves = (H * H[-1] * jvp(m, k * RADIUS) / h1vp(m, k * RADIUS)).real @ weights
        p -= min(m + 1, 2) * waves[ring.reshape(angle.shape)] * np.cos(m * angle)
        H, following = following, 2 * (m + 1) / (k * radii) * following - H
    return p


def problem(ratio: float = 50.0) -> Problem:
    """The radial spacing is ``ratio`` times finer at the wall than far from it."""
    depth = (ratio - 1) / (ratio + 1)
    wall, far = Condition(lambda u, v, nx, ny: nx * u + ny * v), Outflow(Sponge(8, strength=1))
    return Problem(
        fields=["p", "u", "v"],
        axes=[
            Axis(0, 2 * np.pi, 128),
            Axis(RADIUS, 4.5, 65, wall, far, lambda s: s - depth * np.sin(np.pi * s) / np.pi),
        ],
        coordinates=lambda angle, r: (r * np.cos(angle), r * np.sin(angle)),
        rate=lambda p, u, v: [-dx(u) - dy(v), -dx(p), -dy(p)],
        initial={"p": lambda x, y: np.exp(-SHARPNESS * ((x - START) ** 2 + y**2))},
        exact={"p": pressure},
        probes={"front": (RADIUS, 0), "side": (0, 2), "shadow": (-1, 0)},
        t_end=4,
        dt=0.2,
        scheme="gauss3",
    )
