"""An explicit scheme for ``u' = q``, ``q' = F(t, u)``, which moves u and q in turn.

Each move uses the other field's newest value, so a stage covers twice the time that one of any
Butcher tableau can, and no amplitude is lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.schemes.tableau import Tableau


class Splitting(Tableau):
    """A symplectic Runge-Kutta-Nyström scheme. ``A`` and ``b`` are those of q.

    ``moves`` are the fractions of the step by which u, q, u, ... move, up to the middle one of a
    symmetric sequence. No wave grows that turns by less than ``limit`` radians in a step.
    """

    moves: Array
    order: int
    limit: float

    def __init__(self, moves: Sequence[float], name: str, order: int, limit: float) -> None:
        whole = np.concatenate([moves, moves[-2::-1]])
        b, c = whole[1::2], np.cumsum(whole[:-1:2])
        super().__init__(np.tril(np.tile(b, (len(b), 1)), -1), b, c, name)
        for key, value in (("moves", whole), ("order", order), ("limit", limit)):
            object.__setattr__(self, key, value)

    def stability_function(self, z: ArrayLike) -> Array:
        """The eigenvalue of a step that belongs with ``exp(z)``."""
        z = np.asarray(z, complex)
        rows = [np.array([z**0, 0 * z]), np.array([0 * z, z**0])]
        for k, move in enumerate(self.moves):
            rows[k % 2] += move * z * rows[1 - k % 2]
        (diagonal, above), (below, _) = rows
        return np.asarray(diagonal + above * np.sqrt(below / np.where(above, above, 1)))

    def refuse(self) -> NoReturn:
        raise InputError(
            f"{self.name} is no Butcher tableau. It serves only as the scheme of a Problem that is "
            "of second order in time."
        )

    @property
    def stability_polynomials(self) -> NoReturn:  # type: ignore[override]
        self.refuse()

    def to_dict(self) -> NoReturn:
        self.refuse()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.moves[: self.stages + 1], self.name, self.order, self.limit)

    def __repr__(self) -> str:
        return f"<Splitting {self.name}>"


#: Fitted by least squares to the exact rotation over three radians. The constraints were order 6 on
#: linear equations, and a step matrix of exactly ±I near π, 2π, 3π and 4π, where schemes of this
#: kind otherwise turn unstable (Blanes, Casas & Murua, Found. Comput. Math. 8, 2008).
NYSTROM16 = Splitting(
    [
        *(0.020245370447511485, 0.05826741533793423, 0.09001855885312142),
        *(0.11421214473356232, 0.1300117216573392, 0.12499575586791208),
        *(0.08198222001841833, 0.07362734522540736, 0.13755885185658692),
        *(0.18829848453349318, 0.010413261188610672, 0.32030725239368285),
        *(-0.003936322815781665, -0.15208437176999562, -0.0004513680174199679),
        *(-0.22762402632199652, 0.06831541362322723),
    ],
    "nystrom16",
    order=4,
    limit=15.9,
)


def stored_scheme(A: ArrayLike, b: ArrayLike, c: ArrayLike, name: str) -> Tableau:
    """The scheme that a result file describes by these."""
    tableau = Tableau(A, b, c, name)
    return NYSTROM16 if (name, tableau) == (NYSTROM16.name, NYSTROM16) else tableau
