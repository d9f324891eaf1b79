"""A run's snapshots as a GIF, or through ffmpeg as an MP4."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, ScalarFormatter
from PIL import Image

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.figures import runs
from irkpetsc.output.reader import Section

#: By suffix, the most frames and their dots an inch. Pillow holds a whole GIF in memory.
FORMATS = {".gif": (200, 80), ".mp4": (10_000, 130)}


def save_animation(
    section: Section, title: str, path: Path, fps: float, is_rescaled: bool = False
) -> None:
    """Of evenly chosen snapshots, on scales that stay fixed unless ``is_rescaled``."""
    is_gif, (most, dpi) = path.suffix.lower() == ".gif", FORMATS[path.suffix.lower()]
    if not (is_gif or shutil.which("ffmpeg")):
        raise InputError(f"Cannot write {path}: an MP4 needs ffmpeg. Install it, or write a .gif.")
    count = len(section.times)
    rows = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    frames = _frames(section, title, rows, dpi, is_rescaled)
    if is_gif:
        next(frames).save(
            path, save_all=True, append_images=frames, duration=round(1000 / fps), loop=0
        )
    else:
        _encode(frames, path, fps)


def _panels(figure: Figure) -> list[Axes]:
    return [axes for axes in figure.axes if axes.get_title()]


def _scale(axes: Axes) -> Any:
    """The axis on which a panel's values are read."""
    mesh: Any = axes.collections[0] if axes.collections else None
    return mesh.colorbar.ax.yaxis if mesh else axes.yaxis


def _widen_labels(figure: Figure) -> None:
    """So that the layout has room for those of any frame."""
    for axes in _panels(figure):
        _scale(axes).set_major_formatter(FuncFormatter(lambda *_: "−0.000"))
        axes.set_title(axes.get_title(), pad=18, parse_math=False)


def _rescale(axes: Axes, values: Array) -> None:
    low, high = runs.finite_range(values)
    if values.ndim == 1:
        margin = (high - low or abs(high) or 1) / 20
        axes.set_ylim(low - margin, high + margin)
    elif axes.collections[0].get_cmap().name == runs.DIVERGING.name:
        axes.collections[0].set_clim(-(largest := max(-low, high) or 1), largest)
    elif high > low:
        axes.collections[0].set_clim(low, high)
    formatter = ScalarFormatter(useOffset=True)
    formatter.set_powerlimits((0, 0))
    _scale(axes).set_major_formatter(formatter)


def _frames(
    section: Section, title: str, rows: Array, dpi: int, is_rescaled: bool
) -> Iterator[Image.Image]:
    ranges: dict[str, list[runs.Limits]] = {name: [] for name in section.fields}
    for row in rows:
        for name, values in section.frame(row, with_errors=False).fields.items():
            ranges[name].append(runs.finite_range(values))
    limits = {name: runs.finite_range(np.array(found)) for name, found in ranges.items()}
    last = section.frame(rows[-1], with_errors=False)
    figure = runs.frame_figure(last, title, limits, dpi, _widen_labels if is_rescaled else None)
    canvas = FigureCanvasAgg(figure)
    for row in rows:
        frame = section.frame(row, with_errors=False)
        runs.set_title(figure, title, frame.t)
        for axes, values in zip(_panels(figure), frame.fields.values(), strict=True):
            if values.ndim == 1:
                axes.lines[0].set_ydata(values)
            else:
                axes.collections[0].set_array(np.ma.masked_invalid(values))
            if is_rescaled:
                _rescale(axes, values)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _encode(frames: Iterator[Image.Image], path: Path, fps: float) -> None:
    """An earlier film of that name stands until the new one is whole."""
    first = next(frames)
    source = f"-f rawvideo -pix_fmt rgb24 -s {first.width}x{first.height} -r {fps} -i -"
    # Players want this form of colour, and it wants even sides.
    target = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -pix_fmt yuv420p"
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, tempfile.TemporaryFile() as log:
        draft = Path(folder, "film.mp4").absolute()
        command = ["ffmpeg", "-v", "error", *source.split(), *target.split(), str(draft)]
        with (
            suppress(BrokenPipeError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as ffmpeg,
        ):
            assert ffmpeg.stdin
            ffmpeg.stdin.writelines(frame.tobytes() for frame in chain([first], frames))
        if ffmpeg.wait():
            log.seek(0)
            raise InputError(
                f"Cannot write {path}: ffmpeg says {log.read().decode(errors='replace').strip()!r}."
            )
        draft.replace(path)
