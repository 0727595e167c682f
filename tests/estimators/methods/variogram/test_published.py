"""The published form against Table B2, and against the paper's formulas written as loops."""

import json
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_herds import (
    ANIMAL,
    OVER_TIMES,
    Herd,
    design_of,
    expectation,
    positive_definite,
    problem_of,
    root_of_covariance,
    sibs,
)

from remlbench.estimators.methods.variogram.estimator import variogram
from remlbench.estimators.protocol import Unsupported
from remlbench.model.design import Design
from remlbench.model.read.model_files import load_model
from remlbench.model.read.records import read_records

BY_SIRE = OVER_TIMES | {"random": {"sire": {"by": "sire", "basis": "times"}}}


@pytest.mark.parametrize("case", ["table-b1-variogram", "table-b1-variogram-unbalanced"])
def test_reproduces_table_b2(shared, case):
    file = load_model(shared / "cases" / case / "model.toml")
    expected = json.loads((shared / "cases" / case / "expected.json").read_text())["estimates"]
    answer = variogram(problem_of(Design(read_records(file.data, file.model), file.model)))
    assert {k: answer.estimates[k] for k in expected} == pytest.approx(expected, abs=1e-4)


def test_follows_appendix_a_when_records_have_gaps():
    herd = sibs([3, 5, 4, 6, 2, 5])
    frame = herd.frame([0, 1, 2]).sample(frac=0.8, random_state=1)
    frame["sire"] = [herd.parents[i - 1][0] for i in frame["id"]]
    problem = problem_of(herd.design(frame, BY_SIRE))
    found = variogram(problem).covariances
    g, e = found["sire"], found["residual"]

    table = frame.pivot(index=["sire", "id"], columns="time", values="y")
    d = table.groupby("sire").mean() - table.mean()
    n = table.groupby("sire").count()
    for j, k in product(range(3), repeat=2):
        both = (table[j].notna() & table[k].notna()).groupby("sire").sum()
        s = (both > 0).sum()
        squares = d[j] ** 2 if j == k else (d[j] - d[k]) ** 2 / 2
        v1 = s / (s - 1) * (both * squares).sum() / both.sum()
        noise = both / n[j] * e[j, j] + both / n[k] * e[k, k] - 2 * both**2 / n[j] / n[k] * e[j, k]
        gamma = (g[j, j] + g[k, k] - 2 * g[j, k] + noise.sum() / both.sum()) / 2
        assert v1 == pytest.approx(g[j, j] + e[j, j] * s / both.sum() if j == k else gamma)


def test_the_covariance_within_families_is_unbiased_with_gaps():
    herd = sibs([3, 5, 4, 6])
    design = herd.design(herd.frame([1, 2, 3]).sample(frac=0.8, random_state=2), OVER_TIMES)
    g, e = positive_definite(3, 1), positive_definite(3, 2)
    found = expectation(variogram, design, root_of_covariance(herd, design, g, e))
    assert_allclose(found["residual"] + 0.75 * found["genetic"], e + 0.75 * g)


def selfed_lines(lines, generations, plants):
    parents, recorded = [], []
    for _ in range(lines):
        parents.append((0, 0))
        for _ in range(generations):
            parents.append((len(parents),) * 2)
        recorded += range(len(parents) + 1, len(parents) + 1 + plants)
        parents += [(len(parents),) * 2] * plants
    return Herd(parents, recorded)


@pytest.mark.parametrize(
    ("herd", "kind"),
    [
        (sibs([4] * 5), "5 sire families"),
        (sibs([4] * 5, per_dam=4), "5 full-sib families"),
        (Herd([p[::-1] for p in sibs([4] * 5).parents], sibs([4] * 5).recorded), "5 dam families"),
        (selfed_lines(5, generations=3, plants=4), "5 full-sib families"),
    ],
    ids=["half-sibs", "full-sibs", "open-pollinated", "inbred-lines"],
)
def test_converts_each_kind_of_balanced_family_without_bias(herd, kind):
    design = herd.design(herd.frame([1, 2]), OVER_TIMES)
    g, e = positive_definite(2, 1), positive_definite(2, 2)
    found = expectation(variogram, design, root_of_covariance(herd, design, g, e))
    assert_allclose(found["genetic"], g)
    assert_allclose(found["residual"], e)
    assert kind in variogram(problem_of(design)).message


