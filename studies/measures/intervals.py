"""Measures of an estimator's intervals: its own if it has any, and otherwise Wald's."""

from collections.abc import Callable

import numpy as np

from remlbench.studies.measures.statistics import Measure, mean, only, share_of

NOMINAL_COVERAGE = 0.95
WALD = 1.959963984540054
OF_INTERVALS = ("coverage", "too_low_rate", "too_high_rate", "interval_width")

Limits = tuple[np.ndarray, np.ndarray]


def limits_of(
    estimate: np.ndarray, se: np.ndarray, own: np.ndarray, read: Callable[[str], np.ndarray]
) -> Limits:
    """`own` marks the estimators whose limits are `read` as `lower` and `upper`."""
    lower, upper = estimate - WALD * se, estimate + WALD * se
    if own.any():
        lower, upper = np.where(own, read("lower"), lower), np.where(own, read("upper"), upper)
    return lower, upper


def interval_values(limits: Limits, truth: np.ndarray) -> dict[str, np.ndarray]:
    """What each replicate adds to each measure, or NaN. An infinite limit is a limit too."""
    lower, upper = limits
    given = ~(np.isnan(lower) | np.isnan(upper))
    low, high, judged = upper < truth, lower > truth, given & np.isfinite(truth)
    with np.errstate(invalid="ignore"):
        width = only(upper - lower, given)
    shares = (only(x, judged) for x in (~(low | high), low, high))
    return dict(zip(OF_INTERVALS, (*shares, width), strict=True))


def interval_measures(limits: Limits, truth: np.ndarray) -> dict[str, Measure]:
    *shares, (_, width) = interval_values(limits, truth).items()
    value, mcse, n = mean(width)
    endless = np.isinf(width).sum(-1)
    wide = Measure(np.where(endless, np.inf, value), only(mcse, endless == 0), n + endless)
    return {name: share_of(x) for name, x in shares} | {"interval_width": wide}
