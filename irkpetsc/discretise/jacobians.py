"""Derivatives of users' functions: exact by dual numbers, or else by central differences."""

from __future__ import annotations

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.equations.dual import TIME, Dual, Trace
from irkpetsc.equations.origins import Mistake
from irkpetsc.equations.values import Value, nonzero
from irkpetsc.grid.blocks import Block

#: The relative step that balances a central difference's truncation against round-off.
STATE_STEP = np.finfo(float).eps ** (1 / 3)
#: The sixth-order central difference, and its spacing as a fraction of the time step.
TIME_WEIGHTS, TIME_STEP = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}, 1 / 32


def _traced(value: Value, t: float, state: Array, in_time: bool) -> tuple[dict, Trace]:
    trace = Trace()
    duals = [Dual(field, {f: 1.0}, trace) for f, field in enumerate(state)]
    return value(Dual(np.float64(t), {TIME: 1.0}, trace) if in_time else t, duals), trace


def is_linear(value: Value, state: Array) -> bool:
    """Whether the value is known to be ``J u + g(t)``, with one J for all times and states."""
    try:
        return _traced(value, 0.0, state, in_time=True)[1].is_linear
    except Mistake:
        return False


def jacobian(value: Value, t: float, state: Array) -> Block:
    """The derivative of each entry by each field."""
    try:
        entries, trace = _traced(value, t, state, in_time=False)
    except Mistake:
        return _differenced_jacobian(value, t, state)
    block = {
        (row, column): np.asarray(partial, dtype=float)
        for row, entry in entries.items()
        for column, partial in getattr(entry, "partials", {}).items()
    }
    if not trace.is_linear:
        # A slope such as that of sqrt at zero is infinite; Newton does better without it.
        block = {key: _finite_part(partial) for key, partial in block.items()}
    return nonzero(block)


def _finite_part(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


def _differenced_jacobian(value: Value, t: float, state: Array) -> Block:
    block = {}
    for column in value.inputs:
        field = state[column]
        step = STATE_STEP * (abs(field) + (abs(field).mean() or 1.0))
        above, below = (
            value(t, [*state[:column], field + sign * step, *state[column + 1 :]])
            for sign in (1, -1)
        )
        for row in above.keys() & below.keys():
            block[row, column] = _finite_part((above[row] - below[row]) / (2 * step))
    return block


def time_derivative(value: Value, t: float, dt: float) -> dict[int, Array]:
    try:
        entries, _ = _traced(value, t, np.empty(0), in_time=True)
    except Mistake:
        step = TIME_STEP * dt
        samples = [(w, value(t + j * step), value(t - j * step)) for j, w in TIME_WEIGHTS.items()]
        return {
            f: np.asarray(sum(w * (after[f] - before[f]) for w, after, before in samples) / step)
            for f in samples[0][1]
        }
    return {f: np.asarray(getattr(e, "partials", {}).get(TIME, 0.0)) for f, e in entries.items()}
