import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import expm

from irkpetsc.errors import InputError
from irkpetsc.stencils.closures import line_matrices, line_rows, minimum_points, quadrature_weights
from irkpetsc.stencils.filters import load_filter
from irkpetsc.stencils.interior import load_stencil, second_derivative, stencil_names

every_stencil = pytest.mark.parametrize(
    "stencil", [load_stencil(name) for name in stencil_names()], ids=lambda s: s.name
)
BOUNDED = list(itertools.product(["even", "odd", "open"], repeat=2))
OPPOSITE = {"even": "odd", "odd": "even", "open": "open"}


def dense(stencil, n, left="open", right="open"):
    M, Q = line_matrices(stencil, n, left, right)
    return np.linalg.solve(M.toarray(), Q.toarray())


def growth(L):
    """The largest real part of an eigenvalue, relative to the largest modulus."""
    eigenvalues = np.linalg.eigvals(L)
    return eigenvalues.real.max() / abs(eigenvalues).max()


def boundary_order(stencil):
    return {2: 1, 4: 2}.get(stencil.order, 3)


def speeds(n):
    """Speed over spacing: uniform, a varying medium, and a grid clustered 100:1 at both ends."""
    s = np.linspace(-1, 1, n)
    return np.ones(n), 1 + 0.8 * np.sin(5 * s), np.cosh(np.arccosh(10) * s) ** 2


@every_stencil
def test_a_periodic_line_of_any_length_has_the_symbol_as_its_eigenvalue(stencil):
    for n in (1, 2, 5, 17):
        wave = np.exp(2j * np.pi * 2 * np.arange(n) / n)
        D = dense(stencil, n, "periodic", "periodic")
        np.testing.assert_allclose(D @ wave, stencil.symbol(4 * np.pi / n) * wave, atol=1e-13)


@every_stencil
def test_mirrors_act_on_standing_waves_as_the_unbounded_line_does(stencil):
    x = np.arange(19)
    for operator in (stencil, second_derivative(stencil), load_filter("f8", 0.3)):
        for left, right in itertools.product(["even", "odd"], repeat=2):
            kh = (7 + (left != right) / 2) * np.pi / x[-1]
            wave = np.exp(1j * kh * x) * (1 if left == "even" else 1j)
            exact = (operator.symbol(kh) * wave).real
            found = dense(operator, len(x), left, right) @ wave.real
            np.testing.assert_allclose(found, exact, atol=1e-13)


@every_stencil
def test_the_derivative_of_an_even_function_is_exactly_zero_at_the_mirror(stencil):
    M, Q = line_matrices(stencil, 20, "even", "even")
    assert Q[[0, -1]].nnz == 0
    assert M[[0, -1]].nnz == 2


@every_stencil
def test_first_derivatives_sum_by_parts_down_to_the_shortest_line(stencil):
    for left, right in BOUNDED:
        for n in (minimum_points(stencil, left) + minimum_points(stencil, right), 33):
            H = np.diag(quadrature_weights(stencil, n, left, right))
            D, partner = (
                dense(stencil, n, left, right),
                dense(stencil, n, *map(OPPOSITE.get, (left, right))),
            )
            ends = np.diag([-(left == "open"), *[0] * (n - 2), right == "open"])
            np.testing.assert_allclose(H @ D + (H @ partner).T, ends, atol=1e-13)
            assert H.diagonal().min() > 0.3
            assert H.trace() == pytest.approx(n - 1, abs=1e-12)


@every_stencil
def test_open_ends_show_their_order(stencil):
    def errors(operator, n):
        x = np.linspace(0, 1, n)
        found = dense(operator, n) @ np.exp(x) * (n - 1) ** operator.derivative
        return abs(found - np.exp(x))

    def order(operator, points=slice(None)):
        return np.log2(errors(operator, 41)[points].max() / errors(operator, 81)[points].max())

    second = second_derivative(stencil)
    assert order(stencil) == pytest.approx(boundary_order(stencil), abs=0.3)
    assert order(second) == pytest.approx(1, abs=0.15)
    assert order(second, slice(1, -1)) == pytest.approx(min(second.order, 4), abs=0.15)


@every_stencil
def test_a_wave_that_flows_through_gains_one_order_on_the_closure(stencil):
    def error(n):
        # u = exp(i k (x - t)), with its value injected at x = 0.
        k, exact = 5, np.exp(5j * np.linspace(0, 1, n))
        D = dense(stencil, n) * (n - 1)
        return abs(np.linalg.solve(1j * k * np.eye(n - 1) - D[1:, 1:], D[1:, 0]) - exact[1:]).max()

    assert np.log2(error(61) / error(121)) > boundary_order(stencil) + 0.8


