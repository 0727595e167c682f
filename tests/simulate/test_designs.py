import numpy as np
import pandas as pd
import pytest
from populations import animal_model, build, draws, half_sibs, one, random_mating, relationships
from scipy import stats

from remlbench.model.data import Data
from remlbench.model.design import Design
from remlbench.model.errors import InputError, InputWarning
from remlbench.simulate.models import default_model
from remlbench.simulate.population import Population
from remlbench.simulate.spec import Truth


def test_a_herd_of_850_cows_from_149_sires_and_423_dams():
    frequencies = [165, 153, 103, 124, 83, 75, 47, 50, 50]
    frame, _ = one(
        {
            "pedigree": random_mating(size=850, sires=149, dams=423, females=1),
            "times": {"first": 21, "last": 117, "step": 12},
            "records": {"frequencies": frequencies},
            "jitter": 2,
            "resolution": 1,
        }
    )
    assert frame[["id", "sire", "dam"]].nunique().tolist() == [850, 149, 423]
    assert np.bincount(frame["id"].value_counts())[1:].tolist() == frequencies
    assert len(frame) == 3320 and set(frame["sex"]) == {"female"}
    assert (frame["time"].min(), frame["time"].max(), frame["time"].nunique()) == (19, 119, 45)


def test_eight_sex_limited_traits_with_their_own_missing_rates_and_groups():
    heifers, bulls = list("abcd"), list("efgh")
    design = {
        "pedigree": random_mating(size=5605, sires=239, dams=2284, females=2335 / 5605),
        "traits": heifers + bulls,
        "sex_limited": {"female": heifers, "male": bulls},
        "missing": {"d": 0.3, "h": 0.44},
        "columns": {"cg": {"levels": {"female": 57, "male": 117}, "within": "sex"}},
    }
    frame, _ = one(design, animal_model(np.eye(8).tolist(), np.eye(8).tolist()))
    counts = frame.groupby("sex").count()
    assert counts["a"].tolist() == [2335, 0] and counts["e"].tolist() == [0, 3270]
    assert stats.binomtest(frame["d"].count(), 2335, 0.7).pvalue > 1e-3
    assert stats.binomtest(frame["h"].count(), 3270, 0.56).pvalue > 1e-3
    assert frame.groupby("sex")["cg"].nunique().tolist() == [57, 117]
    assert frame["cg"].nunique() == 174


@pytest.mark.parametrize("sd", [0, 3, 6])
def test_unequal_families_keep_their_total_and_take_their_spread(sd):
    sizes = one(half_sibs(2000, {"mean": 9, "sd": sd}))[0]["sire"].value_counts()
    assert (len(sizes), sizes.sum()) == (2000, 18_000)
    assert sizes.std() == pytest.approx(sd, rel=0.1)


def test_family_sizes_keep_to_their_bounds():
    sizes = one(half_sibs(50, {"mean": 8.76, "sd": 9, "max": 22}))[0]["sire"].value_counts()
    assert (sizes.sum(), sizes.min(), sizes.max()) == (438, 1, 22)
    assert set(one(half_sibs(99, {"min": 2, "max": 4}))[0]["sire"].value_counts()) == {2, 3, 4}


@pytest.mark.parametrize(("mating", "inbreeding"), [("self", 7 / 8), ("sib", 1 / 2)])
def test_lines_are_as_inbred_as_three_generations_make_them(mating, inbreeding):
    lines = {"kind": "lines", "lines": 3, "progeny": 2, "generations": 3, "mating": mating}
    frame, pedigree = one({"pedigree": lines})
    a = relationships(pedigree)[-7:-1, -7:-1]
    assert a.diagonal().tolist() == [1 + inbreeding] * 6
    assert ((a > 0) == np.equal.outer(*[frame["line"].to_numpy(object)] * 2)).all()


@pytest.mark.parametrize("overlap", [1, 3])
@pytest.mark.parametrize("mating", ["random", "nested"])
def test_parents_are_of_the_right_sex_and_age(overlap, mating):
    kind = random_mating(
        generations=6,
        size=60,
        sires=5,
        dams=20,
        overlap=overlap,
        mating=mating,
        record_founders=True,
    )
    frame = one({"pedigree": kind})[0].astype({"id": object}).set_index("id")
    born = frame[frame["generation"] > 0]
    for role, sex, count in (("sire", "male", 5), ("dam", "female", 20)):
        parents = frame.loc[born[role]]
        assert set(parents["sex"]) == {sex}
        ages = born["generation"].to_numpy() - parents["generation"].to_numpy()
        assert set(ages) == set(range(1, overlap + 1))
        assert set(born.groupby("generation")[role].nunique()) == {count}
    mates = born.groupby(["generation", "dam"])["sire"].nunique()
    assert (mates.max() == 1) == (mating == "nested")
    assert born["litter"].nunique() == mates.sum()


