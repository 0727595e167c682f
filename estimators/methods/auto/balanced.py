"""A start that is already the maximum for balanced families with unstructured matrices."""

import numpy as np

from remlbench.estimators.likelihood.rotation import Rows
from remlbench.estimators.likelihood.spectral import SpectralEngine
from remlbench.estimators.likelihood.surface import Likelihood
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State, canonical


def has_two_matrices(design: Design, engine: SpectralEngine) -> bool:
    """Whether the state is the engine's own G and E, and E has full rank."""
    terms = list(design.terms.values())
    return (
        len(design.blocks) == len(terms) == 2
        and engine.linking[0]
        and design.weights is None
        and not any(term.columns_of_k or term.spec.hold or term.k != engine.c for term in terms)
        and all((term.effects[: engine.c, 0] == np.arange(engine.c)).all() for term in terms)
        and terms[1].structure.matrices[0].rank == engine.c
        and (not terms[1].by_row or design.row[engine.c - 1] == design.row[0])
    )


def canonical_start(likelihood: Likelihood) -> State | None:
    design, engine = likelihood.design, likelihood.engine
    if not isinstance(engine, SpectralEngine) or len(engine.d) != 2:
        return None
    if not design.cached("two matrices", lambda: has_two_matrices(design, engine)):
        return None
    rank = next(iter(design.terms.values())).structure.matrices[0].rank
    return closed_form(engine.rotation, likelihood.data, rank)


def closed_form(rows: Rows, squares: Array, rank: int) -> State | None:
    """Diagonalise the two mean squares together, and pool them wherever a root is out of bounds.

    With expectations d₁G + E between and d₂G + E within, a root lies in [1, d₁/d₂] if G and E are
    to be semi-definite, and is 1 beyond the rank of G.
    """
    (d1, d2), (n1, n2) = rows.d, rows.counts
    try:
        with np.errstate(all="raise"):
            roots, T = canonical(squares[0] / n1, squares[1] / n2)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    ratios = roots.clip(1.0, d1 / d2 if d2 else np.inf)
    ratios[rank:] = 1.0
    within = (n1 * roots / ratios + n2) / (n1 + n2)
    genetic = within * (ratios - 1) / (d1 - d2)
    return [(T * genetic) @ T.T, (T * np.maximum(within - d2 * genetic, 0.0)) @ T.T]
