"""How often AIC and BIC choose each of a study's models."""

import numpy as np

from remlbench.reports.results import NothingToShow, Results
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.tables.measures import closing_note, measure_column, scenario_columns
from remlbench.reports.text import listed
from remlbench.studies.measures.statistics import Measure


def choice_table(study: Results) -> Table:
    """A row for each scenario and model, which goes by the names of the estimators that fit it."""
    competing = np.isfinite(study.measure("aic_choice_rate").value)
    if not competing.any():
        raise NothingToShow("No two models have the same fixed effects.")
    models = study.read("model")
    rows: dict[tuple[int, str], list[int]] = {}
    for s, e in np.argwhere(competing.T):
        rows.setdefault((s, models[e, s]), []).append(e)
    s, e = np.array([(scenario, fitters[0]) for (scenario, _), fitters in rows.items()]).T
    names = [listed([study.estimators[i] for i in fitters], 3) for fitters in rows.values()]
    columns = [*scenario_columns(study, s), Column("model", "Model of", names)]
    for name in ("aic_choice_rate", "bic_choice_rate"):
        found = Measure(*(x[e, s] for x in study.measure(name)))
        columns.append(measure_column(name, found, study.replicates))
    caption = (
        "The share of replicates in which each model has the lowest criterion, at its best known "
        "maximum. Only models with the same fixed effects compete. Models that tie, as two forms "
        "of one model do, share the replicate."
    )
    return Table(columns, f"{caption} {closing_note(columns)}")
