"""Turns a file, workbook or DataFrame into sheets of cells, within the size limit."""

import datetime
import io
import numbers
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias, cast

from popjax.census.cells import (
    MAX_BYTES,
    MAX_CELLS,
    Cell,
    Row,
    Sheet,
    text,
    tidy,
    too_large,
)
from popjax.census.delimited import read_text
from popjax.census.formats import optional_library, r_data, r_frames
from popjax.core.errors import PopjaxError, check_choice

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    Source: TypeAlias = str | os.PathLike | IO | pd.DataFrame | pd.Series | xr.Dataset | Mapping

_MAX_UNPACKED_BYTES = 5 * MAX_BYTES
_OPEN_DOCUMENT = b"opendocument.spreadsheet"
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed",
    b"BZh9": "compressed",
    b"\xfd7zXZ": "compressed",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
}


def source_name(source: "Source") -> str:
    """What reports call `source`."""
    name = source if isinstance(source, str | os.PathLike) else None
    if isinstance(source, io.IOBase):
        name = getattr(source, "name", None)
    return Path(name).name[-200:] if isinstance(name, str | os.PathLike) else type(source).__name__


def load(
    source: "Source", sheet: str | int | None, encoding: str | None, notes: list[str]
) -> dict[str, Sheet]:
    """The sheets that may hold the census, by name. What is not a workbook has one, named ""."""
    data = _bytes(source) if isinstance(source, str | os.PathLike | io.IOBase) else None
    if data is not None:
        zipped = data.startswith(b"PK\x03\x04")
        if data.startswith(b"\xd0\xcf\x11\xe0") or (zipped and _OPEN_DOCUMENT in data[:200]):
            return _other_workbook(data, sheet)
        if zipped:
            return _workbook(data, sheet)
        if (unpacked := r_data(data, _MAX_UNPACKED_BYTES)) is not None:
            frames = r_frames(unpacked)
            return {name: _frame(frames[name]) for name in _wanted(list(frames), sheet, frames)}
    if sheet is not None:
        raise PopjaxError(
            f"This is not a workbook, so it has no sheet {sheet!r}. Leave out sheet=."
        )
    if data is None:
        return {"": _frame(source)}
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise PopjaxError(f"The file is {kind}. Save it as a plain .xlsx or .csv file.")
    return {"": read_text(data, None if isinstance(source, io.TextIOBase) else encoding, notes)}


def _bytes(source: Any) -> bytes:
    try:
        if isinstance(source, io.IOBase):
            data = cast(IO[Any], source).read(MAX_BYTES + 1)
        else:
            with open(os.path.expanduser(source), "rb") as file:
                data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise PopjaxError(
            f"Cannot read {str(source)[:200]!r}: {cause}. Give the path of a census file."
        ) from None
    if len(data) > MAX_BYTES:
        raise too_large("The file is too large")
    return data.encode() if isinstance(data, str) else data


def _cell(value: object) -> Cell:
    if isinstance(value, str):
        return tidy(value)
    if value is None or value != value:
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value / datetime.timedelta(days=1):.9f} days"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return tidy(str(value)).removesuffix(" 00:00:00")


def _frame(source: object) -> Sheet:
    import pandas as pd

    if hasattr(source, "to_dataframe"):
        source = source.to_dataframe()
    if not isinstance(source, pd.DataFrame | pd.Series | Mapping):
        raise PopjaxError(
            f"A census is read from a file's path or a DataFrame, not {source!r:.60}."
        )
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise PopjaxError(f"The columns do not make a table: {error}.") from None
    if frame.size > MAX_CELLS:
        raise too_large(f"The table has {frame.size:,} cells")
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) or any(index.names):
        kept = [n for n in range(index.nlevels) if index.names[n] not in list(frame.columns)]
        frame = frame.reset_index(kept, allow_duplicates=True) if kept else frame
    labelled = frame.index.dtype.kind in "iu" and frame.index.is_unique
    row_numbers = frame.index if labelled else range(len(frame))
    values = frame.astype(object).where(frame.notna(), None).to_numpy()
    rows = [Row(int(n), list(map(_cell, row))) for n, row in zip(row_numbers, values, strict=True)]
    return Sheet([row for row in rows if row.filled], header=_frame_header(frame.columns))


