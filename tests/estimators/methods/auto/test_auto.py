"""What `auto` promises beyond the closed form: edges, invariance and general models."""

import numpy as np
import pytest
from fitting import FOUND, HERD, refit, simulated, under
from populations import animal_model, half_sibs
from random_models import random_problem

from remlbench.estimators.methods.auto import estimator
from remlbench.estimators.protocol import Problem
from remlbench.estimators.search.optimality import curvature
from remlbench.estimators.search.optimality.space import Space
from remlbench.model.design import Design
from remlbench.model.records import Records

THREE = {"traits": ["a", "b", "c"]}
G = [[0.3, 0.25, 0.2], [0.25, 0.3, 0.2], [0.2, 0.2, 0.3]]


@pytest.mark.parametrize("seed", range(12))
def test_no_other_search_improves_on_auto(seed):
    problem, state = random_problem(seed, size=200, balanced=True)
    fit = refit(problem)
    assert fit.status in FOUND
    for start in (fit.estimates, problem.design.quantities(state)):
        for method in ("ai", "df"):
            other = refit(problem, method, start=start, max_iterations=40)
            assert not other.loglik > fit.loglik + 1e-4


def test_a_variance_at_zero_is_exactly_zero_and_named():
    problem, _ = simulated(half_sibs(20, 4))
    y = problem.y.reshape(20, 4)
    fit = refit(
        Problem(problem.design, (y - 0.9 * y.mean(axis=1, keepdims=True)).ravel()), engine="sparse"
    )
    assert (fit.status, fit.boundary, fit.rank["genetic"]) == ("boundary", ["genetic is zero"], 0)
    assert fit.estimates["genetic"] == 0 and fit.se["genetic"] > 0


@pytest.mark.parametrize("traits", [["a"], ["a", "b", "c"]])
def test_a_singular_residual_is_found_on_either_engine(traits):
    problem, _ = simulated(half_sibs(30, 6, traits=traits), animal_model(0.9, 0.1))
    y = problem.y.reshape(30, 6, -1).copy()
    y[:, :, 0] += 2 * y[:, :, 0].mean(axis=1, keepdims=True)
    problem = Problem(problem.design, y.ravel())
    spectral, sparse = (refit(problem, engine=name) for name in ("spectral", "sparse"))
    assert spectral.status == sparse.status == "boundary"
    assert sparse.rank == spectral.rank and sparse.rank["residual"] < len(traits)
    assert sparse.loglik == pytest.approx(spectral.loglik, abs=1e-4)
    assert np.isfinite(spectral.breeding_values()["a"]).all()


def test_a_tiny_residual_is_not_mistaken_for_a_zero_one():
    truth = {"random": {"own": {"covariance": 1.0}}, "residual": {"covariance": 1e-9}}
    problem, _ = simulated(half_sibs(10, 5, times=[1, 2, 3]), truth)
    spectral, sparse = (refit(problem, engine=name) for name in ("spectral", "sparse"))
    assert spectral.status == sparse.status == "converged"
    assert sparse.estimates["residual"] == pytest.approx(spectral.estimates["residual"], rel=1e-3)
    assert sparse.estimates["residual"] == pytest.approx(1e-9, rel=0.5)


def test_a_variance_function_may_touch_zero():
    shape = {"variance": {"coefficients": [-1.0, 1.0]}}
    own = {"correlation": "exp", "theta": 0.3, "covariance": 1.0}
    truth = {"random": {"own": own}, "residual": shape}
    fits = [refit(simulated(half_sibs(20, 5, times=[1, 2, 3, 4]), truth, s)[0]) for s in range(6)]
    assert all(fit.status in FOUND for fit in fits)
    assert any("residual.variance is zero at 1" in fit.boundary for fit in fits)


