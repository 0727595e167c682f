"""A column of ids or levels, which are text however much they look like numbers."""

import contextlib
import re
import unicodedata
import warnings
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.output import unshield
from remlbench.model.read.grid import flags
from remlbench.model.read.numbers import MISSING, among
from remlbench.model.read.table import Table, is_text

_GROUPED = r"^([1-9]\d{0,2})[., '](\d{3})(?:[., '](\d{3}))?$"
_SHEET_ERRORS = ("#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_NEEDS_TIDYING = r"""[^ -~]|^'|^="|^-?\d+[.,]0*$|^-?\d([.,]\d+)?[eE]\+\d+$"""


@dataclass
class Levels:
    """Row i has the label `names[codes[i]]`, or none where its code is −1."""

    codes: np.ndarray
    names: pa.Array

    def without(self, unwanted: np.ndarray) -> "Levels":
        """With the flagged names turned into nulls."""
        if not unwanted.any():
            return self
        code = np.append(np.where(unwanted, -1, np.cumsum(~unwanted) - 1), -1)
        return Levels(code[self.codes], self.names.filter(pa.array(~unwanted)))

    def take(self, rows: np.ndarray) -> "Levels":
        """These rows, and only the names that they use."""
        codes = self.codes[rows]
        unused = np.bincount(codes + 1, minlength=len(self.names) + 1)[1:] == 0
        return Levels(codes, self.names).without(unused)

    def sorted(self) -> "Levels":
        order = natural_order(self.names)
        rank = np.full(len(order) + 1, -1)
        rank[order] = np.arange(len(order))
        return Levels(rank[self.codes], self.names.take(order))

    def categorical(self) -> pd.Categorical:
        names = pd.Index(self.names.to_numpy(zero_copy_only=False), dtype=object)
        return pd.Categorical.from_codes(self.codes, names, validate=False)


def natural_order(names: pa.Array) -> np.ndarray:
    """By value if all are numbers, else alphabetically; never by the order of the rows."""
    with contextlib.suppress(pa.ArrowInvalid):
        names[:20].cast(pa.float64())
        values = names.cast(pa.float64()).to_numpy()
        order = np.argsort(values, kind="stable")
        if (values[order][1:] > values[order][:-1]).all():
            return order
        order = pc.array_sort_indices(names).to_numpy().astype(np.intp)
        return order[np.argsort(values[order], kind="stable")]
    return pc.array_sort_indices(names).to_numpy().astype(np.intp)


def read_levels(table: Table, k: int) -> Levels:
    """Levels in one spelling (12.0 is 12), in the order of a categorical's levels or as met."""
    table.name_formulas(k)
    cells = table.cells(k)
    if k in table.levels:
        cells = pa.concat_arrays([table.levels[k], cells])
    coded = cells.dictionary_encode()
    indices = coded.indices.fill_null(-1) if coded.null_count else coded.indices
    codes, names = indices.to_numpy()[len(cells) - len(table) :], coded.dictionary
    kind, suspect = names.type, np.zeros(len(names), bool)
    if pa.types.is_floating(kind):
        values = names.to_numpy()
        exact = 2 ** (np.finfo(values.dtype).nmant + 1)
        suspect = abs(values) >= exact
        if (values == np.floor(values)).all() and not suspect.any():
            names = pa.array(values.astype(np.int64))
    tidy = pa.types.is_integer(names.type)
    names = names if is_text(names) else names.cast(pa.large_string())
    if not tidy and not _plain_words(names):
        for row in np.flatnonzero(np.append(among(names, _SHEET_ERRORS), False)[codes])[:1]:
            raise InputError(
                f"{table.where(row)}: '{table.names[k]}' holds {names[codes[row]]}, a "
                "spreadsheet's error. Correct it, or write NA if it is missing."
            )
        untidy = np.flatnonzero(flags(pc.match_substring_regex(names, _NEEDS_TIDYING)))
        if len(untidy):
            texts = names.to_numpy(zero_copy_only=False)
            suspect[untidy] |= [_shortened(text) for text in texts[untidy]]
            # Beside 1,001, the label 1,000 is not the number 1.
            grouped = flags(pc.match_substring_regex(names, _GROUPED))
            if not flags(pc.ends_with(names.filter(pa.array(grouped)), "000")).all():
                untidy = untidy[~grouped[untidy]]
            texts[untidy] = [_tidy(text) for text in texts[untidy]]
            tidied = pa.array(texts, pa.large_string())
            names = names if suspect.any() else tidied
    if suspect[codes[codes >= 0]].any():
        row = int(np.append(suspect, False)[codes].argmax())
        raise InputError(
            f"{table.where(row)}: '{table.names[k]}' is {names[codes[row]]}, a label that has "
            "been stored as a number and may have lost digits. Go back to the original and "
            "keep the column as text."
        )
    if not tidy or pa.types.is_floating(kind):
        merged = names.dictionary_encode()
        codes, names = np.append(merged.indices.to_numpy(), -1)[codes], merged.dictionary
    return Levels(codes, names).without(among(names, MISSING))


def _plain_words(names: pa.Array) -> bool:
    """The usual case, which is much quicker to recognise than the exceptions."""
    return bool(pc.all(pc.ascii_is_alnum(names)).as_py())


def _shortened(text: str) -> bool:
    """A spreadsheet writes long numbers as 1.23457E+11. R writes 1e+05, but loses nothing."""
    found = re.fullmatch(r"-?\d(?:[.,]\d+)?([eE])\+(\d+)", text)
    return found is not None and float(found[2]) >= (15 if found[1] == "e" else 11)


def _tidy(text: str) -> str:
    text = unshield(unicodedata.normalize("NFC", text).replace("\u00a0", " "))
    if text.isdecimal():  # full-width digits
        return unicodedata.normalize("NFKC", text)
    if quoted := re.fullmatch(r"""'(.*)'|="(.*)\"""", text):
        text = quoted[1] or quoted[2] or ""
    if whole := re.fullmatch(r"(-?[0-9]+)[.,]0*", text):
        return whole[1]
    if re.fullmatch(r"-?[0-9]([.,][0-9]+)?[eE]\+0?[0-9]{1,2}", text):
        number = Decimal(text.replace(",", "."))
        return str(int(number)) if number == int(number) else text
    return text


def plain_key(names: pa.Array) -> pa.Array:
    """Without case, spare zeros or grouped digits: equal keys may be one label typed twice."""
    if not _plain_words(names):
        names = pc.replace_substring_regex(pc.utf8_normalize(names, "NFKC"), _GROUPED, r"\1\2\3")
        names = pc.replace_substring_regex(names, r"^(-?\d*[.,]\d*[1-9])0+$", r"\1")
    return pc.utf8_ltrim(pc.utf8_lower(names), "0")


def warn_of_lookalikes(names: pa.Array, where: str, thing: str) -> None:
    """Say so where 007 and 7, or Male and male, are both present."""
    keys = plain_key(names)
    if keys.equals(names):
        return
    coded = keys.dictionary_encode()
    if len(coded.dictionary) == len(names):
        return
    key = coded.indices.to_numpy()
    shared = np.flatnonzero(np.bincount(key) > 1)
    first, second = names.filter(pa.array(key == shared[0])).to_pylist()[:2]
    more = f" There are {len(shared):,} such pairs." if len(shared) > 1 else ""
    warnings.warn(
        f"{where}: '{first}' and '{second}' might be one {thing}, but are taken as two.{more} "
        "If they are the same, spell them alike.",
        InputWarning,
        stacklevel=2,
    )
