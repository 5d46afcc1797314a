"""Selects a table's rows, and turns one with the times across into one with the times down."""

import dataclasses
from collections.abc import Mapping, Sequence

from popjax.census import names
from popjax.census.cells import Column, find_column, named_column, text, tidy
from popjax.census.labels import could_label, distinct_rows
from popjax.census.layout import DataTable
from popjax.core.errors import PopjaxError, unknown_name

_MAX_UNNAMED_LABELS = 3


def select_rows(table: DataTable, where: Mapping[str | int, Sequence[object]]) -> None:
    """Keep the rows in which each column in `where` has one of the entries given for it."""
    for name, wanted in where.items():
        column = named_column(table.columns, name)
        entries = {text(cell).casefold(): text(cell) for cell in column.tally}
        chosen = {text(tidy(str(entry))).casefold(): entry for entry in wanted}
        for key in chosen.keys() - entries.keys():
            owner = f"In where=: the column {column.name!r}"
            raise PopjaxError(unknown_name("entry", chosen[key], entries.values(), owner))
        if "" in column.tally and _heads_blocks(column):
            raise PopjaxError(
                f"The column {column.name!r} has empty cells, which may repeat the entry above "
                "them, so where= cannot tell which rows to keep. Fill them in."
            )
        rows = [i for i, cell in enumerate(column.cells) if text(cell).casefold() in chosen]
        shown = " or ".join(repr(entries[key]) for key in chosen)
        table.notes.append(f"Only the rows where {column.name!r} is {shown} are read: {len(rows)}.")
        for each in (*table.columns, *table.across):
            each.keep(rows)


def _heads_blocks(column: Column) -> bool:
    """Whether every entry is followed by an empty cell, as labels written once are."""
    following = [*column.cells[1:], ""]
    return all(b == "" for a, b in zip(column.cells, following, strict=True) if a != "")


def times_down(table: DataTable, asked: Sequence[object] = ()) -> DataTable:
    """`table` with a column of times and one of counts, if its times ran along the header.

    Of the columns that describe each row, only those that could tell rows apart or that are in
    `asked` are repeated for every time, so the cost stays in proportion to the file's cells.
    """
    if not table.across:
        return table
    lead = [dataclasses.replace(column) for column in table.columns]
    title = next((column.heading for column in lead if names.is_time(column.heading)), "time")
    for column in lead:
        if names.is_time(column.heading) or not (column.heading or column.is_numeric):
            column.name = column.heading = "variable"
    first, repeats = next(iter(table.across)), len(table.across)
    length = len(first.cells)
    named = [find_column(lead, name) for name in asked]
    needed = [column for column in lead if column in named or could_label(column)]
    if not needed or distinct_rows(*(column.cells for column in needed)) < length:
        known = [column.cells for column in needed]
        separating = [c for c in lead if distinct_rows(c.cells, *known) == length]
        needed += separating[:_MAX_UNNAMED_LABELS]
    # A column that is given by its position must keep it.
    if any(type(name) is int for name in asked):
        needed = lead
    origins = [column.name for column in table.across for _ in range(length)]
    when = [time for time in table.across.values() for _ in range(length)]
    counts = [cell for column in table.across for cell in column.cells]
    columns = [
        *(
            dataclasses.replace(c, cells=c.cells * repeats, rows=c.rows * repeats)
            for c in lead
            if c in needed
        ),
        Column(title, title, when, [table.header_row] * len(when), origins=origins),
        Column("count", "count", counts, first.rows * repeats, origins=origins),
    ]
    unused = [column.name for column in lead if column not in needed]
    return dataclasses.replace(table, columns=columns, across={}, unused=unused)