def test_units_and_the_order_of_traits_do_not_matter():
    problem, _ = simulated({"pedigree": HERD, "missing": 0.2, **THREE}, animal_model(G, 0.7))
    fit, units = refit(problem), np.array([1e-6, 1.0, 1e9])
    design = under(problem, response=["c", "a", "b"]).design
    values = problem.records[["c", "a", "b"]].to_numpy() * units[[2, 0, 1]]
    other = refit(Problem(design, design.response(values)))
    assert (other.status, other.rank) == (fit.status, fit.rank)
    for label, unit in [("genetic[a,b]", 1e-6), ("residual[c,c]", 1e18), ("h2[a]", 1)]:
        assert other.estimates[label] == pytest.approx(fit.estimates[label] * unit, rel=1e-6)
        assert other.se[label] == pytest.approx(fit.se[label] * unit, rel=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        {"correlation": "dex", "variance": {"degree": 2, "of": "sd"}},
        {"correlation": "uniform", "tau": 0.3},
        {"basis": "polynomial", "order": 4, "rank": 2},
    ],
)
def test_the_unit_and_origin_of_time_do_not_matter(term):
    truth = animal_model(own={"correlation": "exp", "theta": 0.2, "covariance": 1.0})
    problem, _ = simulated(half_sibs(40, 8, times=[1, 2, 3, 5, 8, 9]), truth)
    problem = under(problem, random={"genetic": {"pedigree": True}, "own": term})
    old = problem.design.records
    frame = old.frame.assign(**{old.time: 30.4 * old.frame[old.time] + 20_000})
    design = Design(Records(frame, old.subject, old.time, old.pedigree), problem.model)
    fit, other = refit(problem), refit(Problem(design, problem.y))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(other.covariance("own"), fit.covariance("own"), rtol=1e-3)


@pytest.mark.parametrize("rank", [1, 2])
def test_equations_of_reduced_rank_reach_the_same_maximum(rank, monkeypatch):
    problem, _ = simulated({"pedigree": HERD, "missing": 0.2, **THREE}, animal_model(G, 0.7))
    problem = Problem(Design(problem.design.records, problem.model.reduced(rank)), problem.y)
    monkeypatch.setattr(estimator, "FULL_EQUATIONS_UP_TO", np.inf)
    full = refit(problem)
    monkeypatch.setattr(estimator, "FULL_EQUATIONS_UP_TO", 0)
    for least in (np.inf, 0):  # without and with a simulated Hessian
        monkeypatch.setattr(curvature, "WORTH_SIMULATING", least)
        reduced = refit(problem)
        assert reduced.status == full.status
        assert reduced.loglik == pytest.approx(full.loglik, abs=1e-6)


def test_simulated_records_give_the_expected_information_and_the_hidden_gradient():
    problem, _ = simulated({"pedigree": HERD, "missing": 0.2, **THREE}, animal_model(G, 0.7))
    problem = Problem(Design(problem.design.records, problem.model.reduced(1)), problem.y)
    tangents = Space(problem.design, problem.moments.metrics, 0.0).tangents
    point = problem.likelihood.at(problem.moments.default)
    others, expected = point.simulated(100), point.expected_information(tangents)
    assert point.evaluation.partial
    noise = np.sqrt(expected.diagonal())
    average = np.mean([other.average_information(tangents) for other in others], axis=0)
    assert np.abs((average - expected) / np.outer(noise, noise)).max() < 0.1
    gradient = point.gradient(tangents) - np.mean([p.gradient(tangents) for p in others], axis=0)
    wanted = point.complete.gradient(tangents)
    assert np.abs((gradient - wanted) / noise).max() < 0.4
    assert np.abs((point.gradient(tangents) - wanted) / noise).max() > 2


def test_auto_does_not_claim_a_maximum_that_it_had_no_time_to_reach():
    problem, _ = simulated({"pedigree": HERD, **THREE}, animal_model(G, 0.7))
    assert refit(problem, max_iterations=1).status == "max_iterations"
    late = refit(problem, time_limit=1e-9)
    assert late.status == "timeout" and np.isfinite(late.loglik)


def test_a_higher_order_sad_converges_on_its_curved_edge():
    genetic = {"pedigree": True, "correlation": "gau", "theta": 0.1, "covariance": 1.0}
    truth = {"random": {"genetic": genetic}, "residual": {"covariance": 1.0}}
    sad = {"genetic": {"pedigree": True, "correlation": "sad", "order": 2}}
    design = half_sibs(40, 8, times=[1, 2, 3, 4])
    fits = [refit(simulated(design, truth, seed, random=sad)[0]) for seed in range(5)]
    assert all(fit.status in FOUND for fit in fits)
    assert any("genetic has a singular correlation matrix" in fit.boundary for fit in fits)
