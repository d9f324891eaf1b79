"""Draw dispersion maps, anisotropy, phase errors, the optimum against alpha, or stability."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from irkpetsc.analysis import anisotropy, dispersion_map, load_stencil, q_wave_limit
from irkpetsc.analysis.accuracy import error_curve
from irkpetsc.analysis.optimum import optimum_curve
from irkpetsc.analysis.stability import stability_region
from irkpetsc.analysis.weights import LARGEST_SIGMA
from irkpetsc.cli.printing import emit_json, say
from irkpetsc.errors import InputError
from irkpetsc.figures import curves, dispersion, saving
from irkpetsc.figures.paper import alpha_samples
from irkpetsc.schemes import Tableau, load_tableau

# The options that each kind of figure takes, with their defaults.
_KINDS: dict[str, dict[str, Any]] = {
    "speeds": {"scheme": ["gauss3"], "space": "lele6", "cfl": 4.0, "n": None, "node": None},
    "anisotropy": {"scheme": ["gauss3"], "space": "lele6", "cfl": 1.0, "kh": None},
    "phase": {"scheme": ["S3A1", "S3B1", "S3C1", "gauss3"], "sigma": math.pi},
    "optimum": {"stages": 3, "alpha": 20.0},
    "stability": {"scheme": ["gauss3"]},
}
_MOST_SCHEMES, _MOST_CURVES, _MOST_POINTS = 12, 100, 10**6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", nargs="?", default="speeds", choices=_KINDS, help="default: speeds")
    add("--scheme", nargs="+", action="extend", metavar="NAME|FILE", help="one or more")
    add("--space", metavar="NAME", help="the stencil (default: lele6)")
    add("--cfl", type=float, metavar="NC", help="speeds: the largest (4); anisotropy: the one (1)")
    add("--n", type=int, metavar="POINTS", help="speeds: on a bounded grid, not a periodic one")
    add("--node", type=int, help="speeds: at this node, from 0 (default: the middle)")
    add("--kh", type=float, nargs="+", help="anisotropy: a curve for each")
    add("--sigma", type=float, help="phase: the largest (default: pi)")
    add("--stages", type=int, metavar="S", help="optimum: 2 or 3 (default: 3)")
    add("--alpha", type=float, help="optimum: the largest (default: 20)")
    add(
        "--out",
        type=Path,
        action="append",
        metavar="FILE",
        help=".png, .svg, .pdf, or .h5 for the arrays; may be repeated (default: KIND.png)",
    )
    add("--overwrite", action="store_true", help="replace an existing .h5 file")
    add("--json", action="store_true", help="print one JSON object")


def execute(args: argparse.Namespace) -> None:
    _fill_in_defaults(args)
    _check_sizes(args)
    paths = args.out or [Path(f"{args.kind}.png")]
    for path in paths:
        _check_output(path, args.overwrite)
    results, draw = _analyse(args)
    figure = None
    for path in paths:
        if path.suffix.lower() in saving.ARRAY_SUFFIXES:
            saving.save_arrays(results, path)
        else:
            figure = figure or draw(results)
            saving.save_figure(figure, path)
        say(f"Wrote {path}")
    record = {"kind": args.kind, "files": paths}
    if args.space is not None:
        record["q_wave_limit"] = limit = q_wave_limit(load_stencil(args.space))
        say(f"Away from boundaries, {args.space} has q-waves above kh = {limit:.3f}.")
    if args.json:
        emit_json(record)


def _fill_in_defaults(args: argparse.Namespace) -> None:
    defaults = _KINDS[args.kind]
    for key in dict.fromkeys(key for options in _KINDS.values() for key in options):
        value = getattr(args, key)
        if value is None:
            setattr(args, key, defaults.get(key))
        elif key not in defaults:
            taken = ", ".join(f"--{option}" for option in defaults)
            raise InputError(f"--{key} does not apply to `map {args.kind}`, which takes {taken}.")


def _check_sizes(args: argparse.Namespace) -> None:
    for key in ("cfl", "sigma", "alpha"):
        value = getattr(args, key)
        if value is not None and not 0 < value <= LARGEST_SIGMA:
            raise InputError(
                f"--{key} must be positive and at most {LARGEST_SIGMA:g}, not {value:g}."
            )
    if args.n is not None and args.n > _MOST_POINTS:
        raise InputError(
            f"--n is at most {_MOST_POINTS}, not {args.n}. Far from both ends a node behaves as "
            "on a periodic grid, so leave --n out."
        )
    if args.kh and len(args.kh) > _MOST_CURVES:
        raise InputError(f"--kh takes up to {_MOST_CURVES} values, not {len(args.kh)}.")
    if args.kh and max(args.kh) > LARGEST_SIGMA:
        raise InputError(f"--kh must be at most {LARGEST_SIGMA:g}, not {max(args.kh):g}.")


def _check_output(path: Path, overwrite: bool) -> None:
    suffixes = saving.FIGURE_SUFFIXES + saving.ARRAY_SUFFIXES
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: end its name in {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no directory {path.parent}.")
    if path.suffix.lower() in saving.ARRAY_SUFFIXES and path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")


def _analyse(args: argparse.Namespace) -> tuple[Sequence[Any], Callable[[Any], Figure]]:
    """The results, and what draws them."""
    if args.kind == "optimum":
        curve = optimum_curve(args.stages, alpha_samples(args.alpha))
        return [curve], lambda _: curves.optimum_figure(curve)
    tableaux = _tableaux(args.scheme)
    if args.kind == "phase":
        return [error_curve(t, args.sigma) for t in tableaux], curves.phase_error_figure
    if args.kind == "stability":
        return [stability_region(t) for t in tableaux], curves.stability_figure
    stencil = load_stencil(args.space)
    if args.kind == "anisotropy":
        return [
            anisotropy(t, stencil, args.cfl, args.kh) for t in tableaux
        ], dispersion.anisotropy_figure
    cfl = np.linspace(0, args.cfl, 241)
    found = [dispersion_map(t, stencil, cfl, points=args.n, node=args.node) for t in tableaux]
    return found, dispersion.speed_figure


def _tableaux(words: list[str]) -> list[Tableau]:
    names = [n for word in words for n in ([word] if Path(word).exists() else word.split(","))]
    if len(names) > _MOST_SCHEMES:
        raise InputError(f"One figure holds up to {_MOST_SCHEMES} schemes, not {len(names)}.")
    return [load_tableau(name) for name in names]
