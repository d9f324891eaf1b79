"""Each rank's part of a field, moved to and from the file.

The ranks trade points until each has one unbroken piece of the stored field, and then make the
system calls themselves. MPI-IO's collective calls work the same way, but Open MPI's report success
when the kernel has refused them.
"""

from __future__ import annotations

import math
import mmap
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from irkpetsc.arrays import Array
from irkpetsc.output import checksums
from irkpetsc.output.container import WORD, read_into, write_from
from irkpetsc.output.growing import SMALL_CHUNK
from irkpetsc.output.layout import Layout


@dataclass(frozen=True)
class Slab:
    """Where one rank's points lie in a stored field. Tuples are in array order, slowest first."""

    stored_shape: tuple[int, ...]
    start: tuple[int, ...]
    shape: tuple[int, ...]
    selection: tuple[slice, ...]  # of the rank's own array

    @classmethod
    def of(cls, layout: Layout, window: Sequence[slice]) -> Slab:
        stored_shape, start, shape, selection = [], [], [], []
        for points, owned, kept in zip(layout.coordinates, layout.owned, window, strict=True):
            low, high, _ = owned.indices(len(points))
            indices = np.arange(len(points))[kept]
            first, stop = np.searchsorted(indices, [low, high]).tolist()
            mine = indices[first:stop] - low
            stored_shape.append(len(indices))
            start.append(first)
            shape.append(len(mine))
            selection.append(slice(mine[0], mine[-1] + 1, kept.step) if len(mine) else slice(0))
        return cls(
            tuple(stored_shape[::-1]), tuple(start[::-1]), tuple(shape[::-1]), (*selection[::-1],)
        )

    def select(self, field: Array) -> Array:
        part = np.asarray(field)[self.selection]
        if part.shape != self.shape:
            raise ValueError(f"A field of shape {np.shape(field)} does not fit this rank's box.")
        return part

    def runs(self, piece: int) -> tuple[Array, Array]:
        """Where its rows start and stop in the flattened field, if that is cut into pieces."""
        starts = np.zeros(min(math.prod(self.shape), 1), int)
        if not (self.shape and len(starts)):
            return starts, starts + 1
        *rows, width = self.shape
        for size, first, count in zip(self.stored_shape, self.start, (*rows, 1), strict=True):
            starts = np.add.outer(starts * size, np.arange(first, first + count)).ravel()
        cuts = piece * np.arange(starts[0] // piece + 1, (starts[-1] + width) // piece + 1)
        cuts = cuts[cuts < starts[np.searchsorted(starts, cuts) - 1] + width]
        return np.union1d(starts, cuts), np.union1d(starts + width, cuts)


class Trade:
    """The messages that turn the ranks' slabs of a field into pieces of the file, and back.

    A piece is whole pages, because NFS writes those back whole, and at least ``block`` bytes.
    Creation and every method are collective.
    """

    def __init__(self, slab: Slab, comm: Any, block: int) -> None:
        self._comm, self.points = comm, math.prod(slab.stored_shape)
        size = max(math.ceil(WORD.size * self.points / comm.size), block)
        piece = (size + -size % mmap.PAGESIZE) // WORD.size
        count = math.ceil(self.points / piece)
        holders = [index * comm.size // count for index in range(count)]
        #: Where this rank's piece lies in the flattened field.
        self.first = holders.index(comm.rank) * piece if comm.rank in holders else self.points
        self.size = min(piece, self.points - self.first)

        starts, stops = slab.runs(piece)
        if not slab.shape and comm.rank:  # every rank has the whole state of an ODE
            starts, stops = starts[:0], stops[:0]
        lengths, (owners, within) = stops - starts, np.divmod(starts, piece)
        notices: list[Any] = [None] * comm.size
        self._spans, done = {}, 0
        for index in np.unique(owners):
            runs = slice(*np.searchsorted(owners, [index, index + 1]))
            notices[holders[index]] = lengths[runs].tolist(), within[runs].tolist()
            self._spans[holders[index]] = slice(done, done := done + int(lengths[runs].sum()))
        self._places = {
            rank: MPI.DOUBLE.Create_indexed(*notice).Commit()
            for rank, notice in enumerate(comm.alltoall(notices))
            if notice
        }

    def to_piece(self, part: Array) -> Array:
        values = np.ascontiguousarray(part, dtype="<f8").ravel()
        if self._comm.size == 1:
            return values
        piece = np.empty(self.size, dtype="<f8")
        self._exchange(self._comm.Irecv, piece, self._comm.Isend, values)
        return piece

    def to_slab(self, piece: Array, values: Array) -> None:
        self._exchange(self._comm.Isend, piece, self._comm.Irecv, values)

    def free(self) -> None:
        for place in self._places.values():
            place.Free()

    def _exchange(self, move_piece: Any, piece: Array, move_slab: Any, values: Array) -> None:
        requests = [move_piece([piece, 1, place], rank) for rank, place in self._places.items()]
        for rank, span in self._spans.items():
            requests.append(move_slab([values[span], MPI.DOUBLE], rank))
        MPI.Request.Waitall(requests)


class SharedFile:
    """A file open on every rank. All calls are collective.

    A rank that meets an error still makes every MPI call and raises afterwards, so that the others
    are not left waiting inside one.
    """

    def __init__(self, path: Path, comm: Any, block: int) -> None:
        """``block`` is the size of write that the file system likes."""
        self._comm = comm.Dup()
        # A small row shares its pages with others, so rank 0 writes all of it.
        self._block = max(block, SMALL_CHUNK)
        self._trades: dict[tuple[int, ...], Trade] = {}
        self._is_dirty = False
        self._descriptor = os.open(path, os.O_RDWR)

    def write(self, slab: Slab, addresses: Sequence[int], parts: Sequence[Array]) -> None:
        """Store what `Slab.select` gave for each field, in the row at its address."""
        trade, failures = self._trade(slab), []
        self._is_dirty |= trade.size > 0
        for address, part in zip(addresses, parts, strict=True):
            try:
                write_from(
                    self._descriptor, address + WORD.size * trade.first, trade.to_piece(part)
                )
            except OSError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def read(self, slab: Slab, addresses: Sequence[int]) -> Array:
        trade, failures = self._trade(slab), []
        fields = np.empty((len(addresses), *slab.shape), dtype="<f8")
        piece = np.empty(trade.size, dtype="<f8")
        for address, values in zip(addresses, fields.reshape(len(fields), -1), strict=True):
            try:
                read_into(self._descriptor, address + WORD.size * trade.first, piece)
            except OSError as error:
                failures.append(error)
            trade.to_slab(piece, values)
        if not slab.shape:
            self._comm.Bcast([fields, MPI.DOUBLE])
        if failures:
            raise failures[0]
        return fields

    def checksum(self, slab: Slab, parts: Sequence[Array] | Array) -> int:
        """The CRC-32 of these fields as they are stored, one after another."""
        trade, shares = self._trade(slab), 0
        for done, part in enumerate(parts):
            following = (len(parts) - done) * trade.points - trade.first - trade.size
            shares ^= checksums.share(zlib.crc32(trade.to_piece(part).data), WORD.size * following)
        return checksums.whole(shares, self._comm)

    def sync(self) -> None:
        if self._is_dirty:
            self._is_dirty = False
            os.fsync(self._descriptor)

    def close(self) -> None:
        for trade in self._trades.values():
            trade.free()
        self._comm.Free()
        os.close(self._descriptor)

    def _trade(self, slab: Slab) -> Trade:
        if slab.stored_shape not in self._trades:
            self._trades[slab.stored_shape] = Trade(slab, self._comm, self._block)
        return self._trades[slab.stored_shape]
