"""Which of two preconditioners suits an operator, found by trying them on rough data."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.grid.operator import Operator
from irkpetsc.schemes import Tableau
from irkpetsc.solvers.backends import GridLinearisation
from irkpetsc.solvers.gmres import Gmres
from irkpetsc.solvers.means import MeanOperator

#: A trial ends once it has gained so many digits, or after so many iterations.
DIGITS, ITERATIONS = 3, 8
#: The iterations for those digits within which ``modes`` is taken without trying ``lines``. A
#: nonlinear run must factor again and again, which costs ``lines`` far more.
ENOUGH = {True: 1.5, False: 12.0}
#: Coefficients that are this near their means need no trial.
NEAR = {True: 1e-4, False: 0.1}


def _rough_state(operator: Operator) -> Array:
    """Noise whose fields have the proportions of the fastest waves, whatever their units."""
    noise = operator.noise()
    x, y, sizes = noise.copy(), np.empty_like(noise), []
    for _ in range(4):
        operator.apply(x, y)
        x, y = y, x
        sizes.append(np.sqrt(operator.grid.comm.allreduce(np.square(x[0]).sum(axis=1))))
    # A wave moves from some fields into the others, so it takes two products to see them all.
    frequency = math.sqrt(sizes[3].max() / (sizes[1].max() or 1)) or 1
    scales = sizes[2] + sizes[3] / frequency
    noise *= np.where(scales > 0, scales / (scales.max() or 1), 1)[:, None]
    operator.constraints.apply(noise)
    return noise


def _iterations(
    operator: Operator, back_end: str, shift: complex, data: Array, is_loose: bool
) -> float:
    """Those that GMRES takes to gain `DIGITS`, at the pace that it shows. Collective."""
    system = GridLinearisation(operator, back_end, is_loose).matrix_free(shift)
    ksp, (x, b) = PETSc.KSP().create(system.matrix.comm), system.matrix.createVecs()
    try:
        ksp.setOperators(system.matrix)
        ksp.setType("python")
        ksp.setPythonContext(Gmres(system.preconditioner))
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=10.0**-DIGITS, max_it=ITERATIONS)
        ksp.setConvergenceHistory()
        operator.view(b, writable=True)[...] = data
        ksp.solve(b, x)
        first, last = next(iter(ksp.getConvergenceHistory()), math.nan), ksp.getResidualNorm()
        gained = math.log10(first / max(last, 1e-16 * first)) if 0 <= last < first else 0
        return DIGITS * ksp.getIterationNumber() / gained if gained else math.inf
    finally:
        for thing in (ksp, x, b, system):
            thing.destroy()


def _longest_shift(tableau: Tableau, dt: float) -> complex:
    largest: complex = max(np.linalg.eigvals(tableau.A).tolist(), key=abs)
    return dt * (largest if largest.imag else largest.real)


def iterations_a_digit(operator: Operator, tableau: Tableau, dt: float) -> float:
    """Of ``lines`` on rough data, which is the most that any will need. Collective."""
    shift, data = _longest_shift(tableau, dt), _rough_state(operator)
    return _iterations(operator, "lines", shift, data, is_loose=False) / DIGITS


def better_back_end(operator: Operator, tableau: Tableau, dt: float, is_linear: bool) -> str:
    """``modes`` or ``lines``. Collective."""
    if MeanOperator(operator).spread() < NEAR[is_linear]:
        return "modes"
    shift, data = _longest_shift(tableau, dt), _rough_state(operator)
    count = partial(_iterations, operator, shift=shift, data=data, is_loose=not is_linear)
    modes = count("modes")
    better = "modes" if modes <= ENOUGH[is_linear] or modes < count("lines") else "lines"
    operator.workspace.release()
    return better
