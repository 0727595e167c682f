"""A relationship or its inverse, from a square table, from triplets or from GCTA's binary form."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse
from scipy.linalg import eigvalsh, lapack

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.read.levels import natural_order
from remlbench.model.read.numbers import mostly_numbers
from remlbench.model.read.relationships import labelled
from remlbench.model.read.table import Table
from remlbench.model.read.text import read_bytes
from remlbench.model.relationships.clusters import Clusters
from remlbench.model.relationships.inverse import Inverse
from remlbench.model.relationships.matrix import ROUNDING, Matrix
from remlbench.model.relationships.protocol import MOST_DENSE, Relationship, require_dense

ASYMMETRY = 1e-6
"""The difference between mirrored elements that rounding explains, as a share of the diagonal."""
NEGATIVE = 1e-4
"""Times the root of the order, the negative eigenvalue that rounding to four decimals explains."""
SPARSE = 0.1
"""A matrix with a smaller share of elements that are not zero is kept sparse."""


def read_matrix(
    source: Path | pd.DataFrame, data: Data, ids: Array | None, inverse: bool
) -> Relationship:
    """`ids` are those of the rows of a table that has none."""
    values: Array | sparse.csr_array
    if isinstance(source, Path) and labelled.binary_ending(source) == ".grm.bin":
        where, (ids, values) = str(source), _from_gcta(source, data)
    else:
        table = labelled.open_table(source, data, "matrix", lambda t: _is_header(t, ids))
        where = table.source
        ids, values = (_from_triplets if _is_triplets(table, ids) else _from_square)(table, ids)
    try:
        return _checked(ids, values, inverse)
    except InputError as error:
        raise InputError(f"{where}: {error}.") from None


def _is_header(table: Table, ids: Array | None) -> bool:
    names, rows = table.names, len(table)
    if not all(map(labelled.is_number, names[2:] or names[-1:])):
        return True
    if len(names) == 3 and rows > 3:
        return False
    # Ids may be numbers, but then the table is square without this line, and they all differ.
    whole = all(name.isdecimal() for name in names[len(names) - rows :])
    fits = len(names) - rows in (0, 1) and len(set(names[1:])) == len(names) - 1
    return fits and whole and (ids is None or len(ids) == rows)


def _is_triplets(table: Table, ids: Array | None) -> bool:
    if len(table.names) != 3 or (ids is not None and len(ids) == len(table) == 3):
        return len(table.names) == 3 and table.loose_names[:2] == ["row", "column"]
    if len(table) > 3:
        return True
    # Each individual of a few triplets has a diagonal element, which names it twice.
    first, second = (table.cells(k).cast("large_string").to_pylist() for k in (0, 1))
    return set(first) | set(second) == {a for a, b in zip(first, second, strict=True) if a == b}


def _from_square(table: Table, ids: Array | None) -> tuple[Array, Array]:
    rows, extra = len(table), len(table.names) - len(table)
    if extra not in (0, 1) or (extra == 0 and not mostly_numbers(table, 0)):
        raise InputError(
            f"{table.source} has {rows:,} rows and {len(table.names):,} columns. A matrix is "
            "square, with the ids in a first column or in its header, or else it is a list of "
            "triplets: two ids and their value."
        )
    require_dense(rows)
    values = labelled.numbers_in(table, range(extra, len(table.names)))
    if extra:
        ids = labelled.once_each(labelled.ids_in(table, 0), table.source)
        values = values[:, _columns_in_order(table, ids)] if table.has_header else values
    elif ids is None and not table.has_header:
        raise InputError(
            f"{table.source} has no ids, and individuals are never matched by their order alone. "
            "Give the relationship 'ids', a list or a file with one for each row."
        )
    elif ids is None:
        ids = labelled.once_each(labelled.as_ids(table.names, table.source), table.source)
    labelled.require_count(ids, rows, table.source)
    absent = np.isnan(values)
    if absent.any() and not (absent & absent.T).any():  # only one triangle was written
        return ids, np.where(absent, values.T, values)
    for i, j in np.argwhere(absent & absent.T)[:1]:
        raise InputError(f"{table.where(i)}: the value for '{ids[i]}' and '{ids[j]}' is missing.")
    return ids, values


def _columns_in_order(table: Table, ids: Array) -> Array:
    """For each row, the column of the same individual."""
    names = labelled.as_ids(table.names[1:], table.source)
    order = pd.Index(labelled.once_each(names, table.source), dtype=object).get_indexer(ids)
    if (order >= 0).all():
        return order
    # R respells names that are not variables' names, and numbers the columns that have none.
    as_in_r = [re.sub(r"^(?=[\d_])", "X", re.sub(r"[^\w.]", ".", label)) for label in ids]
    order = pd.Index(names, dtype=object).get_indexer(as_in_r)
    if (order >= 0).all() and len(set(order)) == len(order):
        return order
    numbered = [[f"{v}{i + first}" for i in range(len(ids))] for v, first in (("V", 1), ("", 0))]
    if list(names) in numbered:
        return np.arange(len(ids))
    raise InputError(
        f"{table.source}: '{next(x for x in ids if x not in set(names))}' has a row but no column. "
        "The header must hold the same ids as the first column."
    )


def _from_triplets(table: Table, ids: Array | None) -> tuple[Array, sparse.csr_array]:
    """Either triangle, or both. With `ids`, the first two columns count rows from 1."""
    values = labelled.numbers_in(table, [2])[:, 0]
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(f"{table.where(row)}: the value is missing. Give it, or delete the line.")
    if ids is None:
        codes, labels = pd.factorize(
            np.append(labelled.ids_in(table, 0), labelled.ids_in(table, 1))
        )
        order = natural_order(pa.array(labels, pa.large_string()))
        ids, (i, j) = labels[order], np.argsort(order)[codes].reshape(2, -1)
    else:
        places = labelled.numbers_in(table, [0, 1], cure=" With 'ids', it is a row's number.")
        for row in np.flatnonzero(~np.isin(places, np.arange(1, len(ids) + 1)).all(axis=1))[:1]:
            raise InputError(f"{table.where(row)}: rows are counted from 1 to {len(ids):,}.")
        i, j = places.T.astype(np.int64) - 1
    low, high = np.minimum(i, j), np.maximum(i, j)
    _, first, pair = np.unique(high * len(ids) + low, return_index=True, return_inverse=True)
    differ = np.abs(values - values[first][pair]) > ASYMMETRY * np.abs(values).max()
    for row in np.flatnonzero(differ)[:1]:
        other = first[pair[row]]
        raise InputError(
            f"{table.where(row)}: '{ids[i[row]]}' and '{ids[j[row]]}' have {values[row]:g}, but "
            f"{values[other]:g} in {table.unit} {table.places[other]}. It is not symmetric."
        )
    lower = sparse.csr_array((values[first], (high[first], low[first])), (len(ids),) * 2)
    for label in np.delete(ids, i[i == j])[:1]:
        raise InputError(f"{table.source}: no line gives the diagonal element of '{label}'.")
    whole = sparse.csr_array(lower + sparse.tril(lower, -1).T)
    whole.eliminate_zeros()
    return ids, whole


def _from_gcta(path: Path, data: Data) -> tuple[Array, Array]:
    """The lower triangle by rows, in single precision."""
    raw = read_bytes(path, packed=False)
    ids = labelled.ids_of_file(labelled.beside(path, ".grm.id"), data)
    n = len(ids)
    require_dense(n)
    if len(raw) != 2 * n * (n + 1):
        raise InputError(
            f"{path} has {len(raw):,} bytes, where the {n:,} individuals of its .grm.id need "
            f"{2 * n * (n + 1):,}. It is cut short, or belongs to other ids."
        )
    flat, values = np.frombuffer(raw, "<f4"), np.empty((n, n))
    if not np.isfinite(flat).all():
        raise InputError(f"{path} holds values that are not numbers.")
    for i in range(n):
        values[i, : i + 1] = values[: i + 1, i] = flat[i * (i + 1) // 2 :][: i + 1]
    return ids, values


def _checked(ids: Array, values: Array | sparse.csr_array, inverse: bool) -> Relationship:
    diagonal = values.diagonal()
    for i in np.flatnonzero(diagonal <= 0)[:1]:
        raise InputError(
            f"it is not positive semi-definite with a variance for everyone: the diagonal element "
            f"of '{ids[i]}' is {diagonal[i]:g}"
        )
    if isinstance(values, np.ndarray):
        values = _symmetric(ids, values)
    filled = values.nnz if isinstance(values, sparse.csr_array) else np.count_nonzero(values)
    if filled < SPARSE * len(ids) ** 2 or len(ids) > MOST_DENSE:
        if inverse:
            return Inverse(ids, sparse.csr_array(values))
        clusters = Clusters(ids, sparse.csr_array(values))
        noise = max((_noise(part.values) for _, part in clusters.parts), default=0.0)
        return Clusters(ids, clusters.values, noise) if noise else clusters
    values = values if isinstance(values, np.ndarray) else values.toarray()
    if not inverse:
        return Matrix(ids, values, _noise(values))
    factor, failed = lapack.dpotrf(values, lower=1)
    if failed:
        raise InputError("it is not positive definite, as an inverse must be")
    lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
    return Matrix(ids, lower + np.tril(lower, -1).T)


def _symmetric(ids: Array, values: Array) -> Array:
    gaps = np.abs(values - values.T)
    i, j = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[i, j] > ASYMMETRY * values.diagonal().max():
        raise InputError(
            f"it is not symmetric: it has {values[i, j]:g} for '{ids[i]}' and '{ids[j]}', but "
            f"{values[j, i]:g} for '{ids[j]}' and '{ids[i]}'"
        )
    return np.ascontiguousarray((values + values.T) / 2 if gaps[i, j] else values)


def _noise(values: Array) -> float:
    """A bound on the negative eigenvalues, which must be no more than rounding explains."""
    scale, most = float(values.diagonal().mean()), NEGATIVE * np.sqrt(len(values))
    for share in [*(10.0**k for k in range(int(np.log10(ROUNDING)), -3)), most]:
        lifted = values.copy()
        lifted[np.diag_indices(len(values))] += share * scale
        if not lapack.dpotrf(lifted.T, lower=1, overwrite_a=1)[1]:
            return 0.0 if share <= ROUNDING * 1.5 else share * scale
    least = eigvalsh(values, subset_by_index=(0, 0))[0]
    raise InputError(
        f"it is not positive semi-definite: its smallest eigenvalue is {least:.3g}, beside a mean "
        f"diagonal of {scale:.3g}. No covariance matrix has a negative eigenvalue. If it comes "
        "from markers with gaps, give the markers themselves"
    )
