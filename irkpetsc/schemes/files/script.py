"""Tableau files that are assignments: MATLAB, Octave, NumPy, and listings of single entries."""

import ast
import re
from itertools import groupby
from typing import Any

import numpy as np

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import PYTHON, TYPESET, Calculator, respell
from irkpetsc.schemes.files.draft import TOO_LARGE, LineError, Written
from irkpetsc.schemes.tableau import MAX_STAGES

_NUMPY = r"\b(np|numpy)\.|\b[Aa]\s*[:=]?\s*\[\s*\[[^]]*\]\s*[^;\s]"
_STRING = r"""(?s:"{3}.*?"{3}|'{3}.*?'{3})|"(?:[^"\\\n]|\\.)*"|(?<![\w)\].'])'[^'\n]*'"""
_COMMENT = (
    r"(?m:^ *%\{(?s:.*?)^ *%\}|^ *(?:%.*|>>+|(In |Out)\[\d+\]:))|\A1;|(?:#|!|//(?! ?\d)).*"
    r"""|(?:dtype *=|(?<=\],)) *["']?(np\.)?(float(64)?|object)\b(?!\()["']?,?"""
)
_COMMON = {
    r"(?m)(^|(?<=;)) *(import|from|function|def|f?printf?|disp|assert|clear|close)\b[^;\n]*": "",
    r"(?m)^ *(return\b|(if __name__|class ).*)|: *np\.ndarray|\b(np|numpy|math|sp)\.|\baxis *=": "",
    r"(?m)^ *([Abc]) *(?:[:=]|$)(\s*)(?=\[|arr)": lambda m: f"{m[1]}=" + m[2].replace("\n", "\\\n"),
    r"_\{(\d+)\}": r"_\1",
    r"\b([Aabc])(?:_\{([\d, ]+)\}|\(([^()\n]*)\))": r"\1[\2\3]",
    r"\b([Aa]\[\d+)\]\[(?=\d+\])": r"\1,",
    r"\bb\^?\*(?=\[\d+\] *:?=)": "bhat",
    r"\blambda\b|:(?==)": lambda m: "λ" * (m[0] != ":"),
    r", *(?=[abc]\w*(\[[\d, ]+\]|\d) *=)": ";",
}
# Two more of Python's operators stand for MATLAB's product and quotient of matrices.
_MATLAB = {
    r", *(?=[\w.]+ *=)": ";",
    r"\^(?=-?([\w.]+|\([^()]*\))\.?\^)": "?",  # MATLAB and Python disagree on a power of a power.
    r"\.?(\*\*|[*/^'])": lambda m: {"*": "@", "/": "//", "'": " .T", ".'": " .T"}.get(m[0], m[1]),
}
# A line that may change the tableau, and so is no title or note.
CODE = r"(if|for|while|do|case|try|load|run|eval|exec)\b|a(\d\d|\[)|.*\b[Abc]\b([(['.]\S|[),]|.*=)"
_NAMES = r"\(?((array\(|Tableau\()*[^\W\d]\w*+\)*(, )?)+"
_AS_GIVEN = ("array", "asarray", "Matrix", "float", "float64", "double", "sym", "copy", "transpose")


def read_script(text: str, is_python: bool) -> dict[str, Any]:
    """Each variable. One that was not understood holds the error, which counts if it is used."""
    script = _Script(is_python or bool(re.search(_NUMPY, text)))
    script.source += script.translated(text).split("\n")
    for statement in _parsed(script.source):
        script.follow(statement)

    def entries(value: Any, line: int) -> Any:
        if isinstance(value, list | np.ndarray):
            return [entries(item, line) for item in value]
        return (
            value if isinstance(value, Written | InputError) else Written(repr(float(value)), line)
        )

    return {key: entries(value, script.lines.get(key, 0)) for key, value in script.names.items()}


def _parsed(lines: list[str]) -> list[ast.stmt]:
    """The statements. A line of prose is left out, and an unreadable value becomes ``...``."""
    for _ in range(50):
        try:
            return ast.parse("\n".join(lines)).body
        except SyntaxError as error:
            line, cause = min(error.lineno or 1, len(lines)), error.msg.split(" (")[0]
        other = re.match(r"(?![Aabc]\b)([^\W\d][\w.]*) *=[^;]*;? *$", lines[line - 1])
        if not (other or re.match(rf"(?!{CODE})\w.*[a-z]{{3}}|[-=_*@]+$", lines[line - 1])):
            break
        lines[line - 1] = f"{other[1]} = ..." if other else ""
    raise LineError(line, f"this is not understood as data or as an assignment ({cause}).")


