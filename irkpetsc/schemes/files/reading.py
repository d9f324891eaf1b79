"""Reading a tableau file: its encoding, its format, and what is doubtful in its numbers."""

from __future__ import annotations

import codecs
import os
import re
import stat
import statistics
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

import numpy as np

from irkpetsc.errors import InputError, IrkpetscWarning
from irkpetsc.schemes.files.draft import LineError
from irkpetsc.schemes.files.keyed import JSON_START, parse_json, parse_toml
from irkpetsc.schemes.files.tabular import read_table
from irkpetsc.schemes.tableau import Tableau
from irkpetsc.schemes.trees import TOLERANCE, classical_order

MAX_BYTES = 256 * 1024

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Byte-order marks, zero-width spaces, direction marks, and the end-of-file mark of DOS.
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")
_MARKDOWN_FENCE = re.compile("^```.*", re.MULTILINE)
_TOML_MATRIX = re.compile(r"^[ \t]*+A[ \t]*+=[ \t]*+\[\s*+\[", re.MULTILINE)
# An order condition is off by up to about this many times the error of the coefficients.
_AMPLIFICATION = 10
# No scheme is designed to miss order 2 by less than this.
_NEAR_MISS = 1e-4


def read_tableau(path: str | os.PathLike[str]) -> Tableau:
    """The tableau in a file, with a warning for each sign that it is not the one meant."""
    file = Path(os.path.expanduser(path))
    try:
        tableau = _parse(_decode(_contents(file)), file)
    except InputError as error:
        raise InputError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None
    for doubt in _doubts(tableau):
        warnings.warn(f"{path}: {doubt}", IrkpetscWarning, stacklevel=3)
    return tableau


def _contents(file: Path) -> bytes:
    try:
        # A pipe could block for ever, and would give its text to one rank only.
        if not stat.S_ISREG(file.stat().st_mode):
            raise InputError("a tableau must be in a regular file, not a directory or a pipe.")
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError("there is no such tableau file, and no scheme of that name.") from None
    except OSError as error:
        raise InputError(f"the tableau file cannot be read ({error.strerror}).") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES // 1024} KiB for a tableau.")
    return data


def _decode(data: bytes) -> str:
    """The text, with ``\\n`` ending its lines.

    A legacy code page is not guessed at: its letters become U+FFFD, which is harmless in a comment
    and refused in a number.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data.count(0) > len(data):
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    text = data.decode(encoding, errors="replace")
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise InputError(
            "it is not a text file. Save the tableau as CSV, JSON, TOML or plain text."
        )
    if not text.strip("\ufeff \t\r\n"):
        raise InputError("the file is empty.")
    return _MARKDOWN_FENCE.sub("", re.sub("\r\n?", "\n", _INVISIBLE.sub("", text)))


def _parse(text: str, file: Path) -> Tableau:
    suffix = file.suffix.lower()
    if suffix == ".json" or (suffix != ".toml" and JSON_START.search(text)):
        return parse_json(text).tableau(file.stem)
    if suffix == ".toml" or _TOML_MATRIX.search(text):
        return parse_toml(text).tableau(file.stem)
    return read_table(text, file.stem)


def _doubts(tableau: Tableau) -> Iterator[str]:
    order, slack = classical_order(tableau), TOLERANCE
    for decimals in _decimals_kept(tableau):
        tolerance = _AMPLIFICATION * 0.5 * 10.0**-decimals
        if tolerance > TOLERANCE and (meant := classical_order(tableau, tolerance)) > order:
            slack = tolerance
            yield (
                f"rounded digits cost the scheme its order. It meets the conditions of order "
                f"{meant} to the {decimals} decimals given, but as written its order is {order}. "
                f"Give 16 digits, or exact expressions such as 1/4 - sqrt(3)/6."
            )
            break
    else:
        if order == 0:
            yield f"b sums to {tableau.b.sum():.9g}, not 1, so the scheme does not converge."
        elif order == 1 and classical_order(tableau, _NEAR_MISS) > 1:
            yield "the scheme narrowly misses order 2, and its order is 1. Look for a misprint."

    row_sums = tableau.A.sum(axis=1)
    i = np.argmax(abs(tableau.c - row_sums))
    if abs(tableau.c[i] - row_sums[i]) > slack:
        yield (
            f"c is not the row sums of A: row {i + 1} sums to {row_sums[i]:.9g}, but its c is "
            f"{tableau.c[i]:.9g}. As written the order is {order}. Leave c out to use the row sums."
        )
    if "\ufffd" in tableau.name:
        yield f"the name {tableau.name!r} has lost a letter. Save the file as UTF-8."


def _decimals_kept(tableau: Tableau) -> list[int]:
    """The usual and then the least number of decimals in coefficients that look rounded.

    Those such as 0.075 = 3/40 and 0.015625 = 1/64 look exact.
    """
    counts = []
    for value in np.concatenate([tableau.A.ravel(), tableau.b, tableau.c]).tolist():
        written = Decimal(repr(value))
        denominator = written.as_integer_ratio()[1]
        if denominator >= 50 and denominator.bit_count() > 1:
            counts.append(-int(written.as_tuple().exponent))
    return [statistics.median_high(counts), min(counts)] if counts else []
