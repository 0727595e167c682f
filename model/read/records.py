"""From the tables that [data] names to the frame and the pedigree of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read import checks, families
from remlbench.model.read.column_names import loosely
from remlbench.model.read.dates import Calendar, count_days, read_times
from remlbench.model.read.layout import Expected
from remlbench.model.read.levels import Levels, read_levels, warn_of_lookalikes
from remlbench.model.read.numbers import mostly_numbers, read_numbers
from remlbench.model.read.pedigree.lineage import Lineage
from remlbench.model.read.pedigree.recorded import absent_animals
from remlbench.model.read.pedigree.source import find_lineage
from remlbench.model.read.relationships.named import read_named
from remlbench.model.read.roles import Roles, roles_of
from remlbench.model.read.rows.animals import (
    drop_unknown_parents,
    drop_unknown_relatives,
    qualify_ids,
    warn_of_unknown_parents,
)
from remlbench.model.read.rows.joining import join_traits, warn_of_traits_apart
from remlbench.model.read.rows.long import with_trait_columns
from remlbench.model.read.rows.usable import Columns, gaps, usable_rows
from remlbench.model.read.rows.wide import time_in_name, wide_columns
from remlbench.model.read.table import Table, read_table
from remlbench.model.records import Records
from remlbench.model.spec import ADDITIVE, DOMINANCE, Model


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
    # A pedigree among the records is read from all their rows, whichever traits they hold.
    whole = table
    notes: list[str] = []
    if data.long:
        table, notes = with_trait_columns(table, data.long, model.traits, responses)
    columns, origin, calendar = _read_columns(table, data, model, roles, responses)
    lineage = find_lineage(data, whole) if data.pedigree is not None or roles.related else None
    if data.family is not None:
        qualify_ids(columns, origin, table, data, roles, lineage)
    else:
        drop_unknown_parents(columns, roles, lineage, [*data.unknown, *data.groups])
        families.warn_of_shared_ids(table, data.subject, columns[roles.subject], origin)
    named = read_named(data, model)
    drop_unknown_relatives(columns, roles, named)
    read = [trait for trait in model.traits if data.wide or table.find(trait) is not None]
    columns, origin, joined = join_traits(columns, origin, table, data, model, roles, read)
    rows, dropped = usable_rows(columns, origin, table, data, model, roles)
    notes += joined.notes + dropped
    subjects = columns[roles.subject]
    assert isinstance(subjects, Levels)
    keys = [subjects.codes[rows]]
    if data.time is not None:
        keys.insert(0, np.asarray(columns[data.time])[rows])
    rows = rows[np.lexsort(keys)]
    columns = {name: column.take(rows) for name, column in columns.items()}
    if data.time is not None and calendar is not None:
        columns[data.time], note = count_days(np.asarray(columns[data.time]), data.time, calendar)
        notes.append(note)
    if lineage is None and data.family is None:
        warn_of_unknown_parents(columns, roles, table.source)
    if not joined.warned:
        warn_of_traits_apart(columns, table.source, model, roles)
    _judge(columns, table, model, roles, responses, data.time if calendar else None)
    for name in sorted(roles.levels):
        if lacking := int(gaps(columns[name]).sum()):
            if lacking == len(rows):
                raise InputError(f"{table.source}: '{name}' is missing in every row that is used.")
            notes.append(f"Rows with no '{name}', kept without that effect: {lacking:,}")
    frame = {n: c.categorical() if isinstance(c, Levels) else c for n, c in columns.items()}
    records = Records(
        pd.DataFrame(frame, copy=False), roles.subject, data.time, None, (*notes,), named
    )
    if lineage is None:
        return records
    warn_of_lookalikes(lineage.names, lineage.source, "animal")
    for name in roles.related:
        recorded = columns[name]
        assert isinstance(recorded, Levels)
        absent = absent_animals(recorded.names, lineage, name, table.source, name == roles.subject)
        lineage = _with_founders(lineage, absent, f"Animals in '{name}'")
    return _with_pedigree(records, lineage, data, roles.grouped)


def read_pedigree(data: Data, model: Model | None = None) -> Records:
    """For a study that has no records: all that [data] gives, with an empty frame."""
    records = Records(pd.DataFrame(), "", None, None, named=read_named(data, model or Model()))
    lineage = find_lineage(data)
    warn_of_lookalikes(lineage.names, lineage.source, "animal")
    return _with_pedigree(records, lineage, data, "")


def _with_pedigree(records: Records, lineage: Lineage, data: Data, grouped: str) -> Records:
    for name, own in records.named.items():
        if own.base in (ADDITIVE, DOMINANCE):
            ids = pa.array(own.own.ids, pa.large_string())
            absent = absent_animals(ids, lineage, name, "[data.relationships]", False)
            lineage = _with_founders(lineage, absent, f"Individuals of '{name}'")
    return replace(
        records,
        pedigree=lineage.pedigree(data.inbreeding),
        notes=(*records.notes, *lineage.notes),
        groups=lineage.groups and replace(lineage.groups, column=grouped),
    )


def _with_founders(lineage: Lineage, names: pa.Array, who: str) -> Lineage:
    if not len(names):
        return lineage
    note = f"{who} added to the pedigree as founders: {len(names):,}"
    return replace(lineage.with_founders(names), notes=[*lineage.notes, note])


def _expected(data: Data, model: Model, roles: Roles) -> Expected:
    listed = data.wide if isinstance(data.wide, dict) else []
    wanted = [*roles.purpose, *listed, *(data.columns or []), *filter(None, [data.family])]
    if data.long:
        wanted = [*set(wanted) - set(model.traits), data.long.trait, data.long.value]
    names = {loosely(name) for name in wanted}

    def knows(name: str) -> bool:
        timed = data.wide is True and any(time_in_name(name, t) is not None for t in model.traits)
        return timed or name in names

    return Expected(knows, data.columns)


def _read_columns(
    table: Table, data: Data, model: Model, roles: Roles, responses: bool
) -> tuple[Columns, np.ndarray, Calendar | None]:
    """Every column that the model needs, with a row for each occasion, and its row in the table.

    If the times are dates they are in seconds, and the third result says how they were read.
    """
    columns: Columns = {}
    calendar = None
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
        elif name == data.time:
            columns[name], calendar = read_times(table, table.require(name, purpose), data.dates)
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
    return dict(sorted(columns.items(), key=lambda item: item[0] not in first)), origin, calendar


def _response(table: Table, k: int, data: Data) -> np.ndarray:
    return read_numbers(table, k, data.missing, " Other codes go in 'missing' in [data].")


def _explanatory(table: Table, k: int, name: str, roles: Roles) -> np.ndarray | Levels:
    animal = name == roles.subject or name in roles.related or name in roles.matched
    if not animal and name in roles.numbers:
        return read_numbers(table, k, cure=f" It must hold numbers ({roles.purpose[name]}).")
    if not animal and name in roles.classes and mostly_numbers(table, k):
        return read_numbers(table, k, cure=" Write all its levels as numbers, or all as words.")
    if not animal and name in roles.bare and k not in table.levels and mostly_numbers(table, k):
        return read_numbers(table, k, cure=f" If the column is a factor, write C({name}).")
    labels = read_levels(table, k)
    return labels if k in table.levels and not animal else labels.sorted()


def _judge(
    columns: Columns, table: Table, model: Model, roles: Roles, responses: bool, dated: str | None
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
        if name != dated:
            checks.check_codes(values, name, table.source)
        if name in roles.bare - roles.numbers - roles.factors - roles.levels:
            checks.check_covariate(values, name, table.source)
    if responses and len(model.traits) > 1:
        values = np.column_stack([np.asarray(columns[trait]) for trait in model.traits])
        checks.check_traits_differ(values, model.traits, table.source)
