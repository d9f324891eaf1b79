"""Coefficients written as arithmetic."""

import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import evaluate

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.0D-3", 1e-3),
        ("−2,5E−1", -0.25),
        ("1.d0/3.0_dp", 1 / 3),
        ("007", 7),
        ("0.138_888", 0.138888),
        ("- 1 / 2", -0.5),
        ("-2^2", -4),
        ("2**3**2", 512),
        ("2^-1", 0.5),
        ("1/2/4", 0.125),
        ("1-2-3", -4),
        ("1.5×10⁻³", 1.5e-3),
        ("3²", 9),
        ("-½", -0.5),
        ("2√2", math.sqrt(8)),
        ("√4/2", 1),
        ("2(1+SQRT(4))", 6),
        ("cos(π/3) + cbrt(8)", 2.5),
        ("(1 + 1e-30) - 1", 1e-30),
        (r"\frac{1}{2}\sqrt4 - \tfrac14", 0.75),
        ("100000000000000000001 - 1e20", 1),
        ("1e-999999999999 + 1", 1),
    ],
)
def test_an_expression_has_its_mathematical_value(text, value):
    assert evaluate(text) == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1/0", "divides by zero"),
        ("0^-1", "divides by zero"),
        ("sqrt(-1)", "not a real number"),
        ("(-8)^(1/3)", "not a real number"),
        ("1+2j", "not understood"),
        ("-inf", "finite"),
        ("1e999", "too large"),
        ("9^9^9", "limit of 400"),
        ("(9^400)^400", "too large"),
        ("(" * 240 + "1+1" + ")" * 240, "not understood"),
        ("--1", "not understood"),
        ("5%2", "not understood"),
        ("1#2", "not understood"),
        ("1+" * 300 + "1", "limit of 500"),
        ("(1+2", "whole expression"),
        ("1+", "whole expression"),
        ("1 1/2", "not understood"),
        ("1.234,5", "not understood"),
        ("1/2√3", "where the divisor ends"),
        ("1½", "sum or a product"),
        ("(0.25)", "bracket negative"),
        ("2024-01-04", "date"),
    ],
    ids=lambda text: text[:20],
)
def test_what_has_no_single_real_value_is_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(text)


def test_python_code_is_refused_and_not_run(tmp_path):
    with pytest.raises(InputError, match="not understood"):
        evaluate(f"open({str(tmp_path / 'made')!r}, 'w').write('1')")
    assert not list(tmp_path.iterdir())


@quick
@given(st.floats(-1e99, 1e99))
def test_every_double_reads_back_exactly(value):
    assert evaluate(repr(value)) == value == evaluate(f"{value:.16E}".replace("E", "D"))


def combined(parts):
    (left, x), operator, (right, y) = parts
    value = {"+": x + y, "-": x - y, "*": x * y}[operator]
    return f"({left} {operator} {right})", value


fractions = st.builds(
    lambda p, q: (f"{p}/{q}", Fraction(p, q)), st.integers(-99, 99), st.integers(1, 99)
)


@quick
@given(
    st.recursive(
        fractions, lambda e: st.tuples(e, st.sampled_from("+-*"), e).map(combined), max_leaves=6
    )
)
def test_rational_arithmetic_is_correctly_rounded(expression):
    text, exact = expression
    assert evaluate(text) == pytest.approx(float(exact), rel=0, abs=1e-45)


@quick
@given(st.lists(st.sampled_from([*"09.,+-*/^()√π½²_ e", "sqrt(", "cos(", "99"]), max_size=10))
def test_any_text_gives_a_finite_number_or_an_input_error(pieces):
    try:
        value = evaluate("".join(pieces))
    except InputError:
        value = None
    assert value is None or math.isfinite(value)
