"""How a time scheme and a stencil together carry the waves of ``u_t + c u_x = 0``.

Speeds are given over the exact speed c, at the CFL number ``Nc = cΔt/h`` and the wavenumber ``kh``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irkpetsc.analysis.accuracy import bisect
from irkpetsc.analysis.amplification import amplification
from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.schemes.tableau import Tableau
from irkpetsc.stencils.interior import Stencil


@dataclass(frozen=True, eq=False)
class DispersionMap:
    """Arrays of shape ``(kh, cfl)``. ``points`` and ``node`` are None on a periodic grid."""

    tableau: Tableau
    space: str
    points: int | None
    node: int | None
    kh: Array
    cfl: Array
    phase_speed: Array
    group_speed: Array
    amplification: Array


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """Arrays of shape ``(kh, angle)``, for plane waves that cross a square grid."""

    tableau: Tableau
    space: str
    cfl: float
    kh: Array
    angle: Array
    phase_speed: Array
    group_speed: Array
    amplification: Array


def dispersion_map(
    tableau: Tableau,
    stencil: Stencil,
    cfl: ArrayLike | None = None,
    kh: ArrayLike | None = None,
    points: int | None = None,
    node: int | None = None,
) -> DispersionMap:
    """Phase speed, group speed and ``|G|`` for every pair of ``kh`` and ``cfl``.

    Parameters
    ----------
    cfl, kh
        Default: 0 to 4, and 0 to π. A CFL number of 0 gives the stencil's own speeds.
    points, node
        For a bounded grid with open ends: its size, and the node (from 0, at the inflow; default
        the middle one) whose row of the derivative matrix takes the place of the stencil.
    """
    cfls = _axis(np.linspace(0, 4, 241) if cfl is None else cfl, "CFL number")
    khs = _axis(np.linspace(0, np.pi, 361) if kh is None else kh, "kh")
    if points is not None:
        node = points // 2 if node is None else node
        k_eq, slope = _nodal_wavenumber(stencil, khs, points, node)
    elif node is not None:
        raise InputError("A node belongs to a bounded grid. Give its number of points too.")
    else:
        k_eq, slope = stencil.modified_wavenumber(khs), stencil.modified_wavenumber_derivative(khs)
    fields = _speeds(tableau, cfls, khs[:, None], k_eq[:, None], slope[:, None])
    return DispersionMap(tableau, stencil.name, points, node, khs, cfls, *fields)


def anisotropy(
    tableau: Tableau,
    stencil: Stencil,
    cfl: float,
    kh: ArrayLike | None = None,
    angle: ArrayLike | None = None,
) -> Anisotropy:
    """Speeds of plane waves convected along their own normal, at each angle to the x axis.

    ``cfl`` is ``|c|Δt/h``, and the group speed is the component along the normal. The default
    ``kh`` runs from π/10 to 9π/10, and the default ``angle`` round the circle, in radians.
    """
    khs = _axis(np.arange(1, 10) * np.pi / 10 if kh is None else kh, "kh")
    angles = np.array(np.linspace(0, 2 * np.pi, 361) if angle is None else angle, float, ndmin=1)
    normal = np.array([np.cos(angles), np.sin(angles)])[:, None, :]
    components = khs[:, None] * normal
    k_eq = (normal * stencil.modified_wavenumber(components)).sum(axis=0)
    slope = (normal**2 * stencil.modified_wavenumber_derivative(components)).sum(axis=0)
    fields = _speeds(tableau, _axis(cfl, "CFL number"), khs[:, None], k_eq, slope)
    return Anisotropy(tableau, stencil.name, cfl, khs, angles, *fields)


def q_wave_limit(stencil: Stencil) -> float:
    """The ``kh`` above which the group speed is negative, so that packets travel upstream.

    It is the same at every CFL number for a scheme that is A-stable with ``|G| ≡ 1``.
    """
    kh = np.linspace(0, np.pi, 200)
    slope = stencil.modified_wavenumber_derivative
    first = np.flatnonzero(slope(kh) < 0)[:1]
    return float(bisect(slope, kh[first - 1], kh[first])[0])


def _speeds(
    tableau: Tableau, cfl: Array, kh: Array, k_eq: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """``arg G / (Nc kh)``, ``∂(arg G)/∂(kh) / Nc`` and ``|G|``, given ``k_eq h`` and its slope."""
    G = amplification(tableau)
    z = 1j * cfl * k_eq
    log_G = z + G.log_error(z)
    with np.errstate(all="ignore"):
        group = (G.log_derivative(z) * slope).real
        advance = np.where(cfl > 0, log_G.imag / cfl, k_eq.real * G.log_derivative(0).real)
        return np.where(kh > 0, advance / kh, group), group, np.exp(log_G.real)


def _nodal_wavenumber(stencil: Stencil, kh: Array, points: int, node: int) -> tuple[Array, Array]:
    """The complex ``k_eq h`` of one row of ``M⁻¹Q`` on ``exp(−ikx)``, and its slope."""
    from scipy.sparse.linalg import spsolve

    from irkpetsc.stencils.closures import line_matrices

    M, Q = line_matrices(stencil, points, "open", "open")
    if not 0 <= node < points:
        raise InputError(f"A grid of {points} points has nodes 0 to {points - 1}, not {node}.")
    row = Q.T @ spsolve(M.T.tocsc(), 1.0 * (np.arange(points) == node))
    reached = np.flatnonzero(abs(row) > 1e-18)
    offsets = reached - node
    waves = np.exp(-1j * np.outer(kh, offsets))
    return 1j * waves @ row[reached], waves @ (offsets * row[reached])


def _axis(values: ArrayLike, label: str) -> Array:
    axis = np.array(values, dtype=float).ravel()
    if len(axis) == 0 or not np.all((axis >= 0) & (axis < np.inf)):
        raise InputError(f"Every {label} must be finite and not negative, and there must be one.")
    return axis
