"""Other people's programs by name, run for real. CI must have the four that Debian packages."""

import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from fitting import HERD, refit, simulated
from known_problems import KNOWN

import remlbench
from remlbench.estimators.catalogue import PROGRAMS
from remlbench.estimators.faults import MachineFault
from remlbench.estimators.plugins.adapters import r_session
from remlbench.estimators.plugins.adapters.lookup import adapter_for
from remlbench.estimators.protocol import Problem
from remlbench.studies.audit import judge
from remlbench.studies.fit_record import FitRecord

pytestmark = pytest.mark.slow

IN_DEBIAN = ("lme4", "nlme", "glmmtmb", "gemma")
EVERYONE = ["a sire model", "selfing and crossing", "herds within regions, so some are aliased"]
FITS = {
    "lme4": [
        "with weights",
        "two traits, a fifth missing",
        "a random regression",
        "sires crossed with pens",
    ],
    "nlme": [
        *("with weights", "a random regression", "sires crossed with pens"),
        *("an autoregressive residual", "an exponential residual at uneven times"),
    ],
    "glmmtmb": [
        "a genetic process",
        "two traits, a fifth missing",
        "independent of the direct effects",
    ],
    "gemma": ["three in full-sib families", "fewer markers than individuals"],
    "gremlin": ["independent of the direct effects", "up to three in a closed herd"],
    "sommer": ["three in full-sib families", "with weights", "fewer markers than individuals"],
}
# nlme's default step is too short for the finite differences behind its standard errors.
OPTIONS = {"nlme": {"control": {".relStep": 1e-3}}, "sommer": {"control": {"tolParConvLL": 1e-7}}}
STUDY = {
    "replicates": 3,
    "design": {"pedigree": {"kind": "half-sib", "sires": 20, "progeny": {"min": 3, "max": 12}}},
    "truth": {
        "random": {"genetic": {"pedigree": True, "covariance": 0.5}},
        "residual": {"covariance": 0.5},
    },
}


def require(program):
    try:
        return adapter_for(program).version()
    except remlbench.InputError as reason:
        assert not (os.environ.get("CI") and program in IN_DEBIAN), reason
        pytest.skip(str(reason))


def fit(program, name, **settings):
    require(program)
    example = KNOWN[name].example
    return refit(Problem(example.design, example.dense.y), program, **settings)


@pytest.mark.parametrize(
    ("program", "name"), [(p, n) for p in PROGRAMS for n in EVERYONE + FITS[p]]
)
def test_it_reaches_the_known_maximum_with_the_right_errors(program, name):
    found, known = fit(program, name, **OPTIONS.get(program, {})), KNOWN[name]
    answer = FitRecord.of(found, None, False)
    assert judge.against_maximum(known.example, answer, known.maximum, 1e-4) == ("right", "")
    assert found.version == require(program)
    assert found.claimed_loglik == pytest.approx(found.loglik, abs=1e-4) or np.isnan(
        found.claimed_loglik
    )
    errors = judge.of_errors(known.example, answer, known.maximum)
    assert errors == (None if program == "lme4" else ("right", ""))


@pytest.mark.parametrize("program", PROGRAMS)
def test_what_it_does_not_decline_is_the_model_that_was_asked_for(program):
    """Each form is fitted to the same maximum as by `auto`, or is declined with a reason."""
    require(program)
    herd, genetic = (
        HERD | {"size": 60, "sires": 6, "dams": 20, "generations": 2},
        {"pedigree": True},
    )
    timed = {"pedigree": herd, "times": [1, 2, 3, 5]}
    two = {"pedigree": herd | {"size": 120}, "traits": ["a", "b"]}
    steps = {"form": "step", "over": "sex"}
    forms = [
        (timed, {"random": {"genetic": genetic}, "residual": {"correlation": c}})
        for c in ("cs", "gau", "sech")
    ] + [
        (
            timed,
            {
                "random": {
                    "genetic": genetic,
                    "own": {"effects": "1 + time", "structure": "diagonal"},
                }
            },
        ),
        (
            timed,
            {"random": {"genetic": genetic, "litter": {"by": "sire:dam"}}, "fixed": "0 + C(time)"},
        ),
        (timed, {"random": {}, "residual": {"basis": "times"}}),
        (timed, {"random": {}}),
        (timed, {"random": {"own": {}}, "fixed": "time"}),
        (timed, {"residual": {"variance": steps}}),
        (timed, {"hold": {"h2": 0.3}}),
        (timed, {"random": {"genetic": genetic | {"covariance": 1, "hold": ["covariance"]}}}),
        (two, {"random": {"genetic": genetic | {"structure": "diagonal"}}}),
        (two, {"residual": {"structure": "diagonal"}}),
        (two, {"random": {"genetic": genetic | {"traits": ["b"]}}}),
        (two, {"fixed": {"a": "1", "b": "sex"}}),
        ({"pedigree": herd | {"record_founders": True}}, {"random": {"dams": {"by": "dam"}}}),
    ]
    truth = {"random": {"genetic": genetic | {"covariance": 2}}, "residual": {"covariance": 2}}
    accepted = 0
    for design, form in forms:
        own = {"own": {"covariance": 1}} if "times" in design else {}
        problem, _ = simulated(
            design,
            truth | {"random": truth["random"] | own},
            **{"random": {"genetic": genetic}} | form,
        )
        theirs = refit(problem, program, **OPTIONS.get(program, {}))
        if theirs.status == "unsupported":
            assert program in theirs.message.lower(), form
        else:
            assert theirs.loglik == pytest.approx(refit(problem).loglik, abs=2e-3), (
                form,
                theirs.message,
            )
            accepted += 1
    assert accepted


