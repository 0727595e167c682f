"""The shipped studies run, and simulate what their pages say."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import remlbench
from remlbench.studies.plan.expect import Expectation
from remlbench.studies.plan.study import shipped
from remlbench.studies.run.replay import open_scenario

PAGES = Path(__file__).parents[2] / "docs" / "studies"
TINY_HERD = {"size": 120, "sires": 8, "dams": 48}
WITH_PAGES = sorted(set(shipped()) - {"demo"})


def tiny(name, full=False):
    """One replicate of every scenario and estimator, with one iteration on a small herd.

    With `full`, the estimators and the expectations are those of the full study.
    """
    study = remlbench.load_study(name, replicates=1).table()
    if full:
        whole = remlbench.load_study(name, full=True)
        study |= {"estimators": whole.estimators, "expect": whole.expect}
        if name == "jaffrezic-2002-lines":  # its quick size has only the first scenario
            study["scenarios"] = whole.table()["scenarios"]
    for table in [study, *study.get("scenarios", [])]:
        pedigree = table.get("design", {}).get("pedigree", {})
        if pedigree.get("kind") == "random-mating":
            pedigree.update(TINY_HERD)
    for estimator in study["estimators"].values():
        estimator["max_iterations"] = 1
        if "intervals" in estimator:
            estimator["intervals"] = estimator["intervals"] | {"replicates": 39}
    return study | {"reference_fit": False}


@pytest.mark.parametrize("name", shipped())
@pytest.mark.slow
def test_every_estimator_returns_estimates_in_every_scenario(name):
    study = tiny(name)
    if name == "safeguards":  # the tests of the estimators cover the other scales and steps
        study["estimators"] = {"ai": study["estimators"]["ai covariance halving"]}
    if name == "meyer-2001-choice":  # meyer-2001 fits the same kinds of model
        study |= {"grid": {}, "scenarios": study["scenarios"][-1:]}
    results = remlbench.run(study, workers=1)
    broken = results["status"].isin(["failed", "unsupported"])
    assert not broken.any(), set(results["message"].values[broken.values])
    assert (results["estimate"].notnull() & results["truth"].notnull()).any("parameter").all()


def replicate(name, scenario=0):
    """The records, the size of the pedigree and the truth, at full size."""
    _, fitter = open_scenario(remlbench.load_study(name, full=True), scenario, 0)
    drawn = fitter.population.draw(np.random.default_rng(0))
    recorded = pd.DataFrame(drawn.values).count().tolist()
    return recorded, drawn.records, fitter.population.truth


@pytest.mark.parametrize(
    ("scenario", "records", "animals"),
    [(0, 3088, 3331), (1, 3088, 3331), (2, 2664, 2369), (3, 2988, 1430)],
)
def test_meyer_1994_has_the_published_sizes(scenario, records, animals):
    recorded, drawn, _ = replicate("meyer-1994", scenario)
    assert (sum(recorded), len(drawn.pedigree)) == (records, animals)


@pytest.mark.parametrize(
    ("scenario", "published"), [(0, [1764, 1512, 499]), (1, [1443, 1509, 895])]
)
def test_meyer_2001_has_the_published_size_and_variances(scenario, published):
    recorded, drawn, truth = replicate("meyer-2001", scenario)
    assert (recorded, drawn.frame["id"].nunique()) == ([3320], 850)
    at_mean_age = [truth[f"{term}[48,48]"] for term in ("genetic", "permanent", "residual")]
    assert at_mean_age == pytest.approx(published, abs=0.5)
    assert drawn.frame["time"].mean() == pytest.approx(47.56, abs=0.1)  # of the scheduled ages


@pytest.mark.parametrize("scenario", [0, 1])
def test_the_weak_start_has_the_true_variances_and_a_quarter_of_the_covariances(scenario):
    study = remlbench.load_study("meyer-1994-stages").table()
    start = study["scenarios"][scenario]["defaults.start"]
    truth = replicate("meyer-1994-stages", scenario)[2]
    assert len(start) == (9, 12)[scenario]
    for label, value in start.items():
        first, second = label.partition("[")[2].rstrip("]").split(",")
        assert value == pytest.approx(truth[label] / (1 if first == second else 4))


@pytest.mark.parametrize("scenario", [0, 1])
def test_the_phenotypic_models_have_a_truth_from_table_ii(scenario):
    recorded, _, truth = replicate("meyer-2001-phenotypic", scenario)
    ours = [truth[label] for label in ("permanent[48,48]", "residual[48,48]", "permanent.theta")]
    assert (recorded, ours) == ([3320], pytest.approx([3114, 778, 0.0054], rel=1e-4))


def test_the_inbred_lines_have_the_published_size_and_correlations():
    _, drawn, truth = replicate("jaffrezic-2002-lines")
    assert drawn.frame.groupby("line", observed=True)["id"].nunique().tolist() == [2] * 56
    genetic, environmental = (
        [truth[f"{term}.cor[1,{age}]"] for age in range(2, 10)] for term in ("genetic", "residual")
    )
    assert genetic == pytest.approx([0.34, 0.50, 0.37, 0.34, 0.47, 0.44, 0.34, 0.56], abs=0.02)
    assert environmental == pytest.approx([0.03, 0.30, 0.17, 0.33, -0.04, 0.16, 0.05, -0.02])


def test_jaffrezic_2002_has_the_published_herd():
    _, drawn, _ = replicate("jaffrezic-2002", 1)
    families = drawn.frame.groupby("sire", observed=True)["id"].nunique()
    assert (len(families), families.sum(), families.min(), families.max()) == (50, 438, 1, 22)


@pytest.mark.parametrize("name", ["meyer-kirkpatrick-2005", "meyer-kirkpatrick-2005-cost"])
def test_meyer_kirkpatrick_2005_has_the_published_size_and_eigenvalues(name):
    recorded, _, truth = replicate(name)
    assert recorded == pytest.approx([2335, 2334, 2335, 1634, 3236, 3235, 3235, 1827], rel=0.04)
    eigenvalues = [truth[f"genetic.eigenvalue[{i}]"] for i in range(1, 9)]
    published = [158.144, 19.202, 14.065, 1.734, 1.133, 0.182, 0.066, 0.0]
    assert eigenvalues == pytest.approx(published, abs=5e-4)


@pytest.mark.slow
def test_exact_theory_meets_its_expectations():
    assert remlbench.check("exact-theory", replicates=200, workers=1).outcomes


@pytest.mark.parametrize("name", WITH_PAGES)
def test_every_page_has_its_conclusions_as_expectations(name):
    study = remlbench.load_study(name, full=True)
    assert [Expectation.parse(table) for table in study.expect]


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", WITH_PAGES)
def test_the_conclusions_of_a_page_hold_at_the_size_that_it_reports(name):
    assert remlbench.check(remlbench.load_study(name, full=True)).outcomes


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "scenario", "source", "its_scenario"),
    [
        ("safeguards", 0, "meyer-1994", 1),
        ("safeguards", 1, "meyer-1994", 2),
        ("meyer-1994-stages", 0, "meyer-1994", 2),
        ("meyer-1994-stages", 1, "meyer-1994", 3),
        ("meyer-2001-phenotypic", 2, "meyer-2001", 0),
        ("meyer-2001-phenotypic", 3, "meyer-2001", 1),
        ("meyer-2001-choice", 2, "meyer-2001", 1),
        ("meyer-2001-choice", 6, "meyer-2001", 0),
        ("meyer-kirkpatrick-2005-cost", 0, "meyer-kirkpatrick-2005", 0),
    ],
)
def test_a_companion_study_has_the_same_design_and_truth(name, scenario, source, its_scenario):
    ours, theirs = replicate(name, scenario)[1], replicate(source, its_scenario)[1]
    pd.testing.assert_frame_equal(ours.frame, theirs.frame)
    truth, its_truth = replicate(name, scenario)[2], replicate(source, its_scenario)[2]
    if name == "meyer-2001-phenotypic":  # it reports at fewer ages, which changes the eigenvalues
        truth = {label: value for label, value in truth.items() if "eigenvalue" not in label}
        its_truth = {label: its_truth[label] for label in truth}
    assert truth == pytest.approx(its_truth, nan_ok=True)


@pytest.mark.slow
@pytest.mark.long
def test_the_pages_are_redrawn_from_stored_results(tmp_path):
    for name in WITH_PAGES:
        remlbench.run(tiny(name, full=True) | {"replicates": 2}, tmp_path / name, workers=1)
    pages = shutil.copytree(PAGES, tmp_path / "pages", ignore=shutil.ignore_patterns("*.png"))
    subprocess.run([sys.executable, PAGES / "redraw", tmp_path, pages], check=True)
    assert sorted(picture.stem for picture in pages.glob("*.png")) == WITH_PAGES
    unchanged = [
        p.name for p in PAGES.glob("*.md") if p.read_bytes() == (pages / p.name).read_bytes()
    ]
    assert unchanged == ["README.md"]
