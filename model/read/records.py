"""From the tables that [data] names to the frame and the pedigree of a fit."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read import checks, pedigrees
from remlbench.model.read.column_names import DAM, SIRE, loosely, role_name
from remlbench.model.read.layout import Expected
from remlbench.model.read.levels import Levels, read_levels, warn_of_lookalikes
from remlbench.model.read.numbers import mostly_numbers, read_numbers
from remlbench.model.read.pedigrees import Lineage
from remlbench.model.read.roles import Roles, roles_of
from remlbench.model.read.table import Table, read_table
from remlbench.model.read.wide import time_in_name, wide_columns
from remlbench.model.records import Records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import Model

Columns = dict[str, np.ndarray | Levels]


def read_records(data: Data, model: Model, responses: bool = True) -> Records:
    """Read the columns that `model` needs, and the pedigree.

    With `responses=False` only the layout matters: a response that the file lacks counts as
    recorded in every row, and the values of the others are not judged.
    """
    if data.records is None:
        raise InputError("data: the key 'records' is missing")
    expected = _expected(data, model, roles_of(data, model))
    table = read_table(data.records, expected, "records", data.encoding, data.decimal)
    roles = roles_of(data, model, lambda name: table.find(name) is not None)
    columns, origin = _read_columns(table, data, model, roles, responses)
    lineage = _lineage(table, data, roles)
    rows, notes = _usable_rows(columns, origin, table, data, model, roles)
    subjects = columns[roles.subject]
    assert isinstance(subjects, Levels)
    keys = [subjects.codes[rows]]
    if data.time is not None:
        keys.insert(0, np.asarray(columns[data.time])[rows])
    rows = rows[np.lexsort(keys)]
    columns = {name: column.take(rows) for name, column in columns.items()}
    _unknown_parents(columns, roles, lineage, table.source)
    _judge(columns, table, data, model, roles, responses)
    for name in sorted(roles.levels):
        if lacking := int(_absent(columns[name]).sum()):
            if lacking == len(rows):
                raise InputError(f"{table.source}: '{name}' is missing in every row that is used.")
            notes.append(f"Rows with no '{name}', kept without that effect: {lacking:,}")
    pedigree = None
    if lineage is not None:
        notes += lineage.notes
        warn_of_lookalikes(lineage.names, lineage.source, "animal")
        for name in roles.related:
            recorded = columns[name]
            assert isinstance(recorded, Levels)
            absent = checks.absent_animals(
                recorded.names, lineage, name, table.source, name == roles.subject
            )
            if len(absent):
                lineage = lineage.with_founders(absent)
                notes.append(
                    f"Animals in '{name}' added to the pedigree as founders: {len(absent):,}"
                )
        pedigree = lineage.pedigree(data.inbreeding)
    frame = {n: c.categorical() if isinstance(c, Levels) else c for n, c in columns.items()}
    return Records(
        pd.DataFrame(frame, copy=False), roles.subject, data.time, pedigree, tuple(notes)
    )


def read_pedigree(data: Data) -> tuple[Pedigree, tuple[str, ...]]:
    """The pedigree of a study that has no records, and the notes on what was read."""
    assert data.pedigree is not None
    lineage = _lineage(None, data, Roles(""))
    assert lineage is not None
    warn_of_lookalikes(lineage.names, lineage.source, "animal")
    return lineage.pedigree(data.inbreeding), tuple(lineage.notes)


def _expected(data: Data, model: Model, roles: Roles) -> Expected:
    listed = data.wide if isinstance(data.wide, dict) else []
    names = {loosely(name) for name in [*roles.purpose, *listed, *(data.columns or [])]}

    def knows(name: str) -> bool:
        timed = data.wide is True and any(time_in_name(name, t) is not None for t in model.traits)
        return timed or name in names

    return Expected(knows, data.columns)


def _read_columns(
    table: Table, data: Data, model: Model, roles: Roles, responses: bool
) -> tuple[Columns, np.ndarray]:
    """Every column that the model needs, with a row for each occasion, and its row in the table."""
    columns: Columns = {}
    if data.subject is None:
        numbers = pa.array(np.arange(1, len(table) + 1)).cast(pa.large_string())
        columns[roles.subject] = Levels(np.arange(len(table)), numbers)
    spread = [*model.traits, data.time] if data.wide else []
    for name, purpose in roles.purpose.items():
        if name in spread:
            continue
        if name in model.traits and not responses and table.find(name) is None:
            columns[name] = np.zeros(len(table))
        elif name in model.traits:
            columns[name] = _response(table, table.require(name, purpose), data)
        else:
            columns[name] = _explanatory(table, table.require(name, purpose), name, roles)
    origin = np.arange(len(table))
    if data.wide and data.time is not None:
        found = wide_columns(table, data.wide, model.traits)
        times = sorted({time for by_time in found.values() for time in by_time})
        origin = np.repeat(origin, len(times))
        columns = {name: column.take(origin) for name, column in columns.items()}
        columns[data.time] = np.tile(np.array(times, dtype=float), len(table))
        for trait, by_time in found.items():
            values = np.full((len(table), len(times)), np.nan)
            for time, k in by_time.items():
                values[:, times.index(time)] = _response(table, k, data)
            columns[trait] = values.ravel()
    first = [roles.subject, data.time]
    return dict(sorted(columns.items(), key=lambda item: item[0] not in first)), origin


def _response(table: Table, k: int, data: Data) -> np.ndarray:
    return read_numbers(table, k, data.missing, " Other codes go in 'missing' in [data].")


def _explanatory(table: Table, k: int, name: str, roles: Roles) -> np.ndarray | Levels:
    animal = name == roles.subject or name in roles.related
    if not animal and name in roles.numbers:
        return read_numbers(table, k, cure=f" It must hold numbers ({roles.purpose[name]}).")
    if not animal and name in roles.classes and mostly_numbers(table, k):
        return read_numbers(table, k, cure=" Write all its levels as numbers, or all as words.")
    if not animal and name in roles.bare and k not in table.levels and mostly_numbers(table, k):
        return read_numbers(table, k, cure=f" If the column is a factor, write C({name}).")
    labels = read_levels(table, k)
    return labels if k in table.levels and not animal else labels.sorted()


def _absent(column: np.ndarray | Levels) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Levels) else np.isnan(column)


def _usable_rows(
    columns: Columns, origin: np.ndarray, table: Table, data: Data, model: Model, roles: Roles
) -> tuple[np.ndarray, list[str]]:
    """Blank each response whose covariates are missing; return the rows that still have one."""
    values = np.column_stack([np.asarray(columns[trait]) for trait in model.traits])
    had = ~np.isnan(values)
    has, notes = had.copy(), []
    if not data.wide and not had.any(axis=1).all():
        notes.append(f"Rows with no response: {(~had.any(axis=1)).sum():,}")
    causes = [
        (f"a missing '{name}'", _absent(columns[name]), [name in needed for needed in roles.needed])
        for name in dict.fromkeys(name for needed in roles.needed for name in needed)
    ]
    if model.weights is not None:
        weights = np.asarray(columns[model.weights])
        for row in np.flatnonzero((weights < 0) & had.any(axis=1))[:1]:
            raise InputError(
                f"{table.where(origin[row])}: the weight '{model.weights}' is {weights[row]:g}. "
                "A weight must be positive, or 0 or NA to leave the row out."
            )
        causes.append(("a weight of 0", weights == 0, [True] * len(model.traits)))
    # A trait that is another's covariate may just have lost records; these views follow that.
    unusable = ~had
    covariates = [(k, t) for k, t in enumerate(model.traits) if any(t in n for n in roles.needed)]
    for k, name in covariates * len(covariates):
        causes.append((f"a missing '{name}'", unusable[:, k], [name in n for n in roles.needed]))
    dropped = []
    for cause, absent, affected in causes:
        if not any(affected) or not absent.any():
            continue
        lost = has & absent[:, None] & affected
        if lost.any():
            has &= ~lost
            unusable |= lost
            rows = np.flatnonzero(lost.any(axis=1))
            traits = [trait for trait, hit in zip(model.traits, affected, strict=True) if hit]
            scope = "" if all(affected) else f" from {', '.join(traits)}"
            notes.append(f"Rows dropped{scope} for {cause}: {len(rows):,}")
            dropped.append(
                f"{len(rows):,} row{'s' * (len(rows) > 1)} dropped{scope} for {cause} "
                f"(first: {table.unit} {table.places[origin[rows[0]]]})"
            )
    for k, trait in enumerate(model.traits):
        if not has[:, k].any():
            why = "; ".join(dropped) if had[:, k].any() else "all its values are missing"
            raise InputError(f"{table.source}: '{trait}' has no usable records: {why}.")
        columns[trait] = np.where(has[:, k], values[:, k], np.nan)
    if dropped:
        checks.warn(f"{table.source}: {'; '.join(dropped)}.")
    return np.flatnonzero(has.any(axis=1)), notes


def _judge(
    columns: Columns, table: Table, data: Data, model: Model, roles: Roles, responses: bool
) -> None:
    for name, column in columns.items():
        if isinstance(column, Levels):
            if name not in roles.related:
                thing = "subject" if name == roles.subject else "level"
                warn_of_lookalikes(column.names, f"{table.source}, '{name}'", thing)
            if name in roles.bare:
                checks.check_factor(column.names, name, table.source)
            continue
        values = column[~np.isnan(column)]
        if name in model.traits:
            if responses:
                checks.check_trait(values, name, table.source)
            continue
        checks.check_codes(values, name, table.source)
        if name in roles.bare - roles.numbers - roles.factors - roles.levels:
            checks.check_covariate(values, name, table.source)
    if responses and len(model.traits) > 1:
        values = np.column_stack([np.asarray(columns[trait]) for trait in model.traits])
        checks.check_traits_differ(values, model.traits, table.source)


def _lineage(records: Table | None, data: Data, roles: Roles) -> Lineage | None:
    """The pedigree from its own table, or from the records if they name the parents."""
    source, named = data.pedigree, data.pedigree_columns
    if source is None and not roles.related:
        return None
    table = records
    if records is not None and (source is None or _same_file(source, data.records)):
        found = [
            pedigrees.find_role(records, names[: 2 if source is None else None])
            for names in (SIRE, DAM)
        ]
        if named:
            found = [records.find(name) for name in named]
        if source is None and not named and None in found:
            raise InputError(
                "a term has pedigree = true, but [data] names no 'pedigree', and "
                f"{records.source} has no columns for both sire and dam."
            )
        # Otherwise it may be on another sheet of the same workbook.
        source = source if None in found and data.columns is None else None
    if source is not None:
        expected = pedigrees.expected_of_pedigree(data.subject, named)
        table = read_table(source, expected, "pedigree", data.encoding)
    assert table is not None
    if named and not table.has_header:
        raise InputError(
            f"{table.source} has no header with the names in 'pedigree_columns', "
            f"{', '.join(named)}. Without a header the columns are id, sire and dam."
        )
    return pedigrees.read_lineage(table, pedigrees.pedigree_columns(table, data.subject, named))


def _same_file(a: Path | pd.DataFrame, b: Path | pd.DataFrame | None) -> bool:
    return isinstance(a, Path) and isinstance(b, Path) and os.path.abspath(a) == os.path.abspath(b)


def _unknown_parents(columns: Columns, roles: Roles, lineage: Lineage | None, source: str) -> None:
    """In a column of parents 0 is no animal; as a level it would make all their offspring sibs."""
    for name in sorted(roles.levels - roles.factors - roles.bare - {roles.subject}):
        column = columns[name]
        parents = name in roles.related or role_name(name) in (*SIRE, *DAM)
        if not parents or not isinstance(column, Levels):
            continue
        unknown = pedigrees.looks_unknown(column.names)
        if lineage is not None:
            unknown &= ~pc.is_in(column.names, lineage.names).to_numpy(zero_copy_only=False)
            columns[name] = column.without(unknown)
        elif unknown.any():
            counts = np.bincount(column.codes + 1, minlength=len(unknown) + 1)[1:]
            code = int((counts * unknown).argmax())
            # Equal families numbered from 0 are common too, and need no remark.
            if (counts != counts[code]).any():
                checks.warn(
                    f"{source}: '{name}' is {column.names[code]} in {counts[code]:,} rows, which "
                    "are fitted as one family. If that parent is unknown, write NA."
                )
