"""A warning, before any fit, of models whose variances the design cannot tell apart."""

import warnings
from collections.abc import Sequence

from remlbench.model.errors import InputWarning
from remlbench.studies.plan.estimators import StudyEstimator
from remlbench.studies.plan.fitter import ReplicateFitter

# Looking costs one likelihood for each model, on one core while the others wait. What is passed
# over here is still found by the workers, and marked in the results.
MOST_OBSERVATIONS = 200_000
MOST_MODELS = 100
MOST_NAMED = 6


class IdentifiabilityWarning:
    def __init__(self, scenarios: int) -> None:
        self._scenarios = scenarios
        self._observations = self._models = 0
        self._found: dict[tuple[tuple[str, ...], tuple[str, ...]], list[int]] = {}

    def look_at(
        self, fitter: ReplicateFitter, estimators: list[StudyEstimator], scenario: int
    ) -> None:
        for model in dict.fromkeys(estimator.model_id for estimator in estimators):
            own = [estimator for estimator in estimators if estimator.model_id == model]
            if self._models >= MOST_MODELS:
                return
            problem = fitter.problem(own[0], 0)
            if self._observations + problem.design.n <= MOST_OBSERVATIONS:
                self._observations += problem.design.n
                self._models += 1
                if lost := fitter.unidentified(own[0], problem):
                    names = tuple(estimator.label for estimator in own)
                    self._found.setdefault((names, tuple(lost)), []).append(scenario)

    def give(self) -> None:
        for (names, lost), scenarios in self._found.items():
            where = f" of scenario {_some(scenarios)}" if self._scenarios > 1 else ""
            warnings.warn(
                f"In the model of {_some(names)}, the design{where} cannot tell apart "
                f"{_some(lost)}. Their estimates will be arbitrary, and are left out of the "
                "measures. Drop a term from the model, or change the design.",
                InputWarning,
                stacklevel=2,
            )


def _some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:MOST_NAMED])) + " and others" * (len(items) > MOST_NAMED)
