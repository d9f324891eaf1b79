"""Arithmetic, respelt for Python's parser. Its tree is walked here, and is never executed."""

import ast
import operator
import re
import unicodedata
from typing import Any

import numpy as np

from irkpetsc.errors import InputError

MAX_LENGTH = 500
# Enough that cancellation, as in 1/4 - sqrt(3)/6, leaves the result correctly rounded.
_DIGITS = 60
_FUNCTIONS = ("sqrt", "cbrt", "sin", "cos")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_FACTOR = r"(?= *(?:[(√]|(?:sqrt|cbrt|sin|cos|frac|pi)(?![a-z])))"
# The exponent may follow Fortran's D or Q, and a Fortran kind may follow that.
_NUMBER = r"(?i)(?<![\w.])(\.?\d(?:_?\d)*(?:\.\d*(?:_\d+)*)?)(?:[edq]([+-]?\d+))?(?:_[a-z]\w*)?"
_AMBIGUOUS = {
    r"^(\d{4}-\d\d?-\d\d?|\d\d?([/-])\d\d?\2(\d\d|\d{4}))$": "a spreadsheet has made it a date.",
    r"^\( *[\d.,]+([ed][-+−]?\d+)? *\)$": "spreadsheets bracket negative numbers. Write its sign.",
    r"\d\s*([¼-¾⅐-⅞]|\\[a-z]*frac)": "this may be a sum or a product. Put + or * between them.",
    r"^[-+] *[-+]|#": "it is not understood as a number.",
    "\ufffd": "it holds a byte that is not UTF-8. Save the file as UTF-8.",
    f".{{{MAX_LENGTH + 1}}}": f"it is longer than the limit of {MAX_LENGTH} characters.",
}
TYPESET = {"[‐‑‒–—−﹣－]": "-", r"[×⋅∗]|\\cdot|\\times": "*", "[÷⁄∕]|//": "/", "π": " pi"}
_ENTRY = {
    r"(?<=\d),(?=\d)": ".",
    r"\\sqrt\[3\]": r"\\cbrt",
    r"\\(?:[a-z]*(?=frac))?(frac|sqrt|cbrt|sin|cos|pi)": r" \1",
    r"(?<= )(frac|sqrt|cbrt) *(\d)": r"\1{\2}",
    r"\}(\d)": r"}{\1}",
    r"\} *\{": ", ",
    r"\{|\}": lambda m: "()"[m[0] == "}"],
}
# Python's spare operators stand for the root sign (~), and for a product that has no sign (%).
PYTHON: dict[str, Any] = {
    "[%~]": "?",
    "[¼-¾⅐-⅞]": lambda m: f"({unicodedata.normalize('NFKC', m[0]).replace('⁄', '/')})",
    "[⁰¹²³⁴-⁹⁻]+": lambda m: f"^({m[0].translate(_RAISED)})",
    _NUMBER: lambda m: f"{m[1].replace('_', '')}e{m[2] or 0} ",
    rf"(\de[+-]?\d+ |\)|\bpi){_FACTOR}": r"\1%",
    r"\^": "**",
    "√": "~",
}
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Pow: operator.pow}
_OPERATORS |= dict.fromkeys((ast.Mult, ast.MatMult, ast.Mod), operator.mul)
_OPERATORS |= dict.fromkeys((ast.Div, ast.FloorDiv), operator.truediv)


def respell(text: str, *rules: dict[str, Any]) -> str:
    for pattern, plain in (rule for table in rules for rule in table.items()):
        text = re.sub(pattern, plain, text)
    return text


def has_words(text: str) -> bool:
    """Whether ``text`` holds letters that are no attempt at a number."""
    words = re.findall(r"[^\W\d_]+", respell(text.lower(), TYPESET, _ENTRY, PYTHON, {_NUMBER: " "}))
    return not set(words) <= {*_FUNCTIONS, "frac", "pi", "nan", "inf", "infinity"}


def evaluate(text: str) -> float:
    """The double nearest the value of ``text``. An ``InputError`` gives the cause as a clause."""
    if re.fullmatch(r"-?\d{1,6}(\.\d*)?(e-\d+)?", text):
        return float(text)
    text = respell(" ".join(text.lower().split()).removeprefix("="), TYPESET)
    for pattern, cause in _AMBIGUOUS.items():
        if re.search(pattern, text):
            raise InputError(cause)
    try:
        tree = ast.parse(source := respell(text, _ENTRY, PYTHON).strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise InputError("it is not understood as a number or a whole expression.") from None
    return float(Calculator([source]).value(tree.body))


class Calculator:
    """Works on numbers, and entry by entry on the arrays that a subclass brings."""

    mp: Any = None

    def __init__(self, source: list[str]) -> None:
        import mpmath  # Slow to import, and most files hold plain numbers only.

        Calculator.mp = self.mp or mpmath.mp.clone()
        self.mp.dps, self.source = _DIGITS, source

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(float(number)):  # The source has all of its digits.
                text = self.source[node.lineno - 1].encode()[node.col_offset : node.end_col_offset]
                return self.each(self.mp.mpf, text.decode() if 0 < number < 1e300 else number)
            case ast.Name("pi"):
                return +self.mp.pi
            case ast.UnaryOp(ast.Invert(), operand):
                return self.call("sqrt", self.value(operand))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return np.multiply(self.value(operand), -1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(ast.BinOp(op=ast.Div() | ast.FloorDiv()) as left, ast.Mod()) if (
                left.col_offset == node.col_offset
            ):
                raise InputError("it is not clear where the divisor ends. Add brackets or *.")
            case ast.BinOp(left, operation, right) if type(operation) in _OPERATORS:
                return self.combine(self.value(left), operation, self.value(right))
            case ast.Call(ast.Name(name), arguments, []):
                return self.call(name, *map(self.value, arguments))
        raise InputError(f"{ast.unparse(node)[:40]!r} is not understood as a finite number.")

    def combine(self, left: Any, operation: ast.operator, right: Any) -> Any:
        if isinstance(operation, ast.Pow) and np.any(np.abs(right) > 400):
            raise InputError("a power is beyond the limit of 400.")
        return self.each(_OPERATORS[type(operation)], left, right)

    def call(self, name: str, *values: Any) -> Any:
        if name in ("frac", "Fraction", "F", "Rational") and len(values) == 2:
            return self.each(operator.truediv, *values)
        if name not in _FUNCTIONS or len(values) != 1:
            raise InputError(f"this use of {name!r} is not understood.")
        return self.each(getattr(self.mp, name), *values)

    def each(self, function: Any, *values: Any) -> Any:
        def checked(*numbers: Any) -> Any:
            if (value := function(*numbers)).imag or abs(value) > 1e100:
                raise InputError("it is not a real number." if value.imag else "it is too large.")
            # What a double cannot hold is zero, which also bounds the exponents of powers.
            return value.real if float(value.real) else self.mp.zero

        try:
            return np.frompyfunc(checked, len(values), 1)(*values)
        except ZeroDivisionError:
            raise InputError("it divides by zero.") from None
