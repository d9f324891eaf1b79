"""Boundary conditions as projections of the rate of change at boundary points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.grid.decomposition import Grid

#: A projector's singular values are zero or at least one, so the exact cut matters little.
RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Face:
    """One end of an axis, on a rank that owns part of it.

    ``projector`` has shape ``(..., fields, fields)`` and broadcasts to the face's points.
    """

    axis: int
    side: int
    projector: Array
    is_outflow: bool = False


def face_index(grid: Grid, axis: int, side: int) -> tuple[slice, ...]:
    """Selects one end of an axis from a rank's points, keeping that axis with length one."""
    end = slice(-1, None) if side else slice(0, 1)
    return tuple(end if a == axis else slice(None) for a in reversed(range(len(grid.shape))))


def _common_projector(projectors: Array) -> Array:
    """The projector onto what all of several projectors keep."""
    removed = (np.eye(projectors.shape[-1]) - projectors).sum(axis=0)
    left, values, right = np.linalg.svd(removed)
    kept, dual = right[values < RANK_TOLERANCE].T, left[:, values < RANK_TOLERANCE].T
    return kept @ np.linalg.solve(dual @ kept, dual) if kept.size else np.zeros_like(removed)


class Constraints:
    """The projector at each of a rank's constrained points, edges and corners included."""

    def __init__(self, grid: Grid, faces: Sequence[Face], fields: int) -> None:
        self.faces = tuple(faces)
        points, projectors = [np.zeros(0, int)], [np.zeros((0, fields, fields))]
        for face in faces:
            index = face_index(grid, face.axis, face.side)
            ranges = [np.arange(n)[span] for n, span in zip(grid.shape, index, strict=True)]
            numbers = np.ravel_multi_index(np.ix_(*ranges), grid.shape)
            points.append(numbers.ravel())
            spread = np.broadcast_to(face.projector, (*numbers.shape, fields, fields))
            projectors.append(spread.reshape(-1, fields, fields))
        every_point, every_projector = np.concatenate(points), np.concatenate(projectors)
        self.points, first, counts = np.unique(every_point, return_index=True, return_counts=True)
        self.projectors = every_projector[first]
        self._corners = np.flatnonzero(counts > 1)
        self._sharing = np.empty((len(self._corners), fields, fields))
        for i, sharing in zip(self._corners, self._sharing, strict=True):
            own = every_projector[every_point == self.points[i]]
            self.projectors[i] = _common_projector(own)
            sharing[:] = np.linalg.pinv((np.eye(fields) - own).sum(axis=0) + self.projectors[i])

    def shared(self, moves: Array) -> Array:
        """For each point, the one move that suits all its faces, from the sum of their own."""
        moves[self._corners] = np.einsum("nij,nj->ni", self._sharing, moves[self._corners])
        return moves

    def apply(self, state: Array) -> None:
        """Project a state of shape ``(parts, fields, points)`` in place."""
        if len(self.points):
            values = state[:, :, self.points]
            state[:, :, self.points] = np.einsum("nij,pjn->pin", self.projectors, values)

    def keep_held(self, given: Array, state: Array) -> None:
        """Replace what the projectors remove from ``state`` by that part of ``given``."""
        if len(self.points):
            held = given[:, :, self.points]
            change = np.einsum("nij,pjn->pin", self.projectors, state[:, :, self.points] - held)
            state[:, :, self.points] = held + change
