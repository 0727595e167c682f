"""Reading studies: scenarios, estimators, and refusing bad ones before any work."""

import pandas as pd
import pytest
from small_studies import on_files, study, write

from remlbench.estimators.settings import Settings
from remlbench.model.errors import InputError
from remlbench.model.spec import Model, Term
from remlbench.simulate.spec import DesignSpec, Truth
from remlbench.studies.plan.planner import make_plan, read_scenarios
from remlbench.studies.plan.study import Study, load_study, shipped
from remlbench.studies.run.runner import run

SIRES = "design.pedigree.sires"
GENETIC = "truth.random.genetic.covariance"


def scenarios(table, **options):
    return read_scenarios(load_study(table, **options))


def test_the_grid_gives_every_combination_with_its_last_key_fastest():
    found = scenarios(study(grid={SIRES: [10, 20], GENETIC: [0.1, 0.2, 0.3]}))
    values = [
        (s.setup.design.pedigree.sires, s.setup.truth.random["genetic"].covariance) for s in found
    ]
    assert values == [(n, v) for n in (10, 20) for v in (0.1, 0.2, 0.3)]
    assert found[1].name == "sires=10, genetic.covariance=0.2"


def test_the_grid_may_supply_a_key_and_needs_no_quotes():
    table = study(
        {"design.pedigree": {"kind": "half-sib", "progeny": 4}},
        grid={"design": {"pedigree": {"sires": [10, 20]}}},
    )
    assert [s.values for s in scenarios(table)] == [{SIRES: 10}, {SIRES: 20}]


def test_the_grid_reaches_into_lists():
    table = study({"design.traits": ["a", "b"]}, grid={f"{GENETIC}.1.1": [0.5, 0.7]})
    table["truth"]["random"]["genetic"]["covariance"] = [[0.4, 0.1], [0.1, 0.4]]
    table["truth"]["residual"]["covariance"] = [[1, 0], [0, 1]]
    truths = make_plan(load_study(table)).truths.values()
    assert [truth["genetic[b,b]"] for truth in truths] == pytest.approx([0.5, 0.7])


def test_listed_scenarios_are_crossed_with_the_grid():
    listed = [{"name": "small", SIRES: 5}, {"design": {"missing": 0.2}}]
    found = scenarios(study(scenarios=listed, grid={"seed": [1, 2]}))
    assert [s.name for s in found] == [
        *("small, seed=1", "small, seed=2", "missing=0.2, seed=1", "missing=0.2, seed=2")
    ]
    assert found[2].values == {SIRES: 15, "design.missing": 0.2, "seed": 1}


def test_starts_are_a_factor_and_defaults_give_way_to_an_estimators_own():
    estimators = {"ai": {}, "nr": {"start": "default", "max_iterations": 3}}
    defaults = {"start": ["poor", 10, {"genetic": 1.0}], "max_iterations": 50}
    (scenario,) = scenarios(study(estimators=estimators, defaults=defaults))
    found = {e.label: e.method.settings.max_iterations for e in scenario.estimators}
    assert found == {"ai-poor": 50, "ai-x10": 50, "ai-given2": 50, "nr": 3}


def test_models_take_the_truths_form_and_never_its_values():
    own = {"method": "auto", "model": {"random": {"genetic": False, "sire": {"by": "sire"}}}}
    (scenario,) = scenarios(study(estimators={"auto": {}, "sire": own}))
    assert scenario.estimators[0].model.terms == {
        "genetic": Term(pedigree=True),
        "residual": Term(),
    }
    assert list(scenario.estimators[1].model.random) == ["sire"]


def test_full_size_changes_keys_and_axes_of_the_grid():
    full = {"replicates": 99, "design.pedigree.progeny": 8, f"grid.{SIRES}": [10, 20, 30]}
    table = study(grid={SIRES: [10]}, full=full)
    assert len(scenarios(table)) == 1
    assert load_study(table, full=True).replicates == 99
    assert load_study(table, full=True, replicates=5).replicates == 5
    assert [s.setup.design.pedigree.progeny for s in scenarios(table, full=True)] == [8, 8, 8]


