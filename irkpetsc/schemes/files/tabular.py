"""Tableau files laid out as a table: CSV, and the textbook's ``c | A`` above ``b``."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import has_words
from irkpetsc.schemes.files.draft import Draft, Entry, LineError, Row
from irkpetsc.schemes.files.splitting import Splitter, TextLine, data_lines, splitters
from irkpetsc.schemes.tableau import MAX_STAGES, Tableau

_NAME = re.compile(r'^# name: (".*")[,;\s]*?$', re.MULTILINE)
_COLUMN_OF_A = re.compile(r"ai?(\d\d?)")
# Where c only has to confirm a layout, it may be as coarse as two decimals.
_ROUGHLY = 0.02


@dataclass(frozen=True)
class _TableRow(Row):
    """A row less the empty cells at its ends, of which ``indent`` stood on the left."""

    indent: int
    label: str | None
    barred: bool


def read_table(text: str, default_name: str) -> Tableau:
    """The tableau in a table, provided that it can be read in one way only."""
    heading, lines = data_lines(text)
    if match := _NAME.search(text):
        with suppress(ValueError):
            default_name = json.loads(match[1])
    readings, errors = set(), []
    for split in splitters(lines):
        try:
            titles = [_title(cell) for cell in split(heading.text) if cell] if heading else []
            readings.add(_draft(_rows(lines, split), titles).tableau(default_name))
        except InputError as error:
            errors.append(error)
    if not readings:
        if heading and 2 * sum(map(has_words, heading.words)) <= len(heading.words):
            errors[0].args = (f"{errors[0]} Line {heading.number} was taken as a title.",)
        raise errors[0]
    if len(readings) > 1:
        raise LineError(
            next(line.number for line in lines if "," in line.text),
            "the comma may separate entries or mark decimals. Use decimal points.",
        )
    return readings.pop()


def _rows(lines: list[TextLine], split: Splitter) -> list[_TableRow]:
    """The rows, each under the last label seen. Within square brackets a semicolon ends a row."""
    bracketed = any("[" in line.text for line in lines)
    rows: list[_TableRow] = []
    label = None
    seen: set[str | None] = set()
    for line in lines:
        if line.label in seen & {"b", "c"}:
            raise LineError(line.number, f"{line.label} is given twice. Keep one.")
        seen.add(line.label)
        label = line.label or label
        barred = line.text.count("|") == 1 and not line.text.lstrip().startswith("|")
        text = line.text.rstrip("; ")
        for part in re.split(r"[;\]]", text.replace("[", " ")) if bracketed else [text]:
            cells = split(part)
            filled = [j for j, cell in enumerate(cells) if cell]
            if len(filled) > MAX_STAGES + 2 or len(rows) > 3 * MAX_STAGES:
                raise LineError(
                    line.number, f"the table is beyond the limit of {MAX_STAGES} stages."
                )
            if filled:
                kept = tuple(Entry(cell, line.number) for cell in cells[filled[0] : filled[-1] + 1])
                rows.append(
                    _TableRow(kept, line.number, 0 if bracketed else filled[0], label, barred)
                )
    return rows


def _draft(rows: list[_TableRow], titles: list[str]) -> Draft:
    body = [row for row in rows if row.label in (None, "A")]
    b, c = (_joined([row for row in rows if row.label == label]) for label in "bc")
    if not body:
        raise InputError("it holds no rows of A.")
    if _needs_titles(titles):
        return _by_columns(body, titles, b, c)
    b = b or _weights(body)
    if misplaced := next((row for row in body if row.indent != body[0].indent), None):
        raise LineError(
            misplaced.line,
            "this row starts in another column than the first row. Fill in any empty entry, and "
            "keep one row of weights only.",
        )
    if c is not None or not _starts_with_nodes(body, b):
        return Draft(tuple(body), b, c)
    c = Row(tuple(row.cells[0] for row in body), body[0].line)
    A = tuple(Row(row.cells[1:], row.line) for row in body)
    return Draft(_with_zeros(A, c) if len(A) == len(b) else A, b, c)


def _joined(rows: list[_TableRow]) -> Row | None:
    return Row(tuple(cell for row in rows for cell in row.cells), rows[0].line) if rows else None


def _title(text: str) -> str:
    """A column's title, with the usual names for b and c made plain."""
    plain = re.sub(r"[\W_]", "", text.lower())
    if re.fullmatch("b[ij]?|weights?", plain):
        return "b"
    return "c" if re.fullmatch("c[ij]?|nodes?", plain) else plain


