"""Dates as people write them, read the same way down a whole column."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from popjax.core.errors import PopjaxError

_MONTHS = {
    spelling: number
    for number, spellings in enumerate(
        (
            "jan january januar janvier enero",
            "feb february februar février febrero",
            "mar march mär märz mars marzo",
            "apr april avril abril",
            "may mai mayo",
            "jun june juni juin junio",
            "jul july juli juillet julio",
            "aug august août agosto",
            "sep sept september septembre septiembre",
            "oct october okt oktober octobre octubre",
            "nov november novembre noviembre",
            "dec december dez dezember décembre diciembre",
        ),
        start=1,
    )
    for spelling in spellings.split()
}
_CLOCK = re.compile(
    r"[ t](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|([-+])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_MONTH, _DAY = r"(?P<month>[^\W\d_]{3,10})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR, _LONG_YEAR = r"(?P<year>\d{4}|\d\d)", r"(?P<year>[12]\d{3})"
_EITHER_WAY = re.compile(rf"(?P<day>\d\d?)(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?{_YEAR}")
_FORMS = [
    _EITHER_WAY,
    re.compile(rf"{_LONG_YEAR}[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?"),
    re.compile(rf"{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}"),
    re.compile(rf"{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}"),
    re.compile(rf"{_LONG_YEAR}[-/ ]{_MONTH}(?:[-/ ]{_DAY})?"),
    re.compile(rf"{_MONTH}[-/, ]+{_LONG_YEAR}"),
    re.compile(rf"{_LONG_YEAR}[-/](?P<month>\d\d?)"),
    re.compile(rf"(?P<month>\d\d?)[-/]{_LONG_YEAR}"),
]


class _Written(NamedTuple):
    year: int
    month: int
    day: int
    #: The time of day and the zone's lead on UTC, in days.
    clock: float
    zone: float
    #: What parts the numbers if day and month could be either way round, and otherwise "".
    mark: str


def month_number(written: str) -> int | None:
    return int(written) if written.isdecimal() else _MONTHS.get(written.casefold())


def _split(cell: str) -> _Written | None:
    cell, clock, zone = _WEEKDAY.sub("", cell[:64].casefold()), 0.0, 0.0
    if timed := _CLOCK.search(cell):
        hour = int(timed[1]) % 12 + 12 * (timed[4] == "pm") if timed[4] else int(timed[1])
        clock = (hour + int(timed[2]) / 60 + float(timed[3] or 0) / 3600) / 24
        if timed[5]:
            zone = int(timed[5] + "1") * (int(timed[6]) + int(timed[7] or 0) / 60) / 24
        cell = cell[: timed.start()]
    for form in _FORMS:
        if (found := form.fullmatch(cell)) and (month := month_number(found["month"])) is not None:
            parts = found.groupdict()
            day, mark = int(parts.get("day") or 1), parts.get("mark", "")
            return _Written(int(parts["year"]), month, day, clock, zone, mark)
    return None


def is_date(cell: str) -> bool:
    return not cell.isdecimal() and _split(cell) is not None


def _full_years(years: list[int]) -> list[int]:
    """Years of two digits, in the centuries that keep them closest together."""
    short = sorted({year for year in years if year < 100})
    if not short:
        return years
    first = short[int(np.argmax(np.diff(short, prepend=short[-1] - 100)))]
    start = first + (2000 if first < 50 else 1900)
    return [year if year >= 100 else start + (year - first) % 100 for year in years]


def _ordinal(year: int, month: int, day: int) -> float:
    try:
        return float(datetime.date(year, month, day).toordinal())
    except ValueError:
        return np.nan


def read_dates(
    cells: Sequence[str],
    dayfirst: bool | None,
    fault: Callable[[int, str], str],
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The day of each date as `datetime.date.toordinal` gives it, and the UTC time within it."""
    written = []
    for index, cell in enumerate(cells):
        if (parts := _split(cell)) is None:
            raise PopjaxError(
                fault(index, "is not a date, as the others are. Write it as they are.")
            )
        written.append(parts)
    dated = list(zip(_full_years([parts.year for parts in written]), written, strict=True))
    readings = {
        True: np.array([_ordinal(year, w.month, w.day) for year, w in dated]),
        False: np.array(
            [_ordinal(year, *((w.day, w.month) if w.mark else w[1:3])) for year, w in dated]
        ),
    }
    if dayfirst is None and any(w.mark for w in written):
        dayfirst = _day_comes_first(written, readings, fault)
        notes.append(f"Dates are read with the {'day' if dayfirst else 'month'} first.")
    days = readings[bool(dayfirst)]
    for index in np.flatnonzero(np.isnan(days)).tolist():
        order = f" with the {'day' if dayfirst else 'month'} first" if written[index].mark else ""
        raise PopjaxError(fault(index, f"is not a date{order}. Correct it, or check dayfirst=."))
    return days, np.array([w.clock - w.zone for w in written])


def _day_comes_first(
    written: list[_Written], readings: dict[bool, np.ndarray], fault: Callable[[int, str], str]
) -> bool:
    # A spreadsheet set to the other order turns the dates that it can, and leaves the rest as text.
    turned = [index for index, w in enumerate(written) if not w.mark]
    if turned and all(written[index].day <= 12 for index in turned):
        raise PopjaxError(
            fault(turned[0], "is not written like the other dates, so a spreadsheet may have ")
            + "swapped its day and month. Check it, then give dayfirst=True or dayfirst=False."
        )
    failures = {order: np.isnan(days).sum() for order, days in readings.items()}
    if failures[True] != failures[False]:
        return bool(failures[True] < failures[False])
    differing = np.flatnonzero(readings[True] != readings[False])
    # Nobody puts the month first between points.
    if failures[True] or not len(differing) or all(w.mark in ("", ".") for w in written):
        return True
    raise PopjaxError(
        fault(differing[0], "could have the day or the month first, and no other date settles it. ")
        + "Give dayfirst=True or dayfirst=False."
    )
