"""Ids that are unique only within a family."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError
from remlbench.model.read.checks import warn
from remlbench.model.read.column_names import DAM, FAMILY, SIRE, role_name
from remlbench.model.read.grid import flags
from remlbench.model.read.levels import Levels, read_levels
from remlbench.model.read.numbers import MISSING
from remlbench.model.read.table import Table

SEPARATOR = ":"


def read_families(table: Table, k: int, needed: np.ndarray) -> Levels:
    """The family of each row, which those that are `needed` must have."""
    family = read_levels(table, k)
    for row in np.flatnonzero(needed & (family.codes < 0))[:1]:
        raise InputError(
            f"{table.where(row)}: the family, '{table.names[k]}', is missing, so the id could be "
            "that of several animals. Fill it in, or delete the row."
        )
    return family


def qualified(ids: Levels, family: Levels, source: str) -> Levels:
    """Ids as `family:id`. The codes of `ids` may have several rows, each as long as the table."""
    size = len(ids.names)
    known = (ids.codes >= 0) & (family.codes >= 0)
    pairs, inverse = np.unique(
        (family.codes.astype(np.int64) * size + ids.codes)[known], return_inverse=True
    )
    codes = np.full(ids.codes.shape, -1)
    codes[known] = inverse
    parts = family.names.take(pairs // max(size, 1)), ids.names.take(pairs % max(size, 1))
    names = pc.binary_join_element_wise(*parts, pa.scalar(SEPARATOR, pa.large_string()))
    if pc.any(pc.match_substring(family.names, SEPARATOR)).as_py():
        counts = pc.value_counts(names)
        for name in counts.field("values").filter(pc.greater(counts.field("counts"), 1))[:1]:
            raise InputError(
                f"{source}: two animals would both be called '{name}', after their family and "
                f"id. Take the '{SEPARATOR}' out of the names of the families."
            )
    return Levels(codes, names)


def family_columns(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.names) if role_name(name) in FAMILY]


def differing(table: Table, k: int, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Where column k has one value in `rows` and another in `others`; a gap agrees with any."""
    cells = table.cells(k).cast(pa.large_string()).fill_null("")
    a, b = cells.take(rows), cells.take(others)
    gaps = pa.array(MISSING, pa.large_string())
    return flags(pc.not_equal(a, b)) & ~flags(pc.is_in(a, gaps)) & ~flags(pc.is_in(b, gaps))


def family_cure(name: str) -> str:
    return f'If ids are unique only within a family, set family = "{name}" in [data].'


def warn_of_shared_ids(
    table: Table, subject: str | None, ids: np.ndarray | Levels, origin: np.ndarray
) -> None:
    """Point out a subject whose records are in two families, unless it is their parent."""
    if subject is None or not isinstance(ids, Levels) or role_name(subject) in (*SIRE, *DAM):
        return
    for k in family_columns(table):
        rows = np.flatnonzero(ids.codes >= 0)
        first = np.zeros(len(ids.names), int)
        first[ids.codes[rows[::-1]]] = rows[::-1]
        moved = rows[differing(table, k, origin[rows], origin[first[ids.codes[rows]]])]
        if len(moved):
            warn(
                f"{table.where(origin[moved[0]])}: the subject '{ids.names[ids.codes[moved[0]]]}' "
                f"has rows with different values of '{table.names[k]}', which are all taken for "
                f"records of one subject. {family_cure(table.names[k])}"
            )
            return
