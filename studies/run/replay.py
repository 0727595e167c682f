"""One replicate of a study, or one of its fits, made again in the calling process."""

import shlex

import xarray as xr

from remlbench.estimators.fit import Fit
from remlbench.model.errors import InputError, suggest
from remlbench.model.runtime.threads import one_thread
from remlbench.studies.plan.estimators import StudyEstimator
from remlbench.studies.plan.fitter import ReplicateFitter
from remlbench.studies.plan.planner import Scenario, located, read_scenarios
from remlbench.studies.plan.study import Study, StudySource, load_study


def replay(study: StudySource, *, scenario: int = 0, replicate: int = 0, estimator: str) -> Fit:
    """Make one fit of a study again, in the calling process.

    The fit has the same data, model, starting values and options as it has in the study.

    Args:
        study: A study file, the name of a shipped study, a dict of the same shape, or a `Study`.
        scenario: The number of the scenario, from 0.
        replicate: The number of the replicate, from 0. It may be beyond the study's own number.
        estimator: The label that the estimator has in the study.

    Returns:
        A `Fit`.

    Raises:
        InputError: If the study is not valid, or has no such scenario or estimator.
    """
    chosen, fitter = open_scenario(load_study(study), scenario, replicate)
    return refit(fitter, find_estimator(chosen, estimator), replicate)


def replay_command(dataset: xr.Dataset, scenario: int, replicate: int, estimator: str) -> str:
    """What to type to see one of a dataset's fits again."""
    source = str(dataset.attrs.get("source", ""))
    if not source:
        where = f"scenario={scenario}, replicate={replicate}, estimator={str(estimator)!r}"
        study = "remlbench.load_study(study, full=True)" if dataset.attrs.get("full") else "study"
        return f"remlbench.replay({study}, {where})"
    words = ["remlbench", "simulate", source, *["--full"] * int(dataset.attrs.get("full", 0))]
    words += ["--scenario", str(scenario), "--replicate", str(replicate)]
    return shlex.join([*words, "--estimator", str(estimator)])


def open_scenario(study: Study, scenario: int, replicate: int) -> tuple[Scenario, ReplicateFitter]:
    """Any replicate may be asked for, since a run can have more than the study file says."""
    scenarios = read_scenarios(study)
    if not 0 <= scenario < len(scenarios):
        raise InputError(f"There is no scenario {scenario}: they are 0 to {len(scenarios) - 1}.")
    if replicate < 0:
        raise InputError(f"There is no replicate {replicate}: they count from 0.")
    chosen = scenarios[scenario]
    with located(study, scenario, chosen.name):
        return chosen, ReplicateFitter(chosen.setup, in_place=True)


def find_estimator(scenario: Scenario, label: str) -> StudyEstimator:
    estimators = {estimator.label: estimator for estimator in scenario.estimators}
    if label not in estimators:
        raise InputError(f"The study has no estimator '{label}'. {suggest(label, estimators)}")
    return estimators[label]


def refit(fitter: ReplicateFitter, estimator: StudyEstimator, replicate: int) -> Fit:
    with one_thread():
        return fitter.fit(estimator, replicate)
