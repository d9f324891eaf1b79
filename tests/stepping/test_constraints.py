"""Differential-algebraic equations: their starts, their events, index 2 and null spaces."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc
from stepping.programs import Program, whole

from irkpetsc.stepping import failure

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.IrkpetscWarning")

CONTROL = "-ts_rtol 1e-6 -ts_atol 1e-6"


def cubic(program, level=lambda: 10):
    """``x' = y − x`` and ``y³ + y = level``."""
    return program.implicit(
        lambda t, u, v: [v[0] + u[0] - u[1], u[1] ** 3 + u[1] - level()],
        lambda t, u, shift: [[shift + 1, -1], [0, 3 * u[1] ** 2 + 1]],
    )


@pytest.mark.parametrize("guess", [1.9, 0, -30])
@pytest.mark.parametrize(
    "options", [CONTROL, f"{CONTROL} -pc_type jacobi", "-ts_irkpetsc_scheme lobatto-iiia3"]
)
def test_an_inconsistent_start_is_mended(options, guess):
    with Program([0, guess], options) as program:
        assert cubic(program).solve(1, 0.1) == pytest.approx([2 - 2 / np.e, 2], abs=1e-6)
        assert program.ts.getStepRejections() <= 1


def test_mending_the_start_leaves_the_differential_unknowns_alone():
    with Program([0.25, 1], "-ts_max_steps 1") as program:
        cubic(program).solve(1, 0.1)
        program.ts.interpolate(0, start := program.vector())
        assert whole(start)[0] == 0.25
        assert whole(start)[1] == pytest.approx(2, abs=1e-9)


def test_a_fast_transient_is_not_mistaken_for_an_inconsistency():
    with Program([1, 0], "-ts_max_steps 1") as program:
        program.implicit(lambda t, u, v: [v[0] + 1e8 * u[0], u[1] - u[0]]).solve(1, 0.1)
        program.ts.interpolate(0, start := program.vector())
        assert whole(start) == pytest.approx([1, 1], abs=1e-5)


def test_a_start_that_cannot_be_mended_is_named_as_the_cause():
    with Program([0, 1], CONTROL) as program:
        program.implicit(lambda t, u, v: [v[0] - u[1], u[1] ** 2 + 1]).solve(1, 0.1)
        assert "No consistent values" in failure(program.ts)
        assert (program.ts.getTime(), whole(program.u).tolist()) == (0, [0, 1])


@pytest.mark.parametrize("options", [CONTROL, "-ts_irkpetsc_scheme lobatto-iiia3"])
def test_the_constraints_are_met_again_after_an_event_changes_them(options):
    levels = [10]

    def indicator(ts, t, u, values):
        values[0] = whole(u)[0] - 1

    with Program([0, 2], options) as program:
        ts = cubic(program, lambda: levels[-1]).ts
        ts.setEventHandler([1], [False], indicator, lambda *_: levels.append(30))
        ts.setEventTolerances(1e-9)
        assert program.solve(1, 0.1) == pytest.approx([3 - 4 / np.e, 3], abs=2e-6)


@pytest.mark.parametrize("stages", [2, 3])
@pytest.mark.parametrize("options", ["", "-pc_type jacobi"])
def test_lobatto_iiia_takes_dirichlet_rows(stages, options):
    n, scheme = 11, f"lobatto-iiia{stages}"
    L = 100 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    L[[0, -1]] = -np.eye(n)[[0, -1]]
    M, mode = np.diag(np.r_[0, np.ones(n - 2), 0]), np.sin(np.linspace(0, np.pi, n))
    z = -4 * np.sin(np.pi / 20) ** 2
    pade = 1 + (stages - 2) * z**2 / 12
    with Program(mode, f"-ts_irkpetsc_scheme {scheme} {options}") as program:
        program.implicit(lambda t, u, v: M @ v - L @ u, lambda t, u, shift: shift * M - L)
        expected = mode * ((pade + z / 2) / (pade - z / 2)) ** 10
        assert program.solve(0.1, 0.01) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("n", [11, 150])
@pytest.mark.parametrize("mass", [0, 1])
def test_boundary_values_of_zero_do_not_hold_newton_up(n, mass):
    L = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    L[[0, -1]] = -np.eye(n)[[0, -1]]
    M = np.diag(np.r_[mass, np.ones(n - 2), mass])
    with Program(np.r_[0, np.ones(n - 2), 0]) as program:
        program.implicit(lambda t, u, v: M @ v - L @ u, lambda t, u, shift: shift * M - L)
        assert abs(program.solve(0.2, 0.01)[[0, -1]]).max() < 1e-20
        # Two for each step, and for each of the short ones that find the start.
        assert program.ts.getSNESIterations() <= 2 * (20 + 6)


def stokes(cells=5):
    """The viscous and divergence matrices of a closed box, on a staggered grid."""
    D = cells * (np.eye(cells, cells - 1) - np.eye(cells, cells - 1, -1))
    along, across = D.T @ D, D @ D.T + 2 * cells**2 * np.diag(np.r_[1, np.zeros(cells - 2), 1])
    sums = [scipy.sparse.kronsum(*pair).toarray() for pair in ((along, across), (across, along))]
    B = np.hstack([np.kron(np.eye(cells), D), np.kron(D, np.eye(cells))])
    return 0.1 * scipy.linalg.block_diag(*sums), B


