"""Column spaces against R's model.matrix: they agree, or a warning says how to write each."""

import random
import re
import shutil
import subprocess
import warnings
from collections import Counter
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import tomli_w
from populations import animal_model, half_sibs
from scipy.linalg import orth

import remlbench
from remlbench.cli import main
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.fixed import unlike_r
from remlbench.model.fixed.matrix import fixed_effects

N = 240
FACTORS = ["a", "b", "g", "factor(k)", "as.factor(k)", "factor(x > 3)", "`pen no`", "(z < 2)"]
COVARIATES = ["x", "z", "k", "log(x)", "I(x^2)", "poly(z, 2)"]
COMPARISONS = ["I(x > 3)", "I(k == 2)", "I(x > 2 & z < 4)", "I(!z > 3 | k != 1)"]
RARE = ["as.numeric(x > 3)", "I((x > 3) * z)", "I(k %in% c(1, 3))", "I(k %% 2)", "I(-x %/% 2)"]
RARE += ["bs(x, df = 4)", "bs(z, knots = c(2, 4), degree = 2)", "ns(x, 3)", "ns(z, knots = 3)"]
RARE += ["scale(x)", "scale(z, scale = F)", "scale(x, center = FALSE)", "I(x - mean(x))"]
RARE += ["poly(x, 2, raw = T)", "log(z, 2)", "log(x, base = 10)", "pmin(x, 3)", "pmax(x, z, 2)"]
RARE += ["ifelse(k > 1, x, 0)", "ifelse(k > 1, x > 3, FALSE)", "I(z > median(z))", "{x > 4}"]
RARE += ["factor(round(x / 3))", "as.integer(z - 3)", "ceiling(x)", "I(x / sd(x) - min(z))"]
RARE += ["sign(x - 3)", "tan(x / max(x))", "I(-x^2 + 2^-z)", "I(2 * (k %% 2) + 1)", "sqrt (x)"]
OPERATORS = [" + "] * 8 + [":"] * 5 + ["*"] * 3 + [" - ", " - ", "/", " %in% "]

IN_R = """
library(splines)
records <- read.csv("records.csv", check.names = FALSE)
out <- file("matrices.bin", "wb")
for (text in readLines("formulas.txt")) {
  X <- tryCatch(model.matrix(as.formula(paste("~", text)), records), error = function(e) NULL)
  writeBin(as.double(if (is.null(X)) -1 else c(ncol(X), X)), out)
}
close(out)
"""


def records():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(0.5, 6, N), "z": rng.uniform(0.5, 6, N)}).round(4)
    frame["a"], frame["b"] = rng.choice(list("pqr"), N), rng.choice(list("st"), N)
    frame["k"], frame["pen no"] = rng.integers(1, 4, N), rng.choice(list("uv"), N)
    # As g is a coarser a, some formulas that differ on other records agree on these.
    frame["g"] = np.where(frame["a"] == "p", "m", "n")
    return frame


FRAME = records()


def generated(count, seed):
    rng = random.Random(seed)

    def part(size):
        if size == 1:
            kinds = [FACTORS[:3], FACTORS, COVARIATES[:2], COVARIATES, COMPARISONS, RARE, "01"]
            text = rng.choice(rng.choices(kinds, [6, 3, 4, 2, 3, 2, 2])[0])
        else:
            left = rng.randrange(1, size)
            text = part(left) + rng.choice(OPERATORS) + part(size - left)
            text = rng.choices(["{}", "({})", "({})^2"], [12, 7, 1])[0].format(text)
        return rng.choices(["", "-", "+"], [60, 2, 1])[0] + text

    formulas = {}
    while len(formulas) < count:
        formulas[rng.choices(["{}", "0 + {}"], [6, 1])[0].format(part(rng.randint(1, 6)))] = None
    return list(formulas)


def matrices_of_r(formulas, folder):
    """None for a formula that R refuses."""
    FRAME.to_csv(folder / "records.csv", index=False)
    (folder / "formulas.txt").write_text("\n".join(formulas) + "\n")
    subprocess.run(["Rscript", "-"], input=IN_R, text=True, cwd=folder, check=True)
    with (folder / "matrices.bin").open("rb") as file:
        for _ in formulas:
            width = int(np.fromfile(file, count=1)[0])
            yield None if width < 0 else np.fromfile(file, count=width * N).reshape(width, N).T


