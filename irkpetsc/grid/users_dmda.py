"""Compact derivatives on a DMDA that a PETSc program has made for itself."""

from __future__ import annotations

import atexit
import itertools
import math
from ctypes import c_void_p
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.grid.decomposition import AXIS_NAMES, Grid, Line, aligned_zeros, extent
from irkpetsc.grid.lines import Derivative, LineSystem
from irkpetsc.stencils.closures import minimum_points
from irkpetsc.stencils.interior import load_stencil, second_derivative
from irkpetsc.stepping.petsc import capi

#: The handle of each ``D`` that has not been destroyed, oldest first.
_alive: dict[int, None] = {}


@atexit.register
def _retire() -> None:
    """PETSc 3.18 destroys what is left after Python has gone, and would crash calling into it."""
    for handle in [] if PETSc.Sys.isFinalized() else list(_alive):
        capi.call("MatSetType", c_void_p(handle), b"shell")


@dataclass(frozen=True)
class CompactDerivative:
    """The derivative ``w`` of ``u`` solves ``M w = Q u``, and ``D`` applies ``M⁻¹ Q``."""

    M: PETSc.Mat
    Q: PETSc.Mat
    D: PETSc.Mat

    def destroy(self) -> None:
        """Collective."""
        for matrix in (self.M, self.Q, self.D):
            matrix.destroy()


def compact_derivative(
    dmda: PETSc.DMDA,
    axis: int | str,
    stencil: str = "lele6",
    *,
    order: int = 1,
    spacing: float = 1.0,
    ends: str | tuple[str, str] | None = None,
) -> CompactDerivative:
    """A derivative of every component of a DMDA's global vectors. Collective.

    Parameters
    ----------
    axis
        0, 1 or 2, or "x", "y" or "z".
    order
        1 or 2, for the first or the second derivative.
    ends
        "periodic", "open", "even" or "odd", or a pair for the low and the high end. By default
        they are periodic where the DMDA is, and otherwise open.
    """
    names = list(AXIS_NAMES[: dmda.getDim()])
    if axis not in (*names, *range(len(names))):
        raise InputError(f"This DMDA has no axis {axis!r}. Its axes are {', '.join(names)}.")
    if order not in (1, 2):
        raise InputError(f"The order of the derivative must be 1 or 2, not {order!r}.")
    if not 0 < spacing < math.inf:
        raise InputError(f"The spacing must be positive and finite, not {spacing!r}.")
    axis = names.index(axis) if isinstance(axis, str) else axis
    rows = load_stencil(stencil) if order == 1 else second_derivative(load_stencil(stencil))
    derivative = Derivative(axis, rows, _sides(dmda, axis, ends))
    _check_shares(dmda.getOwnershipRanges()[axis], derivative)

    grid, fields, scale = _UsersGrid(dmda, derivative), dmda.getDof(), spacing**-order
    M, Q = (_assemble(grid, axis, fields, part) for part in derivative.rows(grid))
    Q.scale(scale)
    D = PETSc.Mat().createPython(M.getSizes(), _Sweeps(grid, derivative, fields, scale), M.comm)
    D.setBlockSize(fields)
    D.setUp()
    _alive[D.handle] = None
    return CompactDerivative(M, Q, D)


def _sides(dmda: PETSc.DMDA, axis: int, ends: str | tuple[str, str] | None) -> tuple[str, str]:
    wraps = dmda.getBoundaryType()[axis] == PETSc.DM.BoundaryType.PERIODIC
    ends = ("periodic" if wraps else "open") if ends is None else ends
    sides = (ends, ends) if isinstance(ends, str) else tuple(ends)
    if len(sides) != 2:
        raise InputError(f"ends is one kind of end or a pair of them, not {ends!r}.")
    if sides.count("periodic") == 1 or (wraps and "periodic" not in sides):
        raise InputError(
            f"The ends {sides[0]} and {sides[1]} do not suit the {AXIS_NAMES[axis]} axis. "
            "Both are periodic if either is, or if the DMDA is."
        )
    return sides[0], sides[1]


