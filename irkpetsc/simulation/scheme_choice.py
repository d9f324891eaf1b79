"""Choosing a run's scheme, step and back end. Every function is collective."""

from __future__ import annotations

import warnings

import numpy as np

from irkpetsc.analysis.family import Family
from irkpetsc.analysis.prediction import choose_for_tolerance, design_for_run, predict_error
from irkpetsc.errors import InputError, IrkpetscWarning
from irkpetsc.schemes import Tableau, load_tableau
from irkpetsc.simulation.preparation import DEFAULT_STAGES, Preparation, Steps
from irkpetsc.simulation.result import Design
from irkpetsc.simulation.settings import is_auto
from irkpetsc.simulation.spectrum import Spectrum, UnpredictableError, measure_spectrum
from irkpetsc.solvers import fourier, modes
from irkpetsc.solvers.trial import better_back_end


def choose_back_end(ready: Preparation) -> str:
    discretisation, wanted = ready.discretisation, ready.settings.solver
    obstacle: str | None = "it is nonlinear, or its coefficients change with time"
    if discretisation.is_constant:
        obstacle = fourier.obstacle(discretisation.linearise(0.0, ready.state))
    if wanted == "fourier" and obstacle:
        raise InputError(
            f"--solver fourier cannot solve {ready.problem.name}: {obstacle}. Use --solver lines."
        )
    if wanted == "modes" and (
        obstacle := modes.obstacle(discretisation.linearise(0.0, ready.state))
    ):
        raise InputError(
            f"--solver modes cannot solve {ready.problem.name}: {obstacle}. Use --solver lines."
        )
    if wanted != "auto":
        return wanted
    # One line shared among ranks is solved exactly by a line solve, with far fewer messages.
    is_shared_line = len(ready.grid.lines) == 1 and ready.grid.comm.size > 1
    return "lines" if obstacle or is_shared_line else "fourier"


def choose_preconditioner(ready: Preparation, back_end: str, tableau: Tableau, dt: float) -> str:
    """``modes`` in place of an automatic ``lines``, where it does better at this step."""
    discretisation = ready.discretisation
    if (ready.settings.solver, back_end) != ("auto", "lines") or tableau.is_explicit:
        return back_end
    if len(ready.grid.lines) < 2 or modes.obstacle(
        operator := discretisation.linearise(0.0, ready.state)
    ):
        return back_end
    largest = max(np.linalg.eigvals(tableau.A).tolist(), key=abs)
    return better_back_end(
        operator, dt * (largest if largest.imag else largest.real), discretisation.is_constant
    )


def choose_scheme(ready: Preparation, back_end: str) -> tuple[Design, Steps]:
    settings = ready.settings
    if not is_auto(ready.problem.scheme):
        return Design(load_tableau(ready.problem.scheme)), ready.requested_steps()
    if settings.tolerance:
        design, steps = _within_tolerance(ready, back_end, settings.tolerance)
    else:
        steps = ready.requested_steps()
        design = designed(ready, steps, settings.stages or DEFAULT_STAGES, free=1)
    if design.predicted_error is None:
        warnings.warn(design.note, IrkpetscWarning, stacklevel=1)
    return design, steps


def designed(ready: Preparation, steps: Steps, stages: int, free: int) -> Design:
    try:
        spectrum = measure_spectrum(ready.discretisation, ready.state, steps.end)
    except UnpredictableError as cause:
        return _fallback(ready, stages, cause)
    tableau = design_for_run(spectrum.modes, steps.dt, steps.count, stages, free)
    return _assessed(ready, tableau, spectrum, steps)


def _within_tolerance(ready: Preparation, back_end: str, tolerance: float) -> tuple[Design, Steps]:
    duration, stages = ready.duration, ready.settings.stages
    try:
        spectrum = measure_spectrum(ready.discretisation, ready.state, duration)
    except UnpredictableError as cause:
        advice = " The step is the problem's default, and --tolerance may not be met."
        return _fallback(ready, stages or DEFAULT_STAGES, cause, advice), ready.requested_steps()

    def cost(stages: int, dt: float) -> float:
        """In Krylov iterations. Line solves leave an error of order CFL² between axes."""
        if back_end == "fourier":
            return 1 + stages / 100
        cfl = dt * ready.discretisation.crossing_rate * (len(ready.grid.lines) > 1)
        return stages * (5 + 0.8 * cfl**2)

    tableau, count, _ = choose_for_tolerance(spectrum.modes, duration, tolerance, cost, stages)
    steps = ready.grid.comm.bcast(Steps(count, duration / count, duration))
    return _assessed(ready, tableau, spectrum, steps), steps


def _assessed(ready: Preparation, tableau: Tableau, spectrum: Spectrum, steps: Steps) -> Design:
    gauss = load_tableau(f"gauss{tableau.stages}")
    predicted, rival = (
        predict_error(each, spectrum.modes, steps.dt, steps.count) for each in (tableau, gauss)
    )
    note = (
        "The gain holds for this step, grid and initial spectrum only. It fades for broadband "
        "data, and Gauss is better for waves that decay or grow quickly."
    )
    if spectrum.arrival < steps.end:
        warnings.warn(
            f"The fastest waves could reach an open boundary by t = {spectrum.arrival:.3g}. The "
            "predicted error leaves out what happens there, so the true one may be far from it.",
            IrkpetscWarning,
            stacklevel=1,
        )
        note += " The prediction leaves out what happens at the boundaries."
    # Nodes of different kinds could round differently, and all must take the same steps.
    return ready.grid.comm.bcast(Design(tableau, predicted, rival, note))


def _fallback(ready: Preparation, stages: int, cause: Exception, advice: str = "") -> Design:
    Family(stages, 1)  # A stage count is refused whether or not a design can be made.
    note = f"The error of {ready.problem.name} cannot be predicted, because {cause}."
    return Design(load_tableau(f"gauss{stages}"), note=f"{note} Using Gauss.{advice}")