@every_stencil
def test_scalar_inflow_is_stable_and_no_stiffer_than_the_interior(stencil):
    for n in (21, 50):
        D = dense(stencil, n)
        assert abs(np.linalg.eigvals(D[1:, 1:])).max() < 1.02 * stencil.max_wavenumber
        for a in speeds(n):
            assert growth(-(a[:, None] * D)[1:, 1:]) < 1e-12
            assert growth((D * a)[:-1, :-1]) < 1e-12


def acoustics_between_walls(D, a):
    """``p_t = -a u_x`` and ``u_t = -a p_x``, with ``u = 0`` injected at both ends."""
    aD, n = a[:, None] * D, len(a)
    return -np.block([[np.zeros((n, n)), aD[:, 1:-1]], [aD[1:-1], np.zeros((n - 2, n - 2))]])


@every_stencil
def test_acoustics_is_stable_between_injected_walls_mirrors_and_characteristic_ends(stencil):
    for n in (21, 40):
        D, zero = dense(stencil, n), np.zeros((n, n))
        for a in speeds(n):
            assert growth(acoustics_between_walls(D, a)) < 1e-12

            even, odd = (a[:, None] * dense(stencil, n, side, side) for side in ("even", "odd"))
            assert growth(-np.block([[zero, odd], [even, zero]])) < 1e-12

            # Right-going and left-going waves: each end sets the incoming to the outgoing one.
            L = np.kron(np.diag([-1, 1]), a[:, None] * D)
            copy = np.eye(2 * n)
            copy[0], copy[-1] = copy[n], copy[n - 1]
            # The two waves share each end node, so its rate is the mean of theirs.
            restrict = copy[:, 1:-1].T / copy[:, 1:-1].sum(axis=0)[:, None]
            assert growth(restrict @ L @ copy[:, 1:-1]) < 1e-12


@every_stencil
def test_acoustics_is_stable_when_incoming_waves_are_set_to_zero(stencil):
    n = 30
    for a in speeds(n):
        # Fields p and u, projected at each end on to the outgoing wave.
        keep = np.eye(2 * n)
        keep[np.ix_([0, n], [0, n])] = [[0.5, -0.5], [-0.5, 0.5]]
        keep[np.ix_([n - 1, -1], [n - 1, -1])] = 0.5
        L = -np.kron([[0, 1], [1, 0]], a[:, None] * dense(stencil, n))
        assert growth(keep @ L @ keep) < 1e-12


def test_the_same_eigenvalue_check_rejects_the_usual_compact_closure():
    M, Q = (m.toarray() for m in line_matrices(load_stencil("lele6"), 21, "even", "even"))
    M[:2], Q[:2] = 0, 0
    M[:2, :3] = [[1, 2, 0], [1 / 4, 1, 1 / 4]]
    Q[:2, :3] = [[-5 / 2, 2, 1 / 2], [-3 / 4, 0, 3 / 4]]
    M[-2:], Q[-2:] = M[1::-1, ::-1], -Q[1::-1, ::-1]
    assert growth(acoustics_between_walls(np.linalg.solve(M, Q), np.ones(21))) > 1e-2


@every_stencil
def test_advection_diffusion_is_stable_with_a_given_value_or_free_outflow(stencil):
    n = 30
    D, D2 = dense(stencil, n), dense(second_derivative(stencil), n)
    for peclet in (0, 1e-3, 0.1, 1, 3, 10, 1e3):
        for a in speeds(n)[:2]:
            L = D2 - peclet * a[:, None] * D
            assert growth(L[1:-1, 1:-1]) < 0
            assert growth(L[1:, 1:]) < 1e-12
    # Diffusion alone is neutral at a free end, so eigenvalues do not rule out secular growth.
    assert np.linalg.norm(expm(1e6 * D2[1:, 1:]), np.inf) < 5 * n


@every_stencil
def test_advection_diffusion_is_stable_on_a_grid_stretched_100_to_1(stencil):
    n = 40
    D, D2 = dense(stencil, n), dense(second_derivative(stencil), n)
    a = speeds(n)[2][:, None]
    second = a**2 * D2 + a * (D @ a) * D
    for peclet in (0, 0.1, 10, 1e3):
        assert growth((second - peclet * a * D)[1:-1, 1:-1]) < 0


@every_stencil
def test_an_outflow_without_diffusion_at_its_node_is_stable_even_if_the_flow_slows(stencil):
    n = 40
    D, D2 = dense(stencil, n), dense(second_derivative(stencil), n)
    slowing = 1 - 0.9 * np.linspace(0, 1, n)[:, None] ** 4
    for metric in (np.ones((n, 1)), speeds(n)[2][:, None]):
        second = metric**2 * D2 + metric * (D @ metric) * D
        second[-1] = 0
        for peclet in (1e-3, 0.1, 1, 10, 1e3):
            assert growth((second - peclet * slowing * metric * D)[1:, 1:]) < 0


