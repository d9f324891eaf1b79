"""A point source, as a problem names it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NoReturn

from irkpetsc.equations.checks import require_finite
from irkpetsc.equations.origins import caller
from irkpetsc.errors import InputError


@dataclass(frozen=True)
class Point:
    """Dirac's delta at ``position``. It has values only once there is a grid."""

    position: tuple[float, ...]
    origin: str = field(default_factory=caller, repr=False, compare=False)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            'a point must be a coefficient by itself, as in coefficients={"delta": point(0.5)}. '
            "Other functions then take delta as an argument."
        )

    __array__ = __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = _refuse
    __mul__ = __rmul__ = __truediv__ = _refuse


def point(*position: float) -> Point:
    """A source of unit integral at ``(x0[, y0[, z0]])``, for use as a coefficient."""
    if not 1 <= len(position) <= 3:
        raise InputError("A point takes one coordinate for each axis, as in point(0.5, 2).")
    for x in position:
        require_finite("Each coordinate of a point", x)
    return Point(tuple(map(float, position)))
