"""Equations written with ``rate`` and derivatives: accuracy, stability and conservation."""

import math
from dataclasses import replace

import h5py
import numpy as np
import pytest
from discretise import manufactured
from discretise.cases import skewed
from discretise.discrete import difference, discretised, matrix_of, rate
from discretise.test_orders import refined
from scipy.interpolate import CubicSpline

from irkpetsc import (
    Advection,
    Axis,
    Diffusion,
    Dirichlet,
    Flux,
    IrkpetscWarning,
    Outflow,
    Problem,
    Settings,
    Sponge,
    Wall,
    clustered,
    dx,
    dy,
    laplacian,
    load_problem,
    solve,
)

TURN = 2 * np.pi
RING = Axis(0, TURN, 32)
AXES = {
    "periodic": Axis(0, 1, 30),
    "stretched": Axis(0, 1, 30, mapping=clustered(10)),
    "walls": Axis(0, 1, 31, Wall(), mapping=skewed),
    "held": Axis(0, 1, 31, Dirichlet(u=0), mapping=clustered(10)),
    "sponge": Axis(0, 1, 31, Dirichlet(u=0), Outflow(Sponge(1))),
}


@pytest.mark.parametrize("name", manufactured.EQUATIONS)
@pytest.mark.sweep
def test_the_order_in_space_is_the_stencils(name):
    problem, order = manufactured.problem(name), manufactured.EQUATIONS[name][-1]
    coarse, fine = (solve(problem, Settings(n=refined(problem, k), steps=2)) for k in (1, 2))
    assert math.log2(coarse.error_rms / fine.error_rms) > order - 0.25


@pytest.mark.parametrize("name", ["third", "fourth", "mixed", "nonlinear diffusion"])
@pytest.mark.parametrize(("scheme", "order"), [("gauss2", 4), ("radau-iia2", 3)])
def test_the_order_in_time_is_the_schemes(name, scheme, order):
    problem = manufactured.problem(name)
    a, b, c = (solve(problem, Settings(scheme=scheme, n=16, dt=0.1 / k)) for k in (1, 2, 4))
    assert math.log2(difference(a, b) / difference(b, c)) > order - 0.5


@pytest.mark.parametrize("name", ["third", "fourth, odd walls", "mixed, held", "thin film"])
@pytest.mark.parametrize("space", ["lele6", "cd4"])
@pytest.mark.sweep
def test_assembled_matrices_give_what_line_solves_do(name, space):
    lines, assembled = (
        solve(manufactured.problem(name), Settings(solver=solver, space=space, steps=1))
        for solver in ("lines", "assembled")
    )
    assert difference(lines, assembled) < 1e-9


def test_linear_equations_of_any_order_take_fourier_transforms():
    def exact(t, x, y):
        return np.exp(-t * (25 / 50 - 2 / 10)) * np.sin(x + 2 * y - t)

    problem = Problem(
        fields="u",
        axes=[RING, Axis(0, TURN, 48)],
        rate=lambda u: dx(dx(dx(u))) - laplacian(laplacian(u)) / 50 - dy(dx(u)) / 10,
        exact=exact,
        t_end=1,
        dt=0.1,
    )
    by_modes, by_lines = (solve(problem, Settings(solver=solver)) for solver in ("auto", "lines"))
    assert (by_modes.solver, by_modes.error_max < 1e-6) == ("fourier", True)
    assert difference(by_modes, by_lines) < 1e-9


