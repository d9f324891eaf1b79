"""Many small matrices at once: one for each point, or for each Fourier mode."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from irkpetsc.arrays import Array
from irkpetsc.kernels.jit import inlined, kernel
from irkpetsc.kernels.lanes import (
    LANES,
    add_product,
    flush_subnormals,
    load,
    load_pairs,
    product,
    store,
    store_pairs,
)


@kernel
def _invert(matrices: Array, units: Array, groups: Array) -> None:
    """In place, by Gauss-Jordan elimination. LAPACK spends longer on the call than this does."""
    n = matrices.shape[1]
    pivots, weights = np.empty(n, np.intp), np.empty(n)
    for A in matrices:
        for k in range(n):
            weights[k] = 1 / units[k]
        for k in range(n):
            best, largest = k, 0.0
            for i in range(k, n):
                size = (
                    (groups[i] == groups[k]) * weights[i] * (abs(A[i, k].real) + abs(A[i, k].imag))
                )
                best, largest = (i, size) if size > largest else (best, largest)
            pivots[k], largest, weights[best] = best, largest / weights[best], weights[k]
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
    each = result.reshape(-1, *result.shape[-2:])
    # Pivots that were chosen by raw size would let a field's round-off swamp a far smaller one.
    # So they are chosen in balanced units, among the fields that act on one another both ways.
    sizes = np.nan_to_num(abs(each[:: len(each) // 64 | 1]).max(axis=0), posinf=0)
    groups = connected_components(sizes > 0, connection="strong")[1]
    _invert(each, scipy.linalg.lapack.dgebal(sizes, scale=True)[3], groups)
    return result if matrices.dtype.kind == "c" else result.real


def packed(matrices: Array, dtype: type) -> Array:
    """Matrices shaped (sets, modes, i, j), as `multiply_modes` takes them: `LANES` a row."""
    sets, count, n, _ = matrices.shape
    tiles: Array = np.zeros((-(-count // LANES) * LANES, sets, n * n), dtype)
    tiles[:count] = matrices.reshape(sets, count, -1).swapaxes(0, 1)
    parts = tiles.view(tiles.real.dtype).reshape(len(tiles) // LANES, LANES, -1).swapaxes(1, 2)
    return parts.copy().reshape(len(parts), -1).view(dtype).reshape(len(parts), -1, LANES)


@inlined
def _aligned_tile(rows: int) -> Array:
    space = np.empty(rows * LANES + 4, np.complex128)
    start = -np.intp(space.ctypes.data) % 64 // 16
    return space[start : start + rows * LANES].reshape(rows, LANES)


@inlined
def _mix_stages(weights: Array, stages: int, given: Array, found: Array) -> None:
    n = len(given) // stages
    for i in range(stages):
        for f in range(n):
            total = product(load(weights, i * stages), load(given, f))
            for j in range(1, stages):
                total = add_product(total, load(weights, i * stages + j), load(given, j * n + f))
            store(found, i * n + f, total)


@kernel
def multiply_modes(matrices: Array, stages: int, into: Array, back: Array, modes: Array) -> None:
    """In place, on modes shaped (stages × fields, modes).

    The flattened matrix ``into`` combines the stages, each combination is multiplied by its own
    set of matrices, and ``back`` combines the results.
    """
    was = flush_subnormals(True)
    (rows, count), n = modes.shape, len(modes) // stages
    x, y = _aligned_tile(rows), _aligned_tile(rows)
    rest = np.zeros((rows, LANES), modes.dtype)
    for tile, A in enumerate(matrices):
        lanes = min(LANES, count - tile * LANES)
        source, start, stride = (modes, tile * LANES, count) if lanes == LANES else (rest, 0, LANES)
        for row in range(rows):
            for k in range(lanes % LANES):
                rest[row, k] = modes[row, tile * LANES + k]
            store(x, row, load_pairs(source, start + row * stride))
        _mix_stages(into, stages, x, y)
        for first in range(0, rows, n):
            for row in range(first, first + n):
                total = product(load(A, row * n), load(y, first))
                for j in range(1, n):
                    total = add_product(total, load(A, row * n + j), load(y, first + j))
                store(x, row, total)
        _mix_stages(back, stages, x, y)
        for row in range(rows):
            store_pairs(source, start + row * stride, load(y, row))
            for k in range(lanes % LANES):
                modes[row, tile * LANES + k] = rest[row, k]
    flush_subnormals(was)
