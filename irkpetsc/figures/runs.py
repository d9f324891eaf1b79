"""Pictures of a run: fields with their errors, and histories."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.figures.style import folded, legend_below, line_style, plain, settled
from irkpetsc.output.reader import Frame, History

Limits = tuple[float, float]

_DPI = 130
_MOST_COLUMNS = 4
_MOST_QUANTITIES, _MOST_CURVES = 100, 1000
_LETTERS_AN_INCH = 8  # of a title, on the safe side
# With an odd number of colours, round-off on either side of zero gets the same one.
DIVERGING = colormaps["RdBu_r"].resampled(255)
_LONGEST_TRUE_ASPECT = 4  # a thinner domain is stretched, to be seen at all


def frame_figure(
    frame: Frame,
    title: str,
    limits: Mapping[str, Limits] | None = None,
    dpi: int = _DPI,
    adjust: Callable[[Figure], None] | None = None,
) -> Figure:
    """One panel for each field, and one for its error. ``adjust`` acts before the layout does."""
    names = list(frame.fields)
    if frame.errors and len(names) == 1:
        rows, columns = 1, 2
        places = [(0, 1)]
    else:
        bands = math.ceil(len(names) / (_MOST_COLUMNS if frame.errors else 3))
        columns = math.ceil(len(names) / bands)
        rows = bands * (2 if frame.errors else 1)
        starts = (i + i // columns * columns * bool(frame.errors) for i in range(len(names)))
        places = [(start, start + columns) for start in starts]

    figure = _figure(columns * 4.8, rows * _panel_height(frame) + 0.4, dpi)
    set_title(figure, title, frame.t)
    for name, (place, error_place) in zip(names, places, strict=True):
        axes = figure.add_subplot(rows, columns, place + 1)
        _draw(axes, frame, frame.fields[name], name, (limits or {}).get(name))
        if name in frame.errors:
            error = frame.errors[name]
            largest = max(map(abs, finite_range(error)))
            axes = figure.add_subplot(rows, columns, error_place + 1)
            _draw(axes, frame, error, f"{name} − exact", (-largest, largest))
    if adjust:
        adjust(figure)
    return settled(figure)


def history_figure(histories: Sequence[History], title: str) -> Figure:
    """One panel for each quantity, over a shared time axis."""
    check_count(len(histories), "fields and integrals")
    check_count(len(histories[0].curves), "probes", _MOST_CURVES)
    figure = _figure(8, 1.4 + 1.9 * len(histories))
    set_title(figure, title)
    panels = figure.subplots(len(histories), sharex=True, squeeze=False)[:, 0]
    for axes, history in zip(panels, histories, strict=True):
        marker = "." if len(history.t) < 50 else ""
        for index, values in enumerate(history.curves.values()):
            axes.plot(history.t, values, marker=marker, **line_style(index))
        axes.set_ylabel(folded(history.name, 18), parse_math=False)
        axes.grid(alpha=0.3)
        if axes is panels[0] and any(history.curves):
            legend_below(figure, axes.lines, [plain(name, 40) for name in history.curves])
    panels[-1].set_xlabel("t")
    return settled(figure)


def _figure(width: float, height: float, dpi: int = _DPI) -> Figure:
    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def set_title(figure: Figure, title: str, t: float | None = None) -> None:
    """It has as many lines at any time, so that an animation's layout suits every frame."""
    width = int(_LETTERS_AN_INCH * figure.get_figwidth())
    text = folded(title, width)
    if t is not None:
        fits = len(text.rpartition("\n")[2]) + len(", t = 0.00123456") <= 1.2 * width
        text += (", " if fits else ",\n") + f"t = {t:.6g}"
    if figure.texts:
        figure.texts[0].set_text(text)
    else:
        figure.suptitle(text, parse_math=False)


def check_count(count: int, what: str = "fields", most: int = _MOST_QUANTITIES) -> None:
    if count > most:
        raise InputError(f"One picture holds up to {most} {what}, not {count}. Name some of them.")


def _aspect(frame: Frame) -> float | None:
    """A plane's height over its width, if it can be drawn to scale."""
    if len(frame.axes) == 1:
        return None
    width, height = (np.ptp(points) for points in frame.axes.values())
    drawable = max(width / height, height / width) <= _LONGEST_TRUE_ASPECT
    return height / width if drawable else None


def _panel_height(frame: Frame) -> float:
    return 0.8 + 3.2 * min(_aspect(frame) or 0.75, 1.5)


def finite_range(values: Array) -> Limits:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _corners(centres: Array) -> Array:
    """Of the cells of a curved plane."""
    for _ in range(2):
        padded = np.pad(centres, [(1, 1), (0, 0)], "reflect", reflect_type="odd")
        centres = (padded[1:] + padded[:-1]).T / 2
    return centres


def _draw(axes: Axes, frame: Frame, values: Array, label: str, limits: Limits | None) -> None:
    low, high = limits or finite_range(values)
    axes.set_title(folded(label, 32), parse_math=False)
    axes.set(**dict(zip(("xlabel", "ylabel"), frame.axes, strict=False)))
    if values.ndim == 1:
        axes.plot(*frame.axes.values(), values, linewidth=1.2)
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        if high > low:
            axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        return
    # A wave about zero gets white at zero. A pulse with a slight undershoot does not count.
    largest = max(-low, high)
    colours: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high}
    if min(-low, high) >= 0.05 * largest:
        colours = {"cmap": DIVERGING, "vmin": -largest or -1, "vmax": largest or 1}
    x, y = frame.axes.values()
    x, y = (x, y) if x.ndim == 1 else (_corners(x), _corners(y))
    mesh = axes.pcolormesh(x, y, values, shading="auto", rasterized=True, **colours)
    if _aspect(frame):
        axes.set_aspect("equal")
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.ticklabel_format(scilimits=(-3, 4))
    bar.ax.yaxis.set_offset_position("left")