def test_a_rate_gives_what_the_terms_do():
    def flux(p, u):
        return [u * (1 + p), p + u * u / 2]

    common = {"fields": ["p", "u"], "initial": {"p": lambda x: np.cos(np.pi * x) / 9}, "dt": 0.02}
    common["axes"] = Axis(0, 1, 33, Wall("u"), mapping=clustered(3))
    terms = [Flux(x=flux), Diffusion(0.01), Advection(x={"u": {"p": 2}})]
    mixed = Problem(
        terms=terms[:1], rate=lambda p, u: 0.01 * laplacian([p, u]) - [0, 2 * dx(p)], **common
    )
    viscous = Problem(
        terms=[Flux(x=lambda p, u: flux(p, u) - 0.01 * dx([p, u])), terms[2]], **common
    )
    whole = Problem(rate=lambda p, u: -dx(flux(p, u) - 0.01 * dx([p, u]) + [0, 2 * p]), **common)
    first, *others = (
        solve(problem, Settings(steps=5))
        for problem in (Problem(terms=terms, **common), mixed, viscous, whole)
    )
    assert max(difference(first, other) for other in others) < 1e-11


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda u: dx(3 * dx(u)),
        lambda x, u: dx((3 + 0 * x) * dx(u)),
        lambda u: dx((3 + u) * dx(u) + u**4),
        lambda u: dx(np.tanh(3 * dx(u))),
    ],
)
@pytest.mark.parametrize("space", ["lele6", "cd2"])
def test_viscous_terms_damp_the_two_point_wave_as_the_second_derivative_does(diffusion, space):
    wave = 1e-7 * (-1.0) ** np.arange(32)
    problem = Problem(fields="u", axes=Axis(0, 32, 32), rate=diffusion, initial=wave, space=space)
    with discretised(problem) as (discretisation, state):
        expected = -3 * {"lele6": 48 / 7, "cd2": 4}[space]
        assert rate(discretisation, 0, state)[0] / wave == pytest.approx(expected, rel=1e-6)


def test_the_full_stress_tensor_damps_every_two_point_wave():
    problem = load_problem("taylor-green", {"reynolds": 10})
    wave = 1e-6 * (-1.0) ** np.arange(8)[:, None] + np.zeros((8, 8, 8))
    problem = replace(problem, axes=[Axis(0, 8, 8)] * 3, initial=[1, wave, wave, wave, 100])
    with discretised(problem) as (discretisation, state):
        decay = (rate(discretisation, 0, state)[1:4] / wave).mean(axis=(1, 2, 3))
    assert decay == pytest.approx(-48 / 70 * np.array([1, 4 / 3, 1]))


def eigenvalues(**description):
    with discretised(Problem(initial=0, **description)) as (discretisation, state):
        values = np.linalg.eigvals(matrix_of(lambda u: rate(discretisation, 0, u), state))
    return values / abs(values).max()


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
@pytest.mark.parametrize("space", ["lele6", "cd4", "lele10"])
def test_no_medium_however_rough_makes_diffusion_or_waves_grow(axis, space):
    def spread(x, u):
        return dx(np.where(np.sin(20 * x) > 0, 1, 1e-4) * dx(u))

    for waves in (lambda u, q: [q, laplacian(u)], lambda x, u, q: [q, spread(x, u)]):
        assert eigenvalues(fields=["u", "q"], axes=axis, rate=waves, space=space).real.max() < 1e-7
    terms = [] if isinstance(axis.left, Wall) else Advection(x=1)
    assert (
        eigenvalues(fields="u", axes=axis, rate=spread, terms=terms, space=space).real.max() < 1e-12
    )


def test_dispersion_on_a_stretched_axis_neither_grows_nor_decays():
    values = eigenvalues(fields="u", axes=AXES["stretched"], rate=lambda u: dx(dx(dx(u))))
    assert abs(values.real).max() < 1e-13


@pytest.mark.parametrize("name", ["periodic", "stretched", "walls"])
def test_nonlinear_diffusion_keeps_its_mass(name):
    problem = Problem(
        fields="u",
        axes=AXES[name],
        rate=lambda u: dx(u**2 * dx(u)),
        initial=lambda x: 1 + np.cos(TURN * x) / 2,
        integrals={"mass": lambda u: u},
    )
    mass = solve(problem, Settings(dt=1e-3, steps=5, scheme="radau-iia2")).integrals["mass"]
    assert mass == pytest.approx(mass[0], rel=1e-12)


def test_a_schrodinger_soliton_is_two_real_fields():
    def equations(a, b):
        psi = a + 1j * b
        change = 1j * (laplacian(psi) + 2 * abs(psi) ** 2 * psi)
        return [change.real, change.imag]

    def exact(t, x):
        psi = np.exp(1j * (x / 2 + 3 * t / 4)) / np.cosh(x - t)
        return [psi.real, psi.imag]

    integrals = {"norm": lambda a, b: a**2 + b**2}
    problem = Problem(
        fields=["a", "b"], axes=Axis(-20, 20, 256), rate=equations, exact=exact, integrals=integrals
    )
    result = solve(problem, Settings(t_end=1, dt=0.1, scheme="gauss3"))
    assert result.error_max < 2e-6
    assert result.integrals["norm"] == pytest.approx(2, rel=1e-10)


