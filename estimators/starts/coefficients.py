"""The scale of random coefficients, and what the residuals say of their variances."""

import numpy as np

from remlbench.model.jet import Array
from remlbench.model.terms.bound import BoundTerm

STEPS = 15
MOST_OPERATIONS = 1e7


def column_products(term: BoundTerm) -> Array:
    """The sums of products of the columns on which a term has coefficients."""
    if term.coefficients:
        return term.coefficients.products
    assert term.regression
    design = term.observations
    values = term.regression(design.times)[design.occasion[term.acts]]
    return values.T @ values


def unit_coefficients(term: BoundTerm) -> Array:
    """Covariances of the coefficients that give a record a variance of 1, on average."""
    gram = column_products(term) / term.acts.sum()
    if term.coefficients and term.coefficients.exclusive:
        return np.diag(term.coefficients.shares / gram.diagonal())
    norms = np.sqrt(gram.diagonal()) + 1e-300
    gram = gram / np.outer(norms, norms) + 1e-9 * np.eye(len(norms))
    if term.spec.structure == "diagonal":
        gram = np.eye(len(norms))
    inverse = np.linalg.inv(gram) / np.outer(norms, norms) / len(norms)
    return (inverse + inverse.T) / 2


def fitted_alone(term: BoundTerm, residuals: Array, variances: Array, start: Array) -> Array | None:
    """K after a few EM steps on a model of this term and independent errors; None if that is dear.

    An intercept and a slope seldom share a term's variance equally, and Newton-Raphson needs a
    start that knows this. The levels must be unrelated.
    """
    k, levels, trait = term.k, term.n_levels, term.observations.trait
    if levels * k**3 > MOST_OPERATIONS:
        return None
    weights = 1 / variances[trait]
    blocks = (term.gather @ (term.incidence * weights[:, None])).tocoo()
    gram = np.zeros((levels, k, k))
    gram[blocks.row // k, blocks.row % k, blocks.col % k] = blocks.data
    sums = (term.gather @ (residuals * weights)).reshape(levels, k, 1)
    K, error = start, 1.0
    for _ in range(STEPS):
        spread = np.linalg.inv(gram / error + np.linalg.inv(K))
        effects = spread @ sums / error
        squares = spread + effects * effects.swapaxes(1, 2)
        explained = 2 * (effects * sums).sum() - (gram * squares).sum()
        K = squares.mean(axis=0)
        error = max((residuals**2 @ weights - explained) / len(residuals), 1e-3)
    return (K + K.T) / 2
