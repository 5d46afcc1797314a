"""Finds the table in a sheet: its header, its data, and the titles and notes around them."""

import bisect
import dataclasses
import itertools
import re
import statistics
from collections import Counter

from popjax.census import names
from popjax.census.cells import (
    MAX_CELLS,
    Cell,
    Column,
    Row,
    Sheet,
    is_missing,
    is_number,
    is_text,
    is_value,
    listed,
    number,
    text,
    too_large,
)
from popjax.core.errors import PopjaxError

_ROWS_SAMPLED = 1000
_COMMENT = re.compile(r"(#|%|//)(?!N/A|DIV/|REF!|NUM!|VALUE!|NAME\?)")
_RULE = re.compile(r"[-=_:+ ]*")


@dataclasses.dataclass
class DataTable:
    """The columns of the data.

    Attributes:
        named: Whether the file has a header.
        units: What a row of units says of each column, by name.
        across: If the times run along the header: the columns that they head, with each one's
            time. `columns` then has only those that come before them.
        unused: The names of columns that have been set aside.
    """

    columns: list[Column]
    named: bool
    separator: str | None
    units: dict[str, str]
    notes: list[str]
    across: dict[Column, Cell] = dataclasses.field(default_factory=dict)
    header_row: int = 0
    unused: list[str] = dataclasses.field(default_factory=list)


def find_table(sheet: Sheet) -> DataTable:
    """The table in `sheet`."""
    notes: list[str] = []
    rows, comments = _without_comments(sheet)
    if not any(is_value(cell) for row in rows for cell in row.cells):
        what = "no row of numbers" if sheet.rows or sheet.header else "nothing"
        raise PopjaxError(f"There is {what} in it. A census needs times and counts.")
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > 2 * MAX_CELLS:
        raise too_large(f"The table has {len(rows):,} rows and {width:,} columns")
    rows = [*(sheet.header or []), *rows]
    numeric = _numeric_positions(rows)
    at = _header_of_times(rows)
    across = at is not None
    if at is None:
        at = len(sheet.header) - 1 if sheet.header else _header_position(rows, numeric, sheet)
    if at is None:
        first = next((i for i, row in enumerate(rows) if _is_mostly_values(row, numeric)), 0)
        # A row of the same shape just above is a faulty row of data, not a title.
        while first and _is_like(rows[first - 1], rows[first], numeric):
            first -= 1
        header, above, body = _commented_header(comments, rows[first]), rows[:first], rows[first:]
    else:
        header, above, body = rows[at], rows[:at], rows[at + 1 :]
    units = None
    if header and body and not any(map(is_value, body[0].cells)) and len(body[0].filled) > 1:
        units = body.pop(0)
    body, skipped = _data_rows(body, header, numeric)
    if not body:
        raise PopjaxError("There is no row of numbers below the header.")
    if sheet.separator:
        header = header and _with_row_names(header, body, sheet.separator)
        _check_widths(header, body, numeric, sheet.separator)
    columns = _columns(header, above[-1] if above else None, body)
    sections = _sections([*above, *comments, *skipped], body)
    skipped += [row for row in above if any(map(is_value, row.cells)) and not sheet.header]
    skipped += [row for row in comments if row.number > (header or body[0]).number]
    if skipped:
        left_out = listed(sorted(row.number for row in skipped))
        notes.append(f"Rows left out as notes, headings or totals: {left_out}.")
    unit_of = {column.name: text(units.at(i)) for i, column in columns.items()} if units else {}
    if sections and not any(names.label_role(column.heading) for column in columns.values()):
        columns[-1] = sections
    table = DataTable(list(columns.values()), header is not None, sheet.separator, unit_of, notes)
    if across and header:
        times = {c: _header_time(header.at(i)) for i, c in columns.items() if i >= 0}
        table.across = {column: time for column, time in times.items() if time is not None}
        first = min(i for i, column in columns.items() if column in table.across)
        table.columns = [column for i, column in columns.items() if i < first]
        table.header_row = header.number
        notes.append("The times are read across the header.")
    return table


