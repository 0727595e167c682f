"""A plan as a manifest holds it: enough to lay out stored fits, and not enough to make more."""

from pathlib import Path

from remlbench.estimators.settings import Settings
from remlbench.model.data import Data
from remlbench.model.spec import Model
from remlbench.simulate.spec import DesignSpec, Truth
from remlbench.studies.plan.estimators import EstimatorReader, Method, StudyEstimator
from remlbench.studies.plan.planner import Group, Plan, Scenario
from remlbench.studies.plan.setups import Setup
from remlbench.studies.plan.study import Study, Table


def outline(plan: Plan) -> Table:
    """What a Dataset needs beyond the manifest's descriptions of setups and estimators."""
    return {
        "study": plan.study.table(),
        "source": plan.study.source,
        "full": plan.study.at_full_size,
        "values": [scenario.values for scenario in plan.scenarios],
        "truths": plan.truths,
        "columns": [[*key, *columns] for key, columns in plan.columns.items()],
    }


def stored_scenarios(manifest: Table) -> list[Scenario]:
    """Without their values. No plug-in is loaded, and no data file is read."""
    return [
        Scenario(
            table["name"],
            {},
            _setup(table["setup"]),
            [_estimator(*entry) for entry in table["estimators"].items()],
        )
        for table in manifest["scenarios"]
    ]


def stored_plan(manifest: Table, outline: Table) -> Plan:
    study = Study.parse(outline["study"])
    study._source, study._at_full_size = outline["source"], outline["full"]
    scenarios = [
        Scenario(scenario.name, values, scenario.setup, scenario.estimators)
        for scenario, values in zip(stored_scenarios(manifest), outline["values"], strict=True)
    ]
    groups: dict[str, Group] = {}
    for scenario in scenarios:
        group = groups.setdefault(scenario.setup.key, Group(scenario.setup, {}))
        group.estimators.update({estimator.key: estimator for estimator in scenario.estimators})
    reader = EstimatorReader(Path())
    for group in groups.values():
        references = reader.references(list(group.estimators.values()))
        group.estimators.update({estimator.key: estimator for estimator in references})
    columns = {(setup, design): (own, true) for setup, design, own, true in outline["columns"]}
    return Plan(study, scenarios, groups, outline["truths"], manifest["samples"], columns, [])


def _setup(description: Table) -> Setup:
    design, data = description["design"], description["data"]
    setup = Setup(
        description["seed"],
        None if design is None else DesignSpec.parse(design),
        None if data is None else Data.parse(data),
        Truth.parse(description["truth"]),
        Model.parse(description["model"]),
        {},
    )
    vars(setup)["description"] = description  # its key comes from these very words
    return setup


def _estimator(label: str, description: Table) -> StudyEstimator:
    own = {key: value for key, value in description.items() if key != "model"}
    name = " ".join(own["command"]) if own.get("command") else own["method"]
    settings = Settings.parse({key: own[key] for key in ("start", "intervals") if key in own})
    asked = own.get("<tests>", {}), own.get("<breeding_values>", False)
    model = Model.parse(description["model"])
    estimator = StudyEstimator(label, Method(name, settings, own, False), model, *asked)
    vars(estimator)["description"] = description
    return estimator