def test_a_file_a_dict_and_typed_objects_are_one_study(tmp_path):
    table = study()
    typed = Study(seed=3, design=DesignSpec(**table["design"]), truth=Truth(**table["truth"]))
    spelt_out = study({"design.missing": 0, "truth.residual.structure": "unstructured"})
    sources = (table, write(tmp_path, table), typed, spelt_out)
    assert len({scenarios(source)[0].setup.key for source in sources}) == 1


def test_a_typed_setting_counts_even_at_its_default_value():
    table = study({"design.times": [1, 2]}, estimators={"ai": Settings(method="auto")})
    (scenario,) = scenarios(table | {"model": Model(fixed="1")})
    assert (scenario.estimators[0].method.name, scenario.setup.model.fixed) == ("auto", "1")


def test_data_may_be_dataframes(tmp_path):
    table = on_files(tmp_path)
    from_file = run(write(tmp_path, table), workers=1)
    frame = pd.read_csv(tmp_path / "records.csv")
    table["data"] |= {"records": frame, "pedigree": frame[["id", "sire", "dam"]]}
    assert run(table, workers=1)["estimate"].equals(from_file["estimate"])


def test_a_shipped_study_is_found_by_name_even_beside_its_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    assert shipped()["demo"]
    assert len(load_study("demo").estimators) == 5
    with pytest.raises(InputError, match="Did you mean 'demo'"):
        load_study("dmeo")


BAD = {
    "Did you mean 'replicates'": study(replicate=3),
    "replicates.*greater": study(replicates=0),
    "seed": study(seed=1.5),
    "Did you mean 'sires'": study({"design.pedigree.sirs": 3}),
    "Did you mean 'variogram'": study(estimators={"variogam": {}}),
    "estimators.ai.*stpe": study(estimators={"ai": {"stpe": "halving"}}),
    "no module 'nowhere'": study(estimators={"mine": {"method": "nowhere:fit"}}),
    "herd": study(model={"fixed": "C(herd)"}),
    "estimators.auto.*flock": study({"estimators.auto.model.random.f": {"by": "flock"}}),
    "estimators.pc.*rank": study(estimators={"pc": {"rank": 3}}),
    "Did you mean 'genetic'": study({"estimators.auto.start": {"genetc": 1.0}}),
    r"scenario 1 \(.*-0.4\).*(semi-definite|negative)": study(grid={GENETIC: [0.4, -0.4]}),
    "'z' is not simulated": study({"estimators.auto.model.response": "z"}),
    "not both": study(estimators={"a": {"method": "ai", "command": ["true"]}}),
    "spectral engine does not apply": study(
        {"estimators.auto.engine": "spectral", "model.random.family.by": "sire"}
    ),
    "needs a list": study(grid={SIRES: 20}),
    "cannot set 'replicates'": study(grid={"replicates": [1, 2]}),
    "Did you mean 'auto'": study(grid={"estimators.aut.start": ["poor"]}),
    "both": study(grid={SIRES: [5]}, scenarios=[{SIRES: 6}]),
    "Did you mean 'time_limit'": study(defaults={"timelimit": 1}),
    "label 'ai-poor'": study(estimators={"ai": {"start": ["poor"]}, "ai-poor": {"method": "ai"}}),
    r"\[truth\]": study(truth={}),
    "is empty": study(estimators={}),
    "expect": study(expect=[{"nonsense": 1}]),
    "about 1e40 scenarios": study(grid={f"design.x{i}": list(range(100)) for i in range(20)}),
    "GB": study(replicates=10**12),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_study_is_refused_before_a_folder_or_a_cluster_is_made(message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(BAD[message], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_empty_table_in_a_scenario_is_a_term_with_no_keys():
    table = study({"design.records": 2}, scenarios=[{}, {"model": {"random": {"permanent": {}}}}])
    assert ["permanent" in s.setup.model.random for s in scenarios(table)] == [False, True]
