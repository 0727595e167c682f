"""The matrices and derivatives that a plug-in is given, against the textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from fitting import HERD, refit, simulated
from known_problems import KNOWN, fresh

import remlbench
from remlbench.estimators.protocol import Problem

CHOSEN = [
    "herds within regions, so some are aliased",
    "inbred animals with unrecorded ancestors",
    "correlated with the direct effects",
    "with weights",
    "fewer markers than individuals",
    "two traits, a fifth missing",
    "a model of one principal component",
    "a genetic process",
    "a random regression",
]


def textbook(problem, estimates):
    y, X = problem.y, problem.X.toarray()
    V = sum(
        term.Z @ np.kron(term.A, term.covariance(estimates)) @ term.Z.T
        for term in problem.terms.values()
    )
    W = np.linalg.inv(V)
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ W @ X)[1]
    return -((len(y) - X.shape[1]) * np.log(2 * np.pi) + logs + y @ P @ y) / 2


@pytest.mark.parametrize("name", CHOSEN)
def test_the_matrices_give_the_likelihood(name):
    maximum = KNOWN[name].maximum
    assert textbook(fresh(name), maximum.estimates) == pytest.approx(maximum.loglik, abs=1e-7)


def test_coefficients_are_those_of_the_formula_and_have_their_labels():
    truth = {
        "random": {"genetic": {"pedigree": True, "covariance": 1}},
        "residual": {"covariance": 1},
    }
    random = {
        "slopes": {"effects": "1 + time"},
        "powers": {"basis": "polynomial", "order": 2, "by": "sire"},
    }
    problem, _ = simulated(
        {"pedigree": HERD | {"size": 30, "dams": 10, "sires": 5}, "times": [10, 20, 40]},
        truth,
        random=random,
    )
    time = problem.observations["time"]
    fit = refit(problem)
    for name in random:
        term = problem.terms[name]
        assert term.Z.toarray().reshape(len(time), -1, 2).sum(axis=1) == pytest.approx(
            np.c_[time**0, time]
        )
        labelled = np.array([[fit.estimates[label] for label in row] for row in term.labels])
        assert term.covariance(fit.estimates) == pytest.approx(labelled)
    assert textbook(problem, fit.estimates) == pytest.approx(fit.loglik, abs=1e-6)


def test_x_is_under_treatment_coding():
    problem = fresh("two factors and a covariate")
    wanted = pd.get_dummies(problem.records[["herd", "sex"]], drop_first=True, dtype=float)
    assert problem.X.toarray() == pytest.approx(
        np.c_[np.ones(len(wanted)), wanted, problem.records["x"]]
    )


def test_the_inverse_is_that_of_a_and_a_singular_one_is_declined():
    term = fresh("inbred animals with unrecorded ancestors").terms["genetic"]
    assert term.inverse @ term.A == pytest.approx(np.eye(len(term.levels)), abs=1e-9)
    with pytest.raises(remlbench.Unsupported, match="singular"):
        _ = fresh("fewer markers than individuals").terms["genetic"].inverse


@pytest.mark.parametrize("scale", ["covariance", "cholesky", "log-cholesky"])
@pytest.mark.parametrize("name", CHOSEN[5:8])
def test_the_derivatives_are_those_of_finite_differences(name, scale):
    problem = fresh(name)
    surface = problem.surface(scale)
    x, steps = surface.start, 1e-5 * np.diag(surface.units)
    assert surface.loglik(x) == pytest.approx(textbook(problem, surface.estimates(x)), abs=1e-7)
    for function, derivative in (
        (surface.loglik, surface.gradient(x)),
        (surface.gradient, -surface.information(x, "observed")),
    ):
        slopes = np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])
        assert derivative == pytest.approx(slopes, abs=1e-5 * np.abs(slopes).max())


def test_the_average_information_is_the_mean_of_the_other_two_on_the_covariance_scale():
    surface = fresh("two traits, a fifth missing").surface()
    average, *others = (
        surface.information(surface.start, k) for k in ("average", "expected", "observed")
    )
    assert average == pytest.approx(np.mean(others, axis=0))
    assert surface.evaluations == 1


def test_outside_the_space_there_is_no_likelihood():
    surface = fresh("a closed herd").surface()
    assert surface.loglik([-1, 1]) == -np.inf
    assert np.isnan(surface.gradient([-1, 1])).all()
    with pytest.raises(ValueError, match="must hold 2 numbers"):
        surface.loglik([1])
    with pytest.raises(remlbench.InputError, match="Did you mean 'expected'"):
        surface.information([1, 1], "expectd")


def test_an_estimator_that_spoils_what_it_is_given_is_still_scored_on_the_data():
    known = KNOWN["a closed herd"]

    def vandal(problem):
        term = problem.terms["genetic"]
        for array in (problem.y, problem.X.data, term.Z.data, term.A, term.inverse.data):
            array *= 3
        return known.maximum.estimates

    problem = fresh(known.name)
    assert refit(problem, vandal).loglik == pytest.approx(known.maximum.loglik)
    assert textbook(Problem(problem.design, problem.y), known.maximum.estimates) == pytest.approx(
        known.maximum.loglik
    )


def answering(**answer):
    return refit(
        fresh("a closed herd"),
        lambda problem: {"estimates": {"genetic": 1, "residual": 3}} | answer,
    )


def test_a_trace_may_hold_numbers_or_estimates():
    fit = answering(
        trace=[-9.0, {"loglik": -8, "evaluations": 4}, {"estimates": {"genetic": 1, "residual": 3}}]
    )
    assert [step["loglik"] for step in fit.trace] == [-9, -8, fit.loglik]
    assert [step["iteration"] for step in fit.trace] == [0, 1, 2]
    assert "each step of 'trace'" in answering(trace=["soon"]).message


def test_sampling_covariances_give_the_errors_of_what_is_derived():
    sampling = pd.DataFrame([[0.5, -0.2], [-0.2, 0.3]], *[["genetic", "residual"]] * 2)
    slopes = np.array([3, -1]) / 16
    wanted = {"genetic": 0.5, "residual": 0.3, "phenotypic": 0.4, "h2": slopes @ sampling @ slopes}
    assert answering(sampling_covariance=sampling).se == pytest.approx(
        {k: v**0.5 for k, v in wanted.items()}
    )
    assert answering(sampling_covariance={"genetic": {"genetic": 0.25}}).se == {"genetic": 0.5}


def test_na_is_a_missing_number_but_no_status():
    fit = answering(se={"genetic": "NA", "residual": pd.NA}, loglik="NA", iterations="NA")
    assert (fit.status, fit.iterations) == ("converged", None)
    assert np.isnan([*fit.se.values(), fit.claimed_loglik]).all()
    assert answering(status="NA").status == "failed"


def test_an_estimator_may_take_its_start_up_off_the_clock_but_add_nothing():
    assert answering(seconds=0.0).seconds == 0
    assert answering(seconds=1e6).seconds < 1e6


def test_a_residual_of_exactly_zero_has_its_likelihood_on_every_engine():
    known = KNOWN["no residual in three generations"]
    for engine in ("sparse", "dense"):
        problem = fresh(known.name)
        problem.engine = engine
        on_the_edge = known.maximum.estimates | {"residual": 0.0}
        assert problem.loglik(on_the_edge) == pytest.approx(known.maximum.loglik, abs=1e-5)
        assert np.isnan(problem.loglik({"genetic": 0.0, "residual": 0.0}))
