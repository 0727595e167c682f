"""Each correlation and variance function: its formula, its derivatives, and recovery."""

import numpy as np
import pytest
from fitting import FOUND, refit, simulated
from populations import build, half_sibs

from remlbench import InputError
from remlbench.model.structures.process import CORRELATIONS
from remlbench.model.structures.variances import FORMS

T = np.array([1.0, 2, 3, 4, 5, 7, 8])
LAG = np.abs(T[:, None] - T)
SAFE = np.where(LAG > 0, LAG, 1e-4)


def box_cox_gap(kappa):
    return np.abs(T[:, None] ** kappa - T**kappa) / kappa


def completed(bands):
    """The correlations with these subdiagonals whose inverse is zero outside them."""
    order, C = len(bands), np.eye(len(T))
    for k, band in enumerate(bands, 1):
        C += np.diag(band, k) + np.diag(band, -k)
    for j in range(order + 1, len(T)):
        past = slice(j - order, j)
        C[j, : j - order] = C[: j - order, j] = C[j, past] @ np.linalg.solve(
            C[past, past], C[past, : j - order]
        )
    return C


def yule_walker(one, two):
    phi, series = np.linalg.solve([[1, one], [one, 1]], [one, two]), [1, one]
    while len(series) < 8:
        series.append(phi[0] * series[-1] + phi[1] * series[-2])
    return np.array(series)[LAG.astype(int)]


BAND = [0.6, 0.7, 0.5, 0.8, 0.4, 0.7]
CORRELATION_CASES = {
    "cs": ({"rho": 0.4}, 0.4 + 0.6 * (LAG == 0)),
    "ar1": ({"rho": 0.7}, 0.7**LAG),
    "ar1 negative": ({"rho": -0.5}, (-0.5) ** LAG),
    "exp": ({"theta": 0.3}, np.exp(-0.3 * LAG)),
    "exp tau": ({"theta": 0.8, "tau": 0.3}, 0.3 + 0.7 * np.exp(-0.8 * LAG)),
    "gau": ({"theta": 0.1}, np.exp(-0.1 * LAG**2)),
    "cauchy": ({"theta": 0.2}, 1 / (1 + 0.2 * LAG**2)),
    "sech": ({"theta": 0.4}, 1 / np.cosh(np.pi * 0.2 * LAG)),
    "uniform": ({"theta": 1.3}, np.sin(1.3 * SAFE) / (1.3 * SAFE)),
    "triangular": ({"theta": 1.1}, 2 * (1 - np.cos(1.1 * SAFE)) / (1.1 * SAFE) ** 2),
    "dex": ({"theta": 0.2, "kappa": 1.4}, np.exp(-0.2 * LAG**1.4)),
    "ar2": ({"rho": [0.6, 0.1]}, yule_walker(0.6, 0.1)),
    "ad": ({"rho": BAND}, completed([BAND])),
    "ad 2": ({"order": 2, "rho": BAND + [0.5] * 5}, completed([BAND, [0.5] * 5])),
    "sad": ({"rho": 0.6, "kappa": 0.5}, 0.6 ** box_cox_gap(0.5)),
    "sad 2": (
        {"order": 2, "rho": [0.6, 0.7], "kappa": [0.5, 0.6]},
        completed([0.6 ** box_cox_gap(0.5).diagonal(1), 0.7 ** box_cox_gap(0.6).diagonal(2)]),
    ),
}
WAVE = 2 * np.pi * T / 9
VARIANCE_CASES = {
    "polynomial": ({"coefficients": [1, 0.5, 0.1]}, 1 + 0.5 * T + 0.1 * T**2),
    "log-polynomial": ({"coefficients": [0.1, 0.3, -0.02]}, np.exp(0.1 + 0.3 * T - 0.02 * T**2)),
    "step": ({"breaks": [3, 6], "coefficients": [1, 3, 2]}, np.array([1, 1, 3, 3, 3, 2, 2])),
    "spline": (
        {"degree": 2, "breaks": [4], "coefficients": [1, 0.2, 0.1, -0.3]},
        1 + 0.2 * T + 0.1 * T**2 - 0.3 * np.maximum(T - 4, 0) ** 2,
    ),
    "trigonometric": (
        {"period": 9, "coefficients": [2, 0.7, -0.4]},
        2 + 0.7 * np.cos(WAVE) - 0.4 * np.sin(WAVE),
    ),
}
CASES = {
    name: ({"correlation": name.split()[0], "covariance": 2.0, **values}, 2 * matrix)
    for name, (values, matrix) in CORRELATION_CASES.items()
}
for form, (values, level) in VARIANCE_CASES.items():
    for of, sd in (("variance", np.sqrt(level)), ("sd", level)):
        term = {"correlation": "exp", "theta": 0.2, "variance": {"form": form, "of": of, **values}}
        CASES[f"{form} of {of}"] = term, np.outer(sd, sd) * np.exp(-0.2 * LAG)


