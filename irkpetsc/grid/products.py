"""The product of a block with a state, as one generated kernel."""

from __future__ import annotations

import math

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.equations import graph
from irkpetsc.grid.blocks import Block
from irkpetsc.grid.decomposition import address
from irkpetsc.kernels.pointwise import Kernel, Place


class BlockProduct:
    """``y = block x`` on points of this ``shape``, for states with so many parts and rows."""

    def __init__(
        self, block: Block, shape: tuple[int, ...], parts: int, rows: int, columns: int
    ) -> None:
        size, self._bases = 8 * math.prod(shape), np.zeros(3, np.int64)
        x = [graph.leaf("input", None, graph.POSITION) for _ in range(parts * columns)]
        places = {node: Place(1, k * size, shape) for k, node in enumerate(x)}
        y = [graph.ZERO] * (parts * rows)

        def entry(values: Array) -> graph.Node:
            node = graph.data(np.array(values, order="C"))
            if not node.is_uniform:
                places[node] = Place(0, address(node.payload), values.shape)
            return node

        for (i, j), value in block.items():
            real, imaginary = (
                entry(value.real),
                entry(value.imag) if np.iscomplexobj(value) else graph.ZERO,
            )
            y[i] += real * x[j]
            if parts == 2:
                y[i] -= imaginary * x[columns + j]
                y[rows + i] += real * x[columns + j] + imaginary * x[j]
        outputs = [(node, Place(2, k * size, shape)) for k, node in enumerate(y)]
        self._kernel, self._entries = Kernel(outputs, places, shape, self._bases), list(places)
        self._kernel.values[:] = graph.Interpreter(self._kernel.scalars)({})

    def __call__(self, x: Array, y: Array) -> None:
        """The two are contiguous, and do not overlap."""
        self._bases[1:] = address(x), address(y)
        self._kernel()
