"""Whole studies against what theory gives exactly for balanced half-sib families."""

import numpy as np
import pytest
from populations import animal_model, half_sibs, random_mating
from scipy import stats

import remlbench

PROGENY, WITHIN, BETWEEN = 10, 0.9, 0.9 + 10 * 0.1  # expected mean squares when h² is 0.4


def near(summary, measure, exact):
    return abs(summary[measure] - exact) < 4 * summary[f"{measure}_mcse"]


@pytest.mark.slow
def test_one_trait_matches_chi_square_and_f_theory(shared):
    results = remlbench.run(shared / "studies" / "one-trait.toml", workers=1)
    summary = remlbench.summarise(results).sel(parameter="genetic")
    assert summary["design.pedigree.sires"].values.tolist() == [20, 100]
    for scenario, sires in enumerate([20, 100]):
        df = np.array([sires - 1, sires * (PROGENY - 1)])
        variance = (4 / PROGENY) ** 2 * (2 * np.array([BETWEEN, WITHIN]) ** 2 / df).sum()
        variogram = summary.sel(scenario=scenario, estimator="variogram")
        assert variogram["variance_n"] == 2000
        assert near(variogram, "variance", variance) and near(variogram, "bias", 0)
        assert float(variogram["asymptotic_variance"]) == pytest.approx(variance)

        genetic = results["estimate"].sel(scenario=scenario, parameter="genetic")
        at_zero = genetic.sel(estimator="auto") < 1e-9
        chance = stats.f.cdf(WITHIN / BETWEEN, *df)
        assert stats.binomtest(int(at_zero.sum()), 2000, chance).pvalue > 1e-4
        assert (at_zero == (genetic.sel(estimator="variogram") < 0)).all()
        assert summary["convergence_rate"].sel(scenario=scenario, estimator="auto") == 1


@pytest.mark.parametrize(
    "replicates", [10, pytest.param(None, marks=[pytest.mark.slow, pytest.mark.long])]
)
@pytest.mark.slow
def test_five_traits_runs_and_auto_finds_every_maximum(shared, replicates):
    results = remlbench.run(
        shared / "studies" / "five-traits.toml", replicates=replicates, workers=1
    )
    summary = remlbench.summarise(results).squeeze("scenario")
    assert (summary["failure_rate"] == 0).all()
    auto = summary.sel(estimator="auto")
    assert auto["maximum_rate"] == auto["convergence_rate"] == 1
    assert 0 < auto["boundary_rate"] < 1
    assert summary["aic_choice_rate"].sel(estimator=["auto", "pc2"]).sum() == pytest.approx(1)
    assert auto["eigenvector_angle"].sel(term="genetic", component=1) < 20


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    "design",
    [
        {"pedigree": random_mating(generations=5, size=200, sires=10, dams=40, selection={})},
        half_sibs(100, 10, times=[1, 2, 3], culling={"rate": 0.3}),
    ],
)
def test_reml_on_all_the_records_is_unbiased_under_selection_and_culling(design):
    study = {"replicates": 200, "design": design, "truth": animal_model()}
    assert remlbench.check(study | {"expect": [{"measure": "bias"}]}, workers=1)
