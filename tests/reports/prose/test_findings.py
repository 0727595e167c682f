"""The opening sentences claim what is there, and not what chance would explain."""

import json
import re

import numpy as np
import pytest
from made_up_results import results
from scipy import stats

from remlbench.reports.prose.evidence import weigh
from remlbench.reports.prose.findings import describe_findings
from remlbench.reports.prose.setting import describe_setting
from remlbench.reports.results import Results
from remlbench.reports.uncertainty import interval
from remlbench.studies.measures.significance import p_of_mean, p_of_rate
from remlbench.studies.measures.statistics import Measure

TRUTH = {"genetic": 1.0, "residual": 1.0}


def findings(estimate, se=None, **variables):
    study = Results(results(estimate, TRUTH, se, **variables))
    return dict(describe_findings(study, weigh(study, list(TRUTH))))


def normal(*shape):
    return 1 + 0.2 * np.random.default_rng(1).normal(size=(*shape, 2))


@pytest.mark.slow
def test_equal_estimators_are_seldom_told_apart_though_their_estimates_are_skewed():
    """Each study makes 60 comparisons of estimates as skewed as a χ² on four degrees of freedom."""
    rng, alarms, studies = np.random.default_rng(0), 0, 200
    for _ in range(studies):
        study = Results(results(rng.chisquare(4, (5, 3, 40, 2)) / 4, TRUTH))
        evidence = weigh(study, list(TRUTH))
        alarms += evidence.beyond_chance(evidence.bias).any() or evidence.beaten.any()
    assert evidence.tests == 60
    assert alarms <= 0.05 * studies


def test_the_test_of_a_mean_keeps_its_level_where_students_does_not():
    x = np.random.default_rng(0).exponential(size=(60_000, 30)) - 1
    assert (stats.ttest_1samp(x, 0, axis=1).pvalue < 0.002).mean() > 0.008
    assert (p_of_mean(x) < 0.002).mean() < 0.002


def test_a_real_bias_is_named_with_its_place_and_the_others_are_cleared():
    estimate = normal(2, 3, 200)
    estimate[1, 2, :, 1] += 0.15
    text = findings(estimate)["Bias"]
    assert re.fullmatch(
        r"c overestimates residual by 0\.1\d+ ± 0\.01\d \(truth 1\) in scenario 1 \(1\)\. "
        r"a and b show no bias\.",
        text,
    )


def test_a_bias_that_passes_one_test_but_not_the_family_is_not_named():
    estimate = normal(10, 3, 200)
    estimate += 1 - estimate.mean(2, keepdims=True)
    estimate[0, 0, :, 0] += 2.7 * stats.sem(estimate[0, 0, :, 0])
    assert findings(estimate)["Bias"].startswith("No estimator shows a bias")
    assert findings(estimate[:1, :1])["Bias"].startswith("a overestimates genetic")


@pytest.mark.parametrize(
    ("factor", "expected"),
    [(1.05, "b is less accurate than a: its RMSE for genetic is 1.05"), (1 + 1e-6, "No two")],
)
def test_accuracy_is_compared_in_pairs_and_ignores_the_last_digits(factor, expected):
    estimate = 1 + (normal(1, 1, 100) - 1) * np.array([1, factor])[:, None, None]
    assert expected in findings(estimate)["Accuracy"]


def test_an_accurate_estimator_that_did_not_converge_is_exposed():
    estimate = 1 + (normal(1, 1, 100) - 1) * np.array([1, 3])[:, None, None]
    found = findings(estimate, status=np.array([["max_iterations"], ["converged"]]))
    assert "only 0% of a's fits converged" in found["Accuracy"]
    assert "100 of 200 fits converged" in found["Fits"]


def test_coverage_is_judged_on_both_sides():
    text = findings(normal(1, 3, 400), se=np.array([0.1, 0.2, 0.5])[:, None, None])["Intervals"]
    assert re.search(r"intervals of a hold the true \w+ in only 6\d% of 400 fits", text)
    assert (
        re.search(r"intervals of c hold the true \w+ in as many as 100%", text)
        and " b " not in text
    )


def test_the_setting_has_the_scenarios_values_and_not_the_files():
    study = {
        "design": {"pedigree": {"kind": "half-sib", "sires": 99, "progeny": 5}},
        "truth": {"random": {"genetic": {"covariance": 1.0}}, "residual": {"covariance": 1.0}},
    }
    grid = {"design.pedigree.sires": [10, 20], "design.missing": [np.nan, 0.1]}
    dataset = results(normal(2, 1, 3), TRUTH).assign_coords(
        {k: ("scenario", v) for k, v in grid.items()}
    )
    dataset.attrs |= {"study": json.dumps(study), "grid": json.dumps(list(grid))}
    assert describe_setting(Results(dataset))[:2] == [
        "One trait was simulated on half-sib families (progeny 5; sires 10 or 20).",
        "The true terms are genetic (variance 1) and residual (variance 1).",
    ]


def test_a_scenario_with_other_parameters_is_judged_too():
    dataset = results(normal(3, 1, 50), {"genetic": 1.0, "genetic[a,a]": 0.5})
    dataset["truth"][:2, 1] = dataset["truth"][2, 0] = np.nan
    study = Results(dataset)
    text = dict(describe_findings(study, weigh(study, study.parameters(None))))["Bias"]
    assert re.match(r"a overestimates genetic\[a,a\] by .* in scenario 2", text)


def test_few_replicates_support_no_claim():
    found = findings(normal(1, 2, 5) + 10)
    assert "nothing is tested" in found["Caution"]
    assert not {"Bias", "Accuracy", "Intervals"} & set(found)


@pytest.mark.parametrize(("k", "n"), [(0, 30), (17, 20), (95, 100), (100, 100)])
def test_tests_and_intervals_of_shares_agree_with_scipy(k, n):
    share = Measure(np.array(k / n), np.array(0.0), np.array(n))
    wilson = stats.binomtest(k, n).proportion_ci(method="wilson")
    tails = [stats.binomtest(k, n, 0.95, side).pvalue for side in ("less", "greater")]
    assert interval("coverage", share) == pytest.approx(tuple(wilson), abs=1e-12)
    assert p_of_rate(share, 0.95) == pytest.approx(min(2 * min(tails), 1))
