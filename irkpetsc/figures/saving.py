"""Saving an analysis figure, and the arrays behind it."""

from __future__ import annotations

import dataclasses
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from irkpetsc.errors import InputError
from irkpetsc.figures.style import styled
from irkpetsc.output.guards import replace_file
from irkpetsc.schemes import Tableau

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
ARRAY_SUFFIXES = (".h5", ".hdf5")
FORMAT_VERSION = 1

# The fields that are coordinates, in the order in which other arrays are indexed by them.
_AXES = ("kh", "cfl", "angle", "sigma", "alpha", "imaginary", "real")
_LISTS = ("poles", "zeros")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, SVG or PDF file, as the suffix says."""
    content = io.BytesIO()
    with styled():
        figure.savefig(content, format=path.suffix[1:].lower())
    _write(path, content)


def save_arrays(results: Sequence[Any], path: Path) -> None:
    """Write results of the analysis to HDF5: a group for each, named after its scheme.

    Arrays become datasets, with their coordinates as dimension scales, and the rest attributes.
    """
    import h5py

    content = io.BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for result in results:
            values = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
            tableau: Tableau | None = values.pop("tableau", None)
            name = tableau.name.replace("/", "_").strip(".") if tableau else "optimum"
            while not name or name in file:
                name += "_"
            _fill(file.create_group(name), (tableau.to_dict() if tableau else {}) | values)
    _write(path, content)


def _fill(group: Any, values: dict[str, Any]) -> None:
    for key, value in values.items():
        if isinstance(value, np.ndarray):
            group[key] = value
        elif value is not None:
            group.attrs[key] = value
    axes = [key for key in _AXES if key in group]
    for key in axes:
        group[key].make_scale(key)
    for key in set(group) - {*axes, *_LISTS}:
        for dimension, axis in zip(group[key].dims, axes, strict=True):
            dimension.attach_scale(group[axis])


def _write(path: Path, content: io.BytesIO) -> None:
    try:
        replace_file(path, content.getvalue(), durable=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
