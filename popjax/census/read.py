"""`read_census`: from a file as it was saved to a `Census`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from popjax.census import names
from popjax.census.assemble import Reading, assemble
from popjax.census.cells import (
    Column,
    Sheet,
    filled_down,
    find_column,
    is_missing,
    is_value,
    listed,
    named_column,
    summands,
    tidy,
)
from popjax.census.census import Census, column_names, with_columns
from popjax.census.counts import Numbers
from popjax.census.labels import check_no_repeats, find_labels
from popjax.census.layout import DataTable, find_table
from popjax.census.options import READ_OPTIONS, Name, Names, ReadOptions, as_list
from popjax.census.reshape import select_rows, times_down
from popjax.census.sources import load, source_name
from popjax.census.time_parts import with_parts_joined
from popjax.census.times import (
    Times,
    check_agreement,
    preferred,
    read_times,
    time_columns,
)
from popjax.core.errors import PopjaxError, check_choice

if TYPE_CHECKING:
    from popjax.census.sources import Source

CensusLike: TypeAlias = "Census | Source"


def read_census(
    path: "Source",
    sheet: Name | None = None,
    time: Names | None = None,
    replicate: Names | None = None,
    columns: Mapping[str, Names] | None = None,
    *,
    treatment: Names | None = None,
    stage: Name | None = None,
    count: Name | None = None,
    interval: float | None = None,
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    where: Mapping[Name, object] | None = None,
) -> Census:
    """Read counts over time from a text file, a workbook, an R data file or a DataFrame.

    Most files need no option. Where a file could be read in two ways, the error names the option
    that settles it. Print the result to see what was taken for what. A column or sheet is given
    by its name, or by its position from 0.

    Args:
        path: The file, or a DataFrame. It may have up to 20 MB and 2,000,000 cells.
        sheet: The worksheet, or the data frame of an R file, if several hold a census.
        time: The column of times or dates; a year and a part of it, such as ["Year", "Week"]; or
            False if the rows are successive steps.
        replicate: The column, or columns, that say which population a row is from; False for none.
        columns: The column of each observable, such as {"L": "small larvae"}. A list of columns
            holds one replicate each. In a long table these are entries of the stage column. Either
            side may be a sum: {"A": "Males + Females", "L + P": "Immatures"}. It also names the
            column of a covariate.
        treatment: The column, or columns, of treatments; False for none.
        stage: In a long table, the column that says what each row counts; False for none.
        count: In a long table, the column of counts.
        interval: The time that is one step of a map; by default the census interval.
        missing: What stands for a missing count, besides an empty cell, NA and the like.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The encoding of a text file that is not UTF-8 or UTF-16, such as "cp1251".
        where: The rows to read, such as {"Species": "hare"} or {"Site": [1, 2]}.
    """
    options = ReadOptions(
        *(sheet, time, replicate, columns, treatment, stage, count),
        *(interval, missing, decimal, dayfirst, encoding, where),
    )
    return _read_source(path, options, strict=True)


def as_census(census: CensusLike, reading: Mapping[str, Any] | None = None) -> Census:
    """A census for a model to be matched to, so that only the columns it needs can refuse it.

    Args:
        census: A `Census`, or what `read_census` takes.
        reading: Options of `read_census`.
    """
    reading = {name: value for name, value in (reading or {}).items() if value is not None}
    for name in reading:
        check_choice("option", name, READ_OPTIONS, "read_census")
    options = ReadOptions(**reading)
    if not isinstance(census, Census):
        return _read_source(census, options, strict=False)
    for name in reading.keys() - {"columns"}:
        raise PopjaxError(
            f"{census.source} has been read already. Give {name}= to read_census, or pass the "
            "file itself in place of the census."
        )
    known = [Column(name, name, [], []) for name in column_names(census)]
    given = {
        name: [[column.name for column in summands(known, each)] for each in chosen]
        for name, chosen in options.wanted.items()
    }
    return with_columns(census, given) if given else census


def _read_source(path: "Source", options: ReadOptions, strict: bool) -> Census:
    source, notes = source_name(path), list[str]()
    try:
        title, table = _choose_sheet(load(path, options.sheet, options.encoding, notes))
        source += f", sheet {title!r}" if title else ""
        select_rows(table, {name: as_list(x) for name, x in (options.where or {}).items()})
        named = [x for chosen in options.labels.values() for x in as_list(chosen)]
        table = times_down(table, [*named, *as_list(options.time), *as_list(options.count)])
        reading = _read(table, options)
        return assemble(reading, source, options.interval, notes + table.notes, strict)
    except PopjaxError as error:
        raise PopjaxError(f"{source}: {error}") from None


def example_census() -> Path:
    """The path of a simulated census of four flour-beetle cultures, to try things on.

    Its first lines give the model and the values that made it.
    """
    return Path(__file__).with_name("simulated_beetles.csv")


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
        table = times_down(find_table(sheet))
    except PopjaxError:
        return True
    if any(names.is_count(column.heading) and column.is_numeric for column in table.columns):
        return True
    try:
        timed = time_columns(table.columns, table.named, [])
    except PopjaxError:
        return False
    rest = [c for c in table.columns if c not in timed and not names.label_role(c.heading)]
    return any(column.is_numeric and not names.is_extra(column.heading) for column in rest)


def _read(table: DataTable, options: ReadOptions) -> Reading:
    """Give every column its role."""
    every, wanted = table.columns, options.wanted
    given = {
        role: [named_column(every, name) for name in as_list(value)]
        for role, value in options.labels.items()
        if value is not None
    }
    counts = [named_column(every, name) for name in as_list(options.count)]
    timed = [named_column(every, name) for name in as_list(options.time)]
    claimed = [*timed, *counts, *(column for chosen in given.values() for column in chosen)]
    for column in {column for column in claimed if claimed.count(column) > 1}:
        raise PopjaxError(f"The column {column.name!r} is given for two roles. Choose one.")
    listed_names = [name for listing in wanted.values() for name in listing]
    listed_names += [
        part for name in listed_names if "+" in str(name) for part in str(name).split("+")
    ]
    asked = [find_column(every, name) for name in listed_names]
    free = [column for column in every if column not in claimed and column not in asked]
    if options.time is None:
        timed = time_columns(free, table.named, table.notes)
    elif len(timed) > 1:
        timed = with_parts_joined(timed, [], table.notes, asked=True)
    parts = {name for column in timed for name in column.name.split(" + ")}
    free = [column for column in free if column in timed or column.name not in parts]

    # A row with nothing but a label or a remark is no census.
    numeric = [c for c in every if c.is_numeric and not names.label_role(c.heading)]
    telling = [*timed, *numeric, *(c for c in every if names.is_count(c.heading))]
    filled = np.zeros(len(every[0].cells), bool)
    for column in telling:
        filled |= ~np.array(list(map(is_missing, column.tally)), bool)[column.coded]
    kept = np.flatnonzero(filled).tolist()
    for column in {*every, *timed}:
        column.keep(kept)
    if len(kept) < 2:
        raise PopjaxError("There are fewer than two rows of counts. A census needs more.")

    markers = [tidy(x) if isinstance(x, str) else float(x) for x in as_list(options.missing)]
    numbers = Numbers(numeric, table.separator, options.decimal, markers)
    candidates = _read_candidates(timed, table, numbers, options.dayfirst)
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
            complete = filled_down(column, numbers.notes) if "" in column.tally else column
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
