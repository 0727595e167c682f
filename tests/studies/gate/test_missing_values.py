"""A missing value never makes an estimator look better: in the gate, the summary or the report."""

import numpy as np
import pytest
from made_up_results import from_matrices, results
from scipy import stats

from remlbench import reports, summarise
from remlbench.commands.run_text import describe_results
from remlbench.studies.gate.expectations import judge, passed_over
from remlbench.studies.plan.expect import Expectation

TRUTH = {"genetic": 1.0, "residual": 1.0}
CONVERGES = {"measure": "convergence_rate", "at_least": 0.99}


def sound(scenarios=1, estimators=1, **variables):
    """Unbiased estimates with the right standard errors, all at the maximum."""
    z = stats.norm.ppf((np.random.default_rng(0).permutation(100) + 0.5) / 100)
    estimate = np.tile(1 + 0.1 * z[:, None], (scenarios, estimators, 1, 2))
    data = results(estimate, TRUTH, 0.1, best_loglik=0.0, seconds=1.0, iterations=3.0, **variables)
    data = data.assign_coords(scenario_name=("scenario", ["base"] * scenarios))
    return data.assign(status=data["status"].astype(object)).map(
        lambda x: x.copy(data=x.values.copy()), keep_attrs=True
    )


def failures(data, **table):
    return [o for o in judge([Expectation.parse(table)], data) if not o.passed]


def with_gaps(variable="estimate", gap=np.nan, count=90):
    data = sound()
    data[variable][0, 0, 5 : 5 + count, 0] = gap
    return data


@pytest.mark.parametrize("gap", [np.nan, np.inf])
@pytest.mark.parametrize(
    "table",
    [
        {"measure": "bias"},
        {"measure": "bias_converged"},
        {"measure": "coverage"},
        {"measure": "se_ratio"},
        {"measure": "rmse", "at_most": 1},
        {"measure": "maximum_rate", "at_least": 0.99},
        {"measure": "failure_rate", "at_most": 0.01},
        {"measure": "false_convergence_rate", "at_most": 0.01},
        CONVERGES,
    ],
)
def test_missing_estimates_fail_an_expectation_that_whole_ones_meet(table, gap):
    assert not failures(sound(), **table)
    assert failures(with_gaps(gap=gap), **table)


def test_the_failure_says_how_many_are_missing_and_replays_the_first():
    (failure,) = failures(with_gaps(), measure="bias")
    assert failure.subject == "bias of genetic" and "--replicate 5 " in failure.replay
    assert failure.message.startswith("90 of 100 replicates are missing the estimate")


def test_one_value_left_of_a_hundred_is_not_a_label_that_is_never_given():
    data = sound()
    data["estimate"][0, 0, 1:, 0] = np.nan
    assert failures(data, measure="variance", at_most=1)


def test_a_study_may_allow_a_stated_share():
    assert not failures(with_gaps(count=10), measure="bias", allow_missing=0.1)
    assert failures(with_gaps(count=11), measure="bias", allow_missing=0.1)


def test_failed_fits_are_missing_values_too_unless_the_measure_is_of_converged_ones():
    data = with_gaps(count=3)
    data["status"][0, 0, 5:8] = "failed"
    assert failures(data, measure="bias") and not failures(data, measure="bias_converged")


@pytest.mark.parametrize("measure", ["coverage", "se_ratio"])
@pytest.mark.parametrize("sign", ["status", "on_boundary", "out_of_space"])
def test_standard_errors_may_be_missing_on_a_boundary_and_nowhere_else(measure, sign):
    data = sound(on_boundary=False, out_of_space=False)
    data["se"][0, 0, :10, 0] = np.nan
    (failure,) = failures(data, measure=measure)
    assert "10 of 100 replicates are missing the standard error" in failure.message
    data[sign][0, 0, :10] = "boundary" if sign == "status" else True
    assert not failures(data, measure=measure)


def test_an_estimator_may_give_only_some_labels_but_not_in_only_some_scenarios():
    data = sound(scenarios=2)
    data["estimate"][..., 1] = np.nan
    assert failures(data, measure="bias") and failures(data, **CONVERGES), "it has standard errors"
    data["se"][..., 1] = np.nan
    assert not failures(data, measure="bias") and not failures(data, **CONVERGES)
    notes = passed_over([Expectation(measure="bias")], data)
    assert notes == ["a never gave an estimate of residual"]
    data["estimate"][0, ..., 1] = data["estimate"][0, ..., 0]
    assert [(o.scenario, o.subject) for o in failures(data, measure="bias")] == [
        (1, "bias of residual")
    ]


def test_an_answer_of_nothing_but_gaps_has_not_converged():
    data = sound()
    data["estimate"][...] = np.nan
    assert summarise(data)["failure_rate"].item() == 1


def test_two_estimators_do_not_agree_by_both_giving_nothing():
    data = sound(estimators=2)
    data["estimate"][0, :, :50, 0] = np.nan
    assert failures(data, measure="agreement", reference="a")
    assert not failures(data, measure="agreement", reference="a", allow_missing=0.5)


def test_a_missing_covariance_is_not_taken_for_a_true_zero():
    draws = stats.wishart(9, np.eye(2) / 9).rvs(30, random_state=3)
    draws[:20, 0, 1] = np.nan
    data = from_matrices(draws, np.eye(2), ["a", "b"])
    assert summarise(data)["matrix_loss_n"].item() == 10
    assert failures(data, measure="matrix_loss", at_most=9)


def test_the_summary_the_terminal_and_the_report_count_and_show_them():
    data = with_gaps()
    summary = summarise(data).squeeze(["scenario", "estimator"])
    rates = ("convergence", "maximum", "failure", "incomplete")
    assert [summary[f"{name}_rate"].item() for name in rates] == [0.1, 0.1, 0.9, 0.9]
    assert (data["status"] == "converged").all(), "what the estimator said is kept"
    text, page = describe_results(data), reports.study_report(data).html
    assert text.count("[n = 10]") == 3 and "90 failed" in text
    assert "[n = 10]" in page and "gave no value for genetic" in page
    assert "None: every fit" not in page


def test_fits_that_a_run_has_yet_to_make_are_not_failures():
    data = sound()
    data["estimate"][0, 0, 40:], data["status"][0, 0, 40:] = np.nan, ""
    page = reports.study_report(data).html
    assert "(partial)" in page and "made 40 of its 100 fits" in page
    assert "All 40 fits converged" in page and "None so far" in page
