"""Traits of one occasion that are on separate rows, where their residuals would be independent."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read.checks import warn
from remlbench.model.read.levels import Levels
from remlbench.model.read.roles import Roles
from remlbench.model.read.rows.usable import Columns, gaps
from remlbench.model.read.table import Table
from remlbench.model.spec import Model, crossed_columns


@dataclass
class Joined:
    notes: list[str] = field(default_factory=list)
    # Whether the user has already been told of rows that stay apart.
    warned: bool = False


def join_traits(
    columns: Columns,
    origin: np.ndarray,
    table: Table,
    data: Data,
    model: Model,
    roles: Roles,
    traits: Sequence[str],
) -> tuple[Columns, np.ndarray, Joined]:
    """Make one row of those of a subject and time, if it is plain which belong together.

    `traits` are the responses that the table holds.
    """
    joined = Joined()
    if len(traits) < 2 or data.subject is None:
        return columns, origin, joined
    has = np.column_stack([~gaps(columns[trait]) for trait in traits])
    if has.all() or not has.any():
        return columns, origin, joined
    users = {name: _users(name, model, roles, traits) for name in columns if name not in traits}
    rows = np.flatnonzero(_sound(columns, has, model, roles, traits))
    has = has[rows]
    keys = [roles.subject, *filter(None, [data.time])]
    group = _groups(columns, keys, rows)
    if _twice(group, has).any():
        # Among repeated records, a row that lacks a trait is ordinary.
        if not data.long and (has.T @ has).all():
            return columns, origin, joined
        group = _groups(columns, [name for name, used in users.items() if used.all()], rows)
        if (twice := _twice(group, has)).any():
            if data.long:
                g, t = np.argwhere(twice)[0]
                raise _unpaired(table, data, traits[t], origin[rows[(group == g) & has[:, t]]])
            return columns, origin, joined
    first = np.unique(group, return_index=True)[1]
    if len(first) == len(rows):
        return columns, origin, joined

    # For each column, the row of each group that speaks for it: one whose traits depend on it.
    speaker, split = {}, np.zeros(len(first), bool)
    for name, used in (users | {t: np.array(traits) == t for t in traits}).items():
        mine = np.flatnonzero((has & used).any(axis=1))
        speaker[name] = rows[first]
        speaker[name][group[mine]] = rows[mine]
        values = _comparable(columns[name])
        differ = mine[values[rows[mine]] != values[speaker[name][group[mine]]]]
        split[group[differ]] = True
        if len(differ) and not joined.warned and _correlated(model):
            joined.warned = True
            row, other = rows[differ[0]], speaker[name][group[differ[0]]]
            warn(
                f"{table.source}: some subjects have their traits on separate rows that differ in "
                f"'{name}', such as {table.unit}s {table.places[origin[row]]} and "
                f"{table.places[origin[other]]}. These rows stay apart, so their residuals are "
                "taken as independent, which can bias the other covariances. If they are one "
                f"occasion, make '{name}' agree, or give each trait a column of its own for it."
            )
    whole = ~split & (np.bincount(group) > 1)
    if not whole.any():
        return columns, origin, joined
    stays = np.ones(len(origin), bool)
    stays[rows[whole[group]]] = False
    stays[rows[first[whole]]] = True
    merged: Columns = {}
    for name, column in columns.items():
        source = np.arange(len(origin))
        source[rows[first[whole]]] = speaker[name][whole]
        merged[name] = column.take(source[stays])
    joined.notes.append(
        f"Traits on separate rows were joined: {whole[group].sum():,} rows became {whole.sum():,}"
    )
    return merged, origin[stays], joined


def warn_of_traits_apart(columns: Columns, source: str, model: Model, roles: Roles) -> None:
    """Point out two traits that subjects have both of, but never on one row."""
    residual = model.residual
    if len(model.traits) < 2 or not _correlated(model) or residual.correlation or residual.basis:
        return
    has = {trait: ~gaps(columns[trait]) for trait in model.traits}
    apart = [(a, b) for a, b in itertools.combinations(has, 2) if not (has[a] & has[b]).any()]
    subject = _comparable(columns[roles.subject])
    for a, b in apart:
        if count := len(np.intersect1d(subject[has[a]], subject[has[b]])):
            warn(
                f"{source}: {count:,} subjects have both '{a}' and '{b}', but only on separate "
                "rows, which differ in time or cannot be paired. Their residual covariance is "
                "fixed at zero, which can bias the other covariances. Put the records of one "
                "occasion on one row, or set 'time' in [data] to a column in which they agree."
            )
            break


def _correlated(model: Model) -> bool:
    return model.residual.structure != "diagonal"


def _users(name: str, model: Model, roles: Roles, traits: Sequence[str]) -> np.ndarray:
    """Which of the traits depend on a column."""
    needed = dict(zip(model.traits, roles.needed, strict=True))
    terms = [
        term
        for term in model.terms.values()
        if any(
            name in (by, *crossed_columns(by, lambda _: False))
            for by in term.columns(roles.subject)
        )
    ]
    return np.array([name in needed[t] or any(term.acts_on(t) for term in terms) for t in traits])


def _sound(
    columns: Columns, has: np.ndarray, model: Model, roles: Roles, traits: Sequence[str]
) -> np.ndarray:
    """The rows that have a record, and lack nothing for it but perhaps another trait."""
    sound = has.sum(axis=1) > 0
    for k, trait in enumerate(traits):
        for name in set(roles.needed[model.traits.index(trait)]) - set(traits):
            sound &= ~(has[:, k] & gaps(columns[name]))
    if model.weights is not None:
        sound &= np.asarray(columns[model.weights]) > 0
    return sound


def _comparable(column: np.ndarray | Levels) -> np.ndarray:
    return column.codes if isinstance(column, Levels) else np.where(gaps(column), np.inf, column)


def _groups(columns: Columns, keys: Sequence[str], rows: np.ndarray) -> np.ndarray:
    frame = pd.DataFrame({key: _comparable(columns[key])[rows] for key in keys})
    return frame.groupby(list(keys), sort=False).ngroup().to_numpy()


def _twice(group: np.ndarray, has: np.ndarray) -> np.ndarray:
    """Groups by traits: whether there is more than one record."""
    return np.column_stack([np.bincount(group, weights=column) > 1 for column in has.T])


def _unpaired(table: Table, data: Data, trait: str, rows: np.ndarray) -> InputError:
    cure = "Set 'time' in [data] to the column that tells the occasions apart, or delete one."
    if data.time is not None:
        cure = "Delete one, or give them different times."
    return InputError(
        f"{table.where(rows[1])}: the subject already has a record of '{trait}'"
        f"{' at this time' * (data.time is not None)}, in {table.unit} {table.places[rows[0]]}, so "
        f"it is not clear which goes with its other traits. {cure}"
    )
