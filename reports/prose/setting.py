"""What a study simulated, in words."""

import re
from typing import Any

import numpy as np

from remlbench.reports.parameters import axis_of, main_points, variances
from remlbench.reports.results import Results
from remlbench.reports.text import clipped, count, listed, number
from remlbench.studies.keys import leaves
from remlbench.studies.plan.scenarios import as_text

PEDIGREES = {
    "half-sib": "half-sib families",
    "full-sib": "full-sib families",
    "random-mating": "a random-mating population",
    "lines": "inbred lines",
    "unrelated": "unrelated subjects",
}
MOST_VALUES = 6


def describe_setting(study: Results) -> list[str]:
    values = _values(study)
    who, scenarios = study.estimators, len(study.names)
    fitted = f"The estimator {who[0]} fitted "
    if len(who) > 1:
        fitted = f"The estimators {listed(who)} each fitted the same "
    fitted += count(study.replicates, "replicate")
    if scenarios > 1:
        fitted += f" in each of {scenarios:,} scenarios"
        if study.study.get("scenarios"):
            fitted += ": " + "; ".join(clipped(name, 60) for name in study.names[:MOST_VALUES])
            fitted += "; and others" * (scenarios > MOST_VALUES)
        elif study.grid:
            fitted += f", which vary {listed(study.grid, MOST_VALUES)}"
    sentences = [_design(study, values), _truth(study, values), fitted]
    return [f"{sentence}." for sentence in sentences if sentence]


def _design(study: Results, values: dict[str, str]) -> str:
    def under(prefix: str, *but: str) -> str:
        keys = [key for key in values if key.startswith(prefix) and not key.startswith(but)]
        plain = [key for key in keys if "[" not in values[key]]
        return "; ".join(f"{key.removeprefix(prefix)} {values[key]}" for key in plain)

    where = PEDIGREES.get(values.get("design.pedigree.kind", ""), "pedigrees of several kinds")
    if "data.records" in values:
        where = f"the pedigree and layout of {values['data.records']}"
    elif "data.pedigree" in values:
        where = f"the pedigree of {values['data.pedigree']}"
    elif sizes := under("design.pedigree.", "design.pedigree.kind"):
        where += f" ({sizes})"
    elif "design.pedigree.kind" not in values:
        return f"{_records(study)} simulated" * bool(study.study)
    rest = under("design.", *(f"design.{k}" for k in ("pedigree", "traits", "times", "columns")))
    return f"{_records(study)} simulated on {where}" + f", with {rest}" * bool(rest)


def _truth(study: Results, values: dict[str, str]) -> str:
    known = np.array(study.labels)[np.isfinite(study.truth).any(0)].tolist()
    names = dict.fromkeys(re.split(r"[.\[]", label)[0] for label in known)
    forms = [_term(name, values) for name in names if name not in ("phenotypic", "h2")]
    return f"The true term{'s are' if len(forms) > 1 else ' is'} {listed(forms)}" * bool(forms)


def _values(study: Results) -> dict[str, str]:
    """The study's keys, with the scenarios' values in place of the file's.

    A key that only some scenarios have, or that holds whole tables, is left to their names.
    """
    given = leaves({key: study.study.get(key) or {} for key in ("design", "data", "truth")})
    values = {key: _text(value) for key, value in given}
    levels = {
        k: list(dict.fromkeys(map(_text, study.dataset[k].values.tolist()))) for k in study.grid
    }
    for key in (key for key in levels if len(levels[key]) > 1):
        overlaps = [k for k in values if f"{k}.".startswith(f"{key}.") or key.startswith(f"{k}.")]
        values = {k: text for k, text in values.items() if k not in overlaps}
    for key, own in levels.items():
        if all(own) and not any("{" in level for level in own):
            few = len(own) <= MOST_VALUES
            values[key] = listed(own, last="or") if few else f"{own[0]} to {own[-1]}"
    return values


def _text(value: Any) -> str:
    if isinstance(value, float):
        return number(value, 6) if np.isfinite(value) else ""
    return clipped(as_text(value), 60)


def _records(study: Results) -> str:
    shapes = ("design.traits", "design.times", "model.response")
    if any(key.startswith(shapes) for key in study.grid):
        return "Records were"
    points = [point for point in main_points(variances(study.labels)) if point]
    axis = axis_of(points)
    if axis.times is None:
        return f"{len(points)} traits were" if len(points) > 1 else "One trait was"
    traits = len({point.rpartition("@")[0] for point in points if "@" in point})
    span = f"recorded from {study.time_name} {axis.times[0]:g} to {axis.times[-1]:g}"
    return f"{traits} traits, {span}, were" if traits > 1 else f"One trait, {span}, was"


def _term(name: str, values: dict[str, str]) -> str:
    key = "truth.residual" if name == "residual" else f"truth.random.{name}"
    own = {k.removeprefix(f"{key}."): v for k, v in values.items() if k.startswith(f"{key}.")}
    forms = {"basis": "{} basis", "order": "order {}", "correlation": "{} correlation"}
    forms |= {"structure": "{}", "rank": "rank {}"}
    words = [form.format(own[k]) for k, form in forms.items() if k in own]
    if any(k.startswith("variance") for k in own):
        words.append("changing variance")
    elif "[" not in own.get("covariance", "["):
        words.append(f"variance {own['covariance']}")
    return f"{name} ({', '.join(words)})" if words else name
