"""Which columns of a table hold the animal, its parents and its family."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read.checks import warn
from remlbench.model.read.column_names import (
    ANIMAL,
    DAM,
    DOUBLED,
    GRANDSIRE,
    SIRE,
    loosely,
    role_name,
)
from remlbench.model.read.layout import Expected
from remlbench.model.read.levels import read_levels
from remlbench.model.read.numbers import among
from remlbench.model.read.pedigree.headerless import check_guessed_parents, is_plink
from remlbench.model.read.table import Table

_YES = ("1", "true", "t", "yes", "y", "dh", "wahr", "vrai")
_NO = ("0", "false", "f", "no", "n", "-", "falsch", "faux")
_CURE = 'Name them in [data], as in pedigree_columns = ["calf", "bull", "cow"].'

Trio = tuple[int, int | None, int | None]


@dataclass
class PedigreeColumns:
    """Positions in the table."""

    # The animal, its sire and its dam, or its maternal grandsire if `grandsires`.
    trio: Trio
    grandsires: bool
    doubled: int | None
    # Set only if ids are to be read within families.
    family: int | None
    plink: bool
    # Those that are left, without row names.
    others: list[int]
    # For the end of a message about a fault that a wrong guess of the columns would cause.
    doubt: str = ""
    notes: list[str] = field(default_factory=list)


def expected_of_pedigree(data: Data) -> Expected:
    named = [*(data.pedigree_columns or []), data.subject, data.family]
    given = {loosely(name) for name in named if isinstance(name, str)}
    known = {*ANIMAL, *SIRE, *DAM, *GRANDSIRE, *DOUBLED}
    return Expected(lambda name: name in given or role_name(name) in known, header_optional=True)


def find_role(table: Table, roles: Sequence[str], taken: Sequence[int | None] = ()) -> int | None:
    found = [role_name(name) for name in table.names]
    ranked = [
        (roles.index(role), table.loose_names[k] != role, k)
        for k, role in enumerate(found)
        if role in roles and k not in taken
    ]
    return min(ranked)[2] if ranked else None


def pedigree_columns(table: Table, data: Data) -> PedigreeColumns:
    """By `pedigree_columns`, by name, or else the first three."""
    named, notes = data.pedigree_columns, []
    trio = _given(table, named) if named else None
    plink = is_plink(table) and (trio is None or 0 not in trio)
    family = _family(table, data.family, plink, trio)
    doubled = _doubled(table, trio or ())
    guessed = False
    if trio is None and plink and not table.has_header:
        trio = 1, 2, 3
        notes.append("The pedigree was read as PLINK's family, animal, father and mother")
    elif trio is None:
        taken = [0 if plink else None, family, doubled]
        trio, guessed = _found(table, data.subject, taken, plink)
    others = [k for k in _without_row_names(table) if k not in (*trio, family, doubled)]
    if guessed:
        check_guessed_parents(table, trio, others)
    grandsires = trio[2] is not None and role_name(table.names[trio[2]]) in GRANDSIRE
    if not grandsires and (unused := find_role(table, GRANDSIRE, trio)) is not None:
        notes.append(f"The pedigree has dams, so its column '{table.names[unused]}' is not used")
    doubt = ""
    if guessed and others:
        doubt = (
            f" Columns {', '.join(str(k + 1) for k in trio if k is not None)} were taken for "
            "animal, sire and dam; if that is wrong, give their positions in 'pedigree_columns'."
        )
    return PedigreeColumns(trio, grandsires, doubled, family, plink, others, doubt, notes)


def _given(table: Table, named: Sequence[str | int]) -> Trio:
    if not table.has_header and (names := [name for name in named if isinstance(name, str)]):
        raise InputError(
            f"{table.source} has no header with the names in 'pedigree_columns', "
            f"{', '.join(names)}. Give positions instead, as in pedigree_columns = [1, 3, 4]."
        )
    found = [
        table.require(name, "in 'pedigree_columns'") if isinstance(name, str) else name - 1
        for name in named
    ]
    if max(found) >= len(table.names):
        raise InputError(
            f"{table.source} has {len(table.names)} columns, but 'pedigree_columns' asks for "
            f"column {max(found) + 1}."
        )
    return found[0], found[1], found[2]


def _family(table: Table, name: str | None, plink: bool, trio: Trio | None) -> int | None:
    if name is None:
        return None
    if plink and table.find(name) is None:
        return 0
    if table.has_header:
        return table.require(name, "the family")
    if len(table.names) < 4 or (trio and 0 in trio):
        raise InputError(
            f"{table.source} has no header, so its first column must be the family ('{name}'), "
            "before the animal, its sire and its dam. Add that column, or a header."
        )
    return 0


def _without_row_names(table: Table) -> range:
    """R and pandas put row names first, under no name."""
    unnamed = table.loose_names[0] in ("", "x", "1", "unnamed: 0", "index")
    return range(unnamed and len(table.names) > 3, len(table.names))


def _found(
    table: Table, subject: str | None, taken: list[int | None], plink: bool
) -> tuple[Trio, bool]:
    """The three columns, and whether the parents were taken by their position alone."""
    sire, dam = find_role(table, SIRE, taken), find_role(table, (*DAM, *GRANDSIRE), taken)
    if plink and (sire is None or dam is None):
        return (1, 2, 3), False
    taken = [*taken, sire, dam]
    others = [k for k in _without_row_names(table) if k not in taken]
    found = table.find(subject) if subject else None
    if found is None or found in taken:
        found = find_role(table, ANIMAL, taken)
    if len(table.names) < 2 or not others:
        raise InputError(
            f"{table.source} is not a pedigree: that needs columns for the animal, its sire and "
            "its dam, with commas, semicolons, tabs or blanks between them."
        )
    animal = others[0] if found is None else found
    others = [k for k in others if k != animal]
    if sire is None and dam is None and others:
        if table.has_header and len(others) > 2:
            warn(
                f"{table.source}: '{table.names[others[0]]}' and '{table.names[others[1]]}' were "
                f"taken for the parents of '{table.names[animal]}'. {_CURE}"
            )
        return (animal, others[0], others[1] if len(others) > 1 else None), True
    if sire is None and dam and others == [dam - 1] and role_name(table.names[dam]) in GRANDSIRE:
        return (animal, dam - 1, dam), False
    if (sire is None or dam is None) and others:
        warn(
            f"{table.source} has no column for the {'sire' if sire is None else 'dam'}, who is "
            f"taken as unknown throughout. Is it '{table.names[others[0]]}'? {_CURE}"
        )
    return (animal, sire, dam), False


def _doubled(table: Table, taken: Sequence[int | None]) -> int | None:
    k = find_role(table, DOUBLED, taken)
    if k is None or role_name(table.names[k]) != "dh":
        return k
    # With many values, DH is a trait: the days to heading.
    return k if len(table.cells(k).unique()) <= 4 or _all_marks(table, k) else None


def _all_marks(table: Table, k: int) -> bool:
    return bool(among(pc.utf8_lower(read_levels(table, k).names), (*_YES, *_NO)).all())


def read_doubled(table: Table, k: int | None) -> np.ndarray:
    """Whether each row is that of a doubled haploid; a gap means that it is not."""
    if k is None:
        return np.zeros(len(table), bool)
    marks = read_levels(table, k)
    words = pc.utf8_lower(marks.names)
    for row in np.flatnonzero(np.append(~among(words, (*_YES, *_NO)), False)[marks.codes])[:1]:
        raise InputError(
            f"{table.where(row)}: '{table.names[k]}' holds '{marks.names[marks.codes[row]]}'. "
            "Write 1 for a doubled haploid and 0 for any other, or rename the column if it means "
            "something else."
        )
    return np.append(among(words, _YES), False)[marks.codes]