def built(formula, frame=FRAME):
    """The columns, and the messages of the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fixed = fixed_effects(formula, frame.copy(), ["y"], np.arange(N), np.zeros(N, int))
    return fixed.matrix.toarray(), [str(warning.message) for warning in caught]


def same_span(first, second):
    def basis(matrix):
        lengths = np.linalg.norm(matrix, axis=0)
        return orth(matrix[:, lengths > 0] / lengths[lengths > 0], 1e-11)

    first, second = basis(first), basis(second)
    return first.shape == second.shape and np.allclose(first @ (first.T @ second), second, 0, 1e-4)


def verdict(formula, theirs):
    try:
        ours, messages = built(formula)
    except InputError as error:
        assert re.search(
            "lacks a term|is the intercept|to nest|inside I|nothing to est", str(error)
        )
        return "refused"
    if theirs is None:
        return "refused by R"
    if same_span(ours, theirs):
        assert not messages
        return "agrees"
    (message,) = messages
    assert re.search(r"model in R\. (R|In) ", message)
    spellings = re.search(r'Write "(.*)" for the model of R, or "(.*)" for', message).groups()
    for spelling, meant in zip(spellings, (theirs, ours), strict=True):
        columns, messages = built(spelling)
        assert same_span(columns, meant) and not messages, spelling
    return "warns"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_a_formula_spans_what_it_does_in_r_or_warns_or_is_refused(tmp_path):
    singly = [f"0 + {variable}" for variable in FACTORS + COVARIATES + COMPARISONS + RARE]
    formulas, counts = singly + generated(400, seed=0), Counter()
    for formula, theirs in zip(formulas, matrices_of_r(formulas, tmp_path), strict=True):
        try:
            counts[found := verdict(formula, theirs)] += 1
            assert formula not in singly or found in ("agrees", "warns")
        except AssertionError as error:
            error.add_note(formula)
            raise
    assert counts["agrees"] > 200 and counts["warns"] > 50


@pytest.mark.parametrize(
    ("formula", "reason", "theirs", "ours"),
    [
        ("I(x>3):z", "In I(x > 3):z, R takes a", "factor(x > 3):z", "as.numeric(x > 3):z"),
        ("x + (z - 1)", "R has no intercept.", "0 + x + z", "x + z"),
        ("a:(1 + x)", "R has no a.", "a:x", "a + a:x"),
        ("x %in% `pen no`", "R has no `pen no`.", "x:`pen no`", "`pen no` + `pen no`:x"),
        ("x + z + -z", "R also has z.", "x + z", "x"),
        ("a:x + a:b", "In a:b, R leaves out", "a:x + a:contrast(b)", "a + a:x + a:b"),
    ],
)
def test_the_warning_names_the_term_and_spells_both_models(formula, reason, theirs, ours):
    columns, (message,) = built(formula)
    assert reason in message and f'"{theirs}" for the model of R, or "{ours}" for' in message
    assert same_span(columns, built(ours)[0]) and not same_span(columns, built(theirs)[0])


def test_a_comparison_stays_a_number():
    x, z = FRAME["x"], FRAME["z"]
    assert same_span(built("I(x>3):z")[0], np.column_stack([np.ones(N), (x > 3) * z]))


@pytest.mark.parametrize("formula", ["I(x > 3)", "I(x > 3)*z", "a + b %in% a", "1 + a*x", ""])
def test_formulas_that_agree_on_any_records_are_quiet_at_no_cost(formula, monkeypatch):
    monkeypatch.delattr(unlike_r, "full_rank")
    assert not built(formula)[1]


def test_the_records_decide_whether_the_models_differ():
    assert built("w + I(x > 3):z", FRAME.assign(w=FRAME["z"] ** 2))[1]
    assert not built("w + I(x > 3):z", FRAME.assign(w=FRAME["z"] * 2))[1]


def test_a_comparison_of_an_undefined_value_warns_unless_it_is_guarded():
    columns, (message,) = built("I(log(x - 3) > 0)")
    assert "I(log(x - 3) > 0) compares a value that is undefined" in message
    for guarded in ("I(x > 3 & log(x - 3) > 0)", "I(x < 3 | log(x - 3) < 0)", "I(x > 4)"):
        same, messages = built(guarded)
        assert same_span(columns, same) and not messages


def test_each_fit_warns_once_whatever_the_number_of_traits():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(pen=np.arange(N) // 8, u=rng.normal(size=N), v=rng.normal(size=N))
    frame.loc[:20, "u"] = np.nan
    model = {"response": ["u", "v"], "fixed": "I(x>3):z", "random": {"pen": {"by": "pen"}}}
    for _ in range(2):
        with pytest.warns(InputWarning, match="another model in R") as caught:
            remlbench.fit({"data": {"records": frame}, "model": model})
        assert len(caught) == 1


@pytest.mark.slow
def test_a_study_warns_once_and_its_replicates_do_not_check_again(tmp_path, monkeypatch, capsys):
    checks, check = [], unlike_r._same_span
    monkeypatch.setattr(unlike_r, "_same_span", lambda *a: checks.append(a) or check(*a))
    monkeypatch.setattr("remlbench.reports.study_report", Mock())
    columns = {"x": {"mean": 3, "sd": 1}, "z": {"mean": 5, "sd": 1}}
    design, truth = half_sibs(10, 5, columns=columns, redraw=True), animal_model()
    study = {"replicates": 6, "design": design, "truth": truth, "model": {"fixed": "I(x>3):z"}}
    (tmp_path / "study.toml").write_text(tomli_w.dumps(study))
    out = str(tmp_path / "out")
    assert main(["run", str(tmp_path / "study.toml"), "-o", out, "--workers", "1"]) == 0
    assert capsys.readouterr().err.count("another model in R") == 1
    assert len(checks) == 1
