"""Anderson's acceleration of a fixed-point iteration (Walker & Ni, SIAM J. Numer. Anal. 49, 2011).

On a linear problem it converges as GMRES does, but it needs no products with the Jacobian.
"""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.stepping.base import TSProblem

#: Earlier iterations that are kept. Single precision serves, since later ones correct its errors.
DEPTH = 6
_RIDGE = 1e-6


class Anderson:
    def __init__(self, problem: TSProblem, stages: int) -> None:
        self._problem, size = problem, stages * problem.local_size
        #: Differences between successive corrections, and then the newest correction itself.
        self._corrections = np.empty((DEPTH + 1, size), np.float32)
        #: Differences between successive corrected iterates.
        self._moves = np.empty((DEPTH, size), np.float32)
        self._gram = np.zeros((DEPTH, DEPTH))
        self._extra, self._step = np.empty((2, size), np.float32)

    def begin(self, weights: Array) -> None:
        """``weights`` broadcast against corrections, and bring the first to a size near one."""
        self._weights, self._count = weights, 0

    def accelerate(self, correction: Array) -> None:
        """Turn a correction into the step to take. Collective."""
        changes, moves, extra = self._corrections, self._moves, self._extra
        newest, slot, kept = changes[DEPTH], (self._count - 1) % DEPTH, min(self._count, DEPTH)
        self._count += 1
        if kept:
            np.negative(newest, out=changes[slot])
        np.multiply(
            correction, self._weights, out=newest.reshape(correction.shape), casting="same_kind"
        )
        if not kept:
            extra.fill(0)
            return
        changes[slot] += newest
        np.subtract(newest, extra, out=moves[slot])
        products = np.array([changes[:kept] @ changes[slot], changes[:kept] @ newest], float)
        self._gram[slot, :kept], wanted = self._problem.totals(products)
        self._gram[:kept, slot] = self._gram[slot, :kept]
        gram = self._gram[:kept, :kept]
        regular = gram + np.diag(_RIDGE * np.diag(gram) + np.finfo(np.float32).tiny)
        shares = np.linalg.solve(regular, wanted) if np.isfinite(regular).all() else 0 * wanted
        np.dot(shares.astype(np.float32), moves[:kept], out=extra)
        np.subtract(newest, extra, out=self._step)
        np.multiply(self._step.reshape(correction.shape), 1 / self._weights, out=correction)
