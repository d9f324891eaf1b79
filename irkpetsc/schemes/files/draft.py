"""A tableau as it stands in a file: text, with the line that each piece came from."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import evaluate
from irkpetsc.schemes.tableau import MAX_COEFFICIENT, MAX_STAGES, Tableau, entries

Row = list["Written"]
MOST_VALUES = 10_000
TOO_LARGE = f"the file is beyond the limit of {MAX_STAGES} stages, or of {MOST_VALUES} values."
_LISTED = r"(?i)(a)(?:_?(\d)_?(\d)|_(\d+)_(\d+)|\[(\d+), (\d+)\])|([bc])(?:_?(\d+)|\[(\d+)\])"


class LineError(InputError):
    """A fault on one line of a file. Line 0 stands for none."""

    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}" if line else cause)


@dataclass(frozen=True)
class Written:
    text: str
    line: int

    def number(self, place: str = "an entry") -> float:
        if not self.text.strip():
            raise LineError(self.line, f"{place} is empty. Write 0 if it is zero.")
        try:
            if abs(value := evaluate(self.text)) > MAX_COEFFICIENT:
                raise InputError(f"it is beyond the limit of {MAX_COEFFICIENT:g}.")
        except InputError as error:
            raise LineError(self.line, f"{place} is {self.text[:40]!r}: {error}") from None
        return value


def sums_to(row: Row, *totals: Written) -> bool:
    """To two decimals, since a sum only has to confirm a layout."""
    with suppress(InputError):
        return any(abs(math.fsum(map(Written.number, row)) - x.number()) <= 0.02 for x in totals)
    return False


def assemble(A: list[Row], b: Row, c: Row | None, name: str) -> Tableau:
    """``b`` may go on with the second row of an embedded pair, which is checked and left out."""

    def numbers(row: Row, label: str, near: Row) -> list[float]:
        if len(row) != len(b):
            line = (row or near or b)[0].line
            raise LineError(line, f"{label} has {entries(len(row))}, but b has {len(b)}.")
        return [cell.number(f"entry {j} of {label}") for j, cell in enumerate(row, start=1)]

    zero, one = Written("0", 0), Written("1", 0)
    if len(b) == 2 * len(A) > 2 and sums_to(b[: len(A)], one) and sums_to(b[len(A) :], zero, one):
        b = b[: len(A)]
    stages, line = len(b), b[0].line if b else 0
    if not 1 <= stages <= MAX_STAGES:
        raise LineError(line, f"b has {entries(stages)}; a tableau has 1 to {MAX_STAGES} stages.")
    # The upper triangle is zero if every row leaves it out, and c bears that out.
    shortfall = {len(row) - i for i, row in enumerate(A[1:], start=2)}
    if c and len(c) == len(A) == stages and len(A[0]) <= 1 and shortfall in ({0}, {-1}, set()):
        whole = all(len(row) == stages or sums_to(row, c[i]) for i, row in enumerate(A))
        A = [row + [zero] * (stages - len(row)) for row in A] if whole else A
    rows = [numbers(row, f"row {i + 1} of A", (c or [])[i:]) for i, row in enumerate(A[:stages])]
    if len(A) != stages:
        raise LineError(line, f"b has {entries(stages)}, but A is {len(A)} by {stages}.")
    return Tableau(rows, numbers(b, "b", b), None if c is None else numbers(c, "c", b), name)


def from_names(names: dict[str, Any], default_name: str) -> Tableau:
    """The tableau among named values: entries, lists of them, or the errors that they raised."""
    names = _listed(names) | names
    owners = [*{key[:-1]: 0 for key in names if re.fullmatch(r"(.*\.)?[Aa]", key)}] or [""]
    owners.sort(key=lambda owner: owner.count("."))
    if owners[1:] and owners[0].count(".") == owners[1].count("."):
        raise InputError(f"it holds more than one tableau ({owners[0]}A, {owners[1]}A). Keep one.")

    def find(*keys: str) -> Any:
        value = next((names[owners[0] + key] for key in keys if owners[0] + key in names), None)
        if isinstance(value, InputError):
            raise value
        return None if isinstance(value, Written) and value.text in ("null", "None", "~") else value

    A, b, c = find("A", "a"), find("b", "B", "weights", "bT"), find("c", "C", "nodes")
    if A is None or b is None:
        raise InputError(f"the key {'Ab'[A is not None]!r} is missing. A tableau needs A and b.")
    A = A if isinstance(A, list) else [A]
    rows = [_row(row, f"row {i} of A") for i, row in enumerate(A, start=1)]
    name = getattr(names.get(owners[0] + "name", names.get("Name")), "text", "null")
    name = default_name if name == "null" else name
    return assemble(rows, _row(b, "b", len(A)), None if c is None else _row(c, "c"), name)


def _row(value: Any, label: str, width: int = 1) -> Row:
    """One number, a list, or a matrix of one row, of one column, or of rows this wide."""
    items = value if isinstance(value, list) else [value]
    rows = [item if isinstance(item, list) else [item] for item in items]
    cells = [cell for row in rows for cell in row]
    is_vector = len(rows) < 2 or {*map(len, rows)} in ({1}, {width if len(rows) == 2 else 1})
    if not is_vector or any(isinstance(cell, list) for cell in cells):
        raise LineError(getattr([*cells, 0][0], "line", 0), f"{label} must be one list of numbers.")
    return cells


def _listed(names: dict[str, Any]) -> dict[str, Any]:
    """A, b and c from names such as ``a21`` and ``b[2]``, counted from 0 if any index is 0."""
    found: dict[str, dict[tuple[int, ...], Any]] = {}
    start = r"(?i)[abc]\[" if {"A", "a"} & {*names} else r"(?i)[abc]_?[\d[]"
    for key, value in names.items():
        if re.match(start, key) and not (key[0] in names or key[0].swapcase() in names):
            if isinstance(value, InputError):
                raise value
            if not (match := re.fullmatch(_LISTED, key)) or isinstance(value, list):
                raise InputError(f"{key} is not one entry of a tableau, as a[2,1] and b[2] are.")
            letter, *index = filter(None, match.groups())
            found.setdefault(letter.lower(), {})[*map(int, index)] = value
    indices = [i for table in found.values() for index in table for i in index]
    span, zero = range(min([1, *indices]), max([0, *indices]) + 1), Written("0", 0)
    a = found.pop("a", {})
    if span[MAX_STAGES:] or (a and (max(a)[0], min(j for _, j in a)) != (span[-1], span[0])):
        cause = f"it lists nothing in row {span[-1]} of A, or in column {span[0]}."
        raise InputError(TOO_LARGE if span[MAX_STAGES:] else cause)
    vectors = {key: [row.get((i,), zero) for i in span] for key, row in found.items()}
    return vectors | ({"A": [[a.get((i, j), zero) for j in span] for i in span]} if a else {})
