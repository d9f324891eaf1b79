"""How a discretisation offers the stepper its own shifted solves.

A problem ``u' = f(t, u)`` opts in by setting, as its RHS Jacobian, a ``python`` Mat whose context
is a `StructuredJacobian`. The stepper then never assembles anything. Every method is collective.

A vector for a real shift is laid out like the solution. A vector for a complex shift is twice as
long on each rank: that rank's real parts, then its imaginary parts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from irkpetsc.arrays import Array

if TYPE_CHECKING:
    from petsc4py import PETSc


class ShiftedSystem(Protocol):
    """The matrix ``I - shift J``, with a way to solve it."""

    def attach(self, ksp: PETSc.KSP) -> None:
        """Give ``ksp`` its operators and its default type and preconditioner.

        The stepper owns ``ksp``. It sets tolerances first and reads the options afterwards.
        """

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve through ``ksp``, which holds the converged reason and the iteration count."""

    def precondition(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Apply the preconditioner once: a fixed linear map near the inverse."""

    def destroy(self) -> None: ...


@runtime_checkable
class Powers(Protocol):
    """What the map from `Linearisation.function` may offer besides."""

    #: The largest modulus of its eigenvalues.
    radius: float

    def power(self, count: int, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the map ``count`` times, at about the cost of once."""


class Linearisation(Protocol):
    """``J = df/du`` at one time and state. It keeps no reference to that state."""

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """``y = J x``."""

    def shifted(self, shift: float | complex) -> ShiftedSystem:
        """Factor ``I - shift J``; the type of ``shift`` sets the layout of the vectors."""

    def function(
        self, scalar_function: Callable[[Array], Array]
    ) -> Callable[[PETSc.Vec, PETSc.Vec], None] | None:
        """The map ``(x, y) -> y = scalar_function(J) x``, or None if that is not cheap and exact.

        ``scalar_function`` acts on each entry of a complex array of eigenvalues, and is real on
        the real axis.
        """


class CoupledInverse(Protocol):
    """A fixed linear map near ``(I - G ⊗ J)^-1``, on arrays with a row for each row of G."""

    def precondition(self, given: Array, result: Array) -> None: ...
    def describe(self) -> str: ...
    def destroy(self) -> None: ...


@runtime_checkable
class Couples(Protocol):
    """What a `Linearisation` may offer besides."""

    def coupled(self, matrix: Array) -> CoupledInverse | None:
        """For a G that has good eigenvectors. None unless that is faster than shift by shift."""


@runtime_checkable
class StructuredJacobian(Protocol):
    """The context of a Jacobian that knows its own structure."""

    #: Shown by ``-ts_view``. An attribute ``fields``, if there is one, says into how many equal
    #: parts a rank's unknowns fall, each with a scale of its own. One named ``autonomous``
    #: may say that f does not depend on the time.
    name: str
    #: ``f(t, u) = J u + g(t)``, with one J for all time.
    constant: bool
    #: ``f(t, u) = J u``, with one J for all time.
    homogeneous: bool

    def linearise(self, t: float, u: PETSc.Vec) -> Linearisation: ...


@runtime_checkable
class FastStages(Protocol):
    """What a `StructuredJacobian` may offer besides, on a rank's part of each vector."""

    def rate(self, t: float, u: Array, out: Array) -> None:
        """The RHS function, without the round trip through PETSc."""

    def combine(self, u: Array, weights: Array, slopes: Array, out: Array) -> None:
        """``out = u + Σ weights[j] slopes[j]``."""

    def accumulate(
        self, u: Array, keep: float, change: Array, weight: float, slope: Array, out: Array
    ) -> None:
        """``change = keep change + weight slope``, and then ``out = u + change``."""

    def drop_short_waves(self, mean: Array, trend: Array, predicted: Array) -> None:
        """Take from extrapolated slopes what changes too fast for that, if it is cheap to.

        ``mean`` and ``trend`` are the first two Legendre coefficients of the last step's slopes.
        """


@runtime_checkable
class Splits(Protocol):
    """What a `StructuredJacobian` of ``u' = q``, ``q' = F(t, u)`` may offer besides."""

    def halves(self, scheme: str) -> Callable[[int, float, float, Array], None]:
        """``move(half, t, h, state)`` adds h times its rate to u, or with ``half = 1`` to q.

        Raises `InputError`, which names the ``scheme``, if the equations have another form.
        """
