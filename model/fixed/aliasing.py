"""Finding the columns of X that earlier columns explain, without making X dense.

A factorisation of M′M in a sparse order sets aside the suspects, columns with a small pivot.
Squaring halves the digits, so each suspect is then judged by its residual in M itself. What
vanishes gives a null vector, and the last column that each null vector needs is the aliased one.
What does not vanish replaces its column, which makes M well conditioned.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from remlbench.model.errors import InputError
from remlbench.model.fixed.coding import MAX_FIXED_ENTRIES, Block
from remlbench.model.fixed.conditioning import Basis, sweep

MAX_FIXED_FILL = 50_000_000
SUSPECT = 1e-4
# The residual of an exact dependence, relative to its coefficients, after solving with M′M.
VANISHED = 1e-11
# The same after refinement.
_ZERO = 1e-14
# Up to this many columns a dense factorisation is the quickest proof that nothing is suspect.
_FEW = 400

# The columns of a null vector, ascending, and their coefficients.
Null = tuple[np.ndarray, np.ndarray]


def full_rank(blocks: list[Block], n: int, p: int) -> Basis:
    """A well-conditioned basis for the columns that are not explained by earlier ones."""
    alive = np.ones(p, dtype=bool)
    while True:
        basis = sweep(blocks, n, alive)
        if len({id(block.cells) for block in blocks}) <= 1 or _plainly_independent(basis.matrix):
            return basis
        largest = max((block.column[block.column >= 0] for block in blocks), key=len)
        # The levels of a small factor meet most other columns, and belong last.
        nulls, basis = _examine(basis, np.isin(basis.kept, largest) & (len(largest) > _FEW))
        if not nulls:
            return basis
        alive[:] = False
        alive[np.delete(basis.kept, _last_columns(nulls))] = True


def _plainly_independent(matrix: sparse.csr_array) -> bool:
    n, p = matrix.shape
    if p > _FEW:
        return False
    if n * p * p < 3e6:
        dense = matrix.toarray()
        gram = dense.T @ dense
    else:
        gram = (matrix.T @ matrix).toarray()
    try:
        return bool((np.linalg.cholesky(gram).diagonal() ** 2 > SUSPECT).all())
    except np.linalg.LinAlgError:
        return False


def _examine(basis: Basis, first: np.ndarray) -> tuple[list[Null], Basis]:
    """The null vectors; if there are none, also the basis with its suspects replaced."""
    from remlbench.model.fixed.gram import GramFactor

    matrix = basis.matrix.tocsc()
    n, p = matrix.shape
    factor = GramFactor(matrix, first, SUSPECT, MAX_FIXED_FILL)
    vectors = factor.dependences()
    residuals = sparse.csc_array(matrix @ vectors)
    lengths = np.sqrt(residuals.power(2).sum(axis=0) / vectors.power(2).sum(axis=0))
    nulls = []
    for k in np.flatnonzero(lengths < VANISHED).tolist():
        part = slice(vectors.indptr[k], vectors.indptr[k + 1])
        nulls.append(_significant(vectors.indices[part], vectors.data[part], lengths[k]))
    if nulls or not len(lengths):
        return nulls, basis
    if len(lengths) ** 2 * n > 100 * MAX_FIXED_ENTRIES or len(lengths) * n > MAX_FIXED_ENTRIES:
        raise InputError(
            f"{len(lengths):,} fixed effects are almost, but not quite, explained by others. "
            "Centre the covariates, as in herd:center(age), or drop a term."
        )
    # Rows of `found` are orthonormal residuals: found[k] = matrix @ weights[k].
    found, weights = np.zeros((len(lengths), n)), np.zeros((len(lengths), p))
    logdet, within_noise = basis.logdet, []
    for k in range(len(lengths)):
        w = vectors[:, [k]].toarray()[:, 0]
        r = matrix @ w
        for _ in range(2):
            step, shares = factor.solve(matrix.T @ r), found[:k] @ r
            w, r = w - step - shares @ weights[:k], r - matrix @ step - shares @ found[:k]
        length = np.linalg.norm(r)
        error = float(length / np.linalg.norm(w))
        if error < _ZERO or length <= np.linalg.norm((basis.transform @ w) * basis.noise):
            within_noise.append((error, w))
        if error >= _ZERO:
            found[k], weights[k] = r / length, w / length
            logdet -= 2 * float(np.log(length))
    if within_noise:
        # The clearest first: until it is gone, a multiple of it adds to the noise of the others.
        clear = max(min(error for error, _ in within_noise), _ZERO)
        return [_significant(np.arange(p), w, e) for e, w in within_noise if e <= clear], basis
    # Where a few levels explain a column, its residual is zero in the others, and stays sparse.
    found[abs(found) < 1e-14 / np.sqrt(n)] = 0.0
    q = len(lengths)
    untouched = sparse.diags_array(np.isin(np.arange(p), factor.suspects, invert=True) * 1.0)
    place = sparse.csr_array((np.ones(q), (np.arange(q), factor.suspects)), shape=(q, p))
    return [], replace(
        basis,
        matrix=sparse.csr_array(matrix @ untouched + sparse.csr_array(found.T) @ place),
        transform=sparse.csr_array(
            basis.transform @ (untouched + sparse.csr_array(weights.T) @ place)
        ),
        logdet=logdet,
    )


def _significant(columns: np.ndarray, weights: np.ndarray, error: float) -> Null:
    """A null vector scaled to a largest entry of 1, less the entries that its error explains."""
    weights = weights / abs(weights).max()
    large = abs(weights) > min(max(1e-8, 1e3 * error), 1e-2)
    return columns[large], weights[large]


def _last_columns(nulls: list[Null]) -> list[int]:
    """Reduce the null vectors until each ends in a different column, and return those columns."""
    ending: dict[int, Null] = {}
    for columns, weights in nulls:
        while len(columns) and (last := int(columns[-1])) in ending:
            if abs(weights[-1]) > abs(ending[last][1][-1]):
                ending[last], (columns, weights) = (columns, weights), ending[last]
            other, theirs = ending[last]
            both, at = np.unique(np.append(columns[:-1], other[:-1]), return_inverse=True)
            total = np.bincount(
                at, np.append(weights[:-1], -weights[-1] / theirs[-1] * theirs[:-1])
            )
            large = abs(total) > 1e-8
            columns, weights = both[large], total[large] / abs(total).max(initial=1e-8)
        if len(columns):
            ending[int(columns[-1])] = (columns, weights)
    return list(ending)
