"""The exact Jacobian of a rate whose derivatives are sweeps: its action, and its entries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.discretise.program import Evaluator, Program
from irkpetsc.equations import graph
from irkpetsc.equations.calculus import partials, tangent
from irkpetsc.equations.graph import DIRECTION, FIELDS, POSITION, Interpreter, Node
from irkpetsc.grid.blocks import Block, Select
from irkpetsc.grid.lines import Derivative
from irkpetsc.kernels.pointwise import OPERATIONS


class Freezer:
    """Keeps a state with the costly nodes beneath some roots, so that the rest is pointwise."""

    def __init__(self, evaluator: Evaluator, roots: Sequence[Node], fields: Sequence[Node]) -> None:
        def is_costly(node: Node) -> bool:
            if node.needs & DIRECTION or not node.args or node.is_steady:
                return False
            return node.op == "sweep" or (bool(node.needs & FIELDS) and node.op not in OPERATIONS)

        beneath = graph.ordered(roots, lambda node: is_costly(node) or node.is_steady)
        costly = list(filter(is_costly, beneath))
        self._evaluator, self._fields = evaluator, [f for f in fields if f in set(beneath)]
        self._columns = [list(fields).index(field) for field in self._fields]
        self._program = Program(evaluator, costly, [fields]) if costly else None
        swept = [n for n in graph.ordered(roots, is_costly) if n.is_steady and n.op == "sweep"]
        self._steady = dict(zip(swept, evaluator.steady(swept), strict=True))
        #: The rows of what `freeze` returns.
        self.nodes = self._fields + costly

    def freeze(self, t: float, state: Array) -> Array:
        """Collective."""
        frozen = np.empty((len(self.nodes), *self._evaluator.grid.shape))
        for row, column in enumerate(self._columns):
            frozen[row] = state[column]
        if self._program:
            self._program(t, frozen[len(self._fields) :], state)
        return frozen

    def block(
        self, entries: dict[tuple[int, int], Node], t: float, frozen: Array, select: Select | None
    ) -> Block:
        """The values of some of the roots, which takes no communication."""
        known: dict[Node, Any] = dict(zip(self.nodes, frozen, strict=True)) | self._steady
        known[self._evaluator.time] = np.float64(t)
        values = Interpreter(list(entries.values()), known)(known, select)
        return dict(zip(entries, map(np.asarray, values), strict=True))


class Jacobian:
    """Of ``roots`` by ``fields``, in the form of an `Operator`. Nothing is compiled until used."""

    def __init__(self, evaluator: Evaluator, roots: Sequence[Node], fields: Sequence[Node]) -> None:
        self._evaluator, self._fields = evaluator, fields
        self._directions = [graph.leaf("input", f.payload, POSITION | DIRECTION) for f in fields]
        self._changes = tangent(roots, dict(zip(fields, self._directions, strict=True)))
        sweeps = [
            n for n in graph.ordered(self._changes) if n.op == "sweep" and n.needs & DIRECTION
        ]
        self.derivatives: list[Derivative] = [node.payload for node in sweeps]
        rows = [*self._changes, *(node.args[0] for node in sweeps)]
        self._entries = partials(rows, [*self._directions, *sweeps])
        self._freezer = Freezer(evaluator, [*self._changes, *self._entries.values()], fields)

    @cached_property
    def _program(self) -> Program:
        return Program(self._evaluator, self._changes, [self._directions, self._freezer.nodes])

    def at(
        self, t: float, state: Array
    ) -> tuple[Callable[[Select | None], Block], Callable[[Array, Array], None]]:
        """The entries and the product, which keep no reference to the state. Collective."""
        frozen = self._freezer.freeze(t, state)
        return (
            lambda select: self._freezer.block(self._entries, t, frozen, select),
            lambda x, y: self._program(t, y, x, frozen),
        )
