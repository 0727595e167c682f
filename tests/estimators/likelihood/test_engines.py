"""Every engine against the dense one, and every derivative against finite differences."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from populations import relationships
from random_models import random_problem, variance_matrix
from random_relationships import KINDS
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

from remlbench.estimators.likelihood.scales import chart_on
from remlbench.estimators.likelihood.sparse_solver import cholesky, factorisers
from remlbench.estimators.likelihood.surface import Likelihood, engine_for
from remlbench.estimators.methods.pc import eigenvector_chart
from remlbench.model.structures.parameters import MatrixBlock, truncated

seeds = st.integers(0, 2**32 - 1)


def point_on(name, problem, state, reduced=False):
    return Likelihood(problem.design, problem.y, engine_for(problem.design, name)).at(
        state, reduced
    )


def assert_close(found, wanted, scale, tolerance):
    """In the units that the information sets, so that no parameter hides behind a larger one."""
    scale = scale if found.ndim == 1 else np.outer(scale, scale)
    np.testing.assert_allclose(found / scale, wanted / scale, atol=tolerance, rtol=tolerance)


def assert_equals_dense(name, problem, state, tolerance=1e-7, scale="cholesky"):
    chart = chart_on(scale, problem.design, state, problem.moments.metrics)
    x, dense = chart.start, point_on("dense", problem, state)
    units = np.sqrt(chart.information("expected", x, dense).diagonal()) + 1e-3 / chart.units
    for reduced in (False, True):
        point = point_on(name, problem, state, reduced)
        assert point.loglik == pytest.approx(dense.loglik, abs=1e-7)
        assert point.best_scale == pytest.approx(dense.best_scale)
        assert_close(chart.gradient(x, point), chart.gradient(x, dense), units, tolerance)
        for kind in ("average", "expected", "observed"):
            found, wanted = (chart.information(kind, x, p) for p in (point, dense))
            assert_close(found, wanted, units, tolerance)


@settings(max_examples=40)
@given(seeds)
def test_sparse_equals_dense(seed):
    assert_equals_dense("sparse", *random_problem(seed))


@settings(max_examples=25)
@given(seeds)
def test_spectral_equals_dense(seed):
    assert_equals_dense("spectral", *random_problem(seed, balanced=True))


def problem_on_columns(seed, balanced=False):
    problem, state = random_problem(seed, 24, balanced, columns=True)
    assume(problem.design.parameter_count <= min(problem.design.freedom, 50))
    return problem, state


@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, st.sampled_from(["sparse", "sparse", "spectral"]))
def test_terms_on_columns_and_on_some_traits_equal_dense(seed, engine):
    assert_equals_dense(engine, *problem_on_columns(seed, balanced=engine == "spectral"))


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds, st.booleans())
def test_direct_equals_dense(seed, columns):
    assert_equals_dense("direct", *(problem_on_columns if columns else random_problem)(seed))


QUICK = ("markers", "inverse", "singular single step", "dominance")


@pytest.mark.parametrize(
    "kind", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
@settings(max_examples=3)
@given(seeds)
def test_the_engines_agree_on_each_kind_of_relationship(kind, seed):
    for engines, balanced in ((["sparse", "direct"], False), (["spectral"], True)):
        problem, state = random_problem(seed, 21, balanced, kind=kind)
        assume(problem.design.parameter_count <= min(problem.design.freedom, 30))
        for engine in engines:
            assert_equals_dense(engine, problem, state, tolerance=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_wide_supernodes_equal_dense(seed):
    assert_equals_dense("sparse", *random_problem(seed, size=70))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "library", dict.fromkeys([factorisers.SuperLU, factorisers.available()[0]])
)
def test_the_libraries_that_take_dense_factors_equal_dense(seed, library, monkeypatch):
    monkeypatch.setattr(factorisers, "factoriser", lambda: library)
    monkeypatch.setattr(cholesky, "OURS_UP_TO", 0)
    problem, state = random_problem(seed, size=30)
    assert_equals_dense("sparse", problem, state)
    system = engine_for(problem.design, "sparse").equations(reduced=False).system
    assert isinstance(system.factoriser, library)


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds)
def test_derivatives_hold_at_a_singular_genetic_matrix(seed):
    problem, state = random_problem(seed)
    block = problem.design.blocks[0]
    if block.rank == block.size:
        state[0] = truncated(state[0], problem.moments.metrics[0], block.size - 1)
    assert_equals_dense("sparse", problem, state, tolerance=1e-4, scale="covariance")


scales = st.sampled_from(["covariance", "cholesky", "log-cholesky", "eigenvectors"])


@settings(max_examples=40)
@given(seeds, scales)
def test_gradient_and_hessian_equal_finite_differences(seed, scale):
    assert_derivatives(*random_problem(seed), scale, seed)


@settings(max_examples=20)
@given(seeds, scales)
def test_so_do_those_of_terms_on_columns_and_on_some_traits(seed, scale):
    assert_derivatives(*problem_on_columns(seed), scale, seed)


def assert_derivatives(problem, state, scale, seed):
    design, metrics = problem.design, problem.moments.metrics
    # Keep well inside the parameter space, where central differences are accurate.
    state = [
        value + 0.05 * metric if isinstance(b, MatrixBlock) and b.rank == b.size else value
        for b, value, metric in zip(design.blocks, state, metrics, strict=True)
    ]
    if scale == "eigenvectors":
        chart = eigenvector_chart(design, state, metrics)
    else:
        chart = chart_on(scale, design, state, metrics)
    x = chart.start

    def at(x):
        return point_on("sparse", problem, chart.state(x))

    centre = at(x)
    gradient, hessian = chart.gradient(x, centre), -chart.information("observed", x, centre)
    units = np.sqrt(np.abs(hessian.diagonal())) + 1 / chart.units
    rng = np.random.default_rng(seed)
    for step in 1e-5 * rng.standard_normal((2, len(x))) / units:
        up, down = at(x + step), at(x - step)
        assert (up.loglik - down.loglik) / 2e-5 == pytest.approx(gradient @ step / 1e-5, abs=1e-5)
        change = chart.gradient(x + step, up) - chart.gradient(x - step, down)
        assert_close(change / 2e-5, hessian @ step / 1e-5, units, 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_dense_is_the_density_of_error_contrasts(seed):
    problem, state = random_problem(seed)
    fixed = problem.design.fixed
    X = fixed.matrix.toarray() @ np.linalg.inv(fixed.transform.toarray())
    contrasts = null_space(X.T)
    V = contrasts.T @ variance_matrix(problem.design, state) @ contrasts
    wanted = multivariate_normal(cov=V).logpdf(problem.y @ contrasts)
    wanted -= np.linalg.slogdet(X.T @ X)[1] / 2
    assert point_on("dense", problem, state).loglik == pytest.approx(wanted, abs=1e-7)


def test_pruned_terms_keep_the_relationships_of_the_whole_pedigree():
    design = random_problem(0, size=40)[0].design
    term, pedigree = design.terms["genetic"], design.records.pedigree
    animals = pedigree.positions(design.records.frame["id"].iloc[design.row])
    ours = term.related(np.eye(term.n_levels))[np.ix_(term.levels[0], term.levels[0])]
    np.testing.assert_allclose(ours, relationships(pedigree)[np.ix_(animals, animals)])


def test_an_earlier_point_keeps_its_derivatives_after_the_factor_is_refilled():
    problem, state = random_problem(1)
    chart = chart_on("cholesky", problem.design, state, problem.moments.metrics)
    tangents = chart.tangents(chart.start)
    wanted = point_on("sparse", problem, state).observed_information(tangents)
    earlier = point_on("sparse", problem, state)
    point_on("sparse", problem, problem.moments.default)
    np.testing.assert_allclose(earlier.observed_information(tangents), wanted)
