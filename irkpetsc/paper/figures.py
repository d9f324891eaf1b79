"""Figures 1 to 15. The first eight are analysis, and the rest show runs."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from irkpetsc.arrays import Array
from irkpetsc.figures.paper import paper_figures
from irkpetsc.figures.style import letter_panels, line_style, new_figure, styled
from irkpetsc.paper.exhibits import Case, Exhibit, Outcome

_SCHEMES = {2: ("S2A1", "S2B1", "S2C1", "IRK24"), 3: ("S3A1", "S3B1", "S3C1", "IRK36")}
#: Grid points drawn on each side of the peak of a 2D packet: few enough to tell contours apart.
_REACH = 11


def _exact(outcome: Outcome) -> Array:
    """On the run's grid."""
    mesh = np.meshgrid(*outcome.coordinates, sparse=True)
    return outcome.case.load().exact(outcome.case.time, *mesh)


def _extent(x: Array, profiles: Sequence[Array]) -> tuple[float, float]:
    """The range of x outside which every profile is below a thousandth."""
    inside = x[abs(np.array(profiles)).max(axis=0) > 1e-3]
    return inside[0], inside[-1]


def _packets(outcomes: Sequence[Outcome]) -> Figure:
    figure = new_figure(6.5)
    panels = figure.subplots(len(outcomes), sharex=True, sharey=True)
    (x,), exact = outcomes[0].coordinates, _exact(outcomes[0])
    for axes, outcome in zip(panels, outcomes, strict=True):
        axes.plot(x, exact, color="#D55E00", linewidth=0.6, label="exact")
        axes.plot(x, outcome.u, color="black", linewidth=0.6, label="computed")
        lead = np.average(x, weights=outcome.u**2) - np.average(x, weights=exact**2)
        place = f"{abs(lead):.2f} {'ahead' if lead > 0 else 'behind'}"
        axes.set_title(f"{outcome.case.scheme}: the packet is {place}", loc="left")
        axes.set_ylabel("u")
    panels[0].legend(loc="upper left")
    panels[-1].set(xlabel="x", xlim=_extent(x, [exact, *(outcome.u for outcome in outcomes)]))
    letter_panels(panels)
    return figure


def _profiles(axes: Axes, outcomes: Sequence[Outcome], title: str, **limits: object) -> None:
    (x,) = outcomes[0].coordinates
    axes.plot(x, _exact(outcomes[0]), color="0.72", linewidth=3.0, label="exact")
    for index, outcome in enumerate(outcomes):
        axes.plot(x, outcome.u, label=outcome.case.scheme, linewidth=0.9, **line_style(index))
    axes.set(xlabel="x", ylabel="u", **limits)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(axis="x", nbins=5)
    axes.set_title(title, loc="left")


def _two_waves(outcomes: Sequence[Outcome]) -> Figure:
    figure = new_figure(5.6)
    panels = figure.subplots(2, 2)
    for (whole, close), group in zip(panels, (outcomes[:4], outcomes[4:]), strict=True):
        (x,), exact = group[0].coordinates, _exact(group[0])
        title = f"Nc = {group[0].case.dt / (x[1] - x[0]):g}"
        _profiles(whole, group, title, xlim=_extent(x, [exact]), ylim=(-2.0, 3.0))
        # The steepest point shows phase errors best, in a window that the errors there fill.
        slope = np.gradient(exact, x)
        i = np.argmax(slope)
        reach = min(1.3 * max(abs(outcome.u[i] - exact[i]) for outcome in group), 0.8)
        span = np.array([-reach, reach])
        limits = {"xlim": x[i] + span / slope[i], "ylim": exact[i] + span}
        _profiles(close, group, f"{title}, close view", **limits)
    panels[0, 0].legend(ncol=3, loc="upper center", columnspacing=1.0)
    letter_panels(panels.flat)
    return figure


