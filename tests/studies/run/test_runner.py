"""What a run computes."""

import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_studies import assert_same_fits, study

from remlbench.estimators.protocol import Unsupported
from remlbench.studies.run import schedule
from remlbench.studies.run.replay import replay
from remlbench.studies.run.runner import run
from remlbench.studies.store.folder import open_results

SIRES = "design.pedigree.sires"
STOPPED = {"method": "ai", "start": "poor", "max_iterations": 1}


def test_the_files_hold_the_dataset_and_open_with_plain_xarray_and_pandas(tmp_path):
    table = study(estimators={"auto": {}, "variogram": {}}, grid={SIRES: [10, 20]})
    dataset = run(table, tmp_path, workers=1)
    assert dict(dataset["estimate"].sizes) == {
        **{"scenario": 2, "estimator": 2, "replicate": 6, "parameter": dataset.sizes["parameter"]}
    }
    assert dataset[SIRES].values.tolist() == [10, 20]
    assert dataset["truth"].sel(parameter="h2").values == pytest.approx([0.4, 0.4])
    assert json.loads(dataset.attrs["study"]) == table
    with xr.open_dataset(tmp_path / "results.nc") as opened:
        xr.testing.assert_identical(opened, dataset)
    xr.testing.assert_identical(open_results(tmp_path), dataset)
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert " ".join(summary) == f"scenario estimator parameter measure value mcse n {SIRES}"
    row = summary.query("scenario == 1 and estimator == 'auto' and parameter == 'h2'")
    h2 = dataset["estimate"].sel(scenario=1, estimator="auto", parameter="h2")
    assert row.set_index("measure")["value"]["bias"] == pytest.approx(h2.mean() - 0.4)


@pytest.mark.parametrize("redraw", [False, True])
def test_a_replicate_does_not_depend_on_chunks_estimators_or_other_scenarios(redraw, monkeypatch):
    design = {"design.missing": 0.2, "design.redraw": redraw}
    alone = run(study(design), workers=1).sel(scenario=0, estimator="auto")
    monkeypatch.setattr(schedule, "GROWTH", 1)
    table = study(design, estimators={"nr": {}, "auto": {}}, grid={SIRES: [9, 15]}, replicates=8)
    among = run(table, workers=1).sel(scenario=1, estimator="auto", replicate=range(6))
    np.testing.assert_array_equal(among["estimate"], alone["estimate"])
    assert len(set(alone["loglik"].values)) == 6


def test_seeds_and_scenarios_have_streams_of_their_own():
    def first(problem):
        return {"residual": problem.y.var(), "first": problem.y[0]}

    grid = {"seed": [1, 2], "truth.mean": [0.0, 1e-9]}
    dataset = run(study(grid=grid, estimators={"first": {"method": first}}), workers=1)
    assert len(np.unique(dataset["estimate"].sel(parameter="first").round(6))) == 4 * 6


def test_scenarios_that_differ_in_their_analysis_share_their_data():
    grid = {"defaults.start": ["default", "truth", "random", 3]}
    dataset = run(study(grid=grid), workers=1)
    assert dataset["start"].values[:, 0].tolist() == ["default", "truth", "random", "3"]
    assert np.ptp(dataset["loglik"].values, axis=0).max() < 1e-4


def test_only_an_estimator_that_asks_for_the_truth_starts_from_it():
    def echo(problem):
        return problem.start if isinstance(problem.start, dict) else {"genetic": -1.0}

    estimators = {"echo": {"method": echo, "start": ["truth", "default"]}}
    genetic = run(study(estimators=estimators), workers=1)["estimate"].sel(parameter="genetic")
    assert genetic.sel(estimator="echo-truth").values == pytest.approx(0.4)
    assert (genetic.sel(estimator="echo-default") == -1).all()


def test_limits_stop_a_fit_and_say_so():
    estimators = {"short": STOPPED, "hurried": {"method": "df", "time_limit": 1e-9}}
    status = run(study(estimators=estimators), workers=1)["status"]
    assert (status.sel(estimator="short") == "max_iterations").all()
    assert (status.sel(estimator="hurried") == "timeout").all()


