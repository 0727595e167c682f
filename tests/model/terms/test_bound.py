"""Interactions, terms on some traits, random coefficients and classes, against V built by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

import remlbench
from remlbench import InputError, InputWarning

SITES = ["East", "North", "West"]
K2 = [[2.0, -0.4], [-0.4, 0.5]]
K3 = [[2.0, 1.0, 0.5], [1.0, 3.0, -0.5], [0.5, -0.5, 1.5]]
BY_SITE = {"form": "step", "over": "site"}


def trial(lines=25, seed=0):
    """Lines at three sites in two years, with traits `y` and `z` and a covariate."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(lines), SITES, [2019, 2020]])
    frame = index.to_frame(index=False, name=["line", "site", "year"])
    site, n = frame["site"].map(SITES.index).to_numpy(), len(frame)
    frame["x"] = rng.normal(size=n)
    line = frame["line"].to_numpy()
    slopes = rng.multivariate_normal([0, 0], K2, lines)[line]
    frame["y"] = rng.multivariate_normal([0, 0, 0], K3, lines)[line, site]
    frame["y"] += slopes[:, 0] + slopes[:, 1] * frame["x"] + rng.normal(size=n) * (1 + site / 2)
    frame["z"] = 0.3 * frame["y"] + rng.normal(size=lines)[line] + rng.normal(size=n)
    return frame


def fitted(frame, estimator="auto", settings=None, **model):
    return remlbench.fit({"data": {"records": frame}, "model": model}, estimator, **settings or {})


def same(column):
    values = np.asarray(column)
    return values[:, None] == values


def loglik(V, X, y):
    contrasts = null_space(X.T)
    density = multivariate_normal(cov=contrasts.T @ V @ contrasts).logpdf(y @ contrasts)
    return density - np.linalg.slogdet(X.T @ X)[1] / 2


def one_trait(V, frame):
    return loglik(V, np.ones((len(frame), 1)), frame["y"].to_numpy())


def matrix(fit, name, size):
    pairs = [[sorted((i + 1, j + 1)) for j in range(size)] for i in range(size)]
    return np.array([[fit.estimates[f"{name}.K[{i},{j}]"] for i, j in row] for row in pairs])


def test_an_interaction_has_a_level_for_each_combination():
    frame = trial()
    frame.loc[:2, "site"] = None
    fit = fitted(frame, random={"cell": {"by": "line : site"}})
    known = frame["site"].notna().to_numpy()
    cell = same(frame["line"]) & same(frame["site"].fillna("")) & np.outer(known, known)
    V = fit.estimates["cell"] * cell + fit.estimates["residual"] * np.eye(len(frame))
    assert fit.loglik == pytest.approx(one_trait(V, frame))
    assert {"0:North", "24:West"} <= set(fit.breeding_values()["id"])


