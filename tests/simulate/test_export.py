import json
import re
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
import tomli_w
from populations import (
    animal_model,
    build,
    draws,
    frame_of,
    half_sibs,
    random_mating,
    relationships,
)

import remlbench
from remlbench.cli import main
from remlbench.model.design import Design
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.model_files import load_model
from remlbench.model.read.records import read_records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.simulate.files.export import write_replicate

HERD = random_mating(generations=4, size=30, sires=3, dams=10, overlap=3)
TWO_TRAITS = animal_model(
    [[1, 0.5], [0.5, 2]], [[1, 0], [0, 1]], pen={"by": "dam", "covariance": [[1, 0], [0, 1]]}
)
GROUPS = {"cg": {"levels": 12}, "x": {"mean": 50, "sd": 3, "per": "record"}}
EFFECTS = {"fixed": {"cg": {"sd": 1}, "log(x)": {"coefficients": [0, 1]}}}
CURVE = animal_model(permanent={"correlation": "exp", "theta": 0.2, "covariance": 1})
CURVE["random"]["genetic"] |= {"basis": "legendre", "order": 2, "covariance": [[1, 0], [0, 1]]}

CASES = {
    "half-sibs": (half_sibs(12, 11), animal_model()),
    "clones": (half_sibs(4, 4, clones=11), animal_model()),
    "curves": (half_sibs(12, 5, times=[1, 2, 4], jitter=0.3, culling={"rate": 0.2}), CURVE),
    "selection": ({"pedigree": HERD | {"selection": {}}, "inbreeding": False}, animal_model()),
    "errors": (
        {"pedigree": HERD, "traits": ["b", "a"], "missing": 0.3, "columns": GROUPS, "records": 2}
        | {"wrong_parents": 0.1, "unknown_parents": 0.2, "redraw": True},
        TWO_TRAITS | EFFECTS,
    ),
}


def written(folder, case, coded=False):
    population, model = build(*CASES[case])
    (replicate,) = draws(population, 1)
    write_replicate(folder, replicate, model, population.truth, coded)
    return population, model, replicate


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
def test_the_files_read_back_as_the_very_same_equations(tmp_path, case):
    population, model, replicate = written(tmp_path, case)
    loaded = load_model(tmp_path / "model.toml")
    assert loaded.model == model
    assert json.loads((tmp_path / "truth.json").read_text()) == population.truth
    ours, read = Design(replicate.records, model), Design(read_records(loaded.data, model), model)
    np.testing.assert_array_equal(read.response(), ours.response(replicate.values))
    np.testing.assert_array_equal(read.fixed.matrix.toarray(), ours.fixed.matrix.toarray())
    for name, term in ours.terms.items():
        assert (read.terms[name].incidence != term.incidence).nnz == 0
        if term.relationship is not None:
            assert (read.terms[name].relationship.inverse() != term.relationship.inverse()).nnz == 0


@pytest.mark.parametrize("case", ["half-sibs", "curves", "selection"])
def test_fitting_the_files_gives_the_estimates_of_the_study_to_the_last_digit(tmp_path, case):
    design, truth = CASES[case]
    study = tmp_path / "study.toml"
    study.write_text(tomli_w.dumps({"replicates": 2, "design": design, "truth": truth}))
    stored = remlbench.run(study, workers=1)["estimate"].sel(replicate=1).squeeze().to_series()
    assert main(["simulate", str(study), "-o", str(tmp_path / "out"), "--replicate", "1"]) == 0
    fit = remlbench.fit(tmp_path / "out" / "model.toml")
    assert pd.Series(fit.estimates).dropna().to_dict() == stored.dropna().to_dict() != {}


def test_coded_files_are_ordered_and_decode_to_the_records(tmp_path):
    with pytest.warns(InputWarning, match="'dam' is unknown in"):
        _, _, replicate = written(tmp_path, "errors", coded=True)
    frame, pedigree = frame_of(replicate), replicate.records.pedigree
    codes = pd.read_csv(tmp_path / "codes.csv", dtype={"label": str}).set_index(["column", "code"])

    def decoded(column, values):
        return [codes["label"].get((column, int(code))) for code in values]

    animal, sire, dam = np.loadtxt(tmp_path / "pedigree.dat", dtype=int).T
    assert (animal == np.arange(1, len(pedigree) + 1)).all() and (np.fmax(sire, dam) < animal).all()
    assert decoded("(pedigree)", dam) == [None if d < 0 else pedigree.ids[d] for d in pedigree.dam]

    table = np.loadtxt(tmp_path / "blupf90.dat")
    names = ["id", "dam", "(mean)", "C(cg)", "log(x)", "b", "a"]
    listed = (tmp_path / "columns.txt").read_text().splitlines()[1:8]
    assert [line.split()[1].rstrip(":") for line in listed] == names
    coded = pd.DataFrame(table, columns=names).sort_values("log(x)")
    frame = frame.sort_values("x")
    assert decoded("(pedigree)", coded["id"]) == frame["id"].tolist()
    assert decoded("C(cg)", coded["C(cg)"]) == frame["cg"].tolist()
    assert set(coded["C(cg)"]) == set(range(1, 13))
    np.testing.assert_array_equal(coded[["b", "a"]], frame[["b", "a"]].fillna(0))

    lines = (tmp_path / "wombat.dat").read_text().splitlines()
    assert len({len(line) for line in lines}) == 1
    long = np.loadtxt(lines)
    keys = list(zip(long[:, 1], long[:, 0], strict=True))
    assert keys == sorted(keys)
    assert sorted(long[long[:, 0] == 2, -1]) == sorted(frame["a"].dropna())


