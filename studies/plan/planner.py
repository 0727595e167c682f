"""A study checked from end to end, and laid out as the fits that it needs."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import psutil

from remlbench.model.design import Design
from remlbench.model.errors import InputError, suggest
from remlbench.model.spec import Model
from remlbench.model.terms.doubts import warn_of_doubts
from remlbench.model.terms.remarks import on_relationships
from remlbench.studies.fit_record import MAX_STEPS, NUMBERS, TEXTS, TRACE
from remlbench.studies.plan.data_files import File
from remlbench.studies.plan.estimators import EstimatorReader, StudyEstimator
from remlbench.studies.plan.expect import Expectation
from remlbench.studies.plan.fitter import ReplicateFitter
from remlbench.studies.plan.identifiability import MOST_NAMED, IdentifiabilityWarning
from remlbench.studies.plan.relabel import Scopes, scopes
from remlbench.studies.plan.requests import check_requests
from remlbench.studies.plan.scenarios import expand
from remlbench.studies.plan.setups import Setup
from remlbench.studies.plan.study import Study

# The chunks, the dataset, its image as a file, and the summary's working arrays.
COPIES_IN_MEMORY = 4
MANY_SCENARIOS = 200  # checking them is then a noticeable pause


@dataclass(frozen=True)
class Scenario:
    name: str
    values: dict[str, Any]
    setup: Setup
    estimators: list[StudyEstimator]


@dataclass(frozen=True)
class Group:
    """All that is fitted to one setup's data. Scenarios that share data share equal fits too."""

    setup: Setup
    estimators: dict[str, StudyEstimator]  # by key, the reference fits last


@dataclass(frozen=True)
class Plan:
    study: Study
    scenarios: list[Scenario]
    groups: dict[str, Group]  # by the key of the setup
    truths: dict[str, dict[str, float]]
    samples: dict[str, list[float]]
    columns: dict[tuple[str, str], tuple[Scopes, Scopes]]
    """Of each model and of its truth, by the key of the setup and the model's `design_id`."""
    read: list[str]
    """What was read from each different [data] table, and what the records cannot inform."""

    @property
    def data(self) -> list[Any]:
        return data_tables(self.scenarios)


def data_tables(scenarios: list[Scenario]) -> list[Any]:
    """The [data] of each scenario, with files given by a digest of their content."""
    return [scenario.setup.description["data"] for scenario in scenarios]


def read_scenarios(study: Study, reader: EstimatorReader | None = None) -> list[Scenario]:
    """Every scenario with its keys and values checked, though nothing is simulated yet."""
    reader = reader or EstimatorReader(study.folder)
    files: dict[Path, File] = {}
    scenarios: list[Scenario] = []
    with located(study):
        variants = expand(study)
    for number, variant in enumerate(variants):
        with located(study, number, variant.name):
            setup = Setup.of(variant.study, study.folder, files)
            estimators = reader.estimators(variant.study, setup)
            if scenarios and _labels(estimators) != _labels(scenarios[0].estimators):
                raise InputError("its estimators must have the same labels as in the first.")
        scenarios.append(Scenario(variant.name, variant.values, setup, estimators))
    models: dict[str, dict[str, Model]] = defaultdict(dict)
    for scenario in scenarios:
        models[scenario.setup.key] |= {e.design_id: e.model for e in scenario.estimators}
    setups = {
        s.setup.key: replace(s.setup, models=(*models[s.setup.key].values(),)) for s in scenarios
    }
    return [replace(scenario, setup=setups[scenario.setup.key]) for scenario in scenarios]


