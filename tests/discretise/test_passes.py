"""Each pass from an expression to its schedule, alone."""

import numpy as np
import pytest
from discretise.discrete import discretised

from irkpetsc import Axis, Problem, clustered, load_problem
from irkpetsc.discretise.lowering import merged
from irkpetsc.discretise.schedule import schedule
from irkpetsc.equations import graph
from irkpetsc.equations.expansion import Orders, derivative, expanded
from irkpetsc.equations.graph import FIELDS, ONE, POSITION, Interpreter

U, V = (graph.leaf("input", name, POSITION | FIELDS) for name in "uv")
X, Y = (graph.leaf("coordinate", np.ones((1, 1)), POSITION) for _ in range(2))


def d(node, axis=0):
    return derivative(node, Orders.along(axis))


def test_equal_expressions_are_one_node_but_constants_of_different_places_are_not():
    assert U * V + 2 is U * V + 2
    assert graph.number(2, "here") is graph.number(2, "here") is not graph.number(2, "there")


def test_a_very_long_sum_needs_no_deep_recursion():
    total = graph.total(k * U for k in range(5000))
    assert Interpreter([total], {U})({U: np.ones(2)})[0] == pytest.approx(4999 * 2500)


def test_nested_derivatives_become_one_whatever_their_order():
    first, second = expanded([d(d(d(U), 1)), d(3 * d(d(U)) + V * V, 1)], [X, Y], [True, True])
    assert first is derivative(U, Orders((2, 1, 0)))
    form = graph.linear_form(second)
    assert dict(zip(form, Interpreter(list(form.values()))({}), strict=True)) == {
        first: 3,
        d(V * V, 1): 1,
    }


def test_only_differences_that_nothing_else_needs_are_merged():
    a, b, c = (graph.make("stencil", node, payload="x") for node in (U, V, U * V))
    first, second = merged([a + b + c, V * c])
    assert graph.linear_form(first) == {c: ONE, graph.make("stencil", U + V, payload="x"): ONE}
    assert second is V * c


def test_a_schedule_has_one_kernel_and_one_set_of_sweeps_a_round():
    def sweep(node):
        return graph.make("sweep", node, payload="x")

    inner = sweep(U * V) * sweep(V)
    roots = [sweep(inner) + 2 * sweep(U), graph.make(np.exp, inner)]
    steps = schedule(roots, lambda node: node in (U, V) or node.is_uniform)
    assert [(kind, len(assignments)) for kind, assignments in steps] == [
        *(("kernel", 1), ("sweeps", 2), ("kernel", 1), ("numpy", 1), ("kernel", 1), ("sweeps", 2))
    ]


@pytest.mark.parametrize("ratio", [1, 7])
def test_the_fastest_wave_is_found_among_all_points(ratio):
    axes = [Axis(0, 10, 90), Axis(0, 10, 70, mapping=clustered(ratio))]
    vortex = load_problem("vortex", {"cx": 0.1, "cy": -0.7})
    problem = Problem(fields=vortex.fields, axes=axes, terms=vortex.terms, exact=vortex.exact)
    with discretised(problem) as (discretisation, (rho, mx, my, energy)):
        sound = np.sqrt(1.4 * 0.4 * (energy - (mx**2 + my**2) / (2 * rho)) / rho)
        spacings = discretisation.domain.spacings
        rates = [
            ((abs(m / rho) + sound) / h).max() for m, h in zip((mx, my), spacings, strict=True)
        ]
        assert discretisation.crossing_rate == pytest.approx(max(rates), rel=1e-13)
