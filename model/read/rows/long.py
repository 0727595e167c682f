"""Long files, which have one row for each observation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.data import Long
from remlbench.model.errors import InputError, suggest
from remlbench.model.read.checks import warn
from remlbench.model.read.column_names import loosely
from remlbench.model.read.levels import read_levels
from remlbench.model.read.numbers import MISSING, among
from remlbench.model.read.table import Table, is_text


def with_trait_columns(
    table: Table, long: Long, traits: Sequence[str], required: bool
) -> tuple[Table, list[str]]:
    """The rows of `traits`, with a column for each that is empty in the rows of the others."""
    labels = read_levels(table, table.require(long.trait, "'trait' in 'long'"))
    k = table.require(long.value, "'value' in 'long'")
    table.name_formulas(k)
    names, values = labels.names.to_pylist(), table.cells(k)
    owner = [_owner(name, traits) for name in names]
    for trait in traits:
        if required and trait not in owner:
            raise InputError(
                f"{table.source}: no row has '{trait}' (the response) in the column "
                f"'{long.trait}'. {suggest(trait, names)}"
            )
        if len(spellings := [n for n, o in zip(names, owner, strict=True) if o == trait]) > 1:
            warn(
                f"{table.source}: '{spellings[0]}' and '{spellings[1]}' in '{long.trait}' are both "
                f"taken for '{trait}'. If they are different traits, rename one."
            )
    given = ~among(values.cast(pa.large_string()).fill_null(""), MISSING)
    if len(unnamed := np.flatnonzero(given & (labels.codes < 0))):
        warn(
            f"{table.where(unnamed[0])}: a value has no '{long.trait}'. Such rows were left out "
            f"({len(unnamed):,}); name the trait in every row."
        )
    found = [trait for trait in traits if trait in owner]
    number = np.array([*(-1 if o is None else found.index(o) for o in owner), -1])[labels.codes]
    rows, notes = np.flatnonzero(number >= 0), []
    if not found:
        # For a layout alone, the trait that is recorded most often stands for the occasions.
        most = int(np.bincount(labels.codes + 1, minlength=2)[1:].argmax())
        rows = np.flatnonzero(labels.codes == most)
        notes += [f"The layout is that of the trait '{name}'" for name in names[most : most + 1]]
    elif unused := sorted(n for n, o in zip(names, owner, strict=True) if o is None):
        shown = ", ".join(unused[:5]) + ", ..." * (len(unused) > 5)
        count = ((number < 0) & (labels.codes >= 0)).sum()
        notes.append(f"Rows of traits that are not in 'response' ({shown}): {count:,}")
    width, gap = len(table.names), pa.scalar("" if is_text(values) else None, values.type)

    def cells(column: int) -> pa.Array:
        if column < width:
            return table.cells(column).take(rows)
        return pc.if_else(pa.array(number[rows] == column - width), values.take(rows), gap)

    # A column that happens to have the name of a trait is not that trait.
    header = ["" if name in found else name for name in table.names]
    places = pd.Index(table.places)[rows]
    return replace(table, names=[*header, *found], cells=cells, places=places), notes


def _owner(label: str, traits: Sequence[str]) -> str | None:
    alike = (trait for trait in traits if loosely(trait) == loosely(label))
    return label if label in traits else next(alike, None)
