"""Monte Carlo REML, against the dense engine and the exact maximum."""

import numpy as np
import pytest
from fitting import FOUND, HERD, refit, simulated
from known_problems import fresh
from random_models import random_problem

import remlbench
from remlbench.estimators.driver import estimate
from remlbench.estimators.inference.standard_errors import tangents_at
from remlbench.estimators.likelihood import surface
from remlbench.estimators.methods.mc import estimator, scores
from remlbench.estimators.settings import Settings


@pytest.mark.parametrize(
    ("seed", "kind"), [*((seed, None) for seed in range(4)), (4, "markers"), (5, "dominance")]
)
def test_its_information_is_exact_and_its_gradient_is_within_its_noise(seed, kind):
    problem, state = random_problem(seed, kind=kind)
    problem.engine, tangents = "dense", tangents_at(problem.design, state, problem.moments.metrics)
    source = scores.Simulated(problem, lambda: None)
    source.samples = 600
    ours, exact = source.at(state), problem.likelihood.at(state)
    wanted = exact.average_information(tangents)
    assert ours.average_information(tangents) == pytest.approx(
        wanted, abs=1e-4 * np.abs(wanted).max()
    )
    noise = np.sqrt(exact.expected_information(tangents).diagonal() / source.samples)
    assert (np.abs(ours.gradient(tangents) - exact.gradient(tangents)) <= 4.5 * noise + 1e-6).all()


@pytest.mark.parametrize("name", ["a closed herd", "two traits, a fifth missing"])
def test_it_tends_to_ai_as_the_samples_grow(name):
    problem = fresh(name)
    exact = refit(problem, "ai")
    for samples in (30, 3000):
        fit = refit(problem, "mc", samples=samples)
        assert fit.status in FOUND
        assert 0 < exact.loglik - fit.loglik < 3 * exact.parameters / samples
    assert fit.se == pytest.approx(exact.se, rel=0.05)


def test_the_seed_replays_it_and_its_error_is_the_spread_over_seeds():
    settings = Settings.parse({"method": "mc", "samples": 24})
    fits = [estimate(fresh("five generations of 100", seed), settings) for seed in (0, *range(40))]
    assert fits[0].estimates == fits[1].estimates != fits[2].estimates
    spread = np.std([fit.estimates["h2"] for fit in fits[1:]], ddof=1)
    assert 0.65 < spread / np.mean([fit.mc_error["h2"] for fit in fits]) < 1.35


@pytest.mark.parametrize("seed", range(3))
def test_with_few_records_its_error_follows_the_exact_hessian(seed):
    problem, _ = simulated({"pedigree": HERD | {"sires": 4, "dams": 8, "size": 20}}, seed=seed + 3)
    problem.engine, exact = "dense", refit(problem)
    assert exact.status == "converged"
    point = problem.likelihood.at(exact.state)
    tangents = tangents_at(problem.design, exact.state, problem.moments.metrics)
    slopes = problem.design.report.values(exact.state, tangents)[1:]
    moves = np.linalg.solve(point.observed_information(tangents), slopes)
    wanted = np.sqrt(np.diag(moves.T @ point.expected_information(tangents) @ moves) / 4000)
    fit = refit(problem, "mc", samples=4000)
    assert [fit.mc_error[label] for label in problem.labels] == pytest.approx(wanted, rel=0.1)


def test_a_large_design_is_solved_in_groups_and_never_factorised(monkeypatch):
    problem, _ = simulated({"pedigree": HERD})
    exact = refit(problem)
    problem.design.cache.clear()
    monkeypatch.setattr(estimator, "SCORED_UP_TO", 100)
    monkeypatch.setattr(scores, "NUMBERS_AT_ONCE", 100)
    monkeypatch.setattr(surface, "_build", lambda *_: pytest.fail("an engine was built"))
    fit = refit(problem, "mc", samples=30, start="poor")
    assert (fit.status, np.isnan(fit.loglik)) == ("converged", True)
    assert abs(fit.estimates["h2"] - exact.estimates["h2"]) < 4 * fit.mc_error["h2"]


def test_its_limits_are_kept():
    problem = fresh("a closed herd")
    assert refit(problem, "mc", start="poor", max_iterations=1).status == "max_iterations"
    assert refit(problem, "mc", time_limit=1e-9).status == "timeout"


@pytest.mark.slow
def test_a_study_allows_for_its_own_error():
    study = {
        "replicates": 20,
        "design": {"pedigree": HERD},
        "truth": {
            "random": {"genetic": {"pedigree": True, "covariance": 1}},
            "residual": {"covariance": 1},
        },
        "estimators": {"mc": {"samples": 24}},
    }
    results = remlbench.run(study, workers=1)
    assert (results["best_loglik"] - results["loglik"]).median() > 0.001
    assert remlbench.summarise(results)["maximum_rate"].item() == 1
    results["loglik"] -= 1
    assert remlbench.summarise(results)["maximum_rate"].item() == 0
