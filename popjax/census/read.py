"""`read_census`: from a file as it was saved to a `Census`."""

import math
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from popjax.census import names
from popjax.census.assemble import Reading, assemble
from popjax.census.cells import (
    Column,
    Sheet,
    find_column,
    is_missing,
    is_value,
    listed,
    named_column,
    tidy,
)
from popjax.census.census import Census
from popjax.census.counts import Numbers
from popjax.census.labels import check_no_repeats, filled_down, find_labels
from popjax.census.layout import DataTable, find_table
from popjax.census.sources import load, source_name
from popjax.census.times import (
    Times,
    check_agreement,
    preferred,
    read_times,
    time_columns,
)
from popjax.core.errors import PopjaxError

if TYPE_CHECKING:
    from popjax.census.sources import Source

Name = str | int
CensusLike: TypeAlias = "Census | Source"


def read_census(
    path: "Source",
    sheet: Name | None = None,
    time: Name | None = None,
    replicate: Name | Sequence[Name] | None = None,
    columns: Mapping[str, Name | Sequence[Name]] | None = None,
    *,
    treatment: Name | Sequence[Name] | None = None,
    stage: Name | None = None,
    count: Name | None = None,
    interval: float | None = None,
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Census:
    """Read counts over time from a CSV, TSV, space-separated or Excel file, or a DataFrame.

    Most files need no option. Where a file could be read in two ways, the error names the option
    that settles it. Print the result to see what was taken for what. A column or sheet is given
    by its name, or by its position from 0.

    Args:
        path: The file, or a DataFrame. It may have up to 20 MB and 2,000,000 cells.
        sheet: The worksheet, if several hold a census.
        time: The column of times or dates; or False if the rows are successive steps.
        replicate: The column, or columns, that say which population a row is from; False for none.
        columns: The column of each observable, such as {"L": "small larvae"}. A list of columns
            holds one replicate each. In a long table these are entries of the stage column.
        treatment: The column, or columns, of treatments; False for none.
        stage: In a long table, the column that says what each row counts; False for none.
        count: In a long table, the column of counts.
        interval: The time that is one step of a map; by default the census interval.
        missing: What stands for a missing count, besides an empty cell, NA and the like.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The encoding of a text file that is not UTF-8 or UTF-16, such as "cp1251".
    """
    _check_options(columns, interval, decimal, dayfirst, encoding)
    source, notes = source_name(path), list[str]()
    try:
        title, table = _choose_sheet(load(path, sheet, encoding, notes))
        source += f", sheet {title!r}" if title else ""
        notes += table.notes
        wanted = {name: _as_list(given) for name, given in (columns or {}).items()}
        roles = {"treatment": treatment, "replicate": replicate, "stage": stage}
        reading = _read(table, time, roles, count, wanted, _as_list(missing), decimal, dayfirst)
        return assemble(reading, source, interval, notes)
    except PopjaxError as error:
        raise PopjaxError(f"{source}: {error}") from None


def as_census(census: CensusLike) -> Census:
    """`census` itself, or what `read_census` makes of a path or a DataFrame."""
    return census if isinstance(census, Census) else read_census(census)


def example_census() -> Path:
    """The path of a simulated census of four flour-beetle cultures, to try things on.

    Its first lines give the model and the values that made it.
    """
    return Path(__file__).with_name("simulated_beetles.csv")


def _check_options(columns: Any, interval: Any, decimal: Any, dayfirst: Any, encoding: Any) -> None:
    mapping = isinstance(columns, Mapping) and all(map(_as_list, columns.values()))
    span = isinstance(interval, numbers.Real) and 0 < float(interval) < math.inf
    for name, value, valid, expected in (
        (
            "columns",
            columns,
            mapping,
            "a dict from observables to columns, such as {'L': 'Larvae'}",
        ),
        ("interval", interval, span, "a number greater than 0, in the unit of the times"),
        ("decimal", decimal, decimal in (".", ","), "'.' or ','"),
        ("dayfirst", dayfirst, isinstance(dayfirst, bool), "True or False"),
        ("encoding", encoding, isinstance(encoding, str), "a name such as 'cp1252'"),
    ):
        if value is not None and not valid:
            raise PopjaxError(f"{name} must be {expected}, not {value!r}.")


def _as_list(given: Any) -> list[Any]:
    if given is None or given is False:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _choose_sheet(sheets: dict[str, Sheet]) -> tuple[str, DataTable]:
    """The one sheet that holds a census. A faulty census counts, or another would be taken."""
    tables = {
        title: sheet
        for title, sheet in sheets.items()
        if sum(sum(map(is_value, row.cells)) > 1 for row in sheet.rows[:200]) > 1
    }
    likely = [title for title, sheet in tables.items() if len(tables) == 1 or _has_counts(sheet)]
    titles = likely or list(tables) or [title for title in sheets if sheets[title].rows]
    if len(titles) > 1:
        raise PopjaxError(
            f"The sheets {listed(titles, 20)} could each hold the census. "
            f"Choose one, as with sheet={titles[0]!r}."
        )
    title = titles[0] if titles else next(iter(sheets), "")
    return title, find_table(sheets.get(title, Sheet([])))


def _has_counts(sheet: Sheet) -> bool:
    try:
        table = find_table(sheet)
    except PopjaxError:
        return True
    if any(names.is_count(column.heading) and column.is_numeric for column in table.columns):
        return True
    try:
        timed = time_columns(table.columns, table.named)
    except PopjaxError:
        return False
    rest = [c for c in table.columns if c not in timed and not names.label_role(c.heading)]
    return any(column.is_numeric and not names.is_extra(column.heading) for column in rest)


def _read(
    table: DataTable,
    time: Name | None,
    roles: dict[str, Any],
    count: Name | None,
    wanted: dict[str, list[Name]],
    missing: list[Any],
    decimal: str | None,
    dayfirst: bool | None,
) -> Reading:
    """Give every column its role."""
    every = table.columns
    given = {
        role: [named_column(every, name) for name in _as_list(value)]
        for role, value in roles.items()
        if value is not None
    }
    counts = [named_column(every, name) for name in _as_list(count)]
    timed = [named_column(every, name) for name in _as_list(time)]
    claimed = [*timed, *counts, *(column for chosen in given.values() for column in chosen)]
    for column in {column for column in claimed if claimed.count(column) > 1}:
        raise PopjaxError(f"The column {column.name!r} is given for two roles. Choose one.")
    asked = [find_column(every, name) for listing in wanted.values() for name in listing]
    free = [column for column in every if column not in claimed and column not in asked]
    if time is None:
        timed = time_columns(free, table.named)

    # A row with nothing but a label or a remark is no census.
    numeric = [c for c in every if c.is_numeric and not names.label_role(c.heading)]
    telling = [*timed, *numeric, *(c for c in every if names.is_count(c.heading))]
    kept = [
        index
        for index in range(len(every[0].cells))
        if not all(is_missing(column.cells[index]) for column in telling)
    ]
    for column in {*every, *timed}:
        vars(column).update(vars(column.take(kept)))
    if len(kept) < 2:
        raise PopjaxError("There are fewer than two rows of counts. A census needs more.")

    markers = [tidy(x) if isinstance(x, str) else float(x) for x in missing]
    numbers = Numbers(numeric, table.separator, decimal, markers)
    candidates = _read_candidates(timed, table, numbers, dayfirst)
    steps = Column("row order", "", [0.0] * len(kept), every[0].rows)
    times = preferred(candidates or [Times(steps, np.arange(len(kept), dtype=float), "step")])
    # Other columns of times are no counts, though T may be.
    free = [
        c for c in free if c not in timed and (c.heading == "T" or not names.is_time(c.heading))
    ]
    if not candidates:
        # With no times every row would seem to repeat the first, and so show what the labels are.
        times = times._replace(values=np.zeros(len(kept)))
    labels = find_labels(free, times, given, numbers.notes)
    if not candidates:
        times = labels.times = times._replace(values=_positions(labels.of(*labels.columns)))
    wanted_here = [*free, *counts, *(column for column in asked if column not in timed)]
    rest = [column for column in every if column in wanted_here and column not in labels.values]
    check_agreement(times, candidates, labels.series())
    check_no_repeats(labels, rest)
    return Reading(table, labels, numbers, rest, counts[0] if counts else None, wanted)


def _read_candidates(
    timed: list[Column], table: DataTable, numbers: Numbers, dayfirst: bool | None
) -> list[Times]:
    """The times in each column that has them. One that has not matters only if it may be needed."""
    candidates, errors = [], []
    for column in timed:
        try:
            complete = filled_down(column, numbers.notes) if "" in column.cells else column
            unit = table.units.get(column.name, "")
            candidates.append(read_times(complete, unit, numbers, dayfirst))
        except PopjaxError as error:
            errors.append((column, error))
    varied = any(np.ptp(times.instants) > 0 for times in candidates)
    for column, refusal in errors:
        if not varied or column.is_numeric:
            raise refusal
    return candidates


def _positions(labels: list[str]) -> np.ndarray:
    """How many earlier rows have each row's label."""
    seen: dict[str, int] = {}
    positions = []
    for label in labels:
        positions.append(seen.get(label, 0))
        seen[label] = positions[-1] + 1
    return np.array(positions, dtype=float)
