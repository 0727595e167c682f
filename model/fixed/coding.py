"""Treatment coding of a formula's terms, held by cell so that no factor is ever dense."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, suggest
from remlbench.model.fixed.expression import Variable
from remlbench.model.fixed.formula import Terms

MAX_FIXED_ENTRIES = 200_000_000
# An interaction of two large factors is nearly all empty cells, and a list of them helps nobody.
MAX_EMPTY_CELLS_NAMED = 10_000


@dataclass
class Cells:
    """The records split by some factors: the cell of each record, and the levels of each cell."""

    code: np.ndarray
    levels: dict[str, np.ndarray]
    size: int


@dataclass
class Block:
    """Columns of X: `values` (None for ones) within each cell whose `column` is not −1."""

    cells: Cells
    column: np.ndarray
    values: np.ndarray | None
    # Whether the values may have been rounded in the file.
    rounded: bool = False


@dataclass
class Coding:
    """X as blocks, the names of its columns, and the names of columns with no record."""

    blocks: list[Block]
    names: list[str]
    empty: list[str]


def is_factor(variable: Variable, frame: pd.DataFrame) -> bool:
    """In C(), or a bare column that does not hold numbers."""
    name = variable.value
    return variable.factor or (isinstance(name, str) and frame[name].dtype.kind not in "fiu")


def code(terms: Terms, frame: pd.DataFrame, rows: np.ndarray) -> Coding:
    """X for these rows. A factor loses its first level where the term without that factor is
    already in the model, so X spans every cell of every term."""
    factors: dict[str, tuple[np.ndarray, list[str]]] = {}
    covariates: dict[str, np.ndarray] = {}
    for variable in dict.fromkeys(itertools.chain(*terms)):
        for name in variable.columns:
            if name not in frame.columns:
                raise InputError(f"fixed effects: no column '{name}'. {suggest(name, frame)}")
        if is_factor(variable, frame):
            factors[variable.text] = _levels(variable, frame, rows)
        else:
            covariates[variable.text] = _numbers(variable, frame, rows)
    widths = [
        math.prod(covariates[v.text].shape[1] for v in t if v.text in covariates) for t in terms
    ]
    if sum(widths) * len(rows) > MAX_FIXED_ENTRIES:
        raise InputError(
            f"{sum(widths):,} fixed terms on {len(rows):,} records exceed the limit of "
            f"{MAX_FIXED_ENTRIES:,} entries. Use fewer covariates and interactions."
        )
    coding = Coding([], [], [])
    partitions: dict[frozenset[str], Cells] = {}
    earlier: list[tuple[frozenset[str], frozenset[str]]] = []
    for term in terms:
        texts = [v.text for v in term]
        by = frozenset(t for t in texts if t in factors)
        contrasted = {v.text for v in term if v.contrast}
        whole = by - contrasted
        on = frozenset(texts) - whole
        contrasted |= {f for f in whole if any(on == o and whole - {f} <= b for b, o in earlier)}
        earlier.append((whole, on))
        if by not in partitions:
            partitions[by] = _cells({f: factors[f] for f in texts if f in by}, len(rows))
        _add(coding, term, partitions[by], contrasted, factors, covariates)
    return coding


def _add(
    coding: Coding,
    term: tuple[Variable, ...],
    cells: Cells,
    contrasted: set[str],
    factors: dict[str, tuple[np.ndarray, list[str]]],
    covariates: dict[str, np.ndarray],
) -> None:
    """Append the columns of one term, its first factor varying fastest."""
    texts = [v.text for v in term]
    by = [t for t in texts if t in factors]
    on = [v for v in term if v.text in covariates]
    coded = np.arange(cells.size)
    for f in contrasted:
        coded = coded[cells.levels[f][coded] > 0]
    if len(by) > 1:
        coded = coded[np.lexsort([cells.levels[f][coded] for f in by])]
    seen = list(zip(*(cells.levels[f][coded].tolist() for f in by), strict=True)) if by else [()]
    possible = [range(f in contrasted, len(factors[f][1])) for f in by]
    unseen: list[tuple[int, ...]] = []
    if len(seen) < math.prod(map(len, possible)) <= len(seen) + MAX_EMPTY_CELLS_NAMED:
        unseen = sorted(set(itertools.product(*possible)) - set(seen), key=lambda c: c[::-1])
    if not all(possible):
        coding.empty.append(":".join(texts))
    marks = {f: "T." if f in contrasted else "" for f in by}
    for choice in itertools.product(*(range(covariates[v.text].shape[1]) for v in on)):
        parts, values = {}, None
        for v, k in zip(on, choice, strict=True):
            basis = covariates[v.text]
            parts[v.text] = v.text if basis.shape[1] == 1 else f"{v.text}[{k + 1}]"
            values = basis[:, k] if values is None else values.astype(np.longdouble) * basis[:, k]
        column = np.full(cells.size, -1)
        column[coded] = len(coding.names) + np.arange(len(coded))
        for names, group in ((coding.names, seen), (coding.empty, unseen)):
            pieces = {t: [part] * len(group) for t, part in parts.items()}
            for k, f in enumerate(by):
                pieces[f] = [f"{f}[{marks[f]}{factors[f][1][cell[k]]}]" for cell in group]
            ordered = [pieces[t] for t in texts] or [["Intercept"] * len(group)]
            names.extend(map(":".join, zip(*ordered, strict=True)))
        as_read = len(on) == 1 and isinstance(on[0].value, str)
        rounded = as_read and values is not None and _may_be_rounded(values)
        coding.blocks.append(Block(cells, column, values, rounded))


def _may_be_rounded(values: np.ndarray) -> bool:
    """Short whole numbers, such as a year and its square, are written exactly."""
    return bool((values != np.round(values)).any() or abs(values).max() >= 1e10)


def _cells(factors: dict[str, tuple[np.ndarray, list[str]]], n: int) -> Cells:
    cells = Cells(np.zeros(n, dtype=np.intp), {}, 1)
    for name, (codes, labels) in factors.items():
        cell, present = _compact(cells.code * len(labels) + codes, cells.size * len(labels))
        before, level = np.divmod(present, len(labels))
        levels = {f: old[before] for f, old in cells.levels.items()}
        cells = Cells(cell, {**levels, name: level}, len(present))
    return cells


def _compact(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes renumbered over those that occur, and which those are."""
    if size > 8 * len(codes):
        return np.unique(codes, return_inverse=True)[::-1]
    occurs = np.bincount(codes, minlength=size) > 0
    return (np.cumsum(occurs) - 1)[codes], np.flatnonzero(occurs)


