"""The format: the empty file, and how to recognise and read one. See docs/files.md."""

from __future__ import annotations

import io
import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from irkpetsc import __version__
from irkpetsc.arrays import Array
from irkpetsc.errors import InputError
from irkpetsc.output.container import read_into
from irkpetsc.output.growing import chunk_shape
from irkpetsc.output.layout import AXES, AXIS_PREFIX, Layout
from irkpetsc.schemes.splitting import stored_scheme
from irkpetsc.schemes.tableau import Tableau

FORMAT = "irkpetsc"
#: Only a curved grid needs version 2. Other files are written as version 1.
FORMAT_VERSION = 2
TEXT_BYTES = 8192  # of an attribute that is filled with JSON during the run

_OWN_ATTRIBUTES = {
    *("format", "format_version", "irkpetsc_version", "complete", "summary", "json_attributes"),
    *("columns", "tableau_name", "tableau_A", "tableau_b", "tableau_c"),
}
_UNSEALED = {"step", "t", "first_row", "arrays", "numbers"}  # a record that has no checksums
_PLAIN_TYPES = (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.STRING)


def empty_file(layout: Layout, settings: Mapping[str, Any], tableau: Tableau) -> bytes:
    """The bytes of a result file that has all its datasets and no rows."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver="earliest") as file:
        _describe_run(file, settings, tableau)
        file.attrs.update(
            format=FORMAT,
            format_version=np.int64(2 if layout.chart else 1),
            irkpetsc_version=__version__,
            complete=np.int64(0),
            summary=_blank_text(),
        )
        space = _axes(file, layout.kept_coordinates, AXIS_PREFIX if layout.chart else "")
        labels = (
            _positions(file, layout.chart(*layout.kept_coordinates), space) if layout.chart else ""
        )
        _table(file, "t", layout.saved, space, labels)
        _table(file.create_group("error"), "time", layout.fields, space, few_rows=True)
        if layout.integrals:
            _table(file.create_group("integrals"), "time", layout.integrals, [])
        if layout.probes:
            _probe_table(file, layout)
        checkpoint = file.create_group("checkpoint")
        grid = _axes(checkpoint, layout.coordinates, "grid_")
        _table(checkpoint, "time", layout.fields, grid, few_rows=True)
        checkpoint.attrs["current"] = np.int64(-1)
        for slot in range(2):
            checkpoint.attrs[f"record_{slot}"] = _blank_text()
    return image.getvalue()


def _blank_text() -> Array:
    return np.array(b"null", dtype=f"S{TEXT_BYTES}")


def _probe_table(root: h5py.Group, layout: Layout) -> h5py.Group:
    probes = root.create_group("probes")
    names = _scale(probes, "probe", np.array([*layout.probes], dtype=h5py.string_dtype()))
    labels = [f"probe_{axis}" for axis in AXES[: len(layout.coordinates)]]
    for index, label in enumerate(labels):
        probes[label] = [float(point[index]) for point in layout.probes.values()]
        probes[label].dims[0].attach_scale(names)
    _table(probes, "time", layout.observed, [names], labels)
    return probes


def probe_positions(file: h5py.File) -> dict[str, tuple[float, ...]]:
    if not has_series(file, "probes"):
        return {}
    positions = [file[f"probes/probe_{axis}"][:].tolist() for axis in axes(file)]
    names = file["probes/probe"].asstr()
    return {name: tuple(point) for name, *point in zip(names, *positions, strict=True)}


def revise(
    old: h5py.File, root: h5py.Group, layout: Layout, settings: Mapping[str, Any], tableau: Tableau
) -> None:
    """Give ``root``, a copy of ``old``'s, these settings and the layout's probes.

    Probes that stay keep their past, and new ones have NaN for it. If any has been moved or
    removed, the earlier group is kept too.
    """
    _describe_run(root, settings, tableau, json.loads(old.attrs["json_attributes"]))
    before = probe_positions(old)
    if list(before.items()) == list(layout.probes.items()):
        return
    kept = {name for name, position in before.items() if layout.probes.get(name) == position}
    steps = old["probes/step"][:] if before else []
    if len(kept) < len(before) and len(steps):
        name = f"probes_until_{steps[-1]}"
        while name in root:
            name += "_"
        root[name] = root["probes"]
    if before:
        del root["probes"]
    if not layout.probes:
        return
    probes = _probe_table(root, layout)
    for name in ("time", "step", *layout.observed) if len(steps) else ():
        past = old["probes"][name][:]
        if past.ndim > 1:
            stored = dict(zip(before, past.T, strict=True))
            unknown = np.full(len(past), np.nan)
            past = np.transpose([stored[p] if p in kept else unknown for p in layout.probes])
        probes[name].resize(len(past), axis=0)
        probes[name][:] = past


def _describe_run(
    root: h5py.Group, settings: Mapping[str, Any], tableau: Tableau, encoded: Sequence[str] = ()
) -> None:
    """``encoded`` are the settings that the group holds as JSON already."""
    if clashes := _OWN_ATTRIBUTES & settings.keys():
        raise ValueError(f"Settings cannot be named {sorted(clashes)}.")
    settings = json.loads(json.dumps(dict(settings)))
    encoded = [name for name in encoded if name not in settings]
    encoded += [name for name, value in settings.items() if not _is_plain(value)]
    for name, value in settings.items():
        root.attrs[name] = json.dumps(value) if name in encoded else value
    root.attrs.update(
        json_attributes=json.dumps(encoded),
        tableau_name=tableau.name if _is_plain(tableau.name) else ascii(tableau.name),
        tableau_A=tableau.A.ravel(),  # netCDF has no two-dimensional attributes
        tableau_b=tableau.b,
        tableau_c=tableau.c,
    )


def _is_plain(value: Any) -> bool:
    """Whether HDF5 and netCDF both give the value back unchanged."""
    if isinstance(value, str):
        return not any(c == "\0" or "\ud800" <= c <= "\udfff" for c in value)
    return type(value) is float or (type(value) is int and abs(value) < 2**63)


def _scale(group: h5py.Group, name: str, values: Array) -> h5py.Dataset:
    scale = group.create_dataset(name, data=values)
    scale.make_scale(name)
    return scale


def _axes(group: h5py.Group, coordinates: Sequence[Array], prefix: str = "") -> list[h5py.Dataset]:
    """Dimension scales, slowest first."""
    return [
        _scale(group, prefix + axis, np.asarray(points, dtype="<f8"))
        for axis, points in zip(AXES, coordinates, strict=False)
    ][::-1]


def _positions(file: h5py.File, positions: Array, scales: list[h5py.Dataset]) -> str:
    names = AXES[: len(scales)]
    for name, values in zip(names, positions, strict=True):
        file[name] = values
        for dimension, scale in zip(file[name].dims, scales, strict=True):
            dimension.attach_scale(scale)
    return names


def _table(
    group: h5py.Group,
    clock: str,
    names: Sequence[str],
    scales: list[h5py.Dataset],
    labels: Sequence[str] = (),
    few_rows: bool = False,
) -> None:
    """Datasets that gain a row together: the time, the step, and one for each name."""

    def column(name: str, row: tuple[int, ...], dtype: str, fill: float) -> h5py.Dataset:
        chunks = (1, *chunk_shape(row)[1:]) if few_rows and row else chunk_shape(row)
        return group.create_dataset(
            name, (0, *row), dtype, maxshape=(None, *row), chunks=chunks, fillvalue=fill
        )

    group.attrs["columns"] = json.dumps(list(names))  # HDF5 itself would sort them
    time = column(clock, (), "<f8", np.nan)
    time.make_scale(clock)
    column("step", (), "<i8", -1).dims[0].attach_scale(time)
    for name in names:
        dataset = column(name, tuple(map(len, scales)), "<f8", np.nan)
        dataset.attrs["coordinates"] = " ".join(["step", *labels])
        for dimension, scale in zip(dataset.dims, [time, *scales], strict=True):
            dimension.attach_scale(scale)


class _WholeReads(io.FileIO):
    """h5py takes a short read for a full one."""

    def readinto(self, buffer: Any) -> int:
        address = self.tell()
        wanted = memoryview(buffer)[: max(os.fstat(self.fileno()).st_size - address, 0)]
        read_into(self.fileno(), address, wanted)
        return self.seek(len(wanted), os.SEEK_CUR) - address


@contextmanager
def open_result(path: Path) -> Iterator[h5py.File]:
    """Open a result file for reading, if it is one and this release knows its format."""
    with ExitStack() as stack:
        try:
            # Given a stream, HDF5 takes no lock and shares no cache with other open handles.
            stream = stack.enter_context(_WholeReads(path))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        try:
            file = stack.enter_context(h5py.File(stream, "r"))
        except OSError as error:
            if error.errno:
                raise InputError(f"Cannot read {path}: {error.strerror}.") from None
            raise InputError(f"{path} is not an HDF5 file, or is damaged: {error}.") from None
        if str(file.attrs.get("format")) != FORMAT or "format_version" not in file.attrs:
            raise InputError(f"{path} is an HDF5 file, but not one that `irkpetsc run` wrote.")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and irkpetsc {__version__} reads up to "
                f"version {FORMAT_VERSION}. Upgrade irkpetsc."
            )
        try:
            yield file
        except (KeyError, OSError) as error:
            if getattr(error, "errno", None):  # the system's complaint, not HDF5's
                raise
            raise InputError(
                f"Cannot read {path}: {error}. It is damaged, or a job added to it meanwhile."
            ) from error


def columns(group: h5py.Group) -> list[str]:
    """The names of the fields, or of the integrals, in a group."""
    return json.loads(group.attrs["columns"])


def axes(file: h5py.File) -> str:
    """The run's axes. A dataset of a user's own may have the name of another."""
    return AXES[: file["checkpoint"][columns(file["checkpoint"])[0]].ndim - 1]


def axis_prefix(file: h5py.File) -> str:
    """What comes before an axis's letter in the name of its values. It is empty unless curved."""
    return AXIS_PREFIX if file.attrs["format_version"] > 1 else ""


