"""The tests behind a report's sentences. They are those of the gate, at a level of 5%.

All of them form one family under Bonferroni's rule, so the chance that a report claims anything at
all of estimators that are unbiased, calibrated and equally good is at most 5%.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from remlbench.reports.results import Results
from remlbench.studies.measures.intervals import NOMINAL_COVERAGE
from remlbench.studies.measures.significance import (
    FEWEST_REPLICATES,
    errors_of,
    p_of_mean,
    p_of_mse_difference,
    p_of_rate,
)
from remlbench.studies.measures.statistics import centred, only

FALSE_ALARMS = 0.05
# Two optimisers that stop at the same maximum differ every time, in a digit that nobody reads.
NEGLIGIBLE = 0.01


@dataclass
class Evidence:
    """P-values by estimator × scenario × parameter, NaN where there is nothing to test."""

    labels: list[str]
    bias: np.ndarray
    coverage: np.ndarray
    accuracy: np.ndarray
    """Of equal mean squared errors, with a first axis more: the rival of each estimator."""
    rmse_ratio: np.ndarray
    """The estimator's over its rival's, on the replicates that both have."""

    @property
    def tests(self) -> int:
        counts = [int(np.isfinite(p).sum()) for p in (self.bias, self.coverage, self.accuracy)]
        return counts[0] + counts[1] + counts[2] // 2

    def beyond_chance(self, p: np.ndarray) -> np.ndarray:
        return p < FALSE_ALARMS / max(self.tests, 1)

    @property
    def beaten(self) -> np.ndarray:
        """Rival × estimator × scenario × parameter."""
        return self.beyond_chance(self.accuracy) & (self.rmse_ratio > 1 + NEGLIGIBLE)


def weigh(study: Results, labels: list[str]) -> Evidence:
    shape = len(study.estimators), len(study.names), len(labels)
    bias, coverage = np.full((2, *shape), np.nan)
    accuracy, ratio = np.full((2, shape[0], *shape), np.nan)
    for k, label in enumerate(labels):
        error = errors_of(study.read("estimate", label), study.true(label)[:, None])
        like = study.comparable[..., study.labels.index(label)]
        error = only(error, (like & (np.isfinite(error).sum(2) >= FEWEST_REPLICATES))[..., None])
        bias[..., k] = [p_of_mean(own) for own in error]
        covered = study.measure("coverage", label)
        coverage[..., k] = only(
            p_of_rate(covered, NOMINAL_COVERAGE), like & (covered.n >= FEWEST_REPLICATES)
        )
        for a, b in combinations(range(shape[0]), 2):
            both = np.isfinite(error[a] + error[b])
            p = only(p_of_mse_difference(error[a], error[b]), both.sum(1) >= FEWEST_REPLICATES)
            accuracy[a, b, :, k] = accuracy[b, a, :, k] = p
            ours, theirs = (centred(only(error[e] ** 2, both))[0] for e in (a, b))
            with np.errstate(all="ignore"):
                ratio[a, b, :, k], ratio[b, a, :, k] = np.sqrt([theirs / ours, ours / theirs])
    return Evidence(labels, bias, coverage, accuracy, ratio)
