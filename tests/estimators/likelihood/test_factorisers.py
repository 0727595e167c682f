"""Which factoriser is chosen, what is said about it, and that each gives the dense factor."""

import sys
import warnings

import numpy as np
import pytest
from random_models import random_problem
from scipy import sparse

from remlbench.estimators.likelihood.sparse_solver import factorisers
from remlbench.estimators.likelihood.sparse_solver.cholesky import SparseSystem
from remlbench.estimators.likelihood.surface import Likelihood, engine_for
from remlbench.studies.store.dataset import versions


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a stand-in for scikit-sparse, with none of its functions, ahead of any real one."""

    def unload():
        factorisers.factoriser.cache_clear()
        return {name: sys.modules.pop(name) for name in list(sys.modules) if "sksparse" in name}

    def install(version, cholmod=""):
        package, record = tmp_path / "sksparse", tmp_path / f"scikit_sparse-{version}.dist-info"
        package.mkdir()
        record.mkdir()
        (package / "__init__.py").write_text(f"__version__ = {version!r}")
        (package / "cholmod.py").write_text(cholmod)
        (record / "METADATA").write_text(f"Name: scikit-sparse\nVersion: {version}\n")
        monkeypatch.syspath_prepend(tmp_path)

    real = unload()
    yield install
    unload()
    sys.modules.update(real)


@pytest.mark.parametrize(
    ("version", "kind"), [("0.4.16", factorisers.Cholmod04), ("0.5.1", factorisers.Cholmod05)]
)
def test_a_known_version_is_used_in_silence_and_recorded(install, capsys, version, kind):
    install(version)
    assert factorisers.factoriser() is kind
    assert versions()["scikit-sparse"] == version
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("version", "cholmod", "reason"),
    [
        ("0.6.0", "", "does not know the interface of scikit-sparse 0.6.0"),
        ("0.40.1", "", "does not know the interface of scikit-sparse 0.40.1"),
        ("0.4.16", "raise ImportError('libcholmod.so.3')", "does not load (libcholmod.so.3)"),
        (
            "0.4.16",
            "raise ValueError('dtype size\\nchanged')",
            "does not load (dtype size changed)",
        ),
        ("0.5.1", "import its_own_need", "does not load (No module named 'its_own_need')"),
        ("0.4.16", "raise ModuleNotFoundError(name='sksparse')", "is not installed"),
    ],
)
def test_scipy_stands_in_for_any_other_with_one_notice(install, capsys, version, cholmod, reason):
    install(version, cholmod)
    assert "scikit-sparse" not in versions()
    assert capsys.readouterr().err == ""
    for seed in range(2):
        problem, state = random_problem(seed)
        found, wanted = (
            Likelihood(problem.design, problem.y, engine_for(problem.design, name)).at(state).loglik
            for name in ("sparse", "dense")
        )
        assert found == pytest.approx(wanted, abs=1e-7)
    (notice,) = (line for line in capsys.readouterr().err.splitlines() if "scikit-sparse" in line)
    assert reason in notice and "install scikit-sparse 0.4 or 0.5" in notice


@pytest.fixture(params=["scipy", "simplicial", "supernodal"])
def make(request):
    """Builds SciPy's factoriser, or that of the installed scikit-sparse in one of its modes."""
    if request.param == "scipy":
        return lambda lower: factorisers.SuperLU(lower, 0.0)
    kind, reason = factorisers.available()
    if reason:
        pytest.skip(reason)
    return lambda lower: kind(lower, np.inf if request.param == "supernodal" else 0.0)


def positive_definite(size=40):
    rng = np.random.default_rng(0)
    half = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.08)
    return half @ half.T + np.eye(size)


def on_pattern(matrix, pattern):
    """The lower triangle, with its zeros stored wherever the pattern has an element."""
    lower = sparse.csc_matrix(np.tril(pattern))
    lower.data = matrix[lower.indices, np.repeat(np.arange(len(matrix)), np.diff(lower.indptr))]
    return lower


