"""The covariances of simulated records equal a V that is built here from the truth's formulas."""

import numpy as np
import pandas as pd
import pytest
from populations import animal_model, build, draws, half_sibs, random_mating, related, same
from random_relationships import dominance, genomic, single_step
from scipy import stats

from remlbench.model.errors import InputError

REPLICATES = 4000
INBRED = random_mating(generations=4, size=4, sires=1, dams=2, record_founders=True)
G = np.array([[1.0, 0.6], [0.6, 2.0]])
E = np.array([[0.5, -0.2], [-0.2, 0.3]])


def matches(y, v):
    """Whitened by V, the second moments are those of independent unit normals."""
    z = np.linalg.solve(np.linalg.cholesky(v), y.T)
    n, count = z.shape
    excess = (z @ z.T / count - np.eye(n)) * np.sqrt(count / (1 + np.eye(n)))
    scores = excess[np.triu_indices(n)]
    overall = stats.chi2.sf((scores**2).sum(), len(scores)) > 1e-4
    return overall and np.abs(scores).max() < stats.norm.isf(1e-5 / len(scores))


def sample(design, truth, **keys):
    replicates = draws(build(design, truth, **keys)[0], REPLICATES)
    records = replicates[0].records
    assert all(replicate.records is records for replicate in replicates)
    seen = ~np.isnan(replicates[0].values.ravel())
    return records, np.array([r.values.ravel()[seen] for r in replicates]), np.ix_(seen, seen)


@pytest.mark.parametrize(
    "pedigree",
    [
        {"kind": "half-sib", "sires": 3, "progeny": [2, 5, 1]},
        {"kind": "full-sib", "sires": 2, "dams": [1, 3], "progeny": 3, "record_founders": True},
        {"kind": "lines", "lines": 3, "progeny": 3, "generations": 4},
        {"kind": "lines", "lines": 3, "progeny": 3, "generations": 4, "mating": "sib"},
        random_mating(generations=3, size=6, sires=2, dams=3, overlap=2),
        INBRED,
    ],
)
def test_breeding_values_have_the_relationships_of_the_pedigree(pedigree):
    records, y, _ = sample({"pedigree": pedigree}, animal_model(1.0, 0.1))
    assert matches(y, related(records) + 0.1 * np.eye(y.shape[1]))


def test_the_comparison_notices_mendelian_sampling_that_ignores_inbreeding():
    records, y, _ = sample({"pedigree": INBRED, "inbreeding": False}, animal_model(1.0, 0.1))
    n = y.shape[1]
    assert matches(y, related(records) + 0.1 * np.eye(n))
    assert not matches(y, records.pedigree.multiply(np.eye(n)) + 0.1 * np.eye(n))


@pytest.mark.parametrize(
    ("term", "matrix"),
    [
        ({"covariance": G.tolist()}, G),
        ({"covariance": [1, 2], "structure": "diagonal"}, np.diag([1, 2])),
        ({"covariance": [[1, 2], [2, 4]], "rank": 1}, [[1, 2], [2, 4]]),
        (
            {"structure": "factor", "rank": 1, "loadings": [1, 0.5], "specific": [0.2, 0.4]},
            [[1.2, 0.5], [0.5, 0.65]],
        ),
    ],
)
def test_several_traits_with_gaps(term, matrix):
    truth = {"random": {"g": {"pedigree": True, **term}}, "residual": {"covariance": E.tolist()}}
    records, y, seen = sample({"pedigree": INBRED, "traits": ["a", "b"], "missing": 0.3}, truth)
    v = np.kron(related(records), matrix) + np.kron(same(records, "id"), E)
    assert matches(y, v[seen])


def test_maternal_and_litter_effects():
    truth = animal_model(
        maternal={"by": "dam", "covariance": 0.5}, litter={"by": "litter", "covariance": 0.3}
    )
    truth["random"]["genetic"] = {"pedigree": True, "by": ["id", "dam"], "covariance": G.tolist()}
    records, y, _ = sample({"pedigree": INBRED | {"overlap": 2}}, truth)
    cross = related(records, "id", "dam")
    v = related(records) + 2 * related(records, "dam") + 0.6 * (cross + cross.T)
    v += 0.5 * same(records, "dam") + 0.3 * same(records, "litter") + 0.6 * same(records, "id")
    assert matches(y, v)


def test_a_sire_model_with_weights():
    truth = {"random": {"sire": {"by": "sire", "covariance": 1}}, "residual": {"covariance": 2}}
    design = half_sibs(3, 4, columns={"w": {"range": [0.2, 5]}})
    records, y, _ = sample(design, truth, model={"weights": "w"})
    assert matches(y, same(records, "sire") + np.diag(2 / records.frame["w"]))