def test_a_second_order_wave_takes_its_step_from_its_speed_and_one_solve_a_line():
    problem = Problem(
        fields=["p", "q"],
        axes=Axis(0, np.pi, 41, Wall("p", "q")),
        rate=lambda p, q: [q, 9 * laplacian(p)],
        exact=lambda t, x: [np.sin(x) * np.cos(3 * t), -3 * np.sin(x) * np.sin(3 * t)],
    )
    result = solve(problem, Settings(cfl=10, steps=4, scheme="gauss4"))
    assert result.dt == pytest.approx(10 * np.pi / 40 / 3)
    assert result.error_max < 1e-7
    assert result.ksp_iterations <= 2 * 4


def test_a_function_with_derivatives_may_use_plain_numbers_and_tables():
    table = CubicSpline(np.linspace(0, 7, 400), np.cos(np.linspace(0, 7, 400)))

    def plain(t, x, u):
        strength = math.exp(-t) if t < 0.2 else 0.5
        return -strength * table(x) * dx(u**2) + 0.1 * laplacian(u)

    def traced(t, x, u):
        return -np.where(t < 0.2, np.exp(-t), 0.5) * np.cos(x) * dx(u**2) + 0.1 * laplacian(u)

    first, second = (
        solve(
            Problem(fields="u", axes=RING, rate=f, initial=lambda x: np.sin(x), t_end=0.4, dt=0.1)
        )
        for f in (plain, traced)
    )
    assert difference(first, second) < 1e-9


def test_formulas_in_position_are_differentiated_exactly_even_round_a_period():
    outputs = {"shear": lambda x, u: dx(u + 3 * x), "curve": lambda t, x: laplacian(np.exp(t * x))}
    problem = Problem(fields="u", axes=RING, rate=0, initial=1, outputs=outputs, t_end=1, dt=1)
    result = solve(problem)
    assert result.outputs["shear"] == pytest.approx(3, abs=1e-14)
    assert result.outputs["curve"] == pytest.approx(np.exp(result.coordinates[0]), rel=1e-14)


def test_closures_at_a_wall_follow_the_symmetry_of_each_expression():
    sine, cosine = np.sin, np.cos
    slopes = {
        "odd": (lambda p, u: p * u, lambda x: cosine(2 * x)),
        "square": (lambda u: u**2, lambda x: sine(2 * x)),
        "odd medium": (lambda x, p: sine(x) * p, lambda x: cosine(2 * x)),
        "sum": (lambda p, u: p + 2 * u + 1, lambda x: 2 * cosine(x) - sine(x)),
        "neither": (lambda u: np.exp(u), lambda x: cosine(x) * np.exp(sine(x))),
    }

    def slope_of(f):
        names = f.__code__.co_varnames[: f.__code__.co_argcount]
        return lambda **given: dx(f(*(given[name] for name in names)))

    problem = Problem(
        fields=["p", "u"],
        axes=Axis(0, np.pi, 65, Wall("u")),
        rate=0,
        initial=lambda x: [cosine(x), sine(x)],
        outputs={name: slope_of(f) for name, (f, _) in slopes.items()},
    )
    result = solve(problem, Settings(steps=1, dt=1))
    for name, (_, slope) in slopes.items():
        limit = 1e-3 if name == "neither" else 1e-9
        assert abs(result.outputs[name] - slope(result.coordinates[0])).max() < limit, name


def test_outputs_reach_snapshots_and_probes(tmp_path):
    problem = Problem(
        fields=["u", "v"],
        axes=[RING, RING],
        terms=Advection(x=1),
        exact=lambda t, x, y: [np.cos(y) + 0 * x, np.sin(x - t) + 0 * y],
        outputs={"vorticity": lambda u, v: dx(v) - dy(u), "late": lambda t: np.sqrt(0.15 - t)},
        probes={"a": (1, 2)},
    )
    settings = Settings(steps=3, dt=0.1, out=tmp_path / "run.h5", every=1, fields=["vorticity"])
    with pytest.warns(IrkpetscWarning, match=r"test_language.py, line \d+: output .*late is NaN"):
        result = solve(problem, settings)
    assert result.probes["a"]["vorticity"] == pytest.approx(
        np.cos(1 - result.times) + np.sin(2), abs=1e-6
    )
    with h5py.File(settings.out) as file:
        t, x, y = file["t"][:][:, None, None], file["x"][:], file["y"][:][:, None]
        assert abs(file["vorticity"][:] - np.cos(x - t) - np.sin(y)).max() < 1e-6
        assert "u" not in file