def test_a_failed_or_declined_fit_is_a_result(tmp_path):
    def moody(problem):
        if problem.y[0] > 0:
            raise ZeroDivisionError("dénominateur " + "x" * 5000 + " nul")
        raise Unsupported("not today")

    run(study(estimators={"moody": {"method": moody}, "auto": {}}), tmp_path, workers=1)
    dataset = open_results(tmp_path).sel(scenario=0)
    fits = dataset.sel(estimator="moody")
    assert set(fits["status"].values) == {"failed", "unsupported"}
    for status, message in zip(fits["status"].values, fits["message"].values, strict=True):
        assert ("dénominateur" if status == "failed" else "not today") in message
        assert len(message) <= 2000
    assert fits["estimate"].isnull().all()
    assert dataset["estimate"].sel(estimator="auto").notnull().all()


def test_one_worker_is_the_calling_process_and_the_callers_own_function():
    seen = []

    def spy(problem):
        seen.append(os.getpid())
        return {"residual": 1.0}

    run(study(estimators={"spy": {"method": spy}}), workers=1)
    assert seen == [os.getpid()] * 6


def closed_form_variance(sires, progeny, genetic=0.4, residual=0.6):
    """Of 4 (B - W) / n, with B and W scaled chi-squares."""
    within = residual + 0.75 * genetic
    between = within + progeny * genetic / 4
    return 32 / progeny**2 * (between**2 / (sires - 1) + within**2 / (sires * (progeny - 1)))


def test_asymptotic_variances_are_those_of_the_analysis_of_variance():
    dataset = run(study(grid={SIRES: [10, 40]}, replicates=1), workers=1)
    expected = [closed_form_variance(10, 6), closed_form_variance(40, 6)]
    assert dataset["asymptotic_variance"].sel(parameter="genetic").values == pytest.approx(expected)


def test_the_best_known_maximum_is_found_though_no_listed_estimator_reaches_it():
    maximum = run(study(), workers=1)["loglik"].values
    stopped = run(study(estimators={"stopped": STOPPED}), workers=1)
    assert (stopped["loglik"].values < maximum - 1e-3).all()
    np.testing.assert_array_equal(stopped["best_loglik"], maximum)
    halted = run(study({"estimators.auto.time_limit": 1e-9}), workers=1)
    np.testing.assert_array_equal(halted["best_loglik"], maximum)


def test_without_the_reference_fit_the_best_is_that_of_the_listed_even_those_added(tmp_path):
    table = study(estimators={"stopped": STOPPED}, reference_fit=False)
    alone = run(table, tmp_path, workers=1)
    np.testing.assert_array_equal(alone["best_loglik"], alone["loglik"])
    table["estimators"]["auto"] = {}
    both = run(table, tmp_path, workers=1)
    np.testing.assert_array_equal(
        both["best_loglik"].sel(estimator="stopped"), both["loglik"].sel(estimator="auto")
    )


def test_each_model_has_its_own_maximum_also_when_added_later(tmp_path):
    table = study({"truth.random.genetic.covariance": 2.0})
    run(table, tmp_path, workers=1)
    table["estimators"]["null"] = STOPPED | {"model": {"random": {"genetic": False}}}
    started = {"random": {"genetic": {"pedigree": True, "covariance": 9.0}}}
    table["estimators"]["started"] = {"method": "ai", "model": started}
    resumed = run(table, tmp_path, workers=1)
    assert_same_fits(resumed, run(table, workers=1))
    full, null, started = resumed["best_loglik"].values[0]
    assert (null < full).all()
    assert (started == full).all()
    assert resumed["model"][0, 0] == resumed["model"][0, 2] != resumed["model"][0, 1]


