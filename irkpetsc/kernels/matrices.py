"""Many small matrices at once: one for each point, or for each Fourier mode."""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.kernels.jit import kernel
from irkpetsc.kernels.lanes import LANES, add_product, load, product, store, subtract_product, zero


@kernel
def _invert(matrices: Array) -> None:
    """In place, by Gauss-Jordan elimination. LAPACK spends longer on the call than this does."""
    n = matrices.shape[1]
    pivots = np.empty(n, np.intp)
    for A in matrices:
        for k in range(n):
            best, largest = k, 0.0
            for i in range(k, n):
                size = abs(A[i, k].real) + abs(A[i, k].imag)
                best, largest = (i, size) if size > largest else (best, largest)
            pivots[k] = best
            for j in range(n):
                A[k, j], A[best, j] = A[best, j], A[k, j]
            scaled = A[k, k] * (1 / largest)
            reciprocal = scaled.conjugate() * (1 / (largest * (scaled.real**2 + scaled.imag**2)))
            A[k, k] = 1
            for j in range(n):
                A[k, j] *= reciprocal
            for i in range(n):
                if i != k:
                    factor, A[i, k] = A[i, k], 0
                    for j in range(n):
                        A[i, j] -= factor * A[k, j]
        for k in range(n - 1, -1, -1):
            for i in range(n):
                A[i, k], A[i, pivots[k]] = A[i, pivots[k]], A[i, k]


def inverted(matrices: Array) -> Array:
    """Of each matrix in the last two axes. NaN where there is none, which fails the solve."""
    if matrices.shape[-1] == 1:
        with np.errstate(all="ignore"):
            return 1 / matrices
    result = np.array(matrices, complex, order="C")
    _invert(result.reshape(-1, *result.shape[-2:]))
    return result if matrices.dtype.kind == "c" else result.real


def packed(matrices: Array) -> Array:
    """Matrices shaped (copies, modes, i, j), as `multiply_modes` takes them: `LANES` a row."""
    copies, count, n, _ = matrices.shape
    tiles = np.zeros((-(-count // LANES) * LANES, copies, n * n), complex)
    tiles[:count] = matrices.reshape(copies, count, -1).swapaxes(0, 1)
    parts = np.moveaxis(tiles.view(float).reshape(len(tiles) // LANES, LANES, -1), 1, -1)
    return (
        np.ascontiguousarray(parts)
        .reshape(len(parts), -1)
        .view(complex)
        .reshape(len(parts), -1, LANES)
    )


@kernel
def multiply_modes(matrices: Array, fields: int, modes: Array) -> None:
    """In place, on real and imaginary parts side by side, shaped (fields, 2 modes).

    With two sets of matrices, there are twice the fields: R and then I. The first set acts on
    ``R + iI``, and the second on ``R - iI``.
    """
    n, count, is_pair = fields, modes.shape[1] // 2, len(modes) > fields
    given, found = (
        np.zeros((len(modes), LANES), np.complex128),
        np.zeros((len(modes), LANES), np.complex128),
    )
    x, y = given.view(np.float64), found.view(np.float64)
    factors = np.array([1j, 0.5, 0.5j])
    i, half, half_i = load(factors, 0), load(factors, 1), load(factors, 2)
    for tile, A in enumerate(matrices):
        lanes = min(LANES, count - tile * LANES)
        for f in range(len(modes)):
            row = modes[f, 2 * tile * LANES :]
            for k in range(lanes):
                x[f, k], x[f, LANES + k] = row[2 * k], row[2 * k + 1]
        for f in range(n if is_pair else 0):
            real, imaginary = load(given, f), load(given, n + f)
            store(given, f, add_product(real, i, imaginary))
            store(given, n + f, subtract_product(real, i, imaginary))
        for f in range(len(modes)):
            total, first = zero(given), 0 if f < n else n
            for j in range(n):
                total = add_product(total, load(A, f * n + j), load(given, first + j))
            store(found, f, total)
        for f in range(n if is_pair else 0):
            plus, minus = load(found, f), load(found, n + f)
            store(found, f, add_product(product(half, plus), half, minus))
            store(found, n + f, subtract_product(product(half_i, minus), half_i, plus))
        for f in range(len(modes)):
            row = modes[f, 2 * tile * LANES :]
            for k in range(lanes):
                row[2 * k], row[2 * k + 1] = y[f, k], y[f, LANES + k]
