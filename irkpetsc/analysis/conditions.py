"""Linear side conditions, read from text such as ``b1 = 2b2`` or ``a13+a31 = 5/18``."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.errors import InputError

_MOST_CONDITIONS = 100


def linear_conditions(conditions: Iterable[str], stages: int) -> Array:
    """Rows ``r`` with ``r · (A by rows, b, 1) = 0``. A text may hold several, between commas."""
    texts = [text.strip() for each in conditions for text in each.split(",") if text.strip()]
    rows = []
    for text in texts:
        sides = re.split("==?", re.sub(r"(?<=[\d.)])\s*(?=[abc(])", "*", text.lower()))
        try:
            if len(sides) < 2:
                raise ValueError("it has no equals sign")
            forms = [_form(ast.parse(side.strip(), mode="eval").body, stages) for side in sides]
            if not np.isfinite(forms).all():
                raise ValueError("its numbers must be finite")
        except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
            cause = error if isinstance(error, ValueError) else "it is not an equation"
            raise InputError(
                f"Cannot use the side condition {text!r}: {cause}. Write a linear equation in "
                f"a11 to a{stages}{stages}, b1 to b{stages} and c1 to c{stages}, such as b1=2*b2."
            ) from None
        rows += [left - right for left, right in pairwise(forms)]
        if len(rows) > _MOST_CONDITIONS:
            raise InputError(f"Give at most {_MOST_CONDITIONS} side conditions.")
    matrix = np.reshape(rows, (len(rows), stages * (stages + 1) + 1))
    return matrix / np.maximum(abs(matrix).max(axis=1, keepdims=True), np.finfo(float).tiny)


def _form(node: ast.expr, stages: int) -> Array:
    """The coefficients of an expression in (A by rows, b, 1)."""
    unit = np.identity(stages * (stages + 1) + 1)
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.where(unit[-1], float(number), 0)
        case ast.Name(id=name):
            A, b = unit[: stages**2].reshape(stages, stages, -1), unit[stages**2 : -1]
            known = {f"a{i + 1}{j + 1}": A[i, j] for i, j in np.ndindex(stages, stages)}
            known |= {f"b{i + 1}": b[i] for i in range(stages)}
            known |= {f"c{i + 1}": A[i].sum(axis=0) for i in range(stages)}
            if name not in known:
                raise ValueError(f"a scheme of {stages} stages has no {name}")
            return known[name]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _form(operand, stages) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=first, op=operator, right=second):
            left, right = _form(first, stages), _form(second, stages)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(operator, ast.Mult) and not right[:-1].any():
                return left * right[-1]
            if isinstance(operator, ast.Div) and not right[:-1].any():
                if right[-1] == 0:
                    raise ValueError("it divides by zero")
                return left / right[-1]
    raise ValueError("it is not linear")
