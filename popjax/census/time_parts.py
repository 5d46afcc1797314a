"""Times that take several columns: a year with a month, a week, a day of the year or a season."""

import datetime
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from popjax.census import dates, names
from popjax.census.cells import (
    Cell,
    Column,
    filled_down,
    is_missing,
    is_value,
    listed,
    text,
)
from popjax.core.errors import PopjaxError, warn

_WHOLE = re.compile(r"[^\W\d_]*[ .]?(\d{1,4})")
_SEASON_COLUMNS = {"season", "quarter", "saison", "jahreszeit"}
_SEASONS = {"spring": 1, "summer": 2, "autumn": 3, "fall": 3, "winter": 4}
_MAX_SEASONS = 12

Pairs = list[tuple[int, Cell]]
Refusal = Callable[[tuple[int, Cell], str], PopjaxError]


def _whole(cell: Cell) -> int | None:
    """The number in 7, "W07" or "Q3"."""
    found = _WHOLE.fullmatch(text(cell))
    return int(found[1]) if found else None


def with_parts_joined(
    found: list[Column], others: Sequence[Column], notes: list[str], *, asked: bool = False
) -> list[Column]:
    """The columns of times in `found`, with a year and its parts made into one.

    Args:
        others: Columns among which a season may be.
        asked: Whether the user listed the columns, so that they need not look like parts.
    """
    parts = {names.time_unit(column.heading): column for column in found}
    if (year := parts.get("year")) is None:
        return found
    if "month" in parts:
        return _with_date(found, [parts[u] for u in ("year", "month", "day") if u in parts])
    rest = [column for column in found if column is not year]
    rest = rest or [c for c in others if set(names.words(c.heading)) & _SEASON_COLUMNS]
    if len(rest) != 1:
        return found
    part = rest[0]
    year, own = (filled_down(c, []) if "" in c.tally else c for c in (year, part))
    cells = list(zip(map(_whole, year.cells), own.cells, strict=True))
    pairs = [(y, p) for y, p in dict.fromkeys(cells) if y is not None and not is_missing(p)]
    unit = names.time_unit(part.heading)
    if not pairs or not (asked or _look_like_parts(pairs, part, unit)):
        return found
    if any(dates.is_date(text(cell)) for _, cell in pairs):
        return found

    def refuse(pair: tuple[int, Cell], what: str) -> PopjaxError:
        return PopjaxError(own.fault(cells.index(pair), f"is not {what}. Correct it."))

    if unit == "day":
        heading, times = "date", _days(pairs, refuse)
    elif unit == "week":
        heading, times = "week", _weeks(pairs, refuse, notes)
    else:
        heading, times = "year", _seasons(pairs, part.name, notes)
    joined = [times.get(pair, "") for pair in cells]  # type: ignore[arg-type]
    return [Column(f"{year.name} + {part.name}", heading, joined, year.rows)]


def _with_date(found: list[Column], used: list[Column]) -> list[Column]:
    cells = ["-".join(map(text, row)) for row in zip(*(c.cells for c in used), strict=True)]
    joined = Column(" + ".join(column.name for column in used), "date", list(cells), used[0].rows)
    if 2 * joined.count(is_value) > len(cells):
        return [joined, *(column for column in found if column not in used)]
    return found


def _look_like_parts(pairs: Pairs, part: Column, unit: str | None) -> bool:
    """Whether `part` starts again in each calendar year, as a count of elapsed time does not."""
    years, distinct = {year for year, _ in pairs}, {cell for _, cell in pairs}
    if min(years) < 1000 or len(years) < 2 or len(distinct) < 2:
        return False
    words = set(names.words(part.heading))
    if words & _SEASON_COLUMNS:
        return len(distinct) <= _MAX_SEASONS and len(pairs) > len(years)
    numbered = sorted((year, _whole(cell) or 0) for year, cell in pairs)
    numbers = [number for _, number in numbered]
    restarts = any(b <= a for a, b in itertools.pairwise(numbers))
    if unit == "day":
        return bool(words & {"doy", "julian", "year"}) and max(numbers) <= 366
    return unit == "week" and restarts and 1 <= min(numbers) <= max(numbers) <= 53


def _days(pairs: Pairs, refuse: Refusal) -> dict[tuple, Cell]:
    times: dict[tuple, Cell] = {}
    for year, cell in pairs:
        day = _whole(cell) or 0
        date = datetime.date(max(year, 2), 1, 1) + datetime.timedelta(min(day, 367) - 1)
        if date.year != year or year < 1000:
            raise refuse((year, cell), f"a day of the year {year}")
        times[year, cell] = date.isoformat()
    return times


def _weeks(pairs: Pairs, refuse: Refusal, notes: list[str]) -> dict[tuple, Cell]:
    weeks = {cell: _whole(cell) or 0 for _, cell in pairs}
    for pair in pairs:
        if not 1 <= weeks[pair[1]] <= 53:
            raise refuse(pair, "a week of the year, from 1 to 53")
    first, long_years = min(year for year, _ in pairs), {y for y, c in pairs if weeks[c] == 53}
    notes.append(
        f"Time 1 is week 1 of {first}. A year has 52 weeks, or 53 if its week 53 is in the table."
    )
    return {
        (year, cell): float(52 * (year - first) + sum(y < year for y in long_years) + weeks[cell])
        for year, cell in pairs
    }


def _seasons(pairs: Pairs, name: str, notes: list[str]) -> dict[tuple, Cell]:
    """Seasons divide the year evenly, so that each is one step of a map."""
    keys = {cell: names.label_key(text(cell)) for _, cell in pairs}
    numbered = {key: _whole(key) for key in keys.values()}
    if all(numbered.values()):
        order = sorted(numbered, key=lambda key: numbered[key] or 0)
    else:
        order = _order_of_seasons([(year, keys[cell]) for year, cell in pairs], name)
    notes.append(f"Each year is divided evenly into {listed(order, _MAX_SEASONS)}, in that order.")
    return {(year, cell): year + order.index(keys[cell]) / len(order) for year, cell in pairs}


def _order_of_seasons(pairs: list[tuple[int, str]], name: str) -> list[str]:
    by_year = defaultdict(list)
    for year, season in dict.fromkeys(pairs):
        by_year[year].append(season)
    seasons = {season for _, season in pairs}
    # Only the years with every season show their order.
    orders = {tuple(own) for own in by_year.values() if len(own) == len(seasons)}
    written = list(orders.pop()) if len(orders) == 1 else None
    if seasons <= _SEASONS.keys():
        northern = sorted(seasons, key=_SEASONS.__getitem__)
        from_winter = sorted(seasons, key=lambda season: _SEASONS[season] % 4)
        if written in (northern, from_winter) or (not written and northern == from_winter):
            return written or northern
    if not written:
        raise PopjaxError(
            f"The rows do not show in which order {listed(sorted(seasons))} come within a year. "
            f"Sort the rows by time, or number the entries of {name!r} from 1."
        )
    warn(
        f"Within a year the order is taken to be {listed(written)}, as in the rows. If that is "
        f"wrong, sort the rows by time, or number the entries of {name!r} from 1."
    )
    return written
