"""The pedigree's kernels against the tabular method."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from remlbench.model.data import Data
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.records import read_records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import Model

seeded = settings(derandomize=True, deadline=None, max_examples=40)


def tabular(sire, dam):
    n = len(sire)
    a = np.zeros((n + 1, n + 1))  # the last row and column are the unknown parent
    for i in range(n):
        a[i, :i] = a[:i, i] = (a[sire[i], :i] + a[dam[i], :i]) / 2
        a[i, i] = 1 + a[sire[i], dam[i]] / 2
    return a[:n, :n]


def tangled(seed, inbreeding=True):
    """Overlapping generations, selfing, unknown parents and animals of either sex."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 120)
    parents = np.floor(rng.random((2, n)) ** rng.uniform(0.3, 2) * np.arange(n)).astype(int)
    parents[1] = np.where(rng.random(n) < 0.1, parents[0], parents[1])
    parents[(rng.random((2, n)) < rng.uniform(0, 0.6)) | (np.arange(n) == 0)] = -1
    return Pedigree(None, *parents, inbreeding), rng


@seeded
@given(st.integers(0, 2**32))
def test_inbreeding_inverse_and_products_match_the_tabular_method(seed):
    pedigree, _ = tangled(seed)
    a, eye = tabular(pedigree.sire, pedigree.dam), np.eye(len(pedigree))
    np.testing.assert_allclose(pedigree.inbreeding, a.diagonal() - 1, atol=1e-14)
    np.testing.assert_allclose(pedigree.inverse() @ a, eye, atol=1e-10)
    np.testing.assert_allclose(pedigree.multiply(eye), a, atol=1e-14)
    np.testing.assert_allclose(pedigree.multiply(eye[0]), a[0], atol=1e-14)
    np.testing.assert_allclose(pedigree.drop(eye), np.linalg.cholesky(a), atol=1e-12)
    assert pedigree.logdet == pytest.approx(np.linalg.slogdet(a)[1], abs=1e-10)


@seeded
@given(st.integers(0, 2**32), st.booleans())
def test_pruning_leaves_the_relationships_of_kept_animals_unchanged(seed, inbreeding):
    pedigree, rng = tangled(seed, inbreeding)
    keep = rng.random(len(pedigree)) < 0.2
    keep[-1] = True
    smaller, position = pedigree.pruned(keep)
    before = pedigree.multiply(np.eye(len(pedigree)))[np.ix_(keep, keep)]
    after = np.linalg.inv(smaller.inverse().toarray())[np.ix_(position[keep], position[keep])]
    np.testing.assert_allclose(after, before, atol=1e-10)
    assert list(smaller.ids[position[keep]]) == list(pedigree.ids[keep])


def test_pruning_removes_side_branches_and_lone_ancestors():
    #        grandsire, sire, dam, dam, two half-sibs, an unrecorded third
    pedigree = Pedigree(list("gsmnabc"), [-1, 0, -1, -1, 1, 1, 1], [-1, -1, -1, -1, 2, 3, 3])
    smaller, position = pedigree.pruned(np.isin(pedigree.ids, ["a", "b"]))
    assert list(smaller.ids) == ["s", "a", "b"]
    assert list(position) == [-1, 0, -1, -1, 1, 2, -1]
    assert list(smaller.mendelian) == [1.0, 0.75, 0.75]


def test_ignoring_inbreeding_changes_the_mendelian_variance_but_not_f():
    selfed = [-1, 0, 1]
    assert list(Pedigree(None, selfed, selfed).mendelian) == [1.0, 0.5, 0.25]
    ignoring = Pedigree(None, selfed, selfed, inbreeding=False)
    assert list(ignoring.mendelian) == [1.0, 0.5, 0.5]
    assert list(ignoring.inbreeding) == [0.0, 0.5, 0.75]


def test_complete_inbreeding_is_announced_and_leaves_a_invertible():
    selfed = np.arange(100) - 1
    pedigree = Pedigree(None, selfed, selfed)
    with pytest.warns(InputWarning, match="completely inbred"):
        inverse = pedigree.inverse().toarray()
    np.testing.assert_allclose(np.linalg.inv(inverse), tabular(selfed, selfed), atol=1e-5)


@pytest.mark.parametrize("sire", [[-1, 1], [1, -1], [-1, -2], [-1]])
def test_positions_that_the_kernels_could_not_follow_are_refused(sire):
    with pytest.raises(InputError):
        Pedigree(None, sire, [-1, -1])


def test_labels_are_found_and_nulls_have_no_position():
    pedigree = Pedigree([10, 20, 30], [-1, -1, 0], [-1, -1, 1])
    assert list(pedigree.positions(pd.Series(["30", None, "10"], dtype="category"))) == [2, -1, 0]
    assert list(pedigree.positions([20, 20])) == [1, 1]
    assert pedigree.to_frame().iloc[2].tolist() == ["30", "10", "20"]
    with pytest.raises(InputError, match="'40' is not in the pedigree"):
        pedigree.positions(["40"])


@pytest.mark.slow
def test_ten_thousand_generations_need_no_recursion():
    ids = np.arange(10_000, 0, -1)
    table = pd.DataFrame({"id": ids, "sire": ids - 1, "dam": [f"d{i}" for i in ids]})
    records = pd.DataFrame({"id": [9_999, 10_000], "y": [1.0, 2.0]})
    data = Data(records=records, pedigree=table, subject="id")
    pedigree = read_records(data, Model.parse({"random": {"a": {"pedigree": True}}})).pedigree
    assert pedigree.depth == 10_001
    assert not pedigree.inbreeding.any()
    assert pedigree.logdet == pytest.approx(9_999 * np.log(0.5) + np.log(0.75))


def test_the_holstein_pedigree_has_its_published_inbreeding(shared):
    data = Data(
        records=shared / "data/holstein_records.csv", pedigree=shared / "data/holstein_pedigree.csv"
    )
    pedigree = read_records(data, Model(response="milk")).pedigree
    f = pedigree.inbreeding
    assert (len(f), (f > 0).sum(), f.max()) == (6547, 612, 0.2578125)
    assert f.mean() == pytest.approx(0.00182071, abs=5e-9)
    assert pedigree.logdet == pytest.approx(-2873.645264, abs=5e-7)
