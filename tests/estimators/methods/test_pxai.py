"""The hybrid of PX-EM and average information."""

import pytest
from fitting import FOUND, logliks, refit
from known_problems import KNOWN, fresh

from remlbench.estimators.methods import pxai


@pytest.mark.parametrize(
    "name",
    [k for k, own in KNOWN.items() if own.feature in ("gaps", "markers", "a singular matrix")],
)
def test_it_reaches_the_known_maximum(name):
    fit = refit(fresh(name), "pxai")
    assert fit.status in FOUND
    assert fit.loglik == pytest.approx(KNOWN[name].maximum.loglik, abs=1e-4)


def test_its_first_three_steps_are_those_of_pxem_and_the_next_is_not():
    problem = fresh("two traits, a fifth missing")
    ours, plain = (
        logliks(refit(problem, m, start="poor", max_iterations=4)) for m in ("pxai", "pxem")
    )
    assert ours[:4] == pytest.approx(plain[:4], abs=1e-9)
    assert abs(ours[4] - plain[4]) > 1e-3


@pytest.mark.parametrize(
    ("name", "later"),
    [("a model of one principal component", [10]), ("three in full-sib families", [])],
)
def test_every_tenth_step_is_by_pxem_only_at_a_reduced_rank(name, later, monkeypatch):
    steps, expand = [], pxai._expand
    monkeypatch.setattr(
        pxai, "_expand", lambda s, e: (steps.append(s.iterations + 1), expand(s, e))[1]
    )
    fit = refit(
        fresh(name), "pxai", start=1e4, max_iterations=12, scale="log-cholesky", step="marquardt"
    )
    assert fit.iterations > 10
    assert steps == [1, 2, 3, *later]
