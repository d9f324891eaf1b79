"""Explicit and diagonally implicit schemes to compare with, at their published digits."""

from __future__ import annotations

import json
from importlib.resources import files

import numpy as np

from irkpetsc.schemes.tableau import Tableau


def rk4() -> Tableau:
    """The classical fourth-order scheme."""
    return Tableau(np.diag([1 / 2, 1 / 2, 1], -1), [1 / 6, 1 / 3, 1 / 3, 1 / 6], name="rk4")


def rk46nl() -> Tableau:
    """Six explicit stages of order 4, published as ``w ← αᵢw + Δt f(u)``, ``u ← u + βᵢw``."""
    alpha = [0, -0.737101392796, -1.634740794341, -0.74473900378, -1.469897351522, -2.813971388035]
    beta = [0.032918605146, 0.8232569982, 0.3815309489, 0.200092213184, 1.718581042715, 0.27]
    w, u = np.zeros(6), [np.zeros(6)]
    for alpha_i, beta_i, f in zip(alpha, beta, np.identity(6), strict=True):
        w = alpha_i * w + f
        u.append(u[-1] + beta_i * w)
    return Tableau(u[:-1], u[-1], name="rk46nl")


def dop853() -> Tableau:
    """Dormand and Prince's twelve explicit stages of order 8, without their error estimates."""
    rows = json.loads(files(__package__).joinpath("dop853.json").read_bytes())
    return Tableau([row + [0] * (12 - len(row)) for row in rows["A"]], rows["b"], name="dop853")


def ilddrk() -> Tableau:
    """Published as of order 4, but ``c`` is not the row sums of ``A`` and the order is 2."""
    return Tableau(
        [
            [0.377847764031163, 0, 0],
            [0.385232756462588, 0.461548399939329, 0],
            [0.675724855841358, -0.061710969841169, 0.24148023310041],
        ],
        [0.750869573741408, -0.362218781852651, 0.611349208111243],
        [0.257820901066211, 0.434296446908075, 0.758519768667167],
        name="ilddrk",
    )


def nazari() -> Tableau:
    """Order 4. Its negative diagonal entry puts a pole in the left half-plane."""
    return Tableau(
        [
            [0.675592332328701, 0, 0],
            [1.35124294033712, -0.851207182169909, 0],
            [1.351467284887694, -1.702697002012658, 0.675614858562624],
        ],
        [1.351467260320785, -1.702414526538024, 1.350947266217122],
        [0.675592332328701, 0.500035758167211, 0.3243851414376602],
        name="nazari",
    )
