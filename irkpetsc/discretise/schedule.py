"""The order in which an expression is evaluated on a grid.

The work goes in rounds: one fused pointwise kernel, and then every sweep that has become possible.
A function that kernels lack, such as ``exp``, splits its round's kernel in two.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from irkpetsc.equations import graph
from irkpetsc.equations.graph import ONE, Node
from irkpetsc.kernels.pointwise import OPERATIONS


class Assignment(NamedTuple):
    """``scale`` times a node's value goes to a ``row`` of the result, or else to a work array."""

    node: Node
    row: int | None = None
    scale: Node = ONE


class Step(NamedTuple):
    """Assignments done together: by one ``"kernel"``, by ``"numpy"``, or by ``"sweeps"``.

    Sweeps add to a row that an earlier assignment has written.
    """

    kind: str
    assignments: list[Assignment]


def schedule(roots: Sequence[Node], is_at_hand: Callable[[Node], bool]) -> list[Step]:
    """Steps that put each root in its row. Uniform nodes must be among those at hand."""
    rests, tails = _split_off_tails(roots, is_at_hand)
    last_arguments = [tail.node.args[0] for tail in tails]
    turns: dict[Node, tuple[int, int]] = {}
    in_turn: dict[tuple[int, int], list[Node]] = defaultdict(list)
    for node in graph.ordered([*(rest.node for rest in rests), *last_arguments], is_at_hand):
        if is_at_hand(node):
            turns[node] = 0, 0
            continue
        turns[node] = sweeps, calls = max(turns[arg] for arg in node.args)
        if node.op not in OPERATIONS:
            turns[node] = (sweeps + 1, 0) if node.op == "sweep" else (sweeps, calls + 1)
            in_turn[turns[node]].append(node)
    stored: set[Node] = set()

    def missing(arguments: Iterable[Node]) -> list[Assignment]:
        new = [n for n in dict.fromkeys(arguments) if n.op in OPERATIONS and n not in stored]
        stored.update(new)
        return [Assignment(node) for node in new if not is_at_hand(node)]

    steps = []
    for (_, calls), nodes in sorted(in_turn.items()):
        steps.append(Step("kernel", missing(arg for node in nodes for arg in node.args)))
        steps.append(Step("numpy" if calls else "sweeps", [Assignment(node) for node in nodes]))
    steps += [Step("kernel", rests + missing(last_arguments)), Step("sweeps", tails)]
    return [step for step in steps if step.assignments]


def _split_off_tails(
    roots: Sequence[Node], is_at_hand: Callable[[Node], bool]
) -> tuple[list[Assignment], list[Assignment]]:
    """A sweep that only adds to a root needs no array of its own, and comes after all else."""
    forms = [graph.linear_form(root) for root in roots]
    unshared, rests, tails = graph.unshared(forms), [], []
    for row, (root, form) in enumerate(zip(roots, forms, strict=True)):
        own = [node for node in form if node.op == "sweep" and node in unshared]
        own = [] if is_at_hand(root) else [node for node in own if not is_at_hand(node)]
        tails += [Assignment(node, row, form.pop(node)) for node in own]
        if form or not own:
            rests.append(Assignment(graph.combined(form) if own else root, row))
    return rests, tails
