"""Each rival of REML on every kind of relationship, against the same model on its plain matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fitting import FOUND, refit
from random_relationships import KINDS, of_kind, outbred

from remlbench.estimators.protocol import Problem
from remlbench.model.design import Design
from remlbench.model.records import Records
from remlbench.model.relationships.matrix import Matrix
from remlbench.model.relationships.named import Named
from remlbench.model.relationships.spec import RelationshipSpec
from remlbench.model.spec import Model

OPTIONS = {
    "penalised": {"psi": 5},
    "mc": {"samples": 100},
    "gibbs": {"effective": 200, "prior": "inverse-wishart"},
}
QUICK = ("single step", "dominance")


def both_ways(kind):
    """Two traits with gaps, twice on each animal."""
    rng = np.random.default_rng(KINDS.index(kind))
    pedigree = outbred(rng, 60)
    named, name, K = of_kind(kind, pedigree, rng)
    values, vectors = np.linalg.eigh(K)
    effects = vectors * np.sqrt(values.clip(0)) @ rng.standard_normal((60, 2))
    y = (effects @ [[1, 0.5], [0, 1]]).repeat(2, axis=0) + rng.standard_normal((120, 2))
    y[rng.choice(120, 20, replace=False), np.arange(20) % 2] = np.nan
    frame = pd.DataFrame({"id": pedigree.ids.repeat(2), "a": y[:, 0], "b": y[:, 1]})
    records = Records(frame, "id", None, pedigree, named=named)
    plain = replace(records, named={"K": Named(Matrix(pedigree.ids, K), RelationshipSpec())})
    for own, used in ((records, name), (plain, "K")):
        model = {"response": ["a", "b"], "random": {"genetic": {"relationship": used}}}
        design = Design(own, Model.parse(model))
        yield Problem(design, design.response())


@pytest.mark.parametrize("method", ["ml", "minque", "penalised", "pxai", "mc", "gibbs"])
@pytest.mark.parametrize(
    "kind", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
def test_the_way_that_a_relationship_is_held_does_not_matter(kind, method):
    ours, plain = (refit(p, method, **OPTIONS.get(method, {})) for p in both_ways(kind))
    assert ours.status in FOUND and plain.status in FOUND
    for label in ("genetic[a,a]", "genetic[a,b]", "genetic[b,b]", "residual[a,b]", "residual[b,b]"):
        noise = np.hypot(*(fit.mc_error.get(label, 0) for fit in (ours, plain)))
        assert ours.estimates[label] == pytest.approx(plain.estimates[label], abs=1e-3 + 4 * noise)
