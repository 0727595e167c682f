"""A study's results as plots and tables read them: one parameter at a time, so memory is steady."""

import json
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from remlbench.model.errors import InputError, suggest
from remlbench.model.status import CONVERGED
from remlbench.reports.parameters import MOST_KEY_PARAMETERS, key_parameters
from remlbench.studies.measures.intervals import Limits, limits_of
from remlbench.studies.measures.outcomes import (
    ScenarioFits,
    choices,
    cost_measures,
)
from remlbench.studies.measures.sampling import sampling_measures
from remlbench.studies.measures.screening import screened
from remlbench.studies.measures.statistics import Measure, mean, only, rate
from remlbench.studies.measures.tests_and_predictions import measures_of
from remlbench.studies.store.folder import open_results

Source: TypeAlias = "xr.Dataset | str | os.PathLike[str] | Results"
Names: TypeAlias = str | Sequence[str] | None
Scenario: TypeAlias = int | str | None

DIMENSIONS = ("estimator", "scenario", "replicate", "parameter")


class NothingToShow(InputError):
    """This plot or table does not apply to these results. A report leaves it out."""


class Results:
    """Arrays are estimator × scenario × replicate, and measures estimator × scenario."""

    def __init__(self, dataset: xr.Dataset, estimators: Names = None) -> None:
        dataset = screened(dataset)
        everyone = [str(label) for label in dataset["estimator"].to_numpy()]
        self.estimators = everyone if estimators is None else chosen(estimators, everyone)
        self.places = [everyone.index(label) for label in self.estimators]
        """Each estimator's place in the whole study, which gives it its colour."""
        self.dataset = dataset if estimators is None else dataset.isel(estimator=self.places)
        self.labels = [str(label) for label in dataset["parameter"].to_numpy()]
        self.numbers = dataset["scenario"].to_numpy().tolist()
        self.names = [
            str(name) for name in dataset.get("scenario_name", dataset["scenario"]).values
        ]
        self.replicates = dataset.sizes["replicate"]
        self.truth = dataset["truth"].transpose("scenario", "parameter").to_numpy()
        self.study: dict[str, Any] = json.loads(dataset.attrs.get("study", "{}"))
        self.grid: list[str] = json.loads(dataset.attrs.get("grid", "[]"))
        self._measures: dict[tuple[str, bool], dict[str, Measure]] = {}

    @classmethod
    def of(cls, source: Source, estimators: Names = None) -> "Results":
        if isinstance(source, Results):
            return source
        found = open_results(source) if isinstance(source, str | os.PathLike) else source
        return cls(found, estimators)

    def position(self, scenario: Scenario) -> int:
        """Of a scenario given by its number or its name; by default the first."""
        if scenario is None:
            return 0
        known: list[Any] = self.names if isinstance(scenario, str) else self.numbers
        if scenario not in known:
            hint = suggest(str(scenario), map(str, known))
            raise InputError(f"There is no scenario {scenario!r}. {hint}")
        return known.index(scenario)

    def positions(self, scenario: Scenario) -> list[int]:
        """By default, of all scenarios."""
        return list(range(len(self.names))) if scenario is None else [self.position(scenario)]

    def parameters(self, given: Names, at: int | None = None) -> list[str]:
        """Those given, or the key parameters of the scenario `at`, or of the whole study."""
        if given is not None:
            return chosen(given, self.labels, "parameter")
        rows = slice(None) if at is None else [at]
        usable = self.estimated[:, rows] & np.isfinite(self.truth[rows])
        present = dict(zip(self.labels, usable.any((0, 1)), strict=True))
        if named := [label for label in self.headline if present.get(label)]:
            return named
        # Rivals are shown side by side, so a label that is another quantity for one of them goes.
        unlike = (usable & ~self.comparable[:, rows]).any(0)
        if (usable & ~unlike).any():
            usable = usable & ~unlike
        # Scenarios may differ in their traits or times: prefer what most of them share, then
        # add something for those that are left with nothing.
        reach = usable.any(0).sum(0)
        support = usable.any(1).sum(0) * (reach == reach.max())
        found = key_parameters({k: n for k, n in zip(self.labels, support, strict=True) if n})
        if not found:
            raise NothingToShow("No fit returned an estimate of a parameter that has a true value.")
        bare = ~usable[..., [self.labels.index(label) for label in found]].any((0, 2))
        for s in np.flatnonzero(bare & usable.any((0, 2))).tolist():
            if len(found) < 2 * MOST_KEY_PARAMETERS:
                found = list(dict.fromkeys([*found, *self.parameters(None, s)[:2]]))
        return found

    @property
    def headline(self) -> list[str]:
        """The parameters with which the study asks to open."""
        return list(self.study.get("headline", []))

    def true(self, label: str) -> np.ndarray:
        return self.truth[:, self.labels.index(label)]

    def read(self, name: str, label: str | None = None) -> np.ndarray:
        """A variable of the fits, or one parameter of `estimate` or `se`."""
        if name not in self.dataset:
            return np.full((len(self.estimators), len(self.names), self.replicates), np.nan)
        variable = self.dataset[name].variable
        if label is not None:
            variable = variable.isel(parameter=self.labels.index(label))
        values = variable.transpose(*DIMENSIONS[:3], missing_dims="ignore").to_numpy()
        finite = values.dtype.kind == "f" and name not in ("lower", "upper")
        return only(values, np.isfinite(values)) if finite else values

    def limits(self, label: str) -> Limits:
        """Of each fit's interval for a parameter."""
        estimate, se = self.read("estimate", label), self.read("se", label)
        return limits_of(
            estimate,
            se,
            (self.interval_kinds != "")[..., None],
            lambda name: self.read(name, label),
        )

    @cached_property
    def interval_kinds(self) -> np.ndarray:
        """Estimator × scenario. It is empty for those whose intervals come from standard errors."""
        if "intervals" not in self.dataset:
            return np.full((len(self.estimators), len(self.names)), "")
        return self.read("intervals").astype(str)

    @cached_property
    def further(self) -> dict[str, Measure]:
        """Estimator × scenario × test or trait: the measures of any tests and predictions."""
        return measures_of(self.dataset.transpose("estimator", "scenario", ...))

    def block(self, at: int, replicates: slice) -> np.ndarray:
        """The estimates of one scenario: estimator × replicate × parameter."""
        part = self.dataset["estimate"].variable.isel(scenario=at, replicate=replicates)
        values = part.transpose("estimator", "replicate", "parameter").to_numpy()
        return only(values, np.isfinite(values))

    def measure(self, name: str, label: str | None = None) -> Measure:
        """As `summarise` gives it, of the parameter `label` unless it is one of whole fits."""
        if name in self.of_fits:
            return self.of_fits[name]
        label, converged = label or self.parameters(None)[0], name.endswith("_converged")
        if (label, converged) not in self._measures:
            estimate, (lower, upper) = self.read("estimate", label), self.limits(label)
            if converged:
                estimate, lower = (only(x, self.ended(*CONVERGED)) for x in (estimate, lower))
            asymptotic = np.full(len(self.names), np.nan)
            if "asymptotic_variance" in self.dataset:
                asymptotic = self.dataset["asymptotic_variance"].sel(parameter=label).to_numpy()
            found = sampling_measures(
                estimate, self.read("se", label), self.true(label), asymptotic, (lower, upper)
            )
            suffix = "_converged" * converged
            self._measures[label, converged] = {key + suffix: m for key, m in found.items()}
        measures = self._measures[label, converged]
        if name not in measures:
            hint = suggest(name, [*measures, *self.of_fits])
            raise InputError(f"There is no measure '{name}' to show. {hint}")
        return measures[name]

    def ended(self, *statuses: str) -> np.ndarray:
        return np.logical_or.reduce([self._status == status for status in statuses])

    def event(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """For a rate, the fits in which it happened and those among which it is counted."""
        return self._events[name]

    def pooled(self, name: str, at: list[int]) -> Measure:
        """A rate for each estimator, over all its fits in these scenarios."""
        return rate(*(x[:, at].reshape(len(x), -1) for x in self.event(name)))

    @cached_property
    def estimated(self) -> np.ndarray:
        """Estimator × scenario × parameter: whether any replicate has a value."""
        estimate = self.dataset["estimate"].variable.transpose(*DIMENSIONS)
        found = np.zeros((*estimate.shape[:2], len(self.labels)), bool)
        for e, s in np.ndindex(estimate.shape[:2]):
            found[e, s] = np.isfinite(estimate[e, s].to_numpy()).any(0)
        return found

    @cached_property
    def comparable(self) -> np.ndarray:
        """Estimator × scenario × parameter: whether it means in the model what it does in truth."""
        if "comparable" not in self.dataset:
            return np.ones(self.estimated.shape, bool)
        return self.dataset["comparable"].transpose(*DIMENSIONS[:2], "parameter").to_numpy()

    @cached_property
    def unidentified(self) -> np.ndarray:
        """Estimator × scenario × parameter: in how many fits it could not be told from others."""
        if "unidentified" not in self.dataset:
            return np.zeros(self.estimated.shape, int)
        return self.dataset["unidentified"].variable.transpose(*DIMENSIONS).to_numpy().sum(2)

    @cached_property
    def attempted(self) -> np.ndarray:
        """False for the fits that an unfinished run has yet to make."""
        return self.event("convergence_rate")[1]

    @cached_property
    def returned(self) -> np.ndarray:
        return self.read("returned")

    @cached_property
    def of_fits(self) -> dict[str, Measure]:
        """The measures of whole fits."""
        rows = [
            cost_measures(fits, fits.attempted)
            | {f"{name}_choice_rate": mean(choices(fits, name)) for name in ("aic", "bic")}
            for fits in self._fits
        ]
        found = {name: Measure(*_by_scenario([row[name] for row in rows])) for name in rows[0]}
        # An estimator that gives no criterion of its own has no part in its model's being chosen.
        scored = np.isfinite(self.read("aic")).any(2)
        for name in ("aic_choice_rate", "bic_choice_rate"):
            value, mcse, n = found[name]
            found[name] = Measure(only(value, scored), only(mcse, scored), n * scored)
        return {name: rate(*event) for name, event in self._events.items()} | found

    @cached_property
    def maximises(self) -> np.ndarray:
        """Estimator × scenario: whether it sets out to maximise the likelihood."""
        return np.hstack([fits.maximises for fits in self._fits])

    @cached_property
    def time_name(self) -> str:
        return str((self.study.get("data") or {}).get("time") or "time")

    @cached_property
    def _status(self) -> np.ndarray:
        return self.read("status")

    @cached_property
    def _fits(self) -> list[ScenarioFits]:
        narrow = self.dataset.drop_dims(["parameter", "step"], errors="ignore")
        narrow = narrow.drop_vars(list(narrow.coords))
        return [ScenarioFits(narrow.isel(scenario=s)) for s in range(len(self.names))]

    @cached_property
    def _events(self) -> dict[str, Any]:
        rows = [fits.events() for fits in self._fits]
        return {name: _by_scenario([row[name] for row in rows]) for name in rows[0]}


def _by_scenario(rows: Sequence[Sequence[np.ndarray]]) -> tuple[np.ndarray, ...]:
    """Each scenario's tuple of arrays, as one tuple of arrays with a scenario axis."""
    return tuple(np.stack(parts, 1) for parts in zip(*rows, strict=True))


def chosen(given: str | Sequence[str], known: list[str], noun: str = "estimator") -> list[str]:
    names = [given] if isinstance(given, str) else list(dict.fromkeys(map(str, given)))
    if not names:
        raise InputError(f"Name at least one {noun}.")
    for name in names:
        if name not in known:
            raise InputError(f"There is no {noun} '{name}'. {suggest(name, known)}")
    return names