def test_clones_share_their_genotype_and_not_their_residual():
    records, y, _ = sample(half_sibs(2, 2, clones=3), animal_model())
    assert len(records.frame) == 12
    assert matches(y, 0.4 * related(records, "clone") + 0.6 * np.eye(12))


@pytest.mark.parametrize(
    "schedule",
    [{}, {"jitter": 0.4}, {"records": {"min": 1, "max": 3}, "sampling": "random"}],
)
def test_regression_process_and_changing_error_over_time(schedule):
    sd = {"of": "sd", "coefficients": [0.5, 0.2]}
    truth = animal_model(
        permanent={"correlation": "dex", "theta": 0.3, "kappa": 1.5, "variance": sd}
    )
    truth["random"]["genetic"] |= {"basis": "polynomial", "order": 2, "covariance": G.tolist()}
    truth["residual"] = {"variance": {"form": "step", "breaks": [2.5], "coefficients": [0.2, 0.9]}}
    records, y, _ = sample(half_sibs(2, 9, times=[1, 2, 4], **schedule), truth)
    t = records.frame["time"].to_numpy()
    basis, s = np.column_stack([t**0, t]), 0.5 + 0.2 * t
    process = np.outer(s, s) * np.exp(-0.3 * np.abs(t[:, None] - t) ** 1.5)
    v = related(records) * (basis @ G @ basis.T) + same(records, "id") * process
    assert matches(y, v + np.diag(np.where(t < 2.5, 0.2, 0.9)))


def test_two_traits_over_time():
    over_time = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    truth = {
        "random": {
            "g": {"pedigree": True, "correlation": "ar1", "rho": 0.5, "covariance": G.tolist()}
        },
        "residual": {"basis": "times", "covariance": np.kron(E, over_time**2).tolist()},
    }
    design = half_sibs(2, 3, traits=["a", "b"], times=[1, 2, 3], dropout=0.2)
    records, y, _ = sample(design, truth)
    lag = np.abs(np.subtract.outer(*[records.frame["time"].to_numpy()] * 2))
    v = np.kron(related(records) * 0.5**lag, G) + np.kron(same(records, "id") * 0.25**lag, E)
    assert matches(y, v)


def test_traits_on_very_different_scales_keep_their_variances():
    scale = np.outer([1e-6, 1e9], [1e-6, 1e9])
    truth = animal_model((G * scale).tolist(), (E * scale).tolist())
    records, y, _ = sample(half_sibs(2, 2, traits=["a", "b"]), truth)
    v = np.kron(related(records), G) + np.kron(np.eye(4), E)
    assert matches(y / np.tile([1e-6, 1e9], 4), v)


def test_a_real_layout_keeps_its_gaps_and_its_inbreeding_but_not_its_responses():
    pedigree = pd.DataFrame(
        {
            "id": list("edcba"),
            "sire": ["c", "c", "a", None, None],
            "dam": ["d", "b", "b", None, None],
        }
    )
    frame = pd.DataFrame({"cow": list("eeddcb"), "y": [900, 901, None, 903, 904, 905]})
    data = {"records": frame, "pedigree": pedigree, "subject": "cow", "inbreeding": False}
    records, y, _ = sample(None, animal_model(1.0, 0.1, permanent={"covariance": 0.2}), data=data)
    assert y.shape[1] == 5 and not records.frame["y"].any()
    assert not records.pedigree.allows_for_inbreeding
    assert matches(y, related(records, "cow") + 0.2 * same(records, "cow") + 0.1 * np.eye(5))


def test_a_residual_need_be_definite_only_over_traits_that_occur_together():
    e = np.array([[1, 0, 0.8], [0, 1, 0.8], [0.8, 0.8, 1]])
    design = half_sibs(2, 2, traits=list("abc"), sex_limited={"female": ["a"], "male": ["b"]})
    _, y, seen = sample(design, {"residual": {"covariance": e.tolist()}})
    assert matches(y, np.kron(np.eye(4), e)[seen])
    e[2, 2] = 0.5
    with pytest.raises(InputError, match="not positive semi-definite"):
        build(design, {"residual": {"covariance": e.tolist()}})


