"""`penalised`: the maximum for a given ψ, or for the largest ψ that the records allow."""

from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat
from scipy import optimize, special

from remlbench.estimators.methods.auto.estimator import Peaks, auto, maximise, search_of
from remlbench.estimators.methods.penalised.objective import Penalised, PenalisedPoint
from remlbench.estimators.methods.penalised.penalties import PENALTIES, Penalty
from remlbench.estimators.protocol import Answer, Problem, Unsupported
from remlbench.estimators.search.bookkeeping import Search, Stop
from remlbench.model.design import Design

SIGNIFICANT = float(special.chdtri(1, 0.05)) / 2
"""The fall in log L that a test of one parameter at 5% allows."""
LADDER = 10.0 ** np.arange(-2, 4.1, 0.5)
"""The values of ψ through which a fit goes, each starting from the one before."""


def penalised(
    problem: Problem,
    *,
    penalty: Literal["eigenvalues", "correlations"] = "eigenvalues",
    psi: NonNegativeFloat | None = None,
) -> Answer:
    design = problem.design
    if psi is not None and not np.isfinite(psi):
        raise Unsupported("psi must be finite")
    if design.model.genetic is None:
        raise Unsupported("the penalty is on the genetic term, and the model has none")
    single = design.terms[design.model.genetic].k == 1 and len(design.traits) == 1
    if not single:
        _require_matrices(design)
    if psi == 0 or single:
        return auto(problem)
    path = _Path(search := search_of(problem, 20_000), PENALTIES[penalty])

    def climb(search: Search) -> None:
        maximise(search)
        path.follow(psi)

    answer = search.run(climb)
    if isinstance(point := answer.point, PenalisedPoint):
        answer.point, answer.trace = point.plain, []
        note = f"psi = {point.likelihood.psi:.4g} lowers log L by {path.fall(point):.3g}"
        answer.message = "; ".join(filter(None, [note, answer.message]))
    return answer


def _require_matrices(design: Design) -> None:
    for name, term in design.terms.items():
        if not term.over_traits or term.spec.hold or term.spec.rank or term.slots > 1:
            raise Unsupported(f"the penalties need a free matrix over traits for '{name}'")
    genetic = design.terms[str(design.model.genetic)]
    if len(genetic.traits) < len(design.traits) or len(genetic.structure.matrices) > 1:
        raise Unsupported(f"the penalties need '{genetic.name}' unstructured over all the traits")
    if design.fixed_at_zero:
        raise Unsupported(f"no record bears on {design.fixed_at_zero[0]}, which the penalty needs")


class _Path:
    """The maxima as ψ rises from zero."""

    def __init__(self, search: Search, penalty: Penalty) -> None:
        self.search, self.penalty, self.plain = search, penalty, search.likelihood
        self.highest = np.nan

    def fall(self, point: PenalisedPoint) -> float:
        return max(self.highest - point.plain.loglik, 0.0)

    def _climb(self, psi: float) -> float:
        """Move the search to the maximum for ψ, and return the fall in log L."""
        search = self.search
        search.likelihood = Penalised(self.plain, self.penalty, psi)
        peaks = Peaks(search)
        peaks.climb(search.point.state)
        if not peaks.found or peaks.best.failure:
            why = peaks.best.failure if peaks.found else "the phenotypic matrix is singular"
            raise Stop("stalled", f"at psi = {psi:.4g}, {why}")
        assert isinstance(search.point, PenalisedPoint)
        return self.fall(search.point)

    def follow(self, psi: float | None) -> None:
        self.highest = self.search.point.loglik
        if psi is not None:
            for own in (*LADDER[psi > LADDER], psi):
                self._climb(own)
            return
        allowed, edges = self.search.point, self.search.edges
        low, excess = np.log(LADDER[0] / 1e3), {np.log(LADDER[0] / 1e3): -SIGNIFICANT}

        def beyond(x: float) -> float:
            """Each fit starts from the last allowed one, since a path can jump between peaks."""
            nonlocal allowed, edges, low
            if x not in excess:
                self.search.point = allowed
                excess[x] = self._climb(float(np.exp(x))) - SIGNIFICANT
                if excess[x] <= 0 and x > low:
                    allowed, edges, low = self.search.point, self.search.edges, x
            return excess[x]

        if (high := next((x for x in np.log(LADDER) if beyond(x) > 0), None)) is not None:
            optimize.brentq(beyond, low, high, xtol=1e-4)
        self.search.point, self.search.edges = allowed, edges