def _frame_header(columns: "pd.Index") -> list[Row] | None:
    """The rows of names, or None if pandas only numbered the columns."""
    if list(columns) == list(range(len(columns))):
        return None
    levels = [[text(_cell(x)) for x in columns.get_level_values(n)] for n in range(columns.nlevels)]
    last = levels[-1] = [lower or upper for upper, lower in zip(levels[0], levels[-1], strict=True)]
    for position, name in enumerate(last):
        # Undo what `read_csv` does to repeated and empty names.
        if (repeat := re.fullmatch(r"(.*\D)\.\d+", name)) and repeat[1] in last:
            last[position] = repeat[1]
        elif name.startswith("Unnamed: "):
            last[position] = ""
    return [Row(-1, list(level)) for level in levels]


def _workbook(data: bytes, sheet: str | int | None) -> dict[str, Sheet]:
    import openpyxl

    try:
        _check_unpacked_size(data)
        with warnings.catch_warnings():
            # They concern styles and extensions, which play no part here.
            warnings.filterwarnings("ignore", module="openpyxl")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            titles = [worksheet.title for worksheet in values.worksheets]
            visible = [w.title for w in values.worksheets if w.sheet_state == "visible"]
            return {
                name: Sheet(list(_worksheet(values[name], formulas[name])))
                for name in _wanted(titles, sheet, visible)
            }
    except PopjaxError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise PopjaxError(
            f"The file is not an Excel workbook that can be read ({error}). "
            "Save it again as .xlsx or .csv."
        ) from None


def _check_unpacked_size(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(item.file_size for item in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise too_large(f"The workbook unpacks to over {_MAX_UNPACKED_BYTES // 10**6} MB")


def _other_workbook(data: bytes, sheet: str | int | None) -> dict[str, Sheet]:
    """An .xls or .ods file."""
    calamine = optional_library("python_calamine", "an .xls or .ods workbook")
    try:
        if data.startswith(b"PK"):
            _check_unpacked_size(data)
        book, sheets = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), {}
        shown = calamine.SheetVisibleEnum.Visible
        visible = [each.name for each in book.sheets_metadata if each.visible == shown]
        for name in _wanted(book.sheet_names, sheet, visible):
            own = book.get_sheet_by_name(name)
            if own.end and (own.end[0] + 1) * (own.end[1] + 1) > MAX_CELLS:
                raise too_large(f"The sheet {name!r} has too many cells")
            lines = enumerate(own.to_python(skip_empty_area=False), start=1)
            rows = [Row(number, list(map(_cell, line))) for number, line in lines]
            sheets[name] = Sheet([row for row in rows if row.filled])
        return sheets
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise PopjaxError(
            f"The file is not an .xls or .ods workbook that can be read ({error}). If it has a "
            "password, remove that; or save it as .xlsx or .csv."
        ) from None


def _wanted(titles: list[str], sheet: str | int | None, visible: Iterable[str]) -> list[str]:
    if sheet is None:
        return list(visible)
    named = [title for title in titles if tidy(title).casefold() == tidy(str(sheet)).casefold()]
    if not named and isinstance(sheet, int) and 0 <= sheet < len(titles):
        return [titles[sheet]]
    if not named:
        check_choice("sheet", sheet, titles, "The workbook")
    return named[:1]


def _worksheet(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet") -> Iterator[Row]:
    # The size that a sheet declares is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    seen = 0
    for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        seen += len(pair[0]) or 1
        if seen > MAX_CELLS:
            raise too_large(f"The sheet {values.title!r} has too many cells")
        # A formula that was never calculated stays as its text, or it would pass for a gap.
        cells = [
            _cell(typed.value if cell.value is None and cell.data_type == "n" else cell.value)
            for cell, typed in zip(*pair, strict=True)
        ]
        if any(cell != "" for cell in cells):
            yield Row(number, cells)
