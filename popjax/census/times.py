"""Finds the column of times and reads it."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from popjax.census import dates, names
from popjax.census.cells import (
    Cell,
    Column,
    counted_time,
    is_missing,
    listed,
    number,
    text,
)
from popjax.census.counts import Numbers
from popjax.census.time_parts import with_parts_joined
from popjax.core.errors import PopjaxError

_COMPACT_DATE = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_SEASON = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")
# The days that a spreadsheet shows as the years 1927 to 2119, and its day 0.
_SERIAL_DAYS = (10_000, 80_000)
_SERIAL_ORIGIN = 693_594


class Times(NamedTuple):
    """A column of times. For dates, `values` are ordinal days and `clock` the time within them."""

    column: Column
    values: np.ndarray
    unit: str | None
    clock: np.ndarray | None = None

    @property
    def instants(self) -> np.ndarray:
        return self.values if self.clock is None else self.values + self.clock


def time_columns(columns: Sequence[Column], named: bool, notes: list[str]) -> list[Column]:
    """The columns that could hold the time."""
    found = [c for c in columns if names.is_time(c.heading) and not all(map(is_missing, c.tally))]
    # Beside any other time, T is more likely a temperature.
    found = [column for column in found if column.heading != "T"] or found
    if found:
        return with_parts_joined(found, columns, notes)
    free = [c for c in columns if not names.is_count(c.heading)]
    free = [c for c in free if not names.label_role(c.heading) or "age" in names.words(c.heading)]
    if dated := [column for column in free if _mostly(column, _is_date_or_counted)]:
        return dated
    free = [c for c in free if c.is_numeric and not names.is_extra(c.heading)]
    # A column without a name, among others that have one, only numbers the rows.
    even = [c for c in sorted(free, key=lambda c: not c.heading) if _is_evenly_spaced(c)]
    if even or (not named and len(free) > 1 and (np.diff(_rough(free[0])) > 0).mean() > 0.8):
        return (even or free)[:1]
    raise PopjaxError(
        f"No column is clearly the time. Name one of {listed(c.name for c in columns)} with "
        "time=, or give time=False if the rows are successive steps with none skipped."
    )


def _is_date_or_counted(cell: object) -> bool:
    return isinstance(cell, str) and (dates.is_date(cell) or counted_time(cell) is not None)


def _mostly(column: Column, test: Callable[[Cell], bool]) -> bool:
    return 2 * column.count(test) > len(column.cells) - column.count(is_missing)


def _rough(column: Column) -> np.ndarray:
    values = [number(cell, "," if "," in str(cell) else ".") for cell in column.cells]
    return np.array([value for value in values if value is not None] + [math.inf])


def _is_evenly_spaced(column: Column) -> bool:
    values = _rough(column)
    distinct, repeats = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 3:
        return False
    # Small counts also fill a range, but some of them come up far more often than others.
    balanced = np.unique(repeats, return_counts=True)[1].max() >= 0.6 * len(distinct)
    gaps = np.unique(np.round(np.diff(distinct), 9), return_counts=True)[1]
    return bool(balanced and gaps.max() >= 0.75 * gaps.sum())


def read_times(column: Column, unit: str, numbers: Numbers, dayfirst: bool | None) -> Times:
    """The times in `column`. `unit` is what a row of units says of it."""
    found = _read_distinct(column.distinct(), unit, numbers, dayfirst)
    clock = None if found.clock is None else found.clock[column.coded]
    return Times(column, found.values[column.coded], found.unit, clock)


def _read_distinct(column: Column, unit: str, numbers: Numbers, dayfirst: bool | None) -> Times:
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            raise PopjaxError(column.fault(index, "leaves its counts without a time. Fill it in."))
    written = [text(cell) for cell in column.cells]
    seasons = [_SEASON.fullmatch(cell) for cell in written]
    if all(found and (int(found[2]) - int(found[1])) % 100 == 1 for found in seasons):
        return Times(column, np.array([float(cell[:4]) for cell in written]), "year")
    compact = [found for cell in written if (found := _COMPACT_DATE.fullmatch(cell))]
    if len(compact) == len(written):
        written = ["-".join(filter(None, found.groups())) for found in compact]
    if 2 * sum(map(dates.is_date, written)) > len(written):
        days, clock = dates.read_dates(written, dayfirst, column.fault, numbers.notes)
        return Times(column, days, "day", clock)

    counted = [counted_time(cell) for cell in column.cells]
    units = [names.time_unit(found[1]) if found else None for found in counted]
    stated = (
        names.time_unit(unit) or names.time_unit(column.heading) or next(filter(None, units), None)
    )
    bare = [found[0] if found else cell for found, cell in zip(counted, column.cells, strict=True)]
    mark = numbers.mark(dataclasses.replace(column, cells=bare))
    if all(units):
        stated = units[0]
    values = np.array([number(cell, mark) for cell in bare], dtype=float)
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        raise PopjaxError(
            column.fault(index, "is not a time. Write a number, or a date such as 2024-01-31.")
        )
    for index, own in enumerate(units):
        if own not in (None, stated):
            raise PopjaxError(column.fault(index, f"is not in {stated}s. Use one unit throughout."))
    if names.is_date(column.heading) and _SERIAL_DAYS[0] < values.min() < _SERIAL_DAYS[1]:
        numbers.notes.append("Dates are read as a spreadsheet's serial numbers of days.")
        return Times(column, np.floor(values) + _SERIAL_ORIGIN, "day", values % 1)
    return Times(column, values, stated)


def preferred(candidates: list[Times]) -> Times:
    """The plainest of several columns of times: numbers before dates, and days before steps."""

    def rank(times: Times) -> tuple:
        distinct = len(np.unique(times.instants))
        vague = times.unit in (None, "step")
        return distinct == 1, times.clock is not None, vague, -distinct, times.column.name

    return min(candidates, key=rank)


def check_agreement(chosen: Times, candidates: list[Times], series: np.ndarray) -> None:
    """Refuse to choose among columns of times unless they keep the same schedule."""

    def elapsed(times: Times) -> np.ndarray:
        means = np.bincount(series, times.instants) / np.bincount(series)
        return times.instants - means[series]

    own = elapsed(chosen)
    gap = np.diff(np.unique(chosen.instants)).min(initial=np.inf)
    for other in candidates:
        theirs = elapsed(other)
        if other is chosen or np.abs(theirs).max() < 1e-6:
            continue
        same_name = other.column.heading.casefold() == chosen.column.heading.casefold()
        slope = 1.0 if same_name else own @ theirs / (theirs @ theirs)
        if slope <= 0 or np.abs(own - slope * theirs).max() >= 0.4 * gap:
            raise PopjaxError(
                f"Both {chosen.column.name!r} and {other.column.name!r} could be the time, and "
                "they do not keep the same schedule. Choose one with time=; or, for a year and a "
                "part of it, list both."
            )
