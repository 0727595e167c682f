"""Measures of one parameter. Estimates are estimator × parameter × replicate."""

import numpy as np

from remlbench.studies.measures.statistics import Measure, mean, only, rate, se_ratio, variance

NOMINAL_COVERAGE = 0.95
WALD = 1.959963984540054


def sampling_measures(
    estimate: np.ndarray, se: np.ndarray, truth: np.ndarray, asymptotic: np.ndarray
) -> dict[str, Measure]:
    se = only(se, np.isfinite(estimate))
    error = estimate - truth[:, None]
    bias, spread = mean(error), variance(estimate)
    return {
        "mean": mean(estimate),
        "bias": bias,
        "relative_bias": bias.over(truth),
        "variance": spread,
        "variance_ratio": spread.over(asymptotic),
        "empirical_se": spread.root(),
        "rmse": mean(error**2).root(),
        "model_se": mean(se**2).root(),
        "se_ratio": se_ratio(estimate, se),
        "coverage": rate(*covers(error, se)),
    }


def covers(error: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each interval holds the truth, and whether there is an interval."""
    return np.abs(error) <= WALD * se, np.isfinite(error) & np.isfinite(se)


def paired_measures(estimate: np.ndarray, truth: np.ndarray) -> dict[str, Measure]:
    """Estimator × reference × parameter: each less the other, on the replicates both have."""
    count, parameters, _ = estimate.shape
    found = {}
    for name, x in (("difference", estimate), ("mse_difference", (estimate - truth[:, None]) ** 2)):
        value, mcse = np.full((2, count, count, parameters), np.nan)
        n = np.zeros(value.shape, np.int64)
        for i in range(1, count):
            value[i, :i], mcse[i, :i], n[i, :i] = mean(x[i] - x[:i])
            value[:i, i], mcse[:i, i], n[:i, i] = -value[i, :i], mcse[i, :i], n[i, :i]
        found[name] = Measure(value, mcse, n)
    return found
