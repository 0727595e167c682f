"""Penalised REML, against the penalties written out and a general optimiser."""

import numpy as np
import pytest
from fitting import FOUND, refit
from known_problems import fresh
from scipy import linalg, optimize, stats

import remlbench

PENALTIES = ["eigenvalues", "correlations"]
RANK_TWO = "three traits of genetic rank two"


def penalty_at(problem, estimates, penalty):
    G, E = (term.covariance(estimates) for term in problem.terms.values())
    P = G + E
    G = G + 1e-4 * P
    if penalty == "eigenvalues":
        return len(G) * np.log(linalg.eigvalsh(G, P)).var()
    genetic, phenotypic = (M / np.sqrt(np.outer(M.diagonal(), M.diagonal())) for M in (G, P))
    return ((genetic - phenotypic) ** 2).sum() / 2


@pytest.mark.parametrize("penalty", PENALTIES)
def test_no_penalty_is_auto_and_a_heavy_one_reaches_its_target(penalty):
    problem = fresh(RANK_TWO)
    plain = refit(problem)
    assert refit(problem, "penalised", penalty=penalty, psi=0).estimates == plain.estimates
    heavy = refit(problem, "penalised", penalty=penalty, psi=1e6)
    assert heavy.status in FOUND
    assert (
        penalty_at(problem, heavy.estimates, penalty)
        < 1e-8
        < 0.1
        < penalty_at(problem, plain.estimates, penalty)
    )


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", ["a genetic correlation of one", "two traits, a fifth missing"])
def test_it_maximises_the_stated_objective(name, penalty):
    problem = fresh(name)
    surface = problem.surface("cholesky")
    best = optimize.minimize(
        lambda x: 1.5 * penalty_at(problem, surface.estimates(x), penalty) - surface.loglik(x),
        surface.start,
        options={"gtol": 1e-4},
    )
    fit = refit(problem, "penalised", penalty=penalty, psi=3)
    assert 1.5 * penalty_at(problem, fit.estimates, penalty) - fit.loglik == pytest.approx(
        best.fun, abs=1e-5
    )


@pytest.mark.parametrize("penalty", PENALTIES)
def test_by_default_log_l_falls_by_as_much_as_is_not_significant(penalty):
    problem = fresh(RANK_TWO)
    fit = refit(problem, "penalised", penalty=penalty)
    assert refit(problem).loglik - fit.loglik == pytest.approx(
        stats.chi2.ppf(0.95, 1) / 2, abs=1e-3
    )
    psi = float(fit.message.split()[2])
    assert refit(problem, "penalised", penalty=penalty, psi=psi).loglik == pytest.approx(
        fit.loglik, abs=2e-3
    )


def test_one_trait_has_nothing_to_shrink_and_other_structures_are_declined():
    problem = fresh("a closed herd")
    assert refit(problem, "penalised").estimates == refit(problem).estimates
    for name in ("a genetic process", "a model of one principal component"):
        assert refit(fresh(name), "penalised").status == "unsupported"


@pytest.mark.slow
@pytest.mark.parametrize("replicate", [77, 99])
def test_a_path_that_jumps_between_peaks_still_ends_within_the_allowed_fall(replicate):
    fit, best = (
        remlbench.replay("penalties", replicate=replicate, estimator=k)
        for k in ("correlations", "reml")
    )
    assert fit.status in FOUND
    assert 0 < best.loglik - fit.loglik <= stats.chi2.ppf(0.95, 1) / 2
