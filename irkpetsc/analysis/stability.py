"""Stability and structure of a tableau, each to the precision of ten printed digits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyroots, polysub, polyval

from irkpetsc.analysis.amplification import amplification
from irkpetsc.arrays import Array
from irkpetsc.schemes.splitting import Splitting
from irkpetsc.schemes.tableau import Tableau
from irkpetsc.schemes.trees import TOLERANCE


@dataclass(frozen=True, eq=False)
class StabilityRegion:
    """``amplification[j, i]`` is ``|G(real[i] + imaginary[j] i)|``."""

    tableau: Tableau
    real: Array
    imaginary: Array
    amplification: Array
    poles: Array
    zeros: Array


def stability_region(tableau: Tableau) -> StabilityRegion:
    """``|G|`` on a square about the origin that holds the poles, zeros and any closed boundary."""
    G = amplification(tableau)
    sizes = abs(np.append(G.poles, G.zeros))
    reach = max(2.0, sizes[sizes * TOLERANCE < 1].max(initial=0))
    turns = np.exp(1j * np.linspace(0, np.pi, 60))
    boundary = max(abs(polyroots(polysub(G.P, turn * G.Q))).max(initial=0) for turn in turns)
    if abs(amplification_at_infinity(tableau) - 1) > 0.1:
        reach = max(reach, boundary)
    axis = 1.15 * reach * np.linspace(-1, 1, 400)
    modulus = abs(tableau.stability_function(axis + 1j * axis[:, None]))
    return StabilityRegion(tableau, axis, axis, modulus, poles(tableau), G.zeros)


def damping_polynomial(tableau: Tableau) -> Array:
    """``|Q(iσ)|² − |P(iσ)|²`` in powers of σ²: positive where the scheme damps a wave."""
    P, Q = (np.pad(p, (0, tableau.stages + 1 - len(p))) for p in tableau.stability_polynomials)
    signs = (-1.0) ** np.arange(len(P))
    damping = polysub(np.convolve(Q, signs * Q), np.convolve(P, signs * P))[::2]
    damping = np.pad(damping, (0, len(P) - len(damping))) * signs
    terms = (np.convolve(abs(Q), abs(Q)) + np.convolve(abs(P), abs(P)))[::2]
    return np.where(abs(damping) > TOLERANCE * terms, damping, 0.0)


def is_non_dissipative(tableau: Tableau) -> bool:
    """``|G| = 1`` for every undamped wave."""
    return not damping_polynomial(tableau).any()


def explicit_limit(tableau: Tableau) -> float:
    """The σ up to which no undamped wave grows; infinite if none ever does."""
    if isinstance(tableau, Splitting):
        return tableau.limit
    damping = np.trim_zeros(damping_polynomial(tableau))
    if len(damping) == 0:
        return np.inf
    roots = polyroots(damping)
    edges = np.append(0.0, np.sort(roots[(roots.imag == 0) & (roots.real > 0)].real))
    between = np.append((edges[:-1] + edges[1:]) / 2, 2 * edges[-1] + 1)
    # A double root, where |G| only touches 1, may come out as two with round-off between them.
    grows = polyval(between, damping) < -1e-12 * polyval(between, abs(damping))
    return float(np.sqrt(edges[grows][0])) if grows.any() else np.inf


def poles(tableau: Tableau) -> Array:
    """The poles of the stability function, less those that a zero cancels."""
    G = amplification(tableau)
    remaining = list(G.poles[abs(G.poles) * TOLERANCE < 1])
    for zero in G.zeros:
        distances = abs(np.array(remaining) - zero)
        if remaining and distances.min() <= TOLERANCE * abs(zero):
            remaining.pop(int(distances.argmin()))
    return np.sort_complex(np.array(remaining, dtype=complex))


def amplification_at_infinity(tableau: Tableau) -> float:
    """``|G(∞)|``: what one step leaves of an infinitely stiff mode."""
    return float(abs(tableau.stability_function(np.inf)))


def is_a_stable(tableau: Tableau) -> bool:
    """``|G| ≤ 1`` on the imaginary axis, and there is no pole to its left."""
    return explicit_limit(tableau) == np.inf and bool(np.all(poles(tableau).real > 0))


def is_l_stable(tableau: Tableau) -> bool:
    """A-stable, with ``G(∞) = 0``."""
    return is_a_stable(tableau) and amplification_at_infinity(tableau) <= TOLERANCE


def _energy_matrix(tableau: Tableau) -> Array:
    """``bᵢaᵢⱼ + bⱼaⱼᵢ − bᵢbⱼ``, the form by which a step changes a quadratic invariant."""
    weighted = tableau.b[:, None] * tableau.A
    return weighted + weighted.T - np.outer(tableau.b, tableau.b)


def is_algebraically_stable(tableau: Tableau) -> bool:
    """Solutions of a dissipative nonlinear problem never move apart, whatever the step."""
    smallest = min(tableau.b.min(), np.linalg.eigvalsh(_energy_matrix(tableau))[0])
    return bool(smallest >= -TOLERANCE)


def is_symplectic(tableau: Tableau) -> bool:
    """Every quadratic invariant is kept, in nonlinear problems too."""
    return bool(abs(_energy_matrix(tableau)).max() <= TOLERANCE)


def is_symmetric(tableau: Tableau) -> bool:
    """A step backwards undoes a step forwards: the adjoint is the scheme with stages renumbered."""
    A, b = tableau.A, tableau.b
    adjoint = b - A
    fits = (abs(b[:, None] - b) <= TOLERANCE) & (
        abs(tableau.c[:, None] + tableau.c - 1) <= TOLERANCE
    )

    def extends(partners: list[int]) -> bool:
        n = len(partners)
        if n and abs(adjoint[np.ix_(partners, partners)] - A[:n, :n]).max() > TOLERANCE:
            return False
        return n == len(b) or any(
            extends([*partners, int(j)]) for j in np.flatnonzero(fits[n]) if j not in partners
        )

    return extends([])