def test_sampled_times_are_distinct_and_even_or_in_a_run():
    design = half_sibs(100, 30, times=[1, 2, 3, 4, 5], records=2)
    pairs = one(design | {"sampling": "random"})[0]["time"].to_numpy().reshape(-1, 2)
    _, counts = np.unique(pairs, axis=0, return_counts=True)
    assert len(counts) == 10 and stats.chisquare(counts).pvalue > 1e-3
    runs = one(design | {"sampling": "run"})[0]["time"].to_numpy().reshape(-1, 2)
    assert set(map(tuple, runs)) == {(1, 2), (2, 3), (3, 4), (4, 5)}


def test_true_fixed_effects_are_added_and_fitted_by_default():
    columns = {"herd": {"levels": 500, "per": "sire"}, "x": {"range": [1, 9], "per": "record"}}
    design = half_sibs(500, 2, traits=["a", "b"], times=[1, 2], columns=columns)
    fixed = {
        "sex": {"levels": {"male": [3, -1]}},
        "herd": {"sd": [0, 2]},
        "log(x)": 2,
        "time": {"coefficients": [[0, 0, 1], [0, 0, 0]]},
    }
    truth = {"mean": [10, 20], "fixed": fixed, "residual": {"covariance": [[1e-24, 0], [0, 1e-24]]}}
    frame, _ = one(design, truth)
    male, slope = frame["sex"] == "male", 2 * np.log(frame["x"])
    np.testing.assert_allclose(frame["a"], 10 + 3 * male + slope + frame["time"] ** 2)
    herds = (frame["b"] - 20 + male - slope).groupby(frame["herd"])
    assert herds.std().max() < 1e-9 and herds.mean().std() == pytest.approx(2, rel=0.12)
    assert build(design, truth)[1].fixed == "C(time) + C(sex) + C(herd) + log(x)"


def test_the_default_model_has_the_form_of_the_truth_and_none_of_its_values():
    truth = animal_model(permanent={"correlation": "exp", "theta": 0.321, "covariance": 0.321})
    design = half_sibs(4, 4, times=[1, 2, 3], jitter=0.25)
    _, model = build(design, truth)
    assert list(model.random) == ["genetic", "permanent"] and model.fixed == "C(occasion)"
    assert model.random["permanent"].correlation == "exp" and "0.321" not in repr(model)
    linear = {"pedigree": True, "basis": "legendre", "order": 2}
    _, model = build(design, truth, {"random": {"genetic": linear, "permanent": False}})
    assert list(model.random) == ["genetic"] and model.random["genetic"].span == (0.75, 3.25)


def test_the_truth_is_reported_at_times_that_are_recorded():
    population, _ = build(half_sibs(3, 3, times={"first": 10, "last": 239}))
    assert population.report_times.tolist()[:3] == [10, 33, 56]
    assert population.truth["genetic[33,239]"] == pytest.approx(0.4)


def test_a_design_is_held_unless_it_is_redrawn():
    design = half_sibs(9, {"min": 1, "max": 9}, times=[1, 2], missing=0.2, jitter=0.3)
    first, second = draws(build(design)[0], 2)
    assert first.records is second.records and (first.values != second.values).all()
    np.testing.assert_array_equal(draws(build(design)[0], 1)[0].values, first.values)
    redrawn = draws(build(design | {"redraw": True})[0], 5)
    assert len({len(replicate.records.pedigree) for replicate in redrawn}) > 1


def test_dropout_is_monotone_and_geometric():
    frame, _ = one(half_sibs(100, 40, times=[1, 2, 3], dropout=0.3))
    records = frame.groupby("id")["time"]
    assert (records.max() == records.count()).all()
    counts = np.bincount(records.count())[1:]
    assert stats.chisquare(counts, 4000 * np.array([0.3, 0.21, 0.49])).pvalue > 1e-3


