"""Likelihood-ratio tests, with the null distribution simulated where none is known."""

import math
from collections.abc import Mapping
from dataclasses import replace

from remlbench.estimators.driver import estimate
from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.findings import LikelihoodRatio
from remlbench.estimators.protocol import Problem
from remlbench.estimators.settings import Settings
from remlbench.estimators.uncertainty.maxima import held_fit, maximum_of
from remlbench.estimators.uncertainty.nesting import nested
from remlbench.estimators.uncertainty.null_laws import NONE, Law, law_of_held
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.labels.ranges import in_words
from remlbench.model.spec import Model
from remlbench.model.status import CONVERGED
from remlbench.studies.resampling.refits import Resampler

LOWER = 2e-3
"""A larger model whose maximum is this far below the smaller's has not reached it."""


def ratio_test(
    fit: Fit, hypothesis: Mapping[str, float], replicates: int | None, resampler: Resampler
) -> LikelihoodRatio:
    held = Model.parse({"hold": hypothesis}, "the test").hold
    if not held:
        raise InputError('a test needs one or more values, as in {"genetic": 0}')
    design, dropped = null_design(fit.problem.design, held)
    best = maximum_of(fit)
    if dropped:
        settings = Settings.parse({"engine": best.problem.engine})
        null = estimate(Problem(design, best.problem.y), settings, strict=True)
        null.data = fit.data
        law = nested(null, best)[1]
    else:
        law, null = law_of_held(best, held), held_fit(best, held)
    return replace(ratio_of(best, null, in_words(held), law, replicates, resampler), held=held)


def null_design(design: Design, held: Mapping[str, float]) -> tuple[Design, bool]:
    """The design under a hypothesis, and whether a term with a matrix was dropped for it."""
    model = design.model
    for label in held.keys() & model.hold.keys():
        raise InputError(f"{label} cannot be tested, since the model holds it")
    gone = [name for name in model.random if held.get(name) == 0 and name not in design.labels]
    if not gone:
        return design.holding(held), False
    rest = {label: value for label, value in held.items() if label not in gone}
    random = {name: term for name, term in model.random.items() if name not in gone}
    smaller = model.model_copy(update={"random": random, "hold": model.hold | rest})
    return design.cached(("null", repr(smaller)), lambda: Design(design.records, smaller)), True


def ratio_of(
    large: Fit,
    null: Fit,
    hypothesis: str,
    law: Law | None,
    replicates: int | None,
    resampler: Resampler | None,
) -> LikelihoodRatio:
    """With `replicates`, or without a law, the distribution is simulated by any `resampler`."""
    if replicates is not None and replicates < 19:
        raise InputError("a simulated test needs at least 19 replicates")
    statistic = 2 * (large.loglik - null.loglik)
    found = LikelihoodRatio(hypothesis, statistic * (statistic > NONE) + 0.0, null=null)
    if not {large.status, null.status} <= set(CONVERGED):
        found.distribution = "not known, since a fit did not converge"
    elif statistic < -2 * LOWER:
        found.statistic = math.nan
        found.distribution = "not known, since the larger model stopped on a lower peak"
    elif law is not None and replicates is None:
        found.p_value, found.distribution = law.p_value(statistic), str(law)
        if len(null.boundary) > law.edge:
            found.distribution += "; approximate, since another parameter is on the boundary too"
    elif resampler is None:
        found.distribution = "not known, so it must be simulated"
    else:
        _simulate(found, large, replicates, resampler)
    return found


def _simulate(
    test: LikelihoodRatio, large: Fit, replicates: int | None, resampler: Resampler
) -> None:
    """A replicate in which a fit fails counts against rejection.

    Stopping early leaves the p-value valid (Besag and Clifford 1991).
    """
    if not test.statistic:
        test.p_value, test.distribution = 1.0, "not needed for a statistic of zero"
        return
    reached, enough = 0, math.inf if replicates else resampler.enough
    for full, null in resampler(test.null, [large, test.null], replicates or resampler.replicates):
        sound = full.converged and null.converged and full.loglik > null.loglik - LOWER
        test.replicates, test.failed = test.replicates + 1, test.failed + (not sound)
        reached += not sound or 2 * (full.loglik - null.loglik) >= test.statistic
        if reached >= enough:
            break
    early = reached >= enough
    test.p_value = (reached + (not early)) / (test.replicates + (not early))
    test.distribution = f"simulated {test.replicates:,} times, of which {test.failed:,} failed"