@pytest.mark.parametrize(
    "process",
    [
        *({"correlation": name, "rho": 0.6} for name in ("cs", "ar1")),
        *({"correlation": name, "theta": 0.7} for name in ("exp", "gau", "cauchy", "sech")),
        *({"correlation": name, "theta": 1.3, "tau": 0.2} for name in ("uniform", "triangular")),
        {"correlation": "dex", "theta": 0.4, "kappa": 1.5},
        {"correlation": "ar2", "rho": [0.6, 0.1]},
        {"correlation": "ad", "order": 1, "rho": [0.6, -0.3, 0.8]},
        {"correlation": "sad", "rho": 0.5, "kappa": 0.5},
    ],
    ids=lambda process: process["correlation"],
)
def test_every_process_has_the_covariances_that_are_reported_as_true(process):
    term = process | {"variance": {"form": "log-polynomial", "coefficients": [0.1, 0.2]}}
    truth = {"random": {"genetic": {"pedigree": True, **term}}, "residual": term}
    population, _ = build(half_sibs(3000, 2, times=[1, 2, 3, 4]), truth)
    g, e = (
        np.array(
            [[population.truth[f"{name}[{min(s, t)},{max(s, t)}]"] for s in "1234"] for t in "1234"]
        )
        for name in ("genetic", "residual")
    )
    v = np.kron([[1, 0.25], [0.25, 1]], g) + np.kron(np.eye(2), e)
    assert matches(draws(population, 1)[0].values.reshape(-1, 8), v)


def test_an_error_variance_that_changes_with_a_covariate():
    truth = {
        "residual": {"variance": {"form": "log-polynomial", "over": "x", "coefficients": [0, 1]}}
    }
    records, y, _ = sample(half_sibs(2, 5, columns={"x": {"range": [-1, 2]}}), truth)
    assert matches(y, np.diag(np.exp(records.frame["x"])))


def test_a_process_at_thousands_of_distinct_ages():
    truth = {"residual": {"correlation": "exp", "theta": 0.1, "covariance": 4.0}}
    design = {"pedigree": {"kind": "unrelated", "size": 5000}, "times": [10, 20], "jitter": 4.9}
    population, _ = build(design, truth)
    (replicate,) = draws(population, 1)
    t = replicate.records.frame["time"].to_numpy().reshape(-1, 2)
    first, second = replicate.values.reshape(-1, 2).T / 2
    r = np.exp(-0.1 * (t[:, 1] - t[:, 0]))
    assert len(np.unique(t)) == 10_000
    assert matches(np.column_stack([first, (second - r * first) / np.sqrt(1 - r**2)]), np.eye(2))
    assert population.truth["residual[10,20]"] == pytest.approx(4 * np.exp(-1))


@pytest.mark.parametrize(
    ("residuals", "law"),
    [
        ({"distribution": "t", "df": 5}, stats.t(5, scale=np.sqrt(3 / 5))),
        ({"distribution": "gamma", "skewness": 2}, stats.expon(-1)),
        ({"distribution": "gamma", "skewness": -1}, stats.pearson3(-1)),
    ],
)
@pytest.mark.parametrize("term", [{"covariance": 4}, {"variance": {"coefficients": [4]}}])
def test_residuals_follow_their_distribution_with_the_true_variance(residuals, law, term):
    design = {
        "pedigree": {"kind": "unrelated", "size": 20_000},
        "residuals": residuals,
        "times": [1],
    }
    (replicate,) = draws(build(design, {"residual": term})[0], 1)
    assert stats.kstest(replicate.values[:, 0] / 2, law.cdf).pvalue > 1e-3
    assert stats.kstest(replicate.values[:, 0] / 2, "norm").pvalue < 1e-6


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (animal_model([[1, 2], [2, 1]], E.tolist()), "truth: .*genetic.*positive semi-definite"),
        (animal_model(None, E.tolist()), "truth: .*genetic.*covariance"),
        (animal_model(G.tolist(), E.tolist(), pen={"by": "sier", "covariance": 1}), "'sire'"),
    ],
)
def test_a_truth_that_is_no_covariance_is_refused(truth, message):
    with pytest.raises(InputError, match=message):
        build(half_sibs(3, 3, traits=["a", "b"]), truth)


def test_an_interaction_and_a_term_on_one_trait():
    design = {"pedigree": INBRED, "traits": ["a", "b"], "columns": {"pen": {"levels": 2}}}
    truth = animal_model(G.tolist(), E.tolist(), cell={"by": "pen:sex", "traits": ["b"]})
    truth["random"]["cell"]["covariance"] = 3
    records, y, _ = sample(design, truth)
    v = np.kron(related(records), G) + np.kron(same(records, "id"), E)
    assert matches(y, v + np.kron(same(records, "pen") & same(records, "sex"), [[0, 0], [0, 3]]))


