"""Tableau files laid out as a table: text, CSV, Markdown, LaTeX and printed matrices."""

import csv
import re
from typing import Any, NamedTuple

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import MAX_LENGTH, TYPESET, has_words, respell
from irkpetsc.schemes.files.draft import TOO_LARGE, LineError, Row, Written, assemble, sums_to
from irkpetsc.schemes.tableau import MAX_STAGES, Tableau

# No comment starts in 25%, in the fraction 1//2, or in a spreadsheet's #DIV/0! and #N/A.
_COMMENT = r'^"?[%!]|^//|(?:^")?#(?![A-Z/0]+[!?]|N/A)|(?<= )(?:!|%(?! ?(?:[,;|"]|$))|//(?! ?\d+\b))'
_NO_CONTENT = r'[-=_+*~:|.,;"\[\] \u2500-\u257f]*|(>|octave\S*)>+ ?\w*'
_LABEL = (
    r'(?i)[ ,;|]*+"?(?:(?P<A>a\d*)|(?P<other>b_?(?:hat|star|\^?\*|\u0302))|(?:(?P<b>b|weights)'
    r'|(?P<c>c|nodes))(?:_[ij])?(?:\^?t|ᵀ)?)"?(?: ?[:=] ?[,;]?| ?[,;|]| |$)'
)
_ARRAY = (
    r"(?s)(?:\\left[(\[]\s*)?\\begin\{(?:(?:array|tabular)\}\s*\{(?:[^{}]|\{[^{}]*\})*|\w*matrix)\}"
    r"(.*?)\\end\{\w+\}(?:\s*\\right[])])?(\^\{?(?:T|\\top)\}?)?"
)
_MARKUP = {
    r"[│┃║¦∣]": "|",
    r"(?m)(?<![\w)])\*\*(\S[^*\n]*)\*\*|\{(,)\}|(?<=^[Abc] =) \d+×\d+$": r"\1\2",
    r"\\(?:hat|widehat|tilde) ?\{?b\}?": "bhat",
    r"\\(begin|end|label|cline|[hv]?phantom|rule\{.*?\})\{.*?\}|\\(left|right)\b\.?|[$`]": "",
    r"\\([][()!,;: ]|(hline|toprule|midrule|bottomrule|displaystyle|q?quad|centering)\b)": " ",
    r"(?m)^# name: (\w+)\n# type: (?:matrix|scalar)?": r"\1 =\n",  # Octave's own files
}
_Parts = tuple[list[Row], Row, Row | None]


class _Line(NamedTuple):
    number: int
    text: str
    label: str | None


class _TableRow(NamedTuple):
    cells: Row
    indent: int  # The number of empty cells that stood on its left.
    barred: bool


def read_table(text: str, name: str, code: str = "") -> Tableau:
    """The tableau in a table, if it has one reading only. No title or note may match ``code``."""
    heading, lines = _Line(0, "", None), _lines(text, not code)
    is_barred, notes = any("|" in line.text for line in lines), []
    while lines and (lines[0].label == "other" or _is_prose(lines[0], lines[1:2], is_barred)):
        notes += [heading := lines.pop(0)] * bool(code)
    while lines and _is_prose(lines[-1], lines[-2:-1], is_barred):
        notes.append(lines.pop())
    for number, note, _ in notes:
        if re.match(code or r"[\^'ᵀ]|\W*[Abc]\b\S* ?[-+*/]?=", note):
            raise LineError(number, f"{note[:40]!r} is not understood here.")
    readings, errors = set(), []
    for separator in _separators("\n".join(line.text.rstrip("; ") for line in lines)):
        titles = [_title(cell) for cell in _split(heading.text, separator) if cell]
        try:
            readings.add(assemble(*_parts(_blocks(lines, separator), titles), name))
        except InputError as error:
            errors.append(error)
    if len(readings) > 1:
        line = next(line.number for line in lines if "," in line.text)
        raise LineError(line, "the comma may separate entries or mark decimals. Use points.")
    if not readings:
        wordy, hint = _wordy(heading.text), f" Line {heading.number} was taken as a title."
        raise InputError(f"{errors[0]}{hint if 2 * sum(wordy) <= len(wordy) > 0 else ''}")
    return readings.pop()


