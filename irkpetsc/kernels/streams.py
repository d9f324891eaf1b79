"""A sweep along a slow axis that runs through whole rows, with no tiles.

Gathering a tile visits a new page for every point. On a large grid that outruns the processor's
table of pages, and costs more than a second pass through memory does. This sweep is for one field
whose lines are all alike, and it keeps ``w`` in the result.
"""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.kernels.banded import Rows, Skyline
from irkpetsc.kernels.jit import inlined, kernel
from irkpetsc.kernels.lanes import (
    LANES,
    add_product,
    flush_subnormals,
    load,
    load_at,
    prefetch_at,
    product,
    store_at,
    subtract_product,
    zero,
)
from irkpetsc.kernels.tiles import STREAMED, Shape

#: The most lines swept together, so that a stencil's rows stay in cache.
STRIP = 2048


def suits_streaming(shape: Shape) -> bool:
    """Where it measures faster than tiles: long rows, and long lines or a narrow stencil."""
    return shape.inner >= 256 and (shape.points >= 768 or shape.ghosts <= 2)


@kernel
def _addresses(shape: Shape, copy: int, plane: int, places: Array, ends: Array) -> Array:
    """Where the real and imaginary parts of each row start, ghost rows included."""
    outer, points, inner, ghosts = shape
    table, width = np.zeros((points + 2 * ghosts, 2), np.intp), ends.shape[1]
    for part in range(places.shape[2]):
        first = places[copy, 0, part] + 8 * plane * points * inner
        for i in range(points):
            table[ghosts + i, part] = first + 8 * i * inner
        for i in range(width):
            for side, row in enumerate((ghosts - width + i, ghosts + points + i)):
                start = np.intp(ends[side, i, part].ctypes.data)
                table[row, part] = start + 8 * (copy * outer + plane) * inner
    return table


@inlined
def _place(table: Array, row: int) -> tuple[int, int]:
    return table[np.uintp(row), 0], table[np.uintp(row), 1]


@kernel
def stream(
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
    reach: int,
) -> None:
    """What `banded.sweep` leaves alone. No row reaches further than ``reach``."""
    was = flush_subnormals(True)
    starts, columns, values = Q
    origin, first, last = sky[:3]
    a, L, pad, n = factors[0], weights[0], shape.ghosts, shape.points
    nought, lines = zero(scales), shape.inner - shape.inner % LANES
    is_plain = weights.size == 0
    gains = scales if is_plain else np.ones_like(scales)
    for copy, plane in np.ndindex(len(modes), shape.outer):
        if modes[copy] != STREAMED:
            continue
        gain = load(gains, copy)
        u = _addresses(shape, copy, plane, sources, halo)
        w = _addresses(shape, copy, plane, targets, beyond)
        for left in range(0, lines, STRIP):
            strip = range(left, min(left + STRIP, lines), LANES)
            for r in range(n):
                row, entries, before = origin[r], range(starts[r], starts[r + 1]), first[r]
                here = _place(w, pad + r)
                coming = _place(u, min(2 * pad + r + 1, len(u) - 1)), _place(w, pad + r + 1)
                for j in strip:
                    prefetch_at(coming[0], j, nought)
                    prefetch_at(coming[1], j, nought)
                    total = nought
                    for k in entries:
                        x = load_at(_place(u, columns[np.uintp(k)]), j, nought)
                        total = add_product(total, load(values, k), x)
                    for c in range(before, pad + r):
                        x = load_at(_place(w, c), j, nought)
                        total = subtract_product(total, load(a, row + c), x)
                    store_at(here, j, total)
            for ghost in range(pad + n, last[n - 1] + 1):
                here = _place(w, ghost)
                for j in strip:
                    store_at(here, j, product(gain, load_at(here, j, nought)))
            for r in range(n - 1, -1 - reach, -1):
                if r >= 0:
                    row, after, here = origin[r], last[r], _place(w, pad + r)
                    pivot = product(gain, load(a, row + pad + r))
                    earlier = _place(w, pad + r - 1)
                    for j in strip:
                        prefetch_at(earlier, j, nought)
                        total = product(pivot, load_at(here, j, nought))
                        for c in range(after, pad + r, -1):
                            x = load_at(_place(w, c), j, nought)
                            total = subtract_product(total, load(a, row + c), x)
                        store_at(here, j, total)
                # The row that no other still needs is weighed in place.
                if r + reach < n and not is_plain:
                    done = pad + r + reach
                    factor = product(load(scales, copy), load(L, done))
                    here, source = _place(w, done), _place(u, done)
                    for j in strip:
                        base = load_at(source, j, nought) if keep else nought
                        store_at(here, j, add_product(base, factor, load_at(here, j, nought)))
    flush_subnormals(was)
