import numpy as np
import pytest

from irkpetsc.errors import InputError
from irkpetsc.stencils.filters import load_filter
from irkpetsc.stencils.interior import load_stencil, second_derivative, stencil_names

FIRST = [load_stencil(name) for name in stencil_names()]
BOTH = FIRST + [second_derivative(stencil) for stencil in FIRST]
every_stencil = pytest.mark.parametrize("stencil", BOTH, ids=lambda s: f"{s.name}-{s.derivative}")


def offsets(row):
    return np.arange(len(row)) - len(row) // 2


@every_stencil
def test_polynomials_are_differentiated_exactly_up_to_the_order_and_no_further(stencil):
    def residual(p):
        monomial = np.polynomial.Polynomial.basis(p)
        terms = np.concatenate(
            [
                stencil.rhs * monomial(offsets(stencil.rhs)),
                stencil.lhs * -monomial.deriv(stencil.derivative)(offsets(stencil.lhs)),
            ]
        )
        return abs(terms.sum()) / abs(terms).sum()

    first_inexact = stencil.order + stencil.derivative
    assert max(map(residual, range(first_inexact))) < 1e-14
    assert residual(first_inexact) > 1e-5


@every_stencil
def test_the_error_on_a_wave_falls_at_the_stated_order(stencil):
    kh = np.array([0.05, 0.025] if stencil.order <= 4 else [0.5, 0.25])
    coarse, fine = abs(stencil.symbol(kh) / (1j * kh) ** stencil.derivative - 1)
    assert np.log2(coarse / fine) == pytest.approx(stencil.order, abs=0.15)


@every_stencil
def test_the_symbol_is_the_ratio_of_the_two_rows_on_a_wave(stencil):
    kh = np.linspace(-3, 3, 12).reshape(3, 4)
    M, Q = (np.exp(1j * kh[..., None] * offsets(row)) @ row for row in (stencil.lhs, stencil.rhs))
    symbol = stencil.symbol(kh)
    np.testing.assert_allclose(symbol, Q / M, atol=1e-13)
    np.testing.assert_allclose((1j * stencil.modified_wavenumber(kh)) ** stencil.derivative, symbol)
    assert not (symbol.real if stencil.derivative == 1 else symbol.imag).any()


@every_stencil
def test_the_slope_of_the_modified_wavenumber_matches_a_difference_quotient(stencil):
    kh, step = np.linspace(0, 3, 7), 1e-6
    rise = stencil.modified_wavenumber(kh + step) - stencil.modified_wavenumber(kh - step)
    slope = stencil.modified_wavenumber_derivative(kh)
    np.testing.assert_allclose(slope, rise / (2 * step), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "largest"),
    [
        ("cd2", 1),
        ("pade4", 3**0.5),
        ("lele6", 1.9894),
        ("lele8", 2.1334),
        ("lele10", 2.3243),
        ("lele-spectral", 2.6348),
        ("fds13p", 1.9208),
        ("fdo9p", 1.8684),
        ("fdo11p", 1.9836),
        ("fdo13p", 2.1354),
        ("drp7", 1.7255),
    ],
)
def test_the_largest_modified_wavenumber_is_the_known_one(name, largest):
    assert load_stencil(name).max_wavenumber == pytest.approx(largest, abs=5e-5)


def test_second_derivatives_match_their_first():
    for first in FIRST:
        second = second_derivative(first)
        assert (second.half_width, len(second.lhs)) == (first.half_width, len(first.lhs))
        assert second.order >= first.order


def test_names_ignore_case_and_stencils_are_hashable():
    assert len({load_stencil("FDo13p"), load_stencil("fdo13p"), load_stencil("Lele6")}) == 2


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean lele6"):
        load_stencil("lelle6")


def test_a_filter_is_not_taken_for_a_derivative():
    with pytest.raises(InputError, match="not a first derivative"):
        second_derivative(load_filter("f6", 0.5))
    with pytest.raises(InputError, match="is a filter"):
        load_filter("f6", 0.5).modified_wavenumber(1.0)
