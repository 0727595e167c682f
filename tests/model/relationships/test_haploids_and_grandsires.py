"""Doubled haploids and maternal grandsires, from a table to A, against the tabular method."""

import numpy as np
import pandas as pd
import pytest

import remlbench
from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read.model_files import load_model
from remlbench.model.read.records import read_pedigree, read_records
from remlbench.model.write import write_model_files
from remlbench.simulate.parentage import as_read, as_recorded
from remlbench.simulate.spec import DesignSpec

pytestmark = pytest.mark.filterwarnings("error")

SIZE = 60
MODEL = {"response": "y", "random": {"genetic": {"pedigree": True}}}


def drawn(kind, seed):
    """Ids from 1, with 0 for unknown, and their A by the tabular method."""
    rng = np.random.default_rng(seed)
    first, second = np.floor(rng.random((2, SIZE)) * np.arange(1, SIZE + 1)).astype(int)
    second = np.where(rng.random(SIZE) < 0.2, first, second)
    first, second = np.where(rng.random((2, SIZE)) < 0.2, 0, [first, second])
    doubled = (rng.random(SIZE) < 0.3) & (kind == "dh")
    share = 0.25 if kind == "mgs" else 0.5
    a = np.zeros((SIZE + 1, SIZE + 1))
    for i, s, d in zip(range(1, SIZE + 1), first, second, strict=True):
        if doubled[i - 1]:
            s, d = s or d, d or s
        a[i, :i] = a[:i, i] = a[s, :i] / 2 + share * a[d, :i]
        a[i, i] = 2 if doubled[i - 1] else 1 + share * a[s, d]
    frame = pd.DataFrame({"id": np.arange(1, SIZE + 1), "sire": first})
    more = {"mgs": second} if kind == "mgs" else {"dam": second, "isDH": doubled}
    return frame.assign(**more).sample(frac=1, random_state=seed), a[1:, 1:]


def relationships(pedigree):
    at = pedigree.positions(np.arange(1, SIZE + 1))
    return pedigree.multiply(np.eye(len(pedigree)))[np.ix_(at, at)]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["dh", "mgs"])
def test_the_matrix_is_that_of_the_tabular_method(kind, seed):
    frame, a = drawn(kind, seed)
    pedigree = read_pedigree(Data(pedigree=frame)).pedigree
    at = pedigree.positions(np.arange(1, SIZE + 1))
    assert sorted(at) == list(np.flatnonzero(pedigree.listed))
    # Offspring of two doubled haploids keep a Mendelian variance of 1e-8.
    np.testing.assert_allclose(relationships(pedigree), a, atol=1e-7)
    np.testing.assert_allclose(pedigree.inbreeding[at], a.diagonal() - 1, atol=1e-14)
    root = pedigree.drop(np.eye(len(pedigree)))[at]
    np.testing.assert_allclose(root @ root.T, a, atol=1e-7)
    inverse = np.linalg.inv(pedigree.inverse().toarray())
    np.testing.assert_allclose(inverse[np.ix_(at, at)], a, atol=1e-6)

    keep = pedigree.listed & (np.random.default_rng(seed).random(len(pedigree)) < 0.3)
    smaller, position = pedigree.pruned(keep)
    kept = smaller.multiply(np.eye(len(smaller)))[np.ix_(position[keep], position[keep])]
    number = pedigree.ids[keep].astype(int) - 1
    np.testing.assert_allclose(kept, a[np.ix_(number, number)], atol=1e-7)


