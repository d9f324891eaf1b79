"""The look of the analysis figures: two journal columns wide, and legible in grey."""

from __future__ import annotations

import string
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

PAGE_WIDTH = 7.0  # inches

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


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def letter_panels(panels: Iterable[Axes]) -> None:
    """Put (a), (b), ... before the titles, which are on the left."""
    panels = list(panels)
    for axes, letter in zip(
        panels, string.ascii_lowercase if len(panels) > 1 else "", strict=False
    ):
        axes.set_title(f"({letter}) {axes.get_title('left')}", loc="left")


def quarter_turn_ticks(axis: Any) -> None:
    axis.set_ticks(np.arange(5) * np.pi / 4, ["0", "π/4", "π/2", "3π/4", "π"])
