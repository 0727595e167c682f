"""R's nlme: `lme`, or `gls` where there is no random term."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from remlbench.estimators.plugins.adapters import translation
from remlbench.estimators.plugins.adapters.r_session import Control, RPackage
from remlbench.estimators.protocol import Problem, Unsupported
from remlbench.model.jet import Array

PACKAGE = RPackage("nlme", Path(__file__).with_suffix(".R"), "r-cran-nlme")
version = PACKAGE.version
MOST_COLUMNS = 300
"""Of one group's random effects. nlme works on them as a dense matrix."""


def fit(problem: Problem, *, control: Control | None = None) -> dict[str, Any]:
    model, residual = problem.model, problem.model.residual
    if len(model.traits) > 1:
        raise Unsupported("the adapter for nlme takes one trait")
    stationary = residual.correlation in ("cs", "ar1", "exp", "gau")
    known = stationary and residual.variance is None and residual.tau is None
    translation.refuse_the_unusual(problem, "nlme", ["residual"] * known)
    translation.refuse_a_start(problem, "nlme")
    if residual.basis:
        raise Unsupported("the adapter for nlme does not take a 'basis' in the residual")
    observations = problem.observations
    subject = observations["subject"].factorize()[0]
    groups = subject if known else np.arange(len(subject))
    terms, labels = [], list[str | list[str]]()
    for part in sorted(translation.random_parts(problem), key=lambda part: -_count(problem, part)):
        groups, columns = _nested(problem, part, groups)
        terms.append({"group": groups + 1, "columns": columns, "single": part.k == 1})
        labels += part.free
    labels.append(translation.stationary_variances(problem, "residual") if known else "residual")
    labels += [label for label in ("residual.theta", "residual.rho") if label in problem.labels]
    request = {
        "y": problem.y,
        "X": problem.X.toarray(),
        "weights": translation.weights(problem),
        "terms": terms,
        "correlation": residual.correlation,
        "subject": subject + 1,
        "time": observations["time"].to_numpy() if known else None,
        "control": control or {},
        "limit": problem.max_iterations,
    }
    return translation.labelled(PACKAGE.fit(request, problem), labels)


def _linked(Z: sparse.csr_array, inner: Array) -> Array:
    """The smallest groups of observations that share no column of Z, and split no `inner` group."""
    n = len(inner)
    links = sparse.hstack([Z != 0, sparse.csr_array((np.ones(n), (np.arange(n), inner)))])
    whole = connected_components(sparse.block_array([[None, links], [links.T, None]]))[1]
    return np.unique(whole[:n], return_inverse=True)[1]


def _count(problem: Problem, part: translation.Part) -> int:
    return int(_linked(translation.design(problem, part), np.arange(len(part.level))).max())


def _nested(problem: Problem, part: translation.Part, inner: Array) -> tuple[Array, Array]:
    """Groups that hold the `inner` ones, and the columns of each group's effects.

    nlme knows only nested groups. Relatives and crossed levels therefore share a group, in which
    they are independent effects with one variance (Pinheiro and Bates 2000, section 4.2.2).
    """
    Z = translation.design(problem, part)
    groups = _linked(Z, inner)
    if part.k > 1:
        if part.related or len(np.unique([groups, part.level], axis=1).T) > groups.max() + 1:
            raise Unsupported(
                f"nlme has no matrix for related or crossed levels, as in '{part.name}'"
            )
        return groups, part.values
    entries = sparse.coo_array(Z)
    entries.eliminate_zeros()
    pairs, which = np.unique([groups[entries.row], entries.col], axis=1, return_inverse=True)
    within = np.arange(len(pairs.T)) - np.searchsorted(pairs[0], pairs[0])
    if within.max() >= MOST_COLUMNS:
        raise Unsupported(
            f"'{part.name}' links {within.max() + 1:,} levels, which nlme must treat as one dense "
            f"block; the adapter's limit is {MOST_COLUMNS}"
        )
    columns = np.zeros((len(groups), within.max() + 1))
    columns[entries.row, within[which.ravel()]] = entries.data
    return groups, columns
