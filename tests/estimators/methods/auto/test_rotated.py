"""The compiled route of `auto`, against the general one on the dense engine."""

import numpy as np
import pytest
from fitting import HERD, refit, simulated
from populations import animal_model

import remlbench
from remlbench.estimators.methods.auto.rotated import route
from remlbench.estimators.methods.auto.rotated.fit import compiled_fit
from remlbench.estimators.protocol import Problem

UNEQUAL = {"kind": "half-sib", "sires": 14, "progeny": {"min": 2, "max": 12}}
BALANCED = UNEQUAL | {"progeny": 6}
SIRES = {"random": {"sire": {"by": "sire", "covariance": 0.1}}, "residual": {"covariance": 0.9}}
HERDS = {"random": {"litter": {"by": "sire", "covariance": 0.1}}, "residual": {"covariance": 0.9}}
CASES = {
    "one trait": (UNEQUAL, 1, animal_model(0.2, 0.8), {}),
    "a sire model": (UNEQUAL, 1, SIRES, {"fixed": "sex"}),
    "a plain group": (UNEQUAL, 2, HERDS, {}),
    "four traits": (UNEQUAL, 4, animal_model(0.3, 0.7), {"fixed": "sex"}),
    "next to no residual": (UNEQUAL, 2, animal_model(1.0, 0.02), {}),
    "a herd": (HERD | {"size": 50, "dams": 20, "sires": 5}, 2, animal_model(0.3, 0.7), {}),
    "balanced": (BALANCED, 3, animal_model(0.3, 0.7), {}),
}


def problem_of(case, seed):
    pedigree, traits, truth, model = CASES[case]
    return simulated({"pedigree": pedigree, "traits": list("abcd"[:traits])}, truth, seed, **model)[
        0
    ]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(4))
def test_it_gives_the_fit_of_the_general_route(case, seed):
    problem = problem_of(case, seed)
    units = 10.0 ** (4 * problem.design.trait - 5)
    problem = Problem(problem.design, (problem.y + 1000) * units)
    ours, general = compiled_fit(problem, "auto"), refit(problem, engine="dense")
    for key in ("status", "message", "boundary", "rank", "unidentified", "parameters"):
        assert getattr(ours, key) == getattr(general, key)
    assert ours.loglik == pytest.approx(general.loglik, abs=1e-6)
    assert ours.loglik == pytest.approx(problem.loglik(ours.estimates), abs=1e-7)
    assert list(ours.estimates) == list(general.estimates)
    for label, value in general.estimates.items():
        error = np.nan_to_num(general.se[label])
        assert ours.estimates[label] == pytest.approx(value, 1e-4, 1e-3 * error, nan_ok=True)
        assert ours.se[label] == pytest.approx(general.se[label], 2e-3, 0, nan_ok=True), label
    assert (ours.iterations == 0) == (case == "balanced")


@pytest.mark.parametrize(
    ("design", "model"),
    [
        ({"pedigree": {"kind": "unrelated", "size": 30}}, {}),
        ({"pedigree": UNEQUAL}, {"fixed": "sire"}),
        ({"pedigree": UNEQUAL}, {"hold": {"h2": 0.3}}),
        ({"pedigree": UNEQUAL, "traits": ["a", "b"], "missing": 0.1}, {}),
        (
            {"pedigree": UNEQUAL, "traits": ["a", "b"]},
            {"random": {"genetic": {"pedigree": True, "rank": 1}}},
        ),
    ],
)
def test_it_leaves_other_models_and_unidentified_ones_to_the_general_route(design, model):
    assert compiled_fit(simulated(design, **model)[0], "auto") is None


def test_it_leaves_records_without_variation_to_the_general_route():
    design = problem_of("one trait", 0).design
    assert compiled_fit(Problem(design, np.full(design.n, 3.3)), "auto") is None


def test_a_study_takes_it_and_a_replay_gives_the_same_numbers(monkeypatch):
    study = {
        "replicates": 12,
        "design": {"pedigree": UNEQUAL, "traits": ["a", "b"]},
        "truth": animal_model(0.3, 0.7),
        "estimators": {"auto": {}},
    }
    ours = remlbench.run(study, workers=1).squeeze(drop=True)
    again = remlbench.replay(study, replicate=7, estimator="auto")
    assert again.estimates["h2[a]"] == ours.estimate.sel(parameter="h2[a]")[7]
    assert again.iterations == ours.iterations[7] and len(again.breeding_values()) > 14
    monkeypatch.setattr(route.Route, "peak", lambda *_: None)
    general = remlbench.run(study, workers=1).squeeze(drop=True)
    assert (ours.status == general.status).all() and (ours.iterations != general.iterations).any()
    np.testing.assert_allclose(ours.estimate, general.estimate, atol=1e-4)
    np.testing.assert_allclose(ours.bic, general.bic, atol=1e-6)
