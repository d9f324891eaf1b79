"""Time schemes by name."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files

from irkpetsc.errors import InputError, unknown_name
from irkpetsc.schemes import rivals
from irkpetsc.schemes.files.reading import read_tableau
from irkpetsc.schemes.quadrature import FAMILIES
from irkpetsc.schemes.splitting import NYSTROM16
from irkpetsc.schemes.tableau import Tableau

_MOST_STAGES = 10

_GIRI_SEN = "Giri and Sen, Phase error analysis of implicit Runge-Kutta methods, arXiv:1804.07979"
_HAIRER_WANNER = "Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5"
_RIVALS = {
    rivals.rk4: "Kutta, Z. Math. Phys. 46 (1901) 435-453",
    rivals.rk46nl: "Berland, Bogey and Bailly, Comput. Fluids 35 (2006) 1459-1463",
    rivals.ilddrk: "Najafi-Yazdi and Mongeau, J. Comput. Phys. 233 (2013) 315-323",
    rivals.nazari: "Nazari, Mohammadian and Charron, J. Comput. Phys. 286 (2015) 38-48",
    rivals.dop853: "Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.10",
}


@dataclass(frozen=True)
class _Entry:
    name: str
    build: Callable[[], Tableau]
    citation: str


@cache
def _catalogue() -> dict[str, _Entry]:
    published = json.loads(files(__package__).joinpath("giri_sen.json").read_bytes())
    listed = [
        _Entry(name, partial(Tableau, **coefficients, name=name), _GIRI_SEN)
        for name, coefficients in published.items()
    ]
    for name, stages in (("IRK24", 2), ("IRK36", 3)):
        listed.append(
            _Entry(name, partial(FAMILIES["gauss"].tableau, stages, name), _HAIRER_WANNER)
        )
    for prefix, family in FAMILIES.items():
        for stages in range(family.fewest_stages, _MOST_STAGES + 1):
            name = f"{prefix}{stages}"
            listed.append(_Entry(name, partial(family.tableau, stages, name), _HAIRER_WANNER))
    listed += [_Entry(build.__name__, build, source) for build, source in _RIVALS.items()]
    return {entry.name.lower(): entry for entry in listed}


def catalogue_names() -> list[str]:
    """The name of every built-in time scheme."""
    return [entry.name for entry in _catalogue().values()]


def citation(name: str) -> str | None:
    """Where the built-in scheme of this name was published; None for any other name."""
    entry = _catalogue().get(name.lower())
    return entry.citation if entry else None


@cache
def _built_in(key: str) -> Tableau:
    return _catalogue()[key].build()


def load_tableau(scheme: str | os.PathLike[str] | Tableau) -> Tableau:
    """The scheme with this catalogue name, in any case, or the one in this file.

    A name wins over a file of the same name, which can be reached as ``./gauss3``. A ``Tableau`` is
    returned as it is.
    """
    if isinstance(scheme, Tableau):
        return scheme
    if isinstance(scheme, os.PathLike):
        return read_tableau(scheme)
    if not isinstance(scheme, str):
        raise InputError(f"A time scheme is a name, a file or a Tableau, not {scheme!r}.")
    key = scheme.strip().lower()
    if key in _catalogue():
        return _built_in(key)
    if key == NYSTROM16.name and not os.path.lexists(scheme):
        return NYSTROM16
    if os.path.lexists(scheme) or os.sep in scheme or os.path.splitext(scheme)[1]:
        return read_tableau(scheme)
    raise _unknown_scheme(scheme)


def _unknown_scheme(name: str) -> InputError:
    prefix = name.lower().rstrip("0123456789")
    if prefix in FAMILIES:
        first, last = f"{prefix}{FAMILIES[prefix].fewest_stages}", f"{prefix}{_MOST_STAGES}"
        return InputError(f"Unknown time scheme {name!r}. That family runs from {first} to {last}.")
    return unknown_name("time scheme", name, [*catalogue_names(), NYSTROM16.name])
