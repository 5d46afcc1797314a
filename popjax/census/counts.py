"""Reads columns of numbers, deciding what their points and commas mean."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from popjax.census.cells import Cell, Column, is_missing, is_number, number, text
from popjax.core.errors import PopjaxError, warn

_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}


def _marked(column: Column) -> list[str]:
    """The distinct numbers that have a point or comma."""
    written = (cell for cell in column.tally if isinstance(cell, str))
    return [cell for cell in written if ("." in cell or "," in cell) and is_number(cell)]


def _votes(column: Column) -> Counter[str]:
    """For each decimal mark, how many numbers can be read with it alone."""
    votes: Counter[str] = Counter()
    for cell in _marked(column):
        for mark in ".,":
            if number(cell, _OTHER[mark]) is None:
                votes[mark] += column.tally[cell]
                break
    return votes


class Numbers:
    """The conventions of one file's numbers.

    Args:
        columns: Its columns of numbers, which are the evidence for the decimal mark.
        separator: What parts its cells, if it is a text file.
        decimal: The decimal mark, if the user gave it.
        missing: What else stands for a missing count.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        separator: str | None,
        decimal: str | None,
        missing: Sequence[Cell],
    ) -> None:
        self._columns, self._separator, self._given = columns, separator, decimal
        self._votes = {column: _votes(column) for column in columns}
        self._proven = self._proven_mark(columns)
        self._missing = {text(cell).casefold() for cell in missing}
        self.notes: list[str] = []

    def mark(self, column: Column) -> str:
        """The decimal mark of `column`."""
        marked = _marked(column)
        if self._given or not marked:
            return self._given or "."
        mark = self._proven_mark([column])
        mark = mark or self._unproven_mark(column, column.cells.index(marked[0]))
        if mark == ",":
            self._note("In numbers a comma is the decimal mark, and a point parts thousands.")
        elif any("," in cell for cell in marked):
            self._note("In numbers a comma parts thousands.")
        return mark

    def _proven_mark(self, columns: Sequence[Column]) -> str | None:
        """The decimal mark of most of the numbers that can be read in only one way."""
        votes = sum((self._votes.get(c) or _votes(c) for c in columns), Counter[str]())
        return None if not votes else "," if votes[","] > votes["."] else "."

    def _note(self, note: str) -> bool:
        new = note not in self.notes
        self.notes += [note] * new
        return new

    def _unproven_mark(self, column: Column, index: int) -> str:
        """The decimal mark of a column whose points or commas all have three digits after them."""
        sign = "." if "." in str(column.cells[index]) else ","
        alike = [c for c in self._columns if _marked(c) and not self._proven_mark([c])] or [column]
        cells = [cell for c in alike for cell in c.cells if is_number(cell)]
        whole = {n for cell in cells if sign not in text(cell) and (n := number(cell, sign))}
        small = [n for cell in cells if sign in text(cell) and (n := number(cell, sign))]
        # Among 557 and 870, 1.195 is surely 1195.
        dwarfed = bool(whole) and max(whole) > 3 * max(small, default=0)
        thousands = dwarfed and len(whole) >= 3 and max(whole) < 1000
        if self._proven and not (thousands and self._proven == sign):
            return self._proven
        if not self._proven and (thousands or (sign == "," and self._separator == ",")):
            return _OTHER[sign]
        fractional = not dwarfed and len(whole) <= len(small) / 4
        if sign == "." and fractional and self._separator in (",", " ", "\t"):
            note = "Numbers such as 1.234 are read as decimals; for thousands give decimal=','."
            if self._note(note) and self._separator == "\t":
                warn(note)
            return "."
        raise PopjaxError(
            column.fault(index, f"could have a decimal {_NAMES[sign]} or a thousands separator. ")
            + f"Give decimal={sign!r} for the first or decimal={_OTHER[sign]!r} for the second."
        )

    def counts(self, column: Column) -> np.ndarray:
        """The counts in `column`, with NaN for those that are missing."""
        return self._read(column, 0.0)

    def signed(self, column: Column) -> np.ndarray:
        """As `counts`, for a covariate, which may be negative."""
        return self._read(column, -math.inf)

    def _read(self, column: Column, least: float) -> np.ndarray:
        mark = self.mark(column)
        column, inverse = column.distinct(), column.coded
        values = np.full(len(column.cells), np.nan)
        for index, cell in enumerate(column.cells):
            if is_missing(cell) or (self._missing and text(cell).casefold() in self._missing):
                continue
            value = number(cell, mark)
            if value is None or not (value >= least and math.isfinite(value)):
                raise PopjaxError(column.fault(index, _why_not_a_count(cell, value, mark)))
            values[index] = value + 0.0
        return values[inverse]


def _why_not_a_count(cell: Cell, value: float | None, mark: str) -> str:
    if value is None and is_number(cell):
        return (
            f"is not a number if the decimal mark is a {_NAMES[mark]}. Correct it, or see decimal=."
        )
    if str(cell).startswith("="):
        return "is a formula with no saved result. Open the workbook, and save it again."
    cause = "is a negative count" if value is not None and value < 0 else "is not a number"
    return f"{cause}. Correct it, or give missing={text(cell)[:40]!r} if it stands for no count."
