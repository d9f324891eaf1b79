import numpy as np
import pytest

from irkpetsc import InputError, load_tableau
from irkpetsc.analysis import anisotropy, dispersion_map, load_stencil, q_wave_limit
from irkpetsc.stencils.closures import line_matrices

LELE = load_stencil("lele6")
FIELDS = ("phase_speed", "group_speed", "amplification")


def derivative_matrix(n, side):
    M, Q = line_matrices(LELE, n, side, side)
    return np.linalg.solve(M.toarray(), Q.toarray())


@pytest.mark.parametrize(("space", "limit"), [("lele6", 2.267), ("cd6", 1.936), ("cd2", 1.571)])
def test_q_waves_start_at_the_known_wavenumber(space, limit):
    stencil = load_stencil(space)
    assert round(q_wave_limit(stencil), 3) == limit
    found = dispersion_map(load_tableau("S2A1"), stencil, [0.5, 3], [limit - 1e-3, limit + 1e-3])
    assert np.sign(found.group_speed).tolist() == [[1, 1], [-1, -1]]


@pytest.mark.parametrize(("name", "cfl", "waves"), [("S2A1", 2.5, 40), ("gauss3", 1.5, 105)])
def test_a_packet_stepped_with_dense_matrices_moves_as_the_map_says(name, cfl, waves):
    n, steps, tableau = 256, 8, load_tableau(name)
    x, kh = np.arange(n) - n / 2, 2 * np.pi * waves / n
    J = -cfl * derivative_matrix(n, "periodic")
    coupled = np.identity(tableau.stages * n) - np.kron(tableau.A, J)
    slopes = np.linalg.solve(coupled, np.tile(J, (tableau.stages, 1))).reshape(-1, n, n)
    step = np.identity(n) + np.tensordot(tableau.b, slopes, 1)
    states = [np.exp(-((x / 30) ** 2) + 1j * kh * x)]
    for _ in range(steps):
        states.append(step @ states[-1])
    before, after = np.fft.fft(states[:2])[:, waves]
    energy = abs(states[-1]) ** 2

    found = dispersion_map(tableau, LELE, cfl, kh)
    turned = -np.angle(after / before) % (2 * np.pi)
    assert found.phase_speed.item() == pytest.approx(turned / (cfl * kh), rel=1e-10)
    travelled = x @ energy / energy.sum()
    assert found.group_speed.item() == pytest.approx(travelled / (cfl * steps), rel=5e-3)


def test_the_middle_of_a_bounded_grid_behaves_as_a_periodic_one():
    tableau = load_tableau("radau-iia3")
    periodic, bounded = (dispersion_map(tableau, LELE, [0, 1, 4], points=n) for n in (None, 501))
    for field in FIELDS:
        assert getattr(bounded, field) == pytest.approx(getattr(periodic, field), abs=1e-11)


@pytest.mark.parametrize("node", [0, 2, 39])
def test_a_node_near_an_end_follows_its_own_row(node):
    tableau, cfl, kh = load_tableau("S3B1"), 0.7, 0.9 + np.array([-1e-5, 0, 1e-5])
    waves = np.exp(1j * np.outer(np.arange(40) - node, kh))
    G = tableau.stability_function(-cfl * (derivative_matrix(40, "open") @ waves)[node])
    turned = -np.angle(G)
    expected = [turned[1] / (cfl * kh[1]), (turned[2] - turned[0]) / 2e-5 / cfl, abs(G[1])]
    found = dispersion_map(tableau, LELE, cfl, kh[1], points=40, node=node)
    assert [getattr(found, field).item() for field in FIELDS] == pytest.approx(expected, rel=1e-7)


def test_the_edges_of_the_map_are_the_limits_from_inside():
    found = dispersion_map(load_tableau("rk4"), LELE, [0, 1e-6, 1], [0, 1e-6, 2])
    for field in FIELDS:
        values = getattr(found, field)
        assert values[0] == pytest.approx(values[1])
        assert values[:, 0] == pytest.approx(values[:, 1])


def test_along_a_diagonal_the_grid_is_finer_by_root_two():
    tableau, kh = load_tableau("S2B1"), np.array([0.5, 1.5, 2.8])
    found = anisotropy(tableau, LELE, 1.2, kh, np.radians([0, 45, 90, 225]))
    on_axis = dispersion_map(tableau, LELE, 1.2, kh)
    diagonal = dispersion_map(tableau, LELE, 1.2 * np.sqrt(2), kh / np.sqrt(2))
    for field in FIELDS:
        expected = np.hstack([getattr(each, field) for each in (on_axis, diagonal) * 2])
        assert getattr(found, field) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"node": 3}, "number of points"),
        ({"points": 50, "node": 50}, "nodes 0 to 49"),
        ({"points": 3}, "points"),
        ({"cfl": [-1]}, "not negative"),
    ],
)
def test_impossible_maps_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        dispersion_map(load_tableau("gauss2"), LELE, **arguments)
