"""R's gremlin, which fits one trait by average information on the mixed model equations."""

from pathlib import Path
from typing import Any

import numpy as np

from remlbench.estimators.plugins.adapters import translation
from remlbench.estimators.plugins.adapters.r_session import Control, RPackage
from remlbench.estimators.protocol import Problem, Unsupported

PACKAGE = RPackage("gremlin", Path(__file__).with_suffix(".R"))
version = PACKAGE.version


def fit(problem: Problem, *, control: Control | None = None) -> dict[str, Any]:
    model = problem.model
    if len(model.traits) > 1:
        raise Unsupported("gremlin fits one trait")
    translation.refuse_the_unusual(problem, "gremlin")
    if model.weights or problem.terms["residual"].k > 1:
        raise Unsupported("gremlin has one residual variance, and no weights")
    parts, terms = translation.random_parts(problem), []
    for part in parts:
        if not part.intercept:
            raise Unsupported(
                f"gremlin needs one level of '{part.name}' with one effect in every record"
            )
        if part.related:
            inverse = problem.terms[part.name].inverse
            terms.append({"level": part.positions[part.level] + 1, "inverse": inverse})
        else:
            terms.append({"level": part.level + 1})
    labels = [part.free[0] for part in parts] + ["residual"]
    start = translation.given_start(problem)
    request = {
        "y": problem.y,
        "X": problem.X.toarray(),
        "terms": terms,
        "start": start and np.array([start[label] for label in labels]),
        "control": control or {},
        "limit": problem.max_iterations or 200,
    }
    return translation.labelled(PACKAGE.fit(request, problem), labels)
