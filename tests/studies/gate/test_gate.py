"""The gate on real studies: it passes correct estimators, and catches three classic faults."""

import json
import shlex
from pathlib import Path
from xml.etree import ElementTree

import pytest
import tomli_w
from populations import animal_model, half_sibs

import remlbench
from remlbench.cli import main
from remlbench.model.errors import InputError
from remlbench.studies.gate.verdict import GateFailure

EXPECT = [{"measure": "bias"}, {"measure": "convergence_rate", "at_least": 1}]
FEW_SIRES = {
    "replicates": 400,
    "design": half_sibs(6, 20),
    "truth": {"random": {"sire": {"by": "sire", "covariance": 1}}, "residual": {"covariance": 1}},
    "expect": EXPECT,
}
INBRED_LINES = {
    "replicates": 100,
    "design": {
        "pedigree": {"kind": "lines", "lines": 30, "progeny": 4, "mating": "sib", "generations": 8}
    },
    "truth": animal_model(),
    "expect": EXPECT,
}
TWO_OPTIMISERS = {
    "replicates": 20,
    "design": half_sibs(100, {"min": 5, "max": 25}),
    "truth": animal_model(),
    "estimators": {"auto": {}, "ai": {"start": "poor"}},
    "expect": [
        {"measure": "agreement", "reference": "auto"},
        {"measure": "maximum_rate", "at_least": 1},
    ],
}
STOPPED_EARLY = TWO_OPTIMISERS | {
    "estimators": {"auto": {}, "ai": {"start": "poor", "max_iterations": 2}}
}


def maximum_likelihood(problem):
    """Balanced families: ML divides the sum of squares between sires by s, and REML by s − 1."""
    families = problem.records.groupby("sire")["y"]
    within = families.var().mean()
    return {
        "sire": max(families.mean().var(ddof=0) - within / families.size().mean(), 0),
        "residual": within,
    }


def failures(study):
    with pytest.raises(GateFailure) as caught:
        remlbench.check(study, workers=1)
    return {(outcome.estimator, outcome.subject) for outcome in caught.value.verdict.failures}


def saved(study, path):
    path.write_text(tomli_w.dumps(study))
    return str(path)


@pytest.mark.slow
def test_the_built_in_estimators_pass_their_gate():
    assert remlbench.check(Path(__file__).with_name("own-estimators.toml"), workers=1)


@pytest.mark.slow
def test_ml_in_place_of_reml_is_caught():
    estimators = {"reml": {"method": "auto"}, "ml": {"method": maximum_likelihood}}
    assert failures(FEW_SIRES | {"estimators": estimators}) == {
        ("ml", "bias of sire"),
        ("ml", "bias of phenotypic"),
    }


def test_ignored_inbreeding_is_caught():
    assert remlbench.check(INBRED_LINES, workers=1)
    ignored = INBRED_LINES | {"design": INBRED_LINES["design"] | {"inbreeding": False}}
    assert ("auto", "bias of genetic") in failures(ignored)


def test_an_optimiser_stopped_early_is_caught():
    assert remlbench.check(TWO_OPTIMISERS, workers=1)
    assert failures(STOPPED_EARLY) == {("ai", "agreement against auto"), ("ai", "maximum_rate")}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", range(20))
def test_the_correct_estimator_passes_whatever_the_seed(seed):
    for study in (FEW_SIRES, INBRED_LINES, TWO_OPTIMISERS):
        assert remlbench.check(study | {"seed": seed}, workers=1)


def test_the_command_exits_with_1_and_its_replay_shows_the_worst_fit(tmp_path, capsys):
    study, junit = saved(STOPPED_EARLY, tmp_path / "my study.toml"), tmp_path / "ci" / "gate.xml"
    assert main(["check", study, "--workers", "1", "--junit", str(junit)]) == 1
    said, replay = capsys.readouterr().out.splitlines()[:2]
    assert ElementTree.parse(junit).getroot().get("failures") == "2"
    assert main([*shlex.split(replay)[2:], "--json"]) == 0
    estimates = json.loads(capsys.readouterr().out)["estimates"]
    assert any(f"{label} is {value:.9g} against" in said for label, value in estimates.items())


@pytest.mark.slow
def test_a_baseline_holds_until_an_estimator_changes(tmp_path, capsys):
    def check(study):
        path = saved(study | {"expect": []}, tmp_path / "study.toml")
        return main(["check", path, "--baseline", str(tmp_path / "baseline"), "--workers", "1"])

    remlbench.run(TWO_OPTIMISERS, tmp_path / "baseline", workers=1)
    assert check(TWO_OPTIMISERS) == 0
    assert check(STOPPED_EARLY) == 1
    out = capsys.readouterr().out
    assert "ai, baseline estimates: 20 of 20" in out and "auto, baseline" not in out
    assert check(TWO_OPTIMISERS | {"truth": animal_model(0.5)}) == 2
    assert "truth.random.genetic.covariance was 0.4 and is now 0.5" in capsys.readouterr().err


def test_a_study_with_nothing_to_check_is_refused():
    with pytest.raises(InputError, match="nothing to check"):
        remlbench.check(FEW_SIRES | {"expect": []})


def test_an_expectation_names_an_estimator_by_its_label():
    table = {"replicates": 3, "design": half_sibs(20, 5), "truth": animal_model()}
    table["estimators"] = {"auto": {"start": ["default", "poor"]}}
    rule = {"measure": "convergence_rate", "at_least": 1, "estimator": "auto-poor"}
    assert remlbench.check(table | {"expect": [rule]}, workers=1)