def test_culling_takes_the_later_records_of_the_worst():
    frame, _ = one(half_sibs(20, 10, times=[1, 2, 3], culling={"rate": 0.25}))
    wide = frame.pivot(index="id", columns="time", values="y")
    assert wide.count().tolist() == [200, 150, 112]
    for time in (1, 2):
        stays = wide[time + 1].notna()
        assert wide[time][stays].min() > wide[time][~stays].max()


def test_culling_on_one_trait_takes_the_later_traits():
    design = half_sibs(
        20, 10, traits=list("abc"), culling={"trait": "b", "rate": 0.4, "keep": "low"}
    )
    frame, _ = one(design, animal_model(np.eye(3).tolist(), np.eye(3).tolist()))
    assert frame[list("abc")].count().tolist() == [200, 200, 120]
    assert frame["b"][frame["c"].notna()].max() < frame["b"][frame["c"].isna()].min()


def test_pedigree_errors_change_what_is_recorded_and_not_the_records():
    design = {"pedigree": random_mating(generations=3, size=1000, sires=20, dams=100)}
    truth = {"random": {"sire": {"by": "sire", "covariance": 1}}, "residual": {"covariance": 1e-20}}
    clean, _ = one(design, truth)
    errors = {"wrong_parents": {"sire": 0.2}, "unknown_parents": {"dam": 0.3}}
    frame, recorded = one(design | errors, truth)
    assert stats.binomtest((frame["sire"] != clean["sire"]).sum(), 3000, 0.2).pvalue > 1e-3
    assert stats.binomtest(frame["dam"].isna().sum(), 3000, 0.3).pvalue > 1e-3
    used = [set(zip(f["generation"], f["sire"], strict=True)) for f in (frame, clean)]
    assert used[0] == used[1]
    assert (
        frame["sire"].tolist() == recorded.to_frame().set_index("id")["sire"][frame["id"]].tolist()
    )
    pd.testing.assert_series_equal(frame["y"], clean["y"])


def test_a_real_layout_can_lose_records_and_parents():
    ids = [f"c{i}" for i in range(400)]
    frame = pd.DataFrame({"cow": ids, "bull": [f"b{i % 20}" for i in range(400)]})
    pedigree = pd.DataFrame({"id": ids, "sire": frame["bull"], "dam": None})
    data = {"records": frame, "pedigree": pedigree, "subject": "cow"}
    truth = animal_model(sire={"by": "bull", "covariance": 1})
    seen, recorded = one({"missing": 0.25, "wrong_parents": 1}, truth, data=data)
    assert stats.binomtest(len(seen), 400, 0.75).pvalue > 1e-3
    bulls = recorded.to_frame().set_index("id")["sire"][seen["cow"]].to_numpy()
    assert (seen["bull"] == bulls).all()
    assert (frame.set_index("cow")["bull"][seen["cow"]] != bulls).all()


def test_a_real_layout_has_the_columns_of_every_model_and_the_rows_that_all_can_use():
    frame = pd.DataFrame(
        {
            "cow": range(1, 9),
            "herd no": [1, 2] * 4,
            "pen": list("aabbccdd"),
            "dim": np.arange(8) + 1.5,
        }
    )
    frame.loc[0, "dim"] = np.nan
    data = Data(records=frame, subject="cow")
    truth = Truth.parse(
        {"fixed": {"`herd no`": {"levels": {"2": 5}}}, "residual": {"covariance": 0}}
    )
    other = {"fixed": "0 + log(dim)", "random": {"pen": {"by": "pen"}}}
    model, other = (default_model(None, data, truth, table) for table in ({}, other))
    with pytest.warns(InputWarning, match="1 row dropped for a missing 'dim'"):
        population = Population(None, data, truth, model, np.random.SeedSequence(0), [other])
    (replicate,) = draws(population, 1)
    assert replicate.values.ravel().tolist() == [5, 0, 5, 0, 5, 0, 5]
    assert Design(replicate.records, other).fixed.names == ["log(dim)"]
    assert Design(replicate.records, model).fixed.names == ["Intercept", "C(herd no)[T.2]"]