def test_each_refill_gives_the_dense_factor_whatever_came_before(make):
    full = positive_definite()
    diagonal, indefinite = np.diag(full.diagonal()), full - 1.5 * np.eye(len(full))
    right = np.random.default_rng(1).normal(size=(len(full), 3))
    factoriser = make(on_pattern(np.ones_like(full), full))
    for matrix in (diagonal, full, indefinite, 2 * full, diagonal):
        logdet = factoriser.factorise(on_pattern(matrix, full))
        if matrix is indefinite:
            assert not np.isfinite(logdet)
            continue
        assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
        for b in (right, right[:, 0]):
            np.testing.assert_allclose(factoriser.solve(b), np.linalg.solve(matrix, b), atol=1e-12)
        found = factoriser.lower().toarray()
        np.testing.assert_allclose(found, np.linalg.cholesky(matrix), atol=1e-12)


def test_equations_on_very_different_scales_are_solved_without_a_warning(make):
    matrix = positive_definite()
    scale = np.logspace(-6, 6, len(matrix))
    lower = on_pattern(matrix * np.outer(scale, scale), matrix)
    factoriser = make(lower)
    with warnings.catch_warnings(action="error"):
        assert factoriser.factorise(lower) == pytest.approx(np.linalg.slogdet(matrix)[1])
        found = factoriser.solve(scale * matrix.sum(axis=1))
    np.testing.assert_allclose(found * scale, 1)


@pytest.mark.parametrize("size", [1, 40, 300])
def test_our_own_factorisation_solves_and_inverts_as_the_dense_one_does(size):
    full = positive_definite(size)
    system = SparseSystem(sparse.csc_matrix(full))
    assert system.factoriser is None
    full = full[np.ix_(system.order, system.order)]
    stored = system.indices, np.repeat(np.arange(size), np.diff(system.indptr))
    scale = np.logspace(-6, 6, size)
    assert np.isnan(
        system.factorise((full - (np.linalg.eigvalsh(full)[0] + 1e-6) * np.eye(size))[stored])
    )
    assert np.isnan(system.factorise(full[stored] * np.nan))
    logdet = system.factorise((full * np.outer(scale, scale))[stored])
    assert logdet == pytest.approx(np.linalg.slogdet(full)[1] + 2 * np.log(scale).sum(), abs=1e-9)
    system.factorise(full[stored])
    right = np.random.default_rng(1).normal(size=(size, 9))
    for b in (right, right[:, :1], right[:, 0], right[:, :0]):
        np.testing.assert_allclose(system.solve(b), np.linalg.solve(full, b), atol=1e-12)
    np.testing.assert_allclose(system.selected_inverse(), np.linalg.inv(full)[stored], atol=1e-12)


@pytest.mark.parametrize("traits", [1, 2, 3, 4, 5, 7, 9, 13])
def test_supernodes_of_every_width_give_what_the_dense_inverse_does(traits):
    rng, animals = np.random.default_rng(traits), 400 // traits
    links = np.eye(animals)
    for parents in (rng.random((2, animals)) * np.arange(animals)).astype(int):
        links[np.arange(animals), parents] = 1
    pattern = np.kron(links + links.T, np.ones((traits, traits))) > 0
    full = pattern * rng.normal(size=pattern.shape)
    full = full + full.T
    full += (0.5 - np.linalg.eigvalsh(full)[0]) * np.eye(len(full))
    system = SparseSystem(sparse.csc_matrix(full))
    assert system.factoriser is None
    full = full[np.ix_(system.order, system.order)]
    stored = system.indices, np.repeat(np.arange(len(full)), np.diff(system.indptr))
    for scale in (1e-140, 1e140, 1.0):
        wanted = np.linalg.slogdet(full)[1] + len(full) * np.log(scale)
        assert system.factorise(scale * full[stored]) == pytest.approx(wanted, rel=1e-12)
    inverse, right = np.linalg.inv(full), rng.normal(size=(len(full), 6))
    np.testing.assert_allclose(system.selected_inverse(), inverse[stored], atol=1e-12)
    np.testing.assert_allclose(system.solve(right), inverse @ right, atol=1e-12)
    np.testing.assert_allclose(system.quadratic(right.copy()), right.T @ inverse @ right, 1e-10)
