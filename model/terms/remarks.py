"""What a reader must know of the terms, in order to understand their estimates."""

import math
from collections.abc import Mapping

import numpy as np

from remlbench.model.observations import Observations
from remlbench.model.terms.bound import BoundTerm

MOST_SHOWN = 6


def mean_diagonals(terms: Mapping[str, BoundTerm]) -> dict[str, float]:
    """Of each named relationship, among the individuals on whose records it acts."""
    found = {}
    for term in terms.values():
        name = str(term.spec.related)
        if name in term.observations.records.named and name not in found and term.relationship:
            found[name] = term.relationship.mean_diagonal(np.unique(term.levels[term.levels >= 0]))
    return found


def on_relationships(
    observations: Observations, terms: Mapping[str, BoundTerm], estimates: Mapping[str, float]
) -> list[str]:
    """Sentences, without their full stops."""
    sentences = [
        f"Rows left out because {name} lacks their id: {rows.sum():,}"
        for name, rows in observations.absent.items()
        if rows.any()
    ]
    diagonals = mean_diagonals(terms)
    for name, d in diagonals.items():
        users = [term.name for term in terms.values() if term.spec.related == name]
        text = (
            f"The mean diagonal of {name} is {d:.3g} among those recorded. Variances and h2 are "
            "those of an individual whose diagonal is 1"
        )
        h2 = {
            k: v for k, v in estimates.items() if k.partition("[")[0] == "h2" and math.isfinite(v)
        }
        if h2 and len(diagonals) == 1 and users == [observations.model.genetic]:
            typical = [f"{k} is {d * v / (1 + (d - 1) * v):.3f}" for k, v in h2.items()]
            text += f"; at the mean diagonal, {', '.join(typical[:MOST_SHOWN])}"
        sentences.append(text)
    return sentences


def on_coefficients(terms: Mapping[str, BoundTerm]) -> list[str]:
    sentences = []
    for name, term in terms.items():
        if term.coefficients:
            rows = [f"{i} {row}" for i, row in enumerate(term.point_names(None), 1)]
            sentences.append(f"Rows of {name}.K: {'; '.join(rows)}")
    return sentences
