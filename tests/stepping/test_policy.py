"""Newton's policy: no dependence on units, recovery, and thrift with Jacobians."""

import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp
from stepping.programs import Program
from stepping.test_stiff import PROBLEMS, controlled, jacobian_of, robertson, scipys

from irkpetsc import Advection, Axis, Diffusion, Problem, Settings, Source, Wall, dx, solve
from irkpetsc.stepping import failure

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.IrkpetscWarning")


def in_units(units, options, has_jacobian=True, is_implicit=False):
    """A slow decay, and two coupled species that react, each in units of its own."""

    def f(t, y):
        return np.array([-1e-3 * y[0], -10 * y[1] ** 2 + np.sin(y[2]), -np.tanh(3 * y[2]) * y[1]])

    def scaled(t, u):
        return units * f(t, u / units)

    def jacobian(t, u):
        return units[:, None] * jacobian_of(f)(t, u / units) / units

    rows = units[::-1] if is_implicit else 1
    with Program(units, options) as program:
        if is_implicit:
            program.implicit(
                lambda t, u, slope: rows * (slope - scaled(t, u)),
                has_jacobian
                and (lambda t, u, shift: rows[:, None] * (shift * np.eye(3) - jacobian(t, u))),
            )
        else:
            program.rhs(scaled, has_jacobian and jacobian)
        result = program.solve(1, 0.1) / units
        assert failure(program.ts) is None
    return result


@pytest.mark.parametrize("units", [(1e5, 1e-9, 1e-9), (1e-20, 1e10, 1.0), (1.0, 1e-12, 1e12)])
@pytest.mark.parametrize(
    "form",
    [
        ("",),
        ("", False),
        ("", True, True),
        ("-pc_type jacobi",),
        ("-pc_type jacobi", True, True),
        ("-pc_type none",),
        ("-snes_mf", False),
        ("-ts_irkpetsc_scheme gauss2",),
    ],
    ids=str,
)
def test_no_result_depends_on_the_units(units, form):
    assert in_units(np.array(units), *form) == pytest.approx(in_units(np.ones(3), *form), rel=2e-9)


def test_a_trace_beside_a_large_field_is_solved_by_an_iterative_method_too():
    n = 1500
    pulse = np.sin(np.linspace(0.01, 30, n))
    heat = 50 * scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n))

    def jacobian(t, u):
        return scipy.sparse.block_diag([heat, scipy.sparse.diags(-2e30 * u[n:])], "csr")

    with Program(np.r_[1e5 * pulse, np.full(n, 1e-29)]) as program:
        J = program.matrix(pattern=jacobian(0, np.ones(2 * n)))
        result = program.rhs(
            lambda t, u: np.r_[heat @ u[:n], -1e30 * u[n:] ** 2], jacobian, J
        ).solve(1, 0.05)
        assert result[n:] * 1e29 == pytest.approx(1 / 11, rel=1e-6)
        assert program.ts.getKSPIterations() < 600


@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize("unit", [1e-14, 1e9])
@pytest.mark.sweep
def test_each_field_of_a_grid_is_solved_on_its_own_scale(unit, is_linear):
    def run(unit):
        def rate(x, p, q):
            return [
                -1e-4 * dx(p),
                -(2 + np.sin(x)) * dx(q) - (0 if is_linear else 3 * q * q / unit),
            ]

        problem = Problem(
            fields=["p", "q"],
            axes=[Axis(0, 2 * np.pi, 24)] * 2,
            rate=rate,
            terms=Advection(y={"q": lambda x, y: 2 + np.cos(x + y)}),
            initial=lambda x, y: [np.sin(x + y), unit * (2 + np.sin(x - y))],
        )
        return solve(problem, Settings(dt=0.1, steps=3, solver="lines")).fields["q"] / unit

    assert run(unit) == pytest.approx(run(1.0), abs=1e-9)


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize("scheme", ["radau-iia3", "radau-iia1", "lobatto-iiic3"])
def test_a_saturating_force_is_overcome_by_damping(scheme, has_jacobian):
    with Program([3.0], f"-ts_irkpetsc_scheme {scheme}") as program:
        program.rhs(
            lambda t, u: -1e4 * np.arctan(10 * u),
            has_jacobian and (lambda t, u: [-1e5 / (1 + 100 * u**2)]),
        )
        assert program.solve(1, 0.1) == pytest.approx(0, abs=1e-12)
        assert program.ts.getTime() == pytest.approx(1)


