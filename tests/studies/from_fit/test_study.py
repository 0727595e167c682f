"""The study of a fit has that fit as its truth, and its bootstrap is such a study."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitting import refit, simulated
from populations import animal_model, half_sibs
from random_models import random_problem, variance_matrix
from random_relationships import genomic

import remlbench
from remlbench.cli import main
from remlbench.model.write import write_model_files
from remlbench.studies.run.replay import open_scenario


def as_files(problem, folder):
    design = problem.design
    values = problem.records[design.traits].to_numpy()
    return write_model_files(folder, design.records, values, design.model)


def true_design(study):
    return open_scenario(remlbench.load_study(study), 0, 0)[1].population.true_design


@pytest.mark.filterwarnings("ignore::remlbench.InputWarning")
@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(k, marks=pytest.mark.slow) for k in range(10, 30))]
)
def test_the_truth_gives_the_records_the_covariances_of_the_fit(seed, tmp_path):
    """Fits of so few records are nearly always on a boundary."""
    kind = "markers" if seed % 7 == 6 else None
    problem = random_problem(seed, 30, columns=seed % 3 == 2, kind=kind)[0]
    fit = remlbench.fit(as_files(problem, tmp_path), max_iterations=12)
    fit.study(tmp_path / "study.toml")
    true, wanted = (
        true_design(tmp_path / "study.toml"),
        variance_matrix(fit.problem.design, fit.state),
    )
    np.testing.assert_allclose(
        variance_matrix(true, true.given()), wanted, atol=1e-6 * wanted.max()
    )
    again = remlbench.replay(fit.study(), estimator="auto")
    assert again.estimates and again.parameters == fit.parameters


@pytest.fixture
def model(tmp_path):
    (tmp_path / "data").mkdir()
    truth = animal_model([[0.5, 0.2], [0.2, 0.5]], [1, 1])
    return as_files(
        simulated(half_sibs(30, 8, traits=["a", "b"], times=[1, 2]), truth)[0], tmp_path / "data"
    )


def test_the_shell_gives_intervals_tests_a_report_and_a_study_that_can_be_moved(model, capsys):
    folder = model.parent
    asked = [
        "--intervals",
        "profile",
        "--parameter",
        "h2[a]",
        "--test",
        "genetic[a,b]=0, h2[b]=0.3",
    ]
    outputs = ["--study", folder / "s.toml", "--report", folder / "r.html"]
    assert main([*map(str, ["fit", model, "--json", *asked, *outputs])]) == 0
    found, fit = json.loads(capsys.readouterr().out), remlbench.fit(model)
    assert found["intervals"] == {"h2[a]": list(fit.intervals("h2[a]")["h2[a]"])}
    assert found["tests"][0]["p_value"] == fit.test({"genetic[a,b]": 0, "h2[b]": 0.3}).p_value
    page = (folder / "r.html").read_text("utf-8")
    assert "Profile likelihoods" in page and "χ² on 2 degrees" in page
    moved = Path(shutil.move(folder, folder.with_name("elsewhere")))
    results = remlbench.run(moved / "s.toml", replicates=2, workers=1)
    assert results["lower"].count() == results["p_value"].count() == 2
    assert results["truth"].sel(parameter="h2[a]").item() == pytest.approx(fit.estimates["h2[a]"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--test", "genetic"], "LABEL=VALUE"),
        (["--intervals", "hpd"], "no kind of interval"),
        (["--level", "0.9"], "go with --intervals"),
        (["--reliabilities"], "goes with --breeding-values"),
    ],
)
def test_a_wrong_option_is_refused(model, words, message, capsys):
    assert main(["fit", str(model), *words]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_bootstrap_is_the_study_of_the_fit_in_the_fit_s_own_labels(model):
    fit = remlbench.fit(model)
    found = fit.intervals(method="bootstrap", replicates=39)
    own = remlbench.run(fit.study(), replicates=39, workers=1)["estimate"].sel(parameter="h2[a]")
    assert found["h2[a]"] == pytest.approx((own.min().item(), own.max().item()))
    for label in ("residual.eigenvalue[1]", "genetic.eigenvalue[1]"):
        assert found[label][0] < fit.estimates[label] < found[label][1]


@pytest.mark.slow
def test_a_bootstrap_on_dask_gives_the_same_limits(model, capsys):
    fit = remlbench.fit(model)
    one, two = (fit.intervals("h2*", "bootstrap", replicates=39, workers=n) for n in (1, 2))
    np.testing.assert_allclose([*one.values()], [*two.values()], rtol=1e-7)
    assert "39 of 39 fits" in capsys.readouterr().err


def test_records_that_the_markers_lack_stay_out_of_the_study():
    rng = np.random.default_rng(0)
    G, ids = genomic(rng.integers(3, size=(30, 20)) * 1.0), [f"m{i}" for i in range(40)]
    table = {"matrix": G, "ids": ids[:30], "drop_absent": True}
    records = pd.DataFrame({"id": ids, "y": rng.normal(size=40)})
    data = {"records": records, "subject": "id", "relationships": {"G": table}}
    fit = remlbench.fit({"data": data, "model": {"random": {"g": {"relationship": "G"}}}})
    assert remlbench.replay(fit.study(), estimator="auto").records == fit.records == 30
    with pytest.raises(remlbench.InputError, match="cannot hold the DataFrame"):
        fit.study("never written.toml")
    with pytest.raises(remlbench.InputError, match="has a study already"):
        refit(fit.problem).study()


def test_a_null_model_that_was_read_without_subjects_is_tested_by_simulation_too(model):
    large = remlbench.fit(model)
    data = {"records": model.with_name("records.csv")}
    null = remlbench.fit(
        {"data": data, "model": {"response": ["a", "b"], "fixed": large.problem.model.fixed}}
    )
    row = remlbench.compare({"null": null, "large": large}, replicates=19).iloc[1]
    assert (row["null"], row["p_value"]) == ("null", 0.05) and row["distribution"].endswith(
        "0 failed"
    )
