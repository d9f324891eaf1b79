"""Coefficients written as arithmetic. They are parsed by this grammar, and never executed.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | power}
signed  = ["+" | "-"] power
power   = atom ["^" signed]
atom    = number | "pi" | "(" sum ")" | function "(" sum ")" | "√" atom
"""

from __future__ import annotations

import math
import re
import unicodedata
from functools import cache
from typing import Any

from irkpetsc.errors import InputError

MAX_LENGTH = 500
MAX_NESTING = 20

_FUNCTIONS = ("sqrt", "cbrt", "sin", "cos")
_NOT_FINITE = ("nan", "inf", "infinity")
# Enough that cancellation, as in 1/4 - sqrt(3)/6, leaves the result correctly rounded.
_DIGITS = 60
# Bounds on what is worked out on the way, so that 9^9^9 is refused and not computed.
_LARGEST = 1e100
_LARGEST_POWER = 400

# Hyphens, dashes and minus signs; multiplication signs; division signs.
MINUS_SIGNS = "‐‑‒–—−﹣－"
_SPELLINGS = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("×⋅∗", "*") | dict.fromkeys("÷⁄∕", "/")
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_DIGIT_RUN = r"\d+(?:_\d+)*"
# A decimal point or comma; an exponent after E or Fortran's D or Q; a Fortran kind.
_NUMBER = re.compile(
    rf"(?P<digits>{_DIGIT_RUN}(?:,\d+|\.(?:{_DIGIT_RUN})?)?|\.{_DIGIT_RUN})"
    r"(?:[edq](?P<exponent>[+-]?\d+))?(?:_[a-z]\w*)?"
)
_TOKEN = re.compile(rf"{_NUMBER.pattern}|[a-z]+|\*\*|//|\S")
_SYNONYMS = {"**": "^", "//": "/", "π": "pi"}
_DATE = re.compile(r"\d{4}-\d\d?-\d\d?|\d\d?([/-])\d\d?\1(\d\d|\d{4})")
_SYNTAX = f"Use numbers, + - * / ^, brackets, pi and {', '.join(_FUNCTIONS)}."


def evaluate(text: str) -> float:
    """The double nearest the value of ``text``. An ``InputError`` gives the cause as a clause."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than the limit of {MAX_LENGTH} characters.")
    text = text.translate(_SPELLINGS).lower().strip().removeprefix("=")
    _refuse_ambiguity(text)
    unsigned = text[1:] if text.startswith(("+", "-")) else text
    if _NUMBER.fullmatch(unsigned):
        return -_literal(unsigned) if text.startswith("-") else _literal(unsigned)
    return float(_Parser(text).parse())


def has_words(text: str) -> bool:
    """Whether ``text`` holds letters that are no attempt at a number."""
    rest = _NUMBER.sub(" ", text.translate(_SPELLINGS).lower())
    words = "".join(letter if letter.isalpha() else " " for letter in rest).split()
    return not set(words) <= {*_FUNCTIONS, *_NOT_FINITE, "pi", "π"}


def _refuse_ambiguity(text: str) -> None:
    if "\ufffd" in text:
        raise InputError("it holds a byte that is not UTF-8. Save the file as UTF-8.")
    if _DATE.fullmatch(text):
        raise InputError("a spreadsheet may have turned a fraction into this date. Write it again.")
    if text.startswith("(") and text.endswith(")") and _NUMBER.fullmatch(text[1:-1].strip()):
        raise InputError("spreadsheets bracket negative numbers. Write its sign, and no brackets.")
    if re.search(r"\d\s*[¼-¾⅐-⅞]", text):
        raise InputError("this may be a sum or a product. Put + or * before the fraction.")


def _plain(token: str) -> str:
    """A number as Python writes it."""
    match = _NUMBER.fullmatch(token)
    assert match
    return f"{match['digits'].replace(',', '.').replace('_', '')}e{match['exponent'] or 0}"


def _literal(token: str) -> float:
    value = float(_plain(token))
    if math.isinf(value):
        raise InputError("it is too large.")
    return value


@cache
def _arithmetic() -> Any:
    import mpmath  # Slow to import, and most files hold plain numbers only.

    context = mpmath.mp.clone()
    context.dps = _DIGITS
    return context


class _Parser:
    """Recursive descent, one method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        text = re.sub("[¼-¾⅐-⅞]", lambda m: f"({unicodedata.normalize('NFKC', m[0])})", text)
        text = re.sub("[⁰¹²³⁴-⁹⁻]+", lambda m: f"^({m[0].translate(_RAISED)})", text)
        tokens = (match[0] for match in _TOKEN.finditer(text.translate(_SPELLINGS)))
        self.tokens = [_SYNONYMS.get(token, token) for token in tokens]
        self.depth = 0
        self.mp = _arithmetic()

    def parse(self) -> Any:
        value = self.sum()
        if self.tokens:
            raise self.unexpected()
        return value

    def sum(self) -> Any:
        value = self.product()
        while operator := self.take("+", "-"):
            value = value + self.product() if operator == "+" else value - self.product()
        return self.checked(value)

    def product(self) -> Any:
        value, divided = self.signed(), False
        while True:
            if self.take("*"):
                value, divided = value * self.signed(), False
            elif self.take("/"):
                divisor = self.signed()
                if not divisor:
                    raise InputError("it divides by zero.")
                value, divided = value / divisor, True
            elif self.tokens and self.tokens[0] in (*_FUNCTIONS, "√", "pi", "("):
                if divided:
                    raise InputError("it is not clear where the divisor ends. Add brackets or *.")
                value = value * self.power()
            else:
                return value

    def signed(self) -> Any:
        return -self.power() if self.take("+", "-") == "-" else self.power()

    def power(self) -> Any:
        base = self.atom()
        if not self.take("^"):
            return base
        exponent = self.nested(self.signed)
        if abs(exponent) > _LARGEST_POWER:
            raise InputError(f"a power is beyond the limit of {_LARGEST_POWER}.")
        if not base and exponent < 0:
            raise InputError("it divides by zero.")
        return self.checked(base**exponent)

    def atom(self) -> Any:
        if self.tokens and _NUMBER.fullmatch(self.tokens[0]):
            token = self.tokens.pop(0)
            return self.checked(self.mp.mpf(_plain(token)) if _literal(token) else self.mp.zero)
        if self.take("pi"):
            return +self.mp.pi
        if self.take("√"):
            return self.checked(self.mp.sqrt(self.nested(self.atom)))
        if function := self.take(*_FUNCTIONS):
            return self.checked(getattr(self.mp, function)(self.bracket()))
        return self.bracket()

    def bracket(self) -> Any:
        if not self.take("("):
            raise self.unexpected()
        value = self.nested(self.sum)
        if not self.take(")"):
            raise self.unexpected() if self.tokens else InputError("a bracket is not closed.")
        return value

    def nested(self, rule: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"it is nested beyond the limit of {MAX_NESTING} levels.")
        value = rule()
        self.depth -= 1
        return value

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop(0) if self.tokens and self.tokens[0] in wanted else None

    def checked(self, value: Any) -> Any:
        if value.imag:
            raise InputError("it is not a real number.")
        if abs(value) > _LARGEST:
            raise InputError("it is too large.")
        # What a double cannot hold is zero, which also bounds the exponents of repeated powers.
        return value.real if float(value.real) else self.mp.zero

    def unexpected(self) -> InputError:
        if not self.tokens:
            return InputError("it ends where a number should follow.")
        if self.tokens[0] in _NOT_FINITE:
            return InputError("coefficients must be finite.")
        return InputError(f"{self.tokens[0]!r} is not understood here. {_SYNTAX}")
