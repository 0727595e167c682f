"""Simulating and fitting the replicates of one setup, with all that they share built once."""

import contextlib
from collections.abc import Sequence

import numpy as np

from remlbench.estimators.catalogue import ON_OUR_LIKELIHOOD
from remlbench.estimators.driver import estimate
from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.identifiability import unidentified_labels
from remlbench.estimators.inference.standard_errors import asymptotic_variances
from remlbench.estimators.protocol import Problem
from remlbench.estimators.settings import Settings
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.spec import Model
from remlbench.model.status import CONVERGED
from remlbench.simulate.experiment import Replicate
from remlbench.studies.fit_record import Extras, FitRecord
from remlbench.studies.plan.estimators import StudyEstimator
from remlbench.studies.plan.redrawn import can_stand_in, outcome_of
from remlbench.studies.plan.relabel import Relabeller
from remlbench.studies.plan.setups import Setup


class ReplicateFitter:
    """A population, and the design of each model on it. It belongs to one thread."""

    def __init__(self, setup: Setup, in_place: bool = False) -> None:
        self.setup = setup
        self.population = setup.population(in_place)
        self._drawn: tuple[int, Replicate] | None = None
        self._designs: dict[str, Design] = {}
        self._relabellers: dict[str, Relabeller | None] = {}
        self._settings: dict[str, Settings] = {}
        self._stand_ins: dict[str, Design] = {}

    def replicate(self, number: int) -> Replicate:
        if self._drawn is None or self._drawn[0] != number:
            self._drawn = number, self.population.draw(self.setup.stream(number))
        return self._drawn[1]

    def sample(self) -> list[float]:
        """A few numbers that change if the first replicate's responses do."""
        values = self.replicate(0).values
        values = (values - np.nanmean(values, axis=0))[~np.isnan(values)]
        return [values.size, float(values @ values), float(abs(values) @ np.arange(values.size))]

    def model(self, model: Model) -> Model:
        """`model`, reported at the times of the truth so that the two can be compared."""
        times = self.population.report_times
        if model.report_at is not None or times is None:
            return model
        return model.model_copy(update={"report_at": [float(time) for time in times]})

    def problem(self, estimator: StudyEstimator, number: int) -> Problem:
        replicate = self.replicate(number)
        values = replicate.responses(estimator.model)
        design = self._designs.get(estimator.design_id)
        if design is None or design.records is not replicate.records:
            design = Design(replicate.records, self.model(estimator.model))
            relabeller = Relabeller.if_needed(design, self.population.true_design)
            self._designs[estimator.design_id] = design
            self._relabellers[estimator.design_id] = relabeller
        return Problem(design, design.response(values), self.setup.estimator_seed(number))

    def _settings_of(self, estimator: StudyEstimator) -> Settings:
        """The one place where an estimator is shown the truth, if the study asks for that start."""
        settings = estimator.method.settings
        if settings.start != "truth":
            return settings
        if estimator.key not in self._settings:
            truth, relabeller = self.population.truth, self._relabellers.get(estimator.design_id)
            start = relabeller.to_model(truth) if relabeller else truth
            self._settings[estimator.key] = settings.model_copy(update={"start": start})
        return self._settings[estimator.key]

    def fit(self, estimator: StudyEstimator, number: int) -> Fit:
        return estimate(
            self.problem(estimator, number), self._settings_of(estimator), estimator.label
        )

    def warm_up(self, estimator: StudyEstimator, number: int) -> None:
        """One iteration, thrown away, so that no timed fit pays for imports and kernels."""
        with contextlib.suppress(InputError):
            problem = self.problem(estimator, number)
            estimate(problem, self._settings_of(estimator).model_copy(update={"max_iterations": 1}))

    def outcome(self, estimator: StudyEstimator, number: int, traced: bool) -> FitRecord:
        try:
            if quick := self._bare_outcome(estimator, number, traced):
                return quick if estimator.label else quick._replace(estimates={}, se={}, trace=())
            fit = self.fit(estimator, number)
        except InputError as error:  # a redrawn design can leave the model nothing to fit
            return FitRecord("failed", str(error))
        if self.population.draw_bare and fit.status in CONVERGED:
            design, relabelled = fit.problem.design, self._relabellers.get(estimator.design_id)
            if not relabelled and can_stand_in(design, estimator, self.population.traits):
                self._stand_ins[estimator.key] = design
        if not estimator.label:
            return FitRecord.of(fit, None, False)._replace(estimates={}, se={})
        # A likelihood that is flat everywhere is flat at the estimates, where our own fits look.
        looked = estimator.method.built_in in (*ON_OUR_LIKELIHOOD, "mc")
        suspect = fit.unidentified if looked else fit.estimates
        lost = self.unidentified(estimator, fit.problem) if suspect else []
        extras = self._extras(estimator, number, fit)
        if relabeller := self._relabellers.get(estimator.design_id):
            own = fit.estimates, fit.se, fit.mc_error
            fit.estimates, fit.se, fit.mc_error = map(relabeller.to_study, own)
        record = FitRecord.of(fit, estimator.model.genetic, traced)
        if not (lost or extras):
            return record
        return record._replace(unidentified=lost, extras=extras | record.extras)

    def _bare_outcome(
        self, estimator: StudyEstimator, number: int, traced: bool
    ) -> FitRecord | None:
        like, draw = self._stand_ins.get(estimator.key), self.population.draw_bare
        bare = like and draw and draw(self.setup.stream(number))
        return outcome_of(bare, like, traced) if bare and like else None

    def names(self, estimator: StudyEstimator, labels: Sequence[str]) -> dict[str, str]:
        """For each label that the study gives these, the model's own."""
        relabeller = self._relabellers.get(estimator.design_id)
        return relabeller.names(labels) if relabeller else {label: label for label in labels}

    def hypotheses(self, estimator: StudyEstimator, design: Design) -> dict[str, dict[str, float]]:
        """The study's tests that this model has the labels for, and does not hold, in its terms."""
        names = {name: name for name in design.model.random} | self.names(estimator, design.labels)
        return {
            test: {names[label]: value for label, value in held.items()}
            for test, held in estimator.tests.items()
            if held.keys() <= names.keys() and not design.model.hold.keys() & map(names.get, held)
        }

    def _extras(self, estimator: StudyEstimator, number: int, fit: Fit) -> Extras:
        """They are off the fit's clock. Its message gets any remarks about them."""
        wanted = estimator.intervals or fit.given_intervals is not None
        if not (wanted or estimator.tests or estimator.predicts):
            return {}
        from remlbench.studies.resampling.requests import Requests

        requests, design, replicate = Requests(fit), fit.problem.design, self.replicate(number)
        if wanted:
            requests.intervals(estimator.intervals, self.names(estimator, list(fit.estimates)))
        for name, held in self.hypotheses(estimator, design).items():
            requests.test(name, held)
        if estimator.predicts and replicate.genetic:
            requests.predictions(
                design.response(replicate.responses(design.model, replicate.genetic()))
            )
        fit.message = "; ".join(filter(None, [fit.message, *requests.remarks]))
        return requests.extras

    def unidentified(self, estimator: StudyEstimator, problem: Problem) -> list[str]:
        """What this replicate's design cannot tell apart in the estimator's model."""

        def find() -> list[str]:
            try:
                with np.errstate(all="ignore"):
                    return unidentified_labels(problem.likelihood, problem.moments)
            except (InputError, np.linalg.LinAlgError):  # the model is beyond the engines
                return []

        lost = problem.design.cached("unidentified", find)
        relabeller = self._relabellers.get(estimator.design_id)
        return list(relabeller.to_study(dict.fromkeys(lost, 0.0))) if relabeller else lost

    def asymptotic_variances(self) -> dict[str, float]:
        """From the expected information at the truth."""
        return asymptotic_variances(*self.population.asymptotic())