def _columns_of_A(titles: list[str]) -> list[int]:
    """Where the columns titled a1, a2, ... stand, in that order."""
    matches = (_COLUMN_OF_A.fullmatch(title) for title in titles)
    return [j for _, j in sorted((int(m[1]), j) for j, m in enumerate(matches) if m)]


def _needs_titles(titles: list[str]) -> bool:
    """Whether the columns have titles, and those show another arrangement than ``c | A``."""
    of_A = _columns_of_A(titles)
    usual = list(range(titles[:1] == ["c"], len(titles)))
    return bool(of_A) and of_A != usual and (len(of_A) > 1 or "b" in titles or "c" in titles)


def _by_columns(rows: list[_TableRow], titles: list[str], b: Row | None, c: Row | None) -> Draft:
    """One row a stage, with b as a column or the last row. Columns of remarks are passed over."""
    of_A = _columns_of_A(titles)
    if b is None and "b" not in titles:
        b = rows.pop()
    if b is not None:
        weights = [cell for cell in b.cells if cell.text and not has_words(cell.text)]
        if len(weights) != len(of_A):
            raise LineError(b.line, f"b must have a number under each of {len(of_A)} columns of A.")
        b = Row(tuple(weights[sorted(of_A).index(j)] for j in of_A), b.line)
    needed = [*of_A, *(j for j, title in enumerate(titles) if title in ("b", "c"))]
    for row in rows:
        if not max(needed) < len(row) <= len(titles) or row.indent != rows[0].indent:
            raise LineError(row.line, f"{len(titles)} columns have titles, but {len(row)} entries.")

    def column(title: str) -> Row:
        return Row(
            tuple(row.cells[titles.index(title)] for row in rows), rows[0].line if rows else 1
        )

    A = tuple(Row(tuple(row.cells[j] for j in of_A), row.line) for row in rows)
    return Draft(A, b or column("b"), column("c") if "c" in titles else c)


def _weights(body: list[_TableRow]) -> Row:
    """Take b off the end of the table, less any number in the corner below c."""
    last = body.pop()
    level = not body or last.indent == body[0].indent
    if not body or (level and len(last) == len(body[0]) == len(body) + 2):
        raise LineError(last.line, "the table ends here, but a row of weights b must follow A.")
    if level and len(last) == len(body) + 1 and (last.barred or _first_column_sums(body)):
        return Row(last.cells[1:], last.line)
    return last


def _starts_with_nodes(body: list[_TableRow], b: Row) -> bool:
    if any(row.barred for row in body):
        return True
    if all(len(row) == len(b) for row in body):
        return False
    longer = sum(len(row) > len(b) for row in body)
    set_off = isinstance(b, _TableRow) and b.indent > body[0].indent
    return set_off or 2 * longer >= len(body) or _first_column_sums(body)


def _first_column_sums(rows: list[_TableRow]) -> bool:
    with suppress(InputError):
        return all(_sums_to(replace(row, cells=row.cells[1:]), row.cells[0]) for row in rows)
    return False


def _sums_to(row: Row, node: Entry) -> bool:
    return abs(math.fsum(row.numbers("this row of A")) - node.number("c")) <= _ROUGHLY


def _with_zeros(A: tuple[Row, ...], c: Row) -> tuple[Row, ...]:
    """Fill in the upper triangle, if it is left out of every row and ``c`` bears that out.

    Otherwise a short row is a mistake, and is left to be reported.
    """
    beyond_diagonal = {len(row) - i for i, row in enumerate(A[1:], start=2)}
    if beyond_diagonal not in ({0}, {-1}, set()) or len(A[0]) > 1:
        return A
    if not all(len(row) == len(A) or _sums_to(row, c.cells[i]) for i, row in enumerate(A)):
        return A
    return tuple(
        Row(row.cells + (Entry("0", row.line),) * (len(A) - len(row)), row.line) for row in A
    )
