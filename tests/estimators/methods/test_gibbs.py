"""The sampler, against the restricted likelihood integrated numerically."""

import json

import numpy as np
import pytest
from fitting import refit, under
from known_problems import KNOWN, fresh
from scipy import linalg, stats

import remlbench
from remlbench import reports
from remlbench.cli import main
from remlbench.estimators.driver import estimate
from remlbench.estimators.settings import Settings

pytestmark = pytest.mark.slow  # its kernels take twenty seconds to compile


def on_a_grid(problem, log_prior):
    """The posterior of the two variances, from the eigenvalues of the error contrasts."""
    contrasts = linalg.null_space(problem.X.toarray().T)
    first, second = (contrasts.T @ (t.Z @ t.A @ t.Z.T) @ contrasts for t in problem.terms.values())
    roots, vectors = linalg.eigh(first, second)
    squares = (problem.y @ contrasts @ vectors) ** 2
    g, e = np.meshgrid(*[((np.arange(700) + 0.5) / 700) ** 2 * 4 * problem.y.var()] * 2)
    log = (
        log_prior(g, e)
        - sum(np.log(g * r + e) + s / (g * r + e) for r, s in zip(roots, squares, strict=True)) / 2
    )
    weight = np.exp(log - log.max()) * np.sqrt(g * e)  # the cells are finest near zero
    return {"genetic": g, "residual": e, "h2": g / (g + e)}, weight / weight.sum()


@pytest.mark.parametrize("prior", ["flat", "inverse-wishart"])
@pytest.mark.parametrize(
    "name",
    [
        "no genetic variance in a closed herd",
        "no residual in three generations",
        "fewer markers than individuals",
    ],
)
def test_two_variances_have_the_posterior_of_the_grid(name, prior):
    def log_prior(g, e):
        return (
            0
            if prior == "flat"
            else stats.invgamma(2, scale=2).logpdf(g) + stats.invgamma(2, scale=6).logpdf(e)
        )

    options = {"degrees": 4, "start": {"genetic": 1, "residual": 3}} if prior != "flat" else {}
    fit = refit(problem := fresh(name), "gibbs", prior=prior, effective=3000, **options)
    grid, weight = on_a_grid(problem, log_prior)
    assert fit.status == "converged"
    for label, values in grid.items():
        mean = (values * weight).sum()
        assert abs(fit.estimates[label] - mean) < 4 * fit.mc_error[label]
        assert fit.se[label] == pytest.approx(
            ((values - mean) ** 2 * weight).sum() ** 0.5, rel=0.08
        )
        low, high = fit.given_intervals[label]
        assert weight[(low < values) & (values < high)].sum() == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("two traits, a fifth missing", {}),
        ("two traits, a fifth missing", {"residual": {"structure": "diagonal"}}),
        ("with weights", {}),
        ("correlated with the direct effects", {}),
        ("a random regression", {}),
    ],
)
def test_larger_models_have_the_posterior_of_importance_sampling(name, form):
    """The draws only shape the proposal, and any proposal would give the same answer."""
    problem = under(fresh(name), **form)
    fit, surface = refit(problem, "gibbs", effective=1500), problem.surface()
    labels = [
        k for t in problem.terms.values() for k in t.labels[np.triu_indices(t.k)] if k in fit.draws
    ]
    draws = np.array([fit.draws[label].ravel() for label in labels])
    proposal = stats.multivariate_t(draws.mean(axis=1), np.cov(draws), df=4, seed=1)
    x = proposal.rvs(8000)
    log = np.array([surface.loglik(own) for own in x]) - proposal.logpdf(x)
    weight = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    mean = weight @ x
    error = np.hypot(
        np.sqrt(weight**2 @ (x - mean) ** 2), [fit.mc_error[label] for label in labels]
    )
    assert (np.abs(draws.mean(axis=1) - mean) < 4 * error).all()
    assert (error < 0.06 * draws.std(axis=1)).all()


def test_the_seed_replays_it_and_its_error_is_the_spread_over_seeds():
    fits = [
        estimate(fresh("a closed herd", seed), Settings(method="gibbs")) for seed in (0, *range(24))
    ]
    assert fits[0].estimates == fits[1].estimates != fits[2].estimates
    spread = np.std([fit.estimates["genetic"] for fit in fits[1:]], ddof=1)
    assert 0.55 < spread / np.mean([fit.mc_error["genetic"] for fit in fits]) < 1.5


def test_the_mode_and_the_median_are_those_of_the_margin():
    problem = fresh("three generations")
    grid, weight = on_a_grid(problem, lambda g, e: 0)
    values, margin = grid["genetic"][0], weight.sum(axis=0)
    wanted = {
        "mode": values[(margin / np.sqrt(values)).argmax()],
        "median": np.interp(0.5, margin.cumsum() - margin / 2, values),
    }
    for summary, value in wanted.items():
        fit = refit(problem, "gibbs", summary=summary, effective=4000)
        assert fit.estimates["genetic"] == pytest.approx(value, abs=0.2 * fit.se["genetic"])


def test_chains_that_disagree_have_not_converged():
    fit = refit(fresh("five generations of 100"), "gibbs", start="poor", max_iterations=30)
    assert (fit.status, fit.iterations) == ("max_iterations", 30)
    assert "disagree" in fit.message
    assert refit(fresh("five generations of 100"), "gibbs", time_limit=1e-6).status == "timeout"


def test_it_declines_with_a_reason():
    assert "function" in refit(fresh("a genetic process"), "gibbs").message
    few = under(fresh("a factor"), fixed="1", random={"herd": {"by": "herd"}})
    assert "too few for a flat prior" in refit(few, "gibbs").message
    assert refit(few, "gibbs", prior="inverse-wishart", degrees=6).status == "converged"


def test_the_shell_and_the_report_show_the_diagnostics(tmp_path, capsys):
    words = ["fit", str(KNOWN["a closed herd"].example.write(tmp_path)), "--estimator", "gibbs"]
    assert main([*words, "--report", str(tmp_path / "r.html")]) == 0
    assert "R-hat" in capsys.readouterr().out
    assert "Each colour is a chain" in (tmp_path / "r.html").read_text("utf-8")
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["diagnostics"]["effective_size"]["genetic"] >= 400
    figure = reports.plot_fit_chains(refit(fresh("a closed herd"), "gibbs"), parameters="h2")
    assert len(figure.axes[0].lines) == 4


def test_a_study_stores_its_errors_and_scores_its_intervals():
    study = {
        "replicates": 3,
        "design": {"pedigree": {"kind": "full-sib", "sires": 20, "progeny": 4}},
        "truth": {
            "random": {"genetic": {"pedigree": True, "covariance": 1}},
            "residual": {"covariance": 1},
        },
        "estimators": {"gibbs": {}},
    }
    results = remlbench.run(study, workers=1).squeeze("scenario")
    again = remlbench.replay(study, replicate=2, estimator="gibbs")
    own = results.sel(parameter="h2", replicate=2).squeeze()
    assert (own["estimate"], own["mc_error"]) == (again.estimates["h2"], again.mc_error["h2"])
    assert (own["lower"], own["upper"]) == again.given_intervals["h2"]