def _levels(variable: Variable, frame: pd.DataFrame, rows: np.ndarray) -> tuple[Any, list[str]]:
    """The level of each row, among those that these rows have, and the labels."""
    column = frame[variable.value].array if isinstance(variable.value, str) else None
    if isinstance(column, pd.Categorical):
        codes, distinct = column.codes[rows], column.categories
    elif column is not None:
        values = np.asarray(column)[rows]
        codes, distinct = pd.factorize(values, sort=True)
    else:
        values = _numbers(variable, frame, rows).astype(float)
        if values.shape[1] != 1:
            raise InputError(f"{variable.text} in the fixed effects must have one value a record")
        codes, distinct = pd.factorize(values[:, 0], sort=True)
    if (codes < 0).any():
        raise InputError(f"{variable.text} in the fixed effects has missing values")
    codes, present = _compact(codes, len(distinct))
    labels = np.asarray(distinct)[present].tolist()
    return codes, [f"{v:.15g}" if isinstance(v, float) else str(v) for v in labels]


def _numbers(variable: Variable, frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """A covariate as a matrix with a row for each record."""
    read = {}
    for name in variable.columns:
        try:
            read[name] = np.asarray(frame[name].array, dtype=float)[rows]
        except (TypeError, ValueError):
            raise InputError(f"{variable.text} needs numbers, but '{name}' holds text") from None
    if isinstance(variable.value, str):
        values = read[variable.value]
    else:
        values = variable.evaluate(read.__getitem__)
    values = values.reshape(len(rows), -1)
    # Squares of the values must not overflow either.
    usable = (abs(values) < 1e100).all(axis=1)
    if not usable.all():
        at = ", ".join(f"{name} = {column[~usable][0]:g}" for name, column in read.items())
        raise InputError(
            f"{variable.text} in the fixed effects is undefined or too large for "
            f"{(~usable).sum():,} of the records, as where {at}. "
            "Change the formula, or mark those values as missing."
        )
    return values
