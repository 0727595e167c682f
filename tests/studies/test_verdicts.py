"""Whole studies whose verdicts are easy to get wrong."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from populations import half_sibs
from small_studies import study

import remlbench
from remlbench.commands.run_text import describe_results
from remlbench.estimators.methods.ai import ai
from remlbench.reports.pages.study import study_tables

GUIDE = Path(__file__).parents[2] / "docs/how-to/regression-testing.md"
COMMON = {
    "random": {
        "genetic": {"pedigree": True, "covariance": 0.3},
        "common": {"by": "dam", "covariance": 0.2},
    },
    "residual": {"covariance": 0.5},
}


def full_sibs(dams, **keys):
    pedigree = {"kind": "full-sib", "sires": 40, "dams": dams, "progeny": 5}
    return {"replicates": 20, "design": {"pedigree": pedigree}, "truth": COMMON} | keys


def fixed_answer(problem):
    return {"genetic": 0.4, "common": 0.1, "residual": 0.5}


def test_what_the_design_cannot_tell_apart_is_announced_marked_and_not_measured():
    estimators = {
        "auto": {},
        "mine": {"method": fixed_answer},
        "less": {"method": "auto", "model": {"random": {"common": False}}},
    }
    table = full_sibs(1, estimators=estimators, replicates=3)
    with pytest.warns(remlbench.InputWarning, match="model of auto, mine, the design cannot tell"):
        results = remlbench.run(table, workers=1)
    marked = results["unidentified"].all(["scenario", "replicate"]).to_pandas()
    assert marked[["genetic", "common", "h2"]].all(axis=1).tolist() == [True, True, False]
    assert (
        not marked["phenotypic"].any()
        and results["estimate"].sel(parameter="genetic").notnull().all()
    )
    bias = remlbench.summarise(results)["bias"].squeeze("scenario").to_pandas()
    assert (
        bias["genetic"].isna().tolist() == [True, True, False] and bias["phenotypic"].notna().all()
    )
    for text in (describe_results(results), results._repr_html_()):
        assert "cannot tell apart genetic, common" in " ".join(text.split())
    with (
        pytest.warns(remlbench.InputWarning),
        pytest.raises(remlbench.GateFailure, match="arbitrary"),
    ):
        remlbench.check(table | {"expect": [{"measure": "bias"}]}, workers=1)


@pytest.mark.filterwarnings("error::remlbench.InputWarning")
def test_a_correlation_left_free_by_a_variance_of_zero_is_not_blamed_on_the_design():
    process = {"by": "sire", "covariance": 1e-6, "correlation": "exp", "theta": 0.3}
    truth = {"random": {"genetic": process}, "residual": {"covariance": 1}}
    table = {"replicates": 10, "design": half_sibs(10, 4) | {"times": [1, 2, 3]}, "truth": truth}
    results = remlbench.run(table, workers=1)
    assert (results["estimate"].sel(parameter="genetic[1,1]") == 0).any()
    assert not results["unidentified"].any()


@pytest.fixture(scope="module")
def three_models():
    sire = {"genetic": False, "sire": {"by": "sire"}}
    changes = {
        "right": {},
        "ignores": {"common": False},
        "sire": sire,
        "null": {"genetic": False, "common": False},
    }
    estimators = {k: {"method": "auto", "model": {"random": v}} for k, v in changes.items()}
    return remlbench.run(full_sibs(4, estimators=estimators), workers=1)


def test_the_opening_table_leads_with_the_genetic_variance_and_the_heritability(three_models):
    table = study_tables(three_models)["overview"]
    header = repr(table).splitlines()[0]
    assert "Bias of genetic" in header and "Bias of h2" in header and "residual" not in header
    bias = table.to_frame().set_index("estimator")["bias[h2]"]
    assert bias["ignores"] > 0.25 and abs(bias["sire"]) < 0.1 and np.isnan(bias["null"])
    assert "residual" not in re.search("Bias .MC error.*", describe_results(three_models))[0]


def test_a_notebook_shows_the_findings_as_a_person_would_say_them(three_models):
    shown = three_models._repr_html_()
    assert re.search(
        r"ignores overestimates genetic by [^.]*\.\d+ ± [\d.]+ \(truth 0.3\) and h2", shown
    )
    assert "right and sire show no bias" in shown
    assert "Bias" not in three_models[["seconds"]]._repr_html_()
    assert "Bias" not in three_models.isel(scenario=0)._repr_html_()


def test_the_choice_of_model_is_a_table(three_models):
    choice = study_tables(three_models)["choice"].to_frame().set_index("model")
    assert choice["bic_choice_rate"].sum() == pytest.approx(1)
    assert choice["bic_choice_rate"]["null"] == 0


def test_a_sire_model_has_the_heritability_of_the_animal_model_that_it_equals():
    sire = {"method": "auto", "model": {"random": {"genetic": {"by": "sire"}}}}
    table = study(design=half_sibs(100, 20), replicates=2, estimators={"auto": {}, "sire": sire})
    results = remlbench.run(table, workers=1).squeeze("scenario")
    for variable in ("estimate", "se"):
        ours, theirs = results[variable].sel(parameter="h2")
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    assert results["comparable"].sel(parameter=["genetic", "h2"]).values.tolist() == [
        [True, True],
        [False, True],
    ]


@pytest.mark.parametrize("traits", [["y"], ["a", "b"]])
def test_a_direct_model_is_compared_with_the_direct_part_of_a_maternal_truth(traits):
    size = len(traits)
    both = {
        "by": ["id", "dam"],
        "pedigree": True,
        "covariance": np.diag([0.3] * size + [0.2] * size).tolist(),
    }
    direct = {
        "method": "auto",
        "start": "truth",
        "model": {"random": {"genetic": {"pedigree": True}}},
    }
    pedigree = {"kind": "random-mating", "generations": 2, "size": 100, "sires": 10, "dams": 40}
    table = {
        "replicates": 1,
        "design": {"pedigree": pedigree, "traits": traits},
        "truth": {"random": {"genetic": both}, "residual": {"covariance": np.eye(size).tolist()}},
        "estimators": {"direct": direct},
    }
    results = remlbench.run(table, workers=1)
    own, true = (
        ("genetic", "genetic[id,id]") if size == 1 else ("genetic[a,a]", "genetic[id:a,id:a]")
    )
    estimate = results["estimate"].squeeze().to_series()
    assert estimate[true] == estimate[own]
    assert f"Bias of {true}" in repr(study_tables(results)["overview"])


def test_a_study_names_the_parameters_that_it_opens_with():
    results = remlbench.run(study(headline="residual", replicates=2), workers=1)
    assert "Bias of residual" in repr(study_tables(results)["overview"])
    assert re.search(r"Bias .MC error. +residual\n", describe_results(results))
    with pytest.raises(remlbench.InputError, match=r"headline: there is no 'h'. Did you mean 'h2'"):
        remlbench.run(study(headline=["h"]), workers=1)


def test_the_variogram_has_no_share_at_the_maximum():
    results = remlbench.run(study(estimators={"variogram": {}}), workers=1)
    assert remlbench.summarise(results)["maximum_rate"].isnull().all()
    assert re.search(r"variogram +100% +- ", describe_results(results))


def too_sure(problem, factor):
    fit = ai(problem)
    estimates = problem.design.quantities(fit.point.state)
    se = {label: factor * x for label, x in problem.standard_errors(estimates).items()}
    return {"estimates": estimates, "se": se}


def test_the_guides_example_catches_standard_errors_that_are_a_fifth_too_small():
    table = tomllib.loads(re.search(r"```toml\n(.*?)```", GUIDE.read_text("utf-8"), re.S)[1])
    table["replicates"], table["estimators"]["mine"] = 5, {"method": too_sure, "factor": 1.0}
    assert remlbench.check(table, workers=1)
    table["estimators"]["mine"]["factor"] = 0.8
    with pytest.raises(remlbench.GateFailure) as caught:
        remlbench.check(table, workers=1)
    assert [o.subject for o in caught.value.verdict.failures] == [
        "agreement of standard errors against auto"
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "option", "reason"),
    [
        ("missing-estimates", "lost", "missing the estimate"),
        ("missing-errors", "lost_se", "missing the standard error"),
    ],
)
def test_the_shared_studies_with_gaps_fail_for_that_reason_alone(shared, name, option, reason):
    gappy = remlbench.load_study(shared / "verdicts" / f"{name}.toml", replicates=40)
    with pytest.raises(remlbench.GateFailure, match=reason):
        remlbench.check(gappy, workers=1)
    whole = {"mine": gappy.estimators["mine"] | {option: 0}}
    assert remlbench.check(gappy.model_copy(update={"estimators": whole}), workers=1)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("replicates", [20, 25, 40])
def test_the_correct_variogram_raises_no_false_alarm(shared, replicates):
    loaded = remlbench.load_study(shared / "verdicts/false-alarm.toml", replicates=replicates)
    for seed in range(30):
        assert remlbench.check(loaded.model_copy(update={"seed": seed}), workers=1)
