"""The one table that opens a study's report."""

from dataclasses import replace

import numpy as np

from remlbench.reports.parameters import leading_pair
from remlbench.reports.results import Results
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.tables.measures import (
    closing_note,
    estimator_column,
    heading,
    measure_column,
    rows_of,
    scenario_columns,
    short,
)
from remlbench.reports.text import decimals, number, percent
from remlbench.studies.measures.statistics import Measure, divide, mean, only, quantiles

MOST_ROWS = 20
RATES = ("convergence_rate", "maximum_rate")


def overview(study: Results, labels: list[str]) -> Table:
    """A row for each scenario and estimator if they are few, and else for each estimator."""
    every = study.positions(None)
    if len(every) > 1 and len(every) * len(study.estimators) > MOST_ROWS:
        return _over_scenarios(study, labels)
    s, e = rows_of(study, every)

    def column(name: str) -> Column:
        return measure_column(
            name, Measure(*(x[e, s] for x in study.measure(name))), study.replicates
        )

    columns = [*scenario_columns(study, s), estimator_column(study, e), *map(column, RATES)]
    truths = []
    for label in labels[:2] if study.headline else leading_pair(labels):
        # The first parameter's columns have plain keys.
        suffix = f"[{label}]" * (label != labels[0])
        values = {number(x, 4) for x in study.true(label)}
        if len(values) == 1:
            truths.append(f"The true {label} is {values.pop()}. ")
        else:
            columns.append(Column(f"truth{suffix}", f"True {label}", study.true(label)[s], number))
        for name in ("bias", "rmse", "coverage"):
            found = Measure(*(x[e, s] for x in like_with_like(study, name, label)))
            own = measure_column(name, found, study.replicates)
            columns.append(replace(own, key=name + suffix, title=f"{own.title} of {label}"))
    columns.append(column("seconds"))
    over = "Bias, RMSE and coverage are over all estimates returned. " * bool(labels)
    return Table(columns, "".join(truths) + over + closing_note(columns))


def like_with_like(study: Results, name: str, label: str) -> Measure:
    """A measure, but for the models in which the label is another quantity than the truth's."""
    like = study.comparable[..., study.labels.index(label)]
    value, mcse, n = study.measure(name, label)
    return Measure(only(value, like), only(mcse, like), n * like)


def _over_scenarios(study: Results, labels: list[str]) -> Table:
    every = study.positions(None)
    columns = [estimator_column(study)]
    fits = len(every) * study.replicates
    for name in RATES:
        value, _, n = study.pooled(name, every)
        columns.append(Column(name, heading(name), value, percent, counts=short(n, fits)))
    caption = f"Over all {len(every):,} scenarios. "
    for label in labels[:1]:
        bias, rmse, coverage = (
            like_with_like(study, name, label) for name in ("relative_bias", "rmse", "coverage")
        )
        ratio = rmse._replace(value=divide(rmse.value, np.fmin.reduce(rmse.value)))
        due = np.isfinite(study.true(label)).sum() * study.replicates
        for key, title, measure, share, show in (
            ("relative_bias", "Median relative bias", bias, 0.5, percent),
            ("rmse_ratio", "Median RMSE / lowest", ratio, 0.5, decimals),
            ("coverage", "Median coverage", coverage, 0.5, percent),
            ("lowest_coverage", "Lowest coverage", coverage, 0, percent),
        ):
            values, counts = quantiles(measure.value, [share])[0], short(measure.n.sum(1), due)
            columns.append(Column(key, f"{title} of {label}", values, show, counts=counts))
        having = np.isfinite(study.true(label)).sum()
        caption += f"Bias, RMSE and coverage are of {label}"
        caption += f", which {having:,} of them have" * bool(having < len(every))
        caption += (
            ". The lowest RMSE is that of the best estimator in each scenario. "
            "These figures only describe the results, and include Monte Carlo error."
        )
    time = mean(study.read("seconds").reshape(len(study.estimators), -1))
    columns.append(measure_column("seconds", time, fits))
    if any(column.counts is not None for column in columns):
        caption += f" A number with an n beside it rests on only that many of the {fits:,} fits."
    return Table(columns, caption)
