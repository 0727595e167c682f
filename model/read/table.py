"""A table from any source: delimited text, xlsx, Parquet or a DataFrame."""

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError, InputWarning, suggest
from remlbench.model.output import unshield
from remlbench.model.read import layout
from remlbench.model.read.column_names import loosely
from remlbench.model.read.grid import Grid, check_size, from_text
from remlbench.model.read.layout import Expected
from remlbench.model.read.text import decode, read_bytes

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel (xls) or a password-protected workbook",
    b"RDX": "an R workspace",
    b"X\n\0\0": "an R object",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
}
_CALCULATE = "Open the workbook in a spreadsheet program and save it, which stores the values."


@dataclass
class Table:
    """Named columns, each fetched as Arrow text or numbers only when it is needed."""

    source: str
    names: list[str]
    cells: Callable[[int], pa.Array]
    # What a user would call each row: its line, or its label in a DataFrame.
    places: Any
    unit: str = "line"
    has_header: bool = True
    delimiter: str | None = None
    decimal: str | None = None
    # The levels of columns that the user has already made categorical.
    levels: dict[int, pa.Array] = field(default_factory=dict)
    # For each column of a worksheet, the cells whose formulas have no stored value.
    uncalculated: dict[int, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.places)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.places[row]}"

    def only(self, columns: list[int]) -> "Table":
        """These columns, in this order."""

        def renumbered(parts: dict[int, Any]) -> dict[int, Any]:
            return {new: parts[old] for new, old in enumerate(columns) if old in parts}

        return replace(
            self,
            names=[self.names[k] for k in columns],
            cells=lambda k: self.cells(columns[k]),
            levels=renumbered(self.levels),
            uncalculated=renumbered(self.uncalculated),
        )

    def name_formulas(self, k: int) -> None:
        """Say, once, which cells of a column that is used are empty for want of calculation."""
        if not (cells := self.uncalculated.pop(k, None)):
            return
        fault = f"{self.source}: in '{self.names[k]}', {_no_values(cells)}"
        if not pc.any(pc.not_equal(self.cells(k), "")).as_py():
            raise InputError(f"{fault}. {_CALCULATE}")
        warnings.warn(f"{fault}, taken as missing. {_CALCULATE}", InputWarning, stacklevel=2)

    def find(self, name: str) -> int | None:
        """The column of exactly this name, or else of the same name in another case or spacing."""
        found = [k for k, known in enumerate(self.names) if known == name]
        key = loosely(name)
        found = found or [k for k, known in enumerate(self.loose_names) if known == key != ""]
        if len(found) > 1 and not all(self.cells(k).equals(self.cells(found[0])) for k in found):
            raise InputError(
                f"{self.source}: columns {found[0] + 1} and {found[1] + 1} could both be "
                f"'{name}'. Rename one."
            )
        return found[0] if found else None

    def require(self, name: str, role: str) -> int:
        found = self.find(name)
        if found is not None:
            return found
        hint = suggest(name, [known[:40] for known in self.names if known])
        if sum(bool(re.fullmatch(r"[-+\d.,]+", n)) for n in self.names) > len(self.names) / 2:
            hint = "The file seems to have no header: name its columns with 'columns' in [data]."
        elif not "".join(self.names).isascii() and not name.isascii():
            hint += " If its accents look wrong, set 'encoding' in [data]."
        raise InputError(f"{self.source} has no column '{name}' ({role}). {hint}")

    @cached_property
    def loose_names(self) -> list[str]:
        return [loosely(name) for name in self.names]

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks that are decimal beyond doubt somewhere in the table."""
        texts = [c[:5000] for c in map(self.cells, range(len(self.names))) if is_text(c)]
        beyond_doubt = r"^[-+]?(\d*M(\d{1,2}|\d{4,})|(0?|\d{4,}|\d+[.,]\d{3})M\d+)$"
        patterns = {mark: beyond_doubt.replace("M", re.escape(mark)) for mark in ".,"}
        return {
            mark
            for mark, pattern in patterns.items()
            if any(pc.any(pc.match_substring_regex(c, pattern)).as_py() for c in texts)
        }


def _no_values(cells: list[str]) -> str:
    shown = ", ".join(cells[:5]) + f" and {len(cells) - 5:,} more" * (len(cells) > 5)
    holds = "hold formulas" if len(cells) > 1 else "holds a formula"
    return f"{shown} {holds} with no stored value"


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_large_string(cells.type)


def read_table(
    source: Path | pd.DataFrame,
    expected: Expected,
    what: str,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Open a table by its content, not its name; `what` names a DataFrame in messages."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, f"the {what} DataFrame", expected)
    else:
        table = _from_file(source, expected, encoding, decimal)
    if not len(table) or not table.names:
        raise InputError(f"{table.source} is empty: it has no rows of data.")
    table.decimal = decimal
    return table


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """The file and the sheet that `book.xlsx#Sheet` names."""
    named = re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", str(path))
    return (Path(named[1]), named[2]) if named and not os.path.exists(path) else (path, None)


def _shown(path: Path) -> str:
    """The path as short as it can be written."""
    whole = os.path.normpath(path)
    return whole.removeprefix(os.getcwd() + os.sep)


def _from_file(path: Path, expected: Expected, encoding: str | None, decimal: str | None) -> Table:
    source = _shown(path)
    path, sheet = split_sheet(path)
    raw = read_bytes(path)
    for magic, kind in _FOREIGN.items():
        if raw.startswith(magic) and (magic != b"RDX" or b"\0" in raw[:20]):
            raise InputError(f"{source} is {kind}. Save the table as CSV or xlsx.")
    if raw.startswith(b"PAR1") and b"\0" in raw[:1000]:
        return _from_parquet(raw, source)
    if raw.startswith(b"PK\3\4"):
        return _from_workbook(raw, sheet, expected, source, decimal or ".")
    text = decode(raw, source, encoding)
    del raw
    if declared := re.match(r'"?sep=([^\n"])"?\W*?\n', text):  # a hint for Excel
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = layout.choose_delimiter(text, expected)
    text = layout.without_comments(text, delimiter, expected, source)
    # With commas between values, an unquoted decimal comma also makes each row one too wide.
    quoted = '\n"' in text[:300_000]
    row_names = delimiter != "," or quoted or "." in text[text.find("\n") : 300_000]
    grid = from_text(text, delimiter, source)
    return _from_grid(grid, expected, source, delimiter, "line", row_names, quoted)


def _from_workbook(
    raw: bytes, sheet: str | None, expected: Expected, source: str, decimal: str
) -> Table:
    from remlbench.model.read.workbook import read_sheet

    grid, formulas = read_sheet(raw, sheet, expected, source, decimal)
    if formulas and len(grid) < 2:
        raise InputError(f"{source}: {_no_values([f[2] for f in formulas])}. {_CALCULATE}")
    table = _from_grid(grid, expected, source, None, "row")
    header = grid.line[grid.line < table.places[0]].max(initial=0) if len(table) else 0
    for row, k, cell in formulas:
        if row > header:
            table.uncalculated.setdefault(k, []).append(cell)
    return table


def _from_grid(
    grid: Grid,
    expected: Expected,
    source: str,
    delimiter: str | None,
    unit: str,
    row_names: bool = False,
    quoted: bool = False,
) -> Table:
    if not len(grid):
        raise InputError(f"{source} is empty.")
    header, grid = layout.find_header(grid, expected)
    grid = layout.without_totals(grid, source)
    given = list(expected.columns) if expected.columns and header is None else None
    if given and len(grid) and (grid.width != len(given)).all() and grid.filled.max() != len(given):
        raise InputError(
            f"{source}, {unit} {grid.line[0]}: {grid.width[0]} values, but 'columns' in [data] "
            f"has {len(given)} names. Name every column."
        )
    names, grid, width = layout.align(header or given, grid, source, row_names and not given)
    if header and names and len(names) > len(header) and not quoted:
        warnings.warn(
            f"{source}: the header is one name short, so the first column is taken for R's row "
            f"names and the second is '{header[0]}'. If that is wrong, name every column.",
            InputWarning,
            stacklevel=2,
        )
    # A header in the file wins over 'columns', unless it lacks some of those names.
    if header and expected.columns and len(expected.columns) == width > expected.matches(header):
        names = list(expected.columns)
    shown = [unshield(n) for n in names] if names else [f"column {k + 1}" for k in range(width)]
    return Table(source, shown, grid.column, grid.line, unit, names is not None, delimiter)


def _from_parquet(raw: bytes, source: str) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        check_size(file.metadata.num_rows * file.metadata.num_columns, source)
        stored = file.read(use_threads=False)
        stored.validate(full=True)
        names, columns = stored.column_names, [c.combine_chunks() for c in stored.columns]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({str(error)[:80]}).") from None
    levels = {k: _plain(c.dictionary) for k, c in enumerate(columns) if hasattr(c, "dictionary")}
    rows = range(1, stored.num_rows + 1)
    return Table(source, names, lambda k: _plain(columns[k]), rows, "row", levels=levels)


def _from_frame(frame: pd.DataFrame, source: str, expected: Expected) -> Table:
    places = frame.index
    indexed = [n for n in places.names if n is not None and n not in frame.columns]
    if indexed:
        frame = frame.reset_index(indexed)
    names = [str(name).strip() for name in frame.columns]
    unnamed = frame.columns.dtype.kind == "i" and names == [str(k) for k in range(len(names))]
    if expected.columns and unnamed and len(expected.columns) == len(names):
        names, unnamed = list(expected.columns), False
    levels = {
        k: _from_values(dtype.categories)
        for k, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, pd.CategoricalDtype)
    }

    def cells(k: int) -> pa.Array:
        column = frame.iloc[:, k]
        if k in levels:
            codes = column.cat.codes.to_numpy()
            return _plain(levels[k].take(pa.array(codes, mask=codes < 0)))
        return _from_values(column)

    return Table(source, names, cells, places, "row", not unnamed, levels=levels)


def _from_values(values: pd.Series | pd.Index) -> pa.Array:
    if values.dtype == "period[D]":  # Arrow would count the days from 1970
        values = values.astype("datetime64[s]")
    try:
        # Arrow would turn a mixture of long integers and floats into floats.
        if values.dtype != object or pd.api.types.infer_dtype(values) == "string":
            return _plain(pa.array(values, from_pandas=True))
    except (pa.ArrowException, TypeError, ValueError):
        pass
    absent = np.asarray(pd.isna(values))
    return _as_text([None if a else v for v, a in zip(values.tolist(), absent, strict=True)])


def _plain(cells: Any) -> pa.Array:
    """Numbers as they are, and all else as trimmed text that is empty where it was null."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_float16(cells.type):
        return cells.cast(pa.float32())
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    try:
        return pc.utf8_trim_whitespace(cells.cast(pa.large_string())).fill_null("")
    except pa.ArrowException:
        return _as_text(cells.to_pylist())


def _as_text(values: list[Any]) -> pa.Array:
    texts = [b"" if v is None else str(v).strip().encode(errors="replace") for v in values]
    return pa.array(texts, pa.large_string())
