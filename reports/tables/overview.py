"""The one table that opens a study's report."""

import numpy as np

from remlbench.reports.results import Results
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.tables.measures import (
    IN_BRACKETS,
    estimator_column,
    measure_column,
    rows_of,
    scenario_columns,
)
from remlbench.reports.text import decimals, number, percent
from remlbench.studies.measures.statistics import Measure, divide, mean, quantiles

MOST_ROWS = 20
RATES = ("convergence_rate", "maximum_rate")


def overview(study: Results, labels: list[str]) -> Table:
    """A row for each scenario and estimator if they are few, and else for each estimator."""
    every = study.positions(None)
    if len(every) > 1 and len(every) * len(study.estimators) > MOST_ROWS:
        return _over_scenarios(study, labels)
    s, e = rows_of(study, every)

    def column(name: str, label: str | None = None) -> Column:
        return measure_column(name, Measure(*(x[e, s] for x in study.measure(name, label))))

    columns, caption = [*scenario_columns(study, s), estimator_column(study, e)], ""
    columns += map(column, RATES)
    for label in labels[:1]:
        columns += [column(name, label) for name in ("bias", "rmse", "coverage")]
        truths = {number(x, 4) for x in study.true(label)}
        caption = f"Bias, RMSE and coverage are of {label}"
        if len(truths) == 1:
            caption += f", whose true value is {truths.pop()}"
        else:
            columns.insert(-3, Column("truth", "Truth", study.true(label)[s], number))
        caption += ", over all estimates returned. "
    return Table([*columns, column("seconds")], caption + IN_BRACKETS)


def _over_scenarios(study: Results, labels: list[str]) -> Table:
    every = study.positions(None)
    columns = [estimator_column(study)]
    columns += [Column(n, "", study.pooled(n, every).value, percent) for n in RATES]
    columns[1].title, columns[2].title = "Converged", "At maximum"
    caption = f"Over all {len(every):,} scenarios. "
    for label in labels[:1]:
        bias, rmse, coverage = (
            study.measure(name, label).value for name in ("relative_bias", "rmse", "coverage")
        )
        for key, title, values, share, show in (
            ("relative_bias", "Median relative bias", bias, 0.5, percent),
            (
                "rmse_ratio",
                "Median RMSE / lowest",
                divide(rmse, np.fmin.reduce(rmse)),
                0.5,
                decimals,
            ),
            ("coverage", "Median coverage", coverage, 0.5, percent),
            ("lowest_coverage", "Lowest coverage", coverage, 0, percent),
        ):
            columns.append(Column(key, title, quantiles(values, [share])[0], show))
        having = np.isfinite(study.true(label)).sum()
        caption += f"Bias, RMSE and coverage are of {label}"
        caption += f", which {having:,} of them have" * bool(having < len(every))
        caption += (
            ". The lowest RMSE is that of the best estimator in each scenario. "
            "These figures only describe the results, and include Monte Carlo error."
        )
    time = mean(study.read("seconds").reshape(len(study.estimators), -1))
    return Table([*columns, measure_column("seconds", time)], caption)
