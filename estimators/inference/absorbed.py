"""Random effects that lie in the span of the fixed effects, and so leave no trace in log L.

The information about them is zero, but it is computed as a difference of large numbers, and what
rounding leaves of that would pass for a very large standard error. So they are found from the
design instead.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, null_space

from remlbench.estimators.likelihood.surface import least_squares_for
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State
from remlbench.model.terms.bound import MOST_EFFECTS, BoundTerm

PROBES = 2
MOST_ENTRIES = 100_000_000
ABSORBED = 1e-13
"""The share of its sum of squares that the fixed effects leave of an effect which they absorb."""


def without_absorbed(
    information: Array, design: Design, state: State, tangents: Sequence[Array]
) -> Array:
    """With exactly no information along the directions that change absorbed effects alone."""
    terms = design.terms.values()
    flat = block_diag(*(_flat(design, t, t.values(state), tangents[t.place]) for t in terms))
    if not flat.shape[1]:
        return information
    rest = np.eye(len(flat)) - flat @ flat.T
    return rest @ information @ rest


def _flat(design: Design, term: BoundTerm, values: State, tangents: Sequence[Array]) -> Array:
    """An orthonormal basis of those directions, in the term's own coordinates."""
    count = sum(map(len, tangents))
    found = design.cached(("absorbed", term.name), lambda: _visible(design, term))
    if found is None or not count or count * term.k**2 > MOST_ENTRIES:
        return np.zeros((count, 0))
    sizes, visible = found
    if not visible.size:
        return np.eye(count)
    changes = term.structure.at(values, term.all_pairs).push(tangents)
    changes = changes.reshape(count, term.k, term.k) * np.outer(sizes, sizes)
    seen = (visible.T @ changes @ visible).reshape(count, -1)
    vectors, singular, _ = np.linalg.svd(seen, full_matrices=False)
    kept = vectors[:, singular > 1e-9 * np.linalg.norm(changes)]
    return null_space(kept.T) if kept.size else np.eye(count)


def _visible(design: Design, term: BoundTerm) -> tuple[Array, Array] | None:
    """The sizes of the term's effects, and the combinations of them that are not absorbed.

    None if all are visible, or if there are too many to try. A combination is absorbed if the fixed
    effects explain it when the levels have arbitrary values.
    """
    if term.k > MOST_EFFECTS or term.k * design.n > MOST_ENTRIES:
        return None
    fit, Z, rng = least_squares_for(design), term.incidence.tocsc(), np.random.default_rng(0)
    squares, products = np.zeros(term.k), np.zeros((term.k, term.k))
    for levels in rng.standard_normal((PROBES, term.n_levels)):
        left = np.empty((term.k, design.n))
        for j in range(term.k):
            column = Z[:, j :: term.k] @ levels
            squares[j] += column @ column
            left[j] = fit(column)[1]
        products += left @ left.T
    sizes = np.sqrt(np.where(squares > 0, squares, 1.0))
    shares, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    return None if shares[0] > ABSORBED else (sizes, vectors[:, shares > ABSORBED])
