"""Worksheets of an xlsx file, as the text that their cells stand for."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from remlbench.model.errors import InputError, suggest
from remlbench.model.read.grid import Grid, check_size, from_rows
from remlbench.model.read.layout import MAX_LINES_ABOVE_HEADER, Expected
from remlbench.model.read.text import MAX_FILE_BYTES

# The end of a formula that no value follows. Only then is the sheet read a second time.
_NO_VALUE = re.compile(rb"(?:f>|<(?:\w+:)?f [^<>]*/>)\s*<(?:/(?:\w+:)?c>|(?:\w+:)?v(?: ?/>|></))")


def read_sheet(
    raw: bytes, sheet: str | None, expected: Expected, source: str, decimal: str
) -> tuple[Grid, list[tuple[int, int, str]]]:
    """The named sheet, or else the one whose header has the most of the expected names.

    Also the row, the column from 0 and the name of each formula that has no stored value.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{source} is too large once unpacked. Save the sheet as CSV.")
            parts = [name for name in archive.namelist() if "worksheets/" in name]
            suspect = any(_NO_VALUE.search(archive.read(name)) for name in parts)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {s.title: s for s in book.worksheets}
            if sheet is not None and sheet not in sheets:
                raise InputError(f"{source}: there is no such sheet. {suggest(sheet, sheets)}")
            chosen = sheets[sheet or _best(sheets, expected, source)]
            rows = list(_rows(chosen, decimal))
            formulas = []
            if suspect:
                written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[chosen.title]
                formulas = list(_uncalculated(chosen, written))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in any of a dozen ways
        raise InputError(
            f"{source} is not a readable xlsx workbook ({str(error)[:80]}). "
            "Save it as xlsx or CSV; if it is a zip archive, unpack it."
        ) from None
    # Sheets have no ragged rows: a cell that is not there is empty.
    width = max((len(cells) for _, cells in rows), default=0)
    check_size(width * len(rows), source)
    padded = ((n, cells + [""] * (width - len(cells))) for n, cells in rows)
    return from_rows(padded, source), formulas


def _uncalculated(values: Any, written: Any) -> Iterator[tuple[int, int, str]]:
    written.reset_dimensions()
    for stored, row in zip(values.iter_rows(), written.iter_rows(), strict=True):
        for value, cell in zip(stored, row, strict=True):
            # A formula that gave "" has a value, which is marked as text.
            if cell.data_type == "f" and value.value is None and value.data_type != "str":
                yield cell.row, cell.column - 1, cell.coordinate


def _best(sheets: dict[str, Any], expected: Expected, source: str) -> str:
    scores = {}
    for title, sheet in sheets.items():
        top = [cells for _, cells in _rows(sheet, ".", MAX_LINES_ABOVE_HEADER)]
        if top and sheet.sheet_state == "visible":
            scores[title] = max(map(expected.matches, top))
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{source}: the sheets {', '.join(map(repr, best))} could each be meant. "
            f"Add one to the file's name, as in 'book.xlsx#{best[0]}'."
        )
    return best[0] if best else next(iter(sheets))


def _rows(sheet: Any, decimal: str, limit: int | None = None) -> Iterator[tuple[int, list[str]]]:
    # Some programs write wrong dimensions, which would cut rows off.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(max_row=limit), 1):
        cells = [_text(cell, decimal) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith("# "):
            yield number, cells


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    # A format such as 000 is how a sheet keeps the leading zeros of an id.
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return str(value).removesuffix(" 00:00:00")
