"""Banded solves along grid lines, `LANES` lines at a time.

Each kernel gathers a tile of lines into cache, works there, and scatters the result, so a field
passes through memory once.

Coefficients come as one tile for each tile of lines, shape ``(tiles, rows, LANES)``, or once for
all lines, shape ``(1, rows)``. The same code compiles for both, and for real or complex values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.kernels.jit import inlined, kernel
from irkpetsc.kernels.lanes import (
    LANES,
    add_product,
    flush_subnormals,
    load,
    product,
    reciprocal,
    store,
    subtract_product,
    zero,
)
from irkpetsc.kernels.tiles import (
    READ,
    STREAMED,
    WRITE,
    Shape,
    count_tiles,
    gather,
    locate,
    transfer,
    transfer_ends,
)


class Rows(NamedTuple):
    """A CSR matrix whose column numbers are rows of a tile."""

    starts: Array
    columns: Array
    values: Array


class Skyline(NamedTuple):
    """Row ``r`` of the factors keeps columns ``first[r]`` to ``last[r]``, from ``origin[r]`` on.

    Column ``c`` is entry ``origin[r] + c``. Left of the diagonal is L, on it the reciprocal
    pivot, and right of it U divided by the pivot. Columns in the ghost rows couple the line to
    its neighbours' solutions.

    The rows in the range ``usual`` have three entries, and Q has the five of ``usual_row`` there.
    They are the interior of the default stencil, and take a loop with no look-ups.
    """

    origin: Array
    first: Array
    last: Array
    usual: Array = np.zeros(2, np.intp)
    usual_row: Array = np.zeros(5)


@kernel
def factorise(
    m: int, pad: int, M: Rows, Q: Rows, sky: Skyline, shift: Array, weights: Array, factors: Array
) -> None:
    """Factor ``M - shift Q weights`` without pivoting, into ``factors``, which starts as zero."""
    was = flush_subnormals(True)
    one = load(np.ones(1), 0)
    for tile in range(len(factors)):
        a, L = factors[tile], weights[tile]
        for r in range(len(sky.first)):
            row, diagonal = sky.origin[r], pad + r
            for k in range(M.starts[r], M.starts[r + 1]):
                store(a, row + M.columns[k], add_product(zero(a), one, load(M.values, k)))
            for k in range(Q.starts[r], Q.starts[r + 1]):
                column = Q.columns[k]
                q = product(load(shift, 0), load(Q.values, k))
                for f in range(m):
                    at = row + column - column % m + f
                    store(a, at, subtract_product(load(a, at), q, load(L, column * m + f)))
            for k in range(max(sky.first[r], pad), diagonal):
                above, entry = sky.origin[k - pad], load(a, row + k)
                for c in range(k + 1, sky.last[k - pad] + 1):
                    store(a, row + c, subtract_product(load(a, row + c), entry, load(a, above + c)))
                store(a, row + k, product(entry, load(a, above + k)))
            pivot = reciprocal(load(a, row + diagonal))
            store(a, row + diagonal, pivot)
            for c in range(diagonal + 1, sky.last[r] + 1):
                store(a, row + c, product(pivot, load(a, row + c)))
    flush_subnormals(was)


@inlined
def _eliminate(
    pad: int, Q: Rows, sky: Skyline, a: Array, u: Array, w: Array, low: int, high: int
) -> None:
    """Each row waits for the one before, so that one is kept in registers and is used last."""
    starts, columns, values = Q
    latest = load(w, pad + low - 1)
    for r in range(np.uintp(low), np.uintp(high)):
        total, row, diagonal, first = zero(w), sky.origin[r], pad + np.intp(r), sky.first[r]
        for k in range(np.uintp(starts[r]), np.uintp(starts[r + np.uintp(1)])):
            total = add_product(total, load(values, k), load(u, columns[k]))
        if first < diagonal:
            for c in range(first, diagonal - 1):
                total = subtract_product(total, load(a, row + c), load(w, c))
            total = subtract_product(total, load(a, row + diagonal - 1), latest)
        latest = total
        store(w, diagonal, total)


@inlined
def _back_substitute(
    pad: int, sky: Skyline, a: Array, w: Array, low: int, high: int, gain: Array
) -> None:
    factor, latest = load(gain, 0), load(w, pad + high)
    for pivot in range(pad + high - 1, pad + low - 1, -1):
        row, furthest = sky.origin[np.uintp(pivot - pad)], sky.last[np.uintp(pivot - pad)]
        total = product(product(factor, load(a, row + pivot)), load(w, pivot))
        if furthest > pivot:
            for c in range(furthest, pivot + 1, -1):
                total = subtract_product(total, load(a, row + c), load(w, c))
            total = subtract_product(total, load(a, row + pivot + 1), latest)
        latest = total
        store(w, pivot, total)


@kernel
def _substitute(
    pad: int, Q: Rows, sky: Skyline, a: Array, u: Array, w: Array, low: int, high: int, gain: Array
) -> None:
    """Solve ``LU w = Q u`` on rows ``low`` to ``high``, given ``w`` around; keep ``gain w``."""
    start = min(max(sky.usual[0], low), high)
    stop, factor, q = max(min(sky.usual[1], high), start), load(gain, 0), sky.usual_row
    # A usual row's pivot is entry `corner + 3 i`, where i is its row in the tile.
    corner = sky.origin[min(start, high - 1)] - 2 * (pad + start)
    q0, q1, q2, q3, q4 = load(q, 0), load(q, 1), load(q, 2), load(q, 3), load(q, 4)
    for is_after, rows in enumerate(((low, start), (stop, high))):
        _eliminate(pad, Q, sky, a, u, w, rows[0], rows[1])
        latest = load(w, pad + start - 1)
        for i in range(pad + start, pad + (start if is_after else stop)):
            total = add_product(product(q0, load(u, i - 2)), q1, load(u, i - 1))
            total = add_product(add_product(total, q2, load(u, i)), q3, load(u, i + 1))
            total = add_product(total, q4, load(u, i + 2))
            latest = subtract_product(total, load(a, corner + 3 * i - 1), latest)
            store(w, i, latest)
    for ghost in range(pad + high, sky.last[high - 1] + 1):
        store(w, ghost, product(factor, load(w, ghost)))
    for is_before, rows in enumerate(((stop, high), (low, start))):
        _back_substitute(pad, sky, a, w, rows[0], rows[1], gain)
        latest = load(w, pad + stop)
        for i in range(pad + (start if is_before else stop) - 1, pad + start - 1, -1):
            total = product(product(factor, load(a, corner + 3 * i)), load(w, i))
            latest = subtract_product(total, load(a, corner + 3 * i + 1), latest)
            store(w, i, latest)


@kernel
def _weigh(
    shape: Shape, m: int, count: int, L: Array, scale: Array, keep: bool, w: Array, u: Array
) -> None:
    """Put ``scale L w`` in ``u``, or with ``keep`` add it. ``L`` is ``count`` by ``m``."""
    factor, points = load(scale, 0), range(shape.ghosts, shape.ghosts + shape.points)
    if m == count == 1:
        for i in points:
            total = product(load(L, i), load(w, i))
            store(u, i, add_product(load(u, i) if keep else zero(u), factor, total))
        return
    for i in points:
        for row in range(i * count, (i + 1) * count):
            total = product(load(L, row * m), load(w, i * m))
            for f in range(1, m):
                total = add_product(total, load(L, row * m + f), load(w, i * m + f))
            store(u, row, add_product(load(u, row) if keep else zero(u), factor, total))


@kernel
def solve_tips(
    shape: Shape,
    Q: Rows,
    sky: Skyline,
    factors: Array,
    sources: Array,
    halo: Array,
    beyond: Array,
    depth: int,
    reach: int,
    u: Array,
    w: Array,
    tips: Array,
) -> None:
    """The first and last rows of each line's solution, given its values ``beyond`` the ends.

    Only ``depth`` points at each end are solved for. No row reaches further than ``reach`` points.
    """
    was = flush_subnormals(True)
    n, m, width = shape.points, sources.shape[1], tips.shape[1]
    pad, end = shape.ghosts * m, (shape.ghosts + n) * m
    one = np.ones(1, w.dtype)
    for tile in range(len(sources) * count_tiles(shape)):
        a = factors[tile % len(factors)]
        transfer_ends(shape, tile, beyond, w, (pad - width, end), READ)
        for window in range(1 if depth == n else 2):
            low = window * (n - depth)
            span = max(low - reach, 0), min(low + depth + reach, n)
            gather(shape, tile, sources, halo, u, span)
            for row in range(span[0] * m, span[1] * m):
                store(w, pad + row, zero(w))
            _substitute(pad, Q, sky, a, u, w, low * m, (low + depth) * m, one)
        transfer_ends(shape, tile, tips, w, (pad, end - width), WRITE)
    flush_subnormals(was)


@kernel
def sweep(
    shape: Shape,
    Q: Rows,
    sky: Skyline,
    factors: Array,
    sources: Array,
    halo: Array,
    beyond: Array,
    weights: Array,
    scales: Array,
    targets: Array,
    keep: bool,
    modes: Array,
    u: Array,
    w: Array,
) -> None:
    """Solve for ``w`` and put ``scale weights w`` in the targets. Each copy has a scale and a mode.

    With ``keep`` the sources are added to it. Empty ``weights`` stand for one, without ``keep``,
    which saves a pass over each tile. The full tiles of a `STREAMED` copy are left alone.
    """
    was = flush_subnormals(True)
    n, m, count, width = shape.points, sources.shape[1], targets.shape[1], beyond.shape[1]
    pad, end = shape.ghosts * m, (shape.ghosts + n) * m
    is_plain, one, tiles = weights.size == 0, np.ones_like(scales), count_tiles(shape)
    for copy, mode in enumerate(modes):
        scale = scales[copy:]
        gain = scale if is_plain else one
        for own in range(tiles):
            if mode == STREAMED and locate(shape, own)[1] == LANES:
                continue
            tile = copy * tiles + own
            gather(shape, tile, sources, halo, u, (0, n))
            transfer_ends(shape, tile, beyond, w, (pad - width, end), READ)
            _substitute(pad, Q, sky, factors[own % len(factors)], u, w, np.intp(0), n * m, gain)
            if not is_plain:
                _weigh(shape, m, count, weights[own % len(weights)], scale, keep, w, u)
            transfer(shape, tile, targets, w if is_plain else u, (0, n), mode)
    flush_subnormals(was)


@kernel
def mix(matrices: Array, known: Array, result: Array) -> None:
    """``result[:, line] = matrices[:, :, line] @ known[:, line]``; one matrix may serve all."""
    for i in range(len(result)):
        row = result[i]
        row[:] = 0.0
        for j in range(len(known)):
            entries, values = matrices[i, j], known[j]
            if len(entries) == 1:
                entry = entries[0]
                for line in range(len(row)):
                    row[line] += entry * values[line]
            else:
                for line in range(len(row)):
                    row[line] += entries[line] * values[line]
