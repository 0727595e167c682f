"""The levels of a term: which one each observation has in each `by` column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.observations import Observations, named_column
from remlbench.model.relationships.protocol import Relationship
from remlbench.model.spec import ADDITIVE, DOMINANCE, crossed_columns


def find_levels(observations: Observations, columns: list[str], acts: Array) -> tuple[Array, Array]:
    """Columns × observations of codes, and the labels of the codes.

    The code is −1 where an observation has no level, or the term does not act on it.
    """
    rows = observations.row[acts]
    labels = [column_of(observations.records.frame, name) for name in columns]
    if len(labels) == 1:
        codes, ids = labels[0].array[rows].factorize()
    else:
        codes, ids = pd.factorize(np.concatenate([x.to_numpy(dtype=object)[rows] for x in labels]))
    if not len(ids):
        raise InputError(f"no record has a level in '{columns[0]}'")
    levels = np.full((len(columns), observations.n), -1)
    levels[:, acts] = codes.reshape(len(columns), -1)
    return levels, np.asarray(ids, dtype=object)


def column_of(frame: pd.DataFrame, by: str) -> pd.Series:
    """A column of the records, or the combinations of several."""
    columns = [named_column(frame, name) for name in crossed_columns(by, frame.__contains__)]
    if len(columns) == 1:
        return columns[0]
    codes, names = combinations(columns)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(names, dtype=object)), frame.index)


def combinations(columns: list[pd.Series]) -> tuple[Array, list[str]]:
    """A code for each combination that occurs, in the order of the columns' levels, and its name.

    A row that lacks one of the columns has the code −1.
    """
    coded = [pd.factorize(column, sort=True) for column in columns]
    complete = np.all([codes >= 0 for codes, _ in coded], axis=0)
    cell = np.zeros(complete.sum(), dtype=np.int64)
    for codes, labels in coded:
        _, first, cell = np.unique(cell * len(labels) + codes[complete], True, True)
    texts = [np.array([level_text(x) for x in labels], object) for _, labels in coded]
    parts = [text[codes[complete][first]] for text, (codes, _) in zip(texts, coded, strict=True)]
    names = [":".join(part) for part in zip(*parts, strict=True)]
    if len(set(names)) < len(names):  # some labels hold a colon themselves
        names = [":".join(map(repr, part)) for part in zip(*parts, strict=True)]
    whole = np.full(len(complete), -1)
    whole[complete] = cell
    return whole, names


def level_text(level: object) -> str:
    """A level as it is written in a file."""
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def positions_in(relationship: Relationship, name: str, ids: Array) -> Array:
    found = relationship.find(ids)
    if (found >= 0).all():
        return found
    absent = [str(label) for label in ids[found < 0]]
    if name in (ADDITIVE, DOMINANCE):
        raise InputError(f"animal '{absent[0]}' is not in the pedigree")
    twins = {label.casefold().lstrip("0"): label for label in relationship.ids}
    cure = "Add them to it, give it a 'base', or set drop_absent = true to leave their records out"
    if len(absent) == len(ids):
        cure = f"It has {_some(relationship.ids)}. Check that both use the same ids"
    for label in absent:
        if twin := twins.get(label.casefold().lstrip("0")):
            cure = f"It has '{twin}' for '{label}': ids are text, so leading zeros and case count"
            break
    raise InputError(
        f"the relationship '{name}' lacks {len(absent):,} of the {len(ids):,} recorded ids: "
        f"{_some(absent)}. {cure}"
    )


def _some(ids: Sequence[str] | Array) -> str:
    return ", ".join(repr(label[:40]) for label in ids[:5]) + ", ..." * (len(ids) > 5)
