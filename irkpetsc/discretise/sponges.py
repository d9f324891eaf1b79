"""Absorbing layers beyond the ends of an axis.

The spacing grows through a layer, so that a few points reach far. Each wave travels until the grid
stops resolving it, and a filter that acts only in the layer removes it there. Damping alone
reflects long, oblique waves unless it is very wide.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.discretise.collective import first_values, largest
from irkpetsc.discretise.domain import Domain
from irkpetsc.equations import graph
from irkpetsc.equations.axes import Sponge
from irkpetsc.equations.graph import Node
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.values import Value
from irkpetsc.grid import blocks
from irkpetsc.stencils.filters import load_filter

#: The explicit sixth-order filter, at full strength.
LAYER_FILTER = load_filter("f6", 1.0)
#: It sets in over this many points, and acts this many times while a wave crosses a cell.
RAMP, RATE = 8, 4.0
#: A long step takes a pass for each cell that a wave crosses, up to this many.
MOST_PASSES = 16


class Sponges:
    """A problem's layers. ``speeds`` are the largest along each axis. All is collective."""

    def __init__(self, domain: Domain, speeds: Sequence[float]) -> None:
        self.domain, self.speeds = domain, speeds
        self.is_filtered = any(sponge.growth for _, sponge, _, _ in self._layers())
        for axis, sponge, _, _ in self._layers():
            if speeds[axis] == 0:
                raise Mistake(
                    f"{sponge.origin}: nothing travels along {'xyz'[axis]} at t = 0, so a sponge "
                    "has no speed to set its rate by. Damp the fields with a Source instead."
                )

    def _layers(self) -> Iterator[tuple[int, Sponge, Array, Array]]:
        """Each layer's axis, and how deep in it this rank's points lie, in points and in length."""
        grid = self.domain.grid
        for a, geometry in enumerate(self.domain.geometries):
            x = self.domain.scope.constants["xyz"[a]]
            lengths = geometry.axis.start - x, x - geometry.axis.end
            for sponge, points, length in zip(
                geometry.sponges, geometry.depths(grid.owned[a]), lengths, strict=True
            ):
                if sponge:
                    yield a, sponge, grid.along(a, points), length

    def damping(self, fields: Sequence[Node], initial: Array) -> list[Node]:
        """For each field, the rate at which it relaxes to the ambient state."""
        domain, comm = self.domain, self.domain.grid.comm
        damping, sources = [], []
        for axis, sponge, _, depth in self._layers():
            if not sponge.strength:
                continue
            # The rate rises as the square of the depth, so its mean is a third of its peak.
            peak = 3 * sponge.strength * self.speeds[axis] / sponge.width
            damping.append(rate := peak * np.clip(depth / sponge.width, 0, 1) ** 2)
            ambient = dict(enumerate(initial))
            if sponge.ambient is not None:
                value = Value(sponge.ambient, "ambient", sponge.origin, domain.scope, "fields")
                ambient |= first_values(comm, value)
            for f, values in ambient.items():
                # Without a source, a linear problem stays homogeneous and takes a faster step.
                round_off = np.finfo(float).eps * peak * largest(comm, initial[f])
                if largest(comm, source := rate * values) > round_off:
                    sources.append({f: source})
        total = graph.data(sum(damping)) if damping else graph.ZERO
        source_of = {f: graph.data(values) for f, values in blocks.add(sources).items()}
        return [source_of.get(f, graph.ZERO) - total * field for f, field in enumerate(fields)]

    def filters(self, dt: float) -> list[tuple[int, Array, int]]:
        """Each axis, with the weights of `LAYER_FILTER` after such a step, and its passes."""
        domain = self.domain
        ramps = blocks.add(
            {axis: np.sin(np.pi / 2 * np.clip(depth / RAMP, 0, 1)) ** 2}
            for axis, sponge, depth, _ in self._layers()
            if sponge.growth
        )
        filters = []
        for axis, ramp in ramps.items():
            cfl = ramp * self.speeds[axis] * dt / domain.spacings[axis]
            passes = min(math.ceil(largest(domain.grid.comm, cfl)), MOST_PASSES)
            filters.append((axis, np.minimum(RATE * cfl / passes, 1), passes))
        return filters
