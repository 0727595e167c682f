"""The columns of the records that name animals: the subject and its parents."""

from collections.abc import Mapping

import numpy as np
import pyarrow.compute as pc

from remlbench.model.data import Data
from remlbench.model.read import checks, families
from remlbench.model.read.column_names import DAM, GRANDSIRE, SIRE, role_name
from remlbench.model.read.grid import flags
from remlbench.model.read.levels import Levels
from remlbench.model.read.numbers import among
from remlbench.model.read.pedigree.lineage import Lineage
from remlbench.model.read.pedigree.unknown import looks_unknown
from remlbench.model.read.roles import Roles
from remlbench.model.read.rows.usable import Columns
from remlbench.model.read.table import Table
from remlbench.model.relationships.named import Named


def _parent_columns(columns: Columns, roles: Roles) -> dict[str, Levels]:
    return {
        name: column
        for name in sorted(roles.levels - roles.factors - roles.bare - {roles.subject})
        if isinstance(column := columns[name], Levels)
        and (name in roles.related or role_name(name) in (*SIRE, *DAM, *GRANDSIRE))
    }


def drop_unknown_parents(
    columns: Columns, roles: Roles, lineage: Lineage | None, declared: list[str]
) -> None:
    """In a column of parents 0 is no animal; as a level it would make all their offspring sibs."""
    for name, column in _parent_columns(columns, roles).items():
        unknown = np.zeros(len(column.names), bool)
        if lineage is not None:
            unknown = looks_unknown(column.names) & ~flags(pc.is_in(column.names, lineage.names))
        columns[name] = column.without(unknown | among(column.names, declared))


def drop_unknown_relatives(columns: Columns, roles: Roles, named: Mapping[str, Named]) -> None:
    """Likewise in the columns of a relationship that is not the pedigree's, but for its own ids."""
    for name, relationship in roles.matched.items():
        if name != roles.subject and isinstance(column := columns[name], Levels):
            absent = named[relationship].own.find(column.names.to_pylist()) < 0
            columns[name] = column.without(looks_unknown(column.names) & absent)


def warn_of_unknown_parents(columns: Columns, roles: Roles, source: str) -> None:
    """Without a pedigree, nothing says whether a parent 0 is an animal."""
    for name, column in _parent_columns(columns, roles).items():
        if name not in roles.matched and (unknown := looks_unknown(column.names)).any():
            counts = np.bincount(column.codes + 1, minlength=len(unknown) + 1)[1:]
            code = int((counts * unknown).argmax())
            # Equal families numbered from 0 are common too, and need no remark.
            if (counts != counts[code]).any():
                checks.warn(
                    f"{source}: '{name}' is {column.names[code]} in {counts[code]:,} rows, which "
                    "are fitted as one family. If that parent is unknown, write NA."
                )


def qualify_ids(
    columns: Columns,
    origin: np.ndarray,
    table: Table,
    data: Data,
    roles: Roles,
    lineage: Lineage | None,
) -> None:
    """Put the family before the id, in every column of animals."""
    assert data.family is not None
    k = table.require(data.family, "the family")
    subjects = columns[roles.subject]
    assert isinstance(subjects, Levels)
    named = np.bincount(origin[subjects.codes >= 0], minlength=len(table)) > 0
    family = families.read_families(table, k, named).take(origin)
    columns[roles.subject] = families.qualified(subjects, family, table.source).sorted()
    parents = _parent_columns(columns, roles)
    for name, column in columns.items():
        if isinstance(column, Levels) and role_name(name) in (*SIRE[:4], *DAM[:5]):
            parents.setdefault(name, column)
    for name, column in parents.items():
        if name == roles.subject or table.find(name) == k:
            continue
        column = column.without(among(column.names, [*data.unknown, *data.groups]))
        whole = families.qualified(column, family, table.source)
        unknown = np.zeros(len(whole.names) + 1, bool)
        unknown[whole.codes[np.append(looks_unknown(column.names), False)[column.codes]]] = True
        if lineage is not None:
            unknown[:-1] &= ~flags(pc.is_in(whole.names, lineage.names))
        columns[name] = whole.without(unknown[:-1]).sorted()
