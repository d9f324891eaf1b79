"""Figures of time schemes alone: error curves, the optimum against α, and stability regions."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irkpetsc.analysis.accuracy import ErrorCurve, better_ranges, error_curve, phase_error
from irkpetsc.analysis.optimum import OptimumCurve, design
from irkpetsc.analysis.published import ALPHAS
from irkpetsc.analysis.stability import StabilityRegion, is_non_dissipative
from irkpetsc.analysis.weights import Weight
from irkpetsc.arrays import Array
from irkpetsc.figures.style import (
    PAGE_WIDTH,
    legend,
    legend_below,
    letter_panels,
    line_style,
    new_figure,
    plain,
    settled,
    styled,
)

_SIGMA = "$σ = ω Δt$"
_MOST_MARKS = 6


@styled()
def phase_error_figure(curves: Sequence[ErrorCurve]) -> Figure:
    """The phase error on a linear and a logarithmic scale, and the amplitude error if there is any.

    The ends of each wide range of σ in which a scheme beats the last one are marked.
    """
    dissipative = [not is_non_dissipative(curve.tableau) for curve in curves]
    figure = new_figure(2.7 if any(dissipative) else 3.1)
    panels = figure.subplots(1, 2 + any(dissipative), sharex=True)
    for index, curve in enumerate(curves):
        style = line_style(index)
        panels[0].plot(curve.sigma, curve.phase_error, **style)
        panels[1].semilogy(curve.sigma[1:], abs(curve.phase_error[1:]), **style)
        if dissipative[index]:
            panels[2].semilogy(curve.sigma[1:], abs(curve.amplitude_error[1:]), **style)
    titles = ["phase error $φ = σ − \\arg G$", "$|φ|$", "amplitude error $|1 − |G||$"]
    for axes, title in zip(panels, titles, strict=False):
        axes.set_title(title, loc="left")
        _sigma_axis(axes, curves[0])
    _fit_log_range(panels[1], [curve.phase_error for curve in curves])
    if any(dissipative):
        damped = [curve for curve, lossy in zip(curves, dissipative, strict=True) if lossy]
        _fit_log_range(panels[2], [curve.amplitude_error for curve in damped])
    panels[0].set_ylabel("radians per step")
    names = [plain(curve.tableau.name, 40) for curve in curves]
    if len(names) <= 6 and max(map(len, names)) <= 14:
        legend(panels[0], panels[0].lines, names)
    else:
        legend_below(figure, panels[0].lines, names)
    _mark_crossings(panels[1], curves)
    letter_panels(panels)
    return settled(figure)


@styled()
def optimum_figure(curve: OptimumCurve) -> Figure:
    """The optimum against α, in full and close up, and the phase errors of four optima."""
    figure = new_figure(5.2)
    panels = figure.subplot_mosaic([["full", "close"], ["errors", "errors"]])
    label = f"${curve.parameter}_\\mathrm{{min}}$"
    close = curve.alpha <= curve.alpha.max() / 10
    for key, shown, title in (
        ("full", ..., f"{curve.stages} stages"),
        ("close", close, "close up"),
    ):
        axes = panels[key]
        axes.plot(curve.alpha[shown], curve.optimum[shown], label=label, **line_style(0))
        axes.axhline(curve.gauss, label="Gauss", linewidth=1, **line_style(3))
        axes.set(xlabel="$α$", ylabel=label)
        axes.set_title(title, loc="left")
        axes.ticklabel_format(useOffset=False)
        axes.grid()
    panels["full"].legend(loc="center right")

    axes = panels["errors"]
    errors = [error_curve(design(curve.stages, Weight.gaussian(a))) for a in ALPHAS.values()]
    for index, (alpha, error) in enumerate(zip(ALPHAS.values(), errors, strict=True)):
        name = f"$α$ = {alpha:g}" if alpha < math.inf else "$α → ∞$ (Gauss)"
        axes.semilogy(error.sigma[1:], abs(error.phase_error[1:]), label=name, **line_style(index))
    _sigma_axis(axes, errors[0])
    _fit_log_range(axes, [error.phase_error for error in errors])
    axes.set_ylabel("$|φ|$, radians per step")
    axes.set_title("phase error of the optimum", loc="left")
    axes.legend(loc="lower right", handlelength=2.6)
    letter_panels(panels.values())
    return settled(figure)


@styled()
def stability_figure(regions: Sequence[StabilityRegion]) -> Figure:
    """One panel for each scheme: shaded where ``|G| ≤ 1``, with its poles and zeros."""
    columns = 2 if len(regions) == 4 else min(len(regions), 3)
    rows, side = math.ceil(len(regions) / columns), PAGE_WIDTH / max(columns, 2)
    figure = new_figure(rows * side + 0.1, columns * side)
    for place, region in enumerate(regions, start=1):
        axes = figure.add_subplot(rows, columns, place, aspect="equal")
        plane = (region.real, region.imaginary, np.minimum(region.amplification, 10))
        axes.contourf(*plane, [0, 1], colors=["#C6DBEF"])
        if plane[2].min() < 1 < plane[2].max():
            axes.contour(*plane, [1], colors=["#0072B2"], linewidths=1.2)
        axes.fill([], [], color="#C6DBEF", label="$|G| ≤ 1$")
        axes.plot(region.poles.real, region.poles.imag, "x", color="#D55E00", ms=5, label="pole")
        axes.plot(region.zeros.real, region.zeros.imag, "ko", mfc="none", ms=4, label="zero")
        for line in (axes.axhline, axes.axvline):
            line(0, color="0.4", linewidth=0.5)
        axes.set(xlabel="Re $λΔt$", xlim=region.real[[0, -1]], ylim=region.imaginary[[0, -1]])
        axes.set_ylabel("Im $λΔt$" if (place - 1) % columns == 0 else "")
        axes.set_title(plain(region.tableau.name, int(8 * side)), loc="left")
    figure.axes[0].legend(loc="upper right", frameon=True, handlelength=1, fontsize=7)
    letter_panels(figure.axes)
    return settled(figure)


def _sigma_axis(axes: Axes, curve: ErrorCurve) -> None:
    axes.set(xlabel=_SIGMA, xlim=(0, curve.sigma[-1]))
    axes.grid()


def _fit_log_range(axes: Axes, errors: Sequence[Array]) -> None:
    """Errors vanish at σ = 0, so stop at the least of them a twentieth of the way along."""
    sizes = abs(np.array(errors))
    start = sizes[:, : sizes.shape[1] // 20].max(axis=1).min()
    axes.set_ylim(max(start / 10, 1e-17), 3 * sizes[np.isfinite(sizes)].max())


def _mark_crossings(axes: Axes, curves: Sequence[ErrorCurve]) -> None:
    reference, end = curves[-1].tableau, curves[-1].sigma[-1]
    crossings = {
        round(edge, 3)
        for curve in curves[:-1]
        for interval in better_ranges(curve.tableau, reference, end)
        for edge in interval
        if 0.01 * end < edge < end and np.ptp(interval) > 0.1 * end
    }
    for sigma in crossings if len(crossings) <= _MOST_MARKS else ():
        point = (sigma, abs(float(phase_error(reference, sigma))))
        axes.plot(*point, "ko", mfc="w", ms=3.5)
        # Errors rise to the right, which leaves the upper left and lower right corners free.
        axes.annotate(
            f"{sigma:.3f}",
            point,
            (sigma, 0.9 if sigma < 0.4 * end else 0.45),
            textcoords=("data", "axes fraction"),
            rotation=90,
            ha="center",
            va="center",
            fontsize=8,
            arrowprops={"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0},
        )
