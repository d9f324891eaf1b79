"""Design a time scheme with no dissipation and the least phase error on the waves that matter."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from irkpetsc import runtime
from irkpetsc.analysis import Weight, design, members, weighted_error
from irkpetsc.analysis.family import Family
from irkpetsc.cli.printing import emit_json, say
from irkpetsc.cli.problem_options import add_problem_arguments, problem_and_settings
from irkpetsc.cli.schemes import analysed, describe
from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau, load_tableau, write_tableau

Findings = dict[str, Any]

_MOST_WAVES, _MOST_MEBIBYTES = 100_000, 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    waves = parser.add_argument_group("the waves that matter, by sigma = omega dt (choose one)")
    add = waves.add_mutually_exclusive_group(required=True).add_argument
    add("--alpha", type=float, metavar="A", help="amplitude exp(-A sigma^2) on [0, pi]; 0 to inf")
    add("--band", type=float, nargs=2, metavar=("LO", "HI"), help="all from LO to HI alike")
    add("--spectrum", type=Path, metavar="FILE", help="two columns: sigma and amplitude")
    add("--for", dest="problem", metavar="PROBLEM", help="those of a run, with its grid's error")

    add = parser.add_argument
    add("--stages", type=int, default=3, metavar="S", help="2 to 6 (default: 3)")
    add("--free", type=int, default=1, metavar="M", help="parameters; the order is 2(S - M)")
    add("--minimax", action="store_true", help="minimise the largest error, not the L2 norm")
    add("--sector", type=float, metavar="DEGREES", help="include waves that decay or grow")
    add("--where", action="append", metavar="EQUATION", help="a side condition, such as b1=b2")
    add("--order", type=int, metavar="P", help="with --where: the order that a member must have")
    add("--member", type=int, metavar="K", help="with --where: which solution (default: 1)")
    add("--name", help="the scheme's name (default: that of the file)")
    add("--out", type=Path, metavar="FILE", help="save it, for `run --scheme FILE`")
    add("--overwrite", action="store_true", help="replace an existing file")
    add("--json", action="store_true", help="print one JSON object")
    add_problem_arguments(parser)


def execute(args: argparse.Namespace) -> None:
    _check_options(args)
    tableau, findings = _for_weight(args) if args.problem is None else _for_problem(args)
    if args.where:
        found = members(tableau, args.where, args.order)
        member = 1 if args.member is None else args.member
        if not 1 <= member <= len(found):
            raise InputError(f"--member is {member}, but the solutions are 1 to {len(found)}.")
        tableau = found[member - 1]
        findings |= {"conditions": args.where, "member": member, "members": len(found)}
    name = args.name or (args.out.stem if args.out else tableau.name)
    tableau = Tableau(tableau.A, tableau.b, tableau.c, name)

    record = analysed(tableau) | {"free": args.free} | findings
    if args.out is not None and runtime.rank() == 0:
        write_tableau(tableau, args.out, record, args.overwrite)
    if args.json:
        emit_json(record)
    else:
        say("\n".join([*describe(record), "", *_remarks(record)]))
    if args.out is not None:
        say(f"Wrote {args.out}")


def _check_options(args: argparse.Namespace) -> None:
    Family(args.stages, args.free)
    if not args.where and (args.order is not None or args.member is not None):
        raise InputError("--order and --member choose among the solutions of --where. Give that.")
    if args.problem is not None and (args.minimax or args.sector is not None):
        raise InputError("--for minimises the run's RMS error, so drop --minimax and --sector.")
    for key, default in _run_defaults().items():
        if args.problem is None and getattr(args, key) != default:
            raise InputError(f"--{key.replace('_', '-')} describes a run, so it needs --for.")


def _run_defaults() -> dict[str, Any]:
    """The options that describe a run, with the values they have when absent."""
    parser = argparse.ArgumentParser()
    add_problem_arguments(parser)
    return vars(parser.parse_args([]))


def _for_weight(args: argparse.Namespace) -> tuple[Tableau, Findings]:
    if args.alpha is not None:
        weight = Weight.gaussian(args.alpha)
    else:
        weight = Weight.band(*args.band) if args.band else _read_spectrum(args.spectrum)
    weight = weight.over_sector(args.sector or 0)
    tableau = design(args.stages, weight, args.free, args.minimax)
    gauss = load_tableau(f"gauss{args.stages}")
    return tableau, {
        "weight": weight.label,
        "minimax": args.minimax,
        "weighted_error": weighted_error(tableau, weight, args.minimax),
        "gauss_weighted_error": weighted_error(gauss, weight, args.minimax),
    }


def _for_problem(args: argparse.Namespace) -> tuple[Tableau, Findings]:
    from irkpetsc.simulation import design_for

    # A run has an --out and an --overwrite too, which must not be given this command's.
    run = argparse.Namespace(**{key: getattr(args, key) for key in _run_defaults()})
    problem, settings = problem_and_settings(args.problem, run)
    found = design_for(problem, settings, stages=args.stages, free=args.free)
    return found.tableau, {
        "problem": args.problem,
        "predicted_error": found.predicted_error,
        "gauss_error": found.gauss_error,
        "note": found.note,
    }


def _read_spectrum(path: Path) -> Weight:
    advice = "Each line holds a sigma and its amplitude, and # starts a comment."
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_MEBIBYTES * 2**20 + 1)
        if len(content) > _MOST_MEBIBYTES * 2**20:
            raise ValueError(f"it has more than {_MOST_MEBIBYTES} MiB")
        lines = content.decode("utf-8-sig").replace(",", " ").splitlines()
        with warnings.catch_warnings(action="ignore"):  # of an empty file, which is refused below
            table = np.loadtxt(lines, ndmin=2)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is not a spectrum: {str(error).rstrip('.')}. {advice}") from None
    if table.shape[1] != 2:
        raise InputError(f"{path} does not have two columns. {advice}")
    if len(table) > _MOST_WAVES:
        raise InputError(
            f"A spectrum holds up to {_MOST_WAVES} waves, and {path} has {len(table)}. "
            "Sample it more coarsely."
        )
    return Weight.spectrum(table[:, 0], table[:, 1])


def _remarks(record: Findings) -> list[str]:
    lines = []
    if "weight" in record:
        kind = "Largest" if record["minimax"] else "L2"
        errors = "{weighted_error:.4e}; Gauss has {gauss_weighted_error:.4e}".format(**record)
        lines.append(f"{kind} weighted error for {record['weight']}: {errors}.")
    elif record["predicted_error"] is not None:
        errors = "{predicted_error:.3e}; Gauss has {gauss_error:.3e}".format(**record)
        lines.append(f"Predicted RMS error of {record['problem']}: {errors}.")
    if record.get("note"):
        lines.append(record["note"])
    elif record.get("weighted_error"):
        lines.append(
            "The gain holds for these waves at this step only. It fades for broadband data, and\n"
            "Gauss wins on waves that decay or grow quickly."
        )
    if record.get("members", 1) > 1:
        lines.append("This is solution {member} of {members}; --member picks one.".format(**record))
    return lines