def make_plan(study: Study, say: Callable[[str], None] | None = None) -> Plan:
    """Refuse, here and now, any study that a worker could only fail on."""
    reader = EstimatorReader(study.folder)
    scenarios = read_scenarios(study, reader)
    _check_expectations(study)
    if say and len(scenarios) >= MANY_SCENARIOS:
        say(f"Checking {len(scenarios):,} scenarios.")
    groups: dict[str, Group] = {}
    truths: dict[str, dict[str, float]] = {}
    samples: dict[str, list[float]] = {}
    columns: dict[tuple[str, str], tuple[Scopes, Scopes]] = {}
    read, known = [], set()
    early_warning = IdentifiabilityWarning(len(scenarios))
    fitter = None
    for number, scenario in enumerate(scenarios):
        key = scenario.setup.key
        with located(study, number, scenario.name):
            if fitter is None or fitter.setup.key != key:
                fitter = ReplicateFitter(scenario.setup, in_place=True)
            # An engine can take seconds to build, so only the first scenario's are tried here.
            labels = _try_out(fitter, scenario.estimators, with_engines=number == 0)
            check_requests(fitter, scenario.estimators, list(study.tests))
        with located(study):
            _check_memory(study, len(scenarios) * len(scenario.estimators), len(labels))
        known |= labels
        early_warning.look_at(fitter, scenario.estimators, number)
        records, true = fitter.replicate(0).records, fitter.population.true_design
        if key not in groups and (
            scenario.setup.data is not None or (records.named and not number)
        ):
            read.append(records.describe())
        for estimator in scenario.estimators:
            columns[key, estimator.design_id] = scopes(estimator.model, true.model, records.subject)
            design = fitter.problem(estimator, 0).design
            read += _zeros(design) + (
                on_relationships(design, design.terms, {}) if not number else []
            )
        truths[key], samples[key] = fitter.population.truth, fitter.sample()
        group = groups.setdefault(key, Group(scenario.setup, {}))
        group.estimators.update({estimator.key: estimator for estimator in scenario.estimators})
    with located(study):
        for label in study.headline:
            if label not in known:
                raise InputError(
                    f"headline: there is no '{label}'. {suggest(label, sorted(known))}"
                )
    early_warning.give()
    if study.reference_fit:
        for group in groups.values():
            references = reader.references(list(group.estimators.values()))
            group.estimators.update({estimator.key: estimator for estimator in references})
    return Plan(study, scenarios, groups, truths, samples, columns, list(dict.fromkeys(read)))


@contextlib.contextmanager
def located(study: Study, number: int = 0, name: str = "base") -> Iterator[None]:
    """Open the message of any InputError with the file and the scenario."""
    try:
        yield
    except InputError as error:
        parts = (study.source, f"scenario {number} ({name})" if name != "base" else "", str(error))
        raise InputError(": ".join(part for part in parts if part)) from None


def _zeros(design: Design) -> list[str]:
    labels = design.fixed_at_zero
    named = ", ".join(labels[:MOST_NAMED]) + " and others" * (len(labels) > MOST_NAMED)
    return [f"Fixed at zero, since no record bears on them: {named}"] * bool(labels)


def _labels(estimators: list[StudyEstimator]) -> list[str]:
    return [estimator.label for estimator in estimators]


def _try_out(
    fitter: ReplicateFitter, estimators: list[StudyEstimator], with_engines: bool
) -> set[str]:
    """Bind each model to the first replicate, and gather the labels that they report."""
    labels = set(fitter.population.truth)
    fitter.replicate(0)
    warn_of_doubts(fitter.population.true_design.terms.values())
    for estimator in estimators:
        settings = estimator.method.settings
        with _blaming(estimator, estimator.model != fitter.setup.model):
            problem = fitter.problem(estimator, 0)
            problem.design.fixed  # noqa: B018  (built on first use, which checks the formula)
            known = problem.design.labels
            warn_of_doubts(problem.design.terms.values())
        with _blaming(estimator):
            for label in settings.start if isinstance(settings.start, dict) else ():
                if label not in known:
                    raise InputError(f"the start '{label}' is unknown. {suggest(label, known)}")
            if with_engines and settings.engine != "auto":
                problem.prepare(settings.engine)
        labels.update(known)
    return labels


@contextlib.contextmanager
def _blaming(estimator: StudyEstimator, at_fault: bool = True) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"estimators.{estimator.label}: {error}" if at_fault else error) from None


def _check_expectations(study: Study) -> None:
    with located(study):
        for table in study.expect:
            for name in Expectation.parse(table, "expect").test or ():
                if name not in study.tests:
                    raise InputError(
                        f"expect: there is no test '{name}'. {suggest(name, study.tests)}"
                    )


def _check_memory(study: Study, cells: int, labels: int) -> None:
    fits = cells * study.replicates
    asked = any("intervals" in table for table in (study.defaults, *study.estimators.values()))
    numbers = (
        (4 if asked else 2) * labels
        + len(NUMBERS)
        + len(TEXTS)
        + study.traces * MAX_STEPS * len(TRACE) // 4
    )
    needed, present = 8 * COPIES_IN_MEMORY * fits * numbers, psutil.virtual_memory().total
    if needed > present:
        raise InputError(
            f"{fits:,} fits with {labels:,} parameters each need about {needed / 1e9:,.0f} GB to "
            f"collect, and this machine has {present / 1e9:.0f} GB. Lower 'replicates', split the "
            "grid over several studies, or report at fewer times with [model] report_at."
        )
