"""What a formula may hold, and what it may not."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from remlbench.model.errors import InputError
from remlbench.model.fixed.matrix import fixed_effects

X = np.linspace(1, 5, 30) ** 1.5
ODD_NAMES = ["class", "birth.wt", "weight.1", "âge", "305d", "live weight", "a^b", "pi"]
FRAME = pd.DataFrame({"x": X, "a": list("pqr") * 10} | dict.fromkeys(ODD_NAMES, X))


def build(formula):
    return fixed_effects(formula, FRAME, ["y"], np.arange(30), np.zeros(30, int))


def columns(formula):
    fixed = build(f"0 + {formula}")
    return fixed.matrix.toarray() @ np.linalg.inv(fixed.transform.toarray())


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("log(x)", np.log(X)),
        ("np.sqrt(x + 1)", np.sqrt(X + 1)),
        ("I(1 + x^(1/2))", 1 + np.sqrt(X)),
        ("{x**2 / 4}", X**2 / 4),
        ("sin(2 * pi * x / 12)", np.sin(2 * np.pi * X / 12)),
        ("as.numeric(x > 4)", X > 4),
        ("I(1 * (x > 2 & !x > 8 | x == 1))", (X > 2) & (X <= 8) | (X == 1)),
        ("I(x %% 2 + x %/% 2)", X % 2 + X // 2),
        ("log(x, 3)", np.log(X) / np.log(3)),
        ("as.factor(C(a))", np.eye(3)[np.arange(30) % 3]),
        ("contrast(a)", np.eye(3)[np.arange(30) % 3, 1:]),
        ("center(x)", X - X.mean()),
        ("scale(x)", (X - X.mean()) / X.std(ddof=1)),
        ("poly(x, 2, raw=TRUE)", np.column_stack([X, X**2])),
        ("factor(x // 6)", np.column_stack([X < 6, X >= 6])),
        *((f"log(`{name}`)", np.log(X)) for name in ODD_NAMES),
        *((f"`{name}`", X) for name in ODD_NAMES),
        *((f"log({name})", np.log(X)) for name in ODD_NAMES[:5]),
    ],
)
def test_functions_arithmetic_and_odd_column_names(formula, expected):
    np.testing.assert_allclose(columns(formula), expected.reshape(30, -1), atol=1e-12)


def test_poly_is_orthonormal_with_positive_leading_coefficients():
    q, r = np.linalg.qr(X[:, None] ** np.arange(4))
    np.testing.assert_allclose(
        columns("poly(x, 3)"), (q * np.sign(r.diagonal()))[:, 1:], atol=1e-12
    )


def test_bs_gives_cubic_b_splines_without_the_first():
    knots = [X[0]] * 4 + [4.0, 7.0] + [X[-1]] * 4
    expected = BSpline.design_matrix(X, knots, 3).toarray()[:, 1:]
    np.testing.assert_allclose(columns("bs(x, knots=[4, 7])"), expected, atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').mkdir('made')",
        "I(open('made', 'w'))",
        "I(x.to_csv('made'))",
        "np.save('made', x)",
        "I(x.values)",
        "I(x.__class__)",
        "I(log(x).real)",
        "I(x[0])",
        "I((lambda: x)())",
        "I([v for v in x])",
        "{eval('x')}",
        "log(x, out=x)",
    ],
)
def test_a_formula_cannot_import_open_files_or_reach_attributes(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        build(formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "what follows the '~'"),
        ("x + (1 | a)", r"\[model.random.NAME\]"),
        ("x + x^2", r"inside I\(\)"),
        ("2:x", r"inside I\(\)"),
        ("lgo(x)", "Did you mean 'log'"),
        ("birth.w", "Did you mean 'birth.wt'"),
        ("live weight", "backticks"),
        ("log(x - 1)", "undefined or too large for 1 of the records, as where x = 1"),
        ("c(a)", "Did you mean 'C'"),
        ("x > 3", r"as in factor\(age > 30\)"),
        ("I(a == 'p')", "text in quotes"),
        ("I(2 * x %% 3)", "add brackets to say what %% divides"),
        ("I(1 + x %in% c(2, 3))", "on the left of %in%"),
        ("interaction(a, x)", "Write a:b"),
        ("scale(x, center = 1)", "TRUE or FALSE"),
        ("ns(x, knots = 40)", "every knot must lie between"),
        ("log(x) log(`live weight`)", r"between `log\(x\)` and `log\(live weight\)`"),
        ("log(a)", "'a' holds text"),
        ("C(a, contr.sum)", "always by treatment"),
        ("poly(x, 1e9)", "whole number up to"),
        ("I(x * 9**9**9**9)", "undefined or too large"),
        ("(x + a)**1000", "whole number up to"),
        ("*".join(f"v{k}" for k in range(40)), "more than 2,000 terms"),
        ("(" * 3000 + "x" + ")" * 2999, "cannot read it"),
        ({"yy": "x"}, "'yy' is not a response. Did you mean 'y'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_faulty_formula_gets_its_cure(formula, message):
    with pytest.raises(InputError, match=message):
        build(formula)


PIECES = [*"xa()+-*/:^,.`{}[]'\"=%0 ", "1", "2", "C(", "I(", "poly(", "bs(", "log(", " %in% ", "**"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*another model in R")
@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | st.text(max_size=12))
def test_any_text_is_a_formula_or_an_input_error(formula):
    with contextlib.suppress(InputError):
        assert np.isfinite(build(formula).matrix.data).all()
