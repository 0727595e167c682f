"""Each published algorithm does what its paper says, and its options lead to the same maximum."""

import numpy as np
import pytest
from fitting import HERD, logliks, refit, simulated, under
from populations import animal_model, half_sibs
from random_models import random_problem, variance_matrix

from remlbench import InputError
from remlbench.estimators.likelihood.surface import Likelihood, engine_for
from remlbench.estimators.methods.pc import Eigenvectors
from remlbench.estimators.protocol import Problem
from remlbench.estimators.search.bookkeeping import Search
from remlbench.model.jet import Jet
from remlbench.model.status import STATUSES

TRUTH = animal_model([[0.5, 0.2], [0.2, 0.8]], [[0.5, 0.1], [0.1, 1.0]])
OPTIONS = [
    *({"method": "ai", "scale": s} for s in ("covariance", "cholesky", "log-cholesky")),
    *({"method": m, "step": s} for m in ("ai", "nr") for s in ("none", "halving", "marquardt")),
    {"method": "nr", "scale": "log-cholesky"},
    {"method": "nr", "first_stage": True},
    {"method": "df"},
    {"method": "df", "search": "powell"},
    {"method": "df", "profile": True},
    {"method": "df", "first_stage": True, "scale": "cholesky"},
    {"method": "fisher"},
    {"method": "pc"},
    {"method": "em"},
    {"method": "pxem"},
]


@pytest.fixture(scope="module")
def herd():
    problem, _ = simulated({"pedigree": HERD, "traits": ["a", "b"], "missing": 0.1}, TRUTH)
    return problem, refit(problem)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda o: "-".join(map(str, o.values())))
def test_every_option_reaches_an_interior_maximum(herd, options):
    problem, best = herd
    fit = refit(problem, **options)
    assert fit.status == best.status == "converged"
    assert fit.loglik == pytest.approx(best.loglik, abs=2e-3)
    assert fit.se["h2[a]"] == pytest.approx(best.se["h2[a]"], rel=0.02)
    assert len(fit.trace) == fit.iterations + 1 and fit.evaluations >= fit.iterations


@pytest.mark.parametrize("method", ["ai", "pc", "em", "pxem", "df"])
def test_ascent_methods_never_go_down(herd, method):
    assert np.diff(logliks(refit(herd[0], method, start="poor", max_iterations=30))).min() > -1e-9


def test_parameter_expansion_speeds_up_em(herd):
    assert refit(herd[0], "pxem").iterations < refit(herd[0], "em").iterations


@pytest.mark.parametrize("method", ["df", "nr", "ai", "pc", "fisher", "em", "pxem"])
def test_every_structure_runs_under_every_algorithm(method):
    for seed in range(10):
        problem, _ = random_problem(seed, size=30)
        fit = refit(problem, method, max_iterations=3)
        linear = not any(t.is_process or t.spec.rank for t in problem.design.terms.values())
        allowed = {"failed"} | ({"unsupported"} if linear or "em" not in method else set())
        assert fit.status in set(STATUSES) - allowed, (seed, fit.message)


def test_an_em_step_is_the_textbook_one():
    problem, _ = simulated({"pedigree": HERD})
    design, start = problem.design, {"genetic": 0.7, "residual": 0.9}
    term, X = design.terms["genetic"], design.fixed.matrix.toarray()
    W = np.hstack([X, term.incidence.toarray()])
    A_inverse, C = term.relationship.inverse().toarray(), W.T @ W / 0.9
    C[1:, 1:] += A_inverse / 0.7
    S = np.linalg.inv(C)
    solution = S @ W.T @ problem.y / 0.9
    u, e = solution[1:], problem.y - W @ solution
    found = refit(problem, "em", start=start, max_iterations=1).estimates
    assert found["genetic"] == pytest.approx(
        (u @ A_inverse @ u + (A_inverse * S[1:, 1:]).sum()) / len(u)
    )
    assert found["residual"] == pytest.approx((e @ e + (W @ S * W).sum()) / len(e))


def test_scoring_solves_balanced_families_in_one_step():
    problem, _ = simulated(half_sibs(100, 10))
    fit = refit(problem, "fisher", start="poor")
    assert logliks(fit)[1] == pytest.approx(refit(problem).loglik, abs=1e-8)


