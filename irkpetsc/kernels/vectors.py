"""Sums of long vectors, in one pass through memory."""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array, read_only
from irkpetsc.kernels.jit import kernel
from irkpetsc.kernels.lanes import LANES, add_product, load, load_at, product, store_at, zero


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


@kernel
def _accumulate(
    u: Array, keep: float, change: Array, weight: float, slope: Array, out: Array
) -> None:
    # Lanes, because the compiler would not vectorise a loop in which `out` may be `u`.
    n, factors = len(u), np.array([keep, weight, 1.0])
    like = zero(factors)
    for i in range(0, n - LANES + 1, LANES):
        total = product(load(factors, 1), load_at((slope.ctypes.data,), i, like))
        if keep:
            total = add_product(total, load(factors, 0), load_at((change.ctypes.data,), i, like))
        store_at((change.ctypes.data,), i, total)
        store_at(
            (out.ctypes.data,),
            i,
            add_product(load_at((u.ctypes.data,), i, like), load(factors, 2), total),
        )
    for i in range(n - n % LANES, n):
        change[i] = weight * slope[i] + (keep * change[i] if keep else 0.0)
        out[i] = u[i] + change[i]


def accumulate(
    u: Array, keep: float, change: Array, weight: float, slope: Array, out: Array
) -> None:
    """``change = keep change + weight slope``, and then ``out = u + change``."""
    _accumulate(read_only(u), keep, change, weight, slope, out)
