"""Writing a tableau file."""

from __future__ import annotations

import json
import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from irkpetsc.errors import InputError
from irkpetsc.schemes.tableau import Tableau

Keys = dict[str, Any]


def write_tableau(
    tableau: Tableau,
    path: str | os.PathLike[str],
    extra: dict[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a file that ``load_tableau`` reads back exactly.

    Parameters
    ----------
    tableau : Tableau
    path : path-like
        ``.toml``, ``.csv``, ``.tsv`` and ``.txt`` (the textbook layout) choose those formats. Any
        other suffix gives JSON.
    extra : dict, optional
        More keys for the record, with values that strict JSON can hold. A table gets them as
        comments. They never replace ``name``, ``A``, ``b`` or ``c``.
    overwrite : bool
        Whether to replace an existing file. If writing fails, the old file stays as it was.
    """
    file = Path(os.path.expanduser(path))
    keys = tableau.to_dict()
    keys |= {key: value for key, value in (extra or {}).items() if key not in keys}
    try:
        keys = json.loads(json.dumps(keys, allow_nan=False, default=_from_numpy))
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot write {path}: an extra value is not JSON ({error}).") from None
    text = "".join(f"{line}\n" for line in _FORMATS.get(file.suffix.lower(), _json)(keys))
    try:
        (_replace if overwrite else _create)(file, text)
    except FileExistsError:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"it has the type {type(value).__name__}")


def _create(file: Path, text: str) -> None:
    stream = file.open("x", encoding="utf-8", errors="replace")
    try:
        with stream:
            stream.write(text)
    except BaseException:
        file.unlink()
        raise


def _replace(file: Path, text: str) -> None:
    file = file.resolve()
    if file.exists() and not file.is_file():
        raise InputError(f"Cannot write {file}: it is not a regular file.")
    spare = file.with_name(f".tableau-{secrets.token_hex(8)}")
    _create(spare, text)
    try:
        spare.replace(file)
    finally:
        spare.unlink(missing_ok=True)


def _matrix(A: list[list[float]], indent: str) -> str:
    return "[\n" + ",\n".join(f"{indent}  {row}" for row in A) + f"\n{indent}]"


def _json(keys: Keys) -> list[str]:
    values = {key: json.dumps(value) for key, value in keys.items()}
    values["A"] = _matrix(keys["A"], "  ")
    return ["{", ",\n".join(f"  {json.dumps(key)}: {text}" for key, text in values.items()), "}"]


def _toml(keys: Keys) -> list[str]:
    return [
        f"A = {_matrix(value, '')}" if key == "A" else _toml_pair(key, value)
        for key, value in keys.items()
        if value is not None
    ]


def _toml_pair(key: str, value: Any) -> str:
    written = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)
    return f"{written} = {_toml_value(value)}"


def _toml_value(value: Any) -> str:
    """TOML has no null: such a key is left out, and such an item of a list becomes nan."""
    if isinstance(value, dict):
        return "{" + ", ".join(_toml_pair(k, v) for k, v in value.items() if v is not None) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    if isinstance(value, str):
        return '"' + "".join(map(_toml_character, value)) + '"'
    return "nan" if value is None else json.dumps(value)


def _toml_character(character: str) -> str:
    if "\ud800" <= character <= "\udfff":
        return "?"
    plain = character.isprintable() and character not in '"\\'
    return character if plain else f"\\U{ord(character):08x}"


def _comments(keys: Keys) -> list[str]:
    return [
        f"# {json.dumps(key)[1:-1]}: {json.dumps(value)}"
        for key, value in keys.items()
        if key not in ("A", "b", "c")
    ]


def _cells(keys: Keys) -> list[list[str]]:
    rows = [[node, *row] for node, row in zip(keys["c"], keys["A"], strict=True)]
    return [list(map(str, row)) for row in (*rows, ["", *keys["b"]])]


def _separated(separator: str) -> Callable[[Keys], list[str]]:
    return lambda keys: _comments(keys) + [separator.join(row) for row in _cells(keys)]


def _textbook(keys: Keys) -> list[str]:
    cells = _cells(keys)
    width = max(len(cell) for row in cells for cell in row)
    rows = [f"{c:>{width}} | " + "  ".join(f"{a:>{width}}" for a in row) for c, *row in cells]
    rule = "+".join("-" * len(side) for side in rows[0].split("|"))
    return [*_comments(keys), *rows[:-1], rule, rows[-1]]


_FORMATS = {".toml": _toml, ".csv": _separated(","), ".tsv": _separated("\t"), ".txt": _textbook}
