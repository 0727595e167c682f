"""Fixed effects against exact rational arithmetic, and against formulaic's own matrices."""

import math
import re
from fractions import Fraction

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from remlbench.model.errors import InputError
from remlbench.model.fixed import aliasing
from remlbench.model.fixed.coding import code
from remlbench.model.fixed.formula import parse
from remlbench.model.fixed.matrix import fixed_effects

pytestmark = pytest.mark.filterwarnings("ignore:.*another model in R")


def build(formula, frame):
    n = len(frame)
    return fixed_effects(formula, frame, ["y"], np.arange(n), np.zeros(n, int))


def exact_column(name, frame):
    """The column of X that a name stands for, such as `a[T.2]:I(x ** 2)`."""
    column = [Fraction(1)] * len(frame)
    for part in name.split(":") if name != "Intercept" else []:
        if level := re.fullmatch(r"(?:C\()?(\w+)\)?\[(?:T\.)?(.*)\]", part):
            values = [int(str(v) == level[2]) for v in frame[level[1]]]
        elif power := re.fullmatch(r"I\((\w+) \*\* (\d)\)", part):
            values = [Fraction(v) ** int(power[2]) for v in frame[power[1]].tolist()]
        else:
            values = map(Fraction, frame[part].tolist())
        column = [a * b for a, b in zip(column, values, strict=True)]
    return column


def exact_selection(columns):
    """Which columns the earlier ones do not explain, and log|X′X| of those."""
    gram = [[sum(a * b for a, b in zip(u, v, strict=True) if a) for v in columns] for u in columns]
    kept, logdet = [], 0.0
    for j, row in enumerate(gram):
        if row[j]:
            kept.append(j)
            logdet += math.log(row[j].numerator) - math.log(row[j].denominator)
            for later in gram[j + 1 :]:
                if share := later[j] / row[j]:
                    later[:] = [a - share * b for a, b in zip(later, row, strict=True)]
    return kept, logdet


def our_logdet(fixed):
    matrix = fixed.matrix.toarray()
    return np.linalg.slogdet(matrix.T @ matrix)[1] - fixed.logdet


def awkward(seed, n=48):
    rng = np.random.default_rng(seed)
    nested = rng.integers(0, 9, n)
    x = rng.integers(-20, 20, n) / 4
    return pd.DataFrame(
        {
            "a": rng.choice(list("pqr"), n),
            "b": rng.choice(list("stuv"), n, p=[0.5, 0.4, 0.05, 0.05]),
            "inner": pd.Categorical(nested),
            "outer": pd.Categorical(rng.permutation(9)[nested] // 3),
            "one": "k",
            "x": x,
            "twice": 2 * x + 3,
            "year": rng.integers(1995, 2004, n),
            "of_inner": rng.integers(1990, 2020, 9)[nested],
            "big": 2.0**20 + rng.integers(-64, 64, n) / 32,
            "still": 2.0**20,
        }
    )


TERMS = ["a", "b", "inner", "outer", "one", "x", "twice", "year", "I(year ** 2)", "I(year ** 3)"]
TERMS += ["of_inner", "big", "still", "a:b", "a:x", "b:year", "a:big", "outer:of_inner", "x:year"]


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 2**32), st.lists(st.sampled_from(TERMS), max_size=6), st.sampled_from("110"))
def test_aliasing_and_determinant_equal_exact_arithmetic(seed, terms, intercept):
    frame, formula = awkward(seed), " + ".join([intercept, *terms])
    names = code(parse(formula), frame, np.arange(len(frame))).names
    columns = [exact_column(name, frame) for name in names]
    kept, logdet = exact_selection(columns)
    fixed = build(formula, frame)
    assert fixed.names == [names[j] for j in kept]
    assert set(names) - set(fixed.names) <= set(fixed.aliased)
    assert our_logdet(fixed) == pytest.approx(logdet, abs=1e-6)
    if kept:
        x, transform = np.array(columns, dtype=float)[kept].T, fixed.transform.toarray()
        error = abs(x @ transform - fixed.matrix.toarray())
        assert (error <= 1e-13 * (1 + abs(x) @ abs(transform))).all()
        assert np.linalg.cond(fixed.matrix.toarray()) < 1e4


@pytest.mark.parametrize(
    "formula",
    ["a*C(year)", "a/x", "a:inner", "0 + a + b", "a + a:b", "(a + x + year)**2", "x:a + a:inner"],
)
def test_the_columns_span_what_formulaic_builds(formula):
    frame = awkward(1, 300)
    theirs = formulaic.model_matrix(formula, frame).to_numpy(dtype=float)
    ours = build(formula, frame).matrix.toarray()
    assert ours.shape[1] == np.linalg.matrix_rank(theirs)
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-8)


def test_columns_have_the_names_and_order_of_treatment_coding():
    frame = pd.DataFrame({"s": list("mfmfmfmf"), "t": [10, 10, 9, 9] * 2, "x": np.arange(8.0) ** 2})
    assert build("s:x + s*C(t)", frame).names == [
        *("Intercept", "s[T.m]", "C(t)[T.10]"),
        *("s[f]:x", "s[m]:x", "s[T.m]:C(t)[T.10]"),
    ]


