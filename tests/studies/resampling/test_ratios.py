"""Likelihood-ratio tests: which distribution each gets, and that it is the right one."""

import numpy as np
import pytest
from fitting import refit, simulated, under
from populations import animal_model, half_sibs
from scipy import stats

import remlbench
from remlbench import InputError
from remlbench.estimators.uncertainty.nesting import nested
from remlbench.estimators.uncertainty.null_laws import Law, law_of_held

GENETIC = {"pedigree": True}


def problem_of(traits=1, times=None, sires=40):
    truth = animal_model((0.2 + 0.3 * np.eye(traits)).tolist(), np.eye(traits).tolist())
    design = half_sibs(
        sires, 8, traits=[*"abc"[:traits]], times=times, columns={"pen": {"levels": 9}}
    )
    return simulated(design, truth)[0]


def test_a_variance_of_zero_gets_half_the_tail_and_an_inner_value_all_of_it():
    fit = refit(problem_of())
    null = refit(under(fit.problem, random={}))
    for label in ("genetic", "h2"):
        test = fit.test({label: 0})
        assert test.statistic == pytest.approx(2 * (fit.loglik - null.loglik), abs=1e-6)
        assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    test = fit.test({"h2": fit.intervals("h2")["h2"][1]})
    assert test.p_value == pytest.approx(0.05, abs=1e-4)
    assert [own["hypothesis"] for own in fit.to_dict()["tests"]][:2] == ["genetic = 0", "h2 = 0"]


def test_an_estimate_of_zero_is_no_evidence():
    fits = (refit(simulated(half_sibs(10, 5), animal_model(0, 1), seed=k)[0]) for k in range(20))
    test = next(fit for fit in fits if fit.boundary).test({"genetic": 0})
    assert (test.statistic, test.p_value) == (0, 1)


@pytest.mark.parametrize(
    ("term", "held", "law"),
    [
        ({}, {"genetic.cor[a,b]": 0}, Law(1)),
        ({}, {"genetic.cor[a,b]": 0.5, "h2[c]": 0.2}, Law(2)),
        ({}, {"genetic[a,a]": 1, "residual[a,a]": 1, "h2[a]": 0.5}, Law(2)),
        ({}, {"genetic[a,a]": 0}, Law(3, edge=True)),
        ({}, {"genetic.cor[a,b]": 1}, Law(2, edge=True)),
        ({"structure": "diagonal"}, {"h2[a]": 0, "h2[b]": 0.3}, Law(2, edge=True)),
        ({"structure": "diagonal"}, {"h2[a]": 0, "h2[b]": 0}, None),
        ({}, {"genetic.eigenvalue[2]": 0}, None),
        ({"rank": 2}, {"genetic[a,a]": 0}, None),
    ],
)
def test_the_law_of_held_values(term, held, law):
    assert law_of_held(refit(under(problem_of(3), random={"genetic": GENETIC | term})), held) == law


def test_a_process_that_vanishes_with_its_variance_has_no_law():
    fit = refit(
        under(problem_of(times=[1, 2, 4]), random={"genetic": GENETIC | {"correlation": "exp"}})
    )
    assert law_of_held(fit, {"genetic[1,1]": 0}) is law_of_held(fit, {"genetic.theta": 0}) is None


LINE, CURVE = ({"basis": "legendre", "order": order} for order in (2, 3))
NOT_NESTED = "not nested"


