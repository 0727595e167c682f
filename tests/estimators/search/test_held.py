"""Maxima with held labels, against models that have those values built in."""

import numpy as np
import pytest
from fitting import FOUND, refit, simulated, under
from populations import animal_model, half_sibs
from random_models import random_problem
from scipy import optimize

from remlbench import InputError

UNEQUAL = {"min": 4, "max": 14}


def traits(count, seed=1, genetic=0.3):
    G, E = (genetic * (0.4 + 0.6 * np.eye(count))).tolist(), (0.2 + 0.5 * np.eye(count)).tolist()
    design = half_sibs(40, UNEQUAL, traits=[*"abc"[:count]])
    return simulated(design, animal_model(G, E), seed=seed)[0]


def highest(problem, matrices, size, starts=3):
    """By a general optimiser, where `matrices` makes G and E from `size` free numbers."""

    def fall(x):
        point = problem.likelihood.at([*matrices(x)])
        return -point.loglik if point else 1e9

    rng = np.random.default_rng(0)
    origins = [np.full(size, 0.5) + 0.2 * k * rng.normal(size=size) for k in range(starts)]
    return -min(optimize.minimize(fall, x).fun for x in origins)


def square(x):
    L = np.array([[x[0], 0], [x[1], x[2]]])
    return L @ L.T


@pytest.mark.parametrize("h2", [0, 0.05, 0.9, 1])
@pytest.mark.parametrize("engine", ["spectral", "sparse"])
def test_a_held_heritability_leaves_only_the_scale_to_find(h2, engine):
    problem = traits(1)
    fit = refit(under(problem, hold={"h2": h2}), engine=engine)
    point = problem.likelihood.at([np.array([[h2]]) * 1.0, np.array([[1.0 - h2]])])
    assert fit.loglik == pytest.approx(point.scaled_loglik, abs=1e-4)
    assert fit.estimates["phenotypic"] == pytest.approx(point.best_scale, rel=1e-3)
    assert (fit.status, fit.parameters) == ("converged" if 0 < h2 < 1 else "boundary", 1)
    # With the ratio known, the variance is a scaled χ² on n − 1 degrees of freedom.
    wanted = point.best_scale * np.sqrt(2 / (fit.records - 1))
    assert fit.se["phenotypic"] == pytest.approx(wanted, rel=1e-3) and np.isnan(fit.se["h2"])


@pytest.mark.parametrize(
    ("r", "genetic"), [(-1, 0.3), (-0.9, 0.05), (0, 0.3), (0.99, 0.3), (1, 0.3)]
)
def test_a_held_correlation_even_where_a_variance_then_vanishes(r, genetic):
    problem = traits(2, genetic=genetic)
    fit = refit(under(problem, hold={"genetic.cor[a,b]": r}))

    def matrices(x):
        return np.outer(x[:2] ** 2, x[:2] ** 2) * [[1, r], [r, 1]], square(x[2:])

    assert fit.status in FOUND and fit.estimates["genetic.cor[a,b]"] == r
    assert fit.loglik == pytest.approx(highest(problem, matrices, 5), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("which", "value"), [(1, 0.05), (1, 1.0), (2, 0.0), (2, 0.7)])
def test_a_held_eigenvalue_even_where_it_meets_the_other(which, value):
    problem = traits(2)
    fit = refit(under(problem, hold={f"genetic.eigenvalue[{which}]": value}))

    def matrices(x):
        other = value * np.cos(x[0]) ** 2 if which == 1 else value + x[0] ** 2
        u = np.array([np.cos(x[1]), np.sin(x[1])])
        return value * np.outer(u, u) + other * (np.eye(2) - np.outer(u, u)), square(x[2:])

    assert fit.status in FOUND
    assert fit.loglik == pytest.approx(highest(problem, matrices, 5), abs=1e-3)


def test_a_variance_of_zero_takes_its_covariances_with_it():
    problem = traits(3)
    fit = refit(under(problem, hold={"genetic[b,b]": 0}))
    without = refit(under(problem, random={"genetic": {"pedigree": True, "traits": ["a", "c"]}}))
    assert fit.loglik == pytest.approx(without.loglik, abs=1e-5)
    assert fit.covariance("genetic")["b"].tolist() == [0, 0, 0]


def test_held_labels_go_with_a_term_s_own_held_elements():
    problem, term = traits(2), {"pedigree": True, "covariance": [[0.3, 0.1], [0.1, 0.5]]}
    both = term | {"hold": ["covariance[a,b]", "covariance[b,b]"]}
    wanted = refit(under(problem, random={"genetic": both}))
    one = {"genetic": term | {"hold": ["covariance[a,b]"]}}
    for model in ({"random": one}, {"hold": {"genetic[a,b]": 0.1, "genetic[b,b]": 0.5}}):
        fit = refit(under(problem, **{"hold": {"genetic[b,b]": 0.5}} | model))
        assert fit.loglik == pytest.approx(wanted.loglik, abs=1e-6)
        assert fit.se["genetic[a,a]"] == pytest.approx(wanted.se["genetic[a,a]"], rel=1e-3)


@pytest.mark.parametrize("theta", [0.05, 2.0])
def test_a_rate_of_decay_by_its_label_in_the_form_that_toml_gives(theta):
    truth = animal_model() | {"residual": {"correlation": "exp", "theta": 0.4, "covariance": 1}}
    problem = simulated(half_sibs(20, 5, times=[1, 2, 4]), truth)[0]
    wanted = refit(
        under(problem, residual={"correlation": "exp", "theta": theta, "hold": ["theta"]})
    )
    for hold in ({"residual": {"theta": theta}}, {"residual.cor[1,2]": np.exp(-theta)}):
        assert refit(under(problem, hold=hold)).loglik == pytest.approx(wanted.loglik, abs=1e-6)
    with pytest.raises(InputError, match=r"cannot hold residual.cor\[1,2\] = -0.2: the nearest"):
        refit(under(problem, hold={"residual.cor[1,2]": -0.2}))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 16))]
)
def test_a_label_of_any_model_held_at_its_truth_does_no_worse_than_the_truth(seed):
    problem, state = random_problem(seed, 40, balanced=True)
    true = {k: v for k, v in problem.design.quantities(state).items() if np.isfinite(v)}
    label = str(np.random.default_rng(seed).choice(list(true)))
    value = float(np.clip(true[label], *problem.design.ranges[label]))
    fit = refit(under(problem, hold={label: value}))
    assert not fit.out_of_space and fit.loglik >= problem.likelihood.at(state).loglik


@pytest.mark.parametrize(
    ("hold", "message"),
    [
        ({"h2[a]": 1.2}, "h2.a. cannot be held at 1.2: it lies from 0 to 1"),
        ({"genetic[a,a]": -1}, "is never negative"),
        ({"genetic.cor[b,a]": 0}, "no label .* Did you mean"),
        ({"genetic[a,a]": 2, "phenotypic[a,a]": 1}, "the nearest that this model allows"),
        ({"phenotypic[a,a]": 0}, "cannot hold"),
    ],
)
def test_an_impossible_value_is_a_clear_error(hold, message):
    with pytest.raises(InputError, match=message):
        refit(under(traits(2), hold=hold))


def test_an_estimator_that_does_not_hold_the_values_cannot_pass_for_one_that_does():
    problem = under(traits(1), hold={"h2": 0.05})
    assert refit(problem, "ai").status == refit(problem, "variogram").status == "unsupported"
    assert refit(problem, lambda _: {"genetic": 0.3, "residual": 0.7}).out_of_space
    assert not refit(problem, lambda _: {"genetic": 0.05, "residual": 0.95}).out_of_space