def _lines(text: str, has_notes: bool) -> list[_Line]:
    """The lines that hold something, less markup, comments and labels."""
    if "\\begin" in text:
        text = re.sub(_ARRAY, _latex_rows, re.sub(r"(?<!\\)%.*", "", text))
    # Where A stands above its rows, so may other names: what follows those is passed over.
    in_blocks = re.search(r"(?mi)^A *[:=]? *$", text := respell(text, _MARKUP)) and has_notes
    lines: list[_Line] = []
    for number, whole in enumerate(text.split("\n"), start=1):
        for part in whole.split("\0"):
            part = respell(re.split(_COMMENT, " ".join(part.split()))[0], TYPESET).strip()
            if len(lines) > 1000 or len(part) > (MAX_STAGES + 2) * MAX_LENGTH:
                raise LineError(number, TOO_LARGE)
            wordy = _wordy(part[label.end() :]) if (label := re.match(_LABEL, part)) else []
            if label and 2 * sum(wordy) <= len(wordy) and not all(wordy[-2:] or [False]):
                lines.append(_Line(number, part[label.end() :].strip(), label.lastgroup))
            elif in_blocks and re.fullmatch(r"(?!A\b|pi)[^\W\d]\w* ?(=.*|:|)", part):
                lines.append(_Line(number, "", "other"))
            elif not re.fullmatch(_NO_CONTENT, part):
                lines.append(_Line(number, part, None))
    return lines


def _latex_rows(array: re.Match[str]) -> str:
    """Cells between semicolons. A null ends a row, so that lines keep their numbers."""
    rows = re.split(r"\\\\(?:\[[^]]*\])?", re.sub(r"\\;|~|\\hline", " ", array[1]))
    text = "\0" + "\n" * array.string.count("\n", array.start(), array.start(1))
    for row in rows:
        text += "\n" * row.rstrip().count("\n") + row.replace("\n", " ").replace("&", ";") + ";\0"
        text += "\n" * row[len(row.rstrip()) :].count("\n")
    return text + (array[2] or "" if "&" in array[1] and rows[1:] else "")


def _wordy(text: str) -> list[bool]:
    return [*map(has_words, re.findall(r'[^\s,;|"\[\]]+', text))]


def _is_prose(line: _Line, neighbours: list[_Line], is_barred: bool) -> bool:
    """Whether this is a title or a note, and not a row with a mistake in it."""
    if 2 * sum(wordy := _wordy(line.text)) > len(wordy):
        return "|" not in line.text or all(wordy) or len(wordy) > 3
    if line.label or "|" in line.text or not any(wordy):
        return False
    # "Gauss 2" above a table is a title, though it is as wide as a row.
    is_title = wordy == [True, False] and all(other.number > line.number for other in neighbours)
    fits = any(wordy.count(False) <= len(_wordy(x.text)) <= len(wordy) for x in neighbours)
    is_word = wordy[0] and line.text.lstrip(',;" ')[0].isalpha()
    return is_barred or (is_word and (is_title or not fits))


def _separators(text: str) -> str:
    """What may divide these lines into cells, likeliest first."""
    if ";" in text and "[" not in text:
        return ";"
    if "," not in text or re.search(r"(?<!\d),|,(?!\d)", text):
        return "," if "," in text else " "
    return " ," if re.search(r',\d+"? "?\S?\d+,', text) else ", "


def _split(text: str, separator: str) -> list[str]:
    """Between spaces, ``1 - x`` is one cell and ``1 -x`` two. A leading bar leaves an empty one."""
    if separator == " ":
        within_cell = r"(?<=[-+*/^√]) | (?=[-+] |[*/^]|[^(]{0,99}\)|[^{]{0,99}\})"
        text = re.sub(within_cell, "\t", text.strip())
    text = re.sub(rf"(?:{separator} ?)?\|(?: ?{separator})?", separator, text)
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=separator != " "), [])
    return [cell.replace("\t", " ").strip().strip("'") for cell in cells]


def _blocks(lines: list[_Line], separator: str) -> dict[str | None, list[_TableRow]]:
    """The rows under each label. Within square brackets a semicolon ends a row."""
    bracketed = any("[" in line.text for line in lines)
    blocks: dict[str | None, list[_TableRow]] = {}
    label, factor, resumed = None, "", iter(blocks.get(None, []))
    for number, text, new_label in lines:
        if new_label in ("b", "c") and new_label in blocks:
            raise LineError(number, f"{new_label} is given twice. Keep one.")
        label, factor = (new_label, "") if new_label else (label, factor)
        rows, text = blocks.setdefault(label, []), text.rstrip("; ")
        if re.search(r"[^][ ;,] *\[|\] *[^][ ;,]", text) or (text[:2] == "- " and not rows):
            raise LineError(number, "a dash or a factor stands outside the rows of numbers.")
        # MATLAB and Octave print a common factor first, and a wide matrix in several pieces.
        if not rows and re.fullmatch(r"[-+.\de/]+ \*", text):
            factor, text = text, ""
        if re.fullmatch(r"Columns? \d+( (through|and) \d+)?:?", text):
            resumed, text = iter([*rows]), ""
        barred = text.count("|") == 1 and not text.startswith("|")
        for part in re.split(r"[;\]]", text.replace("[", " ")) if bracketed else [text]:
            cells = _split(part, separator) if label != "other" else []
            filled = [j for j, cell in enumerate(cells) if cell]
            if len(filled) > MAX_STAGES + 2 or len(rows) > 3 * MAX_STAGES:
                raise LineError(number, TOO_LARGE)
            if filled:
                if not (row := next(resumed, None)):
                    rows.append(row := _TableRow([], 0 if bracketed else filled[0], barred))
                kept = cells[filled[0] : filled[-1] + 1]
                row.cells.extend(Written(f"{factor}({x})" if factor else x, number) for x in kept)
    return blocks


