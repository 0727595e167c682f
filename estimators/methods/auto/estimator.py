"""`auto`: climb from the start, and from others where the likelihood may have several peaks."""

from itertools import pairwise

import numpy as np

from remlbench.estimators.inference.edges import Edges
from remlbench.estimators.likelihood.engine import RESIDUAL_FLOOR
from remlbench.estimators.likelihood.surface import Likelihood
from remlbench.estimators.methods.auto.ascent import MOST_ITERATIONS, SAME, Ascent
from remlbench.estimators.methods.auto.balanced import canonical_start
from remlbench.estimators.methods.auto.restarts.components import other_components
from remlbench.estimators.methods.auto.restarts.functions import (
    other_ends,
    other_ranges,
    other_shares,
)
from remlbench.estimators.methods.auto.restarts.scatter import is_in_doubt, scattered
from remlbench.estimators.methods.auto.rotated.fit import compiled_fit
from remlbench.estimators.protocol import Answer, PointAnswer, Problem
from remlbench.estimators.search.bookkeeping import Search, Stop
from remlbench.estimators.search.held.maximum import maximise_held
from remlbench.estimators.search.optimality.space import Space
from remlbench.estimators.starts.choice import has_values
from remlbench.model.structures.parameters import State

FULL_EQUATIONS_UP_TO = 2e7
"""Operations below which a reduced rank is not worth its incomplete gradient."""
LEAST_SAVING = 1.5
"""Nor is it, unless the full equations cost this many times as much."""
APART, WITHIN_SIGHT = 1e-3, 6.0
"""In log L: the least that tells two peaks apart, and the most for which a peak is a rival."""
STARTS_ALONE, STARTS_IN_DOUBT, STARTS_A_RIVAL, MOST_STARTS = 6, 15, 8, 45
"""Random starts that must fail to improve on the best peak, before the search ends. A lone peak
needs few: where there is a higher one, nearly always some other shows within the first six."""


def auto(problem: Problem) -> Answer:
    """The driver tries the compiled route itself. Estimators that build on `auto` get it here."""
    fit = compiled_fit(problem, "auto", problem.seconds_left())
    if fit is None or not (point := problem.likelihood.at(fit.require_state())):
        return search_of(problem).run(maximise)
    return PointAnswer(
        status=fit.status,
        message=fit.message,
        iterations=fit.iterations,
        evaluations=fit.evaluations,
        trace=fit.trace,
        point=point,
        edges=Edges(fit.boundary, fit.rank),
    )


def search_of(problem: Problem, limit: int = 2000, likelihood: Likelihood | None = None) -> Search:
    engine = problem.likelihood.engine
    reduced = engine.work(False) > max(FULL_EQUATIONS_UP_TO, LEAST_SAVING * engine.work(True))
    return Search(problem, limit, reduced, likelihood)


class Peaks:
    """The ascents so far. The search's answer is always the end of the best of them."""

    best: Ascent

    def __init__(self, search: Search) -> None:
        self.search = search
        floor = RESIDUAL_FLOOR if search.likelihood.engine.inverts_residual else 0.0
        self.space = Space(search.design, search.metrics, floor)
        self.found: list[Ascent] = []

    def climb(self, start: State, same: float = SAME) -> None:
        point = self.search.evaluate(self.space.inside(start))
        if point is None:
            return
        if not self.found:
            self.search.stand_at(point)
        ascent = Ascent(self.search, self.space, point, same)
        try:
            ascent.run([peak for peak in self.found if not peak.failure])
        except np.linalg.LinAlgError:  # one start must not cost the peaks that others have found
            ascent.failure = "the quadratic model of log L is singular"
        finally:
            # Of two that are level, one that has met the optimality conditions is the better.
            if not self.found or _merit(ascent) > _merit(self.best) + 1e-6:
                self.best = ascent
            self.found.append(ascent)
            self.search.point, self.search.edges = self.best.point, self.best.edges()

    def heights(self) -> list[float]:
        """log L at each different maximum that is within sight of the best, from the top."""
        ends = sorted((peak.point.loglik for peak in self.found if not peak.failure), reverse=True)
        ends = [height for height in ends if height > self.best.point.loglik - WITHIN_SIGHT]
        return ends[:1] + [low for high, low in pairwise(ends) if high - low > APART]

    def scatter(self) -> None:
        """The more peaks there prove to be, the longer the search for another goes on."""
        search, in_vain, overtaken = self.search, 0, False
        doubted, starts = is_in_doubt(self.best), scattered(search, lambda: self.best)
        while True:
            peaks = max(len(self.heights()), 1 + overtaken)
            each = STARTS_IN_DOUBT if peaks > 1 else STARTS_ALONE
            wanted = each * peaks * doubted + STARTS_A_RIVAL * (peaks - 1)
            has_room = search.iterations + MOST_ITERATIONS <= search.limit
            if in_vain >= min(wanted, MOST_STARTS) or not has_room:
                return
            before = self.best.point.loglik
            self.climb(next(starts), same=APART)  # a faint term's peaks lie close together
            in_vain += 1
            if self.best.point.loglik > before + APART:
                in_vain, overtaken, doubted = 0, True, doubted or is_in_doubt(self.best)


def _merit(ascent: Ascent) -> float:
    return ascent.point.loglik - 1e-4 * bool(ascent.failure)


def maximise(search: Search) -> None:
    own_start = search.problem.start == "default" and not has_values(search.design)
    restricted = search.likelihood is search.problem.likelihood
    exact = canonical_start(search.likelihood) if own_start and restricted else None
    peaks = Peaks(search)
    peaks.climb(exact or search.start())
    if (exact or not own_start) and (not peaks.found or peaks.best.failure):
        peaks.climb(search.with_held(search.problem.moments.default))
    if not peaks.found:
        raise Stop(
            "failed", "the likelihood is not defined at the start; is the residual singular?"
        )
    if not exact:
        for others in (other_ranges, other_components, other_ends, other_shares):
            for start in others(search, peaks.best):
                peaks.climb(start)
        has_factors = any(term.spec.structure == "factor" for term in search.design.terms.values())
        if has_factors or peaks.space.functions.any():
            peaks.scatter()
    if search.design.model.hold:
        maximise_held(search, peaks.best.point)
    elif peaks.best.failure:
        raise Stop("stalled", peaks.best.failure)
    elif len(heights := peaks.heights()) > 1:
        search.remark = (
            f"{len(heights)} peaks were found, and log L at the second is "
            f"{heights[0] - heights[1]:.2g} lower"
        )
