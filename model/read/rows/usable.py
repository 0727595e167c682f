"""Which records have all that the model needs."""

import numpy as np

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read import checks
from remlbench.model.read.levels import Levels
from remlbench.model.read.roles import Roles
from remlbench.model.read.table import Table
from remlbench.model.spec import Model

Columns = dict[str, np.ndarray | Levels]


def gaps(column: np.ndarray | Levels) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Levels) else np.isnan(column)


def usable_rows(
    columns: Columns, origin: np.ndarray, table: Table, data: Data, model: Model, roles: Roles
) -> tuple[np.ndarray, list[str]]:
    """Blank each response whose covariates are missing; return the rows that still have one."""
    values = np.column_stack([np.asarray(columns[trait]) for trait in model.traits])
    had = ~np.isnan(values)
    has, notes = had.copy(), []
    if not data.wide and not had.any(axis=1).all():
        notes.append(f"Rows with no response: {(~had.any(axis=1)).sum():,}")
    causes = [
        (f"a missing '{name}'", gaps(columns[name]), [name in needed for needed in roles.needed])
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
