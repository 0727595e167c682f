"""Pooled bivariate fits."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from small_herds import ANIMAL, OVER_TIMES, positive_definite, problem_of, root_of_covariance, sibs

import remlbench
from remlbench.estimators.driver import estimate
from remlbench.estimators.methods.pooled import sum_expanded
from remlbench.estimators.settings import Settings

PAIRS = np.array(list(combinations(range(4), 2)))


def blocks(matrix):
    return matrix[PAIRS[:, :, None], PAIRS[:, None, :]]


def fit(design, y=None, method="pooled", **settings):
    return estimate(problem_of(design, y), Settings(method=method, **settings))


def simulated(herd, frame, model, seed=0):
    design = herd.design(frame, model)
    t = len(design.traits)
    root = root_of_covariance(herd, design, 0.3 * np.eye(t) + 0.2, 0.5 * np.eye(t) + 0.2)
    return design, root @ np.random.default_rng(seed).normal(size=design.n)


def test_parts_that_agree_are_returned_in_any_units():
    units = np.outer(*[[1e-6, 1, 1e3, 1e9]] * 2)
    whole = positive_definite(4, 0)
    found, settled = sum_expanded(blocks(whole * units), PAIRS)
    assert settled
    assert_allclose(found / units, whole, atol=1e-6)


def test_parts_that_disagree_give_their_wishart_maximum():
    parts = np.array([positive_definite(2, seed) + np.eye(2) for seed in range(6)])

    def matrix(x):
        return x.reshape(4, 4) @ x.reshape(4, 4).T

    def deviance(x):
        v = blocks(matrix(x))
        return np.linalg.slogdet(v)[1].sum() + np.einsum("ijj", np.linalg.solve(v, parts)).sum()

    best = minimize(deviance, np.eye(4).ravel(), method="BFGS", jac="3-point", tol=1e-9)
    assert_allclose(sum_expanded(parts, PAIRS)[0], matrix(best.x), atol=1e-5)


def test_impossible_correlations_and_a_zero_variance_pool_to_a_covariance_matrix():
    whole = np.zeros((4, 4))
    whole[:3, :3] = [[1, 1, 0.9], [1, 1, -0.9], [0.9, -0.9, 1]]
    found, settled = sum_expanded(blocks(whole), PAIRS)
    assert settled
    assert np.linalg.eigvalsh(found)[0] > -1e-9
    assert not found[3].any()


def test_the_slow_approach_to_a_singular_matrix_settles_close_to_it():
    whole = np.eye(4)
    whole[:3, :3] = [[1, 0.8, 0.8], [0.8, 1, -0.2], [0.8, -0.2, 1]]
    found, settled = sum_expanded(blocks(whole), PAIRS)
    assert settled
    assert np.linalg.eigvalsh(whole)[0] < 0 < np.linalg.eigvalsh(found)[0] < 0.003


def test_equals_the_multivariate_fit_for_balanced_families():
    herd = sibs([8] * 60)
    design, y = simulated(herd, herd.frame(traits="abc"), ANIMAL | {"response": list("abc")})
    whole, parts = fit(design, y, "auto"), fit(design, y)
    assert (whole.status, parts.status) == ("converged", "converged")
    assert parts.estimates == pytest.approx(whole.estimates, abs=2e-3)
    assert parts.loglik == pytest.approx(whole.loglik, abs=1e-3)
    assert parts.se == pytest.approx({label: whole.se[label] for label in parts.se}, rel=0.02)


def test_traits_of_different_sexes_have_no_residual_covariance():
    herd = sibs([12] * 30)
    frame = herd.frame(traits="abcdx")
    frame.loc[::2, ["a", "b"]] = frame.loc[1::2, ["c", "d"]] = np.nan
    fixed = {"a": "x", "b": "1", "c": "x", "d": "1"}
    design, y = simulated(herd, frame, ANIMAL | {"response": list("abcd"), "fixed": fixed})
    whole, parts = fit(design, y, "auto"), fit(design, y)
    assert [parts.estimates[f"residual[{a},{b}]"] for a in "ab" for b in "cd"] == [0, 0, 0, 0]
    assert parts.estimates["genetic[a,c]"] == pytest.approx(
        whole.estimates["genetic[a,c]"], abs=0.1
    )
    assert whole.loglik - 3 < parts.loglik <= whole.loglik + 1e-6


def test_a_fit_that_is_cut_short_is_named():
    herd = sibs([3, 9] * 10)
    design, y = simulated(herd, herd.frame(traits="abc"), ANIMAL | {"response": list("abc")})
    found = fit(design, y, max_iterations=1)
    assert found.status == "max_iterations"
    assert "a with b" in found.message


@pytest.mark.parametrize(
    ("model", "reason"),
    [(ANIMAL, "two or more"), (OVER_TIMES | {"response": ["y", "z"]}, "function")],
)
def test_declines_with_the_reason(model, reason):
    herd = sibs([3] * 4)
    found = fit(herd.design(herd.frame([1, 2], "yz"), model))
    assert found.status == "unsupported"
    assert reason in found.message


def test_a_pair_whose_matrix_is_zero_does_not_zero_the_pooled_covariance():
    family = np.arange(200) // 10
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3))
    means = values.reshape(20, 10, 3).mean(axis=1)[family]
    values += means * [-0.8, -0.8, 2] + means[:, 2:] * [0.3, 0.3, 0]
    records = pd.DataFrame(values, columns=list("abc")).assign(sire=family)
    model = {"response": list("abc"), "random": {"sire": {"by": "sire"}}}
    pair = remlbench.fit({"data": {"records": records}, "model": model | {"response": ["a", "b"]}})
    pooled = remlbench.fit({"data": {"records": records}, "model": model}, "pooled")
    assert pair.rank["sire"] == 0
    assert pooled.estimates["sire[a,b]"] != 0 and np.isfinite(pooled.loglik)
