"""Jacobians from the graph and from the fall-back, against finite differences."""

import math

import numpy as np
import pytest
from discretise.cases import CASES
from discretise.discrete import discretised, rate
from scipy.interpolate import CubicSpline
from scipy.special import erf

from irkpetsc import (
    Axis,
    Dirichlet,
    Outflow,
    Periodic,
    Problem,
    Source,
    clustered,
    dx,
    dy,
    laplacian,
    load_problem,
)
from irkpetsc.equations.calculus import PIECEWISE, SMOOTH

SPLINE = CubicSpline([0, 0.3, 0.6, 1], [1, 2, 0, 1])
START = [lambda x: 0.5 + 0.3 * np.sin(2 * np.pi * x), lambda x: 0.5 + 0.3 * np.cos(6 * x)]


def sourced(function):
    return Problem(fields=["u", "v"], axes=Axis(0, 1, 11), terms=Source(function), initial=START)


def mismatch(problem, t=0.3):
    """Of the Jacobian's action on noise, beside a central difference of the rate."""
    with discretised(problem) as (discretisation, state):
        direction = np.random.default_rng(1).standard_normal(state.shape)
        above, below = (rate(discretisation, t, state + s * direction) for s in (1e-6, -1e-6))
        product, flat = np.empty_like(state), (1, len(state), -1)
        discretisation.linearise(t, state).apply(direction.reshape(flat), product.reshape(flat))
    return abs(product - (above - below) / 2e-6).max() / abs(product).max()


@pytest.mark.parametrize(
    "ufunc", [f for f in SMOOTH | PIECEWISE if isinstance(f, np.ufunc)], ids=lambda f: f.__name__
)
def test_each_rule_is_the_derivative(ufunc):
    offset = float(ufunc is np.arccosh)
    assert mismatch(sourced(lambda u, v: [ufunc(*(u + offset, v)[: ufunc.nin]), 0])) < 1e-7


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
    lambda u, v: [u**3 + v**-2 + u**0 + v**7, u**2.5 + v**9],
    lambda u, v: [((u > 0.4) + (v > 0.4)) * u, ((u > 0.4) & ~(v > 0.4)) * v * v],
    lambda x, u, v: np.stack([x * u / v, 2**u]),
    lambda u, v: 2 * np.stack([u * v, u]),
    lambda u, v: np.array([[0, 2], [3, 1]]) @ np.sin(np.array([u * v, u])),
    lambda u, v: [erf(u * v), np.interp(u, [0, 1], [3, 5])],
    lambda u, v: [np.polyval([1, 2, 3], u), np.select([u < 0.4, v < 0.5], [u, u * v], v)],
    lambda u, v: [abs(u + 1j * v), np.exp(1j * u).real],
    lambda u, v: [((u + 1j * v) ** 3 / (1 + 2j * u)).imag, np.angle(np.conj(u + 1j * v))],
    lambda t, v: {"u": math.cos(t) * v},
    lambda x, u: {"u": SPLINE(x) * u * u},
    lambda u: {"v": SPLINE(u)},
    accumulated,
    assigned,
    masked,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_any_pointwise_function_keeps_its_value_and_gets_its_jacobian(function):
    with discretised(sourced(function)) as (discretisation, state):
        names = {"t": 0.3, "x": np.arange(11) / 11, "u": state[0], "v": state[1]}
        code = function.__code__
        value = function(*(names[name] for name in code.co_varnames[: code.co_argcount]))
        if isinstance(value, dict):
            value = [value.get(name, np.zeros(11)) for name in "uv"]
        assert rate(discretisation, 0.3, state) == pytest.approx(np.array(value), rel=1e-13)
        assert not discretisation.is_constant
    assert mismatch(sourced(function)) < 1e-7


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, u, v: [np.sin(x) * u - v / 2, 1 + u], True),
        (lambda t, x, u: {"v": np.sin(t * x) * np.exp(t) - u}, True),
        (lambda x, u, v: np.stack([np.where(x > 0.5, u, -v), np.ones_like(u) * v]), True),
        (lambda x, u: {"u": SPLINE(x) * dx(dx(u))}, True),
        (lambda t, x: {"u": math.sin(t) * SPLINE(x)}, True),
        (lambda t, u: {"u": t * u}, False),
        (lambda t, u: {"u": u if t < 1 else 2 * u}, False),
        (lambda t, u: {"u": np.where(t < 1, u, 0)}, False),
        (lambda t, u: {"u": np.floor(t) * u}, False),
        (lambda u: {"u": np.where(u > 2, 0, u)}, False),
        (lambda u: {"u": np.where(u, u, 1)}, False),
        (lambda u: {"u": np.sign(u)}, False),
        (lambda u: {"u": 1 / u}, False),
    ],
)
def test_a_function_is_linear_only_if_one_matrix_serves_for_ever(function, expected):
    with discretised(sourced(function)) as (discretisation, _):
        assert discretisation.is_constant == expected


def test_an_infinite_slope_is_left_out():
    problem = Problem(
        fields="u", axes=Axis(0, 8, 8), rate=lambda u: np.sqrt(u), initial=lambda x: x
    )
    with discretised(problem) as (discretisation, state):
        assert discretisation.linearise(0, state).entries(None)[0, 0][:2] == pytest.approx([0, 0.5])


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.sin(3 * t),
        lambda t: math.sin(3 * t),
        lambda t: np.exp(3j * t).imag,
        lambda t: np.sinc(3 * t / np.pi) * 3 * t,
        lambda t: np.sin(3 * t) if t < 0.41 else 0.0,
    ],
)
def test_boundary_data_is_differentiated_in_time(function):
    axis = Axis(0, 1, 21, Dirichlet(u=function), Outflow())
    with discretised(Problem(fields="u", axes=axis, rate=lambda u: -dx(u), initial=0)) as (
        own,
        state,
    ):
        own.dt = 0.1
        assert rate(own, 0.4, state)[0, 0] == pytest.approx(3 * np.cos(1.2), rel=1e-11)


@pytest.mark.parametrize("name", [*CASES, "vortex", "viscous-burgers"])
def test_the_linearisation_is_the_derivative_of_the_rate(name):
    assert mismatch(CASES[name][0] if name in CASES else load_problem(name)) < 1e-6


def random_expression(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    a, b = (random_expression(rng, leaves, depth - 1) for _ in range(2))
    choices = [
        *(lambda: a + b, lambda: a * b, lambda: a / (2 + b**2), lambda: 0.7 * a - b),
        *(lambda: np.tanh(a) * b, lambda: np.sqrt(1 + a * a) + erf(b)),
        *(lambda: dx(a) * b, lambda: dy(a * b), lambda: dx(a * dx(b)), lambda: laplacian(a) + b),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.filterwarnings("ignore:.*not hyperbolic")
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.sweep
def test_random_expressions_get_their_jacobians(seed):
    def equations(t, x, c, u, v):
        rng, leaves = np.random.default_rng(seed), [u, v, u, v, c, np.sin(x - t)]
        return [random_expression(rng, leaves, 3) + field for field in (u, v)]

    ends = Dirichlet(u=0, v=0) if seed % 2 else Periodic()
    problem = Problem(
        fields=["u", "v"],
        axes=[Axis(0, 2 * np.pi, 12), Axis(0, 9, 15, ends, mapping=clustered(2))],
        coefficients={"c": lambda y: 1 + np.cos(2 * np.pi * y / 9) / 3},
        rate=equations,
        initial=lambda x, y: [np.sin(x) * np.sin(np.pi * y / 9) ** 4, 0 * x * y],
    )
    assert mismatch(problem) < 1e-6
