"""The two passes of Anderson's acceleration through its history, which is in single precision.

``changes`` and ``moves`` are rings. Between iterations, the slot after the newest holds half of its
next entry: the last correction in ``changes``, and in ``moves`` what the last step left out of it.
Row ``k`` of a vector of doubles is weighed by ``weights[k % len(weights)]``.
"""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.kernels.jit import kernel, summing_kernel

#: Values handled at a time, so that each passes through memory once.
BLOCK = 1024


@summing_kernel
def record(
    correction: Array, weights: Array, slot: int, changes: Array, moves: Array, products: Array
) -> None:
    """Complete ``slot``. Add the changes' products with it, and with the correction."""
    (rows, length), kept = correction.shape, products.shape[1]
    newest = np.empty(BLOCK, np.float32)
    for row in range(rows):
        weight = weights[row % len(weights)]
        for start in range(0, length, BLOCK):
            given, first = correction[row, start : start + BLOCK], row * length + start
            change, move, count = changes[slot, first:], moves[slot, first:], len(given)
            for i in range(count):
                newest[i] = weight * given[i]
            for i in range(count if kept else 0):
                change[i], move[i] = newest[i] - change[i], newest[i] - move[i]
            for k in range(kept):
                other, with_change, with_newest = changes[k, first:], np.float32(0), np.float32(0)
                for i in range(count):
                    with_change += other[i] * change[i]
                    with_newest += other[i] * newest[i]
                products[0, k] += with_change
                products[1, k] += with_newest
            following = changes[(slot + 1) % len(changes), first:]
            for i in range(count):
                following[i] = newest[i]


@kernel
def advance(
    K: Array, weights: Array, slot: int, changes: Array, moves: Array, shares: Array
) -> None:
    """Subtract from K the recorded correction, less these shares of the moves."""
    (rows, length), following = K.shape, (slot + 1) % len(changes)
    extra = np.empty(BLOCK, np.float32)
    for row in range(rows):
        unit = 1 / weights[row % len(weights)]
        for start in range(0, length, BLOCK):
            slopes, first = K[row, start : start + BLOCK], row * length + start
            for i in range(len(slopes)):
                extra[i] = 0
            for k in range(len(shares)):
                share, move = np.float32(shares[k]), moves[k, first:]
                for i in range(len(slopes)):
                    extra[i] += share * move[i]
            newest, left_out = changes[following, first:], moves[following, first:]
            for i in range(len(slopes)):
                left_out[i] = extra[i]
                slopes[i] -= unit * (newest[i] - extra[i])