@pytest.mark.parametrize(
    ("traits", "small", "large", "law"),
    [
        (1, {}, {"g": {}}, Law(1, edge=True)),
        (1, {"g": {}}, {"renamed": {}, "pen": {"by": "pen"}}, Law(1, edge=True)),
        (1, {}, {"g": {}, "pen": {"by": "pen"}}, None),
        (1, {"g": {}}, {"g": LINE}, Law(2, edge=True)),
        (1, {"g": LINE}, {"g": CURVE}, Law(3, edge=True)),
        (1, {"g": {}}, {"g": CURVE}, None),
        (1, {"g": LINE | {"structure": "diagonal"}}, {"g": LINE}, Law(1)),
        (1, {"g": {}}, {"g": {"variance": {"degree": 2}}}, Law(2)),
        (1, {"g": {}}, {"g": {"correlation": "exp"}}, None),
        (1, {"g": {"correlation": "exp"}}, {"g": {"correlation": "dex"}}, Law(1)),
        (1, {"g": {"correlation": "exp"}}, {"g": LINE}, NOT_NESTED),
        (1, {"g": {"correlation": "cauchy"}}, {"g": {"correlation": "dex"}}, NOT_NESTED),
        (1, {"pen": {"by": "pen"}}, {"g": LINE}, NOT_NESTED),
        (2, {"g": {"structure": "diagonal"}}, {"g": {}}, Law(1)),
        (2, {"g": {"traits": ["a"]}}, {"g": {}}, Law(2, edge=True)),
        (2, {"g": {"rank": 1}}, {"g": {}}, None),
        (2, {}, {"g": {}}, None),
        (3, {"g": {"structure": "diagonal"}}, {"g": {"rank": 2}}, NOT_NESTED),
    ],
)
def test_the_law_of_nested_models(traits, small, large, law):
    problem = problem_of(traits, [1, 2, 3, 5] if traits == 1 else None, sires=15)
    terms = [{k: t if "by" in t else GENETIC | t for k, t in own.items()} for own in (small, large)]
    fits = [refit(under(problem, random=own), max_iterations=1) for own in terms]
    assert nested(*fits) == ((False, None) if law == NOT_NESTED else (True, law))
    assert not nested(*fits[::-1])[0]


def test_compare_tests_each_model_against_the_largest_within_it():
    problem = problem_of(2)
    forms = {
        "none": {},
        "apart": {"g": GENETIC | {"structure": "diagonal"}},
        "full": {"g": GENETIC},
    }
    fits = {name: refit(under(problem, random=random)) for name, random in forms.items()}
    table = remlbench.compare(fits).set_index("model")
    assert table["null"].tolist()[1:] == ["none", "apart"] and table["p_value"][:2].isna().all()
    assert table.loc["full", "p_value"] == pytest.approx(fits["full"].test({"g[a,b]": 0}).p_value)
    assert remlbench.compare(list(fits.values())[:2], replicates=19)["p_value"][1] == 0.05
    with pytest.warns(remlbench.InputWarning, match="differ in their fixed effects"):
        other = refit(under(problem, fixed="pen", random={}))
        assert remlbench.compare([other, fits["full"]])["null"].isna().all()


def test_a_whole_matrix_is_tested_by_simulation_and_a_plain_null_stops_early():
    truth = animal_model(0, [1, 1])
    fit = refit(simulated(half_sibs(20, 5, traits=["a", "b"]), truth, seed=2)[0])
    test = fit.test({"genetic": 0})
    assert test.statistic == pytest.approx(
        2 * (fit.loglik - refit(under(fit.problem, random={})).loglik)
    )
    assert test.distribution.startswith("simulated") and test.p_value == 10 / test.replicates


@pytest.mark.parametrize(
    ("held", "message"),
    [
        ({}, "one or more"),
        ({"h2[a]": 2}, "lies from 0 to 1"),
        ({"genetic[a,b]": 0}, "the model fixes"),
    ],
)
def test_a_wrong_hypothesis_is_named(held, message):
    fit = refit(under(problem_of(2), random={"genetic": GENETIC | {"structure": "diagonal"}}))
    with pytest.raises(InputError, match=message):
        fit.test(held)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("G", "held"),
    [
        ([[0.5, 0], [0, 0]], {"genetic[b,b]": 0}),
        ([[0.5, 0.5], [0.5, 0.5]], {"genetic.cor[a,b]": 1}),
    ],
)
def test_the_mixtures_of_two_traits_have_their_size(G, held):
    study = {"design": half_sibs(200, 10, traits=["a", "b"]), "truth": animal_model(G, [1, 1])}
    p = remlbench.run(study | {"replicates": 300, "tests": {"t": held}}, workers=1)["p_value"]
    for level in (0.05, 0.3):
        assert stats.binomtest(int((p <= level).sum()), int(p.count()), level).pvalue > 0.001
    assert p.count() == 300
