"""List the built-in time schemes, or analyse one."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from typing import Any

from irkpetsc.analysis import better_ranges, largest_step, properties
from irkpetsc.cli.printing import emit_json, say
from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau, catalogue_names, load_tableau
from irkpetsc.schemes.catalogue import citation
from irkpetsc.stencils.interior import stencil_names

_FLAGS = {
    "a_stable": "A-stable",
    "l_stable": "L-stable",
    "algebraically_stable": "algebraically stable",
    "non_dissipative": "|G| = 1",
    "symmetric": "symmetric",
    "symplectic": "symplectic",
    "stiffly_accurate": "stiffly accurate",
}
# The table leaves out the larger members of each family; --json has them all.
_MOST_STAGES_LISTED = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scheme", nargs="?", metavar="NAME|FILE", help="default: list them all")
    add("--against", metavar="NAME|FILE", help="compare phase errors with this; default: Gauss")
    add("--tolerance", type=float, metavar="E", help="find the largest step with this error")
    add("--periods", type=float, metavar="N", help="after this many periods (default: 1)")
    add("--json", action="store_true", help="print one JSON object")


def execute(args: argparse.Namespace) -> None:
    if args.periods is not None and args.tolerance is None:
        raise InputError("--periods says when --tolerance must hold. Give that too.")
    if args.scheme is None:
        if args.against is not None or args.tolerance is not None:
            raise InputError("--against and --tolerance are about one scheme. Name it.")
        _list_all(args.json)
        return
    tableau = load_tableau(args.scheme)
    record = analysed(tableau, args.against)
    record["citation"] = citation(args.scheme)
    if args.tolerance is not None:
        periods = 1.0 if args.periods is None else args.periods
        sigma = largest_step(tableau, args.tolerance, periods)
        record |= {"tolerance": args.tolerance, "periods": periods, "largest_sigma": sigma}
    if args.json:
        emit_json(record)
    else:
        say("\n".join(describe(record)))


def analysed(tableau: Tableau, against: str | None = None) -> dict[str, Any]:
    """The scheme's properties, and where it beats a rival: by default Gauss of as many stages."""
    rival = load_tableau(against or f"gauss{min(tableau.stages, 10)}")
    end = math.pi * max(1, tableau.stages // 2)
    return properties(tableau) | {
        "against": rival.name,
        "compared_up_to": end,
        "better_ranges": better_ranges(tableau, rival, end),
    }


def describe(record: dict[str, Any]) -> Iterator[str]:
    """The lines that show what `analysed` found."""
    yield "{name}: {stages}-stage, {structure}".format(**record)
    if record.get("citation"):
        yield record["citation"]
    yield ""
    for node, row in zip(record["c"], record["A"], strict=True):
        yield f"{node:14.10f} |{_numbers(row)}"
    yield f"{'':->15}+{'':->{15 * record['stages']}}"
    yield f"{'':15}|{_numbers(record['b'])}"
    yield ""
    for label, text in _facts(record):
        yield f"{label:22}{text}"


def _facts(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    orders = "{order} (stage order {stage_order}, linear order {linear_order})"
    yield "order", orders.format(**record)
    for key, label in _FLAGS.items():
        yield label, "yes" if record[key] else "no"
    yield "G(z), numerator", _polynomial(record["stability_numerator"])
    yield "      denominator", _polynomial(record["stability_denominator"])
    poles = [f"{x:.6g} +- {y:.6g}i" if y else f"{x:.6g}" for x, y in record["poles"] if y >= 0]
    yield "poles", ", ".join(poles) or "none"
    at_infinity, limit = record["amplification_at_infinity"], record["explicit_limit"]
    yield "|G| at infinity", "infinite" if at_infinity is None else f"{at_infinity:.6g}"
    yield "no wave grows", "at any sigma" if limit is None else f"up to sigma = {limit:.4f}"
    for kind in ("phase", "amplitude"):
        order, constant, norm = (record[f"{kind}_{k}"] for k in ("order", "constant", "error_norm"))
        if order is None:
            yield f"{kind} error", "none"
        else:
            size = "infinite" if norm is None else f"{norm:.6e}"
            term = f"order {order}: {constant:.6g} sigma^{order + 1}"
            yield f"{kind} error", f"{term}; L2 norm on [0, pi] {size}"
    for key in {"X", "Y"} & set(record):
        yield key, f"{record[key]:.10f}"
    ranges = ", ".join(f"{low:.3f} to {high:.3f}" for low, high in record["better_ranges"])
    where = f"for sigma from {ranges}" if ranges else "nowhere"
    searched = f"searched up to {record['compared_up_to']:.3f}"
    yield f"beats {record['against']} ", f"in phase {where} ({searched})"
    if "largest_sigma" in record:
        sigma = record["largest_sigma"]
        steps = f", or {2 * math.pi / sigma:.4g} steps a period," if sigma else ""
        goal = "for an error of {tolerance:g} at t = {periods:g} periods".format(**record)
        yield "largest step", f"sigma = {sigma:.4g}{steps} {goal}"


def _list_all(as_json: bool) -> None:
    tableaux = map(load_tableau, catalogue_names())
    records = [properties(t) for t in tableaux if as_json or _is_listed(t)]
    if as_json:
        emit_json({"schemes": records, "spaces": stencil_names()})
        return
    say(f"{'name':15}stages  order  {'phase error':13}properties")
    for record in records:
        flags = ", ".join(label for key, label in _FLAGS.items() if record[key])
        numbers = "{name:15}{stages:6}{order:7}  {phase_error_norm:11.3e}".format(**record)
        say(f"{numbers}  {flags or record['structure']}")
    say("\nThe phase error is its L2 norm on [0, pi]. Gauss, Radau and Lobatto go on to 10 stages.")
    say(f"Spatial schemes: {', '.join(stencil_names())}.")


def _is_listed(tableau: Tableau) -> bool:
    return tableau.stages <= _MOST_STAGES_LISTED or tableau.is_explicit


def _numbers(values: list[float]) -> str:
    return "".join(f" {value:14.10f}" for value in values)


def _polynomial(coefficients: list[float]) -> str:
    terms = (
        f" {'-' if value < 0 else '+'} {abs(value):.10g} z{f'^{k}' if k > 1 else ''}"
        for k, value in enumerate(coefficients)
        if k and value
    )
    return "1" + "".join(terms)
