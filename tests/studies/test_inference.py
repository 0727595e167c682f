"""Studies of intervals, tests and predictions, against exact theory."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
from populations import animal_model, half_sibs, random_mating
from scipy import optimize, stats

import remlbench
from remlbench import InputError, reports
from remlbench.cli import main
from remlbench.studies.gate.expectations import judge
from remlbench.studies.plan.expect import Expectation
from remlbench.studies.run import runner

BASE = {"replicates": 20, "design": half_sibs(20, 10), "truth": animal_model(0.3, 0.7)}


def own_limits(problem):
    """Too low in the replicates whose mean is above zero, and without end in the others."""
    low = problem.y.mean() > 0
    limits = {"genetic": (0.0, 0.1) if low else (0.2, np.inf), "residual": None if low else (0, 1)}
    return {"estimates": {"genetic": 0.25, "residual": 0.75}, "intervals": limits}


STUDY = BASE | {
    "tests": {"heritable": {"genetic": 0}, "right": {"h2": 0.3}},
    "breeding_values": True,
    "estimators": {
        "plain": {"method": "auto"},
        "wald": {"method": "auto", "intervals": "wald"},
        "profile": {"method": "auto", "intervals": {"method": "profile", "labels": "h2"}},
        "own": {"method": own_limits},
        "variogram": {},
    },
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("inference")
    runner.run(STUDY, out, workers=1, replicates=8)
    runner.run(STUDY, out, workers=1)
    return out


def test_stored_limits_and_p_values_are_those_of_the_replayed_fit(folder):
    results = remlbench.open_results(folder).sel(scenario=0, estimator="profile", replicate=11)
    fit = remlbench.replay(STUDY, estimator="profile", replicate=11)
    stored = [results[name].sel(parameter="h2").item() for name in ("lower", "upper")]
    assert stored == pytest.approx(fit.intervals("h2")["h2"])
    assert results["p_value"].sel(test="heritable") == pytest.approx(
        fit.test({"genetic": 0}).p_value
    )
    assert results["null_is_true"].values.tolist() == [False, True]
    assert results["lower"].dims == results["estimate"].dims and results["lower"].count() == 1


def test_each_estimator_is_measured_on_its_own_intervals(folder):
    results = remlbench.open_results(folder)
    summary = remlbench.summarise(results).isel(scenario=0)
    for name in ("coverage", "too_low_rate", "interval_width"):
        np.testing.assert_allclose(*summary[name].sel(estimator=["plain", "wald"]))
    own = summary.sel(estimator="own", parameter="genetic")
    low = int((results["upper"].sel(estimator="own", parameter="genetic") == 0.1).sum())
    assert 0 < low < 20 and own["too_low_rate"] == low / 20 and own["too_high_rate"] == 0
    assert own["coverage"] == (20 - low) / 20 and own["interval_width"] == np.inf
    assert summary["coverage_n"].sel(estimator="own", parameter="residual") == 20 - low
    assert summary["coverage_n"].sel(estimator="profile", parameter="genetic") == 0
    assert summary["rejection_rate_n"].sel(estimator="variogram").sum() == 0
    table = pd.read_csv(folder / "summary.csv").set_index(["estimator", "measure", "parameter"])
    assert table.loc[("plain", "rejection_rate", "heritable"), "n"] == 20


@pytest.mark.parametrize(
    ("holds", "table"),
    [
        (True, {"measure": "rejection_rate", "test": "right", "target": 0.05}),
        (False, {"measure": "rejection_rate", "test": "heritable", "target": 0.05}),
        (True, {"measure": "too_low_rate", "estimator": "profile", "parameter": "h2"}),
        (False, {"measure": "too_low_rate", "estimator": "own", "parameter": "genetic"}),
        (False, {"measure": "coverage", "estimator": "own", "parameter": "residual"}),
        (
            False,
            {"measure": "interval_width", "estimator": "own", "parameter": "genetic", "at_most": 9},
        ),
        (True, {"measure": "dispersion", "estimator": "own"}),
        (False, {"measure": "accuracy", "trait": "y", "at_least": 0.9}),
    ],
)
def test_they_can_be_expected(folder, holds, table):
    outcomes = judge([Expectation.parse(table)], remlbench.open_results(folder))
    assert outcomes and all(outcome.passed for outcome in outcomes) == holds


def test_a_resumed_run_notices_another_test(folder):
    with pytest.raises(
        InputError, match=r"different study: tests.right.h2 was 0.3 and is now 0.4\."
    ):
        remlbench.run(STUDY | {"tests": STUDY["tests"] | {"right": {"h2": 0.4}}}, folder, workers=1)


def test_the_report_shows_them(folder):
    page = reports.study_report(folder).html
    assert all(title in page for title in ("Too low", "Rejected", "Dispersion"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tests": {"t": {"genetc": 0}}}, "tests.t: no estimator .* Did you mean 'genetic'"),
        ({"tests": {"t": {"h2": 2}}}, "tests.t: h2 cannot be held at 2"),
        ({"tests": {"t": {}}}, "tests.t is empty"),
        ({"estimators": {"auto": {"intervals": "hpd"}}}, "intervals.*unknown value 'hpd'"),
        ({"defaults": {"intervals": {"method": "wald", "labels": "h3"}}}, "no parameter is 'h3'"),
        ({"expect": [{"measure": "rejection_rate", "test": "t", "target": 0.05}]}, "no test 't'"),
        ({"model": {"hold": {"h2": 3}}}, "cannot be held at 3"),
    ],
)
def test_a_wrong_request_is_refused_before_any_fit(keys, message):
    with pytest.raises(InputError, match=message):
        remlbench.run(BASE | keys, workers=1)


def test_a_plug_in_keeps_an_option_of_its_own_called_intervals():
    def binned(problem, intervals):
        return {"genetic": intervals, "residual": 1}

    results = remlbench.run(
        BASE | {"estimators": {"b": {"method": binned, "intervals": 3}}}, workers=1
    )
    assert "lower" not in results and (results["estimate"].sel(parameter="genetic") == 3).all()


def test_a_model_of_fewer_traits_answers_in_the_study_s_labels():
    study = {
        "replicates": 1,
        "design": half_sibs(20, 10, traits=["a", "b"]),
        "truth": animal_model([0.3, 0.5], [0.7, 0.5]),
        "tests": {"t": {"genetic[b,b]": 0}},
        "estimators": {"auto": {"model": {"response": "b"}, "intervals": "profile"}},
    }
    results, fit = remlbench.run(study, workers=1), remlbench.replay(study, estimator="auto")
    assert results["upper"].sel(parameter="h2[b]").item() == pytest.approx(fit.intervals()["h2"][1])
    assert results["p_value"].item() == pytest.approx(fit.test({"genetic": 0}).p_value)


def test_with_known_variances_the_predictions_have_the_accuracy_of_an_index():
    """An own record and nine half-sibs' in many families; twice the variance spreads them out."""

    def knowing(problem, genetic):
        return {"genetic": genetic, "residual": 1 - genetic}

    estimators = {str(v): {"method": knowing, "genetic": v} for v in (0.3, 0.6)}
    study = BASE | {"design": half_sibs(300, 10), "breeding_values": True, "estimators": estimators}
    summary = remlbench.summarise(remlbench.run(study, workers=1)).squeeze(["scenario", "trait"])
    A = 0.25 + 0.75 * np.eye(10)
    for k, assumed in enumerate((0.3, 0.6)):
        weights = np.linalg.solve(assumed * A + (1 - assumed) * np.eye(10), assumed * A[0])
        shared, spread = weights @ A[0] * 0.3, weights @ (0.3 * A + 0.7 * np.eye(10)) @ weights
        for name, exact in (
            ("accuracy", shared / np.sqrt(0.3 * spread)),
            ("dispersion", shared / spread),
        ):
            assert abs(summary[name][k] - exact) < 3.5 * summary[f"{name}_mcse"][k] < 0.04


