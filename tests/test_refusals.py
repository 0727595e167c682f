"""Faults that only a whole model or study shows end in one InputError, and soon."""

import numpy as np
import pandas as pd
import pytest

import remlbench
from remlbench import InputError
from remlbench.estimators.likelihood import memory


def model(ages, **keys):
    n = len(ages)
    rng = np.random.default_rng(0)
    records = pd.DataFrame({"id": 10 + np.arange(n) // 3, "age": ages, "y": rng.normal(size=n)})
    pedigree = pd.DataFrame({"id": records["id"], "sire": 1 + records["id"] % 4, "dam": 0})
    data = {"records": records, "pedigree": pedigree, "subject": "id", "time": "age"}
    return {"data": data, "model": keys}


def study(covariance=((1, 0), (0, 1)), **keys):
    return {
        "seed": 1,
        "replicates": 2,
        "design": {
            "pedigree": {"kind": "half-sib", "sires": 5, "progeny": 3},
            "traits": ["a", "b"],
        },
        "truth": {
            "random": {"genetic": {"pedigree": True, "covariance": [list(r) for r in covariance]}},
            "residual": {"covariance": [[1, 0], [0, 1]]},
        },
        "estimators": {"auto": {}},
        **keys,
    }


@pytest.mark.parametrize("residual", [{"correlation": "exp"}, {"basis": "times"}])
def test_two_records_at_one_time_under_a_correlated_residual(residual):
    with pytest.raises(InputError, match="subject '19' has 2 records at time 2"):
        remlbench.fit(model([1, 2, 3] * 9 + [1, 2, 2], residual=residual))


def test_two_records_at_one_time_are_fine_under_a_plain_residual():
    fitted = remlbench.fit(model([1, 2, 3] * 9 + [1, 2, 2], random={"p": {"correlation": "exp"}}))
    assert fitted.records == 30


@pytest.mark.parametrize("first", [0, -1])
def test_times_at_or_below_zero_under_sad(first):
    with pytest.raises(InputError, match=r"sad.*zero"):
        remlbench.fit(model([first, 2, 3] * 10, residual={"correlation": "sad"}))


def test_more_fixed_effects_than_records():
    with pytest.raises(InputError, match="more records than fixed effects"):
        remlbench.fit(model([1, 2, 3] * 4, fixed="C(id) * C(age)"))


def test_an_unknown_estimator_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'variogram'"):
        remlbench.fit(model([1, 2, 3] * 4), "varigram")


def test_a_genetic_process_on_thousands_of_times_suggests_a_basis_or_binning():
    genetic = {"pedigree": True, "correlation": "exp"}
    with pytest.raises(InputError, match=r"(?i)basis.*bin|bin.*basis"):
        remlbench.fit(model(np.arange(1, 3001), random={"genetic": genetic}))


def test_a_truth_that_is_not_positive_semi_definite():
    with pytest.raises(InputError, match=r"genetic.*positive semi-definite"):
        remlbench.run(study(covariance=((1, 2), (2, 1))), workers=1)


def test_an_enormous_grid():
    sizes = list(range(2, 1002))
    grid = {"design.pedigree.sires": sizes, "design.pedigree.progeny": sizes}
    with pytest.raises(InputError, match="1,000,000 scenarios"):
        remlbench.run(study(grid=grid), workers=1)


def test_a_factorisation_that_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda: 1000.0)
    with pytest.raises(InputError, match=r"GB of memory.*'rank'"):
        remlbench.fit(model([1, 2, 3] * 20, random={"g": {"pedigree": True}}), engine="sparse")
