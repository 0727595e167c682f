"""The outline of a plan, worked out for a manifest that was written without one."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

from remlbench.model.data import Data
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.schema import Place
from remlbench.model.spec import Model
from remlbench.simulate.models import true_model
from remlbench.simulate.population import Population
from remlbench.studies.keys import leaves, look_up, to_json
from remlbench.studies.plan.data_files import File
from remlbench.studies.plan.planner import Scenario
from remlbench.studies.plan.relabel import scopes
from remlbench.studies.plan.scenarios import expand
from remlbench.studies.plan.setups import Setup
from remlbench.studies.plan.study import Study, Table
from remlbench.studies.store.outline import stored_scenarios

# How far the search for data files goes.
MOST_FILES, MOST_BYTES = 5000, 10**9
NO_TRUTH = (
    "The true values are missing, because they depend on data files that were not found in the "
    "current folder or beside the results."
)


def inferred_outline(
    manifest: Table, folder: Path, replicates: int, earlier: xr.Dataset | None
) -> tuple[Table, list[str]]:
    """The outline, and a sentence on each thing that it lacks.

    `replicates` is the number that the stored fits reach, and `earlier` the results of a finished
    run that this one extends.
    """
    scenarios = stored_scenarios(manifest)
    unknown = [
        "This store does not say how many replicates were asked for, so the "
        f"{replicates:,} that it has reached are shown."
    ]
    outline = _from_results(scenarios, earlier)
    if outline is None:
        outline = _from_descriptions(scenarios, manifest["settings"])
        unknown.append("Nor does it hold the study file, so the study shown is a reconstruction.")
    outline["study"]["replicates"] = replicates
    outline |= {"truths": {}, "columns": []}
    files = _data_files(scenarios, folder)
    for setup, own in itertools.groupby(_by_setup(scenarios), lambda scenario: scenario.setup.key):
        sharing = list(own)
        models = {e.design_id: e.model for scenario in sharing for e in scenario.estimators}
        whole = dataclasses.replace(sharing[0].setup, models=tuple(models.values()))
        vars(whole)["description"] = sharing[0].setup.description
        outline["truths"][setup], subject = _truth(whole, files)
        true = whole.model.model_copy(update=_terms(whole))
        outline["columns"] += [[setup, k, *scopes(m, true, subject)] for k, m in models.items()]
    return outline, unknown + [NO_TRUTH] * (not all(outline["truths"].values()))


def _by_setup(scenarios: list[Scenario]) -> list[Scenario]:
    order = {key: i for i, key in enumerate(dict.fromkeys(s.setup.key for s in scenarios))}
    return sorted(scenarios, key=lambda scenario: order[scenario.setup.key])


def _from_results(scenarios: list[Scenario], earlier: xr.Dataset | None) -> Table | None:
    """The study of a run that has since been given more replicates, and nothing else."""
    if earlier is None or not same_layout(scenarios, earlier):
        return None
    study = json.loads(earlier.attrs["study"])
    values = [variant.values for variant in expand(Study.parse(study))]
    source, full = earlier.attrs["source"], bool(earlier.attrs["full"])
    return {"study": study, "source": source, "full": full, "values": values}


def same_layout(scenarios: list[Scenario], results: xr.Dataset) -> bool:
    names, labels = [s.name for s in scenarios], [e.label for e in scenarios[0].estimators]
    return (names, labels) == (list(results["scenario_name"].data), list(results["estimator"].data))


def _from_descriptions(scenarios: list[Scenario], settings: Table) -> Table:
    """The first scenario, and the keys that the names of the scenarios show to vary."""
    tables = [_in_full(scenario) for scenario in scenarios]
    named = {key for s in scenarios for key in re.findall(r"(?:^|, )([^,=]+)=", s.name)}
    candidates = dict.fromkeys(key for table in tables for key, _ in leaves(table))
    varied = [key for key in candidates if len({to_json(look_up(t, key)) for t in tables}) > 1]
    keys = [
        key
        for name in sorted(named, key=scenarios[0].name.find)
        for key in [key for key in varied if f".{key}".endswith(f".{name}")][:1]
    ]
    values = [{key: look_up(table, key) for key in keys} for table in tables]
    first = scenarios[0]
    study = {key: table for key, table in first.setup.description.items() if table is not None}
    study["estimators"] = {
        e.label: {key: value for key, value in e.description.items() if key != "<code>"}
        for e in first.estimators
    }
    study |= {key: settings[key] for key in ("traces", "reference_fit")}
    if len(scenarios) > 1:
        study["scenarios"] = [{"name": s.name} | v for s, v in zip(scenarios, values, strict=True)]
    return {"study": study, "source": "", "full": False, "values": values}


def _in_full(scenario: Scenario) -> Table:
    """With the defaults, which descriptions leave out and a grid may have among its values."""
    parts = {key: getattr(scenario.setup, key) for key in ("design", "truth", "model")}
    table = {key: part and part.model_dump(mode="json") for key, part in parts.items()}
    estimators = {e.label: e.method.description for e in scenario.estimators}
    return {"seed": scenario.setup.seed, **table, "estimators": estimators}


def _truth(setup: Setup, files: dict[str, Path]) -> tuple[dict[str, float], str]:
    """The true values, if they can be had, and the name of the subject's column."""
    subject = (setup.data and setup.data.subject) or "id"
    for build in (_population, _stand_in):
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            if population := build(setup, files):
                return population.truth, population.asymptotic()[0].records.subject
    return {}, subject


