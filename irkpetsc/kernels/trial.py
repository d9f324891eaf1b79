"""A small kernel with a known answer, made of the instructions that the sweeps rely on."""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.errors import RunError
from irkpetsc.kernels.jit import kernel
from irkpetsc.kernels.lanes import (
    LANES,
    SQUARE,
    doubles,
    flush_subnormals,
    load,
    prefetch,
    product,
    reciprocal,
    store,
    subtract_product,
    transpose,
    zero,
)


@kernel
def _solve(diagonal: Array, lines: Array, tile: Array) -> None:
    """Gather ``lines`` into a tile, and solve for this diagonal with ones below it."""
    was = flush_subnormals(True)
    for first in range(0, LANES, SQUARE):
        prefetch(doubles(lines), first * SQUARE)
        transpose(doubles(lines), first * SQUARE, SQUARE, doubles(tile), first, LANES, False)
    latest, one = zero(tile), load(diagonal, 0)
    for row in range(SQUARE):
        rest = subtract_product(load(tile, row), one, latest)
        latest = product(reciprocal(load(diagonal, row)), rest)
        store(tile, row, latest)
    flush_subnormals(was)


def try_a_kernel() -> None:
    """Compile and run it, and raise unless its answer is right."""
    diagonal = np.arange(1.0, SQUARE + 1)
    wanted = np.arange(1.0, SQUARE * LANES + 1).reshape(SQUARE, LANES)
    lines = ((np.diag(diagonal) + np.eye(SQUARE, k=-1)) @ wanted).T.copy()
    found = np.zeros_like(wanted)
    _solve(diagonal, lines, found)
    if not np.allclose(found, wanted, rtol=1e-13, atol=0):
        raise RunError("its answer is wrong")
