"""A column as numbers, in whichever way they were written."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.grid import flags
from remlbench.model.read.table import Table, is_text

LARGEST_VALUE = 1e50

# Missing in any column. The others could be a level or a name, but not a number.
MISSING = ("", "NA", "NaN", "nan", ".", "*", "N/A", "#N/A", "<NA>", "NULL")
ALSO_MISSING = ("na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "\\n", "-", "–", "—", "?")
_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_LIKE_NUMBER = r"(?i)^[-+−]?([\d.,'’ \x{a0}\x{202f}]*\d[.,]?([ed][-+]?\d+)?|inf|infinity)$"


def among(cells: pa.Array, values: Sequence[str]) -> np.ndarray:
    return flags(pc.is_in(cells, pa.array(values, cells.type)))


def mostly_numbers(table: Table, k: int) -> bool:
    """Whether the column is meant to hold numbers, though a few cells may not."""
    cells = table.cells(k)
    if not is_text(cells):
        return True
    counted = pc.value_counts(cells)
    texts, counts = counted.field("values"), counted.field("counts").to_numpy()
    present = ~among(texts, MISSING)
    numeric = flags(pc.match_substring_regex(texts, _LIKE_NUMBER))
    words = present & ~numeric
    return bool(counts[numeric].sum() >= counts[words].sum() or numeric.sum() > 3 * words.sum())


def read_numbers(
    table: Table, k: int, codes: Sequence[float | str] = (), cure: str = ""
) -> np.ndarray:
    """Floats, NaN where missing or equal to one of `codes`. `cure` ends a message about text."""
    table.name_formulas(k)
    cells = table.cells(k)
    if is_text(cells):
        values = _from_text(table, k, cells, [c.strip() for c in codes if isinstance(c, str)], cure)
    else:
        values = np.array(cells.to_numpy(zero_copy_only=False), dtype=float)
    for code in codes:
        if not isinstance(code, str) or re.match(_NUMBER, code):
            single = pa.types.is_float32(cells.type)
            values[values == (float(np.float32(code)) if single else float(code))] = np.nan
    wild = np.flatnonzero(abs(values) > LARGEST_VALUE)
    if len(wild):
        kind = "infinite" if np.isinf(values[wild[0]]) else f"beyond {LARGEST_VALUE:g}"
        raise InputError(
            f"{table.where(wild[0])}: '{table.names[k]}' is {kind} ({cells[wild[0]]})"
            f"{_more(len(wild))}. Correct it, or write NA if it is missing."
        )
    return values


def _from_text(table: Table, k: int, cells: pa.Array, codes: list[str], cure: str) -> np.ndarray:
    absent = among(cells, [*MISSING, *codes])
    texts = cells.filter(pa.array(~absent)) if absent.any() else cells
    values = np.full(len(cells), np.nan)
    # Arrow reads plain numbers at once, but takes long to fail on many others.
    if table.decimal != "," and _plain(texts[:50]) is not None:
        plain = _plain(texts)
        if plain is not None and (table.delimiter == "," or not _may_be_thousands(texts, plain)):
            values[~absent] = plain
            return values
    cells = pc.replace_substring_regex(cells, r"^'(.*)'$", r"\1")
    absent = among(cells, [*MISSING, *codes]) | among(pc.utf8_lower(cells), ALSO_MISSING)
    rows = np.flatnonzero(~absent)
    texts = _standard(table, k, cells.take(rows), rows)
    wrong = rows[~flags(pc.match_substring_regex(texts, _NUMBER))]
    if len(wrong):
        raise InputError(
            f"{table.where(wrong[0])}: '{table.names[k]}' holds {str(cells[wrong[0]])[:40]!r}, "
            f"which is not a number{_more(len(wrong))}. Correct it, or write NA if it is "
            f"missing.{cure}"
        )
    values[rows] = _plain(pc.utf8_ltrim(texts, "+"))
    return values


def _plain(texts: pa.Array) -> np.ndarray | None:
    try:
        return texts.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _may_be_thousands(texts: pa.Array, values: np.ndarray) -> bool:
    fraction = values != np.floor(values)
    return bool(fraction.any() and abs(values).max() < 1000 and _all_in_threes(texts, "."))


def _all_in_threes(texts: pa.Array, mark: str) -> bool:
    """Whether every `mark` stands where a separator of thousands would."""
    pattern = (
        rf"^[-+]?([1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?|\d{{1,3}}([^\d{mark}]\d*)?)$"
    )
    return all(flags(pc.match_substring_regex(part, pattern)).all() for part in (texts[:50], texts))


def _standard(table: Table, k: int, texts: pa.Array, rows: np.ndarray) -> pa.Array:
    """Rewrite minus signs, Fortran exponents, grouped digits and decimal commas."""
    texts = pc.replace_substring_regex(texts, "^[−–]", "-")
    texts = pc.replace_substring_regex(texts, r"^([-+]?\d*\.\d*)[dD]([-+]?\d+)$", r"\1e\2")
    texts = _ungrouped(texts, r"['’ \x{a0}\x{202f}\x{2009}]", "[.,]")
    if _decimal_mark(table, k, texts, rows) == ".":
        return _ungrouped(texts, ",", r"\.")
    texts = _ungrouped(texts, r"\.", ",")
    # Any point that is left is no part of a number here.
    return pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")


def _ungrouped(texts: pa.Array, separator: str, decimal: str) -> pa.Array:
    pattern = rf"^[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+({decimal}\d*)?$"
    grouped = pc.match_substring_regex(texts, pattern)
    if not pc.any(grouped).as_py():
        return texts
    return pc.if_else(grouped, pc.replace_substring_regex(texts, separator, ""), texts)


def _decimal_mark(table: Table, k: int, texts: pa.Array, rows: np.ndarray) -> str:
    """The mark that this column uses. Only 1,234 or 1.234 needs the rest of the table."""
    if table.decimal:
        return table.decimal
    numeric = flags(pc.match_substring_regex(texts, _LIKE_NUMBER))
    texts, rows = texts.filter(pa.array(numeric)), rows[numeric]
    has = {mark: flags(pc.match_substring(texts, mark)) for mark in ".,"}
    marks = [mark for mark in has if has[mark].any()]
    grouping = [mark for mark in marks if _all_in_threes(texts, mark)]
    if len(marks) == 2:
        if len(grouping) == 1:
            return "," if grouping == ["."] else "."
        return max(marks, key=lambda mark: has[mark].sum())
    if not grouping:
        return marks[0] if marks else "."
    mark, other = marks[0], "," if marks == ["."] else "."
    if pc.any(pc.greater(pc.count_substring(texts, mark), 1)).as_py():
        return other
    first = int(has[mark].argmax())
    doubt = (
        f"{table.where(rows[first])}: in '{table.names[k]}', the '{mark}' of {texts[first]} "
        "could be a decimal mark or separate thousands."
    )
    cure = 'Set decimal = "." or decimal = "," in [data].'
    evidence = table.decimal_marks
    if evidence == {mark}:
        return mark
    if evidence == {other}:
        if mark == "," and table.delimiter in (",", None):
            return other
    elif mark == "." or table.delimiter == ";":
        if evidence or (mark, table.delimiter) == (".", ";"):
            warnings.warn(f"{doubt} It was read as decimal. {cure}", InputWarning, stacklevel=2)
        return mark
    raise InputError(f"{doubt} {cure}")


def _more(count: int) -> str:
    return f", and so on for {count:,} values in all" if count > 1 else ""
