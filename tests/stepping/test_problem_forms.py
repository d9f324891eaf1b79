"""However a problem is posed to TS, the answer is that of dense Runge-Kutta steps."""

from functools import cache

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from petsc4py import PETSc
from stepping.programs import WORLD, Program, whole

import irkpetsc
from irkpetsc import InputError, IrkpetscWarning, load_tableau

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.IrkpetscWarning")

N, STEPS, DT = 12, 2, 0.05
EYE = np.eye(N)
DIFFUSION = 300 * (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * EYE)
MASS = (np.eye(N, k=1) + np.eye(N, k=-1) + 4 * EYE) / 6
START = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
PATTERN = scipy.sparse.csr_matrix(MASS)


def reaction(t, u):
    return np.cos(5 * t) - u**3


def f(t, u):
    return DIFFUSION @ u + reaction(t, u)


def jacobian(t, u):
    return scipy.sparse.csr_matrix(DIFFUSION - np.diag(3 * u**2))


def with_mass(t, u, slope):
    return MASS @ slope - f(t, u)


def mass_jacobian(t, u, shift):
    return shift * PATTERN - jacobian(t, u)


@cache
def expected(has_mass, scheme="radau-iia3", dt=DT):
    tableau, u, M = load_tableau(scheme), START, MASS if has_mass else EYE
    for t in dt * np.arange(STEPS):

        def residual(K, t=t, u=u):
            K = K.reshape(-1, N)
            stages = zip(t + dt * tableau.c, u + dt * tableau.A @ K, strict=True)
            return (K @ M - [f(*stage) for stage in stages]).ravel()

        K = scipy.optimize.root(residual, np.zeros(tableau.stages * N), tol=1e-13).x
        u = u + dt * tableau.b @ K.reshape(-1, N)
    return pytest.approx(u, abs=1e-9)


def posed(program, has_mass, kind="aij", preconditioning=None):
    J = kind and program.matrix(kind, PATTERN)
    P = preconditioning and program.matrix(preconditioning, PATTERN)
    if has_mass:
        return program.implicit(with_mass, kind and mass_jacobian, J, P)
    return program.rhs(f, kind and jacobian, J, P)


both_forms = pytest.mark.parametrize("has_mass", [False, True], ids=["rhs", "mass"])


@both_forms
@pytest.mark.parametrize(
    ("kind", "preconditioning"),
    [
        *[(kind, None) for kind in ("aij", "baij", "dense", "python", None)],
        *[(kind, "aij") for kind in ("aij", "python")],
    ],
)
def test_any_kind_of_jacobian_will_do(has_mass, kind, preconditioning):
    with Program(START, block=2) as program:
        posed(program, has_mass, kind, preconditioning)
        assert program.solve(STEPS * DT, DT) == expected(has_mass)


@both_forms
@pytest.mark.parametrize(
    "option", ["-snes_mf", "-snes_mf_operator", "-snes_fd", "-snes_fd_color", "-ts_fd_color"]
)
def test_differencing_options_are_obeyed(has_mass, option):
    with Program(START, option) as program:
        assert posed(program, has_mass).solve(STEPS * DT, DT) == expected(has_mass)


@both_forms
@pytest.mark.parametrize("request_", ["setUseMF", "setUseFD"])
def test_differencing_asked_for_in_the_program_is_obeyed(has_mass, request_):
    with Program(START) as program:
        posed(program, has_mass, None)
        snes = program.ts.getSNES()
        if request_ == "setUseFD":
            snes.setJacobian(None, program.matrix(pattern=PATTERN))
        getattr(snes, request_)(True)
        assert program.solve(STEPS * DT, DT) == expected(has_mass)


@both_forms
@pytest.mark.parametrize(
    "options",
    [
        "-pc_type redundant -ksp_type preonly",
        "-pc_type asm -sub_pc_type lu",
        "-pc_type jacobi -ksp_type cg",
        "-pc_type bjacobi -ksp_type bcgs -snes_linesearch_type bt",
        "-pc_type none -ksp_type gmres -snes_rtol 1e-12",
        "-ksp_type preonly",
        "-ksp_type cg -ksp_norm_type natural -pc_type sor",
        "-snes_type ksponly -snes_lag_jacobian -2",
    ],
)
def test_a_working_choice_of_solver_still_works(has_mass, options):
    with Program(START, options) as program:
        assert posed(program, has_mass).solve(STEPS * DT, DT) == expected(has_mass)


@pytest.mark.parametrize("pc", ["lu", "ilu", "cholesky"])
def test_a_serial_factorisation_acts_on_the_shifted_matrix(pc):
    with Program(START, f"-pc_type {pc}", PETSc.COMM_SELF) as program:
        assert posed(program, True).solve(STEPS * DT, DT) == expected(True)
        used = program.ts.getSNES().getKSP().getPC()
        assert (used.getType(), used.getFactorMatrix().getSize()) == (pc, (N, N))
        assert program.ts.getKSPIterations() <= 6 * program.ts.getSNESIterations()


