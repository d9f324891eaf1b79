"""Moving a distributed array from one division into boxes to another.

Data waits in one contiguous piece for each rank that it comes from or goes to. Transforms read and
write those pieces a chunk at a time, so an exchange needs no packing pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from irkpetsc.arrays import Array
from irkpetsc.grid.decomposition import Box, extent


def overlap(first: Box, second: Box) -> Box | None:
    box = tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    return box if all(span.start < span.stop for span in box) else None


def within(box: Box, outer: Box) -> tuple[slice, ...]:
    """Indexes ``box`` in an array that holds ``outer`` after one leading axis."""
    spans = zip(box, outer, strict=True)
    return slice(None), *(slice(a.start - b.start, a.stop - b.start) for a, b in spans)


class Pieces:
    """A rank's part of an array, as boxes that are each stored with a leading axis of fields."""

    def __init__(self, pieces: Sequence[tuple[Box, Array]]) -> None:
        self.pieces = pieces

    def _meeting(self, box: Box) -> Iterator[tuple[Box, Array]]:
        for held, values in self.pieces:
            if common := overlap(box, held):
                yield common, values[within(common, held)]

    def read(self, box: Box) -> Array:
        """The values in ``box``, which may be a view."""
        parts = list(self._meeting(box))
        if len(parts) == 1:
            return parts[0][1]
        values = np.empty((len(parts[0][1]), *extent(box)), parts[0][1].dtype)
        for common, part in parts:
            values[within(common, box)] = part
        return values

    def write(self, box: Box, values: Array) -> None:
        for common, part in self._meeting(box):
            part[...] = values[within(common, box)]

    def fill_from(self, other: Pieces) -> None:
        for box, values in other.pieces:
            self.write(box, values)


class Exchange:
    """Buffers that hold an array as ``before`` and as ``after``, each one box a rank.

    Parameters
    ----------
    arena
        Real numbers to use for what ``after`` receives. Other exchanges may use them between times.
    foreign_only
        Leave out what stays on this rank, and keep ``before`` in the arena too.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        before: Sequence[Box],
        after: Sequence[Box],
        fields: int,
        dtype: type,
        arena: Array | None = None,
        foreign_only: bool = False,
    ) -> None:
        self.comm = comm
        self._buffers: list[dict[int, tuple[Box, Array]]] = [{}, {}]
        for side, (mine, theirs) in enumerate([(before, after), (after, before)]):
            for rank, box in enumerate(theirs):
                common = overlap(mine[comm.rank], box)
                if not common or (rank == comm.rank and (side or foreign_only)):
                    continue
                shape = fields, *extent(common)
                values: Array
                if arena is not None and (side or foreign_only):
                    size = math.prod(shape) * np.dtype(dtype).itemsize // arena.itemsize
                    values, arena = arena[:size].view(dtype).reshape(shape), arena[size:]
                else:
                    values = np.empty(shape, dtype)
                self._buffers[side][rank] = common, values
        if comm.rank in self._buffers[0]:
            self._buffers[1][comm.rank] = self._buffers[0][comm.rank]
        self.before, self.after = (Pieces(list(buffers.values())) for buffers in self._buffers)
        if arena is None:
            self._join(after[comm.rank], fields, dtype)

    def _join(self, box: Box, fields: int, dtype: type) -> None:
        """Make `after` a single array if messages can land in it, so that reads need no copy."""
        whole: Array = np.empty((fields, *extent(box)), dtype)
        before, after = self._buffers
        views = {rank: (part, whole[within(part, box)]) for rank, (part, _) in after.items()}
        if sum(v.size for _, v in views.values() if v.flags.c_contiguous) == whole.size:
            after.update(views)
            if self.comm.rank in views:
                before[self.comm.rank] = views[self.comm.rank]
            self.before, self.after = Pieces(list(before.values())), Pieces([(box, whole)])

    def forward(self) -> None:
        """Make `after` hold what was written to `before`. Collective."""
        self._send(*self._buffers)

    def backward(self) -> None:
        self._send(*reversed(self._buffers))

    def _send(
        self, outgoing: dict[int, tuple[Box, Array]], incoming: dict[int, tuple[Box, Array]]
    ) -> None:
        comm = self.comm
        requests = [comm.Irecv(v, rank) for rank, (_, v) in incoming.items() if rank != comm.rank]
        requests += [comm.Isend(v, rank) for rank, (_, v) in outgoing.items() if rank != comm.rank]
        MPI.Request.Waitall(requests)
