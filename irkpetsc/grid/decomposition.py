"""A structured grid divided among ranks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError

AXIS_NAMES = "xyz"

Box = tuple[slice, ...]


def split(points: int, parts: int) -> list[slice]:
    """Consecutive ranges that cover ``points`` and differ in length by at most one."""
    size, extra = divmod(points, parts)
    edges = [part * size + min(part, extra) for part in range(parts + 1)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def extent(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def address(array: Array) -> int:
    return int(array.ctypes.data)


def choose_ranks(points: Sequence[int], fewest: Sequence[int], ranks: int) -> tuple[int, ...]:
    """Ranks along each axis, for the least surface with ``fewest`` points a rank on each."""
    divisors = [d for d in range(1, ranks + 1) if ranks % d == 0]
    options = [
        counts
        for counts in itertools.product(divisors, repeat=len(points))
        if math.prod(counts) == ranks
        and all(n // p >= least for n, p, least in zip(points, counts, fewest, strict=True))
    ]
    if not options:
        raise InputError(
            f"A grid of {' x '.join(map(str, points))} points is too small for {ranks} ranks: "
            f"this stencil needs {' x '.join(map(str, fewest))} on each. "
            "Use fewer ranks or more points."
        )
    # Ties go to the first option, which splits the slowest axis and keeps rows whole.
    return min(options, key=lambda c: sum(p / n for p, n in zip(c, points, strict=True)))


class Line:
    """The ranks that share this rank's grid lines along one axis."""

    def __init__(self, comm: MPI.Comm, points: int, periodic: bool) -> None:
        self.comm = comm
        self.points = points
        self.periodic = periodic
        self.ranges = split(points, comm.size)
        self.owned = self.ranges[comm.rank]
        self.neighbours = [
            rank % comm.size if periodic or 0 <= rank < comm.size else MPI.PROC_NULL
            for rank in (comm.rank - 1, comm.rank + 1)
        ]

    @property
    def is_whole(self) -> bool:
        """Whether this rank's part of each line has no neighbour, not even itself."""
        return self.comm.size == 1 and not self.periodic

    def swap(self, ends: Array) -> Array:
        """Send ``ends[0]`` down and ``ends[1]`` up; return what faces them, or zero. Collective."""
        if self.comm.size == 1 and self.periodic:
            return ends[::-1].copy()
        facing = np.zeros_like(ends)
        receive = [self.comm.Irecv(facing[s], self.neighbours[s], tag=1 - s) for s in (0, 1)]
        send = [self.comm.Isend(ends[s], self.neighbours[s], tag=s) for s in (0, 1)]
        MPI.Request.Waitall(receive + send)
        return facing

    def swap_all(self, several: Sequence[Array]) -> list[Array]:
        """`swap` each, in one message to each neighbour."""
        if len(several) < 2:
            return [self.swap(ends) for ends in several]
        facing = self.swap(np.concatenate([ends.reshape(2, -1) for ends in several], axis=1))
        parts = np.split(facing, np.cumsum([ends[0].size for ends in several[:-1]]), axis=1)
        return [part.reshape(ends.shape) for part, ends in zip(parts, several, strict=True)]


class Grid:
    """A DMDA, with one communicator along each axis. Creation and `destroy` are collective.

    Axes are numbered x, y, z, and arrays are shaped ``(z, y, x)``. A rank stores its fields one
    after another, so that each is contiguous. A grid with no axes is a single point.
    """

    def __init__(
        self, comm: MPI.Comm, points: Sequence[int], periodic: Sequence[bool], fewest: Sequence[int]
    ) -> None:
        self.comm = comm.Dup()
        self.points = tuple(points)
        self.ranks = choose_ranks(points, fewest, comm.size)
        self.dmda = PETSc.DMDA().create(
            dim=len(points) or 1,
            sizes=self.points or (1,),
            proc_sizes=self.ranks or (1,),
            boundary_type=["periodic" if wraps else "none" for wraps in periodic] or ["none"],
            # Halos move along the lines' own communicators, one axis at a time.
            stencil_width=0,
            # petsc4py takes no subclass of a communicator.
            comm=MPI.Intracomm(self.comm),
        )
        self.lines = []
        for axis, place in enumerate(self.place(comm.rank)):
            first = comm.rank - place * math.prod(self.ranks[:axis])
            self.lines.append(Line(self.comm.Split(first, place), points[axis], periodic[axis]))
        self.owned: Box = tuple(slice(*span) for span in self.dmda.getRanges()[: len(points)])
        self.shape = extent(self.owned)[::-1] or (1,)
        self.size = math.prod(self.shape)
        self._scratch = aligned_zeros((0,), float)

    def place(self, rank: int) -> tuple[int, ...]:
        """A rank's position along each axis."""
        return tuple(rank // math.prod(self.ranks[:a]) % p for a, p in enumerate(self.ranks))

    def box(self, rank: int) -> Box:
        """The points a rank owns along each axis."""
        return tuple(line.ranges[p] for line, p in zip(self.lines, self.place(rank), strict=True))

    def along(self, axis: int, values: Array) -> Array:
        """A 1D array, shaped to broadcast along ``axis``."""
        return values.reshape([-1 if a == axis else 1 for a in reversed(range(len(self.shape)))])

    def vector(self, fields: int) -> PETSc.Vec:
        if fields == 1:
            return self.dmda.createGlobalVec()
        sizes = fields * self.size, fields * math.prod(self.points)
        return PETSc.Vec().createMPI(sizes, comm=self.dmda.comm)

    def read(self, vector: PETSc.Vec) -> Array:
        """A read-only view of a vector, shaped ``(fields, *shape)``."""
        return vector.array_r.reshape(-1, *self.shape)

    def write(self, vector: PETSc.Vec) -> Array:
        """A writable view. Take it anew for each change, so that PETSc forgets cached norms."""
        return vector.array_w.reshape(-1, *self.shape)

    def scratch(self, doubles: int) -> Array:
        """Work space that all kernels share, so that it stays in cache."""
        if len(self._scratch) < doubles:
            self._scratch = aligned_zeros((doubles,), float)
        return self._scratch[:doubles]

    def destroy(self) -> None:
        self.dmda.destroy()
        for line in self.lines:
            line.comm.Free()
        self.comm.Free()
