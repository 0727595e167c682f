"""The variances of predicted effects about their true values.

With c = cov(y, u), the prediction is c′Py and its variance is c′Pc. The error has the rest of the
variance of u. From the equations, c′Pc comes for everyone at once out of the selected inverse.
"""

import numpy as np
from scipy import sparse

from remlbench.estimators.inference.predictions import Predictions
from remlbench.estimators.inference.solutions import ThroughEquations
from remlbench.estimators.likelihood import blockwise
from remlbench.estimators.likelihood.sparse import SparseEvaluation
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.relationships.protocol import COLUMNS_AT_ONCE
from remlbench.model.terms.bound import BoundTerm


def prediction_errors(predictions: Predictions, term: BoundTerm) -> tuple[Array, Array]:
    """Standard errors and reliabilities, in the rows and columns of the predicted effects."""
    design, state = predictions.design, predictions.state
    times = design.report_times if term.timed else None
    whole = design.records.relationship(term.spec.related) if term.spec.related else None
    cross = predictions.cross_covariance(term, times)
    sizes = np.ones(term.n_levels) if whole is None else whole.diagonal()
    prior = np.outer(sizes, design.covariance(state, term.name, times).diagonal())
    explained = None
    if isinstance(predictions.found, ThroughEquations) and not (
        term.within_subject and term.is_process
    ):
        explained = _from_equations(predictions, term, cross, sizes)
    if explained is None:
        explained = _from_projections(predictions, term, cross)
    explained = np.clip(explained, 0.0, prior)
    listed = slice(None) if whole is None else whole.listed
    errors = (prior - explained)[listed] + predictions.error_from_groups(term)
    reliabilities = np.divide(explained, prior, out=np.zeros(prior.shape), where=prior > 0)
    return np.sqrt(np.maximum(errors, 0.0)), reliabilities[listed]


def _from_equations(
    predictions: Predictions, term: BoundTerm, cross: Array, sizes: Array
) -> Array | None:
    """u = Qz, and C⁻¹ holds the error variance of z. None if some level is not one unknown."""
    design = predictions.design
    everyone = Design(design.records, design.model, unpruned=term.name)
    term = everyone.terms[term.name]
    mixing = term.precision.mixing
    if mixing is not None and ((np.diff(mixing.indptr) != 1).any() or (mixing.data != 1).any()):
        return None
    found: SparseEvaluation = predictions.equations_of(everyone, "unabsorbed").evaluation
    equations, t = found.equations, found.engine.terms.index(term)
    factor, m = found.factors[t], equations.ranks[t]
    unknowns = np.arange(term.n_levels) if mixing is None else mixing.indices
    own = equations.position[equations.first[t + 1] + unknowns[:, None] * m + np.arange(m)]
    rows, columns = own.repeat(m, axis=1).ravel(), np.tile(own, m).ravel()
    places = blockwise.locate(equations.system.indptr, equations.system.indices, rows, columns)
    # A level with no record and no relatives has no covariances among its effects to store.
    S = np.where(
        equations.system.indices[places] == np.maximum(rows, columns), found.selected[places], 0
    )
    weights = factor.inverse[:m] @ cross / factor.roots[:, None]
    known = sizes[:, None, None] * np.eye(m) - S.reshape(-1, m, m)
    return np.einsum("ac,iab,bc->ic", weights, known, weights, optimize=True)


def _from_projections(predictions: Predictions, term: BoundTerm, cross: Array) -> Array:
    design, related = predictions.design, term.spec.related
    whole = design.records.relationship(related) if related else None
    count = term.n_levels if whole is None else len(whole)
    own = None if whole is None else whole.find(term.level_ids)
    explained = np.empty((count, cross.shape[1]))
    each = sparse.eye_array(term.n_levels, format="csc")
    loaded = [term.incidence @ sparse.kron(each, column[:, None]) for column in cross.T]
    for first in range(0, count, COLUMNS_AT_ONCE):
        some = np.arange(first, min(first + COLUMNS_AT_ONCE, count))
        links = each[:, some].toarray() if whole is None else whole.columns(some)[own]
        for j, Z in enumerate(loaded):
            c = np.ascontiguousarray(Z @ links)
            explained[some, j] = (c * predictions.found.project(c)).sum(axis=0)
    return explained
