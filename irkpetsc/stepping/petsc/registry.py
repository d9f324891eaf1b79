"""Names under which PETSc finds the TS type and the schemes."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau, catalogue_names, load_tableau
from irkpetsc.stepping.petsc import capi
from irkpetsc.stepping.petsc.options import USER_SCHEMES, find_scheme
from irkpetsc.stepping.petsc.stepper import Stepper

TYPE = "irkpetsc"


@cache
def register_type() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"This PETSc has {np.dtype(PETSc.ScalarType)} scalars. "
            "irkpetsc needs a build with real, double-precision ones."
        )
    capi.register_type(TYPE, Stepper)


def _register_natively(name: str, tableau: Tableau) -> None:
    if tableau.is_invertible:
        for spelling in {name, name.lower(), name.upper()}:
            capi.register_irk(spelling, partial(find_scheme, name))


@cache
def _register_catalogue() -> None:
    for name in catalogue_names():
        _register_natively(name, load_tableau(name))


def register(*tableaux: Tableau) -> None:
    register_type()
    _register_catalogue()
    reserved = {"gauss", *(name.lower() for name in catalogue_names())}
    for tableau in tableaux:
        if not isinstance(tableau, Tableau):
            raise InputError(
                f"register() takes Tableau objects, not {tableau!r}. "
                "Make one with irkpetsc.Tableau(A, b, name=...) or irkpetsc.load_tableau(FILE)."
            )
        if tableau.name.lower() in reserved:
            raise InputError(
                f"The name {tableau.name!r} belongs to a built-in scheme. Give yours another."
            )
        USER_SCHEMES[tableau.name.lower()] = tableau
        _register_natively(tableau.name, tableau)
