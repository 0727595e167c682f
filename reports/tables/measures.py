"""The tables of a study."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from remlbench.reports.results import Names, NothingToShow, Results, Scenario, Source
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.text import number, percent, seconds, with_error
from remlbench.reports.uncertainty import is_share
from remlbench.studies.measures.losses import REDUCED, errors_of_matrix, find_matrices
from remlbench.studies.measures.statistics import Measure, mean, only, reductions

HEADINGS = {
    "rmse": "RMSE",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "se_ratio": "SE ratio",
    "variance_ratio": "Variance / asymptotic",
    "convergence_rate": "Converged",
    "maximum_rate": "At maximum",
    "boundary_rate": "On boundary",
    "out_of_space_rate": "Out of space",
    "failure_rate": "Failed",
    "incomplete_rate": "Incomplete",
    "aic_choice_rate": "AIC's choice",
    "bic_choice_rate": "BIC's choice",
    "too_low_rate": "Too low",
    "too_high_rate": "Too high",
    "interval_width": "Width",
    "rejection_rate": "Rejected",
    "seconds": "Time",
}
OF_PARAMETERS = ("bias", "empirical_se", "model_se", "rmse", "coverage", "variance_ratio")
OF_FITS = (
    *("convergence_rate", "incomplete_rate", "maximum_rate", "boundary_rate", "out_of_space_rate"),
    *("iterations", "seconds", "aic_choice_rate", "bic_choice_rate"),
)
ONLY_IF_SEEN = ("incomplete_rate", "out_of_space_rate")
LOSSES = ("matrix_loss", "function_loss", "variance_loss", "correlation_loss")
IN_BRACKETS = "Monte Carlo standard errors are in brackets."
WHERE_SHORT = "A number with an n beside it rests on only that many replicates."


def heading(measure: str) -> str:
    name = measure.removesuffix("_converged")
    return HEADINGS.get(name, name.replace("_", " ").capitalize()) + " (converged)" * (
        name != measure
    )


def measure_table(
    results: Source,
    *,
    scenario: Scenario = None,
    parameters: Names = None,
    measures: str | Sequence[str] = OF_PARAMETERS,
    estimators: Names = None,
) -> Table:
    """Tabulate measures, with a row for each scenario, parameter and estimator.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is all of them.
        parameters: The labels of the parameters to show. The default is the key parameters.
        measures: The measures for the columns, such as `relative_bias` or `rmse_converged`.
            `asymptotic_variance` and the differences between estimators are not available.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A `Table`.
    """
    study = Results.of(results, estimators)
    at = study.positions(scenario)
    labels = study.parameters(parameters, at[0] if len(at) == 1 else None)
    places = [study.labels.index(label) for label in labels]
    s, k, e = np.nonzero(study.estimated[:, at][..., places].transpose(1, 2, 0))
    s = np.array(at)[s]

    def picked(name: str) -> Measure:
        return Measure(*np.array([study.measure(name, label) for label in labels])[k, :, e, s].T)

    columns = scenario_columns(study, s)
    columns += [
        Column("parameter", "Parameter", np.array(labels)[k]),
        Column("estimator", "Estimator", np.array(study.estimators)[e]),
        Column("truth", "Truth", study.truth[s, np.array(places)[k]], lambda x: number(x, 4)),
        Column("n", "n", picked("mean").n.astype(int), lambda n: f"{n:,.0f}"),
    ]
    names = [measures] if isinstance(measures, str) else measures
    columns += [measure_column(name, picked(name), picked("mean").n) for name in names]
    caption = "n counts the estimates returned, converged or not. Coverage is of "
    if (study.interval_kinds != "").any():
        caption += "the estimator's own intervals if it has any, and otherwise of "
    caption += "estimate ± 1.96 SE, among the fits that gave an SE."
    return Table(columns, f"{caption} {closing_note(columns)}")


def outcome_table(results: Source, *, scenario: Scenario = None, estimators: Names = None) -> Table:
    """Tabulate how each estimator's fits ended, their cost, and how often its model is chosen.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is all of them.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A `Table`.
    """
    study = Results.of(results, estimators)
    s, e = rows_of(study, study.positions(scenario))
    columns = [*scenario_columns(study, s), estimator_column(study, e)]
    for name in OF_FITS:
        found = Measure(*(x[e, s] for x in study.measure(name)))
        if (found.value > 0 if name in ONLY_IF_SEEN else np.isfinite(found.value)).any():
            columns.append(measure_column(name, found, study.replicates))
    caption = (
        "At maximum: within 0.001 in log L of the best known maximum of the estimator's model."
    )
    return Table(
        columns, f"{caption} Iterations and time are means for one fit. {closing_note(columns)}"
    )


def loss_table(results: Source, *, scenario: Scenario = None, estimators: Names = None) -> Table:
    """Tabulate how far each term's whole covariance matrix is from the truth, on average.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is all of them.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A `Table`.
    """
    study = Results.of(results, estimators)
    columns = _by_term(study, scenario, LOSSES, mean)
    if not columns:
        raise NothingToShow("Losses need estimates of a matrix over several traits or times.")
    caption = (
        "Matrix and function losses are the size of the error relative to the truth. The others "
        "are root mean squares: of the variances' relative errors, and of the correlations' errors."
    )
    return Table(columns, f"{caption} {closing_note(columns)}")


def reduction_table(study: Results, scenario: Scenario = None) -> Table:
    """Against the first estimator that is REML, or else the first of all."""
    first = int(study.maximises.all(axis=1).argmax())

    def against_first(losses: np.ndarray) -> Measure:
        return Measure(*(part[:, first] for part in reductions(losses)))

    columns = _by_term(study, scenario, REDUCED, against_first, "_reduction")
    if not columns:
        raise NothingToShow("Reductions in loss need two estimators of one matrix.")
    caption = (
        f"The percentage by which the mean loss is below that of {study.estimators[first]}. "
        "An estimator that lacks a loss where that one has it is not compared."
    )
    return Table(columns, f"{caption} {closing_note(columns)}")


def _by_term(
    study: Results,
    scenario: Scenario,
    losses: Sequence[str],
    summary: Callable[[np.ndarray], Measure],
    suffix: str = "",
) -> list[Column]:
    """A row for each matrix and estimator that has a `summary` of any of these losses."""
    keys, rows = [], []
    for s in study.positions(scenario):
        for matrix in find_matrices(study.labels, np.isfinite(study.truth[s])):
            each, _ = errors_of_matrix(study.dataset.isel(scenario=s), matrix)
            found = np.array([summary(each[name]) for name in losses])
            for e in np.flatnonzero(found[:, 2].any(0)):
                keys.append((s, matrix.term, e))
                rows.append(found[..., e])
    if not rows:
        return []
    scenarios, terms, fitters = (np.array(part) for part in zip(*keys, strict=True))
    columns = [
        *scenario_columns(study, scenarios),
        Column("term", "Term", terms),
        estimator_column(study, fitters),
    ]
    for name, parts in zip(losses, np.array(rows).transpose(1, 2, 0), strict=True):
        if parts[2].any():
            columns.append(measure_column(name + suffix, Measure(*parts), study.replicates))
    return columns


def rows_of(study: Results, at: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The scenario and the estimator of each row."""
    count = len(study.estimators)
    return np.repeat(at, count), np.tile(np.arange(count), len(at))


def scenario_columns(study: Results, s: np.ndarray) -> list[Column]:
    """No column, if all rows are of one scenario."""
    return [Column("scenario", "Scenario", np.array(study.names)[s])] * (len(set(s)) > 1)


def estimator_column(study: Results, e: Any = slice(None)) -> Column:
    return Column("estimator", "Estimator", np.array(study.estimators)[e])


def measure_column(name: str, measure: Measure, expected: Any) -> Column:
    """`expected` is the number of replicates that each value should rest on."""
    show: Callable[..., str] = percent if is_share(name) else with_error
    if name == "seconds":
        show = lambda x, _: seconds(x)  # noqa: E731
    return Column(
        name, heading(name), measure.value, show, measure.mcse, counts=short(measure.n, expected)
    )


def short(n: np.ndarray, expected: Any) -> np.ndarray | None:
    """The counts that fall short, or None if none does."""
    lacking = (n > 0) & (n < expected)
    return only(n, lacking) if lacking.any() else None


def closing_note(columns: Sequence[Column]) -> str:
    return IN_BRACKETS + f" {WHERE_SHORT}" * any(column.counts is not None for column in columns)