def test_the_cases_cover_every_function():
    assert {name.split()[0] for name in CASES} == {*CORRELATIONS, *FORMS}


@pytest.mark.parametrize("name", CASES)
def test_formula_derivatives_and_recovery(name):
    term, matrix = CASES[name]
    truth = {"random": {"genetic": {"pedigree": True, **term}}, "residual": {"covariance": 0.5}}
    problem, labels = simulated(half_sibs(400, 10, times=T.tolist()), truth)
    found = [[labels[f"genetic[{min(s, t):g},{max(s, t):g}]"] for s in T] for t in T]
    np.testing.assert_allclose(found, matrix, atol=1e-6, rtol=1e-7)

    fit = refit(problem)
    own = [x for x in labels if x.startswith("genetic.") and "cor" not in x and "eigen" not in x]
    assert own and fit.status in FOUND and fit.loglik >= problem.loglik(labels)
    for label in [*own, "genetic[1,1]", "genetic[8,8]", "residual"]:
        assert abs(fit.estimates[label] - labels[label]) < 4.5 * fit.se[label], label
    assert fit.se["genetic[8,8]"] < 0.1 * labels["genetic[8,8]"]

    bound = problem.design.terms["genetic"]
    values, structure = bound.values(fit.state), bound.structure
    step = [np.random.default_rng(0).standard_normal(value.shape) for value in values]
    tangents, weights = [change[None] for change in step], np.cos(np.arange(len(T) ** 2))
    down, centre, up = (
        structure.at([v + h * c for v, c in zip(values, step, strict=True)], bound.all_pairs)
        for h in (-1e-6, 0, 1e-6)
    )
    slope = (up.entries - down.entries) / 2e-6
    np.testing.assert_allclose(centre.push(tangents).sum(axis=0), slope, rtol=1e-5, atol=1e-6)
    bend = (up.push(tangents) - down.push(tangents)).sum(axis=0) @ weights / 2e-6
    assert centre.curvature(weights, tangents).sum() == pytest.approx(bend, rel=1e-5, abs=1e-6)


def test_a_variance_function_of_degree_seven_in_months_keeps_its_digits():
    months = np.arange(19.0, 120, 4)
    sd = np.polynomial.Legendre([50, 10, -5, 3, 2, -2, 1, 1], domain=[19, 119])
    coefficients = sd.convert(kind=np.polynomial.Polynomial).coef.tolist()
    shape = {"of": "sd", "coefficients": coefficients}
    truth = {"residual": {"correlation": "dex", "theta": 0.1, "kappa": 0.6, "variance": shape}}
    problem, labels = simulated(half_sibs(50, 10, times=months.tolist()), truth)
    fit = refit(problem)
    assert [labels[f"residual.variance[{i}]"] for i in range(8)] == pytest.approx(
        coefficients, rel=1e-8
    )
    found = np.polynomial.Polynomial([fit.estimates[f"residual.variance[{i}]"] for i in range(8)])
    assert fit.status == "converged"
    assert found(69.0) ** 2 == pytest.approx(fit.estimates["residual[69,69]"], rel=1e-8)
    np.testing.assert_allclose(found(months), sd(months), rtol=0.1)


