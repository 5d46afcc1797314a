"""Cells, rows and columns, each of which remembers where in the file it came from."""

import dataclasses
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from popjax.census import dates, names
from popjax.core.errors import PopjaxError, unknown_name

#: Text as it was typed, or a number that a workbook or DataFrame already held as one.
Cell = str | float

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
_CELLS_REMEMBERED = 65536
_DIGIT = re.compile(r"\d")
_MISSING = frozenset(
    ["", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nd", "n.d."]
) | {"null", "none", "missing"}
_TIDY = (
    dict.fromkeys([0, 0x1A, 0x200B, 0x200E, 0x200F, 0xFEFF])
    | {0x2212: "-", 0x2019: "'", 0xFF0C: ",", 0xFF0E: "."}
    | {0xFF10 + digit: str(digit) for digit in range(10)}
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SPELT_OUT = re.compile(r"\d+[.,](0+|\d+[eE][-+]?\d\d?)")
_COUNTED_TIME = re.compile(r"([^\W\d_]+)?[ _.=]*(-?\d+(?:[.,]\d+)?) ?([^\W\d_]+)?")


def too_large(what: str) -> PopjaxError:
    return PopjaxError(
        f"{what}, and a census may have up to {MAX_BYTES // 10**6} MB and {MAX_CELLS:,} cells. "
        "Keep only the rows and columns to be fitted."
    )


def tidy(typed: str) -> str:
    """`typed` without invisible characters, and with single plain spaces."""
    if not (typed.isascii() and typed.isprintable()):
        typed = unicodedata.normalize("NFC", typed.translate(_TIDY))
    return " ".join(typed.split())


@functools.lru_cache(maxsize=_CELLS_REMEMBERED)
def text(cell: Cell) -> str:
    """A cell as a name or label, the same for 2, 2.0 and "2.0"."""
    if isinstance(cell, str) and _SPELT_OUT.fullmatch(cell):
        cell = float(cell.replace(",", "."))
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def number(cell: Cell, decimal: str) -> float | None:
    """The value of a cell if `decimal` is the decimal mark, or None if it then has none."""
    if not isinstance(cell, str) or cell.replace(decimal, "", decimal == ".").isdecimal():
        return float(cell)
    if not (found := _NUMBER[decimal].fullmatch(cell)):
        return None
    return float((cell.replace(found[1], "") if found[1] else cell).replace(",", "."))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    if not isinstance(cell, str) or cell.replace(".", "", 1).isdecimal():
        return True
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def counted_time(cell: Cell) -> tuple[str, str] | None:
    """The number and the word of a time written as "week 2", "t0" or "14 days"."""
    found = _COUNTED_TIME.fullmatch(cell) if isinstance(cell, str) else None
    if not found or bool(found[1]) == bool(found[3]):
        return None
    word = found[1] or found[3]
    return (found[2], word) if names.is_time(word) or names.time_unit(word) else None


@functools.lru_cache(maxsize=_CELLS_REMEMBERED)
def is_value(cell: Cell) -> bool:
    """Whether a cell is a number, a date or a time, as against a name, a note or a gap."""
    if isinstance(cell, str) and not _DIGIT.search(cell):
        return False
    return is_number(cell) or dates.is_date(str(cell)) or counted_time(cell) is not None


@functools.lru_cache(maxsize=_CELLS_REMEMBERED)
def is_text(cell: Cell) -> bool:
    return not is_value(cell) and not is_missing(cell)


class Row(NamedTuple):
    """A row that is not empty, with its number in the file."""

    number: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def at(self, position: int) -> Cell:
        return self.cells[position] if position < len(self.cells) else ""


@dataclasses.dataclass
class Sheet:
    """The rows of a file, worksheet or DataFrame.

    Attributes:
        separator: What parted the cells of a text file, with " " for any run of spaces.
        header: The rows of names, if the source keeps them apart from the data.
    """

    rows: list[Row]
    separator: str | None = None
    header: list[Row] | None = None


@dataclasses.dataclass(eq=False)
class Column:
    """One column of the data.

    Attributes:
        name: What messages and options call it. No other column has the same.
        heading: What the header says of it: possibly nothing, or the same as of another column.
        group: What a row above the header says of it, if it takes that to tell columns apart.
        origins: The name of the file's column that each cell came from, if not this one.
    """

    name: str
    heading: str
    cells: list[Cell]
    rows: list[int]
    group: str = ""
    origins: list[str] | None = None

    def where(self, index: int) -> str:
        name = self.origins[index] if self.origins else self.name
        place = name if re.fullmatch(r"column \d+", name) else f"column {name!r}"
        return f"row {self.rows[index]}, {place}"

    def fault(self, index: int, what: str) -> str:
        """A message about one cell."""
        cell = self.cells[index]
        shown = "The empty cell" if cell == "" else f"The value {text(cell)[:40]!r}"
        return f"{shown} in {self.where(index)} {what}"

    def take(self, indices: Sequence[int]) -> Self:
        return dataclasses.replace(
            self,
            cells=[self.cells[i] for i in indices],
            rows=[self.rows[i] for i in indices],
            origins=self.origins and [self.origins[i] for i in indices],
        )

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, and no more text than numbers."""
        numbers = self.count(is_number)
        return numbers > 0 and 2 * numbers >= len(self.cells) - self.count(is_missing)

    def count(self, test: Callable[[Cell], bool]) -> int:
        """How many cells pass `test`, which is asked once of each distinct cell."""
        return sum(number for cell, number in self.tally.items() if test(cell))

    @functools.cached_property
    def tally(self) -> Counter[Cell]:
        return Counter(self.cells)

    @functools.cached_property
    def coded(self) -> np.ndarray:
        """For each cell, the position of its entry in `tally`."""
        positions = {cell: position for position, cell in enumerate(self.tally)}
        return np.fromiter(map(positions.__getitem__, self.cells), int, len(self.cells))

    def distinct(self) -> Self:
        """The first cell with each entry, in the order of `tally`."""
        return self.take(np.unique(self.coded, return_index=True)[1].tolist())

    def keep(self, indices: Sequence[int]) -> None:
        """Drop every other cell, in place."""
        if len(indices) < len(self.cells):
            self.__dict__ = vars(self.take(indices))


def filled_down(column: Column, notes: list[str]) -> Column:
    """`column` with each entry repeated below, if it is written only at the head of each block."""
    heads = [index for index, cell in enumerate(column.cells) if cell != ""]
    if not heads or heads[0] != 0 or np.diff([*heads, len(column.cells)]).min() < 2:
        return column
    notes.append(f"Empty cells in {column.name!r} repeat the entry above them.")
    above = np.searchsorted(heads, np.arange(len(column.cells)), side="right") - 1
    return dataclasses.replace(column, cells=[column.cells[heads[block]] for block in above])


def listed(items: Iterable[object], most: int = 8) -> str:
    """Some names or numbers for a message, cut short if there are many."""
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def find_column(columns: Sequence[Column], name: object) -> Column | None:
    """The column that a user means by `name`, if there is one."""
    typed = tidy(str(name))
    for found in (
        [column for column in columns if column.name == typed],
        [column for column in columns if names.words(column.name) == names.words(typed)],
        [column for column in columns if column.heading.casefold() == typed.casefold()],
    ):
        if len(found) > 1:
            raise PopjaxError(
                f"{name!r} could be any of {listed(c.name for c in found)}. Name one."
            )
        if found:
            return found[0]
    if type(name) is int and 0 <= name < len(columns):
        return columns[name]
    return None


def named_column(columns: Sequence[Column], name: object) -> Column:
    if column := find_column(columns, name):
        return column
    raise PopjaxError(unknown_name("column", name, (c.name for c in columns), "The table"))


def summands(columns: Sequence[Column], name: object) -> list[Column]:
    """The column called `name`, or the several in a name such as "Males + Females"."""
    if isinstance(name, str) and "+" in name and not any(c.name == tidy(name) for c in columns):
        # A class such as "3+" has a plus of its own.
        parts = name.split(" + " if " + " in name else "+")
        if all(part.strip() for part in parts):
            return [named_column(columns, part) for part in parts]
    return [named_column(columns, name)]
