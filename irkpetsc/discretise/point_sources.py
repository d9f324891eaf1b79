"""A point source on the grid: a product of weights along each axis, over the cell volume.

The weights interpolate polynomials in the point's number, so that resolved waves feel a true point.
A central derivative also carries a spurious wave, ``(-1)^j`` times a smooth envelope, and the
weights are orthogonal to that. Both hold to the stencil's order or beyond.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.chebyshev import chebvander

from irkpetsc.arrays import Array
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.points import Point
from irkpetsc.grid.geometry import Geometry
from irkpetsc.stencils.closures import line_matrices, quadrature_weights
from irkpetsc.stencils.interior import Stencil, load_stencil

if TYPE_CHECKING:
    from irkpetsc.discretise.domain import Domain

#: Moments beyond the stencil's order. With none, the source's error would dwarf the stencil's.
EXTRA_MOMENTS = 4
#: The points of a line in whose middle the closures are no longer felt.
_LONG_LINE = 160
#: Points from an open end within which its closure shapes the spurious wave.
_NEAR_END = 24


@cache
def _spurious_waves(stencil: Stencil) -> Array:
    """Columns that are ``(-1)^j`` times a polynomial, as the closure of an open end bends them.

    They are the chain ``D v[k] = v[k - 1]``, without the end row, which a condition replaces.
    """
    M, Q = (matrix.toarray() for matrix in line_matrices(stencil, _LONG_LINE, "open", "open"))
    D = np.linalg.solve(M, Q)
    # The end rows now fix the value at the end, and ask for no smooth part in the middle.
    width = 2 * stencil.order
    D[[0, -1]], D[0, 0] = 0, 1
    D[-1, _LONG_LINE // 2 :][: width + 1] = [
        math.comb(width, j) / 2**width for j in range(width + 1)
    ]
    waves = [np.linalg.solve(D, np.eye(_LONG_LINE)[0])]
    while len(waves) < stencil.order:
        waves.append(np.linalg.solve(D, np.pad(waves[-1][1:-1], 1)))
    return np.transpose(waves)


def line_weights(stencil: Stencil, n: int, sides: tuple[str, str], index: float) -> Array:
    """The delta at a fractional ``index`` on a line of ``n`` points and unit spacing."""
    moments, smoothness = stencil.order + EXTRA_MOMENTS, stencil.order
    count = moments + smoothness
    first = math.floor(index) + 1 - count // 2
    if sides[0] != "periodic" and not 0 <= first <= n - count:
        # One-sided weights are large, unless they have fewer conditions than points.
        count = min(count, n)
        first = min(max(first, 0), n - count)
        moments = min(stencil.order + 2, (count + 1) // 2)
        smoothness = min(smoothness, count - moments)
    points = np.arange(first, first + count)
    scaled = (np.append(points, index) - points.mean()) / (count / 2)
    polynomials = chebvander(scaled, moments - 1)
    spurious = polynomials[:-1, :smoothness] * (-1.0) ** points[:, None]
    end = int(2 * index > n - 1)
    depths = n - 1 - points if end else points
    if sides[end] == "open" and depths.min() < _NEAR_END:
        spurious = np.linalg.qr(_spurious_waves(stencil)[depths, :smoothness])[0]
    nearness = 1 / (1 + ((points - index) / 4) ** 2)
    conditions = np.hstack([polynomials[:-1], spurious]).T * nearness
    wanted = np.pad(polynomials[-1], (0, smoothness))
    weights = nearness * np.linalg.lstsq(conditions, wanted, rcond=None)[0]
    return np.bincount(points % n, weights, n) / quadrature_weights(stencil, n, *sides)


def at_indices(domain: Domain, indices: Sequence[float], volume: Array | float) -> Array:
    """The delta on this rank's points, each of which has a cell ``volume``.

    ``indices`` count along each axis from its first point, which may lie in a sponge layer.
    """
    grid, stencil = domain.grid, load_stencil(domain.problem.space)
    values = np.ones(grid.shape) / volume
    for a, (line, index) in enumerate(zip(grid.lines, indices, strict=True)):
        weights = line_weights(stencil, line.points, domain.sides[a][0], index)
        values *= grid.along(a, weights[grid.owned[a]])
    return values


def _fractional_index(geometry: Geometry, x: float) -> float:
    from scipy.optimize import brentq

    nodes = geometry.coordinates(geometry.window)
    nodes = np.append(nodes, [geometry.axis.end] * geometry.axis.is_periodic)
    cell = min(int(np.searchsorted(nodes, x, "right")), len(nodes) - 1) - 1
    near = np.sort(np.argsort(abs(np.arange(len(nodes)) - cell - 0.5))[:10])
    miss = Polynomial.fit(near - cell, nodes[near] - x, len(near) - 1)
    fraction = brentq(miss, 0, 1, xtol=1e-14) if miss(0) < 0 < miss(1) else float(miss(0.5) < 0)
    return float(geometry.window.start + cell + fraction)


def on_grid(domain: Domain, source: Point) -> Array:
    """The source's values on this rank's points."""
    axes = domain.problem.axes
    if len(source.position) != len(axes):
        raise Mistake(
            f"{source.origin}: a point needs a coordinate for each of the problem's axes, "
            f"which is {len(axes)}, not {len(source.position)}."
        )
    position = domain.located(source.position, f"{source.origin}: the point")
    for letter, axis, x in zip("xyz", axes, position, strict=False):
        if not axis.start <= x <= axis.end:
            raise Mistake(
                f"{source.origin}: the point has {letter} = {x:g}, outside the domain, which "
                f"runs from {axis.start:g} to {axis.end:g}."
            )
    indices = list(map(_fractional_index, domain.geometries, position))
    return at_indices(domain, indices, math.prod(domain.spacings))