def test_several_traits_share_a_correlation_function_and_keep_their_own_variances():
    shape = {"coefficients": [[1, 0.5], [4, -0.2]]}
    term = {
        "correlation": "exp",
        "theta": 0.3,
        "covariance": [[1, 0.6], [0.6, 1]],
        "variance": shape,
    }
    problem, labels = simulated(
        half_sibs(100, 10, times=[1, 2, 4], traits=["a", "b"]), {"residual": term}
    )
    assert labels["residual[a@1,b@4]"] == pytest.approx(0.6 * np.sqrt(1.5 * 3.2) * np.exp(-0.9))
    fit = refit(problem)
    for label in ("residual[a@1,b@4]", "residual.variance[b,1]", "residual.theta"):
        assert abs(fit.estimates[label] - labels[label]) < 4 * fit.se[label]


def test_a_factor_structure_is_recovered():
    term = {
        "structure": "factor",
        "rank": 1,
        "loadings": [1, 0.8, -0.5, 0.3],
        "specific": [0.2, 0.5, 0.4, 1],
    }
    problem, labels = simulated(half_sibs(100, 10, traits=list("abcd")), {"residual": term})
    fit = refit(problem)
    assert (labels["residual[a,c]"], labels["residual.loading[c,1]"]) == pytest.approx((-0.5, -0.5))
    assert fit.parameters == 8
    for label in ("residual.loading[c,1]", "residual.specific[b]"):
        assert abs(fit.estimates[label] - labels[label]) < 4 * fit.se[label]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ({"correlation": "expo", "covariance": 1}, "Did you mean 'exp'"),
        ({"correlation": "exp", "covariance": 1}, "a value for 'theta' is missing"),
        ({"correlation": "exp", "covariance": 1, "rho": 0.5}, "has no 'rho'"),
        ({"correlation": "cs", "covariance": 1, "rho": 0.5, "tau": 0.1}, "has no 'tau'"),
        ({"correlation": "cs", "covariance": 1, "rho": -0.5}, "must lie between"),
        ({"correlation": "dex", "covariance": 1, "theta": 1, "kappa": 2.5}, "between 0 and 2"),
        ({"correlation": "ar2", "covariance": 1, "rho": [0.9, -0.5]}, "not positive definite"),
        ({"correlation": "ad", "covariance": 1, "rho": [0.5]}, "needs 6 value"),
        (
            {
                "correlation": "sad",
                "order": 2,
                "covariance": 1,
                "rho": [0.95, 0.1],
                "kappa": [1, 1],
            },
            "not positive definite",
        ),
        ({"variance": {"coefficients": [1, -0.5]}}, "negative at 8"),
        (
            {"variance": {"form": "step", "breaks": [20], "coefficients": [1, 1]}},
            "cannot determine",
        ),
        ({"basis": "legendre", "order": 9, "covariance": 1}, "as many distinct times"),
        ({"basis": "legendre", "order": 2, "covariance": [1, 2, 3]}, "must be 2 by 2"),
        ({"covariance": 1, "hold": ["covarience"]}, "Did you mean 'covariance'"),
    ],
)
def test_impossible_values_are_explained(term, message):
    with pytest.raises(InputError, match=f"the term 'own': .*{message}"):
        build(
            half_sibs(3, 3, times=T.tolist()),
            {"random": {"own": term}, "residual": {"covariance": 1}},
        )


@pytest.mark.slow
def test_the_hybrid_model_is_recovered_from_records_at_hundreds_of_ages():
    design = half_sibs(
        50, 10, times={"first": 60, "last": 660, "step": 120}, jitter=55, resolution=1
    )
    genetic = {"pedigree": True, "basis": "legendre", "order": 2, "covariance": [1.0, 0.3]}
    shape = {"of": "sd", "coefficients": [0.8, 0.001]}
    truth = {
        "random": {
            "genetic": genetic,
            "permanent": {"correlation": "exp", "theta": 0.002, "variance": shape},
        },
        "residual": {"variance": {"form": "step", "breaks": [360], "coefficients": [0.2, 0.4]}},
    }
    problem, labels = simulated(design, truth, fixed="time")
    fit = refit(problem)
    assert len(problem.design.times) > 600 and fit.status in FOUND
    for label in ("permanent.theta", "permanent.variance[1]", "residual.variance[1]"):
        assert abs(fit.estimates[label] - labels[label]) < 4 * fit.se[label] < 4 * labels[label]
