"""What a fit reports: errors, predictions, held and uninformed parameters, comparisons."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from fitting import FOUND, HERD, refit, simulated, under
from populations import animal_model, half_sibs, relationships
from random_models import random_problem, variance_matrix
from scipy.integrate import trapezoid
from scipy.optimize import minimize

import remlbench
from remlbench.estimators.driver import estimate
from remlbench.estimators.inference.standard_errors import asymptotic_variances
from remlbench.estimators.protocol import Problem
from remlbench.estimators.settings import Settings
from remlbench.model.design import Design
from remlbench.model.records import Records
from remlbench.model.write import write_model_files

TWO = {"traits": ["a", "b"]}
TRUTH = animal_model([[0.5, 0.2], [0.2, 0.8]], [[0.5, 0.1], [0.1, 1.0]])


def with_frame(problem, change):
    old = problem.design.records
    records = Records(change(problem.records.copy()), old.subject, old.time, old.pedigree)
    design = Design(records, problem.model)
    return Problem(design, design.response())


def test_standard_errors_follow_the_chi_square_theory_of_mean_squares():
    problem, _ = simulated(half_sibs(100, 10))
    fit = refit(problem)
    genetic, residual = fit.estimates["genetic"], fit.estimates["residual"]
    within = residual + 0.75 * genetic
    between = within + 2.5 * genetic
    variances = np.array([2 * between**2 / 99, 2 * within**2 / 900])
    slopes = np.array([within, -between]) * 40 / (between + 9 * within) ** 2
    assert fit.se["genetic"] ** 2 == pytest.approx(0.16 * variances.sum())
    assert fit.se["h2"] ** 2 == pytest.approx(slopes**2 @ variances)
    assert asymptotic_variances(problem.design, fit.state)["h2"] == pytest.approx(fit.se["h2"] ** 2)


@pytest.mark.parametrize("seed", range(25))
def test_the_delta_method_uses_the_true_slopes_of_every_label(seed):
    problem, state = random_problem(seed)
    rng, report = np.random.default_rng(seed), problem.design.report
    changes = []
    for value in state:
        turn = rng.standard_normal(value.shape)
        changes.append(turn if value.ndim == 1 else turn @ value + value @ turn.T)
    stack = report.values(state, [change[None] for change in changes])
    up, down = (
        report.values([v + h * c for v, c in zip(state, changes, strict=True)])[0]
        for h in (1e-8, -1e-8)
    )
    smooth = np.isfinite(stack).all(axis=0) & (stack[0] != 0)
    np.testing.assert_allclose(
        ((up - down) / 2e-8)[smooth], stack[1:].sum(axis=0)[smooth], rtol=1e-3, atol=1e-3
    )


def test_without_relatives_the_fit_says_what_cannot_be_told_apart():
    fit = refit(simulated(half_sibs(200, 1))[0])
    assert fit.status in FOUND
    assert set(fit.unidentified) == {"genetic", "residual", "h2"}
    assert np.isnan(fit.se["genetic"]) and fit.se["phenotypic"] > 0
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["se"]["h2"] is None


def test_a_term_that_is_also_a_fixed_effect_is_named():
    problem, _ = simulated(half_sibs(10, 5), fixed="C(sire)", random={"sire": {"by": "sire"}})
    fit = refit(problem)
    assert "sire" in fit.unidentified and "residual" not in fit.unidentified


@pytest.mark.parametrize("method", ["auto", "ai", "nr", "df", "pc", "em"])
def test_traits_of_different_sexes_have_no_residual_covariance(method):
    def by_sex(frame):
        frame.loc[::2, "a"] = frame.loc[1::2, "b"] = np.nan
        return frame

    problem = with_frame(simulated(half_sibs(60, 20, **TWO), TRUTH)[0], by_sex)
    fit = refit(problem, method)
    assert (fit.status, fit.parameters, fit.unidentified) == ("converged", 5, [])
    assert fit.estimates["residual[a,b]"] == 0 and np.isnan(fit.se["residual[a,b]"])
    assert fit.se["genetic[a,b]"] > 0


def test_a_covariance_that_no_record_informs_does_not_constrain_the_others():
    def by_sex(frame):
        frame.loc[::2, "b"] = frame.loc[1::2, "c"] = np.nan
        return frame

    truth = {"residual": {"covariance": (0.1 * np.eye(3) + 0.9).tolist()}}
    problem = with_frame(simulated(half_sibs(40, 10, traits=list("abc")), truth)[0], by_sex)
    fit = refit(problem)
    assert (fit.status, fit.parameters, fit.estimates["residual[b,c]"]) == ("converged", 5, 0)
    assert min(fit.estimates["residual.cor[a,b]"], fit.estimates["residual.cor[a,c]"]) > 0.85
    assert problem.loglik(fit.estimates) == pytest.approx(fit.loglik)


@pytest.mark.parametrize("method", ["auto", "ai"])
@pytest.mark.parametrize("held", ["a,b", "a,a"])
def test_a_held_covariance_stays_and_the_rest_is_maximised(method, held):
    free, _ = simulated(half_sibs(60, 10, **TWO), TRUTH)
    term = {
        "pedigree": True,
        "covariance": [[0.6, 0.1], [0.1, 0.6]],
        "hold": [f"covariance[{held}]"],
    }
    fit = refit(under(free, random={"genetic": term}), method)
    labels = [f"{name}[{p}]" for name in ("genetic", "residual") for p in ("a,a", "a,b", "b,b")]
    labels.remove(label := f"genetic[{held}]")
    value = 0.1 if held == "a,b" else 0.6

    def deviance(x):
        return np.nan_to_num(
            -free.loglik({label: value, **dict(zip(labels, x, strict=True))}), nan=1e9
        )

    best = minimize(deviance, [fit.estimates[x] for x in labels], method="Nelder-Mead", tol=1e-4)
    assert (fit.estimates[label], fit.parameters) == (pytest.approx(value), 5)
    assert np.isnan(fit.se[label]) and fit.loglik == pytest.approx(-best.fun, abs=1e-4)


def test_a_held_covariance_can_force_a_singular_matrix():
    free, _ = simulated(half_sibs(60, 10, **TWO), animal_model(0.1, 1.0))
    term = {"pedigree": True, "covariance": [[1, 0.6], [0.6, 1]], "hold": ["covariance[a,b]"]}
    fit = refit(under(free, random={"genetic": term}))
    assert (fit.status, fit.rank["genetic"]) == ("boundary", 1)
    assert fit.estimates["genetic.cor[a,b]"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("term", "held"),
    [
        ({"correlation": "dex", "theta": 0.2, "hold": ["theta"]}, {"theta": 0.2}),
        ({"correlation": "sad", "rho": 0.7, "hold": ["rho"]}, {"rho": 0.7}),
        ({"correlation": "exp", "tau": 0.1, "hold": ["tau"]}, {"tau": 0.1}),
        (
            {
                "correlation": "exp",
                "variance": {"coefficients": [1, 0.05]},
                "hold": ["variance[1]"],
            },
            {"variance[1]": 0.05},
        ),
        (
            {"correlation": "exp", "variance": {"coefficients": [1, 0.05]}, "hold": ["variance"]},
            {"variance[0]": 1, "variance[1]": 0.05},
        ),
    ],
)
def test_held_function_parameters_stay(term, held):
    truth = {"residual": {"correlation": "exp", "theta": 0.3, "covariance": 1.0}}
    problem, _ = simulated(half_sibs(20, 10, times=[1, 2, 4, 7]), truth)
    free = refit(under(problem, residual=term | {"hold": []}))
    fit, other = (refit(under(problem, residual=term), method) for method in ("auto", "df"))
    assert {key: fit.estimates[f"residual.{key}"] for key in held} == pytest.approx(held)
    assert fit.parameters == free.parameters - len(held) and fit.loglik < free.loglik + 1e-6
    assert fit.status in FOUND and fit.loglik == pytest.approx(other.loglik, abs=2e-3)


def test_a_model_with_everything_held_is_only_evaluated():
    problem, _ = simulated(half_sibs(20, 5))
    held = {"covariance": 0.5, "hold": ["covariance"]}
    problem = under(problem, random={"genetic": {"pedigree": True, **held}}, residual=held)
    for method in ("auto", "ai", "nr", "df", "em"):
        fit = refit(problem, method)
        assert (fit.status, fit.parameters, fit.estimates["h2"]) == ("converged", 0, 0.5)


def test_fixed_effects_and_breeding_values_are_the_dense_ones():
    problem, _ = simulated({"pedigree": HERD, "missing": 0.3, **TWO}, TRUTH, fixed="C(sex)")
    fit, design = refit(problem), problem.design
    X = design.fixed.matrix.toarray() @ np.linalg.inv(design.fixed.transform.toarray())
    inverse = np.linalg.inv(variance_matrix(design, fit.state))
    covariance = np.linalg.inv(X.T @ inverse @ X)
    b = covariance @ X.T @ inverse @ problem.y
    np.testing.assert_allclose(fit.fixed_effects()["estimate"], b, atol=1e-8)
    np.testing.assert_allclose(fit.fixed_effects()["se"] ** 2, covariance.diagonal(), rtol=1e-7)
    pedigree = design.records.pedigree
    animals = pedigree.positions(design.records.frame[design.records.subject].iloc[design.row])
    loads = (inverse @ (problem.y - X @ b))[:, None] * fit.covariance("genetic").to_numpy()[
        design.trait
    ]
    found = fit.breeding_values()
    assert found["id"].tolist() == pedigree.ids.tolist()
    np.testing.assert_allclose(
        found[["a", "b"]], relationships(pedigree)[:-1, animals] @ loads, atol=1e-8
    )


def test_a_process_predicts_what_the_same_matrix_over_times_does():
    genetic = {"pedigree": True, "correlation": "exp", "theta": 0.3, "covariance": 1.0}
    truth = {"random": {"genetic": genetic}, "residual": {"covariance": 1.0}}
    problem, _ = simulated(half_sibs(20, 5, times=[1, 2, 4], missing=0.2), truth)
    fit = refit(problem)
    hold = {"covariance": fit.covariance("genetic").to_numpy().tolist(), "hold": ["covariance"]}
    same = refit(under(problem, random={"genetic": {"pedigree": True, "basis": "times", **hold}}))
    np.testing.assert_allclose(
        fit.breeding_values().iloc[:, 1:], same.breeding_values().iloc[:, 1:], atol=1e-4
    )


def test_regression_bases_that_span_the_same_functions_agree():
    K = [[2.0, 0.3, 0], [0.3, 0.5, 0], [0, 0, 0.2]]
    truth = {
        "random": {"own": {"basis": "legendre", "order": 3, "covariance": K}},
        "residual": {"covariance": 0.2},
    }
    problem, _ = simulated(half_sibs(20, 10, times=[100, 200, 350, 500, 700]), truth)
    bases = ("legendre", "polynomial", "bspline")
    fits = [refit(under(problem, random={"own": {"basis": b, "order": 3}})) for b in bases]
    grid = np.linspace(100, 700, 2001)
    values, functions = fits[0].eigen("own", grid)
    np.testing.assert_allclose(trapezoid(functions**2, dx=1e-3, axis=0), 1, rtol=1e-4)
    for fit in fits:
        np.testing.assert_allclose(fit.eigen("own", grid)[1], functions, atol=1e-3)
        assert fit.estimates["own.K.eigenvalue[1]"] == pytest.approx(values[1], rel=1e-4)
    powers, found = 350.0 ** np.arange(3), fits[1].estimates
    K = [[found[f"own.K[{min(i, j)},{max(i, j)}]"] for i in (1, 2, 3)] for j in (1, 2, 3)]
    assert powers @ K @ powers == pytest.approx(found["own[350,350]"])


def test_the_direct_maternal_covariance_counts_once_in_the_phenotypic_variance():
    genetic = {"pedigree": True, "by": ["id", "dam"], "covariance": [[1, -0.2], [-0.2, 0.5]]}
    truth = {"random": {"genetic": genetic, "litter": {"by": "dam", "covariance": 0.2}}}
    _, labels = simulated({"pedigree": HERD}, truth | {"residual": {"covariance": 1.0}})
    assert (labels["phenotypic"], labels["h2"]) == pytest.approx((2.5, 0.4))


def test_comparing_models_warns_only_when_their_fixed_parts_differ(recwarn):
    problem, _ = simulated({"pedigree": HERD})
    fits = [refit(problem), refit(under(problem, random={}))]
    table = remlbench.compare(fits)
    assert table["parameters"].tolist() == [2, 1] and table["delta_aic"].min() == 0
    assert table["model"].tolist() == ["genetic + residual", "residual"]
    assert remlbench.compare({"with": fits[0], "without": fits[1]})["model"][1] == "without"
    assert not recwarn.list
    with pytest.warns(remlbench.InputWarning, match="fixed effects"):
        remlbench.compare([fits[0], refit(under(problem, fixed="C(sex)"))])


def test_whatever_an_estimator_raises_becomes_its_status():
    problem, _ = simulated(half_sibs(10, 3))
    fit = estimate(problem, Settings(method=lambda problem: 1 / 0))
    assert (fit.status, fit.message) == ("failed", "ZeroDivisionError: division by zero")
    assert fit.to_dict()["loglik"] is None


def test_an_outside_answer_is_scored_or_flagged():
    problem, _ = simulated(half_sibs(10, 3))
    inside = refit(problem, lambda problem: {"genetic": 1.0, "residual": 3.0})
    assert inside.estimates["h2"] == 0.25 and inside.loglik < refit(problem).loglik
    outside = refit(problem, lambda problem: {"genetic": -1.0, "residual": 3.0})
    assert outside.out_of_space and outside.estimates["h2"] == -0.5 and np.isnan(outside.loglik)


def test_the_order_of_the_by_columns_does_not_change_the_phenotypic_variance():
    genetic = {"pedigree": True, "by": ["dam", "id"], "covariance": [[0.5, -0.2], [-0.2, 1]]}
    truth = {"random": {"genetic": genetic}, "residual": {"covariance": 1.0}}
    assert simulated({"pedigree": HERD}, truth)[1]["phenotypic"] == pytest.approx(2.3)


@pytest.mark.parametrize(
    ("column", "multiple"), [("SireID", 4), ("dam_no", None), ("FID", None), ("line", 1)]
)
def test_a_parents_share_of_the_variance_is_not_called_a_heritability(column, multiple):
    family = np.arange(60) // 6
    records = pd.DataFrame({column: family, "y": np.cos(np.arange(60.0) ** 1.5) + family / 10})
    model = {"random": {"genetic": {"by": column}}}
    found = remlbench.fit({"data": {"records": records}, "model": model}).estimates
    share = found["genetic"] / found["phenotypic"]
    assert share > 0.01 and found.get("h2") == (multiple and pytest.approx(multiple * share))


def test_a_negative_autocorrelation_is_reported_between_whole_lags():
    truth = {"residual": {"correlation": "ar1", "rho": -0.5, "covariance": 1.0}}
    problem, _ = simulated(half_sibs(5, 4, times=[1, 2, 3, 4]), truth, report_at=[1, 1.5, 2])
    found = refit(problem).estimates
    assert (
        found["residual.cor[1,2]"] == pytest.approx(found["residual.rho"])
        and found["residual.rho"] < 0
    )
    assert found["residual.cor[1,1.5]"] == pytest.approx(0, abs=1e-12)


def test_a_factor_with_numbers_for_labels_is_still_one_when_written_out(tmp_path):
    problem, _ = simulated(half_sibs(8, 5), fixed="sire + C(sex)", random={})
    path = write_model_files(tmp_path, problem.design.records, problem.y[:, None], problem.model)
    assert remlbench.fit(path).loglik == pytest.approx(refit(problem).loglik)


def test_a_warning_that_is_made_an_error_is_raised_and_is_no_failed_fit():
    rng = np.random.default_rng(0)
    records = pd.DataFrame(rng.normal(size=(30, 3)), columns=["y", "x", "z"])
    with warnings.catch_warnings(action="error"), pytest.raises(remlbench.InputWarning):
        remlbench.fit({"data": {"records": records}, "model": {"fixed": "I(x > 0):z"}})
