"""Tableau files with keys: JSON and TOML.

Their own parsers know neither the line of a value nor ``1/4``. So each value is first set aside as
a ``Entry`` and replaced by its index, and the parser is left to read the structure.
"""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import MAX_NESTING
from irkpetsc.schemes.files.draft import Draft, Entry, LineError, Row
from irkpetsc.schemes.tableau import MAX_STAGES

_MOST_VALUES = 10_000
_TOO_DEEP = f"the file is nested beyond the limit of {MAX_NESTING} levels."

_QUOTED = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*+'|“[^“”\n]*+”"""
_JSON_TOKEN = re.compile(
    rf"(?P<comment>(?:#|//).*|/\*(?s:.*?)(?:\*/|\Z))|(?P<string>{_QUOTED})|(?P<space>\s+)"
    r"""|(?P<bare>(?:[^][{}:,"'\n#/]|/(?![/*])|(?<=\d)//(?=\d))+)|(?P<mark>.)"""
)
_TOML_TOKEN = re.compile(
    r'(?P<comment>#.*)|(?P<string>"""(?:[^\\]|\\[\s\S])*?(?:"{3,5}|\Z)'
    rf"|'''(?s:.*?)(?:'{{3,5}}|\Z)|{_QUOTED})|(?P<space>\s+)"
    r"""|(?P<bare>[^][{}=,"'\n#]++)|(?P<mark>.)"""
)
_KEY_FOLLOWS = {"JSON": re.compile(r"\s*+:"), "TOML": re.compile(r"[^\S\n]*+=")}
JSON_START = re.compile(r"^[^\S\n]*+\{", re.MULTILINE)
_TOML_START = re.compile(r"^[^\S\n]*+(?:\[|[^=\n#]*+=)", re.MULTILINE)


def parse_json(text: str) -> Draft:
    """Beyond JSON: a title, comments, trailing commas, other quotes, and unquoted expressions."""
    start = JSON_START.search(text)
    if not start:
        raise LineError(1, 'a JSON tableau is one object: {"A": [[...], ...], "b": [...]}.')
    cells: list[Entry] = []
    pieces: list[str] = []
    last_comma = None
    for token, line, _ in _tokens(_JSON_TOKEN, text, start.start()):
        piece = token[0]
        if token.lastgroup in ("comment", "space"):
            pieces.append(" " + "\n" * piece.count("\n"))
            continue
        if token.lastgroup != "mark":
            cell = _cell(token, line, "JSON")
            if _KEY_FOLLOWS["JSON"].match(text, token.end()):
                piece = json.dumps(f"{line}:{cell.text}")
            else:
                piece = _set_aside(cell, cells)
        elif piece in "]}" and last_comma:
            pieces[last_comma] = ""
        last_comma = len(pieces) if piece == "," else None
        pieces.append(piece)
    try:
        title = "\n" * text.count("\n", 0, start.start())
        document = json.loads(title + "".join(pieces), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"this is not valid JSON ({error.msg}).") from None
    return _draft(document, cells)


def parse_toml(text: str) -> Draft:
    """Beyond TOML: a title, and unquoted expressions."""
    start = match.start() if (match := _TOML_START.search(text)) else 0
    cells: list[Entry] = []
    pieces = ["\n" * text.count("\n", 0, start)]
    in_value, dots = False, 0
    for token, line, depth in _tokens(_TOML_TOKEN, text, start):
        piece, line_ends = token[0], "\n" * token[0].count("\n")
        if token.lastgroup in ("comment", "space"):
            in_value = in_value and (depth > 0 or not line_ends)
            piece = " " + line_ends
        elif token.lastgroup == "mark":
            in_value, dots = in_value or piece == "=", 0
        elif in_value and not _KEY_FOLLOWS["TOML"].match(text, token.end()):
            piece = _set_aside(_cell(token, line, "TOML"), cells) + line_ends
        elif token.lastgroup == "bare" and (dots := dots + piece.count(".")) > MAX_NESTING:
            raise LineError(line, _TOO_DEEP)  # Each dot of a key opens a table.
        pieces.append(piece)
    try:
        document = tomllib.loads("".join(pieces))
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).partition(" (at ")
        at = re.match(r"line (\d+)", place)
        line = int(at[1]) if at else text.rstrip().count("\n") + 1
        raise LineError(line, f"this is not valid TOML ({cause}).") from None
    return _draft(document, cells)


