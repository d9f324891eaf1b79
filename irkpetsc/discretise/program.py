"""A schedule bound to a grid's arrays and kernels, ready to be called."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from irkpetsc.arrays import Array
from irkpetsc.discretise.schedule import Assignment, schedule
from irkpetsc.equations import graph
from irkpetsc.equations.calculus import Item
from irkpetsc.equations.graph import Interpreter, Node
from irkpetsc.grid.decomposition import address, aligned_zeros
from irkpetsc.grid.lines import Batch, Derivative, sweep_all
from irkpetsc.grid.operator import Workspace
from irkpetsc.kernels.pointwise import Kernel, Place

DERIVATIVE_EVENT = PETSc.Log.Event("IRKDerivative")

#: A call's bases: zero for arrays that stay where they are, the result, and then the inputs.
_FIXED, _RESULT, _INPUTS = range(3)


class Evaluator:
    """What the programs of one grid share: the time, work arrays, and steady values."""

    def __init__(self, workspace: Workspace, time: Node) -> None:
        self.workspace, self.grid, self.time = workspace, workspace.grid, time
        self._steady: WeakKeyDictionary[Node, Array] = WeakKeyDictionary()
        self._work: list[Array] = []

    def steady(self, nodes: Sequence[Node]) -> list[Array]:
        """The values of nodes that depend on position alone. Collective."""
        new = [node for node in nodes if node not in self._steady]
        values = Interpreter(new)({}, sweep=self.workspace.differentiate)
        self._steady.update(zip(new, map(np.ascontiguousarray, values), strict=True))
        return [self._steady[node] for node in nodes]

    def work(self, number: int) -> Array:
        """An array whose content lasts until the next program runs."""
        size = self.grid.size
        # Arrays a power of two apart would compete for the same few places in the cache.
        stride = -(-size // 512) * 512 + 40
        while len(self._work) <= number:
            # NumPy asks for huge pages only for large blocks. Pages never touched cost nothing.
            self._work += list(aligned_zeros((8, stride), float)[:, :size])
        return self._work[number].reshape(self.grid.shape)


class Program:
    """Evaluates ``roots``, whose derivatives are sweeps. Creation and calls are collective.

    Each of ``inputs`` lists the nodes whose values are the rows of one argument of a call. With
    ``is_reused``, whatever is steady is computed once and kept.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        roots: Sequence[Node],
        inputs: Sequence[Sequence[Node]],
        is_reused: bool = True,
    ) -> None:
        self._evaluator, self._shape = evaluator, evaluator.grid.shape
        self._roots, self._is_reused = roots, is_reused
        self._bases = np.zeros(_INPUTS + len(inputs), np.int64)
        self._inputs = {
            n: (k, row) for k, nodes in enumerate(inputs) for row, n in enumerate(nodes)
        }
        self._places = {
            node: self._row(_INPUTS + k, row) for node, (k, row) in self._inputs.items()
        }
        self._arrays: dict[Node, Array] = {}
        self._arguments: Sequence[Array] = ()
        #: Arrays of scalars, each with the uniform nodes that fill it.
        self._scalars: list[tuple[Array, Sequence[Node]]] = []
        self._steps: list[Callable[[], object]] = []
        self._written: set[int] = set()
        self._work = 0
        self._slim = self._find_slim()
        steps = schedule(roots, self._is_at_hand)
        interpreted = self._set_aside([each.node for step in steps for each in step.assignments])
        binders = {
            "kernel": self._bind_kernel,
            "numpy": self._bind_calls,
            "sweeps": self._bind_sweeps,
        }
        for kind, assignments in steps:
            binders[kind](assignments)
        self._prepare = self._preparation(interpreted)

    def __call__(self, t: float, result: Array, *arguments: Array) -> None:
        """Arrays are contiguous, with a row for each root or input. The result overlaps none."""
        self._bases[_RESULT:] = [address(result), *map(address, arguments)]
        self._arguments = arguments
        if self._prepare:
            self._prepare(t)
        for step in self._steps:
            step()
        self._arguments = ()

    @property
    def has_finite_data(self) -> bool:
        """Whether all that is steady is finite on this rank."""
        steady = [array for node, array in self._arrays.items() if node.is_steady]
        return all(np.isfinite(a).all() for a in steady + [array for array, _ in self._scalars])

    def culprit(self, t: float, *arguments: Array) -> Node | None:
        """Straight after a call, a node that is not finite although its arguments are.

        It needs no other rank, and gives None if the cause lies on one.
        """
        known = {n: a for n, a in self._arrays.items() if n.needs & graph.DERIVATIVES}
        known = {n: a for n, a in known.items() if n.op == "sweep" or n.is_steady}
        known |= {n: arguments[k][row] for n, (k, row) in self._inputs.items()}
        known[self._evaluator.time] = np.asarray(t)
        suspects, found = [term for root in self._roots for term in graph.linear_form(root)], None
        suspects = [n.args[0] if n.op == "sweep" and n not in known else n for n in suspects]
        while suspects:
            node = suspects.pop()
            if any(
                n.op == "sweep" and n not in known
                for n in graph.ordered([node], known.__contains__)
            ):
                return found
            if not np.isfinite(Interpreter([node], known)(known)[0]).all():
                found, suspects = node, [] if isinstance(node.op, Item) else list(node.args)
        return None if found is None or found.op in ("sweep", "input") else found

    def _row(self, base: int, row: int) -> Place:
        return Place(base, 8 * row * self._evaluator.grid.size, self._shape)

    def _keep(self, node: Node, array: Array) -> Place:
        self._arrays[node], self._places[node] = array, Place(_FIXED, address(array), array.shape)
        return self._places[node]

    def _target(self, assignment: Assignment) -> Place:
        if assignment.row is not None:
            self._written.add(assignment.row)
            return self._row(_RESULT, assignment.row)
        self._work += 1
        return self._keep(assignment.node, self._evaluator.work(self._work - 1))

    def _value(self, node: Node) -> Array:
        if node not in self._inputs:
            return self._arrays[node]
        k, row = self._inputs[node]
        return self._arguments[k][row].reshape(self._shape)  # type: ignore[no-any-return]

    def _is_kept(self, node: Node) -> bool:
        return node.is_steady and (self._is_reused or node.op == "sweep" or not node.args)

    def _is_at_hand(self, node: Node) -> bool:
        return node.is_uniform or node in self._inputs or node in self._slim or self._is_kept(node)

    def _find_slim(self) -> dict[Node, tuple[int, ...]]:
        """What NumPy evaluates before each call's steps, with its shape.

        That is every function that could not be traced, and whatever does not vary along all axes,
        since it takes far fewer operations in its own shape.
        """
        shapes: dict[Node, tuple[int, ...]] = {}
        for node in graph.ordered(self._roots, lambda n: n in self._inputs or n.is_uniform):
            if node.is_uniform or node.op in ("data", "coordinate"):
                shapes[node] = () if node.is_uniform else node.payload.shape
            elif node in self._inputs or node.op == "sweep" or isinstance(node.op, Item):
                shapes[node] = self._shape
            else:
                given = [shapes[arg] for arg in node.args]
                shapes[node] = self._shape if self._shape in given else np.broadcast_shapes(*given)
        return {
            node: shape
            for node, shape in shapes.items()
            if (shape != self._shape or isinstance(node.op, Item))
            and not (node.is_uniform or node in self._inputs or self._is_kept(node))
        }

    def _set_aside(self, wanted: Sequence[Node]) -> list[Node]:
        """Give an array to whatever the steps find at hand. Return those that each call fills."""
        order = graph.ordered(wanted, self._is_at_hand)
        steady = [node for node in order if self._is_kept(node) and not node.is_uniform]
        for node, values in zip(steady, self._evaluator.steady(steady), strict=True):
            self._keep(node, values)
        swept = {node.args[0] for node in order if node.op == "sweep"}
        interpreted = [node for node in order if node in self._slim]
        for node in interpreted:
            self._keep(node, np.empty(self._shape if node in swept else self._slim[node]))
        return interpreted

    def _preparation(self, interpreted: list[Node]) -> Callable[[float], None] | None:
        """Fill the steady scalars, and return what fills the others and the interpreted nodes."""
        time, targets = self._evaluator.time, [self._arrays[node] for node in interpreted]
        nodes, fixed = list(interpreted), []
        for array, own in self._scalars:
            for k, node in enumerate(own):
                if node.is_steady:
                    fixed.append((array, k, node))
                else:
                    nodes.append(node)
                    targets.append(array[k : k + 1])
        for (array, k, _), value in zip(fixed, Interpreter([f[2] for f in fixed])({}), strict=True):
            array[k] = value
        beneath = graph.ordered(nodes, lambda node: node in self._inputs or node.is_steady)
        used = [node for node in beneath if node in self._inputs]
        steady = [node for node in beneath if node.is_steady and not node.is_uniform]
        kept = dict(zip(steady, Interpreter(steady)({}), strict=True))
        interpreter = Interpreter(nodes, {time, *used, *kept})

        def prepare(t: float) -> None:
            known: dict[Node, Any] = {node: self._value(node) for node in used} | kept
            for target, values in zip(
                targets, interpreter(known | {time: np.float64(t)}), strict=True
            ):
                target[...] = values

        return prepare if nodes else None

    def _bind_kernel(self, assignments: list[Assignment]) -> None:
        places = dict(self._places)
        outputs = [(each.node, self._target(each)) for each in assignments]
        kernel = Kernel(outputs, places, self._shape, self._bases)
        self._scalars.append((kernel.values, kernel.scalars))
        self._steps.append(kernel)

    def _bind_calls(self, assignments: list[Assignment]) -> None:
        for assignment in assignments:
            self._target(assignment)
            node, numbers = assignment.node, np.zeros(len(assignment.node.args))
            self._scalars.append((numbers, [a if a.is_uniform else graph.ZERO for a in node.args]))
            self._steps.append(partial(self._call, node, numbers))

    def _call(self, node: Node, numbers: Array) -> None:
        function: Any = node.op
        args = [
            numbers[k] if arg.is_uniform else self._value(arg) for k, arg in enumerate(node.args)
        ]
        with np.errstate(all="ignore"):
            if isinstance(function, np.ufunc):
                function(*args, out=self._arrays[node], casting="unsafe")
            else:
                self._arrays[node][...] = function(*args)

    def _bind_sweeps(self, assignments: list[Assignment]) -> None:
        """The slowest axis goes first, because its sweeps write faster than they add."""
        by_axis = sorted(assignments, key=lambda each: -each.node.payload.axis)
        for _, on_axis in groupby(by_axis, lambda each: each.node.payload.axis):
            groups: dict[Derivative, list[Assignment]] = {}
            for assignment in on_axis:
                groups.setdefault(assignment.node.payload, []).append(assignment)
            batches, places, slots = [], [], []
            for derivative, group in groups.items():
                adds, targets = [], []
                for assignment in group:
                    adds.append(assignment.row in self._written)
                    targets.append(self._target(assignment))
                batches.append(batch := Batch(self._evaluator.workspace.system(derivative), adds))
                self._scalars.append((batch.scales, [each.scale for each in group]))
                places += [self._places[each.node.args[0]] for each in group] + targets
                slots += [
                    (a.ravel(), k) for a in (batch.sources, batch.targets) for k in range(len(a))
                ]
            moving = []
            for (slot, k), (base, offset, _) in zip(slots, places, strict=True):
                slot[k] = offset
                moving += [(slot, k, base, offset)] * (base != _FIXED)
            self._steps.append(partial(self._sweep, batches, moving))

    def _sweep(self, batches: list[Batch], moving: list[tuple[Array, int, int, int]]) -> None:
        bases = self._bases.tolist()
        for slot, k, base, offset in moving:
            slot[k] = bases[base] + offset
        with DERIVATIVE_EVENT:
            sweep_all(batches)
