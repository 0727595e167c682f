"""Studies on markers and matrices: their files travel, and their estimators get what they need."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
from bed_reader import to_bed
from populations import random_mating
from random_relationships import genomic

import remlbench
from remlbench.cli import main
from remlbench.model.read.relationships import markers as marker_files
from remlbench.model.write import write_model_files
from remlbench.studies.plan.planner import make_plan

DOSAGES = np.random.default_rng(0).integers(3, size=(60, 90)) * 1.0
IDS = [f"m{i}" for i in range(60)]
TRUTH = {
    "random": {"genetic": {"relationship": "G", "covariance": 1}},
    "residual": {"covariance": 1},
}


def on(name, **keys):
    return {"method": "auto", "model": {"random": {"genetic": {"relationship": name}}, **keys}}


COMPARISON = {
    "replicates": 2,
    "design": {
        "pedigree": random_mating(generations=2, size=50, sires=4, dams=12),
        "groups": {"local": 0.6, "imported": 0.4},
        "wrong_parents": 0.1,
        "genome": {"markers": 200},
        "relationships": {
            "G": {"genotyped": 0.5, "drop_absent": True},
            "H": {"genotyped": 0.5, "base": "additive", "blend": 0.05},
        },
    },
    "truth": {
        "groups": {"imported": 1},
        "random": {"genetic": {"pedigree": True, "qtl": 40, "covariance": 1}},
        "residual": {"covariance": 1},
    },
    "estimators": {"A": on("additive"), "G": on("G"), "H": on("H"), "bare": on("H", groups=False)},
}


def real_study(folder, dosages=DOSAGES):
    to_bed(folder / "mice.bed", dosages, {"iid": IDS}, num_threads=1)
    data = {
        "pedigree": folder / "mice.fam",
        "relationships": {"G": {"markers": folder / "mice.bed"}},
    }
    return {"replicates": 3, "data": data, "truth": TRUTH}


def test_only_models_of_the_same_records_and_fixed_effects_compete():
    results = remlbench.run(COMPARISON, workers=1).isel(scenario=0)
    assert results["status"].isin(["converged", "boundary"]).all()
    assert results["fixed_part"].to_series().factorize()[0].tolist() == [0, 1, 0, 2]
    assert results["comparable"].sel(parameter=["genetic", "h2"]).all()


@pytest.mark.filterwarnings("ignore::remlbench.InputWarning")
@pytest.mark.parametrize("estimator", COMPARISON["estimators"])
def test_a_replicate_is_written_as_files_that_give_the_same_fit(estimator, tmp_path):
    fit = remlbench.replay(COMPARISON, estimator=estimator, replicate=1)
    design = fit.problem.design
    values = fit.problem.records[design.traits].to_numpy()
    again = remlbench.fit(write_model_files(tmp_path, design.records, values, design.model))
    assert (again.records, again.loglik) == (fit.records, pytest.approx(fit.loglik, abs=1e-6))


def test_the_markers_are_written_even_if_the_model_has_no_use_for_them(tmp_path):
    (tmp_path / "s.toml").write_text(tomli_w.dumps(COMPARISON))
    assert main(["simulate", str(tmp_path / "s.toml"), "-o", str(tmp_path / "out")]) == 0
    written = sorted(path.name for path in (tmp_path / "out").glob("*.bed"))
    assert written == ["relationship-G.bed", "relationship-H.bed"]


def test_coded_files_refuse_what_they_cannot_hold(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(tomli_w.dumps(COMPARISON))
    assert main(["simulate", str(tmp_path / "s.toml"), "-o", str(tmp_path / "out"), "--coded"]) == 2
    assert "only the additive relationship" in capsys.readouterr().err


def test_a_worker_needs_no_file_even_for_markers_that_are_read_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(marker_files, "MOST_IN_MEMORY", 0)
    (group,) = make_plan(remlbench.load_study(real_study(tmp_path))).groups.values()
    for path in tmp_path.iterdir():
        path.unlink()
    population = group.setup.population(in_place=False)
    found = population.draw(group.setup.stream(0)).records.relationship("G")
    np.testing.assert_allclose(found.multiply(np.eye(60)), genomic(DOSAGES), atol=1e-12)


@pytest.mark.slow
def test_a_store_notices_other_genotypes(tmp_path):
    remlbench.run(real_study(tmp_path), tmp_path / "out", workers=1)
    with pytest.raises(remlbench.InputError, match=r"content of data.relationships.G.markers has"):
        remlbench.run(real_study(tmp_path, DOSAGES[::-1].copy()), tmp_path / "out", workers=1)


def test_a_plug_in_gets_the_markers_and_the_matrix(tmp_path):
    problem = remlbench.replay(real_study(tmp_path), estimator="auto").problem
    np.testing.assert_array_equal(problem.markers("G").loc[IDS], DOSAGES)
    wanted = pd.DataFrame(genomic(DOSAGES), IDS, IDS)
    np.testing.assert_allclose(problem.relationship("genetic").loc[IDS, IDS], wanted, atol=1e-12)
    with pytest.raises(remlbench.InputError, match="Did you mean 'G'"):
        problem.markers("g")


@pytest.mark.slow
def test_two_workers_give_the_estimates_of_one(tmp_path):
    one, two = (remlbench.run(real_study(tmp_path), workers=n) for n in (1, 2))
    assert np.isfinite(one["estimate"]).all()
    np.testing.assert_allclose(one["estimate"], two["estimate"], rtol=1e-9)
