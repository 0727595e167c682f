"""`auto` on likelihoods with several peaks, against single climbs from random starts."""

import contextlib
from collections import Counter

import numpy as np
import pytest
from fitting import FOUND, HERD, refit, simulated
from populations import animal_model, half_sibs
from random_models import random_problem

import remlbench
from remlbench.estimators.methods.auto import estimator
from remlbench.estimators.methods.auto.estimator import Peaks, search_of
from remlbench.estimators.methods.auto.restarts import components, functions, scatter
from remlbench.estimators.search.bookkeeping import Stop
from remlbench.estimators.starts.choice import starting_state
from remlbench.model.structures.antedependence import HigherStructured


def small_model(seed):
    """A small sample under an over-parameterised model, where local maxima are commonest."""
    return random_problem(seed, *((200, True) if seed % 4 else (80, False)))[0]


def random_climbs(problem, count=20):
    """log L at the end of each. None of them knows of the others, and none has a restart."""
    ends = []
    for seed in range(count):
        peaks = Peaks(search_of(problem))
        with np.errstate(all="ignore"), contextlib.suppress(Stop):
            peaks.climb(starting_state(problem.moments, "random", seed))
        ends += [peak.point.loglik for peak in peaks.found]
    return np.array(ends)


@pytest.mark.parametrize(
    "seed", [5125, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (5248, 7242))]
)
def test_it_finds_the_higher_peak_and_says_that_there_are_several(seed, monkeypatch):
    """These models are known to have a higher peak than the planned restarts find."""
    problem = small_model(seed)
    fit = refit(problem)
    assert fit.status in FOUND and "peaks were found" in fit.message
    assert fit.loglik > random_climbs(problem, 6).max() - 1e-4
    assert refit(problem).estimates == fit.estimates
    monkeypatch.setattr(Peaks, "scatter", lambda self: None)
    assert refit(problem).loglik < fit.loglik - 1e-3


@pytest.mark.parametrize(
    ("seed", "owner", "name", "disabled"),
    [
        pytest.param(41714, components, "_released", lambda *_: (), id="a factor as one trait"),
        pytest.param(40893, functions, "_scanned", lambda *_: (), id="vanished correlations"),
        pytest.param(40957, scatter, "LOBED", 0.0, id="the wrong lobe"),
        pytest.param(
            *(40265, HigherStructured, "has_lobes", False), id="sad", marks=pytest.mark.slow
        ),
    ],
)
def test_each_kind_of_start_finds_a_peak_that_the_others_miss(
    seed, owner, name, disabled, monkeypatch
):
    problem = small_model(seed)
    found = refit(problem).loglik
    assert found > random_climbs(problem, 6).max() - 1e-4
    monkeypatch.setattr(owner, name, disabled)
    assert refit(problem).loglik < found - 0.01


def test_two_peaks_of_a_factor_model_lead_to_random_starts_that_find_a_third(monkeypatch):
    problem = small_model(42053)
    monkeypatch.setattr(components, "_released", lambda *_: ())
    found = refit(problem).loglik
    assert found > random_climbs(problem, 6).max() - 1e-4
    monkeypatch.setattr(Peaks, "scatter", lambda self: None)
    assert refit(problem).loglik < found - 0.01


def test_it_finds_the_peak_at_which_a_regression_has_all_the_variance_of_one_week(shared):
    records = {"records": shared / "data" / "cattle_weights.csv", "subject": "animal"}
    model = {
        "response": "weight",
        "fixed": "trt * C(week)",
        "random": {"own": {"basis": "legendre", "order": 2}},
        "residual": {"correlation": "sad", "variance": {"degree": 1}},
    }
    fit = remlbench.fit({"data": records | {"time": "week"}, "model": model})
    assert fit.boundary == ["residual.variance is zero at 1"] and "peaks" in fit.message
    assert fit.loglik > random_climbs(fit.problem, 2).max() - 1e-4


def test_a_limit_on_iterations_cuts_the_random_starts_short_and_keeps_the_peak():
    fit = refit(small_model(5125), max_iterations=300)
    assert fit.status in FOUND and fit.iterations <= 300


def test_a_well_determined_model_has_no_random_start(monkeypatch):
    own = {"correlation": "exp", "theta": 0.3, "covariance": 1.0}
    process = {"random": {"own": own}, "residual": {"covariance": 0.5}}
    monkeypatch.setattr(estimator, "scattered", lambda *_: iter(()))
    for design, truth in [
        (half_sibs(60, 8, times=[1, 2, 3, 5, 8]), process),
        ({"pedigree": HERD, "traits": ["a", "b"]}, animal_model(0.01, 1.0)),
    ]:
        fit = refit(simulated(design, truth)[0])
        assert fit.status in FOUND and "peaks" not in fit.message


@pytest.mark.slow
@pytest.mark.long
def test_twenty_random_starts_beat_auto_at_most_once_in_400_models():
    gaps, statuses = [], []
    for seed in range(50_000, 52_400):
        problem = small_model(seed)
        fit = refit(problem)
        gaps.append(random_climbs(problem).max() - fit.loglik)
        statuses.append(fit.status)
    beaten = [int((~(np.array(gaps) <= margin)).sum()) for margin in (1e-3, 0.1, 1.0)]
    print(Counter(statuses), "beaten by 0.001, 0.1, 1:", beaten, "at most", max(gaps))
    assert np.isin(statuses, FOUND).mean() >= 0.99 and beaten[0] <= len(gaps) / 400
