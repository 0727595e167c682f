"""The large-sample distribution of a likelihood ratio under held values, where one is known.

Inside the parameter space it is χ². Where the hypothesis puts one parameter on an edge, it is an
equal mixture of two (Self and Liang 1987; Stram and Lee 1994).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.standard_errors import tangents_at
from remlbench.estimators.starts.choice import starting_state
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.labels.ranges import in_words

NONE = 1e-6
"""A statistic that is only the rounding of two equal maxima."""


@dataclass(frozen=True)
class Law:
    """χ² on `df` degrees of freedom; on an `edge`, half the time on one fewer."""

    df: int
    edge: bool = False

    def p_value(self, statistic: float) -> float:
        if statistic <= NONE:
            return 1.0
        tails = [
            special.chdtrc(df, statistic) if df else 0.0 for df in (self.df - self.edge, self.df)
        ]
        return float(np.mean(tails))

    def __str__(self) -> str:
        if self.edge:
            return f"an equal mixture of χ² on {self.df - 1} and on {self.df} degrees of freedom"
        return f"χ² on {self.df} degree{'s' * (self.df > 1)} of freedom"


def law_of_held(fit: Fit, held: Mapping[str, float]) -> Law | None:
    """None where the distribution must be simulated."""
    design = fit.problem.design
    key = "freedom lost", tuple(design.model.hold), tuple(held)
    if not (df := design.cached(key, lambda: _freedom_lost(fit, held))):
        raise InputError(f"there is nothing to test in {in_words(held)}: the model fixes that")
    ends = [label for label, value in held.items() if value in design.ranges[label]]
    if not ends:
        return Law(df)
    with_it = _lost_with(design, ends[0], held[ends[0]]) if len(ends) == 1 else None
    if with_it is None or (with_it and len(held) > 1):
        return None
    return Law(df + with_it, edge=True)


def _freedom_lost(fit: Fit, held: Mapping[str, float]) -> int:
    """The held labels may repeat each other, or what the model holds already."""
    design, moments = fit.problem.design, fit.problem.moments
    state = starting_state(moments, "random", 0)
    slopes = np.nan_to_num(design.report.values(state, tangents_at(design, state, moments.metrics)))

    def rank(labels: list[str]) -> int:
        own = slopes[:, [design.labels.index(label) for label in labels]]
        sizes = np.linalg.norm(own[1:], axis=0)
        moving = sizes > 1e-9 * np.abs(own[0])
        return (
            int(np.linalg.matrix_rank(own[1:, moving] / sizes[moving], 1e-7)) if moving.any() else 0
        )

    return rank([*design.model.hold, *held]) - rank([*design.model.hold])


def _lost_with(design: Design, label: str, value: float) -> int | None:
    """How many covariances go with a label at the end of its range, where that is plain."""
    term = design.ranges.term_of(label)
    if term is None or not term.structure.linear or term.spec.structure == "factor":
        return None
    blocks = term.structure.matrices
    vanishes = value == 0 and (label in design.ranges.variances or label.partition("[")[0] == "h2")
    if all(block.size == 1 for block in blocks):
        several = term.columns_of_k and len(blocks) > 1 and ".K[" not in label
        return 0 if vanishes and not several else None
    block = blocks[0]
    if len(blocks) > 1 or block.rank < block.size or block.partly_held or not block.informed.all():
        return None
    if vanishes:
        return block.size - 1
    return block.size - 2 if label in design.ranges.variances_of and not term.regression else None
