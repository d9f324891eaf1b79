"""Compact derivatives on a program's own DMDA, against dense matrices and exact derivatives."""

from pathlib import Path

import launch
import numpy as np
import pytest
from petsc4py import PETSc

from irkpetsc import InputError, compact_derivative
from irkpetsc.stencils.closures import line_matrices
from irkpetsc.stencils.interior import load_stencil, second_derivative

WORLD = PETSc.COMM_WORLD


def uneven(points, split_axis, fields=1, periodic=False):
    """Every rank but the last has 12 points along one axis."""
    shares = [[n] for n in points]
    shares[split_axis] = [12] * (WORLD.size - 1) + [points[split_axis] - 12 * (WORLD.size - 1)]
    return PETSc.DMDA().create(
        sizes=points,
        dof=fields,
        proc_sizes=[len(each) for each in shares],
        ownership_ranges=shares,
        boundary_type=["periodic" if periodic else "none"] * len(points),
        stencil_width=1,
    )


def own(dmda, values):
    return values[tuple(slice(*span) for span in dmda.getRanges()[::-1])].ravel()


@pytest.mark.parametrize(
    ("points", "axis", "split_axis", "fields", "stencil", "order", "ends"),
    [
        ([43], 0, 0, 1, "lele6", 1, "periodic"),
        ([43, 3], 0, 0, 2, "lele6", 1, "open"),
        ([5, 43], 1, 1, 1, "lele6", 2, ("even", "odd")),
        ([30, 43], 0, 1, 3, "cd4", 1, ("odd", "open")),
        ([3, 43, 2], 1, 1, 2, "lele6", 2, "periodic"),
        ([2, 3, 43], 2, 2, 1, "cd2", 2, "open"),
    ],
)
def test_the_matrices_act_along_every_line(points, axis, split_axis, fields, stencil, order, ends):
    dmda = uneven(points, split_axis, fields, ends == "periodic")
    found = compact_derivative(dmda, axis, stencil, order=order, spacing=0.5, ends=ends)
    rows = load_stencil(stencil) if order == 1 else second_derivative(load_stencil(stencil))
    sides = (ends, ends) if isinstance(ends, str) else ends
    M, Q = (matrix.toarray() for matrix in line_matrices(rows, points[axis], *sides))
    values = np.random.default_rng(0).normal(size=(*points[::-1], fields))
    u, w = dmda.createGlobalVec(), dmda.createGlobalVec()
    u.array, Q = own(dmda, values), Q * 2**order
    for matrix, dense in ((found.M, M), (found.Q, Q), (found.D, np.linalg.solve(M, Q))):
        matrix.mult(u, w)
        expected = own(dmda, np.apply_along_axis(dense.dot, -2 - axis, values))
        assert w.array == pytest.approx(expected, abs=1e-11)
    for thing in (found, u, w, dmda):
        thing.destroy()


def test_the_derivative_of_a_sine_is_a_cosine():
    dmda, x = uneven([48], 0, periodic=True), np.arange(48) * np.pi / 24
    u, found = dmda.createGlobalVec(), compact_derivative(dmda, "x", spacing=x[1])
    u.array = own(dmda, np.sin(x))
    assert (found.D * u).array == pytest.approx(own(dmda, np.cos(x)), abs=1e-8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"axis": "z"}, "no axis 'z'"),
        ({"axis": 1}, "points along y"),
        ({"order": 3}, "1 or 2"),
        ({"spacing": 0}, "positive"),
        ({"ends": ("periodic", "open")}, "Both are periodic"),
        ({"ends": "wall"}, "wall"),
        ({"stencil": "lele5"}, "lele5"),
    ],
)
def test_bad_input_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        compact_derivative(uneven([43, 3], 0), **{"axis": 0} | given)


@pytest.mark.sweep
def test_uneven_splits_agree():
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", "every_line or cosine"]
    assert launch.python(3, "-m", "pytest", *options, __file__).stdout.count(" passed") == 3


@pytest.mark.parametrize(("ranks", "form"), [(1, []), (2, ["-assembled"])])
@pytest.mark.sweep
def test_the_convection_example_has_the_error_that_its_symbols_predict(ranks, form):
    n, side = 40, 4
    options = ["-points", n, "-side", side, "-ts_max_time", 0.36, "-ts_irkpetsc_scheme", "gauss2"]
    program = Path(__file__).parents[2] / "examples" / "convection.py"
    printed = launch.python(ranks, program, *options, *form).stdout.split()

    def packet(shift):
        x, y = np.meshgrid(*[(np.arange(n) * side / n - shift) % side] * 2)
        return np.exp(-((x - 2) ** 2 + (y - 2) ** 2) * 180 / 16) * np.sin(2 * np.pi * (x + y))

    kh = 2 * np.pi * np.fft.fftfreq(n)
    modified = (14 / 9 * np.sin(kh) + np.sin(2 * kh) / 18) / (1 + 2 / 3 * np.cos(kh))
    z = -0.9j * (modified + modified[:, None])
    R = (1 + z / 2 + z**2 / 12) / (1 - z / 2 + z**2 / 12)
    error = np.fft.ifft2(R**2 * np.fft.fft2(packet(0))).real - packet(0.18)
    assert float(printed[3]) == pytest.approx(np.linalg.norm(error) / n, rel=1e-5)