@pytest.mark.parametrize("program", ["lme4", "gemma", "gremlin", "sommer"])
def test_its_own_word_for_the_boundary_is_kept(program):
    assert fit(program, "no genetic variance in half sibs").status == "boundary"


@pytest.mark.parametrize("program", sorted(PROGRAMS.keys() - {"gemma"}))
def test_a_limit_on_iterations_is_passed_on_and_reported(program):
    assert fit(program, "an animal model with pens", max_iterations=2).status == "max_iterations"


@pytest.mark.parametrize("program", ["lme4", "gremlin"])
def test_a_start_is_passed_on(program):
    best = KNOWN["an animal model with pens"].maximum
    start = {name: best.estimates[name] for name in ("genetic", "pen", "residual")}
    found = fit(program, "an animal model with pens", start=start, max_iterations=1)
    assert found.loglik == pytest.approx(best.loglik, abs=1e-6)
    assert fit(program, "an animal model with pens", max_iterations=1).loglik < best.loglik - 1e-3


def r_processes():
    return [p for p in psutil.Process().children(recursive=True) if "lme4" in p.cmdline()]


def test_r_stays_alive_between_fits_and_comes_back_after_a_kill_or_a_timeout():
    first = fit("lme4", "a closed herd")
    (process,) = r_processes()
    assert fit("lme4", "a closed herd").estimates == first.estimates
    assert r_processes() == [process]
    process.send_signal(signal.SIGKILL)
    assert fit("lme4", "a closed herd").estimates == first.estimates
    (process,) = r_processes()
    process.suspend()
    assert fit("lme4", "a closed herd", time_limit=0.3).status == "timeout"
    assert not r_processes()
    assert fit("lme4", "a closed herd").estimates == first.estimates


def test_an_error_or_a_warning_in_r_becomes_the_message():
    found = fit("lme4", "a closed herd", optimizer="bobyqa", control={"rhobeg": -1.0})
    assert found.status == "failed"
    assert "rhoend" in found.message
    assert "singular" in fit("lme4", "no genetic variance in half sibs").message


@pytest.mark.parametrize("workers", [1, 2])
def test_a_study_names_them_and_stores_their_versions(workers):
    versions = {program: require(program) for program in ("lme4", "gemma")}
    results = remlbench.run(
        STUDY | {"estimators": {"auto": {}, "lme4": {}, "gemma": {}}}, workers=workers
    )
    h2 = results["estimate"].sel(parameter="h2").squeeze().values
    assert h2[1:] == pytest.approx(np.tile(h2[0], (2, 1)), abs=1e-3)
    assert versions.items() <= json.loads(results.attrs["versions"]).items()


def test_a_study_does_not_resume_under_another_version(tmp_path, monkeypatch):
    require("gemma")
    study = STUDY | {"estimators": {"gemma": {}}}
    remlbench.run(study, tmp_path, workers=1)
    monkeypatch.setattr(adapter_for("gemma"), "version", lambda: "9.9")
    with pytest.raises(remlbench.InputError, match="the version of 'gemma' was"):
        remlbench.run(study, tmp_path, workers=1, replicates=4)


@pytest.mark.parametrize(("program", "cure"), [("gemma", "install gemma"), ("lme4", "r-cran-lme4")])
def test_a_missing_program_is_named_before_the_study_starts(program, cure, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(remlbench.InputError, match=rf"estimators\.{program}: .*{cure}"):
        remlbench.run(STUDY | {"estimators": {program: {}}}, tmp_path / "out", workers=1)
    assert not list(tmp_path.glob("out/store/*.npz"))


def test_a_missing_package_is_named():
    require("lme4")
    with pytest.raises(remlbench.InputError, match="R has no package nosuchpackage"):
        r_session.RPackage("nosuchpackage", r_session.SERVER).version()


def test_a_command_or_a_plug_in_under_such_a_label_is_what_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    answer = {"estimates": {"genetic": 1, "residual": 3}}
    (tmp_path / "theirs.py").write_text(f"def fit(problem): return {answer}")
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[remlbench.estimators]\nsommer = theirs:fit\n")
    monkeypatch.syspath_prepend(tmp_path)
    estimators = {
        "lme4": {"command": [sys.executable, "-c", f"print({json.dumps(answer)!r})"]},
        "gemma": {"method": lambda problem: answer},
        "sommer": {},
    }
    results = remlbench.run(STUDY | {"estimators": estimators}, workers=1)
    assert (results["estimate"].sel(parameter="h2") == 0.25).all()


@pytest.mark.parametrize("program", ["gemma", "nlme"])
def test_a_program_that_a_worker_lacks_is_a_fault_of_its_machine(program, tmp_path, monkeypatch):
    example = KNOWN["a closed herd"].example
    monkeypatch.setenv("PATH", str(tmp_path))
    with ThreadPoolExecutor(1) as worker, pytest.raises(MachineFault, match="cannot run"):
        worker.submit(refit, Problem(example.design, example.dense.y), program).result()