def _parts(blocks: dict[str | None, list[_TableRow]], titles: list[str]) -> _Parts:
    above, body = blocks.get(None, []), blocks.get("A", [])
    # Above a square A, its number of stages may head one line of numbers.
    is_square = "b" in blocks and {len(row.cells) for row in body} == {len(body)}
    is_count = is_square and [row.cells[0].text for row in above] == [str(len(body))]
    if not (body := body if is_count else above + body):
        raise InputError("it holds no rows of numbers for A.")
    b, c = ([x for row in blocks[k] for x in row.cells] if k in blocks else None for k in "bc")
    of_A = [j for j, title in enumerate(titles) if re.fullmatch(r"ai?\d\d?", title)]
    of_A.sort(key=lambda j: int(titles[j].lstrip("ai")))
    is_usual = of_A == [*range(titles[:1] == ["c"], len(titles))]
    if not is_usual and (of_A[1:] or (of_A and {"b", "c"} & {*titles})):
        return _by_columns(body, titles, of_A, b, c)
    b, indent = (b, 0) if b else _weights(body)
    if odd := next((row.cells[0] for row in body if row.indent != body[0].indent), None):
        raise LineError(odd.line, "this row starts in another column than the first. Fill it in.")
    A, stages = [row.cells for row in body], len(b) // (1 + (len(b) == 2 * len(body)))
    has_c = indent > body[0].indent or 2 * sum(len(row) > stages for row in A) >= len(A)
    has_c = any(len(row) != stages for row in A) and (has_c or _first_column_sums(body))
    if c is None and (has_c or any(row.barred for row in body)):
        return [row[1:] for row in A], b, [row[0] for row in A]
    return A, b, c


def _by_columns(rows: list[_TableRow], titles: list[str], of_A: list[int], *b_c: Any) -> _Parts:
    """One row a stage, with b as a column or the last row. Other columns are passed over."""
    (b, c), place = b_c, {title: titles.index(title) for title in "bc" if title in titles}
    if b := b or ("b" not in place and rows.pop().cells):
        b = [cell for cell in b if cell.text and not has_words(cell.text)]
        b = [b[sorted(of_A).index(j)] for j in of_A] if len(b) == len(of_A) else b
    needed = max([*of_A, *place.values()])
    for cells, indent, _ in rows:
        if not needed < len(cells) <= len(titles) or indent != rows[0].indent:
            raise LineError(cells[0].line, f"{len(titles)} columns have titles, not {len(cells)}.")
    column = {title: [row.cells[j] for row in rows] for title, j in place.items()}
    A = [[row.cells[j] for j in of_A] for row in rows]
    return A, b or column.get("b", []), column.get("c", c)


def _title(text: str) -> str:
    names = {r"\*|\u0302": "star", r"[\W_]": "", "^(b[ij]|weights?)$": "b", "^(c[ij]|nodes?)$": "c"}
    return respell(text.lower(), names)


def _weights(body: list[_TableRow]) -> tuple[Row, int]:
    """Take b and its indent off the end of the table, less any number in the corner below c."""
    cells, indent, barred = body.pop()
    is_pair = body[1:] and body[-1][1:] == (indent, barred) and len(cells) - barred == len(body) - 1
    if is_pair and (barred or indent > body[0].indent or len(body[0].cells) != len(cells)):
        return body.pop().cells[barred:] + cells[barred:], indent
    level = not body or indent == body[0].indent
    if not body or (level and len(cells) == len(body[0].cells) == len(body) + 2):
        raise LineError(cells[0].line, "the table ends here, but a row of weights b must follow A.")
    has_corner = level and len(cells) == len(body) + 1 and (barred or _first_column_sums(body))
    return cells[has_corner:], indent


def _first_column_sums(rows: list[_TableRow]) -> bool:
    return all(sums_to(row.cells[1:], row.cells[0]) for row in rows)