def _burgers(outcomes: Sequence[Outcome]) -> Figure:
    figure = new_figure(5.6)
    panels = figure.subplots(2, 2)
    groups = {"Two stages": outcomes[:4], "Three stages": outcomes[4:]}
    for (whole, close), (title, group) in zip(panels.T, groups.items(), strict=True):
        _profiles(whole, group, title, xlim=(0, 5))
        _profiles(close, group, f"{title}, close view", xlim=(2.2, 2.42), ylim=(0.99, 1.007))
        whole.legend()
    letter_panels(panels.flat)
    return figure


def _contours(outcomes: Sequence[Outcome]) -> Figure:
    figure = new_figure(6.8)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    (x, y), exact = outcomes[0].coordinates, _exact(outcomes[0])
    row, column = np.unravel_index(np.argmax(abs(exact)), exact.shape)
    rows, columns = (slice(i - _REACH, i + _REACH + 1) for i in (row, column))
    levels = abs(exact).max() * np.array([-0.8, -0.5, -0.2, -0.05, 0.05, 0.2, 0.5, 0.8])
    looks = {"computed": ("black", 1.3), "exact": ("red", 0.6)}
    for axes, outcome in zip(panels.flat, outcomes, strict=True):
        for u, (colour, width) in zip((outcome.u, exact), looks.values(), strict=True):
            window = x[columns], y[rows], u[rows, columns]
            axes.contour(*window, levels, colors=colour, linewidths=width, linestyles="solid")
        axes.set(xlabel="x", ylabel="y", aspect="equal")
        axes.label_outer()
        axes.set_title(f"{outcome.case.scheme}, RMS error {outcome.error:.2e}", loc="left")
    handles = [Line2D([], [], color=colour, linewidth=width) for colour, width in looks.values()]
    panels[0, 0].legend(handles, list(looks), frameon=True, framealpha=1, loc="upper right")
    letter_panels(panels.flat)
    return figure


def _png(draw: Callable[[Sequence[Outcome]], Figure], outcomes: Sequence[Outcome]) -> bytes:
    content = io.BytesIO()
    with styled():
        draw(outcomes).savefig(content, format="png")
    return content.getvalue()


def _each_scheme(stages: int, *cases: Case) -> list[Case]:
    return [replace(case, scheme=scheme) for case in cases for scheme in _SCHEMES[stages]]


def figures() -> list[Exhibit]:
    def analysis(draw: Callable[[], Figure]) -> Callable[[Sequence[Outcome]], bytes]:
        return partial(_png, lambda _: draw())

    waves = Case("two-waves", "", 1.0, 300), Case("two-waves", "", 1.5, 200)
    ramp = Case("burgers", "", 0.005, 180)
    # fmt: off
    runs = [
        ("wave-packet with k = 40 and Nc = 2.6, at t = 130.", _packets,
         _each_scheme(2, Case("wave-packet", "", 0.026, 5000, "lele6", (("k", 40.0),)))),
        ("wave-packet with k = 50 and Nc = 3, at t = 1080.", _packets,
         _each_scheme(3, Case("wave-packet", "", 0.03, 36000, "lele6", (("k", 50.0),)))),
        ("two-waves with two stages, at t = 300.", _two_waves, _each_scheme(2, *waves)),
        ("two-waves with three stages, at t = 300.", _two_waves, _each_scheme(3, *waves)),
        ("burgers with Nc = 1, at t = 0.9. The close views show the top of the ramp.", _burgers,
         _each_scheme(2, ramp) + _each_scheme(3, ramp)),
        ("convection2d with b = 0.2, fdo13p and Nc = 0.6, at t = 3.", _contours,
         _each_scheme(2, Case("convection2d", "", 0.12, 25, "fdo13p", (("b", 0.2),)))),
        ("convection2d with b = 20, fds13p and Nc = 0.9: the middle of the packet at t = 7.2.",
         _contours, _each_scheme(3, Case("convection2d", "", 0.18, 40, "fds13p", (("b", 20.0),)))),
    ]
    # fmt: on
    exhibits = [Exhibit("figure", f.number, f.caption, analysis(f.draw)) for f in paper_figures()]
    for caption, draw, cases in runs:
        exhibits.append(Exhibit("figure", len(exhibits) + 1, caption, partial(_png, draw), cases))
    return exhibits
