"""Moving `LANES` grid lines at a time between fields and a tile that stays in cache.

The ``m`` fields of a system are interleaved along the line: field ``f`` at point ``i`` is row
``(ghosts + i) m + f`` of a tile. The halo, the tips and the values beyond a line's ends are
*ends*, with shape ``(side, row, part, line)``.

Fields are given by their *places*: addresses, shaped ``(copy, field, part)``. One call takes
several copies of a system, whose lines follow one another in the ends.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.kernels.jit import inlined, kernel
from irkpetsc.kernels.lanes import LANES, SQUARE, doubles, doubles_at, move, prefetch, transpose

#: Rows between a prefetch and its use: enough to cover the latency of main memory.
AHEAD = 16
# Numba would compile a function again for each Python literal passed to it, but not for these.
READ, WRITE, ADD, STREAMED = np.arange(4)
_ONE, _WIDTH = np.intp(1), np.intp(LANES)

Pointer = Any


class Shape(NamedTuple):
    """A field seen as ``(outer, points, inner)``, with its lines along the middle index."""

    outer: int
    points: int
    inner: int
    ghosts: int


@kernel
def count_tiles(shape: Shape) -> int:
    if shape.inner == 1:
        return -(-shape.outer // LANES)
    return shape.outer * -(-shape.inner // LANES)


@kernel
def locate(shape: Shape, tile: int) -> tuple[int, int, int]:
    """A tile's first line, its number of lines, and where in a field it starts."""
    if shape.inner == 1:
        line = tile * LANES
        return line, min(LANES, shape.outer - line), line * shape.points
    plane, column = divmod(tile, -(-shape.inner // LANES))
    column *= LANES
    start = plane * shape.points * shape.inner + column
    return plane * shape.inner + column, min(LANES, shape.inner - column), start


@kernel
def _copy(
    data: Pointer,
    start: int,
    along: int,
    across: int,
    tile: Pointer,
    position: int,
    step: int,
    points: int,
    lines: int,
    mode: int,
) -> None:
    """Read, write or add to ``points`` of ``lines``, which lie ``along`` and ``across`` apart."""
    add, done = mode == ADD, 0
    if lines == LANES and across == 1:
        for i in range(points):
            prefetch(data, start + (i + AHEAD) * along)
            if mode == READ:
                move(data, start + i * along, tile, position + i * step, False)
            else:
                move(tile, position + i * step, data, start + i * along, add)
        return
    if lines == LANES:
        done = points - points % SQUARE
        for j in range(0, LANES, SQUARE):
            for i in range(0, done, SQUARE):
                here, there = start + i + j * across, position + i * step + j
                if mode == READ:
                    transpose(data, here, across, tile, there, step, False)
                else:
                    transpose(tile, there, step, data, here, across, add)
    for j in range(lines):
        for i in range(done, points):
            here, there = start + i * along + j * across, position + i * step + j
            if mode == READ:
                tile[there] = data[here]
            else:
                data[here] = data[here] + tile[there] if add else tile[there]


@kernel
def _transfer(
    shape: Shape, number: int, places: Array, tile: Pointer, low: int, high: int, mode: int
) -> None:
    copy, own = divmod(number, count_tiles(shape))
    _, lines, start = locate(shape, own)
    _, fields, parts = places.shape
    along, across = (1, shape.points) if shape.inner == 1 else (shape.inner, 1)
    step = fields * parts * LANES
    for part in range(parts):
        for f in range(fields):
            data, here = doubles_at(places[copy, f, part]), start + low * along
            there = (shape.ghosts + low) * step + (f * parts + part) * LANES
            _copy(data, here, along, across, tile, there, step, high - low, lines, mode)


@inlined
def transfer(shape: Shape, number: int, places: Array, tile: Array, span: Any, mode: int) -> None:
    """Read, write or add to a span of the fields' points, for one tile."""
    _transfer(shape, number, places, doubles(tile), np.intp(span[0]), np.intp(span[1]), mode)


@kernel
def _transfer_ends(
    shape: Shape, number: int, ends: Array, tile: Pointer, first: int, second: int, mode: int
) -> None:
    copy, own = divmod(number, count_tiles(shape))
    line, lines, _ = locate(shape, own)
    line += copy * shape.outer * shape.inner
    _, count, parts, total = ends.shape
    for side, row in enumerate((first, second)):
        here, there = side * count * parts * total + line, row * parts * LANES
        _copy(doubles(ends), here, total, _ONE, tile, there, _WIDTH, count * parts, lines, mode)


@inlined
def transfer_ends(
    shape: Shape, number: int, ends: Array, tile: Array, rows: Any, mode: int
) -> None:
    """Read or write ends, for one tile. ``rows`` are where the two sides start in it."""
    _transfer_ends(shape, number, ends, doubles(tile), np.intp(rows[0]), np.intp(rows[1]), mode)


@inlined
def gather(shape: Shape, number: int, places: Array, halo: Array, tile: Array, span: Any) -> None:
    transfer(shape, number, places, tile, span, READ)
    last = (shape.ghosts + shape.points) * places.shape[1]
    transfer_ends(shape, number, halo, tile, (0, last), READ)


@kernel
def pack(shape: Shape, places: Array, halo: Array, tiles: Array) -> None:
    """Lay out fields, with their halo, as a whole set of tiles."""
    for number in range(len(tiles)):
        gather(shape, number, places, halo, tiles[number], (0, shape.points))


@kernel
def copy_ends(shape: Shape, places: Array, ends: Array, is_wrapped: bool) -> None:
    """Each line's first and last points. Wrapped, they change sides and so are its own halo."""
    outer, points, inner, ghosts = shape
    copies, fields, parts = places.shape
    for copy, f, part, side, i in np.ndindex(copies, fields, parts, 2, ghosts):
        data, start = doubles_at(places[copy, f, part]), (side * (points - ghosts) + i) * inner
        row = ends[side ^ is_wrapped, i * fields + f, part, copy * outer * inner :]
        if inner == 1:
            for line in range(outer):
                row[line] = data[start + line * points]
            continue
        for plane in range(outer):
            lines = row[plane * inner :]
            for j in range(inner):
                lines[j] = data[start + plane * points * inner + j]
