"""Distributed Fourier transforms of real fields on a grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy import fft

from irkpetsc.arrays import Array
from irkpetsc.grid.decomposition import Box, Grid, extent, split
from irkpetsc.grid.pencils import Exchange, Pieces

#: Points transformed at a time: few enough to stay in cache from one operation to the next.
CHUNK = 2**15

#: Takes a chunk's number and its modes, shaped ``(fields, *extent)``, and returns them changed.
Action = Callable[[int, Array], Array]


class GridTransform(Protocol):
    """Methods are collective. Mode ``j`` of ``n`` has ``kh = 2 pi j / n``."""

    #: The boxes of modes that this rank handles, in array order.
    chunks: list[Box]
    #: Whether only the modes with ``kx >= 0`` are kept.
    is_halved: bool

    def apply(self, state: Array, action: Action, result: Array | None) -> None:
        """Transform ``state``, act on its modes and, given ``result``, transform back into it."""


def make_transform(grid: Grid, fields: int) -> GridTransform:
    if len(grid.points) == 1 and grid.comm.size > 1:
        return ChirpTransform(grid, fields)
    return PencilTransform(grid, fields)


def _chunks(box: Box, whole: int) -> Iterator[Box]:
    """Cut a box into chunks, leaving the index ``whole`` uncut."""
    size = math.prod(extent(box))
    for index, span in enumerate(box):
        length = span.stop - span.start
        if size > CHUNK and index != whole and length > 1:
            # SciPy vectorises across lines, in fours at most.
            step = max(1, CHUNK * length // size // 4 * 4 or (4 if size // length < CHUNK else 1))
            for start in range(span.start, span.stop, step):
                part = slice(start, min(start + step, span.stop))
                cut = (*box[:index], part, *box[index + 1 :])
                yield from _chunks(cut, whole) if step == 1 else [cut]
            return
    if size:
        yield box


def _pencil(grid: Grid, rank: int, axis: int, sizes: tuple[int, ...]) -> Box:
    """A rank's box, in array order, when it holds whole lines along ``axis``."""
    spans = [slice(0, size) for size in sizes]
    others = [other for other in range(len(sizes)) if other != axis]
    planes = grid.ranks[2] if len(sizes) == 3 else 1
    plane, row = divmod(rank, grid.comm.size // planes)
    if len(sizes) == 3:
        spans[others[1]] = split(sizes[others[1]], planes)[plane]
    if others:
        spans[others[0]] = split(sizes[others[0]], grid.comm.size // planes)[row]
    return tuple(reversed(spans))


class PencilTransform:
    """One axis at a time, with an exchange before each so that its lines are whole."""

    is_halved = True

    def __init__(self, grid: Grid, fields: int) -> None:
        comm, points = grid.comm, grid.points
        self.grid, self.axes = grid, len(points)
        modes = (points[0] // 2 + 1, *points[1:])
        ranks = range(comm.size)
        owned = [grid.box(rank)[::-1] for rank in ranks]
        rows = [_pencil(grid, rank, 0, points) for rank in ranks]
        pencils = [[_pencil(grid, rank, a, modes) for rank in ranks] for a in range(self.axes)]
        # The rows are transformed before any pencil arrives, so the two can share their space.
        sizes = [math.prod(extent(boxes[comm.rank])) for boxes in (owned, rows, *pencils[1:2])]
        arena = None if rows == owned else np.empty(2 * fields * max(sizes))
        self.entry = Exchange(comm, owned, rows, fields, float, arena, foreign_only=True)
        self.exchanges = [
            Exchange(comm, pencils[a], pencils[a + 1], fields, complex, None if a else arena)
            for a in range(self.axes - 1)
        ]
        self.passes = [
            list(_chunks(pencils[a][comm.rank], self.axes - 1 - a)) for a in range(self.axes)
        ]
        self.chunks = self.passes[-1]

    def apply(self, state: Array, action: Action, result: Array | None) -> None:
        owned, entry = self.grid.owned[::-1], self.entry
        entry.before.write(owned, state)
        entry.forward()
        source = Pieces([(owned, state), *entry.after.pieces])
        target = None if result is None else Pieces([(owned, result), *entry.after.pieces])
        self._along(0, source, action, target)
        if result is not None:
            entry.backward()
            Pieces([(owned, result)]).fill_from(entry.before)

    def _along(self, axis: int, source: Pieces, action: Action, target: Pieces | None) -> None:
        """Transform along this axis and all later ones, act, and come back."""
        if axis == self.axes - 1:
            for number, chunk in enumerate(self.chunks):
                modes = action(number, self._forward(axis, source, chunk))
                if target:
                    self._backward(axis, modes, target, chunk)
            return
        exchange = self.exchanges[axis]
        for chunk in self.passes[axis]:
            exchange.before.write(chunk, self._forward(axis, source, chunk))
        exchange.forward()
        self._along(axis + 1, exchange.after, action, target and exchange.after)
        if target:
            exchange.backward()
            for chunk in self.passes[axis]:
                self._backward(axis, exchange.before.read(chunk), target, chunk)

    def _real_box(self, chunk: Box) -> Box:
        return *chunk[:-1], slice(0, self.grid.points[0])

    def _forward(self, axis: int, source: Pieces, chunk: Box) -> Array:
        if axis == 0:
            return fft.rfft(source.read(self._real_box(chunk)))
        return fft.fft(source.read(chunk), axis=-1 - axis)

    def _backward(self, axis: int, modes: Array, target: Pieces, chunk: Box) -> None:
        if axis == 0:
            target.write(self._real_box(chunk), fft.irfft(modes, self.grid.points[0]))
        else:
            target.write(chunk, fft.ifft(modes, axis=-1 - axis, overwrite_x=True))


class ChirpTransform:
    """One axis of any length, shared among ranks, by Bluestein's algorithm.

    The transform is a convolution with a chirp. That is padded to a square length and done by the
    four-step FFT, which sees the line as a matrix and needs only whole rows or whole columns.
    """

    is_halved = False

    def __init__(self, grid: Grid, fields: int) -> None:
        comm, (n,), (owned,) = grid.comm, grid.points, grid.owned
        self.points, self.chunks = n, [grid.owned]
        self.side = side = fft.next_fast_len(math.isqrt(2 * n) + 1)
        shares = split(side, comm.size)
        share = shares[comm.rank]
        self.padded = (slice(share.start * side, share.stop * side),)
        padded = [(slice(s.start * side, s.stop * side),) for s in shares]
        self.entry = Exchange(comm, [(s,) for s in grid.lines[0].ranges], padded, fields, complex)
        whole = slice(0, side)
        rows, columns = [(s, whole) for s in shares], [(whole, s) for s in shares]
        self.transpose = Exchange(comm, rows, columns, fields, complex)
        self.rows, self.columns = rows[comm.rank], columns[comm.rank]
        self.twiddle = np.exp(-2j * np.pi / side**2 * np.outer(np.r_[whole], np.r_[share]))

        def chirp(j: Array) -> Array:
            return np.exp(-1j * np.pi / n * (j * j % (2 * n)))

        self.chirp = chirp(np.r_[owned])
        distance = np.minimum(np.r_[self.padded], side**2 - np.r_[self.padded])
        kernel = np.where(distance < n, chirp(distance).conj(), 0).reshape(1, -1, side)
        self.kernel = fft.fft(self._on_columns(kernel, self._down))[:1]

    def _down(self, columns: Array) -> Array:
        return fft.fft(columns, axis=1) * self.twiddle

    def _up(self, columns: Array) -> Array:
        return fft.ifft(columns * self.twiddle.conj(), axis=1)

    def _on_columns(self, rows: Array, operation: Callable[[Array], Array]) -> Array:
        exchange, has_rows = self.transpose, rows.size > 0
        exchange.before.write(self.rows, rows)
        exchange.forward()
        if has_rows:
            exchange.after.write(self.columns, operation(exchange.after.read(self.columns)))
        exchange.backward()
        return exchange.before.read(self.rows) if has_rows else rows

    def _transform(self, values: Array) -> Array:
        (owned,) = self.chunks
        self.entry.before.write(owned, values * self.chirp)
        self.entry.forward()
        line = np.zeros((len(values), *extent(self.padded)), complex)
        Pieces([(self.padded, line)]).fill_from(self.entry.after)
        rows = line.reshape(len(values), -1, self.side)
        spectrum = fft.fft(self._on_columns(rows, self._down)) * self.kernel
        rows[...] = self._on_columns(fft.ifft(spectrum), self._up)
        self.entry.after.write(self.padded, line)
        self.entry.backward()
        return self.entry.before.read(owned) * self.chirp

    def apply(self, state: Array, action: Action, result: Array | None) -> None:
        modes = action(0, self._transform(state))
        if result is not None:
            result[...] = self._transform(modes.conj()).real / self.points
