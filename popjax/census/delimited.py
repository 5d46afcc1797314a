"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import re
from collections.abc import Iterator

from popjax.census.cells import MAX_CELLS, Cell, Row, Sheet, is_value, tidy, too_large
from popjax.core.errors import PopjaxError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_LINES_SAMPLED = 300
# A quoted name, a date with its clock time, or a word with the unit that follows it in brackets.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d\S{5,9} \d\d?:\d\d\S*|[^\W\d]\S* [(\[][^)\]]{0,40}[)\]]|\S+)'
)
_TRAILING_COMMENT = re.compile(r"\s#(\s+[^\W\d]{2}|[A-Za-z][a-z]{2}).*")


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    head = data[:2000]
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if head.startswith(mark)), ""
    )
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if not encoding and high_bytes.count(0) > 0.3 * len(head):
            encoding = name
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise PopjaxError(f"{encoding!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise PopjaxError(
                f"The file is not in the encoding {encoding} ({error}). Give the right one with "
                "encoding=, or save the file as UTF-8."
            ) from None
    # Digits and separators are the same in every code page, so only names can come out wrong.
    notes.append(
        "Text that is not UTF-8 is read as Windows-1252; if it looks wrong give encoding=."
    )
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The number of each row's first line, and its cells."""
    if separator == " ":
        for number, line in enumerate(lines, start=1):
            kept = _TRAILING_COMMENT.sub("", line.strip())
            yield number, [quoted or bare for quoted, bare in _SPACED_CELL.findall(kept)]
        return
    # A quotation mark in a comment must not swallow the lines below it.
    source = (line.replace('"', "") if line[:2] == "# " else line for line in lines)
    reader = csv.reader(
        (line + "\n" for line in source), delimiter=separator, skipinitialspace=True
    )
    number = 1
    for cells in reader:
        if cells:
            cells[-1] = _TRAILING_COMMENT.sub("", cells[-1])
        yield number, cells
        number = reader.line_num + 1


def _evidence(lines: list[str], separator: str) -> tuple[int, float]:
    """How many lines `separator` parts into data, and what share of their cells are values."""
    rows = values = filled = 0
    for line in lines:
        cells = [tidy(cell) for cell in next(_split([line[:10_000]], separator))[1]]
        if len(cells) > 1 and (found := sum(map(is_value, cells))):
            rows, values = rows + 1, values + found
            filled += sum(cell != "" for cell in cells)
    return rows, values / max(filled, 1)


def _separator(lines: list[str]) -> str:
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', lines[0]):
        return declared[1]
    lines = [line for line in lines if line.strip() and not line.startswith("# ")]
    sample = lines[:: len(lines) // _LINES_SAMPLED + 1]
    evidence = {separator: _evidence(sample, separator) for separator in "\t;|, "}
    most = max(rows for rows, _ in evidence.values())
    plausible = [separator for separator, (rows, _) in evidence.items() if 2 * rows > most]
    # Commas and spaces also occur inside numbers and notes, so the other three come first.
    if plausible and plausible[0] not in ", ":
        return plausible[0]
    return max(plausible, key=lambda separator: evidence[separator][1], default=",")


def _aligned_with_tabs(lines: list[str]) -> bool:
    """Whether tabs merely line the columns up: their number varies, but not that of the cells."""
    data = [line for line in lines[:_LINES_SAMPLED] if "\t" in line and not line.startswith("#")]
    tabs = {line.rstrip().count("\t") for line in data}
    return len(tabs) > 1 and len({len(line.split()) for line in data}) == 1


def read_text(data: bytes, encoding: str | None, notes: list[str]) -> Sheet:
    """The rows of a CSV, TSV or space-separated file."""
    content = _decode(data, encoding, notes).lstrip("\ufeff")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", content[:2000])) > 8:
        raise PopjaxError("The file is neither text nor a workbook. Save it as .csv or .xlsx.")
    lines = re.split(r"\r{0,2}\n|\r", content)
    if len(lines) > MAX_CELLS // 2:
        raise too_large(f"The file has {len(lines):,} lines")
    try:
        separator = _separator(lines)
        if separator == "\t" and _aligned_with_tabs(lines):
            separator = " "
        if (len(content.split()) if separator == " " else content.count(separator)) > MAX_CELLS:
            raise too_large("The file has too many cells")
        return Sheet(list(_rows(lines, separator)), separator)
    except csv.Error as error:
        raise PopjaxError(
            f"The file is not a table ({error}). Look for a quotation mark that is never closed."
        ) from None


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    for number, typed in _split(lines, separator):
        for cell in typed:
            if "\n" in cell and any(
                line.count(separator) >= len(typed) - 1 and _evidence([line], separator)[0]
                for line in cell.split("\n")[1:3]
            ):
                raise PopjaxError(
                    f"A quotation mark in row {number} is not closed, and so takes in the rows "
                    "below it. Close it or remove it."
                )
        cells: list[Cell] = [tidy(cell) for cell in typed]
        if any(cells):
            yield Row(number, cells)