def _population(setup: Setup, files: dict[str, Path]) -> Population | None:
    if setup.data is None:
        return setup.population(in_place=True)
    if not set(_digests(setup).values()) <= files.keys():
        return None
    copies: dict[Place, File] = {
        ("data", key): File.read(files[digest]) for key, digest in _digests(setup).items()
    }
    return dataclasses.replace(setup, files=copies).population(in_place=False)


def _stand_in(setup: Setup, files: dict[str, Path]) -> Population | None:
    """Covariances that vary with no column are the same on any records, so a few made up serve."""
    terms = [*setup.truth.random.values(), setup.truth.residual]
    if setup.data is None or setup.data.time or any(term.variance for term in terms):
        return None
    subject = setup.data.subject or "id"
    animals = [f"a{i}" for i in range(12)]
    others = {name for term in terms for name in term.columns(subject)} - {subject}
    parents = [f"p{i % 4}" for i in range(12)]
    records = pd.DataFrame({subject: animals} | dict.fromkeys(others, parents))
    pedigree = pd.DataFrame({"id": animals, "sire": "s", "dam": parents})
    model = Model(response=setup.model.response, **_terms(setup))
    data = Data(records=records, pedigree=pedigree, subject=subject)
    truth = setup.truth.model_copy(update={"fixed": {}})
    return Setup(setup.seed, None, data, truth, model, {}).population(in_place=True)


def _terms(setup: Setup) -> Table:
    true = true_model(setup.design, setup.truth, setup.model)
    return {"random": true.random, "residual": true.residual}


def _digests(setup: Setup) -> dict[str, str]:
    data = setup.description["data"] or {}
    return {
        key: data[key].removeprefix("sha256:") for key in ("records", "pedigree") if key in data
    }


def _data_files(scenarios: list[Scenario], folder: Path) -> dict[str, Path]:
    """A manifest knows data files by their content alone, so we look for that content nearby."""
    wanted = {digest for scenario in scenarios for digest in _digests(scenario.setup).values()}
    found: dict[str, Path] = {}
    room = MOST_BYTES
    for path in itertools.islice(_nearby(folder.absolute()), MOST_FILES):
        if len(found) == len(wanted):
            break
        with contextlib.suppress(OSError):
            if path.is_file() and (size := path.stat().st_size) <= room:
                room -= size
                with path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
                if digest in wanted:
                    found[digest] = path
    return found


def _nearby(folder: Path) -> Iterator[Path]:
    roots = dict.fromkeys([folder.parent, Path.cwd()])
    for pattern, root in itertools.product(("[!.]*", "[!.]*/[!.]*"), roots):
        yield from root.glob(pattern)