def test_a_preconditioner_set_in_the_program_is_the_one_applied():
    class Jacobi:
        applications = 0

        def setUp(self, pc):
            diagonal = pc.getOperators()[1].getDiagonal()
            self.diagonal = diagonal.array.copy()
            diagonal.destroy()

        def apply(self, pc, x, y):
            self.applications += 1
            y.array = x.array_r / self.diagonal

    with Program(START) as program:
        pc, mine = program.ts.getSNES().getKSP().getPC(), Jacobi()
        pc.setType("python")
        pc.setPythonContext(mine)
        assert posed(program, False).solve(STEPS * DT, DT) == expected(False)
        assert mine.applications == 3 * program.ts.getKSPIterations()


@pytest.mark.parametrize("has_rhs_jacobian", [True, False])
def test_both_functions_together_are_treated_implicitly(has_rhs_jacobian):
    with Program(START) as program:
        program.implicit(
            lambda t, u, slope: MASS @ slope - DIFFUSION @ u,
            lambda t, u, shift: shift * MASS - DIFFUSION,
        )
        program.rhs(reaction, has_rhs_jacobian and (lambda t, u: np.diag(-3 * u**2)))
        assert program.solve(STEPS * DT, DT) == expected(True)


@both_forms
@pytest.mark.parametrize("options", ["", "-pc_type jacobi"])
@pytest.mark.parametrize("scheme", ["S2A1", "gauss7", "lobatto-iiia3", "lobatto-iiib3", "rk4"])
def test_any_tableau_will_do(has_mass, options, scheme):
    dt = 2e-4 if scheme == "rk4" else DT
    with Program(START, f"-ts_irkpetsc_scheme {scheme} {options}") as program:
        assert posed(program, has_mass).solve(STEPS * dt, dt) == expected(has_mass, scheme, dt)


@pytest.mark.parametrize("options", ["", "-pc_type jacobi"])
def test_a_matrix_that_the_function_shares_is_left_alone(options):
    with Program(START, options) as program:
        A, ts = program.matrix(), program.ts
        program.fill(A, DIFFUSION)
        ts.setProblemType(ts.ProblemType.LINEAR)
        ts.setRHSFunction(PETSc.TS.computeRHSFunctionLinear, program.vector())
        ts.setRHSJacobian(PETSc.TS.computeRHSJacobianConstant, A, A)
        values, vectors = np.linalg.eigh(DIFFUSION)
        R = load_tableau("radau-iia3").stability_function(DT * values).real
        exact = vectors @ (R**STEPS * (vectors.T @ START))
        assert program.solve(STEPS * DT, DT) == pytest.approx(exact, abs=1e-10)


@both_forms
@pytest.mark.parametrize("forcing", ["none", "separable", "moving"])
def test_a_linear_problem_solves_all_its_stages_in_one_krylov_space(has_mass, forcing):
    def source(t):
        x = np.linspace(0, 1, N)
        return {"none": 0, "separable": np.cos(9 * t) * x, "moving": np.cos(90 * t * x)}[forcing]

    def solve(problem_type):
        options = "-ts_irkpetsc_scheme radau-iia6"
        with Program(START + 0.1, f"{options} -pc_type redundant") as program:
            if has_mass:
                program.implicit(
                    lambda t, u, slope: MASS @ slope - DIFFUSION @ u - source(t),
                    lambda t, u, shift: shift * MASS - DIFFUSION,
                )
            else:
                program.rhs(lambda t, u: DIFFUSION @ u + source(t), lambda t, u: DIFFUSION)
            if problem_type == "linear":
                program.ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
            return program.solve(STEPS * DT, DT), program.ts.getKSPIterations()

    (shared, solves), (coupled, iterations) = solve("linear"), solve("nonlinear")
    assert shared == pytest.approx(coupled, abs=1e-10)
    # An iteration on the coupled system costs a solve for each of the six stages.
    assert solves < (1.01 if forcing == "moving" else 0.6 * 6) * iterations


@pytest.mark.parametrize("options", ["", "-pc_type mg -pc_mg_levels 2"])
def test_a_dm_provides_the_matrix_and_the_colouring(options):
    size = 17
    grid = PETSc.DMDA().create([size], stencil_width=1, boundary_type=["ghosted"], comm=WORLD)
    local, u, calls = grid.createLocalVec(), grid.createGlobalVec(), []

    def function(ts, t, u, out):
        calls.append(t)
        ts.getDM().globalToLocal(u, local)
        out.array = 100 * np.diff(local.array_r, 2)

    mode = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    u.array = mode[slice(*u.getOwnershipRange())]
    with Program(mode, options) as program:
        program.owned += [grid, local, u]
        program.u = u
        program.ts.setDM(grid)
        program.ts.setRHSFunction(function)
        rate = -400 * np.sin(np.pi / (2 * size + 2)) ** 2
        assert program.solve(0.04, 0.02) == pytest.approx(np.exp(0.04 * rate) * mode, abs=1e-9)
        # Three evaluations for each residual, and a handful for one coloured Jacobian.
        assert len(calls) <= 3 * (program.ts.getSNESIterations() + 2) + 6