def test_a_step_that_leaves_the_functions_domain_is_damped():
    with Program([1.0], "-ts_irkpetsc_scheme radau-iia1") as program, np.errstate(invalid="ignore"):
        program.rhs(lambda t, u: -100 * np.sqrt(u), lambda t, u: [-50 / np.sqrt(u)])
        assert program.solve(1, 1) == pytest.approx((np.sqrt(2501) - 50) ** 2, rel=1e-9)


@pytest.mark.parametrize("points", [[11], [11, 12]])
@pytest.mark.sweep
def test_stiff_kinetics_on_a_grid_takes_its_first_step_whole(points):
    problem = Problem(
        fields=["a", "b", "c"],
        axes=[Axis(0, 1, n, Wall()) for n in points],
        terms=[Diffusion(0.01), Source(lambda a, b, c: list(robertson(0, [a, b, c])))],
        initial=[1, 0, 0],
    )
    result = solve(problem, Settings(t_end=40, dt=1, scheme="radau-iia3"))
    assert result.fields["a"] == pytest.approx(0.715827, abs=1e-6)


@pytest.mark.filterwarnings("ignore::irkpetsc.IrkpetscWarning")
def test_a_hopeless_linear_solve_is_given_up_early():
    n = 400
    shift = 1e4 * scipy.sparse.csr_matrix(np.roll(np.eye(n), 1, axis=0))
    with Program(np.eye(n)[0], "-pc_type none -ts_max_snes_failures 1") as program:
        program.rhs(lambda t, u: shift @ u, lambda t, u: shift, program.matrix(pattern=shift))
        program.solve(1, 1)
        assert "linear solve did not converge" in failure(program.ts)
        assert program.ts.getKSPIterations() <= 120


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize("options", ["", "-pc_type redundant"])
def test_a_constant_jacobian_is_found_once_however_the_step_changes(options, has_jacobian):
    n, calls = 100, {"f": 0, "jacobian": 0}
    heat = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    start = 1.0 * (abs(np.linspace(0, 1, n) - 0.5) < 0.2)

    def counted(name, function):
        def call(t, u):
            calls[name] += 1
            return function(u)

        return call

    f = counted("f", heat.dot)
    peer = solve_ivp(f, (0, 0.1), start, "Radau", rtol=1e-6, atol=1e-6).y[:, -1]
    peers, calls["f"] = calls["f"], 0
    with Program(start, f"-ts_adapt_type basic -ts_rtol 1e-6 -ts_atol 1e-6 {options}") as program:
        result = program.rhs(f, has_jacobian and counted("jacobian", lambda u: heat)).solve(
            0.1, 1e-6
        )
    assert result == pytest.approx(peer, abs=1e-5)
    assert calls["jacobian"] == has_jacobian
    assert calls["f"] <= 1.5 * peers


@pytest.mark.parametrize("name", PROBLEMS)
def test_stiff_problems_take_about_as_many_evaluations_as_scipy_does(name):
    f, calls = PROBLEMS[name][0], []
    with controlled(name) as program:
        program.rhs(
            lambda t, u: (calls.append("f"), f(t, u))[1],
            lambda t, u: (calls.append("jacobian"), jacobian_of(f)(t, u))[1],
        ).solve()
    peer = scipys(name, 1e-4)
    assert calls.count("f") <= 1.5 * peer.nfev
    assert calls.count("jacobian") <= 1.5 * peer.njev


def test_another_snes_type_gives_the_right_answer_or_says_that_it_failed():
    with Program([1.0, 2.0], "-snes_type nrichardson") as program:
        result = program.rhs(lambda t, u: -(u**2), lambda t, u: np.diag(-2 * u)).solve(1, 0.1)
        assert failure(program.ts) or result == pytest.approx([1 / 2, 2 / 3], abs=1e-6)
