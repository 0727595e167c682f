"""A table of numbers whose rows are individuals, and the ids of those."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.read.column_names import ANIMAL, loosely, role_name
from remlbench.model.read.families import SEPARATOR
from remlbench.model.read.layout import Expected
from remlbench.model.read.levels import read_levels
from remlbench.model.read.numbers import MISSING, read_numbers
from remlbench.model.read.table import Table, is_text, read_table
from remlbench.model.read.text import decode, read_bytes

COMPANIONS = {".bed": (".bim", ".fam"), ".grm.bin": (".grm.id",)}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")


def open_table(
    source: Path | pd.DataFrame, data: Data, what: str, is_header: Callable[[Table], bool]
) -> Table:
    """With its first line as a header, unless `is_header` finds that line to be data."""
    if isinstance(source, pd.DataFrame):
        return read_table(_with_ids(source, what), Expected(lambda _: False), what)
    subject = loosely(data.subject or "id")
    expected = Expected(lambda name: name == subject or role_name(name) in ANIMAL)
    with warnings.catch_warnings():
        # Here it is the rule for the column of ids to have no name.
        warnings.filterwarnings("ignore", ".*the header is one name short")
        table = read_table(source, expected, what, data.encoding)
    if is_header(table := _without_blanks(table)):
        return table
    headless = Expected(lambda _: False, header_optional=True)
    return _without_blanks(read_table(source, headless, what, data.encoding))


def _without_blanks(table: Table) -> Table:
    """Without the empty columns that a spreadsheet or a trailing separator leaves at the sides."""

    def blank(k: int) -> bool:
        cells, unnamed = table.cells(k), not (table.has_header and table.names[k])
        return unnamed and is_text(cells) and not pc.any(pc.not_equal(cells, "")).as_py()

    kept = list(range(len(table.names)))
    for end in (0, -1):
        while len(kept) > 1 and blank(kept[end]):
            del kept[end]
    return table if len(kept) == len(table.names) else table.only(kept)


def ids_first(table: Table, data: Data) -> Table:
    """With the column that is named for the ids in front, wherever it stood."""
    for name in (loosely(data.subject or "id"), "id"):
        if table.has_header and name in table.loose_names:
            k = table.loose_names.index(name)
            return table.only([k, *range(k), *range(k + 1, len(table.names))])
    return table


def _with_ids(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """An index that says more than the number of the row holds the ids."""
    index, labels = frame.index, [str(name) for name in frame.columns]
    if index.nlevels > 1 or role_name(labels[0] if labels else "") in ANIMAL:
        return frame
    if index.name is None and pd.api.types.is_integer_dtype(index):  # perhaps of rows picked out
        texts = bool(labels) and not pd.api.types.is_numeric_dtype(frame.iloc[:, 0])
        square = what != "matrix" or len(frame) == len(labels)
        if texts or not square or index.equals(pd.RangeIndex(len(frame))):
            return frame
    frame = frame.copy(deep=False)
    frame.insert(0, "id", index, allow_duplicates=True)
    return frame.rename_axis(None)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) or text in MISSING


def ids_in(table: Table, k: int, family: int | None = None) -> Array:
    """The id of each row, after its family if that column is given."""
    levels = read_levels(table, k)
    for row in np.flatnonzero(levels.codes < 0)[:1]:
        raise InputError(f"{table.where(row)}: the id is missing. Give one, or delete the row.")
    ids = levels.names.to_numpy(zero_copy_only=False)[levels.codes]
    return ids if family is None else ids_in(table, family) + SEPARATOR + ids


def as_ids(texts: Sequence[str], source: str) -> Array:
    """Ids that stand in a header or a list, spelt as those of a column would be."""
    cells = pa.array(texts, pa.large_string())
    return ids_in(Table(source, ["id"], lambda _: cells, range(1, len(cells) + 1), "id"), 0)


def ids_of_file(path: Path, data: Data) -> Array:
    """From a line for each individual: its id alone, or its family and id as in a .fam file."""
    lines = decode(read_bytes(path), str(path), data.encoding).split("\n")
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    if not rows:
        raise InputError(f"{path} is empty: it lists no individuals.")
    if min(map(len, rows)) < 2:
        ids = as_ids([" ".join(row).strip('"') for row in rows], str(path))
    else:
        ids = as_ids([row[1] for row in rows], str(path))
        if data.family is not None:
            ids = as_ids([row[0] for row in rows], str(path)) + SEPARATOR + ids
    return once_each(ids, str(path))


def once_each(ids: Array, source: str) -> Array:
    for label in ids[pd.Index(ids, dtype=object).duplicated()][:1]:
        raise InputError(
            f"{source}: the id '{label}' is there more than once. Keep one, or if ids are unique "
            "only within a family, set 'family' in [data]."
        )
    return ids


def numbers_in(
    table: Table, columns: Sequence[int], codes: Sequence[float | str] = (), cure: str = ""
) -> Array:
    values = np.empty((len(table), len(columns)), order="F")
    for place, k in enumerate(columns):
        values[:, place] = read_numbers(table, k, codes, cure)
    return values


def require_count(ids: Array, rows: int, source: str) -> None:
    if len(ids) != rows:
        raise InputError(f"{source} has {rows:,} rows, and 'ids' has {len(ids):,}.")


def binary_ending(source: Path | pd.DataFrame) -> str:
    """That of one of the binary formats, which are known by their names, or else nothing."""
    name = source.name.lower() if isinstance(source, Path) else ""
    return next((ending for ending in COMPANIONS if name.endswith(ending)), "")


def beside(path: Path, ending: str) -> Path:
    """One of the files that a binary format keeps next to this one."""
    found = path.with_name(path.name[: -len(binary_ending(path))] + ending)
    if not found.exists():
        raise InputError(f"{path} needs {found.name} beside it, and there is no such file.")
    return found
