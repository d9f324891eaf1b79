"""Flows in which sound, or a fine grid at a wall, limits an explicit step."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from irkpetsc import Axis, Problem, Wall, clustered, load_problem

GAMMA = 1.4


def state(rho: ndarray, u: ndarray, v: ndarray, p: ndarray) -> list:
    return [rho, rho * u, rho * v, p / (GAMMA - 1) + rho * (u**2 + v**2) / 2]


def problem(case: str = "vortex", mach: float = 0.01) -> Problem:
    ambient = 1 / (GAMMA * mach**2)

    def vortex(t: float, x: ndarray, y: ndarray) -> list:
        """An isentropic vortex in a stream of unit speed."""
        x, y = (x - t) % 16 - 8, y - 8
        swirl = 0.8 * np.exp((1 - x**2 - y**2) / 2)
        heat = 1 - (GAMMA - 1) / (2 * GAMMA * ambient) * swirl**2
        rho = heat ** (1 / (GAMMA - 1))
        return state(rho, 1 - swirl * y, swirl * x, ambient * rho * heat)

    def momentum(t: float, x: ndarray, y: ndarray) -> dict:
        return dict(zip(("mx", "my"), vortex(t, x, y)[1:], strict=False))

    def box(x: ndarray, y: ndarray) -> list:
        """Three cells of different sizes, with the pressure that balances them."""
        modes = [(1, 1, 0.2), (2, 1, 0.05), (1, 3, 0.02)]
        n = 16
        X, Y = np.pi * (np.arange(n) + 0.5) / n, np.pi * (np.arange(n)[:, None] + 0.5) / n

        def psi(x: ndarray, y: ndarray, i: int, j: int) -> ndarray:
            return sum(
                a
                * (np.pi * k) ** i
                * (np.pi * m) ** j
                * np.sin(k * x + i * np.pi / 2)
                * np.sin(m * y + j * np.pi / 2)
                for k, m, a in modes
            )

        source, p = 2 * (psi(X, Y, 2, 0) * psi(X, Y, 0, 2) - psi(X, Y, 1, 1) ** 2), 0 * x * y
        for k, m in list(np.ndindex(7, 7))[1:]:
            wave = np.cos(k * X) * np.cos(m * Y)
            size = (source * wave).sum() / (wave**2).sum() / (np.pi**2 * (k * k + m * m))
            p = p - size * np.cos(k * np.pi * x) * np.cos(m * np.pi * y)
        u, v = psi(np.pi * x, np.pi * y, 0, 1), -psi(np.pi * x, np.pi * y, 1, 0)
        return state((1 + p / ambient) ** (1 / GAMMA), u, v, ambient + p)

    def duct(x: ndarray, y: ndarray) -> list:
        """A pulse of sound in a stream that is at rest at the walls and has Mach 0.3 between."""
        p = 1 + 0.01 * np.exp(-((x - 1) ** 2 + (y - 0.45) ** 2) / 0.1**2)
        return state(p ** (1 / GAMMA), 0.3 * np.sin(np.pi * y) ** 2 + 0 * x, 0 * p, p / GAMMA)

    if case == "sound":
        pulse = {"p": lambda x, y: np.exp(-((x - 1) ** 2 + (y - 0.45) ** 2) / 0.1**2)}
        return replace(load_problem("duct"), initial=pulse, exact=None, integrals={})
    walls = [Axis(0, 1, 65, Wall(name), mapping=clustered(4)) for name in ("mx", "my")]
    along, across = Axis(0, 2, 64), Axis(0, 1, 97, Wall("my"), mapping=clustered(100))
    euler, description = (
        load_problem("vortex"),
        {
            "vortex": {
                "axes": [Axis(0, 16, 128)] * 2,
                "initial": vortex,
                "exact": momentum,
                "t_end": 4,
            },
            "box": {"axes": walls, "initial": box, "t_end": 0.5},
            "duct": {"axes": [along, across], "initial": duct, "t_end": 2},
        }[case],
    )
    return Problem(fields=euler.fields, terms=euler.terms, **description)
