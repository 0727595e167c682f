"""The levels of a term: which one each observation has in each `by` column."""

import itertools
import warnings

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.jet import Array
from remlbench.model.observations import Observations, named_column
from remlbench.model.read.column_names import DAM, SIRE, role_name
from remlbench.model.spec import crossed_columns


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


def warn_of_unlike_columns(
    name: str, columns: list[str], levels: Array, ids: Array, subject: str
) -> None:
    """A list in `by` is for one set of levels in several roles. It is easily taken for crossing."""
    own = [set(ids[np.unique(codes[codes >= 0])]) for codes in levels]
    if not any(a & b for a, b in itertools.combinations(own, 2)):
        doubt = "share no level"
    elif _numbered_apart(columns, own, subject):
        doubt = "seem to share levels only because each is numbered from the start"
    else:
        return
    warnings.warn(
        f"the term '{name}': the columns {' and '.join(columns)} {doubt}. A list in 'by' gives "
        "one level correlated effects in several columns, as for an animal and its dam. For an "
        f'effect of each combination write by = "{":".join(columns)}". For separate effects, '
        "give each column a term of its own.",
        InputWarning,
        stacklevel=2,
    )


def _numbered_apart(columns: list[str], levels: list[set[object]], subject: str) -> bool:
    """Herds 1 to 20 beside seasons 1 to 4. Animals are rightly numbered together."""
    if any(name == subject or role_name(name) in (*SIRE, *DAM) for name in columns):
        return False
    texts = [set(map(level_text, own)) for own in levels]
    counted = [
        any(own == {str(first + i) for i in range(len(own))} for first in (0, 1)) for own in texts
    ]
    return all(counted) and len({len(own) for own in texts}) > 1