def _name(node: ast.expr) -> str:
    return re.sub(r"\.0\b", "", ast.unparse(node))


def _whole(value: Any) -> int:
    if value != int(value) or abs(value) > MAX_STAGES:
        raise InputError(f"a size or an index must be a whole number, up to {MAX_STAGES}.")
    return int(value)


class _Script(Calculator):
    """Variables and arrays, by NumPy's rules or by MATLAB's, where every array is a matrix."""

    def __init__(self, is_numpy: bool) -> None:
        super().__init__([])
        self.is_numpy, self.line, self.work = is_numpy, 1, 0
        self.names: dict[str, Any] = {}
        self.lines: dict[str, int] = {}

    def translated(self, text: str) -> str:
        """Python, line for line. A string becomes a variable, and ``...`` ends a MATLAB row."""
        opened = [""]

        def set_aside(match: re.Match[str]) -> str:
            if match["string"]:
                line = match.string.count("\n", 0, match.start()) + 1
                self.names[name := f"_{match.start()}"] = Written(match[0].strip("'\""), line)
                return name + "\\\n" * match[0].count("\n")
            return " \\\n" if match[0].startswith("...") else "\n" * match[0].count("\n")

        def separate(match: re.Match[str]) -> str:
            if match[0] in "[(":
                opened.append(match[0])
            elif match[0] in ")]":
                del opened[max(1, len(opened) - 1) :]
            elif opened[-1] == "[" and match["row"] and not self.is_numpy:
                return ",...," + match[0].strip(";")
            elif opened[-1] == "[" and by_spaces and not match["row"]:
                return "," + match[0]
            return match[0]

        comment = _COMMENT if self.is_numpy else rf"{_COMMENT}|%.*|\.\.\..*\n"
        text = re.sub(rf"(?P<string>{_STRING})|{comment}", set_aside, re.sub(r"[^\S\n]", " ", text))
        text = respell(text, TYPESET, _COMMON)
        by_spaces = not (self.is_numpy and re.search(r"\[[^]]*,", text))
        space = r"\s" if self.is_numpy else r"(?: |\\\n)"
        gap = rf"(?<=[\w)\]'.]){space}++(?=[-+]?(?:[\w(\[√]|\.\d))"
        text = re.sub(rf"[][()]|{gap}|(?P<row>;|(?<!\\)\n)", separate, text)
        tidy = {r"(?<=[\[,])(\s*),(?=\.\.\.)": r"\1", r"(?m)^[ ;]+": ""}
        return respell(text, {} if self.is_numpy else _MATLAB, PYTHON, tidy)

    def follow(self, statement: ast.stmt) -> None:
        text, node = ast.unparse(statement), getattr(statement, "value", None)
        if isinstance(node, ast.Dict):  # Its members count as variables, as do a call's keywords.
            for key, item in zip(node.keys, node.values, strict=True):
                self.assign(
                    ast.Name(getattr(self.names.get(_name(key or item)), "text", "_")), item
                )
        elif isinstance(node, ast.Call) and "A=" in text:
            for keyword in node.keywords:
                self.assign(ast.Name(keyword.arg or "_"), keyword.value)
        elif isinstance(statement, ast.Assign):
            for target in statement.targets:
                self.assign(target, statement.value)
        elif isinstance(statement, ast.AugAssign):
            target, lineno = statement.target, statement.lineno
            node = ast.BinOp(target, statement.op, statement.value, lineno=lineno)
            is_array = self.is_numpy and isinstance(self.names.get(_name(target)), np.ndarray)
            self.assign(ast.Subscript(target, ast.Slice()) if is_array else target, node)
        elif re.match(rf"(?!{_NAMES}$)({CODE}|[\W\d])", text):
            raise LineError(statement.lineno, "this is no assignment, and a file is never run.")

    def assign(self, target: ast.expr, node: ast.expr) -> None:
        owner, old = (key := _name(target)).partition("[")[0], self.names.get(key)
        is_set = np.any(np.array(old, object)) and not isinstance(old, InputError)
        is_fresh = not re.search(rf"\b{re.escape(key)}(?!\w)", _name(node))
        if is_set and is_fresh and re.fullmatch(r"(.*\.)?([Abc]|[abc]\d\d|.*\])", key):
            raise LineError(node.lineno, f"{key} is given twice. Keep one.")
        try:
            if isinstance(target, ast.Subscript) and owner in self.names:
                shared = np.asarray if self.is_numpy else np.array  # NumPy's views change too.
                array = self.names[owner] = shared(self.value(target.value), object)
                array[self.index(array, target.slice)] = self.value(node)
            elif re.fullmatch(r"[\w.]+(\[[\d, ]+\])?", key):
                self.names[key], self.lines[key] = self.value(node), node.lineno
            else:
                raise LineError(node.lineno, f"{key} is not one variable.")
        except (ValueError, TypeError, LookupError) as error:
            cause = error if isinstance(error, InputError) else "the sizes do not fit."
            fault = error if isinstance(error, LineError) else LineError(self.line, cause)
            self.names |= dict.fromkeys(re.findall(r"[^\W\d][\w.]*", owner or key), fault)

    def value(self, node: ast.expr) -> Any:
        self.line = node.lineno
        match node:
            case ast.Name() | ast.Attribute() | ast.Subscript() if _name(node) in self.names:
                if isinstance(value := self.names[_name(node)], InputError):
                    raise value
                return value
            case ast.List(items) | ast.Tuple(items) if self.is_numpy:
                value = [*map(self.value, items)]
            case ast.List(items) | ast.Tuple(items):
                rows = groupby(items, lambda item: getattr(item, "value", None) is not ...)
                value = np.block([[*map(self.value, row)] for is_row, row in rows if is_row])
            case ast.Attribute(inner, "T"):
                value = np.transpose(self.value(inner))
            case ast.Subscript(inner, ast.Slice(None, None, None)) if not self.is_numpy:
                value = np.reshape(self.value(inner), (-1, 1), order="F")
            case ast.Subscript(inner, index):
                value = (array := np.asarray(self.value(inner), object))[self.index(array, index)]
            case ast.Call(ast.Attribute(inner, name), items, []):
                value = self.call(name, *map(self.value, [inner, *items]))
            case _:
                value = super().value(node)
        self.work += (cells := np.array(value, object)).size
        if max(cells.shape, default=0) > MAX_STAGES + 1 or self.work > 100_000:
            raise InputError(TOO_LARGE)
        return cells.item() if cells.size == 1 and not (self.is_numpy and cells.ndim) else value

    def index(self, array: Any, node: ast.expr) -> tuple[Any, ...]:
        items = node.elts if isinstance(node, ast.Tuple) else [node]
        if len(items) < array.ndim:
            is_row = len(array) == 1 and not self.is_numpy
            items = [ast.Slice(), *items] if is_row else [*items, ast.Slice()]
        index: list[Any] = []
        for item, size in zip(items, array.shape, strict=True):
            self.names["end"] = size
            ends = (item.lower, item.upper, item.step) if isinstance(item, ast.Slice) else [item]
            first, *rest = (end and _whole(self.value(end)) for end in ends)
            last = rest[0] or size if rest else first
            if self.is_numpy:
                index.append(slice(first, *rest) if rest else first)
            elif first == 0 or any(rest[1:]) or not 1 <= (first or 1) <= (last or 0) <= size:
                raise InputError(f"an index is not within 1:{size}.")
            else:
                index.append(slice((first or 1) - 1, last))
        return tuple(index)

    def combine(self, left: Any, operation: ast.operator, right: Any) -> Any:
        is_matrix_power = isinstance(operation, ast.Pow) and np.ndim(left) and not self.is_numpy
        if is_matrix_power or (isinstance(operation, ast.FloorDiv) and np.ndim(right)):
            raise InputError("a power of a matrix, or a division by one, is not understood.")
        if isinstance(operation, ast.MatMult) and np.ndim(left) and np.ndim(right):
            return self.each(self.mp.mpf, np.dot(left, right))
        if isinstance(left, list) and isinstance(operation, ast.Mult | ast.Add):
            return left + right if isinstance(operation, ast.Add) else left * _whole(right)
        return super().combine(left, operation, right)

    def call(self, name: str, *values: Any) -> Any:
        first, *rest = np.array(values[0], object), *values[1:]
        if name in _AS_GIVEN and not rest:
            return first.T if name == "transpose" else first
        if name in ("zeros", "ones", "eye") and len(shape := [*map(_whole, np.ravel(values))]) <= 2:
            shape = shape if self.is_numpy else (shape * 2)[:2]
            return getattr(np, name)(*(shape if name == "eye" else [shape]), dtype=object)
        if name == "reshape":
            return first.reshape(*map(_whole, np.ravel(rest)), order="C" if self.is_numpy else "F")
        if name == "diag" and first.size == max(first.shape):
            return np.diag(first.ravel(), *map(_whole, rest))
        if name == "sum" and len(rest) == 1:
            return first.sum(_whole(rest[0]) - (not self.is_numpy), keepdims=not self.is_numpy)
        return super().call(name, *values)