def test_a_simulated_trait_cannot_be_a_covariate():
    with pytest.raises(InputError, match="'b' is a simulated trait"):
        build(half_sibs(3, 3, traits=["a", "b"]), model={"fixed": {"a": "b"}})


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"pedigree": {"kind": "nested"}}, "unknown kind 'nested'. The kinds are .*full-sib"),
        ({"pedigree": {"kind": "half-sib", "sire": 3}}, "Did you mean 'sires'"),
        ({}, "either a 'pedigree' in"),
        (half_sibs(3, 3, record_founders=True), "'record_founders' is a key of 'pedigree'"),
        (half_sibs(3, [1, 2]), "one count for each sire, 3, not 2"),
        (half_sibs(3, {"min": 5, "max": 2}), "order of size"),
        (half_sibs(10**6, 10**6), "more than the limit"),
        (half_sibs(3, 3, times=[2, 1]), "strictly increasing"),
        (half_sibs(3, 3, times=[1, 2], jitter=0.5), "under half the shortest interval"),
        (half_sibs(3, 3, times=[1, 2], records=3), "3 records need as many 'times'"),
        (half_sibs(3, 3, missing={"x": 0.1}), "no trait 'x'"),
        (half_sibs(3, 3, dropout=0.1), "several records"),
        (half_sibs(3, 3, culling={"rate": 0.1}), "no later record"),
        (half_sibs(3, 3, traits=["sex"]), "both a trait and a column"),
        (half_sibs(3, 3, columns={"pen": {"levels": 2, "per": "sier"}}), "Did you mean 'sire'"),
        (half_sibs(3, 3, residuals={"distribution": "t"}), "'df' go together"),
        ({"pedigree": random_mating(generations=2, size=10, sires=2, dams=8)}, "5 females"),
    ],
)
def test_a_design_that_cannot_be_made_says_why(design, message):
    with pytest.raises(InputError, match=message):
        build(design)


REAL = pd.DataFrame({"id": list("cdef"), "sire": list("aacc"), "dam": list("bbdd")})


def test_a_records_file_leaves_the_design_no_layout_to_make():
    with pytest.raises(
        InputError, match=r"'times' needs a simulated 'pedigree', or .data. without"
    ):
        build({"times": [1, 2]}, data={"records": REAL, "subject": "id"})


def test_a_pedigree_without_records_has_one_for_every_animal():
    frame, pedigree = one(None, data={"pedigree": REAL})
    assert frame["id"].tolist() == pedigree.ids.tolist() == list("abcdef")
    assert frame["sex"].tolist()[:4] == ["male", "female", "male", "female"]
    assert frame["generation"].tolist() == [0, 0, 1, 1, 2, 2]


def test_a_design_lays_out_records_on_a_real_pedigree():
    design = {"times": [1, 2], "traits": ["a", "b"], "record_founders": False}
    design["columns"] = {"pen": {"levels": 2, "per": "dam"}}
    frame, _ = one(design, data={"pedigree": REAL, "subject": "lamb", "time": "age"})
    assert frame["lamb"].tolist() == list("ccddeeff") and frame["age"].tolist() == [1, 2] * 4
    assert frame.groupby("dam", observed=True)["pen"].nunique().tolist() == [1, 1]


def test_full_sibs_have_a_litter_unless_a_trait_has_that_name():
    pedigree = {"kind": "full-sib", "sires": 2, "dams": 3, "progeny": 2}
    frame, _ = one({"pedigree": pedigree})
    assert frame["litter"].factorize()[0].tolist() == frame["dam"].factorize()[0].tolist()
    assert one({"pedigree": pedigree, "traits": ["litter"]})[0]["litter"].dtype == float


@pytest.mark.parametrize("term", [{"by": "sire:sex"}, {"effects": "0 + dam"}])
def test_under_selection_no_term_is_laid_out_by_the_parents(term):
    pedigree = random_mating(generations=2, size=8, sires=2, dams=2, selection={})
    with pytest.raises(InputError, match=r"truth.random.extra cannot depend on sire or dam"):
        build({"pedigree": pedigree}, animal_model(extra=term | {"covariance": 1}))


def test_the_dams_that_stand_for_grandsires_have_no_records_and_no_column():
    pedigree = pd.DataFrame({"id": ["c", "d"], "sire": "a", "mgs": ["b", "c"]})
    frame, _ = one({"unknown_parents": 0.01}, data={"pedigree": pedigree, "inbreeding": False})
    assert sorted(frame["id"]) == list("abcd") and frame["dam"].isna().all()