def _tokens(
    pattern: re.Pattern[str], text: str, start: int
) -> Iterator[tuple[re.Match[str], int, int]]:
    """Each token, its line, and the number of brackets open after it."""
    line, depth = 1 + text.count("\n", 0, start), 0
    for token in pattern.finditer(text, start):
        if token[0] in ('"', "'"):
            raise LineError(line, "a quotation mark is not closed.")
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if depth > MAX_NESTING:
            raise LineError(line, _TOO_DEEP)
        yield token, line, depth
        line += token[0].count("\n")


def _cell(token: re.Match[str], line: int, language: str) -> Entry:
    text = token[0]
    if token.lastgroup == "bare":
        return Entry(text.strip(), line)
    try:
        if language == "TOML" and text[0] != "“":
            return Entry(tomllib.loads(f"text = {text}")["text"], line)
        return Entry(json.loads(text, strict=False) if text[0] == '"' else text[1:-1], line)
    except ValueError:
        advice = "Save the file as UTF-8." if "\ufffd" in text else "Write a backslash as \\\\."
        raise LineError(line, f"the quoted text is not valid {language}. {advice}") from None


def _set_aside(cell: Entry, cells: list[Entry]) -> str:
    if len(cells) == _MOST_VALUES:
        raise LineError(
            cell.line,
            f"the file is beyond the limit of {_MOST_VALUES} values. A tableau has at most "
            f"{MAX_STAGES} stages.",
        )
    cells.append(cell)
    return f" {len(cells) - 1} "


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object from keys that were written as ``line:key``."""
    table = {}
    for marked, value in pairs:
        line, _, key = marked.partition(":")
        if key in table:
            raise LineError(int(line), f"the key {key!r} is given twice. Keep one.")
        table[key] = value
    return table


def _lookup(table: dict[str, Any], key: str) -> Any:
    """The value under ``key``, or else under that key in another case; None without either."""
    return table.get(
        key, next((v for k, v in table.items() if k.strip().lower() == key.lower()), None)
    )


def _draft(document: dict[str, Any], cells: list[Entry]) -> Draft:
    def line_of(value: Any) -> int:
        while value and not isinstance(value, int):
            value = next(iter(value.values() if isinstance(value, dict) else value))
        return cells[value].line if isinstance(value, int) else 1

    def row(value: Any, label: str) -> Row:
        if not isinstance(value, list) or not all(isinstance(item, int) for item in value):
            raise LineError(
                line_of(value), f"{label} must be one list of numbers, like [0.5, 0.5]."
            )
        return Row(tuple(cells[index] for index in value), line_of(value))

    def optional(key: str) -> Any:
        value = _lookup(table, key)
        return None if isinstance(value, int) and cells[value].text == "null" else value

    table = _tableau_table(document)
    A, c, name = _lookup(table, "A"), optional("c"), optional("name")
    if not isinstance(A, list):
        raise LineError(line_of(A), "A must be a list of rows, like [[0, 0], [0.5, 0.5]].")
    if isinstance(name, list | dict):
        raise LineError(line_of(name), "the name must be text.")
    return Draft(
        tuple(row(value, f"row {i} of A") for i, value in enumerate(A, start=1)),
        row(_lookup(table, "b"), "b"),
        None if c is None else row(c, "c"),
        None if name is None else cells[name].text,
    )


def _tableau_table(document: dict[str, Any]) -> dict[str, Any]:
    """The document itself, or the one table within it that holds a tableau."""
    table = document
    if _lookup(document, "A") is None:
        inner = {
            key: value
            for key, value in document.items()
            if isinstance(value, dict) and _lookup(value, "A") is not None
        }
        if len(inner) > 1:
            first, second, *_ = inner
            raise InputError(f"it holds more than one tableau ({first!r}, {second!r}). Keep one.")
        table = next(iter(inner.values()), document)
    for key in ("A", "b"):
        if _lookup(table, key) is None:
            raise InputError(f"the key {key!r} is missing. A tableau needs 'A' and 'b'.")
    return table
