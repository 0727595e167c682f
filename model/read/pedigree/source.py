"""Where the pedigree is: in a table of its own, or among the records."""

import os
from pathlib import Path

import pandas as pd

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read.column_names import DAM, GRANDSIRE, SIRE
from remlbench.model.read.pedigree.columns import expected_of_pedigree, find_role, pedigree_columns
from remlbench.model.read.pedigree.lineage import Lineage
from remlbench.model.read.pedigree.parents import read_lineage
from remlbench.model.read.table import Table, read_table, split_sheet


def find_lineage(data: Data, records: Table | None = None) -> Lineage:
    """From the table that [data] names, or from the records if they name the parents."""
    source, named = data.pedigree, data.pedigree_columns
    shared = records is not None and (source is None or _same_table(source, data.records))
    if records is not None and shared:
        best = 2 if source is None else None
        found = [find_role(records, SIRE[:best]), find_role(records, (*DAM[:best], *GRANDSIRE))]
        if named:
            found = [records.find(name) if isinstance(name, str) else name for name in named]
        if source is None and not named and None in found:
            raise InputError(
                "a term has pedigree = true, but [data] names no 'pedigree', and "
                f"{records.source} has no columns for both sire and dam."
            )
        # Otherwise it may be on another sheet of the same workbook.
        by_position = _is_workbook(source) and any(isinstance(name, int) for name in named or [])
        source = source if (None in found or by_position) and data.columns is None else None
    table = records
    if source is not None:
        table = read_table(source, expected_of_pedigree(data), "pedigree", data.encoding)
    assert table is not None
    columns = pedigree_columns(table, data)
    return read_lineage(table, columns, data.unknown, shared, data.groups)


def _same_table(a: Path | pd.DataFrame, b: Path | pd.DataFrame | None) -> bool:
    if isinstance(a, pd.DataFrame):
        return a is b or (isinstance(b, pd.DataFrame) and a.equals(b))
    return isinstance(b, Path) and os.path.abspath(a) == os.path.abspath(b)


def _is_workbook(source: Path | pd.DataFrame | None) -> bool:
    return isinstance(source, Path) and split_sheet(source)[0].suffix.lower() in (".xlsx", ".xlsm")
