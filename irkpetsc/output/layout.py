"""What a result file holds, and which part of it one rank has."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError

AXES = "xyz"

_SERIES_NAMES = {"step", "time"}
_FORMAT_NAMES = {
    *_SERIES_NAMES,
    *("t", "probe", "probes", "integrals", "error", "checkpoint"),
    *(prefix + axis for prefix in ("", "grid_", "probe_") for axis in AXES),
}
#: On a curved grid x, y and z are positions, and the axes' own values have this before the letter.
AXIS_PREFIX = "axis_"
_CURVED_NAMES = {AXIS_PREFIX + axis for axis in AXES}
# A slash would make a group, XDMF reads ':' and '|' as separators, and netCDF refuses the rest.
_DATASET_NAME = re.compile(r"\w[^/:|]*(?<! )")

# For a `Forecast`: padding, the chunk index for each row, chunks that are partly filled, the copies
# of the state in two checkpoints, and the room that even a short file may be given.
_OVERHEAD, _INDEX_BYTES, _SLACK, _STATES, _ROOM = 1.15, 64, 2**18, 16, 2**27


@dataclass(frozen=True, eq=False)
class Layout:
    """Tuples run over the axes in the order x, y, z, and are empty for an ODE.

    Attributes
    ----------
    coordinates
        The values of each axis, on the whole grid.
    chart
        On a curved grid, what gives the positions of a box of such values.
    owned
        This rank's box. Its state has the shape ``(fields, nz, ny, nx)``, less the absent axes.
    window
        The points of the whole grid that snapshots keep.
    fields, outputs, saved
        The fields of the state, those derived from it, and those of both that snapshots keep.
    probes, integrals
        The positions and the names of what is recorded at every step.
    """

    coordinates: tuple[Array, ...]
    owned: tuple[slice, ...]
    window: tuple[slice, ...]
    fields: tuple[str, ...]
    saved: tuple[str, ...]
    probes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    integrals: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    chart: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        for name in self.observed:
            _check_name("field", name, _FORMAT_NAMES | (_CURVED_NAMES if self.chart else set()))
        for name in self.integrals:
            _check_name("integral", name, _SERIES_NAMES)
        for name in self.probes:
            if not name.isprintable():
                raise InputError(f"The probe name {name!r} is not printable text. Rename it.")
        for axis, points in zip(AXES, self.kept_coordinates, strict=False):
            if not len(points):
                raise InputError(f"Snapshots would keep no point along {axis}. Keep more.")

    @property
    def observed(self) -> tuple[str, ...]:
        """What snapshots are given, and probes record."""
        return (*self.fields, *self.outputs)

    @property
    def kept_coordinates(self) -> tuple[Array, ...]:
        return tuple(x[kept] for x, kept in zip(self.coordinates, self.window, strict=True))


@dataclass(frozen=True)
class Forecast:
    """How many snapshots and steps a run will have in all. Either may be infinite."""

    snapshots: float
    steps: float

    def room(self, layout: Layout, used: int) -> int:
        """The bytes by which a reader must be able to follow a file that has ``used`` so many.

        It is the rest of the run, within a limit, because a killed job leaves the room behind.
        """

        def row(axes: tuple[Array, ...], names: tuple[str, ...]) -> float:
            return (8 * math.prod(map(len, axes)) * _OVERHEAD + _INDEX_BYTES) * len(names)

        state = row(layout.coordinates, layout.observed)
        recorded = len(layout.probes) * len(layout.observed) + len(layout.integrals)
        whole = _STATES * state + _SLACK * len(layout.observed)
        whole += self.snapshots * row(layout.kept_coordinates, layout.saved)
        whole += self.steps * 8 * (recorded + 4) * _OVERHEAD if recorded else 0
        # A user's own datasets, and checkpoints of many stages, can outgrow the forecast.
        return int(min(max(whole - used, 2 * state, _SLACK), max(_ROOM, used, _STATES * state)))


def _check_name(kind: str, name: str, taken: set[str]) -> None:
    if name in taken:
        raise InputError(
            f"The {kind} name {name!r} is one that result files use themselves "
            f"({', '.join(sorted(taken))}). Rename the {kind}."
        )
    if not (name.isprintable() and _DATASET_NAME.fullmatch(name)):
        raise InputError(
            f"The {kind} name {name!r} cannot be stored. Start it with a letter, "
            "and leave out '/', ':', '|' and trailing spaces."
        )
