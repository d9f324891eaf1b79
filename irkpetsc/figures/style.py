"""The look of the figures: legible in grey, and with every name and label in the picture."""

from __future__ import annotations

import itertools
import string
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

PAGE_WIDTH = 7.0  # inches
_MARGIN = 0.02  # inches that stay blank at every edge
_MOST_LINES = 4

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"]
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]


def styled() -> Any:
    """The settings under which figures are drawn and saved. A context, or a decorator."""
    return matplotlib.rc_context(
        {
            "font.size": 9,
            "axes.titlesize": 9,
            "legend.fontsize": 8,
            "legend.frameon": False,
            "hatch.linewidth": 0.4,
            "lines.linewidth": 1.3,
            "grid.alpha": 0.3,
            # Journals refuse the Type 3 fonts that are the default.
            "pdf.fonttype": 42,
        }
    )


def new_figure(height: float, width: float = PAGE_WIDTH) -> Figure:
    return Figure(figsize=(width, height), dpi=200, layout="constrained")


def line_style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def folded(text: str, width: int) -> str:
    """On a few lines of ``width`` characters. A text too long even for those loses its middle."""
    lines = textwrap.wrap(text, width)
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 1], f"…{text[1 - width :]}"]
    return "\n".join(lines)


def plain(text: str, width: int) -> str:
    """A user's text, folded, and kept from being read as mathematics."""
    return folded(text, width).replace("$", r"\$")


def legend(
    parent: Axes | Figure, lines: Sequence[Artist], labels: Sequence[str], **options: Any
) -> Legend:
    """One that names every line. Matplotlib would leave out a label that starts with ``_``."""
    options.setdefault("handlelength", 2.6)
    made = parent.legend(lines, ["label"] * len(lines), **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)
    return made


def legend_below(
    figure: Figure, lines: Sequence[Artist], labels: Sequence[str], **options: Any
) -> None:
    """In as many columns as fit, on a strip that is added under the panels."""
    width, height = figure.get_size_inches()
    for columns in range(min(len(lines), 9), 0, -1):
        made = legend(figure, lines, labels, loc="lower center", ncol=columns, **options)
        extent = made.get_window_extent()
        if extent.width / figure.dpi < width - 2 * _MARGIN or columns == 1:
            break
        made.remove()
    strip = extent.y1 / figure.dpi
    figure.set_size_inches(width, height + strip)
    share = strip / (height + strip)
    _engine(figure).set(rect=(0, share, 1, 1 - share))


def settled(figure: Figure) -> Figure:
    """Fix the layout, with every label inside the picture.

    Matplotlib makes room for the labels as they were before it moved the panels, and so cuts some
    off, most of all around panels that are drawn to scale.
    """
    engine, size = _engine(figure), figure.get_size_inches()
    before = np.zeros((len(figure.axes), 4))
    for _ in range(12):
        engine.execute(figure)
        box = figure.get_tightbbox()
        low, high = np.maximum(_MARGIN - np.array([box.min, size - box.max]), 0) / size
        after = np.array([axes.get_position().extents for axes in figure.axes])
        if abs(after - before).max() < 2e-3:
            if not (low.any() or high.any()):
                break
            shrinking = np.concatenate([low, -low - high]) * 1.5
            engine.set(rect=tuple(engine.get()["rect"] + shrinking))
        before = after
    figure.set_layout_engine("none")
    return figure


def _engine(figure: Figure) -> Any:
    return figure.get_layout_engine()


def letter_panels(panels: Iterable[Axes]) -> None:
    """Put (a), (b), ... (z), (aa), (bb), ... before the titles, which are on the left."""
    panels = list(panels)
    letters = (letter * n for n in itertools.count(1) for letter in string.ascii_lowercase)
    for axes, letter in zip(panels, letters if len(panels) > 1 else "", strict=False):
        axes.set_title(f"({letter}) {axes.get_title('left')}", loc="left")


def quarter_turn_ticks(axis: Any) -> None:
    axis.set_ticks(np.arange(5) * np.pi / 4, ["0", "π/4", "π/2", "3π/4", "π"])