def test_a_large_problem_with_no_jacobian_is_solved_without_a_matrix():
    rates = np.linspace(1, 50, 1200)
    with Program(np.ones(len(rates))) as program:
        result = program.rhs(lambda t, u: -rates * u).solve(0.02, 0.02)
        R = load_tableau("radau-iia3").stability_function(-0.02 * rates).real
        assert result == pytest.approx(R, abs=1e-9)
        assert not program.ts.getSNES().getJacobian()[0]


def test_two_steppers_with_their_own_prefixes_and_communicators_interleave():
    with (
        Program(START, "-ts_irkpetsc_scheme gauss2") as one,
        Program(START, "-pc_type lu", PETSc.COMM_SELF) as other,
    ):
        for program in (posed(one, False), posed(other, True)):
            program.ts.setTimeStep(DT)
            program.ts.setMaxTime(1)
            program.ts.setFromOptions()
            program.ts.setSolution(program.u)
        for _ in range(STEPS):
            one.ts.step()
            other.ts.step()
        assert whole(one.u) == expected(False, "gauss2")
        assert whole(other.u) == expected(True)


@pytest.mark.parametrize("options", ["", "-snes_mf"])
def test_a_second_solve_repeats_the_first_exactly(options):
    with Program(START, options) as program:
        first, ts = posed(program, True).solve(STEPS * DT, DT), program.ts
        counts = ts.getSNESIterations(), ts.getKSPIterations()
        program.u.array = START[program.rows]
        ts.setTime(0)
        ts.setStepNumber(0)
        ts.setTimeStep(DT)
        ts.solve(program.u)
        assert whole(program.u).tolist() == first.tolist()
        assert (ts.getSNESIterations(), ts.getKSPIterations()) == counts


def circle(t, u, slope):
    """``x' = −y``, ``0 = y − sin t − (x − cos t)``, solved by ``(cos t, sin t)``."""
    return [slope[0] + u[1], u[1] - np.sin(t) - u[0] + np.cos(t)]


def circle_error(scheme, dt):
    with Program([1, 0], f"-ts_irkpetsc_scheme {scheme}") as program:
        program.implicit(circle, lambda t, u, shift: [[shift, 1], [-1, 1]])
        return abs(program.solve(1, dt) - [np.cos(1), np.sin(1)]).max()


@pytest.mark.parametrize(
    ("scheme", "order"),
    [("radau-iia3", 5), ("lobatto-iiic3", 4), ("lobatto-iiia2", 2), ("lobatto-iiia3", 4)],
)
def test_stiffly_accurate_schemes_keep_their_order_on_a_dae(scheme, order):
    observed = np.log2(circle_error(scheme, 0.25) / circle_error(scheme, 0.125))
    assert observed == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("scheme", ["rk4", "lobatto-iiib2"])
def test_a_dae_is_refused_by_a_singular_tableau(scheme):
    with pytest.raises(InputError, match=f"algebraic constraints, and {scheme} cannot"):
        circle_error(scheme, 0.25)


def test_a_dae_is_refused_by_a_tableau_that_is_unstable_at_infinity():
    irkpetsc.register(irkpetsc.Tableau([[0.25]], [1], name="theta-quarter"))
    with pytest.raises(InputError, match=r"\|R\(∞\)\| = 3"):
        circle_error("theta-quarter", 0.25)


def test_a_singular_mass_matrix_is_recognised_without_a_zero_row():
    with Program([1, 1], "-ts_irkpetsc_scheme lobatto-iiib3") as program:
        program.implicit(lambda t, u, slope: slope.sum() + 2 * u)
        with pytest.raises(InputError, match="algebraic constraints"):
            program.solve(1, 0.1)


def test_the_mass_matrix_may_depend_on_time_and_state():
    with Program([1, 1]) as program:
        program.implicit(lambda t, u, slope: [(1 + t) * slope[0] + 2 * u[0], u[1] * slope[1] - 1])
        assert program.solve(1, 0.1) == pytest.approx([1 / 4, 3**0.5], abs=1e-7)


def test_gauss_on_a_dae_warns_of_its_lower_order():
    with pytest.warns(IrkpetscWarning, match="loses order"):
        assert circle_error("gauss2", 0.125) < 1e-2
