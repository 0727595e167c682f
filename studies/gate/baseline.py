"""Today's fits against those stored by an earlier run of the same study."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from remlbench.model.errors import InputError
from remlbench.studies.gate.agreement import Agreement
from remlbench.studies.gate.verdict import Outcome
from remlbench.studies.keys import differences, to_json
from remlbench.studies.run.replay import replay_command
from remlbench.studies.store.folder import open_results

NEW_BASELINE = "Store a new baseline with `remlbench run`."
# What decides the simulated records, and the value of each when a study leaves it out.
_SAME_RECORDS: dict[str, Any] = {
    "seed": 0,
    "design": None,
    "truth": {},
    "grid": {},
    "scenarios": [],
}


def open_baseline(path: str | os.PathLike[str]) -> xr.Dataset:
    """Results that hold no digests of their data may have them in the manifest beside them."""
    baseline = open_results(path)
    if "data" not in baseline.attrs:
        with contextlib.suppress(OSError, ValueError, KeyError):
            scenarios = json.loads(Path(path, "store", "manifest.json").read_bytes())["scenarios"]
            baseline.attrs["data"] = json.dumps([each["setup"]["data"] for each in scenarios])
    return baseline


def require_comparable(study: Mapping[str, Any], baseline: xr.Dataset) -> None:
    """Refuse a baseline that was fitted to other records."""
    stored = json.loads(baseline.attrs["study"])
    if list(stored.get("grid", {})) != list(study.get("grid", {})):
        raise InputError(
            "the baseline is of another study: the keys of [grid] or their order differ"
        )
    for key, default in _SAME_RECORDS.items():
        old, new = stored.get(key) or default, study.get(key) or default
        for where, before, now in differences(old, new, key):
            raise InputError(
                f"the baseline is of another study: {where} was {before!r} and is now {now!r}. "
                + NEW_BASELINE
            )


def require_same_data(study: Mapping[str, Any], tables: list[Any], baseline: xr.Dataset) -> None:
    """`tables` are each scenario's [data], with files by their content wherever they now lie."""
    if "data" in baseline.attrs:
        stored = json.loads(baseline.attrs["data"])
        pairs = list(zip(stored, json.loads(to_json(tables)), strict=False))
    else:  # results that hold no digests: the table as it was written is all there is to go by
        pairs = [(json.loads(baseline.attrs["study"]).get("data"), study.get("data"))]
    for old, new in pairs:
        old, new = (json.loads(to_json(table, sort=True)) for table in (old, new))
        for where, before, now in differences(old, new, "data"):
            change = f"{where} was {before!r} and is now {now!r}"
            if str(before).startswith("sha256:") and now:
                change = f"the content of {where} has changed"
            raise InputError(f"the baseline is of other data: {change}. {NEW_BASELINE}")


def unmatched(estimators: list[str], baseline: xr.Dataset) -> tuple[list[Outcome], list[str]]:
    """The failures and the notes for estimators that only one of the two runs has."""
    stored = list(baseline.indexes["estimator"])
    new = [label for label in estimators if label not in stored]
    gone = [label for label in stored if label not in estimators]
    if new and gone:
        message = (
            f"it is not in the baseline, which has {', '.join(gone)} instead, so nothing was "
            "compared. Restore its name if it was renamed, or store a new baseline."
        )
        return [Outcome(0, label, "baseline", False, message) for label in new], []
    notes = [f"{label} is not in the baseline, and was not compared with it" for label in new]
    return [], notes + [f"the baseline's {label} is not in the study" for label in gone]


def compare(results: xr.Dataset, baseline: xr.Dataset, tolerance: float) -> Iterator[Outcome]:
    """Statuses, log L, estimates and standard errors, on the fits that both runs have."""
    estimators = [e for e in results.indexes["estimator"] if e in baseline.indexes["estimator"]]
    if not estimators:
        raise InputError(
            f"the baseline has none of the study's estimators, only "
            f"{', '.join(baseline.indexes['estimator'])}"
        )
    replicates = results.indexes["replicate"].intersection(baseline.indexes["replicate"])
    labels = list(baseline.indexes["parameter"])
    for scenario in results.indexes["scenario"].intersection(baseline.indexes["scenario"]):
        for estimator in estimators:
            at = {"scenario": scenario, "estimator": estimator, "replicate": replicates}
            now, then = results.sel(at).load(), baseline.sel(at).load()
            for subject, changed, worst, detail in _changes(now, then, labels, tolerance):
                message = f"{changed} of {len(replicates)} replicates differ from the baseline"
                replay = ""
                if changed:
                    message += f"; in replicate {replicates[worst]}, {detail}"
                    replay = replay_command(results, scenario, replicates[worst], estimator)
                yield Outcome(int(scenario), estimator, subject, not changed, message, replay)


def _changes(
    now: xr.Dataset, then: xr.Dataset, labels: list[str], tolerance: float
) -> Iterator[tuple[str, int, int, str]]:
    new, old = now["status"].to_numpy(), then["status"].to_numpy()
    first = int(np.argmax(new != old))
    yield "baseline status", int((new != old).sum()), first, f"{old[first]} became {new[first]}"
    for subject, agreement in {
        "baseline log L": Agreement.of(now, then, ["loglik"]),
        "baseline estimates": Agreement.of(now, then, labels),
        "baseline standard errors": Agreement.of(now, then, labels, "se"),
    }.items():
        changed = int((agreement.distance > tolerance).sum())
        yield subject, changed, agreement.worst, agreement.describe_worst()
