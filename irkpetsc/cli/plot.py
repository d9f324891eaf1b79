"""Draw a result file: its fields and their errors, its probes, or its integrals."""

from __future__ import annotations

import argparse
from pathlib import Path

import h5py
from matplotlib.figure import Figure

from irkpetsc.cli.printing import say
from irkpetsc.errors import InputError
from irkpetsc.figures import runs
from irkpetsc.figures.animation import FORMATS, save_animation
from irkpetsc.output import reader, schema
from irkpetsc.output.layout import AXES

_FASTEST = 50  # frames a second; viewers slow down any GIF that asks for more


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE.h5", help="a file that `irkpetsc run` wrote")
    add("--out", type=Path, metavar="PICTURE", help="default: beside the file, named after it")
    add("--field", type=_names, default=[], metavar="NAME,...", help="default: all fields")
    add("--time", type=float, metavar="T", help="the snapshot nearest to T; default: the last")
    add(
        "--slice",
        type=_cuts,
        default={},
        metavar="AXIS=AT|LO:HI,...",
        help="fix a coordinate, or zoom to a range; default in 3D: the middle of z",
    )
    for series in ("probes", "integrals"):
        add(
            f"--{series}",
            type=_names,
            nargs="?",
            const=[],
            metavar="NAME,...",
            help=f"draw these {series}, or all, against time",
        )
    add(
        "--animate",
        action="store_true",
        help="make a GIF of the snapshots, or an MP4 if --out ends so",
    )
    add("--fps", type=float, default=10, help="its frames a second (default: 10)")
    add("--rescale", action="store_true", help="give each of its frames a scale of its own")


def execute(args: argparse.Namespace) -> None:
    series = [name for name in ("probes", "integrals") if getattr(args, name) is not None]
    animate = args.animate or (args.out is not None and args.out.suffix.lower() in FORMATS)
    if series and (animate or args.slice or args.time is not None):
        raise InputError(f"--{series[0]} cannot be combined with --time, --slice or an animation.")
    if animate and args.time is not None:
        raise InputError("An animation shows all times. Leave out --time.")
    if args.rescale and not animate:
        raise InputError("--rescale is for animations. A single picture has its own scale already.")
    if not 0.01 <= args.fps <= _FASTEST:
        raise InputError(f"--fps is {args.fps:g}, but must lie between 0.01 and {_FASTEST}.")

    with schema.open_result(args.file) as file:
        stem = "-".join([args.file.stem, *series])
        out = args.out or args.file.with_name(stem + (".gif" if animate else ".png"))
        _check_picture(out, args.file, animate)
        try:
            if series:
                _series_figure(file, args).savefig(out)
            else:
                _draw_fields(file, args, out, animate)
        except OSError as error:
            if not error.errno:  # HDF5's, which `open_result` explains
                raise
            raise InputError(f"Cannot write {out}: {error.strerror}.") from None
    say(f"Wrote {out}")


def _series_figure(file: h5py.File, args: argparse.Namespace) -> Figure:
    histories = []
    if args.probes is not None:
        histories += reader.probe_histories(file, args.probes, args.field)
    if args.integrals is not None:
        histories += reader.integral_histories(file, args.integrals)
    return runs.history_figure(histories, _title(file, {}))


def _draw_fields(file: h5py.File, args: argparse.Namespace, out: Path, animate: bool) -> None:
    section = reader.Section(file, args.field, args.slice)
    runs.check_count(len(section.fields))
    title = _title(file, section.cuts)
    if not section.axes:
        if animate or args.time is not None:
            raise InputError("A single point is drawn against time: no --time and no animation.")
        runs.history_figure(section.histories(), title).savefig(out)
    elif animate:
        save_animation(section, title, out, args.fps, args.rescale)
    else:
        runs.frame_figure(section.frame(section.row_at(args.time)), title).savefig(out)


def _title(file: h5py.File, cuts: dict[str, float]) -> str:
    settings = schema.read_settings(file)
    problem = Path(str(settings.get("problem") or "")).name
    parts = [problem, schema.read_tableau(file).name, "x" in file and settings.get("space")]
    parts += [f"{axis} = {value:.4g}" for axis, value in cuts.items()]
    return ", ".join(str(part) for part in parts if part)


def _check_picture(out: Path, source: Path, animate: bool) -> None:
    kinds = ["gif", "mp4"] if animate else ["png", "pdf", "svg", "jpg", "eps", "tif", "webp"]
    if out.suffix[1:].lower() not in kinds:
        raise InputError(f"Cannot write {out}: end its name in .{' or .'.join(kinds)}.")
    if out.exists() and out.samefile(source):
        raise InputError(f"The picture would replace {source} itself. Choose another --out.")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _cuts(text: str) -> reader.Cuts:
    cuts = {}
    for cut in _names(text):
        axis, _, numbers = (part.strip().lower() for part in cut.partition("="))
        try:
            bounds = tuple(map(float, numbers.split(":", 1)))
        except ValueError:
            bounds = ()
        if axis not in set(AXES) or axis in cuts or not bounds:
            raise argparse.ArgumentTypeError(f"write {text!r} like z=0.5, or like x=-1:1,y=0")
        cuts[axis] = bounds
    return cuts