@pytest.mark.parametrize(
    "options",
    [
        "",
        CONTROL,
        "-ts_rtol 1e-9 -ts_atol 1e-9",
        f"{CONTROL} -ts_irkpetsc_scheme lobatto-iiic3",
        f"{CONTROL} -pc_type redundant -redundant_pc_type svd",
    ],
)
def test_stokes_flow_in_a_closed_box_has_the_right_velocity_and_pressure(options):
    K, B = stokes()
    cells, faces = B.shape
    force, stirred = np.random.default_rng(0).normal(size=(2, faces))
    S = np.block([[K, B.T], [B, np.zeros((cells, cells))]])
    M, load = np.diag(np.r_[np.ones(faces), np.zeros(cells)]), np.r_[force, np.zeros(cells)]
    # The start is not free of divergence, and has no pressure.
    with Program(np.r_[stirred, np.zeros(cells)], options) as program:
        J, constant = program.matrix(), program.vector()
        constant.array = np.r_[np.zeros(faces), np.full(cells, cells**-0.5)][program.rows]
        J.setNullSpace(PETSc.NullSpace().create(vectors=[constant], comm=program.comm))
        program.implicit(lambda t, u, v: M @ v + S @ u - load, lambda t, u, a: a * M + S, J)
        v, p = np.split(program.solve(0.2, 0.01), [faces])
        assert program.ts.getTime() == pytest.approx(0.2)
        assert program.ts.getStepRejections() <= 3
    Z = scipy.linalg.null_space(B)
    steady = np.linalg.solve(Z.T @ K @ Z, Z.T @ force)
    exact = Z @ (steady + scipy.linalg.expm(-0.2 * Z.T @ K @ Z) @ (Z.T @ stirred - steady))
    assert v == pytest.approx(exact, abs=2e-6)
    assert p == pytest.approx(np.linalg.pinv(B.T) @ (force - K @ exact), abs=2e-5)


def test_a_null_vector_of_the_jacobian_alone_is_free_to_move():
    L = np.array([[1.0, -1], [-1, 1]])
    with Program([1, 1]) as program:
        (J := program.matrix()).setNullSpace(PETSc.NullSpace().create(True, comm=program.comm))
        program.implicit(lambda t, u, v: v + L @ u - 1, lambda t, u, a: a * np.eye(2) + L, J)
        assert program.solve(1, 0.5) == pytest.approx([2, 2])


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_the_step_is_controlled_on_a_pendulum_of_index_two(tolerance):
    def pendulum(t, u, slope):
        x, y, vx, vy, tension = u
        return [*(slope[:4] - [vx, vy, -tension * x, -tension * y - 1]), x * vx + y * vy]

    # Released from the level, it is at the bottom after K(1/2), with a tension of 3.
    with Program([1, 0, 0, 0, 0.7], f"-ts_rtol {tolerance} -ts_atol {tolerance}") as program:
        result = program.implicit(pendulum).solve(1.8540746773013719, 0.01)
        assert result[:4] == pytest.approx([0, -1, -(2**0.5), 0], abs=10 * tolerance)
        assert result[4] == pytest.approx(3, abs=tolerance**0.5)
        assert program.ts.getStepRejections() <= 0.2 * program.ts.getStepNumber()


def amplifier(options):
    """The transistor amplifier of the Test Set for IVP Solvers (Mazzia & Magherini)."""
    pair, alpha, R, UF = np.array([[1, -1], [-1, 1]]), 0.99, 9000, 0.026
    M = 1e-6 * scipy.linalg.block_diag(pair, 2, 3 * pair, 4, 5 * pair)
    G = np.diag([9, 2, 1, 1, 2, 1, 1, 1]) / R
    junctions, feeds = np.zeros((2, 8)), np.zeros((8, 2))
    for k, base in enumerate((1, 4)):
        junctions[k, base : base + 2], feeds[base : base + 3, k] = (1, -1), (1 - alpha, -1, alpha)
    supply = 6 / R * np.array([0, 1, 0, 1, 1, 0, 1, 0])

    def F(t, u, slope):
        signal = 1e-4 * np.sin(200 * np.pi * t) * np.eye(8)[0]
        return M @ slope + G @ u - supply - signal + feeds @ (1e-6 * np.expm1(junctions @ u / UF))

    def jacobian(t, u, shift):
        return shift * M + G + (feeds * 1e-6 / UF * np.exp(junctions @ u / UF)) @ junctions

    return Program([0, 3, 3, 6, 3, 3, 6, 0], f"{options} -ts_max_steps 9999").implicit(F, jacobian)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.sweep
def test_few_steps_of_the_transistor_amplifier_are_rejected():
    with amplifier("-ts_rtol 1e-4 -ts_atol 1e-4") as program:
        result, ts = program.solve(0.2, 1e-6), program.ts
        assert ts.getStepRejections() < ts.getStepNumber() / 5
    assert result[[0, 1, 7]] == pytest.approx([-5.562145e-3, 3.006522, 1.236996], abs=1e-4)
