"""Markers from PLINK's binary files, or from a table of dosages."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.read.checks import warn
from remlbench.model.read.relationships import labelled
from remlbench.model.read.table import Table, is_text
from remlbench.model.read.text import decode, read_bytes
from remlbench.model.relationships.markers import Markers

BED_START = b"\x6c\x1b\x01"
MOST_IN_MEMORY = 100_000_000
"""Dosages of a .bed file. A larger one is read again whenever it is needed."""
BASES_A_MORGAN = 1e8
RAW_COLUMNS = ["fid", "iid", "pat", "mat", "sex", "phenotype"]
MISSING_DIGIT = 5
_CODING = "A dosage counts one allele, from 0 to 2."


def read_markers(
    source: Path | pd.DataFrame,
    data: Data,
    ids: Array | None = None,
    missing: Sequence[float | str] = (),
) -> Markers:
    """`ids` are those of the rows of a table that has none."""
    if isinstance(source, Path) and labelled.binary_ending(source) == ".bed":
        return _from_bed(source, data)
    if isinstance(source, Path) and source.suffix.lower() in (".bim", ".fam"):
        raise InputError(f"{source} holds no dosages. Name the .bed file beside it.")
    table = labelled.open_table(source, data, "markers", lambda t: _is_header(t, missing))
    first = 6 if table.loose_names[:6] == RAW_COLUMNS else int(ids is None)
    if ids is None:
        table = table if first == 6 else labelled.ids_first(table, data)
        family = 0 if first == 6 and data.family is not None else None
        ids = labelled.once_each(labelled.ids_in(table, int(first == 6), family), table.source)
    labelled.require_count(ids, len(table), table.source)
    if len(table.names) <= first:
        raise InputError(f"{table.source} has no markers: it needs ids, then a column for each.")
    names = table.names[first:]
    if len(names) == 1 and _holds_strings(table, first):
        dosages = _from_digits(table, first)
        names = [f"marker {j + 1}" for j in range(dosages.shape[1])]
    else:
        cure = f" {_CODING} Other codes for a missing one go in the relationship's 'missing'."
        dosages = labelled.numbers_in(table, range(first, len(table.names)), missing, cure)
    _check_range(table, names, dosages)
    if (np.isnan(dosages) | (dosages == np.floor(dosages))).all():
        dosages = np.nan_to_num(dosages, nan=-1, copy=False).astype(np.int8)
    return Markers.of(ids, np.array(names, dtype=object), dosages)


def _is_header(table: Table, missing: Sequence[float | str]) -> bool:
    """Markers may be numbered, but their numbers then rise."""
    names = [name for name in table.names[1:] if name not in missing]
    if not all(map(labelled.is_number, names)):
        return True
    numbers = [int(name) for name in names if name.isdecimal() and len(name) < 12]
    return len(numbers) == len(names) > 3 and bool((np.diff(numbers) > 0).all())


def _holds_strings(table: Table, k: int) -> bool:
    cells = table.cells(k)
    return is_text(cells) and pc.all(pc.match_substring_regex(cells, r"^\d{3,}$")).as_py()


def _from_digits(table: Table, k: int) -> Array:
    """A digit for each marker with nothing between them, as BLUPF90 has it."""
    texts = table.cells(k).to_pylist()
    for row in np.flatnonzero([len(text) != len(texts[0]) for text in texts])[:1]:
        raise InputError(
            f"{table.where(row)}: {len(texts[row]):,} dosages, but the first individual has "
            f"{len(texts[0]):,}."
        )
    digits = np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(texts), -1) - ord("0")
    return np.where(digits == MISSING_DIGIT, np.float32("nan"), digits)


def _check_range(table: Table, names: list[str], dosages: Array) -> None:
    outside = (dosages < 0) | (dosages > 2)
    for row, j in np.argwhere(outside)[:1]:
        value = dosages[row, j]
        cure = f"If it means missing, set missing = [{value:g}] in the relationship's table."
        if value == -1 and np.nanmax(dosages) == 1:
            cure = "If they are coded −1, 0 and 1, add 1 to them all."
        raise InputError(
            f"{table.where(row)}: the dosage of '{names[j]}' is {value:g}, and "
            f"{outside.sum():,} in all are out of range. {_CODING} {cure}"
        )
    if dosages.size > 200 and np.isin(dosages[~np.isnan(dosages)], (0, 1)).all():
        warn(
            f"{table.source}: no dosage is 2, so every 1 is taken for a heterozygote. If these are "
            "inbred lines coded 0 and 1, double them."
        )


def _from_bed(path: Path, data: Data) -> Markers:
    from bed_reader import open_bed

    try:
        with path.open("rb") as file:
            start, size = file.read(3), path.stat().st_size
    except OSError:
        read_bytes(path)  # which says what is wrong
        raise
    if start != BED_START:
        raise InputError(
            f"{path} is not a PLINK .bed file with a block for each marker. "
            "Write it again with plink --make-bed."
        )
    ids = labelled.ids_of_file(labelled.beside(path, ".fam"), data)
    names, chromosome, morgans = _read_map(labelled.beside(path, ".bim"))
    if size != (wanted := 3 + len(names) * -(-len(ids) // 4)):
        fault = "is cut short, so copy it again" if size < wanted else "belongs to other files"
        raise InputError(
            f"{path} has {size:,} bytes, where the {len(ids):,} individuals of its .fam and the "
            f"{len(names):,} markers of its .bim need {wanted:,}. It {fault}."
        )
    bed = open_bed(path.absolute(), len(ids), len(names), num_threads=1)

    def read(columns: Array) -> Array:
        return bed.read(np.s_[:, columns], dtype="int8")

    markers = Markers(ids, names, read, np.arange(len(names)))
    if len(ids) * len(names) <= MOST_IN_MEMORY:
        markers = Markers.of(ids, names, read(markers.columns))
    return replace(markers, chromosome=chromosome, morgans=morgans)


def _read_map(path: Path) -> tuple[Array, Array, Array]:
    """Names, chromosomes and places: from the centimorgans, or else at 1 cM to a megabase."""
    text = decode(read_bytes(path), str(path))
    words = np.array(text.split(), dtype=object)
    try:
        if len(words) != 6 * len(re.findall(r"(?m)^\s*\S", text)) or not len(words):
            raise ValueError
        rows = words.reshape(-1, 6)
        centimorgans, bases = rows[:, 2].astype(float), rows[:, 3].astype(float)
    except ValueError:
        raise InputError(
            f"{path} is not a .bim file: each line needs a chromosome, a name, a place in "
            "centimorgans, a place in bases and two alleles."
        ) from None
    morgans = centimorgans / 100 if centimorgans.any() else bases / BASES_A_MORGAN
    return rows[:, 1], rows[:, 0], morgans
