"""Measures of one parameter. Estimates are estimator × parameter × replicate."""

import numpy as np

from remlbench.studies.measures.intervals import Limits, interval_measures
from remlbench.studies.measures.statistics import Measure, mean, only, se_ratio, variance


def sampling_measures(
    estimate: np.ndarray, se: np.ndarray, truth: np.ndarray, asymptotic: np.ndarray, limits: Limits
) -> dict[str, Measure]:
    """`estimate` is NaN in the fits that are left out, and so is a lower limit."""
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
        **interval_measures(limits, truth[:, None]),
    }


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
