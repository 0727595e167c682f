"""A study's results as plain text: a first look that fits a terminal, whatever the study's size."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Callable

import numpy as np
import xarray as xr

from remlbench.commands.fit_text import table
from remlbench.reports.parameters import key_parameters
from remlbench.reports.prose.outcomes import describe_unlike, warnings_of
from remlbench.reports.results import NothingToShow, Results
from remlbench.reports.tables import inference
from remlbench.reports.tables.measures import WHERE_SHORT
from remlbench.reports.text import (
    ABSENT,
    MINUS,
    clipped,
    count,
    number,
    percent,
    seconds,
    with_count,
    with_error,
)
from remlbench.studies.measures.screening import screened
from remlbench.studies.measures.summary import summarise
from remlbench.studies.run.forecast import Errors, Forecast
from remlbench.studies.run.progress import duration
from remlbench.studies.run.replay import replay_command

MOST_ROWS = 16
MOST_TESTED = 40
MOST_LABEL_WIDTH = 80
MOST_TROUBLES = 4
WIDTH = 100
Cell = Callable[[xr.Dataset], str]


def describe_forecast(forecast: Forecast, workers: int | None) -> str:
    return "\n\n".join(filter(None, [_work(forecast, workers), _precision(forecast)]))


def _precision(forecast: Forecast) -> str:
    """A table for each run of scenarios that have the same key parameters."""

    def labels_of(numbered: tuple[int, Errors]) -> list[str]:
        truth = numbered[1].truth
        labels = [k for k in forecast.headline if k in truth] or key_parameters(
            dict.fromkeys(truth, 1)
        )
        return _fitting(labels)

    tables = []
    for labels, run in itertools.groupby(enumerate(forecast.errors), labels_of):
        rows = [["Scenario", *labels]]
        for s, (name, truth, se) in run:
            cells = (f"{number(truth[k], 4)} ({number(se.get(k), 3)})" for k in labels)
            rows.append([f"{s}: {name}", *cells])
        tables.append(_ascii(table(rows)))
    return "\n".join(
        [
            "True values (asymptotic standard errors of REML under the true model)",
            "\n\n".join(tables),
        ]
    )


def _work(forecast: Forecast, workers: int | None) -> str:
    shape = _shape(forecast.scenarios, forecast.estimators, forecast.fits)
    if forecast.stored == forecast.fits:
        return f"{shape}\nAll are stored already."
    stored = [f"{forecast.stored:,} are stored already."] if forecast.stored else []
    time = f"About {duration(forecast.seconds)} on one core"
    if workers and workers > 1:
        time += f", or {duration(forecast.seconds / workers)} on {workers} workers"
    return "\n".join([shape, *stored, f"{time}, judging by {count(forecast.tried, 'replicate')}."])


def describe_results(dataset: xr.Dataset) -> str:
    """How the fits ended, and the bias, error and coverage of a few telling parameters."""
    dataset = screened(dataset)
    scenarios, estimators = dataset.sizes["scenario"], dataset.sizes["estimator"]
    shown = min(scenarios, max(MOST_ROWS // estimators, 1))
    part = dataset.isel(scenario=np.linspace(0, scenarios - 1, shown).round().astype(int))
    parameters = _key_parameters(part)
    summary = summarise(part.sel(parameter=parameters or part["parameter"][:1]))
    if parameters:
        summary = _like_with_like(summary, part)
    summary = summary.assign_coords(replicates=dataset.sizes["replicate"])
    whole = Results(dataset)
    cautions = [*(f"Warning: {text}" for text in warnings_of(whole)), describe_unlike(whole)]
    sections = [_shape(scenarios, estimators, dataset["status"].size)]
    sections += [*(textwrap.fill(text, WIDTH) for text in cautions if text), _outcomes(summary)]
    if not parameters:
        return "\n\n".join([*sections, *_troubles(dataset)])
    for title, cell in (
        (
            "Bias (MC error)",
            lambda at: _counted(at, "bias", with_error(at["bias"].item(), at["bias_mcse"].item())),
        ),
        ("RMSE", lambda at: _counted(at, "rmse", number(at["rmse"].item(), 3))),
        ("95% CI coverage", lambda at: _counted(at, "coverage", percent(at["coverage"].item()))),
    ):
        sections.append(_measure(summary, title, cell, with_truth=title.startswith("Bias")))
    sections += _inference(whole if scenarios * estimators <= MOST_TESTED else Results(part))
    counts = [f"{shown} of {scenarios} scenarios"] * (shown < scenarios)
    if len(parameters) < dataset.sizes["parameter"]:
        counts.append(f"{len(parameters)} of {dataset.sizes['parameter']} parameters")
    note = "Measures are over all estimates returned, converged or not."
    if any("[n = " in section for section in sections):
        note += f"\n{WHERE_SHORT}"
    if counts:
        note += f"\nThese are {' and '.join(counts)}; the report and summary.csv have all."
    return "\n\n".join([*sections, note, *_troubles(dataset)])


def _inference(study: Results) -> list[str]:
    sections = []
    for make in (inference.interval_table, inference.rejection_table, inference.prediction_table):
        try:
            found = make(study)
        except NothingToShow:
            continue
        body = str(found).removesuffix(found.caption).rstrip()
        sections.append(_ascii(f"{body}\n{textwrap.fill(found.caption, WIDTH)}"))
    return sections


def _shape(scenarios: int, estimators: int, fits: int) -> str:
    counts = {"scenario": scenarios, "estimator": estimators}
    counts["replicate"] = fits // (scenarios * estimators)
    return f"{' x '.join(count(n, noun) for noun, n in counts.items())} = {count(fits, 'fit')}"


def _key_parameters(dataset: xr.Dataset) -> list[str]:
    """Those of the report, less the longest labels if a line would wrap."""
    try:
        labels = Results(dataset).parameters(None)
    except NothingToShow:
        return []
    return _fitting(labels)


def _fitting(labels: list[str]) -> list[str]:
    while len(labels) > 1 and len("  ".join(labels)) > MOST_LABEL_WIDTH:
        labels.remove(max(reversed(labels), key=len))
    return labels


def _like_with_like(summary: xr.Dataset, results: xr.Dataset) -> xr.Dataset:
    like = (
        results["comparable"].sel(parameter=summary["parameter"])
        if "comparable" in results
        else True
    )
    return summary.assign(
        {name: summary[name].where(like) for name in ("bias", "rmse", "coverage")}
    )


def _counted(at: xr.Dataset, name: str, text: str) -> str:
    n = at[f"{name}_n"].item()
    return with_count(text, n) if n < at["replicates"] else text


def _outcomes(summary: xr.Dataset) -> str:
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "Converged": ("convergence_rate", percent),
        "At maximum": ("maximum_rate", percent),
        "Boundary": ("boundary_rate", percent),
        "Out of space": ("out_of_space_rate", percent),
        "Iterations": ("iterations", number),
        "Time": ("seconds", seconds),
    }

    def cells(at: xr.Dataset) -> list[str]:
        return [_counted(at, name, show(at[name].item())) for name, show in columns.values()]

    return _by_scenario(summary, ["Estimator", *columns], cells)


def _measure(summary: xr.Dataset, title: str, cell: Cell, with_truth: bool) -> str:
    def cells(at: xr.Dataset) -> list[str]:
        return [cell(at.isel(parameter=k)) for k in range(at.sizes["parameter"])]

    header = [title, *map(str, summary["parameter"].to_numpy())]
    return _by_scenario(summary, header, cells, with_truth)


def _by_scenario(
    summary: xr.Dataset,
    header: list[str],
    cells: Callable[[xr.Dataset], list[str]],
    with_truth: bool = False,
) -> str:
    """A row for each estimator, under the name of each scenario, which sets no column's width."""
    shown = ("bias", "rmse", "coverage", "iterations", "seconds", "truth")
    summary = summary[
        [name for name in map(str, summary) if name.startswith(shown) or "_rate" in name]
    ]
    titled = summary["scenario_name"][0] != "base"
    rows, titles = [header], {}
    for s in range(summary.sizes["scenario"]):
        scenario = summary.isel(scenario=s)
        titles[len(rows)] = f"{scenario['scenario'].item()}: {scenario['scenario_name'].item()}"
        if with_truth:
            rows.append(["  (truth)", *(number(x, 4) for x in scenario["truth"].to_numpy())])
        for e, label in enumerate(summary["estimator"].to_numpy()):
            rows.append([f"  {label}", *cells(scenario.isel(estimator=e))])
    lines = _ascii(table(rows)).split("\n")
    return "\n".join(
        f"{titles[i]}\n{line}" if titled and i in titles else line for i, line in enumerate(lines)
    )


def _troubles(dataset: xr.Dataset) -> list[str]:
    """The commonest ways in which fits gave no answer, each with the first such fit."""
    status, labels = dataset["status"].to_numpy(), dataset["estimator"].to_numpy()
    found = {
        (e, kind): np.argwhere(status[:, e] == kind)
        for e in range(len(labels))
        for kind in ("failed", "timeout", "unsupported")
    }
    counts = Counter({key: len(places) for key, places in found.items() if len(places)})
    troubles = []
    for (e, kind), n in counts.most_common(MOST_TROUBLES):
        s, r = map(int, found[e, kind][0])
        message = clipped(dataset["message"][s, e, r].item(), 200)
        replay = replay_command(dataset, s, r, labels[e])
        troubles.append(f"{labels[e]}: {n:,} {kind}. {message}\n  {replay}")
    return troubles


def _ascii(text: str) -> str:
    """Numbers as they can be pasted into a program."""
    return text.replace(MINUS, "-").replace(ABSENT, "-")