def elimination_growth(A):
    """How much larger than a stack of matrices its factors are, without pivoting."""
    LU, n = A.copy(), A.shape[-1]
    for k in range(n - 1):
        LU[:, k + 1 :, k] /= LU[:, k, k, None]
        LU[:, k + 1 :, k + 1 :] -= LU[:, k + 1 :, k, None] * LU[:, k, None, k + 1 :]
    bound = abs(np.tril(LU, -1) + np.eye(n)) @ abs(np.triu(LU))
    return (bound.max(axis=(1, 2)) / abs(A).max(axis=(1, 2))).max()


@every_stencil
def test_shifted_systems_can_be_factored_without_pivoting(stencil):
    n = 20
    g = np.outer([0, 0.1, 0.5, 1, 2, 5, 20, 200], np.exp([0, 0.5j, 1.2j])).reshape(-1, 1, 1)
    M, Q = (m.toarray() for m in line_matrices(stencil, n, "open", "open"))
    M2, Q2 = (m.toarray() for m in line_matrices(second_derivative(stencil), n, "open", "open"))
    # An injected value takes its column out of the system.
    free = np.array([0, *[1] * (n - 1)])
    walls = np.column_stack([np.ones(n), free * free[::-1]]).ravel()
    # Growth of the order of |g| is what the interior rows give on their own.
    for A in (
        M + g * Q * free,
        M - g * Q * free[::-1],
        np.kron(M, np.eye(2)) + g * np.kron(Q, [[0, 1], [1, 0]]) * walls,
        M2 - g * Q2 * free,
        M2 - g * Q2 * (free[::-1] if stencil.is_compact else free * free[::-1]),
    ):
        assert elimination_growth(A) < 1e4


@every_stencil
def test_ranks_rows_join_up_to_the_whole_line(stencil):
    n = 31
    for operator in (stencil, second_derivative(stencil), load_filter("f10", 0.2)):
        w = operator.half_width
        for left, right in (("periodic", "periodic"), ("open", "odd"), ("even", "open")):
            cuts = [
                0,
                minimum_points(operator, left),
                15,
                15,
                n - minimum_points(operator, right),
                n,
            ]
            joined = np.zeros((2, n, n))
            for start, stop in itertools.pairwise(cuts):
                for whole, rows in zip(
                    joined, line_rows(operator, n, left, right, start, stop), strict=True
                ):
                    assert rows.shape == (stop - start, stop - start + 2 * w)
                    assert rows.data.all()
                    whole[start:stop, np.arange(start - w, stop + w) % n] = rows.toarray()
            expected = [m.toarray() for m in line_matrices(operator, n, left, right)]
            np.testing.assert_array_equal(joined, expected)


@every_stencil
def test_only_compact_stencils_need_a_solve_at_any_end(stencil):
    for operator in (stencil, second_derivative(stencil), load_filter("sfo9p", 0.2)):
        for sides in BOUNDED:
            M = line_matrices(operator, 20, *sides)[0].toarray()
            assert np.array_equal(M, np.eye(20)) != operator.is_compact


def test_ranks_weights_join_up_to_the_whole_line():
    stencil = load_stencil("lele6")
    for sides in (("open", "even"), ("periodic", "periodic")):
        parts = [
            quadrature_weights(stencil, 20, *sides, *cut) for cut in ((0, 3), (3, 19), (19, 20))
        ]
        np.testing.assert_array_equal(
            np.concatenate(parts), quadrature_weights(stencil, 20, *sides)
        )
    assert np.concatenate(parts).sum() == 20


def test_a_few_rows_of_a_huge_line_take_little_memory():
    stencil, n = load_stencil("lele6"), 10**12
    expected = line_rows(stencil, 40, "open", "open", 30, 40)[1]
    tracemalloc.start()
    rows = line_rows(stencil, n, "open", "open", n - 10, n)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e5
    assert (rows != expected).nnz == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((13, "open", "open"), "at least 14 points, not 13"),
        ((30, "open", "open", 0, 4), "fewer ranks"),
        ((30, "periodic", "open"), "both ends or neither"),
        ((30, "opne", "open"), "Did you mean open"),
        ((30, "even", "odd", 20, 31), "do not lie on a line of 30"),
    ],
)
def test_a_line_that_cannot_be_built_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        line_rows(load_stencil("lele6"), *arguments)
