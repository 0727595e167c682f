"""The tables of fits to one data set."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from remlbench.reports.named_fits import Fit, Fits, comparable, named
from remlbench.reports.results import NothingToShow, chosen
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.text import ABSENT, decimals, number, seconds, tidy, with_error


def comparison_table(fits: Fits) -> Table:
    """Tabulate the status, log likelihood, AIC and BIC of each fit.

    Args:
        fits: One `Fit`, a list of fits, or a dict from names to fits.

    Returns:
        A `Table`.
    """
    found = named(fits)

    def numbers(key: str) -> np.ndarray:
        return np.array([getattr(fit, key) for fit in found.values()], float)

    def whole(x: float) -> str:
        return f"{x:,.0f}" if np.isfinite(x) else ABSENT

    scored = [fit for fit in found.values() if np.isfinite(fit.loglik)]
    ranked = len(scored) > 1 and comparable(scored)
    columns = [
        Column("model", "Fit", list(found)),
        Column("status", "Status", [fit.status for fit in found.values()]),
        Column("parameters", "Parameters", numbers("parameters"), whole),
        Column("loglik", "log L", numbers("loglik"), decimals),
    ]
    for key in ("aic", "bic"):
        values = numbers(key)
        columns.append(Column(key, key.upper(), values, decimals))
        excess = values - np.fmin.reduce(values)
        columns += [Column(f"delta_{key}", f"Δ{key.upper()}", excess, decimals)] * ranked
    columns += [
        Column("iterations", "Iterations", numbers("iterations"), whole),
        Column("seconds", "Time", numbers("seconds"), seconds),
    ]
    caption = (
        "log L is the restricted log likelihood, where the estimates are a point of the model."
    )
    if len(scored) > 1 and not ranked:
        caption += (
            " The fits differ in their records or fixed effects: do not compare these figures."
        )
    return Table(columns, caption)


def estimate_table(fits: Fits, *, parameters: str | Sequence[str] | None = None) -> Table:
    """Tabulate estimates and standard errors, with a column for each fit.

    Args:
        fits: One `Fit`, a list of fits, or a dict from names to fits.
        parameters: The labels of the parameters for the rows. The default is all of them.

    Returns:
        A `Table`.
    """
    found = {name: fit for name, fit in named(fits).items() if fit.estimates}
    known = list(dict.fromkeys(label for fit in found.values() for label in fit.estimates))
    if not known:
        raise NothingToShow("No fit returned any estimate.")
    labels = known if parameters is None else chosen(parameters, known, "parameter")
    columns = [Column("parameter", "Parameter", labels)]
    for name, fit in found.items():
        key, error = (f"estimate[{name}]", f"se[{name}]") if len(found) > 1 else ("estimate", "se")
        values, errors = ([x.get(k, np.nan) for k in labels] for x in (fit.estimates, fit.se))
        title = name if len(found) > 1 else "Estimate"
        columns.append(Column(key, title, values, with_error, errors, error))
    return Table(columns, "Standard errors are in brackets.")


def interval_table(fit: Fit) -> Table:
    if not (found := fit.latest_intervals):
        raise NothingToShow("The fit has no intervals.")
    show, ends = partial(number, figures=4), np.array(list(found.values()))
    values = [fit.estimates.get(label, np.nan) for label in found]
    columns = [
        Column("parameter", "Parameter", list(found)),
        Column("estimate", "Estimate", values, show),
    ]
    for k, key in enumerate(("lower", "upper")):
        columns.append(
            Column(
                key,
                key.capitalize(),
                ends[:, k],
                lambda x: tidy(str(x)) if np.isinf(x) else show(x),
            )
        )
    return Table(columns, f"{found.describe()}.")


def ratio_table(tests: Sequence[tuple[str, Any]]) -> Table:
    """Each likelihood-ratio test, with the name of the fit that it is of."""
    if not tests:
        raise NothingToShow("There are no tests.")
    names, found = zip(*tests, strict=True)
    columns = [Column("model", "Fit", names)] * any(names) + [
        Column("null", "Null hypothesis", [test.hypothesis for test in found]),
        Column(
            "statistic",
            "Statistic",
            [test.statistic for test in found],
            partial(decimals, places=3),
        ),
        Column("p_value", "p", [test.p_value for test in found], partial(number, figures=2)),
        Column("distribution", "Null distribution", [test.distribution for test in found]),
    ]
    return Table(columns, "The statistic is twice the difference in log L.")
