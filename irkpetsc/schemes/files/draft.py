"""A tableau as it stands in a file: text, with the line that each piece came from."""

from __future__ import annotations

from dataclasses import dataclass

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.arithmetic import evaluate
from irkpetsc.schemes.tableau import MAX_COEFFICIENT, MAX_STAGES, Tableau, entries


class LineError(InputError):
    """A fault on one line of a file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@dataclass(frozen=True)
class Entry:
    text: str
    line: int

    def number(self, place: str) -> float:
        """The value of the text. ``place`` names the cell in an error."""
        if not self.text.strip():
            raise LineError(self.line, f"{place} is empty. Write 0 if it is zero.")
        try:
            value = evaluate(self.text)
        except InputError as error:
            shown = self.text if len(self.text) <= 40 else self.text[:40] + "..."
            raise LineError(self.line, f"{place} is {shown!r}: {error}") from None
        if abs(value) > MAX_COEFFICIENT:
            raise LineError(
                self.line, f"{place} is {value:g}, beyond the limit of {MAX_COEFFICIENT:g}."
            )
        return value


@dataclass(frozen=True)
class Row:
    cells: tuple[Entry, ...]
    line: int

    def __len__(self) -> int:
        return len(self.cells)

    def numbers(self, label: str) -> list[float]:
        return [cell.number(f"entry {j} of {label}") for j, cell in enumerate(self.cells, start=1)]


@dataclass(frozen=True)
class Draft:
    A: tuple[Row, ...]
    b: Row
    c: Row | None = None
    name: str | None = None

    def tableau(self, default_name: str) -> Tableau:
        stages = len(self.b)
        if not 1 <= stages <= MAX_STAGES:
            raise LineError(
                self.b.line, f"b has {entries(stages)}; a tableau has 1 to {MAX_STAGES} stages."
            )
        b = self.b.numbers("b")
        A = [self._numbers(row, f"row {i} of A") for i, row in enumerate(self.A[:stages], start=1)]
        if len(self.A) != stages:
            raise LineError(
                self.b.line, f"b has {entries(stages)}, but A is {len(self.A)} by {stages}."
            )
        c = None if self.c is None else self._numbers(self.c, "c")
        return Tableau(A, b, c, default_name if self.name is None else self.name)

    def _numbers(self, row: Row, label: str) -> list[float]:
        if len(row) != len(self.b):
            raise LineError(row.line, f"{label} has {entries(len(row))}, but b has {len(self.b)}.")
        return row.numbers(label)
