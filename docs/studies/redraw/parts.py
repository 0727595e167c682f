"""What the figures and tables share. Every bar is a 95% Monte Carlo interval.

A mean is left blank unless every replicate has a value, so that a failed fit cannot flatter.
"""

import numpy as np
from matplotlib.figure import Figure

from remlbench.model.status import CONVERGED
from remlbench.reports.plots.panels import INK, look
from remlbench.studies.measures.outcomes import AT_MAXIMUM

PAPER = {"color": INK, "marker": "x", "markeredgewidth": 1.2, "linestyle": "", "zorder": 5}


def panels(columns, rows=1, height=2.9, **sharing):
    figure = Figure(figsize=(8.8, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def legend(figure, axes, columns=8):
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)


def bars(axes, x, measured, place, **style):
    value, error = measured
    axes.errorbar(x, value, 1.96 * np.asarray(error), elinewidth=0.8, **look(place) | style)


def dots(axes, names, series):
    """A row for each name, and in it a point for each series: label -> (values, errors)."""
    for place, (label, (value, error)) in enumerate(series.items()):
        y = np.arange(len(names)) + 0.6 * ((place + 0.5) / len(series) - 0.5)
        style = {"linestyle": "", "elinewidth": 0.8, "label": label, **look(place)}
        axes.errorbar(value, y, xerr=1.96 * np.asarray(error), **style)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)


def measure(summary, name, scale=1, **at):
    """A measure and its Monte Carlo error."""
    whole = summary[f"{name}_n"].sel(at) == summary["convergence_rate_n"].max()
    return tuple(scale * summary[name + p].sel(at).where(whole).to_numpy() for p in ("", "_mcse"))


def mean(values):
    """Over replicates, with its Monte Carlo error."""
    error = values.std("replicate", ddof=1, skipna=False) / np.sqrt(values.sizes["replicate"])
    return values.mean("replicate", skipna=False).to_numpy(), error.to_numpy()


def ratio(top, bottom):
    """Of two means over the same replicates, with its error by the delta method."""
    value = top.mean("replicate", skipna=False) / bottom.mean("replicate", skipna=False)
    return value.to_numpy(), mean((top - value * bottom) / bottom.mean("replicate"))[1]


def shown(measured, digits=0):
    value, error = (f"{float(x):z,.{digits}f}".replace("-", "−") for x in measured)
    return f"{value} ± {error}" if np.isfinite(measured[0]) else ""


def count(summary, name, **at):
    """A share as 'k of n': with few replicates, that says more than a standard error."""
    n = int(summary[f"{name}_n"].sel(at))
    return f"{n * float(summary[name].sel(at)):.0f} of {n}"


def reached(results, within=AT_MAXIMUM):
    """Whether each fit is at the best known maximum of its own model. A failed fit is not."""
    return (results["best_loglik"] - results["loglik"] <= within) & ~results["out_of_space"].astype(
        bool
    )


def claimed(results):
    return results["status"].isin(CONVERGED)


def scenarios(results):
    return results["scenario_name"].to_numpy().tolist()


def estimators(results):
    return results["estimator"].to_numpy().tolist()
