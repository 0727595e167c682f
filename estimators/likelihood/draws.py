"""Records drawn under a state, for whatever is estimated by simulation within a fit."""

import numpy as np

from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State


def draws(design: Design, state: State, seed: int, first: int, count: int) -> Array:
    """Observations × samples. A term's root is the symmetric one, which is continuous in K."""
    total = np.zeros((design.n, count))
    for t, term in enumerate(design.terms.values()):
        K, related = term.matrix(state), term.relationship
        sd = np.sqrt(np.where(K.diagonal() > 0, K.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(K / sd / sd[:, None])
        root = sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        shape = term.n_levels if related is None else related.sources, term.k * count
        effects = np.random.default_rng([seed, t, first]).standard_normal(shape)
        effects = effects if related is None else related.drop(effects)
        total += term.incidence @ (root @ effects.reshape(-1, term.k, count)).reshape(-1, count)
    return total
