"""Whether an expression is even or odd about each wall, which decides its derivative's closure."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from irkpetsc.arrays import Array
from irkpetsc.discretise.domain import Domain
from irkpetsc.equations import graph
from irkpetsc.equations.calculus import Item, finite_part, whole_power
from irkpetsc.equations.graph import DERIVATIVES, Interpreter, Node

EVEN, ODD, NEITHER = 1, -1, 0
CLOSURES = {EVEN: "even", ODD: "odd", NEITHER: "open"}

_ODD_FUNCTIONS = {
    *(np.negative, np.sign, np.cbrt, finite_part, np.sin, np.tan, np.sinh, np.tanh),
    *(np.arcsin, np.arctan, np.arcsinh, np.arctanh),
}
_EVEN_FUNCTIONS = {np.absolute, np.cos, np.cosh, np.hypot}
#: A medium this small at a wall, beside its value at the next point, vanishes there.
_VANISHING = 1e-10


class Mirror:
    """The wall at one end of an axis. Methods are collective."""

    def __init__(self, domain: Domain, axis: int, side: int, fields: list[Node]) -> None:
        self._domain, self._axis, self._side = domain, axis, side
        closures = (sides[side] for sides in domain.sides[axis])
        self._known = {
            f: ODD if c == "odd" else EVEN for f, c in zip(fields, closures, strict=True)
        }

    def parity(self, root: Node) -> int:
        def is_medium(node: Node) -> bool:
            return node.is_steady and not node.needs & DERIVATIVES

        known = self._known
        for node in graph.ordered([root], lambda n: n in known or n.is_uniform or is_medium(n)):
            if node.is_uniform:
                known[node] = EVEN
            elif node not in known:
                known[node] = self._measured(node) if is_medium(node) else self._inferred(node)
        return known[root]

    def _measured(self, node: Node) -> int:
        """A medium is mirrored as it is, unless it passes through zero at the wall."""
        grid, sizes = self._domain.grid, np.zeros(3)

        def nearest(values: Array) -> Array:
            lines = np.moveaxis(values, -1 - self._axis, 0)
            return lines[::-1][:3] if self._side else lines[:3]

        if grid.lines[self._axis].neighbours[self._side] == MPI.PROC_NULL:
            (values,) = Interpreter([node])({}, nearest)
            values = abs(values).reshape(len(values), -1).max(axis=1)
            sizes[: len(values)] = np.nan_to_num(values)
        grid.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return ODD if sizes[0] <= _VANISHING * sizes[1] and sizes[2] < 3 * sizes[1] else EVEN

    def _inferred(self, node: Node) -> int:
        op, own = node.op, [self._known[arg] for arg in node.args]
        if op == "derivative":
            return int(own[0] * (-1) ** node.payload.counts[self._axis])
        if op in (np.multiply, np.divide) or op in _ODD_FUNCTIONS or isinstance(op, Item):
            return math.prod(own)
        if op in (np.add, np.subtract):
            return own[0] if own[0] == own[1] else NEITHER
        if op is np.where:
            # Zero is both even and odd.
            choices = {p for p, arg in zip(own[1:], node.args[1:], strict=True) if arg.payload != 0}
            return min(choices, default=EVEN) if own[0] == EVEN and len(choices) < 2 else NEITHER
        if op in (whole_power, np.power) and node.args[1].is_uniform and node.args[1].is_steady:
            (exponent,) = Interpreter(node.args[1:])({})
            if exponent % 1 == 0 and own[0]:
                return own[0] if exponent % 2 else EVEN
        allowed = (EVEN, ODD) if op in _EVEN_FUNCTIONS else (EVEN,)
        return EVEN if all(parity in allowed for parity in own) else NEITHER
