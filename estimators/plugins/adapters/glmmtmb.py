"""R's glmmTMB with REML = TRUE, its design replaced as its vignette on hacking shows."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from remlbench.estimators.plugins.adapters import translation
from remlbench.estimators.plugins.adapters.r_session import Control, RPackage
from remlbench.estimators.protocol import Problem, Unsupported

PACKAGE = RPackage("glmmTMB", Path(__file__).with_suffix(".R"), "r-cran-glmmtmb")
version = PACKAGE.version


def fit(
    problem: Problem,
    *,
    optimizer: Literal["nlminb", "BFGS"] = "nlminb",
    control: Control | None = None,
) -> dict[str, Any]:
    """A residual that is more than one variance becomes a random term, with dispformula = ~0."""
    model = problem.model
    processes = [name for name in model.terms if _is_exponential(problem, name)]
    translation.refuse_the_unusual(problem, "glmmTMB", processes)
    translation.refuse_a_start(problem, "glmmTMB")
    if model.weights:
        raise Unsupported("glmmTMB's weights multiply the log likelihood, which is another model")
    plain = problem.terms["residual"].k == 1
    terms: list[dict[str, Any]] = []
    labels: list[str | list[str]] = []
    units, scales = [], translation.trait_scales(problem)
    for name in model.terms:
        for part in translation.parts_of(problem, name):
            term = {
                "level": part.level + 1,
                "values": part.values,
                "Z": translation.design(problem, part) if part.related else None,
            }
            if name in processes:
                term["time"] = problem.observations["time"].to_numpy()
                labels += [translation.stationary_variances(problem, name), f"{name}.theta"]
                units.append(np.ones(2))
            else:
                labels += part.free
                units.append(translation.units_of([part], scales))
            terms += [term] * (name != "residual" or not plain)
    request = {
        "y": problem.y / scales,
        "X": problem.X.toarray(),
        "terms": terms,
        "plain": plain,
        "optimizer": optimizer,
        "control": control or {},
        "limit": problem.max_iterations,
    }
    reply = PACKAGE.fit(request, problem)
    if len(model.traits) > 1:
        reply.pop("loglik", None)  # which is that of the rescaled traits
    return translation.labelled(reply, labels, np.concatenate(units))


def _is_exponential(problem: Problem, name: str) -> bool:
    """Whether the term is what glmmTMB calls `ou`."""
    term = problem.model.terms[name]
    alone = len(problem.model.traits) == 1 and term.variance is None and term.tau is None
    return alone and term.correlation == "exp" and term.structure == "unstructured"