PAIR = [[1.0, -0.3], [-0.3, 0.6]]
DIRECT = {"pedigree": True, "covariance": 1.0}
MATERNAL = {"by": ["id", "dam"], "pedigree": True, "covariance": PAIR}
NURSING = {"by": "dam", "covariance": 0.5}
TERMS = {
    "maternal": {"genetic": MATERNAL, "nursing": NURSING},
    "maternal, apart": {"genetic": DIRECT, "maternal": NURSING | {"pedigree": True}},
    "sire": {"sire": DIRECT | {"by": "sire"}, "nursing": NURSING},
    "litter": {"genetic": DIRECT, "nursing": NURSING},
    "unrelated pair": {"pair": MATERNAL | {"pedigree": False}},
    "unrelated parents": {"pair": {"by": ["sire", "dam"], "covariance": PAIR}},
    "direct and unrelated pair": {"genetic": DIRECT, "pair": MATERNAL | {"pedigree": False}},
}


def read_coded(folder):
    """Each file as a frame, and the number of levels that columns.txt gives for its factors."""
    tables, sizes = {}, {}
    for name, lines in re.findall(
        r"(\w+)\.dat\n((?: .*\n)+)", (folder / "columns.txt").read_text()
    ):
        listed = re.findall(r"\d+  (.*): (?:real|codes up to (\d+))", lines)
        sizes[name] = {column: int(size) for column, size in listed if size}
        table = pd.DataFrame(np.loadtxt(folder / f"{name}.dat"), columns=[c for c, _ in listed])
        tables[name] = table.astype(dict.fromkeys(sizes[name], int))
    return tables, sizes


def coded_covariance(table, sizes, pedigree, terms):
    """V as these programs build it: an equation for each stated level, and none for the code 0."""
    related = relationships(Pedigree(None, pedigree["sire"] - 1, pedigree["dam"] - 1))[:-1, :-1]
    v = 0.7 * np.eye(len(table))
    for term in terms.values():
        names = np.atleast_1d(term.get("by", "id"))
        size = max(sizes[name] for name in names)
        z = np.hstack([np.eye(size + 1)[table[name], 1:] for name in names])
        v += (
            z @ np.kron(term["covariance"], related if term.get("pedigree") else np.eye(size)) @ z.T
        )
    return v


def loglik(v, y):
    """REML, with a mean alone."""
    inverse = np.linalg.inv(v)
    residual = y - inverse.sum(0) @ y / inverse.sum()
    logdets = np.linalg.slogdet(v)[1] + np.log(inverse.sum())
    return -((len(y) - 1) * np.log(2 * np.pi) + logdets + residual @ inverse @ residual) / 2


