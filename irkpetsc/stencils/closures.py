"""A stencil's matrices on a finite line of unit spacing, with their rows at its two ends.

A side is ``"periodic"``; ``"even"`` or ``"odd"``, the parity about the end node of the function
that the stencil acts on; or ``"open"``, where nothing is assumed beyond the end node. Whatever
the sides, M is the identity for an explicit stencil.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np
from scipy import linalg, sparse

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError, unknown_name
from irkpetsc.stencils.interior import Stencil

SIDES = ("periodic", "even", "odd", "open")
_PARITY = {"even": 1, "odd": -1}

# Stands for a half line. The slowest tail, 0.71 ** j, is far below round-off by then.
_HALF_LINE = 160
# The weight of a closure's distance from the interior rows, against its truncation error. A
# small distance keeps the spectral radius at the interior's.
_RIDGE = 0.1
# A filter's damping of the curvature beside an open end. Without it long waves gain energy there,
# because the norm of the first derivative is not the filter's.
_CURVATURE_DAMPING = 1 / 8
# Computed coefficients below this are zeros.
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False)
class _Closure:
    """The first rows of M and Q at an open left end, and a first derivative's norm on them."""

    M: Array
    Q: Array
    norm: Array | None = None


def line_rows(
    stencil: Stencil, n: int, left: str, right: str, start: int = 0, stop: int | None = None
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Rows ``start:stop`` of M and Q on a line of ``n`` points.

    Each has shape ``(stop - start, stop - start + 2 w)``, where ``w`` is the half width, and its
    column ``k`` is point ``start - w + k``. Periodic lines are not wrapped.
    """
    points = _checked_points(stencil, n, left, right, start, stop)
    w = stencil.half_width
    matrices = []
    for is_lhs in (True, False):
        i, j, value = _entries(stencil, is_lhs, n, left, right, points)
        if j.size and (j.min() < points.start - w or j.max() >= points.stop + w):
            raise InputError(
                f"Points {points.start} to {points.stop - 1} hold only part of the closure of "
                f"{stencil.name}. A rank at an open end needs at least "
                f"{minimum_points(stencil, 'open')} points: use more points or fewer ranks."
            )
        shape = (len(points), len(points) + 2 * w)
        matrices.append(_csr(i - points.start, j - points.start + w, value, shape))
    return matrices[0], matrices[1]


def line_matrices(
    stencil: Stencil, n: int, left: str, right: str
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The whole ``n`` by ``n`` matrices M and Q, with a periodic line wrapped."""
    M, Q = (
        _csr(rows.row, (rows.col - stencil.half_width) % n, rows.data, (n, n))
        for rows in map(sparse.coo_matrix, line_rows(stencil, n, left, right))
    )
    return M, Q


def minimum_points(stencil: Stencil, side: str) -> int:
    """The fewest points a rank at such an end must own. A bounded line needs both ends' sum."""
    if side not in SIDES:
        raise unknown_name("side", side, SIDES)
    if side == "open":
        rows, columns = _open_closure(stencil).Q.shape
        return max(rows, columns - stencil.half_width)
    return stencil.half_width + (side != "periodic")


def quadrature_weights(
    stencil: Stencil, n: int, left: str, right: str, start: int = 0, stop: int | None = None
) -> Array:
    """Entries ``start:stop`` of the diagonal norm in which a first derivative sums by parts."""
    if stencil.derivative != 1:
        raise InputError("Quadrature weights belong to a first derivative.")
    points = _checked_points(stencil, n, left, right, start, stop)
    i = np.arange(points.start, points.stop)
    weights = np.ones(len(i))
    for side, depth in ((left, i), (right, n - 1 - i)):
        norm = _open_closure(stencil).norm if side == "open" else np.array([0.5])
        if side != "periodic" and norm is not None:
            weights[depth < len(norm)] = norm[depth[depth < len(norm)]]
    return weights


def _checked_points(
    stencil: Stencil, n: int, left: str, right: str, start: int, stop: int | None
) -> range:
    needed = minimum_points(stencil, left) + minimum_points(stencil, right)
    if (left == "periodic") != (right == "periodic"):
        raise InputError(f"A line is periodic at both ends or neither, not {left} and {right}.")
    needed = 1 if left == "periodic" else needed
    if n < needed:
        raise InputError(
            f"{stencil.name} with {left} and {right} ends needs at least {needed} points, "
            f"not {n}. Use more points or a narrower stencil."
        )
    stop = n if stop is None else stop
    if not 0 <= start <= stop <= n:
        raise InputError(f"Rows {start}:{stop} do not lie on a line of {n} points.")
    return range(start, stop)


def _csr(i: Array, j: Array, value: Array, shape: tuple[int, int]) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix((value, (i, j)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _entries(
    stencil: Stencil, is_lhs: bool, n: int, left: str, right: str, points: range
) -> tuple[Array, Array, Array]:
    """Row, column and value of each entry of M or Q in these rows. Repeats are to be summed."""
    row = np.array(stencil.lhs if is_lhs else stencil.rhs)
    i = np.repeat(np.arange(points.start, points.stop), len(row))
    j = i + np.tile(np.arange(len(row)) - len(row) // 2, len(points))
    value = np.tile(row, len(points))
    reversal = (-1) ** stencil.derivative

    for side, end, inward in ((left, 0, 1), (right, n - 1, -1)):
        if side in _PARITY:
            parity = _PARITY[side] * (reversal if is_lhs else 1)
            beyond = inward * (j - end) < 0
            j[beyond] = 2 * end - j[beyond]
            value[beyond] *= parity
            # An odd function is zero at the end node. Leaving out whatever is stored there makes
            # the even and odd operators exact adjoints.
            if parity < 0:
                value[(j == end) & ((i != end) | (not is_lhs))] = 0
        elif side == "open":
            closure = _open_closure(stencil)
            block = closure.M if is_lhs else closure.Q * (1 if inward > 0 else reversal)
            depth, reach = np.nonzero(np.abs(block) > _ROUND_OFF)
            rows = end + inward * depth
            kept = inward * (i - end) >= len(block)
            owned = (points.start <= rows) & (rows < points.stop)
            i = np.concatenate([i[kept], rows[owned]])
            j = np.concatenate([j[kept], end + inward * reach[owned]])
            value = np.concatenate([value[kept], block[depth, reach][owned]])
    return i, j, value


@cache
def _open_closure(stencil: Stencil) -> _Closure:
    return (_reflected_filter, _summation_by_parts, _one_sided)[stencil.derivative](stencil)


def _summation_by_parts(stencil: Stencil) -> _Closure:
    """Rows for which ``D = M^-1 Q`` has ``H D + D^T H = -e0 e0^T`` with a diagonal H.

    On the half line ``H D = T + V K V^T - e0 e0^T / 2``. T is the interior operator cut off at the
    end, and K is skew. V spans the first ``r`` points and, beyond them, the ``m`` decaying null
    vectors of M, so all but ``r + m`` rows keep the interior relation.
    """
    m, w = len(stencil.lhs) // 2, stencil.half_width
    order = min(3, stencil.order // 2)
    r = max(2 * order, w)
    rows = r + m

    beyond, T = np.hsplit(_unbounded_rows(stencil), 2)
    roots = np.roots(stencil.lhs)
    tails = roots[abs(roots) < 1] ** np.arange(_HALF_LINE - r)[:, None]
    V = linalg.block_diag(np.eye(r), np.linalg.qr(tails)[0] if m else tails)
    K, norm = _fit_to_polynomials(beyond, V, r, order)
    D = T + V @ K @ V.T
    D[0, 0] -= 0.5
    D[:r] /= norm[:, None]

    # Every row of D ends in the same tails, so m later rows cancel them. The first interior rows
    # do so with the smallest multipliers, and disturb elimination without pivoting least.
    M = np.eye(rows, rows + m)
    if m:
        tail = D[:, rows + w : rows + w + m]
        M[:, rows:] = -tail[:rows] @ np.linalg.inv(tail[rows : rows + m])
    return _Closure(M, M @ D[: rows + m, : rows + w], norm)


def _unbounded_rows(stencil: Stencil) -> Array:
    """Rows ``0:L`` and columns ``-L:L`` of ``M^-1 Q`` on the unbounded line."""
    m, centre = len(stencil.lhs) // 2, 2 * _HALF_LINE
    q = np.pad(stencil.rhs, centre - len(stencil.rhs) // 2)
    # Unlike a Fourier transform, the recurrence gets tiny entries to full relative accuracy.
    row = linalg.solve_banded((m, m), np.outer(stencil.lhs, np.ones(len(q))), q)
    return row[centre + np.arange(-_HALF_LINE, _HALF_LINE) - np.arange(_HALF_LINE)[:, None]]


def _fit_to_polynomials(beyond: Array, V: Array, r: int, order: int) -> tuple[Array, Array]:
    """K and the first ``r`` entries of H: exact to degree ``order``, and near it at the next.

    ``beyond`` holds the columns of the unbounded operator that T has lost.
    """
    size = V.shape[1]
    a, b = np.triu_indices(size, 1)
    skew = np.zeros((len(a), size, size))
    skew[range(len(a)), a, b], skew[range(len(a)), b, a] = 1, -1

    def conditions(p: int) -> Array:
        """``V^T H (D x^p - p x^(p-1)) = 0``, as a matrix on (K, H - 1) and then its right side."""
        x = np.arange(float(_HALF_LINE))
        on_K = skew @ (V.T @ x**p)
        on_H = -np.eye(size, r) * p * x[:r] ** max(p - 1, 0)
        lost = V.T @ beyond @ (x - _HALF_LINE) ** p
        lost[0] += (p == 0) / 2
        return np.column_stack([on_K.T, on_H, lost])

    exact = np.vstack([conditions(p) / r**p for p in range(order + 1)])
    unknowns = exact.shape[1] - 1
    next_term = conditions(order + 1) / factorial(order + 1)
    wanted = np.vstack([next_term, _RIDGE * np.eye(unknowns, unknowns + 1)])

    rank_tolerance = 1e-10
    solution = linalg.lstsq(exact[:, :-1], exact[:, -1], cond=rank_tolerance)[0]
    free = linalg.null_space(exact[:, :-1], rcond=rank_tolerance)
    if free.size:
        misfit = wanted[:, -1] - wanted[:, :-1] @ solution
        solution += free @ linalg.lstsq(wanted[:, :-1] @ free, misfit)[0]
    return np.tensordot(solution[:-r], skew, axes=1), 1 + solution[-r:]


def _one_sided(stencil: Stencil) -> _Closure:
    """Second differences of order 1 at the end node, 4 at the next, then centred.

    The end node's row matters only where no value is injected. One more order there lets noise
    grow without bound under diffusion alone, and two more give unstable eigenvalues. No consistent
    row is stable on a stretched grid, or in a flow that slows as it leaves: those need zero
    diffusivity at the end node.
    """
    rows = max(stencil.half_width, 2)
    widths = [3, 3 if stencil.order == 2 else 6, *(2 * i + 1 for i in range(2, rows))]
    Q = np.zeros((rows, max(widths)))
    for i, width in enumerate(widths):
        for j in range(width):
            others = np.delete(np.arange(width), j)
            # Twice the coefficient of (x - i)^2 in the Lagrange polynomial of point j.
            Q[i, j] = 2 * np.poly(others - i)[-3] / np.prod(j - others)
    M = np.eye(rows)
    if stencil.is_compact:
        # Q[0, 0] = 1 makes the first pivot of M - g Q vanish at g = 1, so row 1 removes it.
        M[0, 1] = -Q[0, 0] / Q[1, 0]
    return _Closure(M, M @ Q)


def _reflected_filter(stencil: Stencil) -> _Closure:
    """Rows of order 2 that leave the end node alone, from a reflection through its value.

    Off the end node, M and -Q stay symmetric and positive, so filtering never amplifies. Narrower
    centred filters lack that symmetry, and their powers can reach a norm of 4.
    """
    w = stencil.half_width
    M, Q = np.zeros((2, w, 2 * w))
    for matrix, row in ((M, stencil.lhs), (Q, stencil.rhs)):
        for i in range(w):
            for j, value in enumerate(row, start=i - len(row) // 2):
                matrix[i, abs(j)] += value if j >= 0 else -value
                matrix[i, 0] += 0 if j >= 0 else 2 * value
    strength = abs(np.polyval(stencil.rhs, -1))
    Q[:3, :3] -= _CURVATURE_DAMPING * strength * np.outer([1, -2, 1], [1, -2, 1])
    M[0], Q[0] = np.eye(1, 2 * w), 0
    return _Closure(M, Q)
