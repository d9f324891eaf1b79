import numpy as np
import pytest
from scipy.linalg import expm

from irkpetsc.errors import InputError
from irkpetsc.stencils.closures import line_matrices
from irkpetsc.stencils.filters import filter_names, load_filter
from irkpetsc.stencils.interior import load_stencil

every_filter = pytest.mark.parametrize("name", filter_names())
STRENGTHS = (0.02, 0.3, 1)


def dense(stencil, n, left="open", right="open"):
    M, Q = line_matrices(stencil, n, left, right)
    return np.linalg.solve(M.toarray(), Q.toarray())


@every_filter
def test_no_wave_is_amplified_or_inverted(name):
    for strength in STRENGTHS:
        stencil = load_filter(name, strength)
        gain = 1 + stencil.symbol(np.linspace(0, np.pi, 2001)).real
        assert gain[0] == 1
        assert -1e-11 < gain.min() <= gain.max() <= 1
        assert gain[-1] == pytest.approx(0 if stencil.is_compact else 1 - strength, abs=1e-11)


@every_filter
def test_long_waves_are_damped_at_the_stated_order(name):
    stencil = load_filter(name, 0.5)
    coarse, fine = stencil.symbol(np.array([1, 0.5]) * stencil.order**2 / 300).real
    assert np.log2(coarse / fine) == pytest.approx(stencil.order, abs=0.15)


def test_the_compact_filter_is_that_of_visbal_and_gaitonde():
    alpha = 0.4
    a = np.array([11 / 16, 15 / 32, -3 / 16, 1 / 32]) + alpha * np.array([10, 17, 6, -1]) / 16
    kh = np.linspace(0, np.pi, 9)
    gain = np.cos(np.outer(kh, range(4))) @ a / (1 + 2 * alpha * np.cos(kh))
    np.testing.assert_allclose(1 + load_filter("F6", 1 - 2 * alpha).symbol(kh), gain, atol=1e-14)


@every_filter
def test_open_ends_keep_the_end_nodes_and_straight_lines_and_damp_two_point_waves(name):
    i = np.arange(25)
    increment = dense(load_filter(name, 0.3), len(i))
    assert not increment[[0, -1]].any()
    np.testing.assert_allclose(increment @ (3 + i), 0, atol=1e-13)
    wave = (-1) ** i * np.sin(np.pi * i / i[-1])
    assert np.linalg.norm(wave + increment @ wave) < 0.71 * np.linalg.norm(wave)


@every_filter
def test_repeated_filtering_amplifies_nothing_at_any_end(name):
    for strength in STRENGTHS:
        for sides in (("open", "open"), ("even", "open"), ("odd", "even")):
            F = np.eye(25) + dense(load_filter(name, strength), 25, *sides)
            assert abs(np.linalg.eigvals(F)).max() < 1 + 1e-10
        F = np.eye(23) + dense(load_filter(name, strength), 25)[1:-1, 1:-1]
        assert max(np.linalg.norm(np.linalg.matrix_power(F, 4**k), 2) for k in range(9)) < 1.001


@every_filter
def test_filtering_between_steps_keeps_undamped_acoustics_stable(name):
    D = dense(load_stencil("lele6"), 25)
    free = np.diag([0, *[1] * 23, 0])
    acoustics = np.block([[0 * D, D @ free], [free @ D, 0 * D]])
    for strength in STRENGTHS:
        F = np.kron(np.eye(2), np.eye(25) + dense(load_filter(name, strength), 25))
        for cfl in (0.5, 3):
            assert abs(np.linalg.eigvals(F @ expm(cfl * acoustics))).max() < 1 + 1e-10


@pytest.mark.parametrize("strength", [0, -0.1, 1.5, float("nan")])
def test_a_strength_outside_its_range_is_refused(strength):
    with pytest.raises(InputError, match=r"must be in \(0, 1\]"):
        load_filter("sfo9p", strength)


def test_a_misspelt_filter_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean sfo11p"):
        load_filter("sfo11", 0.2)
