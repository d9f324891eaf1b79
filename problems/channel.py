"""A Tollmien-Schlichting wave grows in a channel, in the compressible Navier-Stokes equations.

A body force drives the flow ``u = 1 - y²`` between cold walls without slip. ``p`` is the pressure
above the ambient, and ``heat`` the temperature's relative rise. At the default Reynolds number the
wave has the speed 0.23752649 + 0.00373967i (Orszag, J. Fluid Mech. 50, 1971). The integrals
``cosine + i sine`` vary as ``exp(i conj(speed) t)``, and the error is that of v from linear theory.
"""

import numpy as np
from numpy import ndarray
from numpy.polynomial import Chebyshev
from scipy.linalg import eig

from irkpetsc import Axis, Dirichlet, InputError, Problem, clustered, dx, dy, laplacian


def orr_sommerfeld(reynolds: float, modes: int = 40) -> tuple[complex, Chebyshev]:
    """The speed and the stream function of the fastest-growing even wave of wavenumber 1."""
    basis = [Chebyshev([0.5, 0, -0.5]) ** 2 * Chebyshev.basis(2 * k) for k in range(modes)]
    y = np.cos(np.pi / 2 * (np.arange(modes) + 0.5) / modes)[:, None]
    f, f2, f4 = (np.hstack([each.deriv(order)(y) for each in basis]) for order in (0, 2, 4))
    speeds, shapes = eig((1 - y**2) * (f2 - f) + 2 * f + 1j * (f4 - 2 * f2 + f) / reynolds, f2 - f)
    k = np.argmax(np.where(abs(speeds) < 1, speeds.imag, -np.inf))
    shape = sum((w * each for w, each in zip(shapes[:, k], basis, strict=True)), Chebyshev([0]))
    return speeds[k], shape / abs(shape.deriv()(np.linspace(0, 1, 1001))).max()


def problem(
    amplitude: float = 1e-5, reynolds: float = 1e4, mach: float = 0.01, prandtl: float = 0.71
) -> Problem:
    """``amplitude`` is the wave's largest u."""
    if min(reynolds, mach, prandtl) <= 0:
        raise InputError("The Reynolds, Mach and Prandtl numbers must be positive.")
    gamma, (speed, shape) = 1.4, orr_sommerfeld(reynolds)

    def rate(p: ndarray, u: ndarray, v: ndarray, heat: ndarray) -> list:
        volume, swelling = (1 + heat) / (1 + gamma * mach**2 * p), dx(u) + dy(v)
        friction = 2 * (dx(u) ** 2 + dy(v) ** 2 - swelling**2 / 3) + (dy(u) + dx(v)) ** 2
        heating = ((gamma - 1) * mach**2 * friction + laplacian(heat) / prandtl) / reynolds
        following = [
            (heating - swelling) / mach**2 - gamma * p * swelling,
            volume * ((2 + laplacian(u) + dx(swelling) / 3) / reynolds - dx(p)),
            volume * ((laplacian(v) + dy(swelling) / 3) / reynolds - dy(p)),
            gamma * volume * heating - (gamma - 1) * (1 + heat) * swelling,
        ]
        return following - u * dx([p, u, v, heat]) - v * dy([p, u, v, heat])

    def linear(t: float, x: ndarray, y: ndarray) -> dict:
        f, f1, f3 = (
            amplitude * np.exp(1j * (x - speed * t)) * shape.deriv(k)(y) for k in (0, 1, 3)
        )
        p = (speed - 1 + y**2) * f1 - 2 * y * f - 1j * (f3 - f1) / reynolds
        heat = (gamma - 1) * mach**2 * (prandtl * (1 - y**4) / 3 + p.real)
        return {"p": p.real, "u": 1 - y**2 + f1.real, "v": f.imag, "heat": heat}

    walls = Dirichlet(u=0, v=0, heat=0)
    return Problem(
        fields=["p", "u", "v", "heat"],
        axes=[Axis(0, 2 * np.pi, 16), Axis(-1, 1, 161, walls, mapping=clustered(8))],
        rate=rate,
        initial=linear,
        exact={"v": lambda t, x, y: linear(t, x, y)["v"]},
        integrals={"cosine": lambda x, v: v * np.cos(x), "sine": lambda x, v: v * np.sin(x)},
        t_end=100,
        dt=2,
        scheme="gauss3",
    )
