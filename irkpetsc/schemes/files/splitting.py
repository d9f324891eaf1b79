"""Splitting a CSV file or a textbook tableau into rows of cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import MAX_LENGTH, MINUS_SIGNS, has_words
from irkpetsc.schemes.files.draft import LineError
from irkpetsc.schemes.tableau import MAX_STAGES

# A, and then b and c one entry a line, with room for titles.
_MOST_LINES = 4 * MAX_STAGES
_LONGEST_LINE = (MAX_STAGES + 2) * (MAX_LENGTH + 2)

# No comment starts in 25%, in the fraction 1//2, or in a spreadsheet's #DIV/0! and #N/A.
_COMMENT = re.compile(
    r'^"?[%!]|^//|(?:^")?#(?![A-Z/0]+[!?]|N/A)|(?<=\s)(?:!|%(?! ?(?:[,;|"]|$))|//(?! ?\d+\b))'
)
_BARS = str.maketrans(dict.fromkeys("│┃║¦∣", "|"))
_NO_CONTENT = re.compile(rf'[-{MINUS_SIGNS}=_+*~:|,;"\[\]\s\u2500-\u257f]*')
_LABEL = re.compile(
    r'[ ,;|]*+"?(?P<label>a\d*|b|c|weights|nodes)(?:\^?t|ᵀ)?"?(?: ?[:=] ?[,;]?| ?[,;|]| |$)',
    re.IGNORECASE,
)
_LABELS = {"a": "A", "b": "b", "c": "c", "w": "b", "n": "c"}
_OPERATORS = tuple(f"+-*/^×÷⋅{MINUS_SIGNS}")

Splitter = Callable[[str], list[str]]


@dataclass(frozen=True)
class TextLine:
    """A line that holds something, less its comment and its label (``A``, ``b`` or ``c``)."""

    number: int
    text: str
    label: str | None

    @property
    def words(self) -> list[str]:
        """The text cut at every separator there might be."""
        return re.findall(r'[^\s,;|"\[\]]+', self.text)


def data_lines(text: str) -> tuple[TextLine | None, list[TextLine]]:
    """The last line of the heading, and the lines of the table without what surrounds it."""
    lines: list[TextLine] = []
    for number, raw in enumerate(text.split("\n"), start=1):
        content = _COMMENT.split(" ".join(raw.split()), maxsplit=1)[0].translate(_BARS).strip()
        if _NO_CONTENT.fullmatch(content):
            continue
        if len(lines) == _MOST_LINES or len(content) > _LONGEST_LINE:
            raise LineError(number, f"the table is beyond the limit of {MAX_STAGES} stages.")
        lines.append(_labelled(number, content))
    heading = None
    while lines and _is_prose(lines[0], lines[1:2]):
        heading = lines.pop(0)
    while lines and _is_prose(lines[-1], lines[-2:-1]):
        lines.pop()
    if not lines:
        raise InputError("it holds no rows of numbers.")
    return heading, lines


def _labelled(number: int, text: str) -> TextLine:
    if match := _LABEL.match(text):
        line = TextLine(number, text[match.end() :], _LABELS[match["label"][0].lower()])
        if not line.words or not all(map(has_words, line.words[-2:])):
            return line
    return TextLine(number, text, None)


def _is_prose(line: TextLine, neighbours: list[TextLine]) -> bool:
    """Whether this is a title or a note, and not a row with a mistake in it."""
    wordy = [has_words(word) for word in line.words]
    if 2 * sum(wordy) > len(wordy):
        return "|" not in line.text or all(wordy) or len(wordy) > 3
    if line.label or "|" in line.text or not any(wordy) or not line.words[0][0].isalpha():
        return False
    # "Gauss 2" above a table is a title, though it is as wide as a row.
    if wordy == [True, False] and all(other.number > line.number for other in neighbours):
        return True
    numbers = wordy.count(False)
    return wordy[0] and not any(numbers <= len(other.words) <= len(wordy) for other in neighbours)


def splitters(lines: list[TextLine]) -> list[Splitter]:
    """The ways in which these lines may be divided into cells, likeliest first."""
    text = "\n".join(line.text.rstrip("; ") for line in lines)
    if ";" in text and "[" not in text:
        return [partial(_split_at, ";")]
    if "," not in text:
        return [_split_at_spaces]
    commas = partial(_split_at, ",")
    if re.search(r"(?<!\d),|,(?!\d)", text):
        return [commas]
    spaced_decimals = re.search(r',\d+"? "?\S?\d+,', text)
    return [_split_at_spaces, commas] if spaced_decimals else [commas, _split_at_spaces]


def _split_at(separator: str, text: str) -> list[str]:
    text = re.sub(rf"(?:{separator} ?)?\|(?: ?{separator})?", separator, text)
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _split_at_spaces(text: str) -> list[str]:
    """``1 - x`` is one cell and ``1 -x`` is two. A leading bar leaves an empty one."""
    cells = []
    for part in text.split("|"):
        group: list[str] = []
        for word in re.findall(r'"[^"]*"|\S+', part):
            last = group[-1] if group else ""
            unfinished = last.endswith((*_OPERATORS, "√")) or last.count("(") > last.count(")")
            continues = word in _OPERATORS or word.startswith(tuple("*/^×÷⋅"))
            if group and (unfinished or continues) and len(last) <= MAX_LENGTH:
                group[-1] += f" {word}"
            else:
                group.append(word.strip("\"'"))
        cells += group or [""]
    return cells
