"""The weights with which a polynomial through some points gives its value, or a derivative."""

from __future__ import annotations

import math

import numpy as np

from irkpetsc.arrays import Array


def lagrange_weights(nodes: Array, x: Array | float, derivative: int = 0) -> Array:
    """``nodes`` has the shape of ``x``, and then an axis along which the result has its weights."""
    distances = np.expand_dims(x, -1) - nodes
    # The Taylor coefficients, about x, of each node's polynomial.
    series = np.zeros((derivative + 1, *distances.shape))
    series[0] = 1
    for k in range(nodes.shape[-1]):
        others = np.arange(nodes.shape[-1]) != k
        factor = distances[..., k, None] * series[..., others]
        factor[1:] += series[:-1][..., others]
        series[..., others] = factor / (nodes[..., others] - nodes[..., k, None])
    return np.asarray(math.factorial(derivative) * series[-1])
