"""Standard errors and reliabilities of predictions, against the dense inverse."""

import numpy as np
import pytest
from fitting import refit, simulated
from populations import animal_model, random_mating, relationships
from random_models import random_problem, variance_matrix
from random_relationships import KINDS
from scipy.linalg import block_diag


def dense(fit, name):
    """Each effect's variance, and the covariances of the records with it."""
    design, term = fit.problem.design, fit.problem.design.terms[name]
    V, X = variance_matrix(design, fit.state), design.fixed.matrix.toarray()
    inverse = np.linalg.inv(np.block([[V, X], [X.T, np.zeros((X.shape[1],) * 2)]]))
    A = np.eye(term.n_levels)
    own = np.arange(term.n_levels)
    if term.spec.related:
        whole = design.records.relationship(term.spec.related)
        A, own = whole.multiply(np.eye(len(whole))), whole.find(term.level_ids)
    basis = np.eye(term.k)
    if term.coefficients:
        basis = term.to_user
    elif term.regression:
        basis = np.kron(np.eye(len(term.traits)), term.regression(design.report_times))
    K = term.matrix(fit.state)
    c = term.incidence @ np.kron(A[own], K @ basis.T)
    prior = np.outer(A.diagonal(), (basis @ K @ basis.T).diagonal())
    explained = (c * (inverse[: design.n, : design.n] @ c)).sum(0).reshape(prior.shape)
    return prior, explained


@pytest.mark.filterwarnings("ignore::remlbench.InputWarning")
@pytest.mark.parametrize(
    ("seed", "kind"), [*((seed, None) for seed in range(14)), *enumerate(KINDS)]
)
def test_they_are_those_of_the_dense_inverse(seed, kind, monkeypatch):
    if seed % 2:
        monkeypatch.setattr("remlbench.estimators.likelihood.surface._is_dense", lambda _: False)
    problem, state = random_problem(seed, 24, columns=seed % 3 == 1, kind=kind)
    fit = refit(problem, "df", max_iterations=1, start=problem.design.quantities(state))
    for name, term in list(problem.design.terms.items())[:-1]:
        if term.over not in (None, "age"):  # such a term has no values to predict
            continue
        table = fit.breeding_values(name, reliabilities=True)
        se, reliability = (
            table.filter(regex=rf"^{key}\[").to_numpy() for key in ("se", "reliability")
        )
        assert se.shape == reliability.shape == (len(table), (table.shape[1] - 1) // 3)
        if term.is_process and (not term.timed or term.k != se.shape[1]):
            continue
        prior, explained = dense(fit, name)
        np.testing.assert_allclose(se**2, prior - explained, atol=1e-7 * prior.max())
        np.testing.assert_allclose(reliability * prior, explained, atol=1e-7 * prior.max())


def test_the_error_of_a_value_includes_that_of_its_groups():
    design = {
        "pedigree": random_mating(size=60, sires=6, dams=20),
        "groups": {"a": 0.5, "b": 0.3, "c": 0.2},
    }
    fit = refit(simulated(design, animal_model(1, 1))[0])
    records, g, e = fit.problem.design.records, fit.estimates["genetic"], fit.estimates["residual"]
    Q, A = records.groups.shares(records.pedigree)[:, 1:], relationships(records.pedigree)[:-1, :-1]
    Z = np.eye(len(A))[records.pedigree.positions(records.frame["id"].array)]
    W = np.column_stack([np.ones(len(Z)), Z @ Q, Z])
    C = W.T @ W / e + block_diag(np.zeros((3, 3)), np.linalg.inv(A) / g)
    total = np.column_stack([np.zeros(len(A)), Q, np.eye(len(A))])
    wanted = (total @ np.linalg.solve(C, total.T)).diagonal()
    np.testing.assert_allclose(fit.breeding_values(reliabilities=True)["se[y]"] ** 2, wanted)
