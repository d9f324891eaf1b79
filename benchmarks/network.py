"""Messages, bytes and reductions under weak scaling, and the cost model that follows from them."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterator
from pathlib import Path

from harness import Row, python
from traffic import SIDE

RANKS = (4, 16, 64)

# The model's machine and grid: assumptions, not measurements.
LATENCY, BANDWIDTH, MODEL_SIDE = 2e-6, 1e9, 512
MODEL_RANKS = (64, 1024, 10_000)


def _modelled_seconds(case: str, counts: dict[int, dict], ranks: int) -> float:
    """The counts on 64 ranks, carried on by the law that they follow from 16 ranks to 64."""
    messages, earlier = counts[64]["messages"], counts[16]["messages"]
    messages *= (ranks / 64) ** (round(2 * math.log(messages / earlier, 4)) / 2)
    # A transform sends a rank's whole area, and a line solve only its edges.
    sent = counts[64]["bytes"] * (MODEL_SIDE / SIDE) ** (1 if case.startswith("lines") else 2)
    reductions = counts[64]["reductions"] * 2 * math.log2(ranks)
    return LATENCY * (messages + reductions) + sent / BANDWIDTH


def weak_scaling(args: argparse.Namespace) -> Iterator[Row]:
    reports = {}
    for ranks in (1, *RANKS):
        done = python(
            ranks, Path(__file__).with_name("traffic.py"), SIDE if ranks > 1 else MODEL_SIDE
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        reports[ranks] = json.loads(done.stdout)
    for case in reports[4]:
        counts = {ranks: reports[ranks][case] for ranks in RANKS}
        detail = "; ".join(
            f"{ranks} ranks: {c['messages']:.0f} messages, {c['bytes'] / 1e3:.0f} kB, "
            f"{c['reductions']:.0f} reductions"
            for ranks, c in counts.items()
        )
        growth = counts[64]["bytes"] / counts[16]["bytes"]
        target = 1.25 if case.startswith("lines") else None
        yield Row(
            f"Bytes a rank sends, 64 ranks against 16, {case}", growth, target, detail, at_most=True
        )

        compute = reports[1][case]["seconds"] / reports[1][case]["iterations"]
        compute *= counts[64]["iterations"]
        shares = [compute / (compute + _modelled_seconds(case, counts, r)) for r in MODEL_RANKS]
        detail = ", ".join(f"{s:.0%} on {r:,}" for s, r in zip(shares, MODEL_RANKS, strict=True))
        yield Row(f"Model: efficiency on 10,000 ranks, {case}", 100 * shares[-1], None, detail, "%")
