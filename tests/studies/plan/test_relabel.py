"""Models that differ from the truth in their traits or effects are compared like with like."""

import numpy as np
import pytest
from populations import half_sibs

import remlbench

BY_SEX = {"form": "step", "over": "sex", "coefficients": {"female": [1, 2], "male": [3, 4]}}
STUDY = {
    "replicates": 2,
    "design": half_sibs(20, 8, traits=["a", "b"], columns={"pen": {"levels": 9}}),
    "truth": {
        "random": {
            "genetic": {"pedigree": True, "covariance": 1},
            "pen": {"by": "pen", "traits": ["a"], "covariance": 2},
        },
        "residual": {"variance": BY_SEX},
    },
}


def run(study):
    return remlbench.run(study, workers=1).isel(scenario=0)


def given(results, estimator):
    estimates = results["estimate"].sel(estimator=estimator).isel(replicate=0)
    return set(estimates.dropna("parameter")["parameter"].values)


def test_a_model_of_one_trait_has_its_own_terms_under_the_labels_of_the_truth():
    estimators = {trait: {"method": "auto", "model": {"response": trait}} for trait in "ab"}
    results = run(STUDY | {"estimators": estimators})
    truth = results["truth"].to_series()
    assert (truth["h2[a,male]"], truth["h2[b,male]"]) == pytest.approx((1 / 6, 1 / 5))
    assert {"pen[a,a]", "h2[a,male]", "residual.variance[a,female]"} <= given(results, "a")
    assert not any(label.startswith("pen") for label in given(results, "b"))
    assert np.isfinite(truth[list(given(results, "a") | given(results, "b"))]).all()
    assert results["comparable"].sel(parameter="residual.variance[b,male]", estimator="b")


def test_k_is_the_truths_only_on_the_same_columns():
    term = {"by": "sire", "effects": "0 + sex", "covariance": [[1, 0.5], [0.5, 1]]}
    study = {"replicates": 2, "design": half_sibs(20, 8)}
    study["truth"] = {"random": {"g": term}, "residual": {"covariance": 1}}
    study["estimators"] = {
        name: {"method": "auto", "model": {"random": {"g": {"by": "sire", "effects": effects}}}}
        for name, effects in {"same": "sex - 1", "other": "1 + sex"}.items()
    }
    results = run(study)
    comparable = results["comparable"].sel(parameter=["g.K[2,2]", "g.K.cor[1,2]", "h2[male]"])
    assert comparable.values.tolist() == [[True, True, True], [False, False, True]]
    both = results["estimate"].sel(parameter="h2[male]").values
    np.testing.assert_allclose(both[0], both[1], rtol=1e-4)


def test_a_site_that_loses_its_records_does_not_renumber_the_others():
    design = half_sibs(5, 4, missing=0.8, columns={"site": {"levels": 10}})
    term = {"by": "sire", "effects": "0 + site", "structure": "diagonal", "covariance": 1}
    study = {"design": design, "truth": {"random": {"g": term}, "residual": {"covariance": 1}}}
    with pytest.raises(remlbench.InputError, match="columns of 'effects' that the truth has"):
        run(study)