def test_clones_share_all_of_the_genetic_variance():
    herd = Herd([(0, 0)] * 6, [1, 2, 3, 4, 5, 6] * 3)
    frame = herd.frame().rename(columns={"id": "clone"}).assign(id=range(1, 19))
    design = herd.design(frame, {"random": {"genetic": {"pedigree": True, "by": "clone"}}})
    found = expectation(variogram, design, root_of_covariance(herd, design, 0.7, 1.1, by="clone"))
    assert_allclose([found["genetic"].item(), found["residual"].item()], [0.7, 1.1])


def test_repeated_records_give_the_nested_analysis_of_variance():
    herd = sibs([3] * 4)
    model = {"random": {"genetic": {"pedigree": True}, "permanent": {}}}
    design = herd.design(herd.frame([1, 2, 3]).drop(columns="time"), model)
    found = expectation(variogram, design, root_of_covariance(herd, design, 0.7, 0.4, 1.1))
    assert_allclose(
        [found[k].item() for k in ("genetic", "permanent", "residual")], [0.7, 0.4, 1.1]
    )


def test_traits_of_different_sexes_covary_through_their_families_alone():
    herd = sibs([6] * 5)
    frame = herd.frame(traits="ab")
    frame.loc[::2, "a"] = frame.loc[1::2, "b"] = np.nan
    design = herd.design(frame, ANIMAL | {"response": ["a", "b"]})
    g, e = positive_definite(2, 1), np.diag([1.0, 2.0])
    found = expectation(variogram, design, root_of_covariance(herd, design, g, e))
    assert_allclose(found["genetic"], g)
    assert_allclose(found["residual"], e)


def test_a_phenotypic_analysis_gives_the_sample_covariance():
    frame = sibs([15]).frame([1, 2, 3], "ab")
    model = {"response": ["a", "b"], "residual": {"correlation": "ar1"}}
    answer = variogram(
        problem_of(design_of({"records": frame, "subject": "id", "time": "time"}, model))
    )
    wanted = frame.pivot(index="id", columns="time").cov().to_numpy()
    assert_allclose(answer.covariances["residual"], wanted)
    assert answer.estimates["residual[a@2,b@1]"] == pytest.approx(wanted[1, 3])


@pytest.mark.parametrize("form", ["published", "exact"])
def test_units_and_fixed_effects_do_not_matter(form):
    herd = sibs([5, 7, 4, 6, 8, 5])
    frame = herd.frame([1, 2], "abx")
    frame.loc[::7, "a"] = frame.loc[::5, "b"] = np.nan
    model = OVER_TIMES | {"response": ["a", "b"], "fixed": "x"}
    moved = frame.assign(a=1e-6 * frame.a, b=1e9 * (frame.b + 1e6 + 50 * frame.x + 9 * frame.time))
    plain, scaled = (
        variogram(problem_of(herd.design(f, model)), expectation=form) for f in (frame, moved)
    )
    units = np.repeat([1e-6, 1e9], 2)
    for name, matrix in plain.covariances.items():
        assert_allclose(scaled.covariances[name] / np.outer(units, units), matrix, atol=1e-6)


@pytest.mark.parametrize(
    ("herd", "model", "reason"),
    [
        (sibs([9]), ANIMAL, "two or more families"),
        (sibs([1] * 9), ANIMAL, "two or more subjects"),
        (sibs([4] * 3), {"random": ANIMAL["random"] | {"pen": {"by": "pen"}}}, "'pen' beside it"),
        (sibs([4] * 3), {"random": {"pen": {"by": "pen"}}}, "stay in one level"),
        (sibs([4] * 3), {"random": {"g": {"by": ["id", "pen"]}}}, "correlated effects"),
        (sibs([4] * 3), ANIMAL | {"weights": "w"}, 'expectation = "exact"'),
        (sibs([4] * 3), ANIMAL | {"residual": {"variance": {"over": "w", "degree": 1}}}, "on 'w'"),
    ],
)
def test_declines_with_the_reason(herd, model, reason):
    frame = herd.frame([1, 2])
    frame = frame.assign(
        pen=frame.index % 3 + 1, w=frame.index + 1.0 if "'w'" not in reason else frame.id
    )
    with pytest.raises(Unsupported, match=reason):
        variogram(problem_of(herd.design(frame, model)))
