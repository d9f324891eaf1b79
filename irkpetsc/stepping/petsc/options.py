"""What the user has asked for, in the options database or on the TS's own SNES and KSP."""

from __future__ import annotations

from ctypes import c_int
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau, load_tableau
from irkpetsc.stepping.petsc import capi

DEFAULT_SCHEME = "radau-iia3"
DEFAULT_RTOL = 1e-10
GMRES_TYPES = ("gmres", "fgmres", "lgmres", "dgmres")

#: Tableaux given to ``register``, by lower-case name.
USER_SCHEMES: dict[str, Tableau] = {}

_TOLERANCES = {
    **{"snes_rtol": 1e-8, "snes_atol": 1e-50, "snes_stol": 1e-8, "snes_max_it": 50},
    **{"ksp_rtol": 1e-5, "ksp_atol": 1e-50, "ksp_divtol": 1e4, "ksp_max_it": 10000},
}
_DEFAULTS = _TOLERANCES | {
    "snes_max_funcs": 10000,
    "snes_divergence_tolerance": 1e4,
    "snes_force_iteration": 0,
    "snes_lag_preconditioner": 1,
}


class Database:
    """PETSc's options under a prefix. Nothing else in irkpetsc reads them."""

    def __init__(self, prefix: str | None = None) -> None:
        self._prefix, self._options = (prefix or "").lower(), PETSc.Options(prefix or None)

    def given(self) -> dict[str, str]:
        """All of them, without the prefix. This marks none as used."""
        start, everything = len(self._prefix), PETSc.Options().getAll().items()
        return {k[start:]: value for k, value in everything if k.lower().startswith(self._prefix)}

    def names(self) -> frozenset[str]:
        return frozenset(name.lower() for name in self.given())

    def text(self, name: str) -> str | None:
        """None if the option is absent, and empty if it has no value."""
        return (self._options.getString(name, "") or "") if self._options.hasName(name) else None

    def real(self, name: str, default: float | None = None) -> float:
        return float(self._options.getReal(name, default))

    def unused(self) -> set[str]:
        """Those that nothing on this rank has read."""
        return {name for name in self.given() if not capi.is_used(self._prefix + name)}


def find_scheme(name: str) -> Tableau:
    return USER_SCHEMES.get(str(name).lower()) or load_tableau(name)


def checked_rtol(rtol: float) -> float:
    if not 0 < rtol < 1:
        raise InputError(f"The stage tolerance is {rtol}. It must lie between 0 and 1.")
    return rtol


def solver_numbers(snes: PETSc.SNES) -> dict[str, float]:
    """The tolerances and limits of a SNES and its KSP, by the names of their options."""
    values = (
        *snes.getTolerances(),
        *snes.getKSP().getTolerances(),
        snes.getMaxFunctionEvaluations(),
        capi.get("SNESGetDivergenceTolerance", snes, capi.Real),
        capi.get("SNESGetForceIteration", snes, c_int) & 0xFF,
        capi.get("SNESGetLagPreconditioner", snes, capi.Int),
    )
    return dict(zip(_DEFAULTS, values, strict=True))


def _is_tuned(ksp: PETSc.KSP, options: frozenset[str]) -> bool:
    """Whether the program itself has set more on PETSc's default GMRES than its tolerances."""
    if options & {"ksp_pc_side", "ksp_norm_type", "ksp_gmres_restart"}:
        return False
    restart = capi.get("KSPGMRESGetRestart", ksp, capi.Int)
    return bool(ksp.getConvergenceTest()) or restart != 30 or ksp.getPCSide() != PETSc.PC.Side.LEFT


@dataclass(frozen=True)
class SolverOptions:
    prefix: str
    #: The error a stage solve may leave, relative to the change over the step.
    rtol: float
    #: The names in the options database under ``prefix``, without it.
    options: frozenset[str]
    #: Those tolerances and types that the user has set, by the name of their option.
    chosen: dict[str, float]
    ksp_type: str | None
    #: The user's own test of Newton's convergence, with its arguments.
    snes_test: Any = None

    @classmethod
    def read(cls, ts: PETSc.TS, rtol: float) -> SolverOptions:
        prefix, snes, ksp = ts.getOptionsPrefix() or "", ts.getSNES(), ts.getSNES().getKSP()
        database = Database(prefix)
        options, chosen = database.names(), {}
        for name, value in solver_numbers(snes).items():
            if value != _DEFAULTS[name]:
                chosen[name] = value
            # A negative value is PETSc's way to ask for the default.
            elif name in options and name in _TOLERANCES and database.real(name) >= 0:
                chosen[name] = database.real(name)
        ksp_type = ksp.getType()
        if ksp_type == "gmres" and "ksp_type" not in options and not _is_tuned(ksp, options):
            ksp_type = None
        return cls(prefix, rtol, options, chosen, ksp_type, snes.getConvergenceTest())

    @property
    def has_snes_tolerances(self) -> bool:
        """Whether the user has said when Newton is to stop."""
        return "snes_rtol" in self.chosen or "snes_atol" in self.chosen or bool(self.snes_test)

    def snes_goal(self, first: float) -> float:
        """The residual that those tolerances ask for, given the first."""
        return max(self.chosen.get("snes_atol", 0.0), self.chosen.get("snes_rtol", 1e-8) * first)

    def new_ksp(self, comm: PETSc.Comm) -> PETSc.KSP:
        """A KSP with our prefix and tolerances, which has yet to read the options."""
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self.prefix or None)
        self.limit(ksp, max_it=1000)
        return ksp

    def limit(self, ksp: PETSc.KSP, max_it: int) -> None:
        ksp.setTolerances(
            rtol=self.chosen.get("ksp_rtol", self.rtol),
            atol=self.chosen.get("ksp_atol"),
            divtol=self.chosen.get("ksp_divtol"),
            max_it=int(self.chosen.get("ksp_max_it", max_it)),
        )