def has_series(file: h5py.File, name: str) -> bool:
    """Whether the run recorded ``probes`` or ``integrals``, and the name is not a user's own."""
    group = file.get(name)
    return isinstance(group, h5py.Group) and "columns" in group.attrs and "step" in group


def read_settings(file: h5py.File) -> dict[str, Any]:
    """With them come any plain numbers and strings that a user has added."""
    encoded, settings = json.loads(file.attrs["json_attributes"]), {}
    for name in set(file.attrs) - _OWN_ATTRIBUTES:
        stored = file.attrs.get_id(name)
        if stored.shape == () and stored.get_type().get_class() in _PLAIN_TYPES:
            with suppress(TypeError, ValueError):  # a user's, of a kind that NumPy lacks
                settings[name] = np.asarray(file.attrs[name]).tolist()
    return settings | {name: json.loads(settings[name]) for name in encoded}


def read_tableau(file: h5py.File) -> Tableau:
    A, b, c, name = (file.attrs[f"tableau_{key}"] for key in ("A", "b", "c", "name"))
    return stored_scheme(A.reshape(len(b), len(b)), b, c, name)


def read_summary(file: h5py.File) -> dict[str, Any] | None:
    return json.loads(file.attrs["summary"]) if file.attrs["complete"] else None


def read_checkpoint_record(file: h5py.File, slot: int | None = None) -> dict[str, Any] | None:
    """What a slot says of its checkpoint, or None if it is blank or garbled.

    By default the slot is that of the last checkpoint.
    """
    attributes = file["checkpoint"].attrs
    try:
        record = json.loads(attributes[f"record_{attributes['current'] if slot is None else slot}"])
    except (KeyError, ValueError):
        return None
    is_whole = isinstance(record, dict) and (set(record) == _UNSEALED or record == sealed(record))
    return record if is_whole else None


def sealed(record: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's record, with the checksum of its other entries."""
    rest = {key: value for key, value in record.items() if key != "record_crc32"}
    return rest | {"record_crc32": zlib.crc32(json.dumps(rest).encode())}