def test_a_column_with_a_colon_in_its_name_comes_before_an_interaction():
    frame = trial().assign(**{"line:site": lambda f: f["line"] // 2})
    assert len(fitted(frame, random={"g": {"by": "line:site"}}).breeding_values()) == 13


def test_labels_that_hold_a_colon_stay_apart():
    frame = trial().assign(a=["p:q", "p"] * 75, b=["r", "q:r"] * 75)
    assert len(fitted(frame, random={"g": {"by": "a:b"}}).breeding_values()) == 2


@pytest.mark.parametrize(
    ("by", "doubt"), [(["line", "site"], "share no level"), (["line", "plot"], "numbered from")]
)
def test_a_list_of_unlike_columns_is_questioned(by, doubt):
    frame = trial().assign(plot=np.arange(150) % 4)
    with pytest.warns(InputWarning, match=f'{doubt}.*by = "{":".join(by)}"'):
        fitted(frame, random={"g": {"by": by}})


def test_a_list_of_columns_of_the_same_levels_is_not():
    frame = trial().assign(rival=lambda f: (f["line"] + f.index % 5 + 1) % 25)
    with warnings.catch_warnings(action="error"):
        fitted(frame, random={"g": {"by": ["line", "rival"]}})


def test_a_term_on_one_trait_leaves_the_other_alone():
    frame = trial(12)
    random = {"genetic": {"by": "line"}, "local": {"by": "line:site", "traits": ["y"]}}
    fit = fitted(frame, response=["z", "y"], random=random)
    found, n = fit.estimates, len(frame)
    V = np.kron(fit.covariance("genetic"), same(frame["line"]))
    V += np.kron(fit.covariance("residual"), np.eye(n))
    V[n:, n:] += found["local[y,y]"] * (same(frame["line"]) & same(frame["site"]))
    X, y = np.kron(np.eye(2), np.ones((n, 1))), np.append(frame["z"], frame["y"])
    assert fit.loglik == pytest.approx(loglik(V, X, y))
    assert [label for label in found if label.startswith("local")] == ["local[y,y]"]
    assert (found["phenotypic[z,z]"], found["phenotypic[y,y]"]) == pytest.approx((V[0, 0], V[n, n]))
    assert list(fit.breeding_values("local")) == ["id", "y"]


def test_only_the_traits_of_the_genetic_term_have_a_heritability():
    random = {"genetic": {"by": "line", "traits": "y"}}
    found = fitted(trial(), response=["z", "y"], random=random).estimates
    assert [label for label in found if label.startswith("h2")] == ["h2[y]"]
    assert found["h2[y]"] == pytest.approx(found["genetic[y,y]"] / found["phenotypic[y,y]"])


def test_a_covariate_is_needed_only_for_the_traits_of_its_term():
    frame = trial()
    frame.loc[:9, ["x", "y"]] = np.nan
    random = {"g": {"by": "line", "traits": ["y"], "effects": "1 + x"}}
    assert fitted(frame, response=["y", "z"], random=random).records == 290


@pytest.mark.parametrize("shift", [0, 2e7])
def test_random_slopes_are_in_the_units_of_their_column(shift):
    frame = trial()
    fit = fitted(frame.assign(x=frame["x"] + shift), random={"g": {"by": "line", "effects": "x"}})
    plain = fitted(frame, random={"g": {"by": "line", "effects": "1 + x"}})
    Z, K = np.column_stack([np.ones(len(frame)), frame["x"]]), matrix(plain, "g", 2)
    V = Z @ K @ Z.T * same(frame["line"]) + plain.estimates["residual"] * np.eye(len(frame))
    assert fit.loglik == pytest.approx(one_trait(V, frame), abs=1e-6)
    back = np.array([[1, -shift], [0, 1]])
    np.testing.assert_allclose(matrix(fit, "g", 2), back @ K @ back.T, rtol=1e-5)
    assert plain.estimates["g.K.cor[1,2]"] == pytest.approx(K[0, 1] / np.sqrt(K[0, 0] * K[1, 1]))
    assert plain.estimates["g.K.eigenvalue[1]"] == pytest.approx(np.linalg.eigvalsh(K)[1])
    assert not any(label.startswith(("h2", "phenotypic")) for label in fit.estimates)


def test_predicted_coefficients_are_the_conditional_means():
    frame = trial(10)
    fit = fitted(frame, random={"g": {"by": "line", "effects": "1 + x"}})
    Z, K = np.column_stack([np.ones(len(frame)), frame["x"]]), fit.covariance("g")
    assert list(K) == ["Intercept", "x"]
    V = Z @ K.to_numpy() @ Z.T * same(frame["line"]) + fit.estimates["residual"] * np.eye(len(Z))
    weighed = np.linalg.solve(V, frame["y"] - fit.fixed_effects()["estimate"][0])
    wanted = K.to_numpy() @ Z[:6].T @ weighed[:6]
    np.testing.assert_allclose(fit.breeding_values().set_index("id").loc["0"], wanted)


def test_sites_have_their_own_totals_and_heritabilities():
    frame = trial()
    genetic = {"by": "line", "effects": "0 + site"}
    fit = fitted(frame, random={"genetic": genetic}, residual={"variance": BY_SITE})
    found, K, site = fit.estimates, matrix(fit, "genetic", 3), frame["site"].map(SITES.index)
    errors = np.array([found[f"residual.variance[{name}]"] for name in SITES])
    V = K[np.ix_(site, site)] * same(frame["line"]) + np.diag(errors[site])
    assert fit.loglik == pytest.approx(one_trait(V, frame))
    totals = K.diagonal() + errors
    assert [found[f"phenotypic[{name}]"] for name in SITES] == pytest.approx(totals)
    assert [found[f"h2[{name}]"] for name in SITES] == pytest.approx(K.diagonal() / totals)
    assert all(0 < fit.se[f"h2[{name}]"] < 0.2 for name in SITES)
    assert fit.problem.loglik(found) == pytest.approx(fit.loglik)


def test_a_class_has_no_totals_for_a_trait_that_it_lacks():
    frame = trial()
    frame.loc[frame["site"] == "North", "z"] = np.nan
    model = {"random": {"genetic": {"by": "line"}}, "residual": {"variance": BY_SITE}}
    found = fitted(frame, response=["y", "z"], **model).estimates
    assert [label for label in found if "North" in label] == [
        "residual.variance[y,North]",
        "phenotypic[y,y,North]",
        "h2[y,North]",
    ]
    total = found["genetic[z,z]"] + found["residual.variance[z,West]"]
    assert found["phenotypic[z,z,West]"] == pytest.approx(total)


def test_numbered_classes_keep_their_coefficients_and_name_their_totals():
    residual = {"variance": {"form": "step", "over": "year"}}
    found = fitted(trial(), random={"genetic": {"by": "line"}}, residual=residual).estimates
    total = found["genetic"] + found["residual.variance[1]"]
    assert found["h2[year=2020]"] == pytest.approx(found["genetic"] / total)


def test_the_variance_of_one_level_can_be_held():
    variance = BY_SITE | {"coefficients": {"West": 1, "North": 7, "East": 2}}
    fit = fitted(trial(), residual={"variance": variance, "hold": ["variance[North]"]})
    assert (fit.estimates["residual.variance[North]"], fit.parameters) == (pytest.approx(7), 2)


def test_a_covariance_without_records_is_said_to_be_zero():
    frame = trial()
    frame = frame[frame["site"] != np.where(frame["line"] < 12, "East", "West")]
    fit = fitted(frame, random={"g": {"by": "line", "effects": "0 + site"}})
    assert fit.fixed_at_zero == fit.to_dict()["fixed_at_zero"] == ["g.K[1,3]"]
    assert (fit.estimates["g.K[1,3]"], fit.parameters) == (0, 6)


MODELS = {
    "interaction": {"random": {"g": {"by": "line"}, "local": {"by": "line:site"}}},
    "slopes": {"random": {"g": {"by": "line", "effects": "1 + x"}}},
    "sites": {"random": {"g": {"by": "line", "effects": "0 + site"}}},
    "classes": {"random": {"g": {"by": "line"}}, "residual": {"variance": BY_SITE}},
    "traits": {"response": ["y", "z"], "random": {"g": {"by": "line", "traits": ["z"]}}},
}
METHODS = ["ai", "nr", "fisher", "pc", "df", "em", "pxem"]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_likelihood_algorithm_finds_the_same_maximum(name):
    frame = trial(40)
    best = fitted(frame, **MODELS[name])
    for method in METHODS + ["pooled"] * (name == "traits"):
        fit = fitted(frame, method, **MODELS[name])
        close = 0.05 if method == "df" else 1e-3
        assert (method, fit.loglik) == (method, pytest.approx(best.loglik, abs=close))


def test_pooling_and_the_first_stage_keep_terms_to_their_traits():
    frame = trial(40).assign(w=lambda f: f["x"] + f["y"] / 4)
    random = {"g": {"by": "line"}, "local": {"by": "line:site", "traits": ["y", "w"]}}
    model = {"response": ["y", "z", "w"], "random": random}
    whole, pair = fitted(frame, **model), fitted(frame, response=["y", "w"], random=random)
    pooled = fitted(frame, "pooled", **model)
    assert pooled.estimates["local[y,w]"] == pytest.approx(pair.estimates["local[y,w]"], rel=1e-4)
    staged = fitted(frame, "nr", {"first_stage": True}, **model)
    assert staged.status != "unsupported" and staged.loglik <= whole.loglik + 1e-6
    assert staged.estimates.keys() == whole.estimates.keys()


@pytest.mark.parametrize("name", ["slopes", "classes", "traits"])
def test_the_variogram_declines_what_it_cannot_estimate(name):
    assert fitted(trial(), "variogram", **MODELS[name]).status == "unsupported"


def test_a_lower_rank_keeps_the_columns_and_a_start_may_give_part_of_k():
    fit = fitted(trial(), "auto", {"rank": 1, "start": {"g.K[2,2]": 9}}, **MODELS["sites"])
    assert fit.rank["g"] == 1 and fit.estimates["g.K.eigenvalue[2]"] == 0
    of_full_rank = fitted(trial(), **MODELS["sites"]).estimates
    assert np.isnan(fit.problem.loglik(of_full_rank))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ({"by": "line:sight"}, "no column 'sight'.*Did you mean 'site'"),
        ({"by": "line", "traits": ["yy"]}, "'yy' in 'traits' is not a response"),
        ({"by": "line", "traits": ["z", "y"], "covariance": [1, 2]}, "list 'traits' as y, z"),
        ({"by": "line", "effects": "1 + xx"}, "no column 'xx' .in 'effects' of the term 'g'"),
        ({"by": "line", "effects": "x + I(2 * x)"}, "'I.2 . x.' of 'effects' is zero, or a comb"),
        ({"by": "line", "effects": "0"}, "gives 0 columns"),
        ({"by": "line", "effects": "x | line"}, "^effects = "),
        ({"by": "line", "effects": "z"}, "'z' is the response"),
        ({"by": "line", "effects": "x", "variance": BY_SITE}, "'effects' cannot go with"),
        ({"by": "line", "variance": {"over": "site"}}, "must hold numbers"),
        ({"by": "line", "variance": BY_SITE | {"coefficients": {"East": 1}}}, "level 'North'"),
        ({"by": "line", "variance": BY_SITE | {"coefficients": {"east": 1}}}, "mean 'East'"),
    ],
)
def test_a_wrong_term_is_refused_with_its_cause(term, message):
    with pytest.raises(InputError, match=message):
        fitted(trial(5), response=["y", "z"], random={"g": term})


def test_combinations_are_not_in_a_pedigree():
    data = {"records": trial(5), "pedigree": pd.DataFrame({"id": [1, 2, 3], "sire": 4, "dam": 0})}
    with pytest.raises(InputError, match=r'by = "line", effects = "0 \+ C\(site\)"'):
        remlbench.fit(
            {"data": data, "model": {"random": {"g": {"by": "line:site", "pedigree": True}}}}
        )
