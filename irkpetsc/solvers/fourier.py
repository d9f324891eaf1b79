"""The ``fourier`` back end: exact functions of a periodic operator with constant coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.grid import blocks
from irkpetsc.grid.decomposition import Box, Grid
from irkpetsc.grid.operator import Operator, Terms
from irkpetsc.grid.transforms import make_transform

TRANSFORM_EVENT = PETSc.Log.Event("IRKFourier")

#: Eigenvectors worse conditioned than this would cost a long run more than round-off.
WORST_CONDITION = 1e3


def obstacle(operator: Operator) -> str | None:
    """Why Fourier modes do not diagonalise an operator, or None if they do."""
    if not operator.grid.lines:
        return "it has no grid"
    if not all(line.periodic for line in operator.grid.lines):
        return "not every axis is periodic"
    varies = any(value.ndim for value in operator.entries(lambda values: values.flat[:1]).values())
    if varies or any(not derivative.stencil.derivative for derivative in operator.derivatives):
        return "its coefficients or its grid spacing vary"
    return None


def wavenumbers(grid: Grid, chunk: Box) -> list[Array]:
    """``kh`` in ``(-pi, pi]`` along each axis, shaped to broadcast over a chunk of modes."""
    angles = []
    for axis, (n, span) in enumerate(zip(grid.points, reversed(chunk), strict=True)):
        j = np.r_[span]
        angles.append(grid.along(axis, 2 * np.pi / n * np.where(2 * j > n, j - n, j)))
    return angles


def symbol(operator: Operator, terms: Terms, kh: list[Array], is_exact: bool = False) -> Array:
    """The matrix of some ``terms`` for each mode, by the operator's stencils or without error."""
    parts = []
    for orders, block in terms.items():
        factors = [
            (1j * angle) ** stencil.derivative if is_exact else stencil.symbol(angle)
            for order, angle in zip(orders, kh, strict=True)
            for stencil in operator.chain(order)
        ]
        parts.append(blocks.scale(block, math.prod(factors)))
    matrices = blocks.dense(blocks.add(parts), range(operator.fields)).astype(complex, copy=False)
    shape = np.broadcast_shapes(*(angle.shape for angle in kh))
    return np.broadcast_to(matrices, shape + matrices.shape[-2:])


def eigensystem(matrices: Array) -> tuple[Array, Array, Array] | None:
    """Eigenvalues, eigenvectors and their inverse, or None if those are badly conditioned."""
    if np.array_equal(matrices, -matrices.conj().swapaxes(-1, -2)):
        frequencies, unitary = np.linalg.eigh(-1j * matrices)
        return 1j * frequencies, unitary, unitary.conj().swapaxes(-1, -2)
    values, vectors = np.linalg.eig(matrices)
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    return (values, vectors, inverse) if abs(inverse).max() < WORST_CONDITION else None


class Multiplier:
    """A matrix for each Fourier mode; the context of a preconditioner. Collective."""

    def __init__(self, operator: Operator, fields: int) -> None:
        self.operator = operator
        self.transform = make_transform(operator.grid, fields)
        self.matrices: list[Array] = []

    def fill(self, function: Callable[[Array], Array | None]) -> bool:
        """Store ``function`` of the symbol. False, on every rank, if that ever gives None."""
        grid, terms = self.operator.grid, self.operator.terms()
        for chunk in self.transform.chunks:
            matrices = function(symbol(self.operator, terms, wavenumbers(grid, chunk)))
            if matrices is None:
                break
            self.matrices.append(np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1))))
        return grid.comm.allreduce(len(self.matrices) < len(self.transform.chunks)) == 0

    def __call__(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        grid = self.operator.grid
        with TRANSFORM_EVENT:
            self.transform.apply(grid.read(x), self._multiply, grid.write(y))

    def _multiply(self, chunk: int, modes: Array) -> Array:
        if len(modes) == 1:
            return np.multiply(modes, self.matrices[chunk][0], out=modes)
        return np.einsum("ij...,j...->i...", self.matrices[chunk], modes)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self(x, y)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  exact solve by FFT\n")


def function_of(operator: Operator, function: Callable[[Array], Array]) -> Multiplier | None:
    """``function(J)``, or None where some mode of J has too few eigenvectors."""

    def of_matrices(matrices: Array) -> Array | None:
        if operator.fields == 1:
            return function(matrices)
        system = eigensystem(matrices)
        if system is None:
            return None
        values, vectors, inverse = system
        return (vectors * function(values)[..., None, :]) @ inverse

    multiplier = Multiplier(operator, operator.fields)
    return multiplier if multiplier.fill(of_matrices) else None


def shifted_inverse(operator: Operator, shift: complex) -> Multiplier:
    """``(I - shift J)^-1``, on real and imaginary parts if the shift is complex."""
    is_pair = isinstance(shift, complex)
    identity = np.eye(operator.fields)

    def inverse(matrices: Array) -> Array:
        return 1 / matrices if operator.fields == 1 else np.linalg.inv(matrices)

    def of_matrices(matrices: Array) -> Array:
        own = inverse(identity - shift * matrices)
        if not is_pair:
            return own
        conjugate = inverse(identity - shift.conjugate() * matrices)
        real, imaginary = (own + conjugate) / 2, (own - conjugate) / 2j
        return np.block([[real, -imaginary], [imaginary, real]])

    multiplier = Multiplier(operator, operator.fields * (1 + is_pair))
    multiplier.fill(of_matrices)
    return multiplier