SELECTED = random_mating(generations=3, size=100, sires=8, dams=25, selection={})


@pytest.mark.parametrize(
    ("design", "truth"),
    [
        ({"pedigree": SELECTED}, {}),
        (half_sibs(20, 5, groups={"a": 0.5, "b": 0.5}, missing=0.2), {"groups": {"b": 3}}),
        (half_sibs(20, 5, traits=["a", "b"], times=[1, 2], dropout=0.3), {}),
    ],
)
def test_the_true_breeding_values_are_those_in_the_records(design, truth):
    """Without a residual to speak of, records are breeding values and predictions are exact."""
    study = {"replicates": 2, "design": design, "truth": animal_model(1, 1e-5) | truth}

    def knowing(problem):
        state = [size * np.eye(len(problem.model.traits)) for size in (1, 1e-5)]
        return problem.design.quantities(state)

    asked = {"breeding_values": True, "estimators": {"knowing": {"method": knowing}}}
    results = remlbench.run(study | asked, workers=1)
    np.testing.assert_allclose([results["accuracy"], results["dispersion"]], 1, atol=2e-3)


def test_a_dry_run_gives_the_standard_errors_of_the_analysis_of_variance(tmp_path, capsys):
    study = BASE | {"grid": {"design.pedigree.sires": [20, 80]}}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(study))
    assert main(["run", str(tmp_path / "s.toml"), "--dry-run"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for line, sires in zip(lines[-2:], (20, 80), strict=True):
        exact = 0.4 * np.sqrt(2 * 1.675**2 / (sires - 1) + 2 * 0.925**2 / (9 * sires))
        assert line.split()[2:4] == ["0.3", f"({exact:.3g})"]


def f_theory(h2, sires=50, progeny=20, exact_test=False):
    """The likelihood ratio rises with F, so its limit of 2.706 is a limit on F."""
    a, b = sires - 1, sires * (progeny - 1)

    def excess(f):
        return (a + b) * np.log((a * f + b) / (a + b)) - a * np.log(f) - stats.chi2.isf(0.1, 1)

    limit = stats.f.isf(0.05, a, b) if exact_test else optimize.brentq(excess, 1, 10)
    return stats.f.sf(limit / (1 + progeny * h2 / (4 - h2)), a, b)


def test_each_decision_is_the_one_that_the_ratio_of_mean_squares_gives():
    study = {
        "design": half_sibs(50, 20),
        "truth": animal_model(0.07, 0.93),
        "tests": {"t": {"h2": 0}},
    }
    results = remlbench.run(study | {"replicates": 60}, workers=1).squeeze()
    h2 = results["estimate"].sel(parameter="h2").values
    tail = stats.f.sf(1 + 20 * h2 / (4 - h2), 49, 950)
    np.testing.assert_array_equal(results["p_value"] <= 0.05, tail <= f_theory(0))
    assert 10 < (tail <= f_theory(0)).sum() < 50


@pytest.mark.slow
def test_size_and_power_match_f_theory():
    assert f_theory(0.15, exact_test=True) == pytest.approx(0.876, abs=5e-4)
    truths = [{"truth": animal_model(h2, 1 - h2)} for h2 in (0, 0.15)]
    study = {
        "design": half_sibs(50, 20),
        **truths[0],
        "scenarios": truths,
        "tests": {"t": {"h2": 0}},
    }
    expect = [
        {"measure": "rejection_rate", "scenario": s, "target": f_theory(h2, exact_test=exact)}
        for s, h2 in enumerate((0, 0.15))
        for exact in (True, False)
    ]
    assert (
        len(remlbench.check(study | {"expect": expect}, replicates=1500, workers=1).outcomes) == 4
    )