def test_an_estimate_outside_the_space_does_not_set_the_maximum():
    table = study(
        {"truth.random.genetic.covariance": 0.0}, estimators={"auto": {}, "variogram": {}}
    )
    dataset = run(table, workers=1).sel(scenario=0)
    assert dataset["out_of_space"].sel(estimator="variogram").any()
    assert np.abs(dataset["best_loglik"] - dataset["loglik"].sel(estimator="auto")).max() < 1e-6


@pytest.mark.parametrize(("times", "at"), [(None, ""), ([1, 2], "@2")])
def test_a_model_of_fewer_traits_is_stored_under_the_studys_labels(times, at):
    genetic = [[0.4, 0.1, 0.2], [0.1, 0.5, 0.3], [0.2, 0.3, 0.6]]
    three = {
        "design.traits": ["a", "b", "c"],
        "design.times": times,
        "truth.random.genetic.covariance": genetic,
        "truth.residual.covariance": np.eye(3).tolist(),
    }

    def echo(problem):
        return {label: problem.start.get(label, 9.0) for label in problem.design.labels}

    estimators = {
        "".join(traits): {"method": echo, "start": "truth", "model": {"response": traits}}
        for traits in (["b"], ["c", "a"])
    }
    dataset = run(study(three, estimators=estimators, replicates=1), workers=1).squeeze()
    one, two = (dataset["estimate"].sel(estimator=e).to_series().dropna() for e in estimators)
    assert one[f"genetic[b{at},b{at}]"] == pytest.approx(0.5)
    assert one[f"h2[b{at}]"] == pytest.approx(0.5 / 1.5)
    assert two[f"genetic[a{at},c{at}]"] == pytest.approx(0.2)
    truth = dataset["truth"].to_series()
    for found in (one, two):
        assert found.to_numpy() == pytest.approx(truth[found.index].to_numpy())


def test_traces_are_stored_on_request_and_replay_makes_the_very_fit():
    table = study(estimators={"ai": {"start": "random"}, "variogram": {}}, traces=True)
    stored = run(table, workers=1).sel(scenario=0, estimator="ai", replicate=4)
    fit = replay(table, replicate=4, estimator="ai")
    assert stored["trace"].dropna("step").values.tolist() == [step["loglik"] for step in fit.trace]
    assert stored["estimate"].sel(parameter="h2") == fit.estimates["h2"]
    assert "trace" not in run(study(replicates=1), workers=1)


def test_a_redrawn_design_that_cannot_be_fitted_fails_that_replicate_alone():
    tiny = {"kind": "half-sib", "sires": 2, "progeny": 2}
    changes = {"design.pedigree": tiny, "design.missing": 0.3, "design.redraw": True}
    status = run(study(changes, replicates=60), workers=1)["status"]
    assert 0 < (status == "failed").sum() < 60


@pytest.mark.slow
def test_character_process_study_has_ai_and_nr_agree_wherever_both_converge(shared):
    check_character_process(shared, replicates=4)


@pytest.mark.slow
@pytest.mark.long
def test_character_process_study_at_its_own_size(shared):
    check_character_process(shared, replicates=None)


def check_character_process(shared, replicates):
    dataset = run(shared / "studies/character-process.toml", workers=1, replicates=replicates)
    assert dataset["estimator"].values.tolist() == ["variogram", "df", "ai", "nr", "pc"]
    assert dataset["estimate"].sel(parameter="genetic[1,4]").notnull().all()
    pair = dataset.sel(scenario=0, estimator=["ai", "nr"])
    both = pair["status"].isin(["converged", "boundary"]).all("estimator").values
    assert both.any()
    assert np.ptp(pair["loglik"].values[:, both], axis=0).max() < 1e-3


@pytest.mark.slow
def test_five_traits_study_runs_and_a_lower_rank_is_another_model(shared):
    dataset = run(shared / "studies/five-traits.toml", workers=1, replicates=3).sel(scenario=0)
    assert dataset["status"].sel(estimator="auto").isin(["converged", "boundary"]).all()
    assert (dataset["rank"].sel(estimator="pc2") <= 2).all()
    assert dataset["parameters"].values[:, 0].tolist() == [30, 30, 24]
