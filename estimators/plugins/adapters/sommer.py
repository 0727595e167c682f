"""R's sommer, through `mmer`, which inverts V itself."""

from pathlib import Path
from typing import Any

import numpy as np

from remlbench.estimators.plugins.adapters import translation
from remlbench.estimators.plugins.adapters.r_session import Control, RPackage
from remlbench.estimators.protocol import Problem, Unsupported

PACKAGE = RPackage("sommer", Path(__file__).with_suffix(".R"))
version = PACKAGE.version


def fit(problem: Problem, *, control: Control | None = None) -> dict[str, Any]:
    translation.refuse_the_unusual(problem, "sommer")
    translation.refuse_a_start(problem, "sommer")
    Y, X = translation.wide(problem, "sommer")
    count, weights = Y.shape[1], translation.weights(problem)
    terms, labels = [], list[str]()
    for name, spec in problem.model.terms.items():
        (part,) = translation.parts_of(problem, name, whole=True)
        plain = np.array_equal(part.values, np.tile(np.eye(count), (len(Y), 1)))
        if spec.basis or spec.effects or not (plain or name == "residual"):
            raise Unsupported(
                f"the adapter for sommer needs one effect of '{name}' on each trait of every record"
            )
        A = translation.relationship(problem, part) if part.related else None
        diagonal = spec.structure == "diagonal"
        terms.append({"level": part.level[::count] + 1, "A": A, "diagonal": diagonal})
        labels += list(part.labels.diagonal()) if diagonal else part.free
    request = {
        "Y": Y,
        "X": X,
        "weights": None if weights is None else weights[::count],
        "terms": terms,
        "control": control or {},
        "limit": problem.max_iterations or 200,
    }
    return translation.labelled(PACKAGE.fit(request, problem), labels)
