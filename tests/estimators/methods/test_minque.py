"""MINQUE, against its equations on dense matrices, the analysis of variance and REML."""

import numpy as np
import pytest
from fitting import refit, simulated
from known_problems import KNOWN, fresh

import remlbench


def by_the_equations(problem, weights=None):
    parts = {}
    for term in problem.terms.values():
        for label in dict.fromkeys(term.labels.ravel()):
            parts[label] = term.Z @ np.kron(term.A, term.labels == label) @ term.Z.T
    weights = weights or dict.fromkeys(problem.terms["residual"].labels.diagonal(), 1.0)
    W, X = np.linalg.inv(sum(weights.get(k, 0) * V for k, V in parts.items())), problem.X.toarray()
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    PV = np.array([P @ V for V in parts.values()])
    squares = problem.y @ PV @ P @ problem.y
    return dict(zip(parts, np.linalg.solve(np.einsum("iab,jba->ij", PV, PV), squares), strict=True))


@pytest.mark.parametrize("engine", ["auto", "sparse", "dense"])
@pytest.mark.parametrize(
    "name",
    [
        *("no genetic variance in half sibs", "with weights", "correlated with the direct effects"),
        *(
            "fewer markers than individuals",
            "three traits, a quarter missing",
            "a random regression",
        ),
    ],
)
def test_it_solves_raos_equations(name, engine):
    problem, best = fresh(name), KNOWN[name].maximum.estimates
    start = {k: v * (1.5 if k.startswith("residual") else 1) for k, v in best.items()}
    for settings, weights in (({}, None), ({"start": start}, start)):
        wanted, fit = (
            by_the_equations(problem, weights),
            refit(problem, "minque", engine=engine, **settings),
        )
        assert {k: fit.estimates[k] for k in wanted} == pytest.approx(wanted, abs=2e-5)


@pytest.mark.parametrize("name", [k for k, own in KNOWN.items() if own.source == "closed form"])
def test_in_equal_families_it_is_the_analysis_of_variance(name):
    wanted = KNOWN[name].maximum.estimates
    found = refit(fresh(name), "minque").estimates
    assert {k: found[k] for k in wanted} == pytest.approx(wanted, abs=1e-6)


def test_iterated_it_is_reml():
    problem, settings = fresh("two traits, a fifth missing"), {}
    for _ in range(25):
        fit = refit(problem, "minque", **settings)
        settings = {"start": fit.estimates}
    assert fit.loglik == pytest.approx(refit(problem).loglik, abs=1e-7)
    assert fit.se["h2[a]"] == pytest.approx(refit(problem).se["h2[a]"], rel=0.15)


def test_a_negative_estimate_is_kept_and_marked():
    fit = refit(fresh("no genetic variance in half sibs"), "minque")
    assert (fit.estimates["genetic"] < 0, fit.out_of_space) == (True, True)


def test_it_declines_what_is_not_linear_or_not_determined():
    assert "linear" in refit(fresh("a genetic process"), "minque").message
    problem, _ = simulated({"pedigree": {"kind": "unrelated", "size": 30}})
    assert "apart" in refit(problem, "minque").message


@pytest.mark.slow
def test_its_standard_errors_match_its_spread_and_it_has_no_false_convergence():
    study = {
        "replicates": 600,
        "design": {"pedigree": {"kind": "full-sib", "sires": 150, "progeny": {"min": 1, "max": 8}}},
        "truth": {
            "random": {"genetic": {"pedigree": True, "covariance": 0.6}},
            "residual": {"covariance": 0.4},
        },
        "estimators": {"minque": {}, "ml": {}, "pxai": {}},
    }
    summary = remlbench.summarise(remlbench.run(study, workers=1)).squeeze()
    own = summary.sel(estimator="minque", parameter=["genetic", "residual", "h2"])
    assert (abs(own["se_ratio"] - 1) < 4 * own["se_ratio_mcse"]).all()
    assert summary["false_convergence_rate_n"].values.tolist() == [0, 0, 600]
