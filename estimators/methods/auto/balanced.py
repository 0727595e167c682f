"""A start that is already the maximum for balanced families with unstructured matrices."""

import numpy as np

from remlbench.estimators.likelihood.spectral import SpectralEngine
from remlbench.estimators.likelihood.surface import Likelihood
from remlbench.model.design import Design
from remlbench.model.structures.parameters import State, canonical


def _applies(design: Design, engine: SpectralEngine) -> bool:
    terms = list(design.terms.values())
    return (
        len(engine.d) == 2
        and len(design.blocks) == len(terms) == 2
        and engine.linking[0]
        and design.weights is None
        and not any(term.columns_of_k or term.spec.hold or term.k != engine.c for term in terms)
        and all((term.effects[: engine.c, 0] == np.arange(engine.c)).all() for term in terms)
        and terms[1].structure.matrices[0].rank == engine.c
        and (not terms[1].by_row or design.row[engine.c - 1] == design.row[0])
    )


def canonical_start(likelihood: Likelihood) -> State | None:
    """Diagonalise the two mean squares together, and pool them wherever a root is out of bounds.

    With expectations d₁G + E between and d₂G + E within, a root lies in [1, d₁/d₂] if G and E are
    to be semi-definite, and is 1 beyond the rank of G.
    """
    design, engine = likelihood.design, likelihood.engine
    if not isinstance(engine, SpectralEngine):
        return None
    if not design.cached("balanced", lambda: _applies(design, engine)):
        return None
    (d1, d2), (n1, n2) = engine.d, engine.counts
    try:
        with np.errstate(all="raise"):
            roots, T = canonical(likelihood.data[0] / n1, likelihood.data[1] / n2)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    ratios = np.clip(roots, 1.0, d1 / d2 if d2 else np.inf)
    ratios[design.terms[next(iter(design.terms))].structure.matrices[0].rank :] = 1.0
    within = (n1 * roots / ratios + n2) / (n1 + n2)
    genetic = within * (ratios - 1) / (d1 - d2)
    return [(T * genetic) @ T.T, (T * np.maximum(within - d2 * genetic, 0.0)) @ T.T]