def test_one_level_and_empty_cells_are_named_as_aliased():
    frame = pd.DataFrame({"one": "k", "a": list("ppqqpp"), "b": list("ssssuu")})
    assert build("one + a*b", frame).aliased == ["one", "a[T.q]:b[T.u]"]


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_a_covariate_in_other_units_is_aliased_though_the_file_rounded_it(scale):
    kg = np.random.default_rng(0).normal(50, 10, 200) * scale
    frame = pd.DataFrame({"kg": kg, "lb": [float(f"{v / 0.45359237:.10g}") for v in kg]})
    frame["a"] = ["p", "q"] * 100
    assert build("kg + lb + a", frame).aliased == ["lb"]


def test_an_age_that_is_the_difference_of_two_dates_is_aliased():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"born": 2000 + rng.random(100), "age": 1 + rng.random(100)})
    frame["date"] = frame["born"] + frame["age"]
    assert build("born + date + age", frame).aliased == ["age"]


@pytest.mark.parametrize("formula", ["x + I(x^2)", "a*x + a*I(x^2)", "a/x", "a:x", "0 + x + a"])
def test_a_mean_of_a_million_standard_deviations_costs_no_precision(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": 1e6 + rng.normal(size=60), "a": list("pqr") * 20})
    fixed = build(formula, frame)
    assert fixed.aliased == []
    logdet = exact_selection([exact_column(name, frame) for name in fixed.names])[1]
    # Squaring uses all but 12 digits of the machine's widest float.
    tolerance = max(1e13 * float(np.finfo(np.longdouble).eps), 1e-8) if "^" in formula else 1e-8
    assert our_logdet(fixed) == pytest.approx(logdet, abs=tolerance)


@pytest.mark.parametrize(
    ("seed", "formula"),
    [
        (185, "a:x + I(year ** 2) + a:b + of_inner + twice + I(year ** 3) + inner:big"),
        (212, "a + a:x + big + b:year + I(year ** 3) + x:year + I(big ** 2)"),
        (655, "0 + twice + inner:big + year + of_inner + b"),
    ],
)
def test_the_noise_of_one_column_does_not_alias_another(seed, formula):
    frame = awkward(seed)
    names = code(parse(formula), frame, np.arange(len(frame))).names
    kept, _ = exact_selection([exact_column(name, frame) for name in names])
    assert build(formula, frame).names == [names[j] for j in kept]


def test_calendar_years_to_the_fourth_power_are_not_aliased():
    frame = pd.DataFrame({"year": np.repeat(np.arange(1995, 2006), 3)})
    fixed = build("year + I(year^2) + I(year^3) + I(year^4)", frame)
    logdet = exact_selection([exact_column(name, frame) for name in fixed.names])[1]
    assert (fixed.aliased, our_logdet(fixed)) == ([], pytest.approx(logdet, abs=1e-5))


def test_each_trait_is_judged_on_its_own_rows_and_formula():
    frame = pd.DataFrame({"sex": list("ffffmmmm"), "x": np.arange(8.0) ** 2})
    observed = np.column_stack([np.ones(8), frame["sex"] == "f", np.ones(8)])
    row, trait = np.nonzero(observed)
    table = {"weight": "sex + x", "milk": "sex"}
    fixed = fixed_effects(table, frame, ["weight", "milk", "fat"], row, trait)
    assert fixed.names == ["Intercept", "sex[T.m]", "x", "Intercept", "Intercept"]
    assert (list(fixed.trait), fixed.aliased) == ([0, 0, 0, 1, 2], ["milk: sex"])
    x = np.column_stack([np.ones(8), frame["sex"] == "m", frame["x"], np.ones(8), np.ones(8)])
    x = x[row] * (trait[:, None] == fixed.trait)
    np.testing.assert_allclose(x @ fixed.transform, fixed.matrix.toarray(), atol=1e-14)


def test_thousands_of_nested_groups_with_their_own_slopes_stay_sparse():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(6_000), 8)
    frame = pd.DataFrame({"herd": group // 10, "group": group, "year": 2000 + rng.random(48_000)})
    fixed = build("C(herd) + C(group) + C(herd):year", frame)
    assert fixed.aliased == [f"C(group)[T.{10 * herd + 9}]" for herd in range(1, 600)]
    assert fixed.matrix.shape[1] == 6_600
    assert fixed.matrix.nnz < 5 * len(frame)


def test_more_fixed_effects_than_records_is_refused():
    with pytest.raises(InputError, match="4 records and 5 fixed effects"):
        build("C(a) + x", pd.DataFrame({"a": [1, 2, 3, 4], "x": [0.5, 1, 7, 2]}))


def test_factors_too_entangled_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr(aliasing, "MAX_FIXED_FILL", 1_000)
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 300, (5_000, 2)), columns=["a", "b"])
    with pytest.raises(InputError, match=r"too entangled.*random term"):
        build("C(a) + C(b)", frame)
