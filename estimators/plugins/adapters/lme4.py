"""R's lme4, through the modular steps of `lmer` (see ?modular there)."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from remlbench.estimators.plugins.adapters import translation
from remlbench.estimators.plugins.adapters.r_session import Control, RPackage
from remlbench.estimators.protocol import Problem, Unsupported

PACKAGE = RPackage("lme4", Path(__file__).with_suffix(".R"), "r-cran-lme4")
version = PACKAGE.version


def fit(
    problem: Problem,
    *,
    optimizer: Literal["nloptwrap", "bobyqa", "Nelder_Mead"] = "nloptwrap",
    control: Control | None = None,
) -> dict[str, Any]:
    """lme4 has one residual variance σ². A residual matrix is σ²I plus an effect of each row."""
    translation.refuse_the_unusual(problem, "lme4")
    parts, residual = translation.random_parts(problem), translation.parts_of(problem, "residual")
    plain = problem.terms["residual"].k == 1
    if not plain and (problem.model.weights or problem.model.residual.basis not in (None, "times")):
        raise Unsupported(
            "lme4 has weights only for one residual variance, and no regression in it"
        )
    if plain and not parts:
        raise Unsupported("lme4 needs a random term")
    if not plain:
        translation.refuse_a_start(problem, "lme4 with a residual matrix")
    start, scales = translation.given_start(problem), translation.trait_scales(problem)
    terms = [
        {
            "level": part.level + 1,
            "values": part.values,
            "intercept": part.intercept,
            "Z": translation.design(problem, part) if part.related else None,
            "residual": part.name == "residual",
            "start": start and _relative_factor(part.start(start), start[residual[0].free[0]]),
        }
        for part in parts + residual * (not plain)
    ]
    request = {
        "y": problem.y / scales,
        "X": problem.X.toarray(),
        "weights": translation.weights(problem),
        "terms": terms,
        "optimizer": optimizer,
        "control": control or {},
        "limit": problem.max_iterations,
    }
    reply, parts = PACKAGE.fit(request, problem), parts + residual
    if len(problem.model.traits) > 1:
        reply.pop("loglik", None)  # which is that of the rescaled traits
    labels = [label for part in parts for label in part.free]
    return translation.labelled(reply, labels, translation.units_of(parts, scales))


def _relative_factor(K: np.ndarray, variance: float) -> np.ndarray:
    """lme4's θ: the lower Cholesky factor of K/σ², column by column."""
    values, vectors = np.linalg.eigh(K / variance)
    upper = np.asarray(np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="r"))
    return (upper * np.where(upper.diagonal() < 0, -1, 1)[:, None])[np.triu_indices(len(K))]
