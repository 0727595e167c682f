"""Every kind of relationship gives its textbook matrix, by each of the ways that it is used."""

import numpy as np
import pandas as pd
import pytest
from random_relationships import KINDS, genomic, of_kind, outbred

from remlbench import InputError
from remlbench.model.records import Records
from remlbench.model.relationships import genomic as genomic_module
from remlbench.model.relationships import markers as markers_module
from remlbench.model.relationships import protocol
from remlbench.model.relationships.dominance import Dominance
from remlbench.model.relationships.genomic import Genomic
from remlbench.model.relationships.groups import Groups
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.pedigree import Pedigree


def assert_is(relationship, at, wanted):
    """`at` holds the positions of the individuals of `wanted`."""
    square = np.ix_(at, at)
    factor = relationship.drop(np.eye(relationship.sources))
    precision = relationship.precision()
    inverse = precision.inverse.toarray()
    mixing = np.eye(len(inverse)) if precision.mixing is None else precision.mixing.toarray()
    for found in (
        relationship.multiply(np.eye(len(relationship)))[square],
        relationship.among(at),
        (factor @ factor.T)[square],
        (mixing @ np.linalg.inv(inverse) @ mixing.T)[square],
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert precision.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-8)
    assert relationship.mean_diagonal(at) == pytest.approx(wanted.diagonal().mean())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_products_draws_and_inverses_agree_whole_and_pruned(kind, seed):
    rng = np.random.default_rng(seed)
    pedigree = outbred(rng, 30)
    named, name, wanted = of_kind(kind, pedigree, rng)
    whole = Records(pd.DataFrame(), "id", None, pedigree, named=named).relationship(name)
    at, chosen = whole.find(pedigree.ids), np.flatnonzero(rng.random(30) < 0.6)
    smaller, position = whole.pruned(np.isin(np.arange(30), at[chosen]))
    assert_is(smaller, position[at[chosen]], wanted[np.ix_(chosen, chosen)])
    if kind != "single step on a matrix":  # which is only ever used pruned
        assert_is(whole, at, wanted)
    np.testing.assert_allclose(whole.multiply(np.eye(30))[np.ix_(at, at)], wanted, atol=1e-9)


@pytest.mark.parametrize("fractions", [False, True])
def test_g_is_exact_over_blocks_of_markers_and_panels_of_individuals(fractions, monkeypatch):
    monkeypatch.setattr(markers_module, "BLOCK", 64)
    monkeypatch.setattr(genomic_module, "COLUMNS_AT_ONCE", 16)
    rng = np.random.default_rng(0)
    dosages = rng.uniform(0, 2, (50, 300)) if fractions else rng.integers(3, size=(50, 300)) * 1.0
    dosages[:, 100:][rng.random((50, 200)) < 0.01] = np.nan
    stored = dosages if fractions else np.nan_to_num(dosages, nan=-1).astype(np.int8)
    markers = Markers.of(np.arange(50).astype(str), np.arange(300).astype(str), stored)
    np.testing.assert_allclose(Genomic(markers).values, genomic(dosages), rtol=0, atol=1e-13)


def test_a_matrix_past_the_limit_is_refused_before_it_is_formed(monkeypatch):
    monkeypatch.setattr(protocol, "MOST_DENSE", 20)
    dosages = np.random.default_rng(0).integers(3, size=(30, 9), dtype=np.int8)
    with pytest.raises(InputError, match="over 30 individuals, and the limit is 20"):
        Genomic(Markers.of(np.arange(30), np.arange(9), dosages)).precision()


def test_dominance_is_refused_where_inbreeding_makes_it_no_covariance():
    selfed = Pedigree(None, [-1, 0, 1, 2, 2], [-1, 0, 1, 2, 2])
    with pytest.raises(InputError, match="assumes no inbreeding"):
        Dominance(selfed).multiply(np.eye(5))


def test_shares_of_groups_are_the_means_of_the_parents():
    pedigree = Pedigree(list("abcd"), [-1, -1, 0, 2], [-1, -1, 1, -1])
    groups = Groups(["x", "y"], np.array(list("dba"), object), np.array([[-1, 1, 0], [1, -1, 0]]))
    assert groups.shares(pedigree).tolist() == [[1, 0], [0, 0.5], [0.5, 0.25], [0.25, 0.625]]