def test_the_inverse_and_determinant_for_doubled_haploids_and_their_offspring():
    frame = pd.DataFrame(
        {"id": range(1, 7), "sire": [0, 0, 1, 3, 0, 4], "dam": [0, 0, 2, 3, 3, 2]}
    ).assign(dh=[1, 0, 0, 1, 1, 0])
    a = np.array(
        [
            [2, 0, 1, 1, 1, 0.5],
            [0, 1, 0.5, 0.5, 0.5, 0.75],
            [1, 0.5, 1, 1, 1, 0.75],
            [1, 0.5, 1, 2, 1, 1.25],
            [1, 0.5, 1, 1, 2, 0.75],
            [0.5, 0.75, 0.75, 1.25, 0.75, 1.25],
        ]
    )
    pedigree = read_pedigree(Data(pedigree=frame)).pedigree
    np.testing.assert_allclose(pedigree.inverse().toarray(), np.linalg.inv(a), atol=1e-12)
    assert pedigree.logdet == pytest.approx(np.linalg.slogdet(a)[1], abs=1e-12)
    ignoring = pedigree.replace(inbreeding=False)
    assert ignoring.mendelian.tolist() == [2, 1, 0.5, 1, 1, 0.5]
    assert ignoring.replace(inbreeding=True).logdet == pedigree.logdet


def test_the_inverse_and_determinant_once_the_unlisted_dams_are_absorbed():
    frame, a = drawn("mgs", 0)
    pedigree = read_pedigree(Data(pedigree=frame)).pedigree
    at, dams = pedigree.positions(np.arange(1, SIZE + 1)), np.flatnonzero(~pedigree.listed)
    q = pedigree.inverse().toarray()
    across, among = q[np.ix_(at, dams)], q[np.ix_(dams, dams)]
    absorbed = q[np.ix_(at, at)] - across @ np.linalg.solve(among, across.T)
    np.testing.assert_allclose(absorbed, np.linalg.inv(a), atol=1e-12)
    logdet = pedigree.logdet + np.linalg.slogdet(among)[1]
    assert logdet == pytest.approx(np.linalg.slogdet(a)[1], abs=1e-10)


def model_of(frame):
    records = pd.DataFrame({"id": np.arange(1, SIZE + 1), "y": np.sin(np.arange(SIZE) ** 2)})
    return {"data": {"records": records, "pedigree": frame, "subject": "id"}, "model": MODEL}


@pytest.mark.parametrize("errors", [{}, {"wrong_parents": 0.3, "unknown_parents": 0.2}])
@pytest.mark.parametrize("kind", ["dh", "mgs"])
def test_what_is_written_is_read_back(tmp_path, kind, errors):
    frame, a = drawn(kind, 1)
    loaded = load_model(model_of(frame))
    records = read_records(loaded.data, loaded.model)
    design = DesignSpec.parse(errors)
    pedigree = as_read(as_recorded(records.pedigree, design, np.random.default_rng(0)))
    assert np.allclose(relationships(pedigree), a, atol=1e-7) == (not errors)
    assert pedigree.doubled.sum() == records.pedigree.doubled.sum()
    records = type(records)(records.frame, "id", None, pedigree)
    back = load_model(write_model_files(tmp_path, records, records.frame[["y"]], loaded.model))
    again = read_records(back.data, back.model)
    pd.testing.assert_frame_equal(again.pedigree.to_frame(), pedigree.to_frame())
    assert (again.pedigree.listed == pedigree.listed).all()
    assert f"Pedigree: {SIZE} animals" in again.describe()


@pytest.mark.slow
def test_unlisted_dams_get_no_breeding_value():
    found = remlbench.fit(model_of(drawn("mgs", 1)[0])).breeding_values()
    assert sorted(found["id"].astype(int)) == list(range(1, SIZE + 1))


def test_a_mark_that_is_neither_yes_nor_no_is_refused():
    frame = drawn("dh", 0)[0].assign(isDH="maybe")
    with pytest.raises(InputError, match=r"'isDH' holds 'maybe'\. Write 1"):
        read_pedigree(Data(pedigree=frame))


def test_days_to_heading_among_the_records_are_no_such_mark():
    frame = drawn("dh", 0)[0].drop(columns="isDH").assign(DH=range(60, 120), y=np.sin(range(60)))
    loaded = load_model({"data": {"records": frame, "subject": "id"}, "model": MODEL})
    assert not read_records(loaded.data, loaded.model).pedigree.doubled.any()
