"""The Taylor-Green vortex decays, in the compressible Navier-Stokes equations in 3D.

The kinetic energy falls by the ``dissipation``, apart from a little work by the pressure. The usual
benchmark has ``reynolds=1600``, and needs 256 points on each axis.
"""

import numpy as np
from numpy import ndarray

from irkpetsc import Axis, InputError, Problem, dx, dy, dz, laplacian


def problem(
    reynolds: float = 100.0, mach: float = 0.1, prandtl: float = 0.71, gamma: float = 1.4
) -> Problem:
    if min(reynolds, mach, prandtl, gamma - 1) <= 0:
        raise InputError("The Reynolds, Mach and Prandtl numbers must be positive, and gamma > 1.")

    def strain_and_stress(u: ndarray) -> tuple[ndarray, ndarray]:
        gradient = np.array([dx(u), dy(u), dz(u)])
        strain = (gradient + gradient.T) / 2
        return strain, 2 / reynolds * (strain - np.trace(strain) / 3 * np.eye(3))

    def rate(rho: ndarray, mx: ndarray, my: ndarray, mz: ndarray, energy: ndarray) -> ndarray:
        m = np.array([mx, my, mz])
        u = m / rho
        p = (gamma - 1) * (energy - m @ u / 2)
        force = strain_and_stress(u)[1] - p * np.eye(3)
        flux = np.array([m, *(np.outer(m, u) - force), energy * u - force @ u])
        heating = gamma / (gamma - 1) / (prandtl * reynolds) * laplacian(p / rho)
        return [0, 0, 0, 0, heating] - dx(flux[:, 0]) - dy(flux[:, 1]) - dz(flux[:, 2])

    def initial(x: ndarray, y: ndarray, z: ndarray) -> list:
        u, v = np.sin(x) * np.cos(y) * np.cos(z), -np.cos(x) * np.sin(y) * np.cos(z)
        rho = 1 + gamma * mach**2 * (np.cos(2 * x) + np.cos(2 * y)) * (np.cos(2 * z) + 2) / 16
        internal = 1 / (gamma * (gamma - 1) * mach**2)
        return [rho, rho * u, rho * v, 0, rho * (internal + (u**2 + v**2) / 2)]

    def dissipation(rho: ndarray, mx: ndarray, my: ndarray, mz: ndarray) -> ndarray:
        return np.multiply(*strain_and_stress(np.array([mx, my, mz]) / rho)).sum()

    return Problem(
        fields=["rho", "mx", "my", "mz", "energy"],
        axes=[Axis(0, 2 * np.pi, 48)] * 3,
        rate=rate,
        initial=initial,
        integrals={
            "kinetic_energy": lambda rho, mx, my, mz: (mx**2 + my**2 + mz**2) / (2 * rho),
            "dissipation": dissipation,
            "total_energy": lambda energy: energy,
        },
        t_end=4,
        cfl=0.9,
        scheme="rk46nl",
    )
