"""The exact expectations leave no bias at all, which is computed here and not simulated."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_herds import (
    ANIMAL,
    OVER_TIMES,
    design_of,
    expectation,
    positive_definite,
    problem_of,
    root_of_covariance,
    sibs,
    tangled,
)

from remlbench.estimators.methods.variogram import exact as exact_module
from remlbench.estimators.methods.variogram import nest
from remlbench.estimators.methods.variogram.estimator import variogram
from remlbench.estimators.protocol import Unsupported

exact = partial(variogram, expectation="exact")
close = partial(assert_allclose, atol=1e-6)


def messy(herd, times=None, traits=("y",), seed=0):
    """Records with gaps, a covariate, a weight, and a factor that cuts across times and sires."""
    rng = np.random.default_rng(seed)
    frame = herd.frame(times, traits)
    frame[list(traits)] = frame[list(traits)].mask(rng.random((len(frame), len(traits))) < 0.2)
    n = len(frame)
    return frame.assign(
        x=rng.normal(size=n), pen=rng.choice(list("abcd"), n), w=rng.uniform(1, 4, n)
    )


@pytest.mark.parametrize("fixed", ["C(time)", "C(time) + x + pen", "x + time", "C(time) * x"])
@pytest.mark.parametrize("inbreeding", [True, False])
def test_unbiased_on_a_tangled_pedigree_with_gaps_and_fixed_effects(fixed, inbreeding):
    herd = tangled(45, seed=1)
    design = herd.design(
        messy(herd, [1, 2, 4]), OVER_TIMES | {"fixed": fixed}, inbreeding=inbreeding
    )
    g, e = positive_definite(3, 1), positive_definite(3, 2)
    found = expectation(
        exact, design, root_of_covariance(herd, design, g, e, inbreeding=inbreeding)
    )
    close(found["genetic"], g)
    close(found["residual"], e)


def test_unbiased_when_solved_iteratively_and_in_small_chunks(monkeypatch):
    monkeypatch.setattr(exact_module, "MOST_UNKNOWNS", 0)
    monkeypatch.setattr(exact_module, "CHUNK", 400)
    monkeypatch.setattr(nest, "CHUNK", 40)
    herd = tangled(30, seed=2)
    model = OVER_TIMES | {"response": ["a", "b"], "fixed": "C(time) + x"}
    design = herd.design(messy(herd, [1, 2], "ab"), model)
    g, e = positive_definite(4, 1), positive_definite(4, 2)
    found = expectation(exact, design, root_of_covariance(herd, design, g, e))
    close(found["genetic"], g)
    close(found["residual"], e)


@pytest.mark.parametrize("weights", [None, "w"])
def test_unbiased_for_traits_with_their_own_fixed_effects(weights):
    herd = tangled(50, seed=3)
    fixed = {"a": "pen", "b": "x", "c": "1"}
    model = ANIMAL | {"response": list("abc"), "fixed": fixed, "weights": weights}
    design = herd.design(messy(herd, traits="abc"), model)
    g, e = positive_definite(3, 1), positive_definite(3, 2)
    found = expectation(exact, design, root_of_covariance(herd, design, g, e))
    close(found["genetic"], g)
    close(found["residual"], e)


@pytest.mark.parametrize("weights", [None, "w"])
def test_unbiased_for_repeated_records_with_a_permanent_term(weights):
    herd = tangled(35, seed=4)
    random = {"genetic": {"pedigree": True}, "permanent": {}}
    model = {"response": ["a", "b"], "fixed": "x + pen", "random": random, "weights": weights}
    design = herd.design(messy(herd, [1, 2, 3], "ab").drop(columns="time"), model)
    g, c, r = (positive_definite(2, seed) for seed in range(3))
    found = expectation(exact, design, root_of_covariance(herd, design, g, c, r))
    close(found["genetic"], g)
    close(found["permanent"], c)
    close(found["residual"], r)


def test_unbiased_for_several_records_in_a_bin():
    herd = tangled(30, seed=5)
    random = {"genetic": {"pedigree": True, "basis": "times"}, "permanent": {"basis": "times"}}
    design = herd.design(messy(herd, [1, 2, 3, 4]), {"fixed": "C(time) + x", "random": random})
    g, c, r = positive_definite(2, 1), positive_definite(2, 2), np.diag([0.5, 2.0])
    steps = [np.kron(m, np.ones((2, 2))) for m in (g, c, r)]
    found = expectation(
        partial(exact, bins=[2.5]), design, root_of_covariance(herd, design, *steps)
    )
    close(found["genetic"], g)
    close(found["permanent"], c)
    close(found["residual"], r)


def test_unbiased_for_clones_of_related_genotypes():
    herd = tangled(16, seed=6)
    frame = messy(herd, [1, 2, 3, 4]).drop(columns="time").rename(columns={"id": "clone"})
    model = {"fixed": "pen", "random": {"genetic": {"pedigree": True, "by": "clone"}}}
    design = herd.design(frame.assign(id=frame.index + 1), model)
    found = expectation(exact, design, root_of_covariance(herd, design, 0.7, 1.1, by="clone"))
    close(found["genetic"], 0.7)
    close(found["residual"], 1.1)


def test_unbiased_for_traits_of_different_sexes():
    herd = tangled(60, seed=7)
    frame = messy(herd, traits="ab")
    frame.loc[::2, "a"] = frame.loc[1::2, "b"] = np.nan
    design = herd.design(frame, ANIMAL | {"response": ["a", "b"], "fixed": "x"})
    g, e = positive_definite(2, 1), np.diag([1.0, 2.0])
    found = expectation(exact, design, root_of_covariance(herd, design, g, e))
    close(found["genetic"], g)
    close(found["residual"], e)


def test_unbiased_in_a_phenotypic_analysis():
    herd = sibs([20])
    data = {"records": messy(herd, [1, 2, 3]), "subject": "id", "time": "time"}
    design = design_of(data, {"fixed": "x + pen", "residual": {"basis": "times"}})
    p = positive_definite(3, 1)
    found = expectation(exact, design, root_of_covariance(herd, design, np.zeros((3, 3)), p))
    close(found["residual"], p)


@pytest.mark.parametrize(
    ("herd", "published"),
    [
        # The paper divides by the mean family size, 7, and not by n₀ = (N − Σn²/N)/(S − 1).
        (sibs([2, 2, 18, 6]), (28 - 368 / 28) / 3 / 7),
        # Full sibs add (k − 1)/(n − 1) of the dams' quarter to the sires', with k = 3 of n = 6.
        (sibs([6] * 5, per_dam=3), 1 + 2 / 5),
    ],
    ids=["unequal", "nested"],
)
def test_the_published_form_has_the_textbook_bias_where_the_exact_has_none(herd, published):
    design = herd.design(herd.frame(), ANIMAL)
    root = root_of_covariance(herd, design, 1.0, 1.5)
    close(expectation(variogram, design, root)["genetic"], published)
    close(expectation(exact, design, root)["genetic"], 1.0)


def test_both_forms_agree_for_balanced_half_sibs():
    herd = sibs([4] * 8)
    problem = problem_of(herd.design(herd.frame([1, 2, 3]), OVER_TIMES))
    first, second = variogram(problem), exact(problem)
    assert second.estimates == pytest.approx(first.estimates, nan_ok=True)
    assert second.se == pytest.approx(first.se, nan_ok=True)


@pytest.mark.parametrize("times", [None, [1, 2]])
def test_declines_when_the_families_are_fixed_effects(times):
    herd = sibs([4] * 5)
    frame = herd.frame(times)
    frame["pen"] = [f"p{herd.parents[i - 1][0]}" for i in frame["id"]]
    design = herd.design(frame, (OVER_TIMES if times else ANIMAL) | {"fixed": "pen"})
    with pytest.raises(Unsupported, match="absorb"):
        exact(problem_of(design))
