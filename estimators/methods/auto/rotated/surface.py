"""log L and its derivatives in the basis T that makes both matrices diagonal.

Group g has `counts[g]` rows with the covariance d[g]·G + E, and their sums of squares S[g].
`values` holds the diagonals of TET′ and TGT′, in that order, so that a matrix's number is also its
power of d. A coordinate changes one element (i, j) of one of them, and its mirror image.
"""

import numpy as np

from remlbench.estimators.search.small_matrices import (
    cholesky,
    congruent,
    diagonalise,
    forward,
)
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel

ZERO = 1e-11
"""A share of the phenotypic variance."""


@kernel(error_model="numpy")
def rebase(pair: Array, T: Array, values: Array) -> float:
    """Make T and `values` those of the valid matrices nearest to `pair`, which is in the basis T.

    It returns the fall in log|T|, or NaN if E + G is not positive definite. It spoils `pair`.
    """
    c, fall = len(T), 0.0
    root, G = pair[0], pair[1]
    for i in range(c):
        for j in range(c):
            root[i, j] += G[i, j]
    if not cholesky(root, 1e-12):
        return np.nan
    forward(root, T)
    forward(root, G)
    for i in range(c):
        fall += np.log(root[i, i])
        for j in range(i):
            G[i, j], G[j, i] = G[j, i], G[i, j]
    forward(root, G)
    diagonalise(G, T)
    for i in range(c):
        values[0, i] = 1 - G[i, i] if G[i, i] < 1 - ZERO else 0.0
        values[1, i] = G[i, i] if G[i, i] > ZERO else 0.0
    return fall


@kernel(error_model="numpy")
def height(d: Array, counts: Array, S: Array, T: Array, values: Array, turned: Array) -> float:
    """log L, less its constant and the part in |T|. `turned` receives TST′."""
    total, half = 0.0, np.empty(T.shape)
    for g in range(len(d)):
        congruent(T, S[g], half, turned[g])
        determinant = 1.0
        for i in range(len(T)):
            variance = values[0, i] + d[g] * values[1, i]
            if not variance > 0:
                return -np.inf
            determinant *= variance
            total += turned[g, i, i] / variance
        total += counts[g] * np.log(determinant)
    return -total / 2


@kernel(error_model="numpy")
def derivatives(
    d: Array,
    counts: Array,
    turned: Array,
    values: Array,
    places: Array,
    slopes: Array,
    kinds: Array,
) -> None:
    """`slopes` receives ∂ log L / ∂ each matrix, and `kinds` the expected and average information.

    A row of `places` is the matrix, i and j of a coordinate.
    """
    c = values.shape[1]
    expected, average, precision = np.zeros((3, c, c)), np.zeros((3, c, c, c)), np.empty(c)
    slopes.fill(0.0)
    for g in range(len(d)):
        for i in range(c):
            precision[i] = 1 / (values[0, i] + d[g] * values[1, i])
        for i in range(c):
            for j in range(i + 1):
                both = precision[i] * precision[j] / 2
                weighed, weight = turned[g, i, j] * both, 1.0
                slope = weighed - counts[g] * precision[i] / 2 if i == j else weighed
                slopes[0, i, j] += slope
                slopes[1, i, j] += slope * d[g]
                for power in range(3):
                    expected[power, i, j] += weight * counts[g] * both
                    for k in range(c):
                        average[power, i, j, k] += weight * weighed * precision[k]
                    weight *= d[g]
    for a in range(len(places)):
        m, i, j = places[a, 0], places[a, 1], places[a, 2]
        slopes[m, j, i] = slopes[m, i, j]
        for b in range(len(places)):
            power, u, v = m + places[b, 0], places[b, 1], places[b, 2]
            kinds[0, a, b] = expected[power, i, j] * (1 + (i != j)) * (i == u and j == v)
            total = 0.0
            for first in range(1 + (i != j)):
                end, middle = (j, i) if first else (i, j)
                if middle == u:
                    total += average[power, max(end, v), min(end, v), middle]
                if middle == v and u != v:
                    total += average[power, max(end, u), min(end, u), middle]
            kinds[1, a, b] = total
