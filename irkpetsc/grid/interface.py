"""The exact coupling of line solves across ranks, and round a periodic axis.

A rank's *tips* are the first and last rows of its part of the solution. They equal ``tips0``, the
tips with nothing beyond its ends, plus ``response`` times the values beyond, which are its
neighbours' tips. This is the reduced system of the SPIKE algorithm (Polizzi & Sameh, 2006).

Tips have shape ``(2, rows, parts, lines)``, and a width of ``rows parts``. A response has shape
``(lines, 2 width, 2 width)``, with one line standing for any number that are alike.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import splu

from irkpetsc.arrays import Array
from irkpetsc.grid.decomposition import Line, extent, split
from irkpetsc.kernels.banded import mix

#: Coupling below this, relative to the values coupled, cannot change a double.
NEGLIGIBLE = np.finfo(float).eps / 4


def interface_solver(line: Line, response: Array) -> NeighbourInterface | TransposedInterface:
    """The map from ``tips0`` to the values beyond this rank's ends. Collective on ``line``."""
    width = response.shape[1] // 2
    through = max(abs(response[:, :width, width:]).max(), abs(response[:, width:, :width]).max())
    if line.comm.size == 1 or line.comm.allreduce(through, op=MPI.MAX) < NEGLIGIBLE:
        return NeighbourInterface(line, response)
    return TransposedInterface(line, response)


class NeighbourInterface:
    """For one rank, or where nothing reaches through a rank: one message to each neighbour."""

    def __init__(self, line: Line, response: Array) -> None:
        width = response.shape[1] // 2
        identity = np.eye(2 * width)
        if line.comm.size == 1:
            swap = np.roll(identity, width, axis=0)
            matrices = np.linalg.solve(identity - swap @ response, swap[None])
        else:
            own = np.stack([response[:, :width, :width], response[:, width:, width:]])
            echo = np.zeros_like(response)
            echo[:, :width, :width], echo[:, width:, width:] = line.swap(np.ascontiguousarray(own))
            inverse = np.linalg.inv(identity - echo @ response)
            matrices = np.concatenate([inverse @ echo, inverse], axis=2)
        self.matrices = np.ascontiguousarray(np.moveaxis(matrices, 0, -1))

    def solve(self, tips: Array, facing: Array | None, beyond: Array) -> None:
        """``facing`` has the neighbours' tips, unless this rank is its own neighbour."""
        known, lines = tips if facing is None else np.concatenate([tips, facing]), tips.shape[-1]
        mix(self.matrices, known.reshape(-1, lines), beyond.reshape(-1, lines))


class TransposedInterface:
    """Each rank solves the whole reduced system for its share of the lines.

    A rank sends its tips once and receives as many, however many ranks lie along the axis.
    """

    def __init__(self, line: Line, response: Array) -> None:
        self.comm = line.comm
        ranks, size = line.comm.size, response.shape[1]
        self.is_shared = len(response) == 1
        if self.is_shared:
            responses = np.array(line.comm.allgather(response))
        else:
            responses = self._deal(response).reshape(ranks, self.share, size, size)
        # Values beyond a lower end are the previous rank's last rows, and so on.
        lower = sparse.eye(ranks, k=-1) + line.periodic * sparse.eye(ranks, k=ranks - 1)
        facing = np.eye(size, k=size // 2)
        self.route = (sparse.kron(lower, facing) + sparse.kron(lower.T, facing.T)).tocsr()
        if responses.size:
            blocks = responses.swapaxes(0, 1).reshape(-1, size, size)
            index = np.arange(len(blocks) + 1)
            route = sparse.kron(sparse.eye(responses.shape[1]), self.route, format="csr")
            coupling = route @ sparse.bsr_matrix((blocks, index[:-1], index))
            try:
                self._solve = splu((sparse.eye(coupling.shape[0]) - coupling).tocsc()).solve
            except RuntimeError:
                # As a banded solve would. Raising here, on some ranks, would strand the others.
                self._solve = lambda known: np.full_like(known, np.nan)

    def _deal(self, values: Array) -> Array:
        """From ``(lines, ...)`` on each rank to ``(ranks, share, size)``."""
        size = values[0].size
        self.shares = np.array(extent(tuple(split(len(values), self.comm.size))))
        self.share = int(self.shares[self.comm.rank])
        dealt = np.empty((self.comm.size, self.share, size))
        self.comm.Alltoallv(
            [np.ascontiguousarray(values), self.shares * size],
            [dealt, np.full(self.comm.size, self.share * size)],
        )
        return dealt

    def solve(self, tips: Array, _: Array | None, beyond: Array) -> None:
        ranks, size = self.comm.size, tips.size // tips.shape[-1]
        dealt = self._deal(tips.reshape(size, -1).T)
        if self.share:
            known = self.route @ dealt.transpose(0, 2, 1).reshape(ranks * size, self.share)
            solved = self._solve(known).T if self.is_shared else self._solve(known.T.ravel())
            dealt = np.ascontiguousarray(solved.reshape(self.share, ranks, size).swapaxes(0, 1))
        found = np.empty((tips.shape[-1], size))
        self.comm.Alltoallv([dealt, np.full(ranks, self.share * size)], [found, self.shares * size])
        beyond[...] = found.T.reshape(tips.shape)
