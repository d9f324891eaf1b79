"""Low-pass filters, as stencils for their increment: ``filtered = u + M^-1 Q u``."""

from __future__ import annotations

from math import comb

from irkpetsc.errors import InputError, unknown_name
from irkpetsc.stencils.interior import Stencil, centred_stencil, refined_stencil

# The order, and the damping coefficients at offsets 1, 2, ... Bogey & Bailly, J. Comput. Phys. 194
# (2004) 194-214, and for sf11p Bogey, de Cacqueray & Bailly, J. Comput. Phys. (2009).
_SELECTIVE = {
    "sfo9p": (4, [-0.20478888064, 0.12000759168, -0.04521111936, 0.00822866176]),
    "sfo11p": (
        2,
        [-0.187772883589, 0.123755948787, -0.059227575576, 0.018721609157, -0.002999540835],
    ),
    "sfo13p": (
        4,
        [
            -0.171503832236,
            0.123632891797,
            -0.069975429105,
            0.029662754736,
            -0.008520738659,
            0.001254597714,
        ],
    ),
    "sf11p": (
        6,
        [
            -0.199250131285813,
            0.120198310245186,
            -0.04930377563602,
            0.012396449873964,
            -0.001446093078167,
        ],
    ),
}

# Half widths. Visbal & Gaitonde, J. Comput. Phys. 181 (2002) 155-185.
_COMPACT = {"f6": 3, "f8": 4, "f10": 5}


def filter_names() -> list[str]:
    """The names that `load_filter` knows."""
    return [*_SELECTIVE, *_COMPACT]


def high_pass(half_width: int) -> Stencil:
    """The highest difference of this width, scaled to have the symbol ``sin(kh / 2) ** (2 w)``."""
    w = half_width
    rhs = [(-1) ** j * comb(2 * w, w + j) / 4**w for j in range(1, w + 1)]
    return centred_stencil(f"a difference of order {2 * w}", 0, 2 * w, (), rhs)


def load_filter(name: str, strength: float) -> Stencil:
    """The filter of that name, in any case, with ``strength`` in (0, 1].

    A selective filter removes the fraction ``strength`` of a two-point wave. A compact one removes
    all of it, and reaches further into longer waves the greater ``strength = 1 - 2 alpha_f`` is.
    """
    key = name.lower()
    if key not in filter_names():
        raise unknown_name("filter", name, filter_names())
    if not 0 < strength <= 1:
        raise InputError(f"The strength of filter {key} must be in (0, 1], not {strength}.")
    if key in _SELECTIVE:
        order, damping = _SELECTIVE[key]
        return refined_stencil(key, 0, order, (), [-strength * d for d in damping])
    # The symbol of Q is -strength * sin(kh / 2) ** (2 w).
    w = _COMPACT[key]
    rhs = [-strength * q for q in high_pass(w).rhs[w + 1 :]]
    return centred_stencil(key, 0, 2 * w, [(1 - strength) / 2] if strength < 1 else (), rhs)
