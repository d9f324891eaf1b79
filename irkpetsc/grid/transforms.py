"""Distributed transforms of real fields on a grid, to Fourier modes or to others."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Protocol

import numpy as np
from mpi4py import MPI
from scipy import fft

from irkpetsc.arrays import Array
from irkpetsc.grid.decomposition import Box, Grid, extent, split
from irkpetsc.grid.pencils import Exchange, Pieces

#: Bytes transformed at a time: few enough to stay in cache from one operation to the next.
CHUNK = 2**19
#: The sizes whose products and sums stay well within the range of single precision.
SINGLE = 1e-22, 1e13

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


class Basis(Protocol):
    """A change of basis along one ``axis``, from its points to ``size`` modes."""

    axis: int
    size: int
    is_complex: bool
    #: The same for bases that are.
    key: Hashable

    def forward(self, values: Array) -> Array: ...
    def backward(self, modes: Array) -> Array: ...


class Fourier:
    """Halved, it takes real values and keeps the modes with ``k >= 0``."""

    is_complex = True

    def __init__(self, axis: int, points: int, is_halved: bool) -> None:
        self.axis, self.points, self._is_halved = axis, points, is_halved
        self.size = points // 2 + 1 if is_halved else points
        self.key: Hashable = axis, is_halved

    def forward(self, values: Array) -> Array:
        return np.asarray((fft.rfft if self._is_halved else fft.fft)(values, axis=-1 - self.axis))

    def backward(self, modes: Array) -> Array:
        inverse = fft.irfft if self._is_halved else fft.ifft
        return np.asarray(inverse(modes, self.points, -1 - self.axis, overwrite_x=True))


class Untransformed:
    """As the last basis, it gives the action all of a rank's lines along its axis at once."""

    is_complex = False

    def __init__(self, axis: int, points: int) -> None:
        self.axis, self.size = axis, points
        self.key: Hashable = axis

    def forward(self, values: Array) -> Array:
        return values

    backward = forward


def wavenumbers(grid: Grid, chunk: Box) -> list[Array]:
    """``kh`` in ``(-pi, pi]`` along each axis, shaped to broadcast over a chunk of modes."""
    angles = []
    for axis, (n, span) in enumerate(zip(grid.points, reversed(chunk), strict=True)):
        j = np.r_[span]
        angles.append(grid.along(axis, 2 * np.pi / n * np.where(2 * j > n, j - n, j)))
    return angles


def sums_of_squares(grid: Grid, fields: int, states: Array) -> Array:
    """For each field, over all the states. Collective."""
    rows = states.reshape(-1, fields, 1, grid.size)
    squares: Array = np.matmul(rows, rows.swapaxes(2, 3)).sum(axis=0).ravel()
    grid.comm.Allreduce(MPI.IN_PLACE, squares)
    return squares


def precision_for(squares: Array) -> type:
    """Single, unless a field with one of these sums of squares is too large or small for that."""
    fits = all(not each or SINGLE[0] ** 2 < each < SINGLE[1] ** 2 for each in squares.tolist())
    return np.float32 if fits else np.float64


def fourier_bases(grid: Grid) -> list[Basis]:
    return [Fourier(axis, points, axis == 0) for axis, points in enumerate(grid.points)]


def make_transform(
    grid: Grid, fields: int, bases: Sequence[Basis] = (), real: type = np.float64
) -> GridTransform:
    """Through a basis for each axis in turn, by default Fourier's, in ``real``'s precision."""
    if len(grid.points) == 1 and grid.comm.size > 1:
        return ChirpTransform(grid, fields)
    return PencilTransform(grid, fields, bases or fourier_bases(grid), real)


def _chunks(box: Box, whole: int, most: float) -> Iterator[Box]:
    """Cut a box into chunks, leaving the index ``whole`` uncut."""
    size = math.prod(extent(box))
    for index, span in enumerate(box):
        length = span.stop - span.start
        if size > most and index != whole and length > 1:
            # SciPy vectorises across lines, in fours at most.
            step = max(
                1, int(most) * length // size // 4 * 4 or (4 if size // length < most else 1)
            )
            for start in range(span.start, span.stop, step):
                part = slice(start, min(start + step, span.stop))
                cut = (*box[:index], part, *box[index + 1 :])
                yield from _chunks(cut, whole, most) if step == 1 else [cut]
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

    def __init__(self, grid: Grid, fields: int, bases: Sequence[Basis], real: type) -> None:
        comm, sizes, ranks = grid.comm, list(grid.points), range(grid.comm.size)
        self.grid, self.bases, self._real = grid, bases, real
        owned = [grid.box(rank)[::-1] for rank in ranks]
        # Each rank's pencil along each axis, before and after that axis is transformed.
        given, found = [], []
        for basis in bases:
            given.append([_pencil(grid, rank, basis.axis, tuple(sizes)) for rank in ranks])
            sizes[basis.axis] = basis.size
            found.append([_pencil(grid, rank, basis.axis, tuple(sizes)) for rank in ranks])
        # The first pencils are transformed before the next arrive, so the two can share space.
        counts = [math.prod(extent(boxes[comm.rank])) for boxes in (owned, *given[:2])]
        arena: Array | None = (
            None if given[0] == owned else np.empty(2 * fields * max(counts), real)
        )
        self.entry = Exchange(comm, owned, given[0], fields, real, arena, foreign_only=True)
        self.exchanges = []
        for k in range(len(bases) - 1):
            is_complex = any(basis.is_complex for basis in bases[: k + 1])
            dtype = np.result_type(real, np.complex64 if is_complex else real).type
            self.exchanges.append(
                Exchange(comm, found[k], given[k + 1], fields, dtype, None if k else arena)
            )
        most = CHUNK // max(fields * np.dtype(real).itemsize, 16)
        self.passes = [
            list(
                _chunks(
                    boxes[comm.rank],
                    len(bases) - 1 - basis.axis,
                    math.inf if isinstance(basis, Untransformed) else most,
                )
            )
            for boxes, basis in zip(found, bases, strict=True)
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

    def _along(self, k: int, source: Pieces, action: Action, target: Pieces | None) -> None:
        """Transform by this basis and all later ones, act, and come back."""
        basis = self.bases[k]

        def whole(chunk: Box) -> Box:
            index = len(chunk) - 1 - basis.axis
            return *chunk[:index], slice(0, self.grid.points[basis.axis]), *chunk[index + 1 :]

        def modes_of(chunk: Box) -> Array:
            values = source.read(whole(chunk))
            return basis.forward(values if k else values.astype(self._real, copy=False))

        if k == len(self.exchanges):
            for number, chunk in enumerate(self.chunks):
                modes = action(number, modes_of(chunk))
                if target:
                    target.write(whole(chunk), basis.backward(modes))
            return
        exchange = self.exchanges[k]
        for chunk in self.passes[k]:
            exchange.before.write(chunk, modes_of(chunk))
        exchange.forward()
        self._along(k + 1, exchange.after, action, target and exchange.after)
        if target:
            exchange.backward()
            for chunk in self.passes[k]:
                target.write(whole(chunk), basis.backward(exchange.before.read(chunk)))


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
