"""`auto` on a redrawn animal model, with no table of records and no design of its own."""

import math

from remlbench.estimators.likelihood.rotation import NotSpectral, Rows, mean_alone
from remlbench.estimators.methods.auto.rotated.fit import fit_by
from remlbench.estimators.methods.auto.rotated.route import Route, route_for
from remlbench.estimators.protocol import Problem
from remlbench.estimators.settings import Settings
from remlbench.model.design import Design
from remlbench.simulate.bare import Bare, is_animal_model
from remlbench.studies.fit_record import NUMBERS, FitRecord
from remlbench.studies.plan.estimators import StudyEstimator


def can_stand_in(design: Design, estimator: StudyEstimator, traits: list[str]) -> bool:
    """Whether this design, once fitted in full, can give its names to later replicates."""
    return (
        estimator.method.settings == Settings(method="auto")
        and not (estimator.tests or estimator.predicts)
        and (design.model.fixed, design.traits) == ("1", traits)
        and is_animal_model(design)
        and route_for(design, "auto") is not None
    )


def outcome_of(bare: Bare, like: Design, traced: bool) -> FitRecord | None:
    """What the full fit would give, or None if only that can tell."""
    subjects, traits = bare.values.shape
    if (subjects - 1) * traits < like.parameter_count:
        return None
    try:
        rows = Rows(mean_alone(subjects), traits, bare.animals, bare.pedigree, None)
    except NotSpectral:
        return None
    fit = fit_by(Route(rows), Problem(like, bare.values.ravel()), "")
    if fit is None:
        return None
    record = FitRecord.of(fit, like.model.genetic, traced)
    numbers = list(record.numbers)
    penalty = like.parameter_count * math.log((subjects - 1) * traits)
    numbers[NUMBERS.index("bic")] = -2 * fit.loglik + penalty
    return record._replace(numbers=numbers)
