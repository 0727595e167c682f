"""The tests of the gate and the report keep their promise, and are not blind.

Estimates are drawn from exact distributions, many thousands of studies at a time. Every target is
the exact value for that distribution.
"""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from remlbench.studies.measures import significance as tests
from remlbench.studies.measures.statistics import rate

PROMISE = 2 * stats.norm.sf(3.5)
PAGE = Path(__file__).parents[3] / "docs/reference/expectations.md"
SIZE = 2**18


def chi_square(freedom, u, rng):
    x = stats.chi2.ppf(u, freedom)
    return x, x


def analysis_of_variance(sires, correlation, lowest):
    """The variance between families of ten; with `lowest` at zero, as REML estimates it."""

    def draw(_, u, rng):
        between = (1 + 9 * correlation) * stats.chi2.ppf(u, sires - 1) / (sires - 1)
        within = (1 - correlation) * rng.chisquare(9 * sires, len(u)) / (9 * sires)
        se = np.sqrt(between**2 / (sires + 1) + within**2 / (9 * sires + 2))
        return np.maximum(between - within, lowest), se

    return draw, None


def correlation(pairs, u, rng):
    r = np.tanh(1 + stats.norm.ppf(u) / np.sqrt(pairs - 3))
    return r, 1 - r**2


DISTRIBUTIONS = {
    "normal": (lambda _, u, rng: (stats.norm.ppf(u), np.ones(len(u))), None),
    "t on 8": (lambda _, u, rng: (stats.t.ppf(u, 8), np.ones(len(u))), None),
    "chi-square on 9": (chi_square, 9),
    "chi-square on 4": (chi_square, 4),
    "chi-square on 2": (chi_square, 2),
    "20 sires": analysis_of_variance(20, 0.075, -np.inf),
    "6 sires, cut at zero": analysis_of_variance(6, 0.1, 0),
    "half at zero": analysis_of_variance(20, 0, 0),
    "correlation near 1": (correlation, 12),
}


@cache
def population(name):
    """Evenly spaced quantiles, scaled so that the mean is 0 and the variance and mean se² are 1."""
    make, argument = DISTRIBUTIONS[name]
    x, se = make(argument, (np.arange(SIZE) + 0.5) / SIZE, np.random.default_rng(0))
    return (x - x.mean()) / x.std(), se / np.sqrt(np.mean(se**2))


def p_values(name, studies, n, rng):
    """One for each kind of measure. The other estimator is as accurate, by itself or shrunken."""
    at = rng.integers(SIZE, size=(2, studies, n))
    (x, other), se = population(name)[0][at], population(name)[1][at[0]]
    half = np.sqrt(0.5)
    return {
        "bias": tests.p_of_mean(x),
        "difference": tests.p_of_mean(x - half * other),
        "variance": tests.p_of_variance(x, 1.0),
        "rmse": tests.p_of_mean_square(x, 1.0),
        "rmse with a bias": tests.p_of_mean_square(x + 1, 2.0),
        "se_ratio": tests.p_of_se_ratio(x, se, 1.0),
        "model_se": tests.p_of_positive_mean(se**2, 1.0),
        "a loss": tests.p_of_positive_mean(np.abs(x), np.abs(population(name)[0]).mean()),
        "mse_difference": tests.p_of_mse_difference(x, other),
        "mse_difference, correlated": tests.p_of_mse_difference(x, half * (x + other)),
        "mse_difference, shrunken": tests.p_of_mse_difference(x, half * (x - 1)),
        "mse_difference of a half": tests.p_of_mse_difference(x, half * other, 0.5),
    }


def require_few_alarms(name, studies, n):
    """At the level of a gate with one comparison, and of one with thirty."""
    rng, levels, block = np.random.default_rng(n), np.array([PROMISE, PROMISE / 30]), 100_000 // n
    alarms = {}
    for _ in range(studies // block):
        for measure, p in p_values(name, block, n, rng).items():
            assert not np.isnan(p).any()
            alarms[measure] = alarms.get(measure, 0) + (p[:, None] <= levels).sum(0)
    most = stats.poisson(studies * levels).isf(1e-4)
    print(name, n, {k: np.round(v / studies / levels, 1).tolist() for k, v in alarms.items()})
    assert {k: v.tolist() for k, v in alarms.items() if (v > most).any()} == {}


@pytest.mark.parametrize("name", ["chi-square on 4", "20 sires", "half at zero"])
def test_false_alarms_are_as_rare_as_promised_with_twenty_replicates(name):
    require_few_alarms(name, 20_000, 20)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("studies", "n"), [(200_000, 20), (100_000, 50), (40_000, 200)])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_false_alarms_are_as_rare_as_promised(name, studies, n):
    require_few_alarms(name, studies, n)


def test_the_plain_t_test_would_break_the_promise():
    x = population("chi-square on 4")[0][np.random.default_rng(0).integers(SIZE, size=(20_000, 20))]
    assert (stats.ttest_1samp(x, 0, axis=1).pvalue <= PROMISE).mean() > 5 * PROMISE


def power(fault, size, n, studies=1000):
    """On the variances of 20 sires, in a gate of ten comparisons; the worse of the two ways."""
    rng = np.random.default_rng(0)
    at, others = rng.integers(SIZE, size=(2, studies, n))
    x, se = (values[at] for values in population("20 sires"))
    p = {
        "A bias": lambda: [tests.p_of_mean(x + sign * size) for sign in (1, -1)],
        "A variance too large": lambda: [tests.p_of_variance(x, 1 / size)],
        "Standard errors too small": lambda: [tests.p_of_se_ratio(x, se / size, 1.0)],
        "Standard errors too large": lambda: [tests.p_of_se_ratio(x, se * size, 1.0)],
        "An RMSE larger": lambda: [
            tests.p_of_mse_difference(size * x, population("20 sires")[0][others])
        ],
        "Coverage": lambda: [tests.p_of_rate(rate(at < size * SIZE, at >= 0), 0.95)],
    }[fault]()
    return min((each <= PROMISE / 10).mean() for each in p)


@pytest.mark.parametrize(
    "fault",
    [
        "A bias",
        "A variance too large",
        "Standard errors too small",
        "Standard errors too large",
        "An RMSE larger",
        "Coverage",
    ],
)
def test_the_gate_has_the_power_that_the_manual_states(fault):
    (row,) = (
        line for line in PAGE.read_text("utf-8").splitlines() if line.startswith(f"| {fault}")
    )
    sizes = [float(x) for x in re.findall(r"\| ([\d.]+) ", row)]
    for n, size in zip((20, 100, 400, 1000), sizes, strict=True):
        assert power(fault, size, n, 400) > 0.85, n
