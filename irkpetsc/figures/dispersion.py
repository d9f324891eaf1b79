"""Figures of phase speed, group speed and |G|: over the (Nc, kh) plane, and by direction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from irkpetsc.analysis.dispersion import Anisotropy, DispersionMap
from irkpetsc.figures.style import (
    legend_below,
    letter_panels,
    new_figure,
    plain,
    quarter_turn_ticks,
    settled,
    styled,
)

_TITLES = {"phase_speed": "phase speed", "group_speed": "group speed", "amplification": "$|G|$"}
_HATCHED = (0.999, 1.001)
_BELOW, _ABOVE = [0, 0.5, 0.8, 0.9, 0.95, 0.99, _HATCHED[0]], [_HATCHED[1], 1.01, 1.1]
_ROUND_OFF = 1e-9
_HATCH = "/////"
_LINE = 0.15  # inches for a further line of a title
_Q_WAVES: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1.5}
_UNSTABLE: dict[str, Any] = {"color": "#B2182B", "linestyle": "-", "linewidth": 1.5}


@styled()
def speed_figure(
    maps: Sequence[DispersionMap], quantities: Sequence[str] = tuple(_TITLES)
) -> Figure:
    """A row for each map, and a column for each of its ``quantities``."""
    names = [plain(found.tableau.name, 48 // len(quantities)) for found in maps]
    folds = [name.count("\n") for name in names]
    figure = new_figure(1.05 + 1.95 * len(maps) + _LINE * sum(folds))
    panels = figure.subplots(len(maps), len(quantities), sharex=True, sharey=True, squeeze=False)
    legend: dict[str, Any] = {
        "within 0.1% of exact": Patch(facecolor="w", edgecolor="k", hatch=_HATCH)
    }
    for row, found, name in zip(panels, maps, names, strict=True):
        for axes, quantity in zip(row, quantities, strict=True):
            filled = _contours(axes, found, quantity)
            axes.set_title(name, loc="left")
            if quantity == "amplification":
                if _outline(axes, found, found.amplification - 1 - _ROUND_OFF, _UNSTABLE):
                    legend["edge of growth, $|G| = 1$"] = Line2D([], [], **_UNSTABLE)
            elif _outline(axes, found, found.group_speed, _Q_WAVES):
                legend["group speed 0: q-waves beyond"] = Line2D([], [], **_Q_WAVES)
        row[0].set_ylabel("$kh$")
    for top, bottom, quantity in zip(panels[0], panels[-1], quantities, strict=True):
        above = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center"}
        top.annotate(_TITLES[quantity], (0.5, 1), (0, 20 + 72 * _LINE * folds[0]), **above)
        bottom.set_xlabel("$N_c$")
    if np.isclose(maps[0].kh.max(), np.pi):
        quarter_turn_ticks(panels[0, 0].yaxis)
    letter_panels(panels.flat)
    figure.colorbar(
        filled,
        ax=panels,
        ticks=_BELOW + _ABOVE,
        format="%g",
        label="numerical / exact",
        shrink=min(1, 2 / len(maps)),
        pad=0.02,
    )
    legend_below(figure, list(legend.values()), list(legend), borderaxespad=0.2)
    figure.suptitle("; ".join(dict.fromkeys(map(_grid, maps))), fontsize="medium")
    return settled(figure)


@styled()
def anisotropy_figure(diagrams: Sequence[Anisotropy]) -> Figure:
    """Polar curves of speed against direction: a row for each diagram, a curve for each kh."""
    figure = new_figure(3.2 * len(diagrams) + 0.1)
    panels = figure.subplots(len(diagrams), 2, subplot_kw={"projection": "polar"}, squeeze=False)
    for row, found in zip(panels, diagrams, strict=True):
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.92, len(found.kh)))
        for axes, quantity in zip(row, ("phase_speed", "group_speed"), strict=True):
            speeds = getattr(found, quantity)
            for speed, colour in zip(speeds, colours, strict=True):
                # A negative radius would be drawn on the far side, as if it were a true speed.
                forward = np.where(speed >= 0, speed, np.nan)
                axes.plot(found.angle, forward, color=colour)
            axes.set_rlim(0, max(1.05, 1.03 * np.nanmax(speeds)))
            axes.set_rticks([0.25, 0.5, 0.75, 1], [])
            for radius in (0.5, 1):
                box = {"facecolor": "w", "edgecolor": "none", "pad": 1}
                axes.text(np.pi / 2, radius, radius, ha="center", va="center", size=8, bbox=box)
            axes.tick_params(labelsize=8, pad=0)
            title = plain(found.tableau.name, 28)
            title += ", " if len(title) <= 12 else ",\n"
            axes.set_title(f"{title}{_TITLES[quantity]} / exact", loc="left")
    labels = [f"{kh / np.pi:.3g}π" for kh in diagrams[0].kh]
    legend_below(figure, panels[0, 0].lines, labels, title="$kh$", handlelength=1.5)
    letter_panels(panels.flat)
    settings = (f"{found.space}, $N_c$ = {found.cfl:g}" for found in diagrams)
    figure.suptitle("; ".join(dict.fromkeys(settings)), fontsize="medium")
    return settled(figure)


def _contours(axes: Axes, found: DispersionMap, quantity: str) -> Any:
    values = np.ma.masked_invalid(getattr(found, quantity))
    # Blue is slow or damped and red fast or growing, whatever the scheme.
    slow = matplotlib.colormaps["Blues"](np.linspace(0.95, 0.12, len(_BELOW)))
    fast = matplotlib.colormaps["Oranges"](np.linspace(0.15, 0.6, len(_ABOVE)))
    plane = (found.cfl, found.kh, values)
    filled = axes.contourf(*plane, _BELOW + _ABOVE, colors=[*slow, "w", *fast], extend="both")
    axes.contourf(*plane, _HATCHED, colors="none", hatches=[_HATCH])
    crossed = [level for level in _BELOW[1:] + _ABOVE if values.min() < level < values.max()]
    if crossed:
        axes.contour(*plane, crossed, colors="k", linewidths=0.3)
    if abs(values - 1).max() < _ROUND_OFF:
        box = {"facecolor": "w", "edgecolor": "none"}
        axes.text(0.5, 0.5, "1 everywhere", transform=axes.transAxes, ha="center", bbox=box)
    return filled


def _outline(axes: Axes, found: DispersionMap, values: Any, style: dict[str, Any]) -> bool:
    """Draw the line where the values change sign, if they do."""
    values = np.ma.masked_where(~np.isfinite(values) | (found.kh[:, None] * found.cfl == 0), values)
    if not values.min() < 0 < values.max():
        return False
    plural: dict[str, Any] = {f"{key}s": [value] for key, value in style.items()}
    axes.contour(found.cfl, found.kh, values, [0], **plural)
    return True


def _grid(found: DispersionMap) -> str:
    where = "periodic" if found.points is None else f"node {found.node} of {found.points}"
    return f"{found.space}, {where}"
