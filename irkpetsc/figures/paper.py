"""The analysis figures of Giri and Sen (arXiv:1804.07979), drawn from the schemes themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from irkpetsc.analysis.accuracy import error_curve
from irkpetsc.analysis.dispersion import dispersion_map
from irkpetsc.analysis.optimum import optimum_curve
from irkpetsc.arrays import Array
from irkpetsc.figures.curves import optimum_figure, phase_error_figure
from irkpetsc.figures.dispersion import speed_figure
from irkpetsc.schemes import Tableau, load_tableau
from irkpetsc.stencils.interior import load_stencil

_GRID_POINTS = 501


@dataclass(frozen=True)
class PaperFigure:
    """A figure's number in the paper, a short name for its file, and how to draw it."""

    number: int
    name: str
    caption: str
    draw: Callable[[], Figure]


def alpha_samples(largest: float = 20.0) -> Array:
    """Values of α, closer together near 0, where the optimum moves fastest."""
    return largest * np.union1d(np.linspace(0, 1, 61) ** 2, np.linspace(0, 0.1, 41))


def families(stages: int) -> list[Tableau]:
    """One scheme for each of the paper's four weights. Its family shares its stability function."""
    firsts = [load_tableau(f"S{stages}{letter}1") for letter in "ABC"]
    renamed = [Tableau(first.A, first.b, name=first.name[:-1]) for first in firsts]
    return [*renamed, load_tableau(f"IRK{stages}{2 * stages}")]


def _optimum(stages: int) -> Figure:
    return optimum_figure(optimum_curve(stages, alpha_samples()))


def _phase_errors(stages: int) -> Figure:
    return phase_error_figure([error_curve(tableau) for tableau in families(stages)])


def _speeds(stages: int, space: str) -> Figure:
    stencil = load_stencil(space)
    maps = [dispersion_map(tableau, stencil, points=_GRID_POINTS) for tableau in families(stages)]
    return speed_figure(maps, ["phase_speed", "group_speed"])


def paper_figures() -> list[PaperFigure]:
    """Figures 1 to 8: all those that need no run."""
    listed: list[tuple[str, str, Callable[[], Figure]]] = []
    for stages, count in ((2, "Two"), (3, "Three")):
        subject = f"{count}-stage schemes"
        listed += [
            (
                f"optimum-{stages}",
                f"{subject}: the optimum against α, and the phase error that it leaves.",
                partial(_optimum, stages),
            ),
            (
                f"phase-error-{stages}",
                f"{subject}: phase error per step. Circles mark where a family overtakes Gauss.",
                partial(_phase_errors, stages),
            ),
        ]
        listed += [
            (
                f"speeds-{stages}-{space}",
                f"{subject} with {space}: phase and group speed at the middle of "
                f"{_GRID_POINTS} nodes.",
                partial(_speeds, stages, space),
            )
            for space in ("lele6", "cd6")
        ]
    return [PaperFigure(number, *entry) for number, entry in enumerate(listed, start=1)]
