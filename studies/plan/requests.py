"""The checks, before any fit, of a study's intervals, tests and predictions."""

from collections.abc import Sequence

from remlbench.model.errors import InputError, suggest
from remlbench.model.labels.patterns import matching
from remlbench.studies.plan.estimators import StudyEstimator
from remlbench.studies.plan.fitter import ReplicateFitter


def check_requests(
    fitter: ReplicateFitter, estimators: Sequence[StudyEstimator], tests: Sequence[str]
) -> None:
    """A test or a label need not suit every model, but each must suit one."""
    untested, known = dict.fromkeys(tests), set()
    for estimator in estimators:
        if not (estimator.tests or estimator.intervals):
            continue
        from remlbench.studies.resampling.ratios import null_design

        design = fitter.problem(estimator, 0).design
        labels = list(fitter.names(estimator, design.labels))
        known.update(labels)
        try:
            where = f"estimators.{estimator.label}.intervals"
            matching((estimator.intervals and estimator.intervals.labels) or [], labels)
            for name, held in fitter.hypotheses(estimator, design).items():
                where = f"tests.{name}"
                null_design(design, held)
                untested.pop(name, None)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    for name in untested:
        held = next((e.tests[name] for e in estimators if e.tests), {})
        hint = "".join(f" {suggest(k, sorted(known))}" for k in list(held.keys() - known)[:1])
        raise InputError(
            f"tests.{name}: no estimator that maximises log L has these labels free.{hint}"
        )
    if estimators[0].predicts and fitter.replicate(0).genetic is None:
        raise InputError("breeding_values: the truth has no random term to predict.")
