"""Fits on each kind of relationship: every algorithm's maximum, and predictions against V."""

import numpy as np
import pandas as pd
import pytest
from fitting import FOUND, refit
from random_relationships import KINDS, of_kind, outbred

import remlbench
from remlbench.estimators.protocol import Problem
from remlbench.model.design import Design
from remlbench.model.records import Records
from remlbench.model.spec import Model


def problem_on(kind, size=60, repeats=1, traits=("y",), gaps=0.0):
    """The problem, the whole matrix, and the animal of each observation."""
    rng = np.random.default_rng(1)
    pedigree = outbred(rng, size)
    named, name, A = of_kind(kind, pedigree, rng)
    values, vectors = np.linalg.eigh(A)
    animal = np.arange(5, size).repeat(repeats)
    frame = pd.DataFrame({"id": pedigree.ids[animal], "x": rng.normal(size=len(animal))})
    for trait in traits:
        genetic = vectors @ (np.sqrt(values.clip(0)) * rng.normal(size=size))
        frame[trait] = 5 + genetic[animal] + rng.normal(size=len(animal))
        frame.loc[rng.random(len(frame)) < gaps, trait] = np.nan
    model = Model.parse(
        {"response": [*traits], "fixed": "x", "random": {"g": {"relationship": name}}}
    )
    design = Design(Records(frame, "id", None, pedigree, named=named), model)
    return Problem(design, design.response()), A, animal[design.row]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_likelihood_algorithm_finds_the_same_maximum(kind):
    problem = problem_on(kind, repeats=3)[0]
    best = refit(problem)
    assert best.status == "converged"
    for method in ("ai", "nr", "fisher", "pc", "df", "em", "pxem"):
        found = refit(problem, method, start=best.estimates | {"g": 1.2 * best.estimates["g"]})
        assert (method, found.loglik) == (method, pytest.approx(best.loglik, abs=2e-3))
    assert refit(problem, "variogram").status == "unsupported"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("repeats", "gaps"), [(1, 0.0), (1, 0.2), (5, 0.2)])
def test_predictions_are_the_conditional_means_for_everyone(kind, repeats, gaps):
    # With a few copies in a cluster, the slopes could fit them exactly and log L has no maximum.
    size = 90 if kind == "clusters" else 30
    problem, A, animal = problem_on(kind, size, repeats, ("a", "b"), gaps)
    design, fit = problem.design, refit(problem)
    assert fit.status in FOUND
    G, E, t = fit.covariance("g").to_numpy(), fit.covariance("residual").to_numpy(), design.trait
    V = A[np.ix_(animal, animal)] * G[np.ix_(t, t)]
    V += (design.row[:, None] == design.row) * E[np.ix_(t, t)]
    x = design.records.frame["x"].to_numpy()[design.row]
    X = np.column_stack([(t == k) * column for k in (0, 1) for column in (1, x)])
    # Henderson's bordered form, since V itself is singular if A and the residual both are.
    inverse = np.linalg.inv(np.block([[V, X], [X.T, np.zeros((4, 4))]]))
    Py, b = np.split(inverse[:, :-4] @ problem.y, [-4])
    np.testing.assert_allclose(fit.fixed_effects()["estimate"], b, atol=1e-5)
    np.testing.assert_allclose(fit.fixed_effects()["se"] ** 2, -inverse.diagonal()[-4:], atol=1e-6)
    wanted = A[:, animal] @ (G[t] * Py[:, None])
    found = fit.breeding_values().set_index("id").loc[design.records.pedigree.ids]
    np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "engine"),
    [
        ({}, "spectral"),
        ({"traits": "ab", "gaps": 0.2}, "direct"),
        ({"repeats": 9, "gaps": 0.1}, "sparse"),
    ],
)
def test_the_engine_suits_the_records(keys, engine):
    assert refit(problem_on("markers", **keys)[0]).engine == engine


def test_breeding_values_include_the_groups():
    rng = np.random.default_rng(0)
    origin = np.where(np.arange(40) % 4, "local", "imported")
    founders = pd.DataFrame({"id": np.arange(1, 41), "sire": origin, "dam": origin})
    young = pd.DataFrame({"id": np.arange(41, 241), "sire": rng.integers(1, 11, 200)})
    young["dam"] = rng.integers(11, 41, 200)
    share = (
        (origin[young["sire"] - 1] == "imported") * 1 + (origin[young["dam"] - 1] == "imported")
    ) / 2
    records = young[["id"]].assign(q=share, y=4 * share + rng.normal(size=10)[young["sire"] - 1])
    records["y"] += rng.normal(size=200)
    data = {"records": records, "pedigree": pd.concat([founders, young]), "subject": "id"}
    model, codes = {"random": {"genetic": {"pedigree": True}}}, ["local", "imported"]
    fit = remlbench.fit({"data": data | {"groups": codes}, "model": model})
    by_hand = remlbench.fit({"data": data | {"unknown": codes}, "model": model | {"fixed": "q"}})
    assert fit.loglik == pytest.approx(by_hand.loglik)
    added = np.append(origin == "imported", share) * by_hand.fixed_effects()["estimate"][1]
    np.testing.assert_allclose(fit.breeding_values()["y"], by_hand.breeding_values()["y"] + added)
    np.testing.assert_array_equal(fit.problem.groups["group[imported]"], share)
    ignoring = remlbench.fit({"data": data | {"groups": codes}, "model": model | {"groups": False}})
    assert ignoring.fixed_effects()["effect"].tolist() == ["Intercept"]
