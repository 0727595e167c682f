"""The intervals of one fit, against closed forms."""

import numpy as np
import pytest
from fitting import refit, simulated, under
from populations import animal_model, half_sibs
from scipy import optimize, stats

from remlbench import InputError, InputWarning


def families(sires=20, progeny=10, h2=0.4, seed=1):
    return refit(simulated(half_sibs(sires, progeny), animal_model(h2, 1 - h2), seed=seed)[0])


def from_mean_squares(fit, sires, progeny, level):
    """In balanced families the likelihood ratio depends on the ratio of the mean squares alone."""
    y, (a, b) = fit.problem.y.reshape(sires, progeny), (sires - 1, sires * (progeny - 1))
    F = progeny * y.mean(1).var(ddof=1) / y.var(1, ddof=1).mean()

    def fall(h2):
        f = F / (1 + progeny * h2 / (4 - h2))
        return (a + b) * np.log((a * f + b) / (a + b)) - a * np.log(f)

    def beyond(h2):
        return fall(h2) - fall(fit.estimates["h2"]) - stats.chi2.ppf(level, 1)

    return [
        end if beyond(end) <= 0 else optimize.brentq(beyond, end, fit.estimates["h2"])
        for end in (0, 1)
    ]


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("h2", [0.01, 0.4, 0.97])
def test_profile_limits_are_the_closed_form_s_and_end_at_the_edges(h2, level):
    for seed in range(4):
        fit = families(h2=h2, seed=seed)
        found = fit.intervals("h2", level=level)["h2"]
        assert found == pytest.approx(from_mean_squares(fit, 20, 10, level), abs=2e-4)


def test_a_profile_interval_takes_a_few_likelihoods():
    fit = refit(simulated(half_sibs(60, {"min": 2, "max": 18}), animal_model(0.5, 0.5))[0])
    for profile in fit.intervals().profiles.values():
        assert profile.search.evaluations <= 10 * fit.evaluations


def two_traits(genetic, seed=1, sires=30):
    truth = animal_model([[0.4, 0], [0, genetic]], [[0.6, 0.2], [0.2, 0.6]])
    return simulated(half_sibs(sires, 10, traits=["a", "b"]), truth, seed=seed)[0]


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_each_limit_is_where_a_fit_that_holds_it_has_fallen_enough(seed):
    problem = two_traits(0.3, seed)
    fit = refit(problem)
    for label, ends in fit.intervals(["genetic.cor*", "genetic.eigenvalue[2]", "h2[b]"]).items():
        for end in ends:
            fall = 2 * (fit.loglik - refit(under(problem, hold={label: end})).loglik)
            assert fall < 3.85 if end in (-1, 0, 1) else fall == pytest.approx(3.841, abs=0.01)


@pytest.mark.parametrize("term", [{}, {"rank": 1}])
def test_a_correlation_may_be_anything_if_a_variance_may_be_zero(term):
    fit = refit(under(two_traits(0), random={"genetic": {"pedigree": True, **term}}))
    assert fit.intervals(["genetic[b,b]"])["genetic[b,b]"][0] == 0
    assert fit.intervals(["genetic.cor[a,b]"]) == {"genetic.cor[a,b]": (-1, 1)}


def test_what_the_model_fixes_has_no_width():
    model = {
        "random": {"genetic": {"pedigree": True, "structure": "diagonal"}},
        "hold": {"h2[a]": 0.3},
    }
    found = refit(under(two_traits(0.3), **model)).intervals(["h2*", "genetic.cor*"])
    assert (found["h2[a]"], found["genetic.cor[a,b]"]) == ((0.3, 0.3), (0, 0))
    assert np.ptp(found["h2[b]"]) > 0.2


def test_the_profile_belongs_to_the_likelihood_and_not_to_the_estimator():
    fit = families()
    for other in (refit(fit.problem, "em", max_iterations=1), refit(fit.problem, "variogram")):
        assert other.intervals()["h2"] == pytest.approx(fit.intervals()["h2"], abs=1e-4)


def test_in_a_large_design_the_kinds_agree():
    fit = refit(two_traits(0.4, sires=1500))
    labels = ["h2[a]", "genetic.cor[a,b]"]
    for method in ("profile", "sampled", "wald"):
        for label, ends in fit.intervals(labels, method, 0.9).items():
            errors = (np.array(ends) - fit.estimates[label]) / fit.se[label]
            assert errors == pytest.approx([-1.645, 1.645], abs=1e-3 if method == "wald" else 0.2)


def test_sampled_limits_stay_inside_the_space_from_an_estimate_on_its_edge():
    fit = next(f for seed in range(20) if (f := refit(two_traits(0, seed))).boundary)
    found = fit.intervals(method="sampled")
    assert 0 <= found["genetic[b,b]"][0] < fit.estimates["genetic[b,b]"]
    assert found["genetic[b,b]"][1] > fit.se["genetic[b,b]"] > fit.estimates["genetic[b,b]"]
    assert -1 <= found["genetic.cor[a,b]"][0] < found["genetic.cor[a,b]"][1] <= 1


@pytest.mark.slow
def test_bootstrap_limits_are_quantiles_of_the_exact_distribution():
    fit = families(40, 10)
    found, h2 = fit.intervals("h2", "bootstrap", 0.8, replicates=399), fit.estimates["h2"]
    F = [(1 + 10 * end / (4 - end)) / (1 + 10 * h2 / (4 - h2)) for end in found["h2"]]
    assert stats.f.cdf(F, 39, 360) == pytest.approx([0.1, 0.9], abs=3.5 * np.sqrt(0.09 / 399))
    assert (found.replicates, found.failed) == (399, 0)


def test_failed_bootstrap_fits_are_counted_and_not_redrawn():
    calls = []

    def flaky(problem):
        calls.append(None)
        if len(calls) % 4 == 0:
            raise ValueError
        return refit(problem).estimates

    fit = refit(families().problem, flaky)
    with pytest.warns(InputWarning, match="10 of 40 bootstrap fits failed"):
        assert fit.intervals("h2", "bootstrap", replicates=40).failed == 10
    assert len(calls) == 41 and fit.to_dict()["about_intervals"]["failed"] == 10


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"labels": "h3"}, "no parameter is 'h3'"),
        ({"method": "profil"}, "Did you mean 'profile'"),
        ({"level": 95}, "a share such as 0.95"),
        ({"method": "bootstrap", "replicates": 20}, "at least 39"),
    ],
)
def test_a_wrong_request_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        families().intervals(**keys)
