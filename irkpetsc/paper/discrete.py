"""The error that a linear case must have, worked out with none of the solver's code.

Only the problem's data and the coefficients of the schemes are shared with a run.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.equations import Advection, Problem
from irkpetsc.paper.exhibits import Case
from irkpetsc.schemes import Tableau, load_tableau
from irkpetsc.stencils.interior import load_stencil


def discrete_error(case: Case, tableau: Tableau | None = None) -> float:
    """The RMS error of the fully discrete solution, with ``tableau`` if not the case's scheme."""
    problem, tableau = case.load(), tableau or load_tableau(case.scheme)
    if problem.axes:
        return _advection_error(problem, tableau, case)
    omega, k = problem.parameters["omega"], problem.parameters.get("k")
    if k is None:
        J = np.array([[0, -omega], [omega, 0]])
        u = _dense_steps(tableau, J, lambda t: [0, 0], np.array([1.0, 0.0]), case)
        return float(abs(complex(*u) - np.exp(1j * omega * case.time)))

    def forcing(t: float) -> list[float]:
        return [0, (k**2 - omega**2) * np.sin(omega * t)]

    u = _dense_steps(tableau, np.array([[0, 1], [-(k**2), 0]]), forcing, np.array([0, omega]), case)
    return float(abs(u[0] - np.sin(omega * case.time)))


def _dense_steps(
    tableau: Tableau, J: Array, forcing: Callable[[float], list[float]], u: Array, case: Case
) -> Array:
    """Integrate ``u' = J u + forcing(t)``, solving for all stages of a step together."""
    coupled = np.eye(tableau.stages * len(u)) - case.dt * np.kron(tableau.A, J)
    for step in range(case.steps):
        right = np.concatenate([J @ u + forcing((step + c) * case.dt) for c in tableau.c])
        u = u + case.dt * tableau.b @ np.linalg.solve(coupled, right).reshape(-1, len(u))
    return u


def _advection_error(problem: Problem, tableau: Tableau, case: Case) -> float:
    """By Fourier analysis. A bounded axis is wrapped round, since no wave reaches its ends."""
    (advection,) = problem.terms
    assert isinstance(advection, Advection)
    stencil = load_stencil(case.space or problem.space)
    coordinates, z = [], np.zeros(())
    for a, axis in enumerate(problem.axes):
        x, h = np.linspace(axis.start, axis.end, axis.points, not axis.is_periodic, retstep=True)
        kh = 2 * np.pi * np.fft.fftfreq(axis.points, 1.0)
        derivative = _symbol(stencil.rhs, kh) / _symbol(stencil.lhs, kh) / h
        z = np.add.outer(z, -case.dt * advection.components[a] * derivative)
        coordinates.append(x)
    # G(z) = det(I - z (A - 1 b)) / det(I - z A)
    P, Q = (np.poly(M)[::-1] for M in (tableau.A - tableau.b, tableau.A))
    G = np.polyval(P, z) / np.polyval(Q, z)
    mesh = np.meshgrid(*coordinates, indexing="ij", sparse=True)
    u = np.fft.ifftn(G**case.steps * np.fft.fftn(problem.exact(0.0, *mesh))).real
    return float(np.sqrt(np.mean((u - problem.exact(case.time, *mesh)) ** 2)))


def _symbol(row: tuple[float, ...], kh: Array) -> Array:
    return np.exp(1j * np.outer(kh, np.arange(len(row)) - len(row) // 2)) @ row
