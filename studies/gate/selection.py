"""The estimators and parameters that an expectation names."""

from collections.abc import Sequence

from remlbench.model.errors import InputError, suggest
from remlbench.model.labels.patterns import matching
from remlbench.studies.measures.screening import COVARIANCE
from remlbench.studies.plan.expect import Expectation


def require_names(expectation: Expectation, estimators: Sequence[str]) -> None:
    """Refuse an expectation of an estimator that the study does not have."""
    for name in [*(expectation.estimator or []), *filter(None, [expectation.reference])]:
        if name not in estimators:
            raise InputError(f"expect: there is no estimator '{name}'. {suggest(name, estimators)}")
    if list(estimators) == [expectation.reference]:
        raise InputError(f"expect: there is no other estimator to compare with '{estimators[0]}'")


def select(patterns: list[str] | None, labels: list[str]) -> list[str]:
    """The labels that match, where * stands for anything and brackets for themselves."""
    if patterns is None:
        # Functions of the (co)variances, such as h², are biased in any small sample.
        return [label for label in labels if COVARIANCE.fullmatch(label)]
    try:
        return matching(patterns, labels)
    except InputError as error:
        raise InputError(f"expect: {error}") from None
