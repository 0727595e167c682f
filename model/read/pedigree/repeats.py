"""Rows of a pedigree that have the same id, and may yet be different animals."""

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError
from remlbench.model.read.checks import warn
from remlbench.model.read.families import differing, family_columns, family_cure
from remlbench.model.read.levels import Levels
from remlbench.model.read.pedigree.columns import PedigreeColumns
from remlbench.model.read.table import Table

# Columns beyond these are markers or traits, which say nothing of who an animal is.
MOST_COMPARED = 30


def check_families(
    table: Table,
    columns: PedigreeColumns,
    ids: Levels,
    again: np.ndarray,
    earlier: np.ndarray,
    conflicts: bool,
) -> None:
    """Refuse ids that start again in each family. Row `again[i]` has the id of `earlier[i]`."""
    if columns.family is not None:
        return
    named = [0] if columns.plink else family_columns(table)
    for k in set(named) & set(columns.others):
        moved = np.flatnonzero(differing(table, k, again, earlier))
        # A parent may well be listed in each family that it founds.
        if len(moved) and (conflicts or 2 * len(moved) >= len(table)):
            row, name = again[moved[0]], table.names[k] if table.has_header else "FID"
            raise InputError(
                f"{table.where(row)}: the id '{ids.names[ids.codes[0, row]]}' is also in another "
                f"family ('{name}'), in {table.unit} {table.places[earlier[moved[0]]]}. "
                f"{family_cure(name)} The records then need that column too."
            )


def family_hint(table: Table, columns: PedigreeColumns, animal: np.ndarray) -> str:
    """The cure for conflicting rows, if a column with few values would tell them all apart."""
    if columns.family is None and table.has_header:
        for k in columns.others[:MOST_COMPARED]:
            codes, values = pd.factorize(table.cells(k).to_numpy(zero_copy_only=False))
            pairs = codes.astype(np.int64) * (animal.max() + 2) + animal
            if 2 * len(values) <= len(table) == len(np.unique(pairs)):
                return f" {family_cure(table.names[k])}"
    return ""


def warn_of_differences(
    table: Table, columns: PedigreeColumns, ids: Levels, again: np.ndarray, earlier: np.ndarray
) -> None:
    """Point out rows with the same id and parents that differ in something else."""
    for k in columns.others[:MOST_COMPARED]:
        differ = np.flatnonzero(differing(table, k, again, earlier))
        if len(differ):
            row, count = again[differ[0]], len(np.unique(ids.codes[0, again[differ]]))
            name = "FID" if columns.plink and k == 0 and not table.has_header else table.names[k]
            usable = columns.family is None and (table.has_header or name == "FID")
            warn(
                f"{table.where(row)}: '{ids.names[ids.codes[0, row]]}' has the same parents as in "
                f"{table.unit} {table.places[earlier[differ[0]]]}, but differs in '{name}'. The "
                "rows are taken for one animal"
                + f", and so on for {count:,} ids in all" * (count > 1)
                + ". If they are different animals, give them different ids."
                + f" {family_cure(name)}" * usable
            )
            return
