"""The parts of a result file that a picture shows, and no more of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import h5py
import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError, unknown_name
from irkpetsc.output import schema
from irkpetsc.output.layout import AXES

Cuts = dict[str, tuple[float, ...]]  # for an axis, one coordinate or the two ends of a range

# A plane with more points along a side than any picture has pixels is thinned as it is read.
_MOST_POINTS = 2048


@dataclass(frozen=True, eq=False)
class Frame:
    """Fields on a line or a plane at one time. ``errors`` is empty except at the final time.

    A plane of a curved grid has two coordinates of each of its points as its ``axes``.
    """

    t: float
    axes: dict[str, Array]
    fields: dict[str, Array]
    errors: dict[str, Array]


@dataclass(frozen=True, eq=False)
class History:
    """One quantity against time. A curve that needs no legend has the label ``""``."""

    name: str
    t: Array
    curves: dict[str, Array]


class Section:
    """Some fields of a file, on the part of its grid that ``cuts`` leave.

    If that has three dimensions, it is cut through the middle of z.
    """

    def __init__(self, file: h5py.File, fields: Sequence[str], cuts: Cuts) -> None:
        self._file = file
        self.times = file["t"][:]
        if not len(self.times):
            raise InputError("The file holds no snapshot yet.")
        self.fields = _chosen("field", fields, schema.columns(file))
        prefix = schema.axis_prefix(file)
        grid = {axis: file[prefix + axis][:] for axis in schema.axes(file)}
        for axis in cuts.keys() - grid.keys():
            raise InputError(f"Cannot slice along {axis}: the file has no such axis.")
        spans = {axis: range(len(points)) for axis, points in grid.items()}
        for axis, bounds in cuts.items():
            ends = [_nearest(axis, grid[axis], value) for value in bounds]
            spans[axis] = range(min(ends), max(ends) + 1)
        if sum(len(span) > 1 for span in spans.values()) == len(AXES):
            z = grid["z"][spans["z"]]
            middle = _nearest("z", z, (z[0] + z[-1]) / 2)
            spans["z"] = spans["z"][middle : middle + 1]
        self.cuts = {
            prefix + axis: grid[axis][span[0]] for axis, span in spans.items() if len(span) == 1
        }

        free = {axis: span for axis, span in spans.items() if len(span) > 1}
        if len(free) > 1:
            free = {a: span[:: math.ceil(len(span) / _MOST_POINTS)] for a, span in free.items()}
        self.axes = {prefix + axis: grid[axis][span] for axis, span in free.items()}
        # HDF5 would make a system call for each point of a strided row, so rows are read whole.
        self._row_stride = free["x"].step if "x" in free else 1
        self._selection = tuple(
            slice(span.start, span.stop, 1 if axis == "x" else free[axis].step)
            if axis in free
            else span.start
            for axis, span in reversed(spans.items())
        )
        if prefix and len(free) == 2:
            self.axes = self._projected(list(grid))

    def _projected(self, names: list[str]) -> dict[str, Array]:
        """A curved plane's two coordinates, or its axes if no two would tell its points apart."""
        positions = {x: self._file[x][self._selection][..., :: self._row_stride] for x in names}
        for pair in combinations(names, 2):
            (a, b), (c, d) = (np.gradient(positions[x]) for x in pair)
            if abs(np.sign(a * d - b * c).mean()) == 1:
                return {x: positions[x] for x in pair}
        return self.axes

    def row_at(self, t: float | None) -> int:
        """The snapshot nearest to ``t``; by default the last."""
        return len(self.times) - 1 if t is None else _nearest("t", self.times, t)

    def frame(self, row: int, with_errors: bool = True) -> Frame:
        def read(dataset: h5py.Dataset, row: int) -> Array:
            return dataset[(row, *self._selection)][..., :: self._row_stride]

        t, error = self.times[row], self._file["error"]
        fields = {name: read(self._file[name], row) for name in self.fields}
        known = with_errors and t in error["time"][:]
        errors = {n: read(error[n], 0) for n in fields if known and len(error.get(n, ()))}
        return Frame(float(t), self.axes, fields, errors)

    def histories(self) -> list[History]:
        """For a section that is a single point, as an ODE's is."""
        rows = (slice(len(self.times)), *self._selection)
        return [History(name, self.times, {"": self._file[name][rows]}) for name in self.fields]


def probe_histories(file: h5py.File, probes: Sequence[str], fields: Sequence[str]) -> list[History]:
    group, t = _series(file, "probes")
    stored = list(group["probe"].asstr())
    columns = {probe: stored.index(probe) for probe in _chosen("probe", probes, stored)}
    histories = []
    for field in _chosen("field", fields, schema.columns(group)):
        values = group[field][: len(t)]
        histories.append(History(field, t, {probe: values[:, i] for probe, i in columns.items()}))
    return histories


def integral_histories(file: h5py.File, integrals: Sequence[str]) -> list[History]:
    group, t = _series(file, "integrals")
    names = _chosen("integral", integrals, schema.columns(group))
    return [History(name, t, {"": group[name][: len(t)]}) for name in names]


def _series(file: h5py.File, name: str) -> tuple[h5py.Group, Array]:
    if not schema.has_series(file, name) or not len(file[name]["time"]):
        raise InputError(f"The run recorded no {name}. Leave out --{name}.")
    return file[name], file[name]["time"][:]


def _chosen(kind: str, wanted: Sequence[str], stored: list[str]) -> list[str]:
    for name in wanted:
        if name not in stored:
            raise unknown_name(kind, name, stored)
    return list(dict.fromkeys(wanted)) or stored


def _nearest(name: str, points: Array, value: float) -> int:
    # One spacing of slack admits the far end of a periodic axis, and a rounded final time.
    slack = np.abs(np.diff(points)).max(initial=1e-6 * abs(points[0]))
    if not points.min() - slack <= value <= points.max() + slack:
        raise InputError(
            f"{name} = {value:g} is outside the file's range, {points[0]:g} to {points[-1]:g}."
        )
    return int(np.argmin(np.abs(points - value)))
