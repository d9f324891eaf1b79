"""The XDMF file through which ParaView and VisIt see a result file's snapshots."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from irkpetsc.output.layout import AXES


def companion(path: Path) -> Path:
    return path.with_suffix(".xdmf")


def can_spell(name: str) -> bool:
    return name.isprintable() and not {":", "|"} & set(name)


def describe(
    source: str,
    sizes: Sequence[int],
    fields: Sequence[str],
    times: Sequence[float],
    is_curved: bool = False,
) -> bytes:
    """A time series of grids with ``sizes`` points along x, y and z."""
    source = "".join(c if c.isprintable() else "?" for c in source)  # or it would not be XML
    # The XDMF 2 reader trims spaces, and all that is not ASCII, from both ends of a reference.
    source = source if "!" <= source[:1] <= "~" else f"./{source}"
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="snapshots",
        GridType="Collection",
        CollectionType="Temporal",
    )
    shape = list(sizes[::-1])
    # An absent axis becomes a single point at zero, so that x stays x in the viewer.
    box = [1] * (len(AXES) - len(shape)) + shape
    for row, t in enumerate(times):
        grid = SubElement(series, "Grid", Name="grid", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(t)))
        mesh, kind = ("3DRectMesh", "VXVYVZ")
        if is_curved:
            mesh, kind, box = f"{len(shape)}DSMesh", "_".join("XYZ"[: len(shape)]), shape
        SubElement(grid, "Topology", TopologyType=mesh, Dimensions=_words(box))
        geometry = SubElement(grid, "Geometry", GeometryType=kind)
        for axis, size in zip(AXES, sizes, strict=False):
            _floats(
                geometry, shape if is_curved else [size], Format="HDF"
            ).text = f"{source}:/{axis}"
        for _ in "" if is_curved else AXES[len(sizes) :]:
            _floats(geometry, [1], Format="XML").text = "0"
        for name in fields:
            _field(grid, name, f"{source}:/{name}", row, [len(times), *shape], box)
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _field(
    grid: Element, name: str, dataset: str, row: int, stored: list[int], box: list[int]
) -> None:
    """One row of a dataset, said once for each of ParaView's two readers.

    The XDMF 3 reader drops a HyperSlab, and has a notation of its own that the XDMF 2 reader
    rejects. It takes the first array in an attribute, which may be another attribute; the XDMF 2
    reader takes the first DataItem.
    """
    rank = len(stored)
    start, stride, count = [row] + [0] * (rank - 1), [1] * rank, [1, *stored[1:]]
    kind = {"Name": name, "AttributeType": "Scalar", "Center": "Node"}
    field = SubElement(grid, "Attribute", kind)

    selection = ":".join(map(_words, (start, stride, count, stored)))
    _floats(SubElement(field, "Attribute", kind), box, Format="HDF").text = f"{dataset}|{selection}"

    slab = _floats(field, box, ItemType="HyperSlab")
    bounds = SubElement(slab, "DataItem", Dimensions=f"3 {rank}", NumberType="Int", Format="XML")
    bounds.text = _words(start + stride + count)
    _floats(slab, stored, Format="HDF").text = dataset if dataset[-1].isascii() else f"{dataset}/"


def _floats(parent: Element, shape: Iterable[int], **attributes: str) -> Element:
    number = {"Dimensions": _words(shape), "NumberType": "Float", "Precision": "8"}
    return SubElement(parent, "DataItem", attributes | number)


def _words(numbers: Iterable[int]) -> str:
    return " ".join(map(str, numbers))