def test_the_simplex_opens_with_steps_of_a_fifth(monkeypatch):
    seen, evaluate = [], Search.evaluate
    monkeypatch.setattr(Search, "evaluate", lambda self, s: seen.append(s) or evaluate(self, s))
    refit(simulated(half_sibs(30, 5))[0], "df", start={"genetic": 0.5, "residual": 2.0})
    np.testing.assert_allclose(np.squeeze(seen[:3]), [[0.5, 2], [0.6, 2], [0.5, 2.4]])


def test_a_step_out_of_the_space_is_inflated_back_or_else_fails():
    problem, _ = simulated(half_sibs(20, 4))
    y = problem.y.reshape(20, 4)
    problem = Problem(problem.design, (y - 0.5 * y.mean(axis=1, keepdims=True)).ravel())
    start = {"genetic": 0.02, "residual": 1.0}
    assert refit(problem, "fisher", start=start, step="none").status == "failed"
    inflated = refit(problem, "fisher", start=start, step="inflation")
    assert inflated.status in ("stalled", "boundary") and 0 <= inflated.estimates["genetic"] < 0.02


@pytest.mark.slow
def test_newton_raphson_never_calls_a_lower_point_converged():
    process = {"correlation": "sad", "rho": 0.6, "kappa": 0.5, "covariance": 1.0}
    truth = {
        "random": {"genetic": {"pedigree": True, **process}},
        "residual": process | {"rho": 0.9},
    }
    statuses = []
    for seed in range(8):
        problem, _ = simulated(half_sibs(100, 10, times=[1, 2, 3, 4]), truth, seed)
        fit = refit(problem, "nr")
        statuses.append(fit.status)
        assert fit.status != "converged" or fit.loglik > refit(problem).loglik - 1e-4
    assert "converged" in statuses


def test_principal_components_stay_orthogonal_with_m_equations_an_animal():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((5, 7))
    chart = Eigenvectors(root @ root.T, np.eye(5), rank=3)
    assert len(chart.start) == 3 * (2 * 5 - 3 + 1) // 2
    Q = chart.factor(Jet(chart.start + 0.1 * rng.standard_normal(len(chart.start)))).value
    np.testing.assert_allclose(np.triu(Q.T @ Q, 1), 0, atol=1e-12)

    problem, _ = simulated({"pedigree": HERD, "traits": list("abcd")})
    problem = under(problem, random={"genetic": {"pedigree": True, "rank": 2}})
    refit(problem, "pc", max_iterations=2)
    (equations,) = engine_for(problem.design, "sparse")._equations.values()
    assert equations.size == 4 + 2 * problem.design.terms["genetic"].n_levels


@pytest.mark.parametrize("start", ["poor", "random", 100, 0.01, {"genetic[a,a]": 2.0}])
def test_starts_differ_and_auto_recovers_from_them(herd, start):
    problem, best = herd
    fit = refit(problem, start=start)
    assert logliks(fit)[0] < logliks(best)[0] - 0.5
    assert fit.loglik == pytest.approx(best.loglik, abs=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_labels_lead_back_to_their_state(seed):
    problem, state = random_problem(seed)
    design = problem.design
    wanted = Likelihood(design, problem.y, engine_for(design, "dense")).at(state).loglik
    labelled = design.quantities(state)
    assert problem.loglik(labelled) == pytest.approx(wanted, abs=1e-6)
    started = Search(problem, 1)
    problem.start = labelled
    np.testing.assert_allclose(
        variance_matrix(design, started.start()), variance_matrix(design, state), atol=1e-6
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "ai", "scael": "cholesky"}, "Did you mean 'scale'"),
        ({"method": "ai", "scale": "colesky"}, "Did you mean 'cholesky'"),
        ({"method": "fischer"}, "Did you mean 'fisher'"),
        ({"start": "truth"}, "needs a study"),
        ({"start": {"genetik": 1.0}}, "is not in the model"),
        ({"engine": "spectral"}, "does not apply: subjects differ"),
    ],
)
def test_bad_settings_are_explained(herd, settings, message):
    with pytest.raises(InputError, match=message):
        refit(herd[0], **settings)