def coded_replicate(folder, design, terms):
    """The replicate, remlbench's log L at the true values, and the warnings of writing it."""
    truth = {"random": terms, "residual": {"covariance": 0.7}}
    population, model = build(design, truth)
    (replicate,) = draws(population, 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_replicate(folder, replicate, model, population.truth, coded=True)
    held = {name: term | {"hold": ["covariance"]} for name, term in terms.items()}
    file = tomllib.loads((folder / "model.toml").read_text())
    file["model"] |= {"random": held, "residual": {"covariance": 0.7, "hold": ["covariance"]}}
    (folder / "model.toml").write_text(tomli_w.dumps(file))
    return replicate, remlbench.fit(folder / "model.toml").loglik, caught


@pytest.mark.filterwarnings("ignore:.*share no level")
@pytest.mark.parametrize("case", TERMS)
def test_coded_files_with_unknown_parents_describe_the_same_model(tmp_path, case):
    design = {"pedigree": HERD, "unknown_parents": 0.2, "missing": 0.4, "records": 2}
    _, ours, (warning,) = coded_replicate(tmp_path, design, TERMS[case])
    tables, sizes = read_coded(tmp_path)
    blupf90, wombat, pedigree = tables["blupf90"], tables["wombat"], tables["pedigree"]
    v = coded_covariance(blupf90, sizes["blupf90"], pedigree, TERMS[case])
    assert loglik(v, blupf90["y"].to_numpy()) == pytest.approx(ours, abs=1e-8)

    # WOMBAT's file differs only by a new level for each subject that has none.
    assert f"'dam' is unknown in {(blupf90['dam'] == 0).sum()}." in str(warning.message)
    assert str(warning.message) in (tmp_path / "columns.txt").read_text()
    assert (wombat["(record)"] == blupf90["y"]).all()
    used = set()
    for name in {"sire", "dam"} & set(blupf90):
        known = blupf90[name] > 0
        assert (wombat[name] == blupf90[name])[known].all()
        assert wombat[name].between(1, sizes["wombat"][name]).all()
        new = wombat.loc[~known, ["id", name]].drop_duplicates()
        assert len(new) and new["id"].is_unique and new[name].is_unique
        assert not new[name].isin(blupf90[name]).any()
        assert case != "unrelated parents" or not used & set(new[name])
        used |= set(new[name])
    assert (pedigree[["sire", "dam"]].max(axis=1) < pedigree["animal"]).all()
    if case.startswith("maternal"):
        assert (pedigree["dam"].to_numpy()[wombat["id"] - 1] == wombat["dam"]).all()


def test_with_every_dam_known_both_files_give_our_likelihood(tmp_path):
    design = {"pedigree": {"kind": "full-sib", "sires": 5, "dams": 3, "progeny": 4}}
    replicate, ours, caught = coded_replicate(tmp_path, design, TERMS["maternal"])
    tables, sizes = read_coded(tmp_path)
    assert not caught and len(tables["pedigree"]) == len(replicate.records.pedigree)
    for name in ("blupf90", "wombat"):
        assert sizes[name]["id"] == sizes[name]["dam"] == len(tables["pedigree"])
        v = coded_covariance(tables[name], sizes[name], tables["pedigree"], TERMS["maternal"])
        assert loglik(v, tables[name].iloc[:, -1].to_numpy()) == pytest.approx(ours, abs=1e-8)


def test_clones_share_the_dam_that_is_invented_for_them(tmp_path):
    terms = {"genetic": MATERNAL | {"by": ["clone", "dam"]}}
    coded_replicate(tmp_path, {"pedigree": HERD, "clones": 3, "unknown_parents": 0.3}, terms)
    tables, _ = read_coded(tmp_path)
    wombat, dams = tables["wombat"], tables["pedigree"]["dam"].to_numpy()
    assert (tables["blupf90"]["dam"] == 0).any() and (wombat["dam"] > 0).all()
    assert (dams[wombat["clone"] - 1] == wombat["dam"]).all()


def test_writing_again_leaves_no_file_of_the_earlier_replicate(tmp_path):
    written(tmp_path, "clones", coded=True)
    written(tmp_path, "half-sibs")
    names = {path.name for path in tmp_path.iterdir() if not path.name.startswith(".")}
    assert names == {"records.csv", "pedigree.csv", "model.toml", "truth.json"}


def test_a_folder_that_is_not_ours_is_left_alone(tmp_path):
    (tmp_path / "pedigree.csv").write_text("mine")
    with pytest.raises(InputError, match="did not write"):
        written(tmp_path, "half-sibs")
    assert (tmp_path / "pedigree.csv").read_text() == "mine"


def test_terms_on_columns_are_written_and_coded(tmp_path):
    design = half_sibs(6, 6, columns={"pen": {"levels": 3}, "x": {"sd": 1}})
    truth = animal_model(cell={"by": "pen:sex", "effects": "1 + x", "covariance": 1})
    truth["residual"] = {"variance": {"form": "step", "over": "sex", "coefficients": [1, 2]}}
    population, model = build(design, truth)
    (replicate,) = draws(population, 1)
    write_replicate(tmp_path, replicate, model, population.truth, coded=True)
    columns = (tmp_path / "columns.txt").read_text()
    assert all(x in columns for x in ("pen:sex: codes up to 6", "x: real", " sex: codes up to 2"))
    assert remlbench.fit(tmp_path / "model.toml").estimates.keys() == population.truth.keys()


def test_doubled_haploids_are_not_coded_as_ordinary_offspring(tmp_path):
    pedigree = pd.DataFrame({"id": list("abc"), "sire": "f", "dam": "f", "isDH": 1})
    population, model = build(None, data={"pedigree": pedigree})
    with pytest.raises(InputError, match="cannot mark doubled haploids"):
        write_replicate(tmp_path, draws(population, 1)[0], model, {}, coded=True)