def _check_shares(shares: Array, derivative: Derivative) -> None:
    stencil, name = derivative.stencil, AXIS_NAMES[derivative.axis]
    ends = [minimum_points(stencil, side) for side in derivative.sides]
    needed = sum(ends) + ("periodic" in derivative.sides)
    if sum(shares) < needed or min(shares) < max(ends):
        raise InputError(
            f"{stencil.name} needs {needed} points along {name}, and {max(ends)} on each rank. "
            f"The DMDA has {' + '.join(map(str, shares))}. Use more points or fewer ranks."
        )


class _UsersGrid(Grid):
    """The DMDA's own split, which may be as uneven as its owner likes."""

    def __init__(self, dmda: PETSc.DMDA, derivative: Derivative) -> None:
        self.comm = dmda.getComm().tompi4py().Dup()
        self.points, self.ranks, self.lines = dmda.getSizes(), dmda.getProcSizes(), []
        for axis, shares in enumerate(dmda.getOwnershipRanges()):
            place = self.place(self.comm.rank)[axis]
            comm = self.comm.Split(self.comm.rank - place * math.prod(self.ranks[:axis]), place)
            line = Line(comm, self.points[axis], "periodic" in derivative.sides)
            edges = [0, *np.cumsum(shares).tolist()]
            line.ranges = [slice(*pair) for pair in itertools.pairwise(edges)]
            line.owned = line.ranges[place]
            self.lines.append(line)
        self.owned, self.petsc_comm = self.box(self.comm.rank), dmda.getComm()
        self.shape = extent(self.owned)[::-1]
        self.size, self._scratch = math.prod(self.shape), aligned_zeros((0,), float)

    def destroy(self) -> None:
        for comm in (*(line.comm for line in self.lines), self.comm):
            comm.Free()


def _assemble(grid: _UsersGrid, axis: int, fields: int, rows: sparse.csr_matrix) -> PETSc.Mat:
    """One rank's rows for a single line, repeated for all its lines and fields."""
    line, along = grid.lines[axis], len(grid.shape) - 1 - axis
    first = (grid.comm.exscan(grid.size * fields) or 0) + np.arange(grid.size * fields)
    numbers = np.moveaxis(first.reshape(*grid.shape, fields), along, 0).reshape(rows.shape[0], -1)
    width = (rows.shape[1] - rows.shape[0]) // 2
    below, above = line.swap(np.array([numbers[:width], numbers[-width:]]))
    columns, entries = np.concatenate([below, numbers, above]), rows.tocoo()
    sizes = (first.size, fields * math.prod(grid.points))
    local = sparse.csr_matrix(
        (
            np.repeat(entries.data, numbers.shape[1]),
            (numbers[entries.row].ravel() - first[0], columns[entries.col].ravel()),
        ),
        shape=sizes,
    )
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ((sizes, sizes), fields, csr=csr, comm=grid.petsc_comm)


class _Sweeps:
    """The context of ``D``."""

    def __init__(self, grid: Grid, derivative: Derivative, fields: int, scale: float) -> None:
        self._grid, self._scale, self._fields = grid, scale, np.arange(fields)
        self._system = LineSystem(grid, [derivative], 1)
        self._work = aligned_zeros((2, 1, fields, grid.size if fields > 1 else 0), float)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        count = len(self._fields)
        # A DMDA interleaves its fields, and the kernels want each in one piece.
        u, w = x.array_r.reshape(-1, count).T[None], y.array_w.reshape(-1, count).T[None]
        given, sought = (u, w) if count == 1 else self._work
        if count > 1:
            given[:] = u
        for field in self._fields[:, None]:
            self._system.apply(given, field, None, sought, field, self._scale)
        if count > 1:
            w[:] = sought

    def destroy(self, matrix: PETSc.Mat) -> None:
        _alive.pop(matrix.handle, None)
        self._grid.destroy()