def test_reaction_norms_and_a_residual_for_each_sex():
    columns = {"x": {"mean": 3, "sd": 1, "per": "record"}}
    truth = {
        "random": {"g": {"pedigree": True, "effects": "1 + x", "covariance": G.tolist()}},
        "residual": {"variance": {"form": "step", "over": "sex"}},
    }
    truth["residual"]["variance"]["coefficients"] = {"male": 4, "female": 0.5}
    records, y, _ = sample({"pedigree": INBRED, "records": 2, "columns": columns}, truth)
    z = np.column_stack([np.ones(y.shape[1]), records.frame["x"]])
    errors = np.where(records.frame["sex"] == "male", 4, 0.5)
    assert matches(y, z @ G @ z.T * related(records) + np.diag(errors))


def test_genotype_by_environment_on_a_real_pedigree_without_records():
    pedigree = pd.DataFrame({"id": list("cdef"), "sire": list("aacc"), "dam": list("bbdd")})
    term = {"pedigree": True, "effects": "0 + site", "structure": "factor", "rank": 1}
    term |= {"loadings": [1, 0.5, -1], "specific": [0.2, 0.4, 0.1]}
    design = {"records": 3, "columns": {"site": {"levels": 3, "per": "record"}}}
    truth = {"random": {"g": term}, "residual": {"covariance": 0.3}}
    records, y, _ = sample(design, truth, data={"pedigree": pedigree})
    k = np.outer(term["loadings"], term["loadings"]) + np.diag(term["specific"])
    site = records.frame["site"].cat.codes
    assert matches(y, k[np.ix_(site, site)] * related(records) + 0.3 * np.eye(18))


FAMILIES = {"kind": "full-sib", "sires": 2, "dams": 2, "progeny": 2, "record_founders": True}


@pytest.mark.parametrize(
    "table",
    [
        {},
        {"blend": 0.3},
        {"genotyped": 0.5, "base": "additive"},
        {"genotyped": 0.5, "base": "additive", "blend": 0.2},
    ],
)
@pytest.mark.parametrize("markers", [8, 50])
def test_values_drawn_from_markers(table, markers):
    design = {"pedigree": FAMILIES, "genome": {"markers": markers}, "relationships": {"R": table}}
    truth = {"random": {"g": {"relationship": "R", "covariance": G.tolist()}}}
    records, y, _ = sample(
        design | {"traits": ["a", "b"]}, truth | {"residual": {"covariance": 0.1}}
    )
    own, blend, a = records.named["R"].markers, table.get("blend", 0), related(records)
    at = records.pedigree.positions(own.ids)
    base = a[np.ix_(at, at)] if "base" in table else np.eye(len(at))
    h = single_step(a, (1 - blend) * genomic(own.dosages()) + blend * base, at)
    assert matches(y, np.kron(h, G) + 0.1 * np.eye(y.shape[1]))


@pytest.mark.parametrize("inverse", [False, True])
def test_values_drawn_from_a_given_matrix(inverse):
    ids, k = list("dbca"), np.array([[2, 1, 0, 1], [1, 1, 0, 0], [0, 0, 3, 1], [1, 0, 1, 2.0]])
    table = {"matrix": np.linalg.inv(k) if inverse else k, "ids": ids, "inverse": inverse}
    data = {"records": pd.DataFrame({"id": ids}), "subject": "id", "relationships": {"K": table}}
    truth = {
        "random": {"g": {"relationship": "K", "covariance": 1}},
        "residual": {"covariance": 0.1},
    }
    _, y, _ = sample(None, truth, data=data)
    assert matches(y, k[np.ix_([3, 1, 2, 0], [3, 1, 2, 0])] + 0.1 * np.eye(4))


def test_dominance_beside_breeding_values():
    pedigree = random_mating(size=14, sires=2, dams=2, record_founders=True)
    truth = animal_model(0.2, 0.1, dominance={"relationship": "dominance", "covariance": 2})
    records, y, _ = sample({"pedigree": pedigree}, truth)
    assert matches(y, 0.2 * related(records) + 2 * dominance(records.pedigree) + 0.1 * np.eye(18))
    assert not matches(y, 2.2 * related(records) + 0.1 * np.eye(18))


def test_groups_add_their_effects_in_proportion_to_their_shares():
    design = {"pedigree": FAMILIES, "groups": {"local": 0.5, "imported": 0.5}}
    records, y, _ = sample(design, {"groups": {"imported": 4}, "residual": {"covariance": 0}})
    means = pd.Series(y[0], records.frame["id"].to_numpy())
    assert sorted(means[:6]) == [0, 0, 0, 4, 4, 4]
    parents = (means[records.frame[role][6:].to_numpy()].to_numpy() for role in ("sire", "dam"))
    np.testing.assert_allclose(means[6:], sum(parents) / 2)
