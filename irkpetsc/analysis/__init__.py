"""Analysis and design of time schemes. Nothing here needs PETSc, MPI or Matplotlib."""

from irkpetsc.analysis.accuracy import amplitude_error, better_ranges, largest_step, phase_error
from irkpetsc.analysis.dispersion import anisotropy, dispersion_map, q_wave_limit
from irkpetsc.analysis.modes import Modes
from irkpetsc.analysis.optimum import design, weighted_error
from irkpetsc.analysis.prediction import choose_for_tolerance, design_for_run, predict_error
from irkpetsc.analysis.selection import members
from irkpetsc.analysis.summary import properties
from irkpetsc.analysis.weights import Weight
from irkpetsc.schemes.trees import classical_order, stage_order
from irkpetsc.stencils.interior import load_stencil

__all__ = [
    "Modes",
    "Weight",
    "amplitude_error",
    "anisotropy",
    "better_ranges",
    "choose_for_tolerance",
    "classical_order",
    "design",
    "design_for_run",
    "dispersion_map",
    "largest_step",
    "load_stencil",
    "members",
    "phase_error",
    "predict_error",
    "properties",
    "q_wave_limit",
    "stage_order",
    "weighted_error",
]
