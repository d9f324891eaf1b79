"""Sums of long vectors, in one pass through memory."""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array, read_only
from irkpetsc.kernels.jit import kernel
from irkpetsc.kernels.lanes import LANES, add_product, load, load_at, store_at, zero


@kernel
def _combine(u: Array, weights: Array, slopes: Array, out: Array) -> None:
    n, like = len(u), zero(weights)
    first, stride = np.intp(slopes.ctypes.data), slopes.strides[0]
    for i in range(0, n - LANES + 1, LANES):
        total = load_at((u.ctypes.data,), i, like)
        for j in range(len(weights)):
            if weights[j]:
                slope = load_at((first + j * stride,), i, like)
                total = add_product(total, load(weights, j), slope)
        store_at((out.ctypes.data,), i, total)
    for i in range(n - n % LANES, n):
        out[i] = u[i]
        for j in range(len(weights)):
            if weights[j]:
                out[i] += weights[j] * slopes[j, i]


def combine(u: Array, weights: Array, slopes: Array, out: Array) -> None:
    """``out = u + Σ weights[j] slopes[j]``, over as many slopes as there are weights."""
    # Numba would compile once for read-only arrays, and again for writable ones.
    _combine(read_only(u), weights, slopes, out)
