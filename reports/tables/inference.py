"""The tables of a study's intervals, tests and predictions."""

import numpy as np

from remlbench.reports.results import Names, NothingToShow, Results
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.tables.measures import (
    closing_note,
    estimator_column,
    measure_column,
    scenario_columns,
)
from remlbench.reports.text import percent
from remlbench.studies.measures.intervals import OF_INTERVALS
from remlbench.studies.measures.statistics import Measure
from remlbench.studies.measures.tests_and_predictions import OF_PREDICTIONS, alpha_of


def interval_table(study: Results, parameters: Names = None) -> Table:
    """Only if some estimator has intervals of its own kind. Those of the others are Wald's."""
    if not (own := study.interval_kinds != "").any():
        raise NothingToShow("No estimator has intervals but those from its standard errors.")
    labels = study.parameters(parameters) if parameters else _with_intervals(study)
    found = np.array([[study.measure(name, label) for label in labels] for name in OF_INTERVALS])
    like = study.comparable[..., [study.labels.index(label) for label in labels]]
    s, k, e = np.nonzero((found[0, :, 2] > 0).transpose(2, 0, 1) & like.transpose(1, 2, 0))
    if not len(s):
        raise NothingToShow("No interval is of a parameter that has a true value.")
    kinds = np.where(own, study.interval_kinds, "wald")[e, s]
    columns = [*scenario_columns(study, s), Column("parameter", "Parameter", np.array(labels)[k])]
    columns += [estimator_column(study, e), Column("kind", "Kind", kinds)]
    for name, parts in zip(OF_INTERVALS, found, strict=True):
        columns.append(measure_column(name, Measure(*parts[k, :, e, s].T), study.replicates))
    caption = "A 95% interval should lie wholly below the truth 2.5% of the time, and above it too."
    return Table(columns, f"{caption} {closing_note(columns)}")


def _with_intervals(study: Results) -> list[str]:
    """The key parameters, or if only others were asked for, the first few of those."""
    given = study.dataset["lower"].notnull().any(["scenario", "estimator", "replicate"]).to_numpy()
    labels = [label for label, some in zip(study.labels, given, strict=True) if some]
    key = study.parameters(None)
    return (labels if len(labels) <= 5 else [k for k in key if k in labels] or labels[:5]) or key


def rejection_table(study: Results) -> Table:
    if "rejection_rate" not in study.further:
        raise NothingToShow("The study has no tests.")
    found = study.further["rejection_rate"]
    s, t, e = _rows(found)
    true = study.dataset["null_is_true"].transpose("scenario", "test").to_numpy()[s, t]
    columns = [*scenario_columns(study, s), Column("test", "Test", study.dataset["test"].values[t])]
    columns += [
        estimator_column(study, e),
        Column("shows", "Shows", np.where(true, "size", "power")),
    ]
    columns.append(
        measure_column("rejection_rate", Measure(*(x[e, s, t] for x in found)), study.replicates)
    )
    caption = (
        f"Likelihood-ratio tests at the level of {percent(alpha_of(study.dataset))}. The rate is "
        "the test's size where its null hypothesis is true, and its power elsewhere."
    )
    return Table(columns, f"{caption} {closing_note(columns)}")


def prediction_table(study: Results) -> Table:
    if "accuracy" not in study.further:
        raise NothingToShow("The study does not predict breeding values.")
    s, t, e = _rows(study.further["accuracy"])
    traits = [Column("trait", "Trait", study.dataset["trait"].values[t])] * (len(set(t)) > 1)
    columns = [*scenario_columns(study, s), *traits, estimator_column(study, e)]
    for name in OF_PREDICTIONS:
        found = Measure(*(x[e, s, t] for x in study.further[name]))
        columns.append(measure_column(name, found, study.replicates))
    caption = (
        "Over the individuals with records. Accuracy is the correlation of the true and predicted "
        "breeding values, and 0 for a fit that gave none. Dispersion is the slope of the true on "
        "the predicted, and is below 1 if the predictions are spread too widely."
    )
    return Table(columns, f"{caption} {closing_note(columns)}")


def _rows(measure: Measure) -> tuple[np.ndarray, ...]:
    """The scenario, the test or trait, and the estimator of each that has a value."""
    if not measure.n.any():
        raise NothingToShow("No fit gave what this table needs.")
    return np.nonzero(measure.n.transpose(1, 2, 0))