def _without_comments(sheet: Sheet) -> tuple[list[Row], list[Row]]:
    rows, comments = [], []
    for row in sheet.rows:
        first = str(row.filled[0])
        if _COMMENT.match(first) and not sheet.header:
            comments.append(row)
        elif not (len(first) > 2 and all(_RULE.fullmatch(str(cell)) for cell in row.cells)):
            rows.append(row)
    # "#1" is a replicate's label, unless the other rows have their times in that place.
    if 2 * sum(is_value(row.filled[0]) for row in rows) <= len(rows):
        labelled = {row.number for row in comments if re.fullmatch(r"#\d+", str(row.filled[0]))}
        rows += [row for row in comments if row.number in labelled]
        comments = [row for row in comments if row.number not in labelled]
        rows = sorted(rows) if labelled else rows
    return rows, comments


def _numeric_positions(rows: list[Row]) -> set[int]:
    """The columns that hold values rather than text, in the rows that have any."""
    balance: Counter[int] = Counter()
    for row in rows[:: len(rows) // _ROWS_SAMPLED + 1]:
        if any(map(is_value, row.cells)):
            for position, cell in enumerate(row.cells):
                balance[position] += is_value(cell) - is_text(cell)
    return {position for position, excess in balance.items() if excess > 0}


def _is_mostly_values(row: Row, numeric: set[int]) -> bool:
    cells = [row.at(position) for position in numeric]
    values = sum(map(is_value, cells))
    return values >= min(2, len(cells)) and values >= sum(map(is_text, cells)) and values > 0


def _is_like(row: Row, other: Row, numeric: set[int]) -> bool:
    return len(row.filled) == len(other.filled) and any(is_value(row.at(at)) for at in numeric)


def _has_time_name(row: Row) -> bool:
    return any(is_text(cell) and names.is_time(str(cell)) for cell in row.cells)


def _header_position(rows: list[Row], numeric: set[int], sheet: Sheet) -> int | None:
    """Of the rows above the first plain row of data, the one that reads most like names."""
    data = [row for row in rows[:_ROWS_SAMPLED] if _is_mostly_values(row, numeric)] or rows
    usual = statistics.median_low(len(row.filled) for row in data)
    width = statistics.median_low(len(row.cells) for row in data)
    scores: dict[int, tuple[float, int]] = {}
    for index, row in enumerate(rows):
        texts = sum(is_text(row.at(position)) for position in numeric)
        values = sum(map(is_value, row.cells))
        if _is_mostly_values(row, numeric) and not texts and 2 * len(row.filled) > usual:
            # Settings listed above a header can look like data.
            if scores or not any(_is_plain_header(x, usual) for x in rows[index : index + 6]):
                break
            continue
        timed = _has_time_name(row)
        if sheet.separator == " ":
            fits = len(row.cells) == width or (timed and names.is_time(str(row.cells[0])))
            fits |= timed and len(row.cells) == width - 1
        else:
            fits = len(row.filled) >= min(2, usual) and (timed or len(row.filled) >= 0.6 * usual)
        # Names may be numbers, as in "Week, 1, 2, 3", but "Date, 2024-01-31" is a remark.
        if texts and fits and (not values or (timed and len(row.filled) >= max(usual, 3))):
            headings = [text(cell) for cell in row.filled]
            known = sum(map(_is_known, set(headings)))
            bracketed = sum(heading[0] in "([" for heading in headings)
            full = min(len(headings), usual) - abs(len(row.cells) - width) * (
                sheet.separator == " "
            )
            scores[index] = (
                full - bracketed + known + 1.5 * timed + len(set(headings)) / 2,
                -index,
            )
    return max(scores, key=scores.__getitem__, default=None)


def _is_plain_header(row: Row, width: int) -> bool:
    return (
        len(row.filled) >= max(width, 2) and _has_time_name(row) and all(map(is_text, row.filled))
    )


def _is_known(name: str) -> bool:
    return names.is_time(name) or names.is_stage(name) or names.label_role(name) is not None


def _commented_header(comments: list[Row], first: Row) -> Row | None:
    """A header written as a comment, as `numpy.savetxt` writes it."""
    for row in reversed([row for row in comments if row.number < first.number]):
        cells: list[Cell] = [str(row.cells[0]).lstrip("#%/ "), *row.cells[1:]]
        if not cells[0] and len(cells) > len(first.cells):
            cells = cells[1:]
        header = Row(row.number, cells)
        opens_well = not cells[0] or _is_known(str(cells[0]))
        if len(cells) == len(first.cells) and opens_well and _has_time_name(header):
            return header
    return None


def _header_time(cell: Cell) -> Cell | None:
    """The time that heads a column. R writes 1990 as X1990."""
    cell = re.sub(r"^X(?=\d+$)", "", cell) if isinstance(cell, str) else cell
    return cell if is_value(cell) else None


def _header_of_times(rows: list[Row]) -> int | None:
    """The position of a header such as "Stage, 0, 2, 4", if the times run across the sheet."""
    top = rows[:50]
    for index, row in enumerate(top):
        times = [time for cell in row.cells if (time := _header_time(cell)) is not None]
        if len(times) < 3:
            if _has_time_name(row) and not times and len(row.filled) > 1:
                return None
            continue
        first = next(i for i, cell in enumerate(row.cells) if _header_time(cell) is not None)
        below = top[index + 1 :]
        for position, cell in enumerate(row.cells):
            down = sum(is_value(other.at(position)) for other in below)
            if is_text(cell) and names.is_time(str(cell)) and 2 * down > len(below):
                return None
        if not below or not any(is_number(cell) for cell in below[0].cells[first:]):
            return None
        if not any(map(is_number, times)):
            return index
        values = [number(time, ".") or number(time, ",") or 0.0 for time in times]
        gaps = {round(b - a, 9) for a, b in itertools.pairwise(values)}
        lead = [text(cell) for cell in row.cells[:first]]
        announced = any(names.is_time(name) or names.label_role(name) for name in lead)
        cornered = not any(lead) and any(map(is_text, below[0].cells[:first]))
        even = bool(lead) and len(gaps) == 1 and len(times) > 3
        return index if min(gaps) > 0 and (announced or cornered or even) else None
    return None


def _data_rows(
    rows: list[Row], header: Row | None, numeric: set[int]
) -> tuple[list[Row], list[Row]]:
    """The rows of data, and the others."""
    headings = [text(cell).casefold() for cell in header.filled] if header else []
    last = next((i for i in reversed(range(len(rows))) if _is_mostly_values(rows[i], numeric)), -1)
    data: list[Row] = []
    skipped: list[Row] = []
    for index, row in enumerate(rows):
        filled = row.filled
        worded = any(map(is_text, filled))
        if not worded:
            keep = any(map(is_value, filled))
        elif _repeats(filled, headings) or (
            is_text(filled[0]) and names.is_summary(str(filled[0])) and _is_untimed(row, header)
        ):
            keep = False
        elif index > last or len(filled) == 1:
            # A footnote begins with words where the data have numbers.
            footnote = _is_prose(row, numeric) and len(filled) != len(rows[last].filled)
            keep = any(is_value(row.at(at)) for at in numeric) and not footnote
        else:
            keep = any(map(is_value, filled)) or sum(is_text(row.at(at)) for at in numeric) > 1
        (data if keep else skipped).append(row)
    return data, skipped


def _repeats(cells: list[Cell], headings: list[str]) -> bool:
    pairs = zip(cells, headings, strict=False)
    return len(cells) == len(headings) and all(text(a).casefold() == b for a, b in pairs)


def _is_untimed(row: Row, header: Row | None) -> bool:
    """Whether a row has no time, as a row of totals has none but that of a stage "total" has."""
    timed = [i for i, c in enumerate(header.cells) if names.is_time(text(c))] if header else []
    return not any(is_value(row.at(position)) for position in timed)


def _is_prose(row: Row, numeric: set[int]) -> bool:
    return 0 in numeric and is_text(row.cells[0]) and not re.search(r"\d", str(row.cells[0]))


def _with_row_names(header: Row, body: list[Row], separator: str) -> Row:
    """`header` with a blank for the row numbers that R's write.table leaves without a name."""
    shifted = separator != "," and all(
        len(row.filled) == len(header.cells) + 1 and row.cells[0] == str(number)
        for number, row in enumerate(body, start=1)
    )
    # Or every count has a space before its last three digits.
    shifted &= separator != " " or not all(re.fullmatch(r"\d{3}", str(r.cells[-1])) for r in body)
    return Row(header.number, ["", *header.cells]) if shifted else header


def _check_widths(header: Row | None, body: list[Row], numeric: set[int], separator: str) -> None:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    width = len(header.cells) if header else usual
    last_number = max(numeric & set(range(width)), default=-1)
    # Between spaces, a last column of remarks may run to any number of words.
    last_name = text(header.cells[-1]) if header else ""
    remarks = separator == " " and last_number < width - 1 and names.is_extra(last_name)
    never_empty = all(row.at(width - 1) != "" for row in body if len(row.cells) <= usual)
    for row in body:
        extra = row.cells[width:]
        # In one row alone, an empty cell too many may be a last one that was pushed along.
        padded = not any(extra) and (len(row.cells) == usual or never_empty)
        if (extra and not padded and not remarks) or 1 < len(row.cells) <= last_number:
            remedy = {
                " ": "Write NA for a missing count, and no spaces inside names or numbers.",
                ",": "Keep a comma for each missing count, and quote any cell that holds a comma.",
            }.get(separator, "Keep a separator for each missing count.")
            others = f"the header in row {header.number} has" if header else "most rows have"
            raise PopjaxError(
                f"Row {row.number} has {len(row.cells)} cells but {others} {width}, so it is not "
                f"clear which column each belongs to. {remedy}"
            )


def _sections(others: list[Row], body: list[Row]) -> Column | None:
    """The replicate of each row, if headings such as "Jar A" divide the data."""
    lines = {row.number: " ".join(map(text, row.filled)).lstrip("#%/ ") for row in others}
    starts = sorted(n for n, line in lines.items() if names.is_replicate_tag(names.words(line)))
    rows = [row.number for row in body]
    if len(starts) < 2 or starts[0] > rows[0]:
        return None
    labels: list[Cell] = [lines[starts[bisect.bisect(starts, row) - 1]] for row in rows]
    return Column("section headings", "replicate", labels, rows)


def _columns(header: Row | None, above: Row | None, body: list[Row]) -> dict[int, Column]:
    """The columns that hold anything, by position."""
    width = max(len(row.cells) for row in [*body, *filter(None, [header])])
    headings = [text(header.at(i)) if header else "" for i in range(width)]
    repeats = Counter(heading for heading in headings if heading)
    grouped = above is not None and len(above.filled) > 1
    rows, columns, group, taken = [row.number for row in body], {}, "", set()
    for position, heading in enumerate(headings):
        cells = [row.at(position) for row in body]
        over = text(above.at(position)) if above and grouped else ""
        group = over or group
        if header and not heading and _is_known(over):
            heading = over
        if not heading and all(map(is_missing, cells)):
            continue
        repeated = repeats[heading] > 1
        name = f"{group} {heading}".strip() if repeated else heading or f"column {position + 1}"
        if name in taken or (repeated and not group):
            name = f"{name} (column {position + 1})"
        taken.add(name)
        columns[position] = Column(name, heading, cells, rows, group if repeated else "")
    return columns
