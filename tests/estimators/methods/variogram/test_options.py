"""Labels, the parameter space, bins, smoothing and standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from small_herds import (
    ANIMAL,
    OVER_TIMES,
    positive_definite,
    problem_of,
    root_of_covariance,
    sibs,
)

from remlbench.estimators.methods.variogram.estimator import variogram
from remlbench.estimators.methods.variogram.times import interpolate, smooth
from remlbench.estimators.registry import check_settings
from remlbench.estimators.settings import Settings
from remlbench.model.errors import InputError

PROCESS = {"pedigree": True, "correlation": "exp"}


def test_a_model_of_any_form_gets_its_own_labels():
    herd = sibs([5] * 8)
    frame = herd.frame([1, 2, 3], "ab")
    plain = variogram(problem_of(herd.design(frame, OVER_TIMES | {"response": ["a", "b"]})))
    model = {"response": ["a", "b"], "fixed": "C(time)", "random": {"genetic": PROCESS}}
    design = herd.design(frame, model)
    found = variogram(problem_of(design)).estimates
    assert set(design.labels) - set(found) == {"genetic.theta"}
    assert found["genetic[a@1,b@3]"] == pytest.approx(plain.estimates["genetic[a@1,b@3]"])
    same_time = [plain.estimates[f"residual[a@{t},b@{t}]"] for t in (1, 2, 3)]
    assert found["residual[a,b]"] == pytest.approx(np.mean(same_time))


def test_a_constant_permanent_term_is_told_from_the_errors_by_the_covariances():
    herd = sibs([3] * 4)
    model = {"random": {"genetic": {"pedigree": True}, "permanent": {}}}
    design = herd.design(herd.frame([1, 2, 3]), model)
    ones = np.ones((3, 3))
    root = root_of_covariance(herd, design, 0.7 * ones, 0.4 * ones, 1.1 * ones)
    answers = [variogram(problem_of(design, column)).estimates for column in root.T]
    for label, truth in {"genetic": 0.7, "permanent": 0.4, "residual": 1.1}.items():
        assert sum(answer[label] for answer in answers) == pytest.approx(truth)
    assert answers[0]["h2"] == pytest.approx(answers[0]["genetic"] / answers[0]["phenotypic"])


def test_a_permanent_process_has_covariances_but_no_variance_of_its_own():
    herd = sibs([5] * 8)
    frame = herd.frame([1, 2, 3])
    whole = variogram(problem_of(herd.design(frame, OVER_TIMES))).estimates
    model = {"random": {"genetic": PROCESS, "permanent": {"correlation": "exp"}}}
    answer = variogram(problem_of(herd.design(frame, model)))
    found = answer.estimates
    assert found["permanent[1,3]"] == pytest.approx(whole["residual[1,3]"])
    assert found["permanent+residual[2,2]"] == pytest.approx(whole["residual[2,2]"])
    assert found["h2[2]"] == pytest.approx(whole["h2[2]"])
    assert np.isnan([found["permanent[2,2]"], found["residual"]]).all()
    assert "only the sum permanent+residual" in answer.message


def test_a_negative_variance_is_kept_and_flagged_or_else_bent_to_zero():
    herd = sibs([2] * 3)
    design = herd.design(herd.frame().assign(y=[-1.0, 1, -1, 1, -1, 1]), ANIMAL)
    kept, bent = variogram(problem_of(design)), variogram(problem_of(design), bend=True)
    assert (kept.estimates["genetic"], kept.estimates["residual"]) == pytest.approx((-4, 5))
    assert (kept.status, kept.out_of_space) == ("converged", True)
    assert (bent.estimates["genetic"], bent.estimates["residual"]) == pytest.approx((0, 1))
    assert (bent.status, bent.out_of_space) == ("boundary", False)


def test_bending_cuts_the_canonical_heritabilities_and_keeps_the_total():
    herd = sibs([4] * 10)
    design = herd.design(herd.frame([1, 2, 3, 4], seed=3), OVER_TIMES)
    kept, bent = (variogram(problem_of(design), bend=b).covariances for b in (False, True))
    total = kept["genetic"] + kept["residual"]
    before, after = (
        np.sort(np.linalg.eigvals(np.linalg.solve(total, c["genetic"]))) for c in (kept, bent)
    )
    assert before[0] < 0
    assert_allclose(after, before.clip(0, 1), atol=1e-10)
    assert_allclose(bent["genetic"] + bent["residual"], total)


def test_irregular_times_are_binned_unasked_and_reported_at_the_models_times():
    herd = sibs([10] * 30)
    frame = herd.frame([10, 20, 30, 40])
    regular = variogram(problem_of(herd.design(frame, OVER_TIMES)))
    frame["time"] += np.random.default_rng(0).uniform(-2, 2, len(frame))
    random = {"genetic": {"pedigree": True, "basis": "legendre", "order": 2}}
    model = {"random": random, "residual": {"correlation": "exp"}, "report_at": [15, 25, 99]}
    problem = problem_of(herd.design(frame, model))
    for answer in variogram(problem), variogram(problem, bins=[15, 25, 35]):
        assert "1,200 times in 4 bins" in answer.message
        assert_allclose(answer.times, [10, 20, 30, 40], atol=0.3)
        assert_allclose(answer.covariances["genetic"], regular.covariances["genetic"])
        wanted = np.interp(15, answer.times, regular.covariances["genetic"].diagonal())
        assert answer.estimates["genetic[15,15]"] == pytest.approx(wanted)
        assert np.isnan(answer.estimates["genetic[15,99]"])


def test_interpolation_and_smoothing_keep_a_surface_with_a_ridge():
    def surface(t):
        return 9 + np.add.outer(t, t) - 0.4 * np.abs(np.subtract.outer(t, t)) + 2 * np.eye(len(t))

    times, at = np.array([0.0, 1, 2, 4, 5, 7, 8, 9]), np.array([0.5, 4, 6.2, 9])
    assert_allclose(interpolate(surface(times), times, at), surface(at))
    weights = np.random.default_rng(0).integers(1, 9, (8, 8)).astype(float)
    holed = surface(times)
    holed[1, 5], weights[1, 5] = np.nan, 0
    assert_allclose(smooth(holed, weights, times, at, 1.5), surface(at), atol=1e-5)


def test_smoothing_fills_pairs_of_times_never_seen_together_and_lowers_the_error():
    herd, times = sibs([8] * 12), np.arange(15.0)
    frame = herd.frame(times)
    frame = frame[frame.time != np.where(frame.id % 2, 3, 11)]
    design = herd.design(frame, OVER_TIMES)
    g = np.exp(-0.03 * np.abs(np.subtract.outer(times, times)))
    e = g + 2 * np.eye(15)
    root = root_of_covariance(herd, design, g, e)
    rng, errors = np.random.default_rng(0), {False: 0.0, 3.0: 0.0}
    for _ in range(10):
        problem = problem_of(design, root @ rng.normal(size=design.n))
        for bandwidth in errors:
            found = variogram(problem, smooth=bandwidth).covariances
            assert np.isnan(found["residual"][3, 11]) == (not bandwidth)
            errors[bandwidth] += np.nanmean((found["genetic"] - g) ** 2)
    assert errors[3.0] < errors[False]


def test_smoothing_leaves_traits_of_different_sexes_without_a_residual_covariance():
    herd = sibs([6] * 6)
    frame = herd.frame([1, 2, 3], "ab")
    frame.loc[frame.id % 2 == 0, "a"] = frame.loc[frame.id % 2 == 1, "b"] = np.nan
    design = herd.design(frame, OVER_TIMES | {"response": ["a", "b"]})
    answer = variogram(problem_of(design), smooth=1.0, bend=True)
    assert_allclose(answer.covariances["residual"][:3, 3:], 0, atol=1e-12)
    assert np.isfinite(answer.covariances["genetic"]).all()
    assert not answer.out_of_space


@pytest.mark.parametrize(
    "options",
    [{"bins": 0}, {"bins": True}, {"bins": [3, 2]}, {"smooth": 0.0}, {"smooth": -1}],
    ids=str,
)
def test_refuses_senseless_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        check_settings(Settings(method="variogram", **options))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["published", "exact"])
def test_squared_standard_errors_average_to_the_sampling_variance(form):
    herd = sibs([3, 5, 8, 12] * 10, per_dam=2)
    frame = herd.frame([1, 2], "yx").sample(frac=0.85, random_state=0)
    design = herd.design(frame, OVER_TIMES | {"fixed": "C(time) + x"})
    root = root_of_covariance(herd, design, positive_definite(2, 1), 2 * positive_definite(2, 2))
    draws = np.random.default_rng(0).normal(size=(1000, design.n)) @ root.T
    answers = [variogram(problem_of(design, y), expectation=form) for y in draws]
    labels = ["genetic[1,1]", "genetic[1,2]", "residual[2,2]", "phenotypic[1,2]", "h2[1]"]
    estimates, errors = (
        pd.DataFrame([getattr(a, k) for a in answers])[labels] for k in ("estimates", "se")
    )
    # The Monte Carlo error of this ratio is about 0.025.
    assert_allclose(np.sqrt((errors**2).mean() / estimates.var()), 1, atol=0.1)
