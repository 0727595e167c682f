"""The report of a study: what goes in it, and in which order."""

import html
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w

from remlbench.reports.pages.document import Report, Section
from remlbench.reports.plots import accuracy, algorithms, covariance_functions
from remlbench.reports.plots.panels import colour
from remlbench.reports.plots.trends import plot_power, plot_trends
from remlbench.reports.prose.evidence import Evidence, weigh
from remlbench.reports.prose.failures import failures
from remlbench.reports.prose.findings import describe_findings, describe_rule
from remlbench.reports.prose.outcomes import warnings_of
from remlbench.reports.prose.setting import describe_setting
from remlbench.reports.results import Names, NothingToShow, Results, Source
from remlbench.reports.tables import inference, measures
from remlbench.reports.tables.choice import choice_table
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.tables.overview import overview
from remlbench.reports.text import count, listed

MOST_DETAILED, MOST_DETAILED_COLUMNS = 4, 20
MOST_TABULATED = 60
MOST_LISTED = 500
MOST_LOSSES = 100_000  # fits; beyond them the losses take seconds, and summary.csv has them


@np.errstate(over="ignore", invalid="ignore")  # the squares of estimates that diverged
def study_report(
    results: Source,
    *,
    scenarios: Sequence[int | str] | None = None,
    parameters: Names = None,
    estimators: Names = None,
) -> Report:
    """Make the report of a study, which is what `run` writes as report.html.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenarios: The numbers or names of the scenarios to show in detail. The default is all if
            there are few, and otherwise the first and the last.
        parameters: The labels to show in place of the key parameters. The first is used for the
            summary's table, the trends and the zip plots.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A `Report`.
    """
    study = Results.of(results, estimators)
    every = study.positions(None)
    few = len(every) <= max(min(MOST_DETAILED, MOST_DETAILED_COLUMNS // len(study.estimators)), 2)
    detailed = every if few else [every[0], every[-1]]
    if scenarios is not None:
        detailed = list(dict.fromkeys(map(study.position, scenarios)))
    evidence = _evidence(study, parameters)
    colours = dict(zip(study.estimators, map(colour, study.places), strict=True))
    section = partial(Section, colours=colours)
    sections = [
        _summary(section("Summary"), study, evidence),
        _inference(section("Intervals, tests and predictions"), study, parameters),
        _trends(section("Across the scenarios"), study, evidence, detailed),
        *(_scenario(section(""), study, at, parameters) for at in detailed),
        _algorithms(section("Outcomes and cost"), study, detailed),
        _failures(section("Failures"), study),
        _provenance(section("Provenance"), study),
    ]
    sizes = {"scenario": len(every), "estimator": len(colours), "replicate": study.replicates}
    shape = " × ".join(count(n, noun) for noun, n in sizes.items())
    title = Path(str(study.dataset.attrs.get("source", ""))).stem or "Simulation study"
    shape += f" = {count(study.attempted.size, 'fit')}"
    if not study.attempted.all():
        title, shape = f"{title} (partial)", f"{shape}, of which {study.attempted.sum():,} are made"
    return Report(title, shape, sections)


def results_html(results: Source) -> str:
    """What a notebook shows of a study's results: the findings and the opening table."""
    study = Results.of(results)
    evidence = _evidence(study, None)
    facts = [("Warning", text) for text in warnings_of(study)] + describe_findings(study, evidence)
    lines = [f"<p><b>{topic}.</b> {html.escape(text)}</p>" for topic, text in facts]
    return f"<div>{''.join(lines)}{overview(study, evidence.labels)._repr_html_()}</div>"


def study_tables(results: Source, parameters: Names = None) -> dict[str, Table]:
    """The report's tables that apply, over all scenarios, by the names of their files."""
    study = Results.of(results)
    makers: dict[str, Callable[[Results], Table]] = {
        "overview": lambda study: overview(study, _evidence(study, parameters).labels),
        "measures": partial(measures.measure_table, parameters=parameters),
        "losses": measures.loss_table,
        "outcomes": measures.outcome_table,
        "choice": choice_table,
        "intervals": partial(inference.interval_table, parameters=parameters),
        "tests": inference.rejection_table,
        "predictions": inference.prediction_table,
    }
    found = {}
    for name, make in makers.items():
        try:
            found[name] = make(study)
        except NothingToShow:
            continue
    return found


def _evidence(study: Results, parameters: Names) -> Evidence:
    try:
        return weigh(study, study.parameters(parameters))
    except NothingToShow:
        return weigh(study, [])


def _summary(section: Section, study: Results, evidence: Evidence) -> Section:
    for warning in warnings_of(study):
        section.add("warning", warning)
    section.add("text", " ".join(describe_setting(study)))
    section.add("facts", describe_findings(study, evidence))
    section.add("note", describe_rule(evidence) if evidence.tests else "")
    section.table("", lambda: overview(study, evidence.labels))
    if len(study.names) <= MOST_TABULATED:
        section.table(
            "Choice of model", partial(choice_table, study), len(study.names) > MOST_DETAILED
        )
    return section


def _inference(section: Section, study: Results, parameters: Names) -> Section:
    section.figure(
        "Size and power",
        "The dashed line is the level of the tests. Bars are 95% Monte Carlo intervals.",
        partial(plot_power, study),
    )
    if len(study.names) <= MOST_TABULATED:
        folded = len(study.names) * len(study.estimators) > MOST_DETAILED_COLUMNS
        section.table("Tests", partial(inference.rejection_table, study), folded)
        section.table("Intervals", partial(inference.interval_table, study, parameters), folded)
        section.table("Breeding values", partial(inference.prediction_table, study), folded)
    return section


def _trends(section: Section, study: Results, evidence: Evidence, detailed: list[int]) -> Section:
    if len(study.names) < 2:
        return section
    section.figure(
        "Trends",
        "Every value has Monte Carlo error. Bars, where there is room for them, are 95% intervals, "
        "each taken alone. Points are moved a little sideways, so that none hides another.",
        partial(plot_trends, study, parameter=next(iter(evidence.labels), None)),
    )
    numbers = Column("scenario", "Number", study.numbers[:MOST_LISTED])
    names = Column("name", "Scenario", study.names[:MOST_LISTED])
    caption = f"The first {MOST_LISTED}." * (len(study.names) > MOST_LISTED)
    section.table("The scenarios", lambda: Table([numbers, names], caption), folded=True)
    if len(detailed) < len(study.names):
        if len(study.names) <= MOST_TABULATED and evidence.labels:
            make = partial(measures.measure_table, study, parameters=evidence.labels[0])
            section.table(f"Measures of {evidence.labels[0]} in every scenario", make, folded=True)
        shown = listed([f"scenario {study.numbers[at]}" for at in detailed]) or "none"
        section.add(
            "note",
            f"In detail below: {shown}. For another: remlbench report DIR --scenario I",
        )
    return section


def _scenario(section: Section, study: Results, at: int, parameters: Names) -> Section:
    number = study.numbers[at]
    section.title = "Estimates"
    if len(study.names) > 1:
        section.title, section.short = f"Scenario {number}: {study.names[at]}", f"Scenario {number}"
    chosen = {"scenario": number, "parameters": parameters}
    first = None if parameters is None else study.parameters(parameters)[0]
    sample = f" Bands are from the first {covariance_functions.MOST_REPLICATES:,} replicates."
    sample *= study.replicates > covariance_functions.MOST_REPLICATES
    section.figure(
        "Bias and RMSE",
        "Over all estimates returned. Bars are 95% Monte Carlo intervals, each taken alone: one "
        "in twenty misses by chance. Estimators share their data, so two whose bars overlap may "
        "still differ reliably.",
        partial(accuracy.plot_bias, study, **chosen),
    )
    section.table("The numbers", partial(measures.measure_table, study, **chosen), folded=True)
    section.figure(
        "Sampling distributions",
        "Each histogram has its own height. A number at an edge counts the estimates beyond it.",
        partial(accuracy.plot_distributions, study, **chosen),
    )
    section.figure(
        "Variances, heritability and correlation",
        f"The spread of single estimates over the replicates, point by point. A very long "
        f"tail may be cut off.{sample}",
        partial(covariance_functions.plot_functions, study, scenario=number),
    )
    section.figure(
        "All correlations",
        "The median estimate above the diagonal, and the truth below it: a panel that is not "
        f"symmetric shows error. Grey cells have no value.{sample}",
        partial(covariance_functions.plot_correlations, study, scenario=number),
    )
    if study.replicates * len(study.estimators) <= MOST_LOSSES:
        losses = partial(measures.loss_table, study, scenario=number)
        section.table("Errors of the whole matrices", losses, folded=True)
        gains = partial(measures.reduction_table, study, number)
        section.table("Reductions in loss", gains, folded=True)
    section.figure(
        "Principal components",
        "Of the covariance matrix over the traits or reported times. Each estimated vector takes "
        f"the sign nearer the truth; one whose true eigenvalue is repeated is not defined.{sample}",
        partial(covariance_functions.plot_eigen, study, scenario=number),
    )
    section.figure(
        "Coverage",
        "Each line is one replicate's 95% interval, the furthest from the truth on top. "
        "If the intervals are right, the black ones begin at the 95th centile and lie on both "
        f"sides. Of more than {accuracy.MOST_INTERVALS}, an even sample is drawn.",
        partial(accuracy.plot_coverage, study, scenario=number, parameter=first),
    )
    return section


def _algorithms(section: Section, study: Results, detailed: list[int]) -> Section:
    several = len(study.names) > 1
    pooled = " All scenarios are pooled." * several
    section.figure(
        "How the fits ended",
        f"Every answer is scored on remlbench's likelihood, whatever the estimator says.{pooled}",
        partial(algorithms.plot_outcomes, study),
    )
    if len(study.names) <= MOST_TABULATED:
        section.table("The numbers", partial(measures.outcome_table, study), folded=several)
    models = study.read("model") if "model" in study.dataset else np.zeros((1, 1))
    section.figure(
        "Performance profiles",
        "The share of data sets on which an estimator reached the maximum at no more than this "
        "multiple of the lowest cost. Higher is better: the left edge shows how often it was the "
        f"cheapest, and the right how often it got there at all.{pooled}"
        + " The models differ, and each has its own maximum."
        * bool((models != models[0]).any()),
        partial(algorithms.plot_profiles, study),
    )
    for at in detailed:
        section.figure(
            "Convergence" + f" in scenario {study.numbers[at]}" * several,
            f"One line for each of up to {algorithms.MOST_TRACES} replicates. A gap below 1e−8 "
            "is drawn as 1e−8.",
            partial(algorithms.plot_traces, study, scenario=study.numbers[at]),
        )
    return section


def _failures(section: Section, study: Results) -> Section:
    found = failures(study)
    advice = "Each command makes that very fit again, with its data, model, start and options."
    section.add(
        "text",
        advice
        if found
        else "None: every fit converged."
        if study.attempted.all()
        else "None so far.",
    )
    section.add("failures", found)
    return section


def _provenance(section: Section, study: Results) -> Section:
    attributes = study.dataset.attrs
    versions = json.loads(attributes.get("versions", "{}"))
    source = str(attributes.get("source") or "Given in Python")
    engines = sorted(set(study.read("engine").ravel()) - {""}) if "engine" in study.dataset else []
    facts = {
        "Study": source + ", at full size" * int(attributes.get("full", 0)),
        "Seed": "Varied" if "seed" in study.grid else str(study.study.get("seed", 0)),
        "Engines": listed(engines),
    }
    section.provenance(facts, versions)
    try:
        text = tomli_w.dumps(study.study, indent=2)
    except TypeError:  # TOML has no null
        text = json.dumps(study.study, indent=2, ensure_ascii=False)
    section.add("folded code", text, "The study as it ran")
    return section
