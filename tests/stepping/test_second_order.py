"""Equations that are posed by an I2Function."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy.integrate import solve_ivp
from stepping.finite_elements import String
from stepping.programs import Program, whole

from irkpetsc import InputError, IrkpetscWarning

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.IrkpetscWarning")


@pytest.mark.parametrize(
    ("scheme", "order", "conserves"),
    [
        ("gauss2", 4, True),
        ("gauss3", 6, True),
        ("radau-iia3", 5, False),
        ("lobatto-iiia3", 4, True),
    ],
)
def test_a_string_converges_at_full_order_and_gauss_keeps_its_energy(scheme, order, conserves):
    errors = []
    for steps in (16, 32):
        string = String(9, f"-ts_irkpetsc_scheme {scheme}")
        with string.program:
            energy = string.energy()
            errors.append(string.error(0.4, steps))
            assert (abs(string.energy() / energy - 1) < 1e-11) == conserves
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    "options", ["-pc_type redundant", "-pc_type jacobi", "-snes_mf", "-snes_fd_color", "linear"]
)
def test_every_solver_gives_the_same_string_from_matrices_of_the_users_size(options):
    results = []
    for chosen in ("", "-pc_type redundant" if options == "linear" else options):
        string = String(12, f"-ts_irkpetsc_scheme S3B2 {chosen}")
        with string.program as program:
            if options == "linear":
                program.ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
            results.append(np.r_[program.solve(0.2, 0.05), whole(string.v)])
            if chosen:
                assert program.ts.getSNES().getKSP().getPC().getOperators()[1].size == (12, 12)
    assert results[1] == pytest.approx(results[0], abs=1e-8)


def duffing(options, has_jacobian=True):
    return Program([1, -0.5], options).second_order(
        lambda t, u, v, a: 2 * a + 0.3 * v + u**3 + u[::-1] - np.cos(t),
        [0, 1],
        has_jacobian
        and (lambda t, u, sv, sa: np.diag(2 * sa + 0.3 * sv + 3 * u**2) + np.eye(2)[::-1]),
    )


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        "",
        "-ts_rtol 1e-7 -ts_atol 1e-7",
        "-ts_rtol 1e-8 -ts_atol 1e-8 -ts_irkpetsc_scheme gauss2",
        "-ts_exact_final_time interpolate -pc_type jacobi",
    ],
)
def test_a_damped_nonlinear_oscillator_agrees_with_scipy(options, has_jacobian):
    def rate(t, y):
        return [*y[2:], *(np.cos(t) - 0.3 * y[2:] - y[:2] ** 3 - y[1::-1]) / 2]

    exact = solve_ivp(rate, (0, 1.03), [1, -0.5, 0, 1], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    with duffing(options, has_jacobian) as program:
        assert np.r_[program.solve(1.03, 0.1), whole(program.v)] == pytest.approx(exact, abs=3e-7)


def test_an_event_finds_and_may_change_the_velocity():
    with Program([5, 7]) as program:

        def height(ts, t, u, values):
            values[0] = whole(u)[0]

        program.second_order(lambda t, u, v, a: a + 10, [0, 0])
        program.ts.setEventHandler([-1], [False], height, lambda *_: program.v.scale(-0.5))
        program.ts.setEventTolerances(1e-10)
        assert program.solve(1.5, 0.07) == pytest.approx([1.25, 3.25], abs=1e-7)


@pytest.mark.parametrize("options", ["", "-ts_rtol 1e-7 -ts_atol 1e-7"])
def test_a_dirichlet_row_may_drive_the_others(options):
    with Program([0, 0], options) as program:
        program.second_order(
            lambda t, u, v, a: [u[0] - np.sin(2 * t), a[1] + u[1] - u[0]],
            [0, -2 / 3],
            lambda t, u, shift_v, shift_a: [[1, 0], [-1, shift_a + 1]],
        )
        assert program.solve(1, 0.05) == pytest.approx(np.sin(2) * np.array([1, -1 / 3]), abs=1e-7)
        assert whole(program.v) == pytest.approx(np.cos(2) * np.array([2, -2 / 3]), abs=1e-3)


@pytest.mark.parametrize("options", ["", "-pc_type jacobi", "-ts_rtol 1e-8 -ts_atol 1e-8"])
def test_gauss_keeps_a_string_whose_ends_are_dirichlet_rows(options):
    inside, mode = np.r_[0, np.ones(7), 0], np.sin(np.linspace(0, np.pi, 9))
    K = 64 * inside[:, None] * (2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1))
    K += np.diag(1 - inside)
    with Program(mode, f"-ts_irkpetsc_scheme gauss4 {options}") as program:
        program.second_order(
            lambda t, u, v, a: inside * a + K @ u,
            0 * mode,
            lambda t, u, shift_v, shift_a: np.diag(shift_a * inside) + K,
        )
        exact = mode * np.cos(16 * np.sin(np.pi / 16))
        with pytest.warns(IrkpetscWarning, match="loses order"):
            assert program.solve(1, 0.1) == pytest.approx(exact, abs=1e-8)


def test_a_missing_velocity_is_refused():
    with Program([1]) as program:
        program.ts.setI2Function(lambda *_: None, program.vector())
        with pytest.raises(InputError, match="initial velocity"):
            program.solve(1, 0.1)
