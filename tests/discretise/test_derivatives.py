"""Jacobians by dual numbers and by the fall-back, against finite differences."""

import math

import numpy as np
import pytest
from discretise.cases import CASES
from discretise.discrete import discretised, rate
from scipy.special import erf

from irkpetsc import load_problem
from irkpetsc.discretise.jacobians import is_linear, jacobian, time_derivative
from irkpetsc.equations import dual
from irkpetsc.equations.dual import Dual, Trace
from irkpetsc.equations.values import Scope, Value

STATE = np.random.default_rng(0).uniform(0.1, 0.9, (2, 7))
SCOPE = Scope(
    ("u", "v"), (np.linspace(0, 1, 7),), (None,), (np.arange(7),), {"x": np.linspace(0, 1, 7)}
)


def source(function):
    return Value(function, "the source", "here", SCOPE, "fields", of_state=True)


def central(function, state, field, step=1e-6):
    nudge = step * np.eye(len(state))[field][:, None]
    return (np.array(function(state + nudge)) - np.array(function(state - nudge))) / (2 * step)


@pytest.mark.parametrize("ufunc", dual._RULES, ids=lambda ufunc: ufunc.__name__)
def test_each_rule_is_the_derivative(ufunc):
    state, trace = STATE[: ufunc.nin], Trace()
    result = ufunc(*(Dual(values, {f: 1.0}, trace) for f, values in enumerate(state)))
    for f in range(ufunc.nin):
        expected = central(lambda state: ufunc(*state), state, f)
        assert result.partials[f] + 0 * expected == pytest.approx(expected, rel=1e-7, abs=1e-8)


def accumulated(u, v):
    total = alias = np.zeros_like(u)
    total += u * v
    return [alias, u]


def assigned(u, v):
    out = np.zeros((2, len(u)))
    out[0], out[1] = u * v, np.exp(v)
    return out


def masked(u, v):
    out = u.copy()
    out[v > 0.5] = 0
    return [out, v]


FUNCTIONS = [
    lambda u, v: [np.where(u > v, u * u, v), np.clip(u, 0.3, 0.6)],
    lambda x, u, v: np.stack([x * u / v, 2**u]),
    lambda u, v: 2 * np.stack([u * v, u]),
    lambda u, v: np.array([u * v, u]),
    lambda u, v: [erf(u * v), np.interp(u, [0, 1], [3, 5])],
    lambda u, v: [abs(u + 1j * v), np.exp(1j * u).real],
    lambda t, v: {"u": math.cos(t) * v},
    accumulated,
    assigned,
    masked,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_any_pointwise_function_gets_its_jacobian(function):
    value = source(function)
    block = jacobian(value, 0.5, STATE)
    for column in range(2):
        expected = central(lambda state: list(value(0.5, state).values()), STATE, column)
        for row, slope in enumerate(expected):
            assert block.get((row, column), 0) + 0 * slope == pytest.approx(slope, abs=1e-7)
    assert not is_linear(value, STATE)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, u, v: [np.sin(x) * u - v / 2, 1 + u], True),
        (lambda t, x, u: {"v": np.sin(t * x) * np.exp(t) - u}, True),
        (lambda x, u, v: np.stack([np.where(x > 0.5, u, -v), np.ones_like(u) * v]), True),
        (lambda t, u: {"u": t * u}, False),
        (lambda t, u: {"u": u if t < 1 else 2 * u}, False),
        (lambda t, u: {"u": np.where(t < 1, u, 0)}, False),
        (lambda t, u: {"u": np.floor(t) * u}, False),
        (lambda u: {"u": np.where(u > 2, 0, u)}, False),
        (lambda u: {"u": np.where(u, u, 1)}, False),
        (lambda u: {"u": 1 / u}, False),
    ],
)
def test_a_function_is_linear_only_if_one_matrix_serves_for_ever(function, expected):
    assert is_linear(source(function), STATE) == expected


def test_an_infinite_slope_is_left_out():
    block = jacobian(source(lambda u: {"u": np.sqrt(u)}), 0, np.array([np.arange(7.0)] * 2))
    assert block[0, 0][:2] == pytest.approx([0, 0.5])


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.sin(3 * t),
        lambda t: math.sin(3 * t),
        lambda t: np.exp(3j * t).imag,
        lambda t: np.sin(3 * t) if t < 0.41 else 0.0,
    ],
)
def test_boundary_data_is_differentiated_in_time(function):
    slope = time_derivative(source({"u": function}), 0.4, 0.1)[0]
    assert slope == pytest.approx(3 * np.cos(1.2), rel=1e-11)


@pytest.mark.parametrize("name", [*CASES, "vortex", "viscous-burgers"])
def test_the_linearisation_is_the_derivative_of_the_rate(name):
    problem = CASES[name][0] if name in CASES else load_problem(name)
    with discretised(problem) as (discretisation, state):
        direction = np.random.default_rng(1).standard_normal(state.shape)
        above, below = (rate(discretisation, 0.3, state + s * direction) for s in (1e-5, -1e-5))
        operator, product = discretisation.linearise(0.3, state), np.empty_like(state)
        flat = 1, len(state), -1
        operator.apply(direction.reshape(flat), product.reshape(flat), 1.0, operator.pointwise)
    assert abs(product - (above - below) / 2e-5).max() < 1e-6 * abs(product).max()
