"""How near single parameters come to their truth in one scenario."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from remlbench.reports.plots.panels import (
    FAINT,
    INK,
    TRUTH,
    PanelGrid,
    colour,
    limits,
    literal,
    look,
    name_rows,
    remark,
    room,
    strokes,
    styled,
    wrapped,
)
from remlbench.reports.results import Names, NothingToShow, Results, Scenario, Source
from remlbench.reports.text import percent
from remlbench.reports.uncertainty import interval
from remlbench.studies.measures.intervals import NOMINAL_COVERAGE
from remlbench.studies.measures.statistics import only, quantiles

MOST_INTERVALS = 120


@styled
def plot_bias(
    results: Source,
    *,
    scenario: Scenario = None,
    parameters: Names = None,
    estimators: Names = None,
) -> Figure:
    """Plot the bias and the root mean square error, with their 95% Monte Carlo intervals.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is the first.
        parameters: The labels of the parameters to show. The default is the key parameters.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = study.position(scenario)
    labels = study.parameters(parameters, at)
    names = [literal(name) for name in study.estimators]
    blocks, columns = wrapped(len(labels))
    grid = PanelGrid(
        2 * blocks, columns, height=0.15 + 0.2 * len(names), left=room(names), down=0.85
    )
    for k, label in enumerate(labels):
        block, column = divmod(k, columns)
        for row, (name, title) in enumerate((("bias", "Bias"), ("rmse", "RMSE"))):
            axes = grid.panel(2 * block + row, column, label)
            measure = study.measure(name, label)
            value, low, high = (x[:, at] for x in (measure.value, *interval(name, measure)))
            for e, place in enumerate(study.places):
                if np.isnan(value[e]):
                    remark(
                        axes, "no estimate" if np.isfinite(study.true(label)[at]) else "no truth", e
                    )
                    continue
                axes.plot([low[e], value[e], high[e]], [e] * 3, markevery=[1], ms=5, **look(place))
            if name == "bias":
                axes.axvline(0, **TRUTH)
            start, end = limits(0, value, low, high)
            axes.set(xlim=(start if name == "bias" else 0, end), xlabel=title)
            name_rows(axes, names, column == 0)
            axes.spines["left"].set_visible(name == "rmse")
    return grid.figure


@styled
def plot_distributions(
    results: Source,
    *,
    scenario: Scenario = None,
    parameters: Names = None,
    estimators: Names = None,
) -> Figure:
    """Plot histograms of the estimates against the truth.

    Nothing is smoothed, so a pile of estimates at zero shows.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is the first.
        parameters: The labels of the parameters to show. The default is the key parameters.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = study.position(scenario)
    labels = study.parameters(parameters, at)
    names = [literal(name) for name in study.estimators]
    rows, columns = wrapped(len(labels))
    legend = [("truth", TRUTH), ("mean, and the middle 90%", {"color": FAINT, "marker": "o"})]
    height = 0.2 + (0.45 if len(names) < 7 else 0.34) * len(names)
    grid = PanelGrid(rows, columns, height=height, left=room(names), legend=legend, down=0.9)
    for k, label in enumerate(labels):
        axes = grid.panel(*divmod(k, columns), label)
        _histograms(axes, study.read("estimate", label)[:, at], study.true(label)[at], study.places)
        name_rows(axes, names, k % columns == 0)
        axes.set_xlabel("Estimate")
    return grid.figure


def _histograms(axes: Axes, estimates: np.ndarray, truth: float, places: list[int]) -> None:
    least, low, q1, q3, high, most = quantiles(estimates, [0, 0.05, 0.25, 0.75, 0.95, 1])
    # A few wild estimates must not squeeze all the others into one bar.
    fence = 3 * np.fmax.reduce(q3 - q1) or np.inf
    ends = np.maximum(least, q1 - fence), np.minimum(most, q3 + fence)
    bins = int(np.clip(2 * np.sqrt(estimates.shape[1]), 10, 40))
    edges = np.linspace(*limits(truth, *ends, margin=1e-3), bins + 1)
    for e, (row, place) in enumerate(zip(estimates, places, strict=True)):
        values = row[np.isfinite(row)]
        if not len(values):
            remark(axes, "no estimate", e)
            continue
        counts, base = np.histogram(values, edges)[0], e + 0.3
        tops = base - 0.72 * counts / max(counts.max(), 1)
        axes.fill_between(edges.repeat(2)[1:-1], tops.repeat(2), base, color=colour(place), lw=0)
        middle = [low[e], values.mean(), high[e]]
        axes.plot(middle, [base + 0.09] * 3, "o-", markevery=[1], color=FAINT, lw=1)
        for side, lost, form in ((0, values < edges[0], "←{}"), (1, values > edges[-1], "{}→")):
            if lost.any():
                text, edge, align = (
                    form.format(lost.sum()),
                    axes.get_yaxis_transform(),
                    ("left", "right"),
                )
                axes.text(side, e - 0.1, text, size=7, color=FAINT, transform=edge, ha=align[side])
    axes.axvline(truth, **TRUTH)
    axes.set_xlim(limits(edges, margin=0.03))


@styled
def plot_coverage(
    results: Source,
    *,
    scenario: Scenario = None,
    parameter: str | None = None,
    estimators: Names = None,
) -> Figure:
    """Draw zip plots: each replicate's 95% interval, ranked by its distance from the truth.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is the first.
        parameter: The label of the parameter. The default is the first key parameter.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = study.position(scenario)
    label = study.parameters(parameter, at)[0]
    covered, truth = study.measure("coverage", label), study.true(label)[at]
    if not covered.n[:, at].any():
        raise NothingToShow(f"No fit gave a standard error of {label}, or it has no true value.")
    each = zip(
        *(x[:, at] for x in (study.read("estimate", label), *study.limits(label))), strict=True
    )
    zips = [_zip(x, low, high, truth) for x, low, high in each]
    ends = np.concatenate([z[1:3] for z in zips], axis=1)
    span = limits(
        truth,
        *(quantiles(only(x, np.isfinite(x)), [q]) for x, q in zip(ends, (0.02, 0.98), strict=True)),
    )
    rows, columns = wrapped(len(zips))
    legend = [("truth", TRUTH), ("misses the truth", Patch(color=INK))]
    grid = PanelGrid(rows, columns, height=1.9, widest=2.6, legend=legend, down=0.85)
    for e, (rank, low, high, missed) in enumerate(zips):
        axes = grid.panel(*divmod(e, columns), study.estimators[e])
        width = min(100 / max(len(rank), 1), 2)
        low, high = (np.clip(end, *span) for end in (low, high))
        for part, shade in ((missed == 0, colour(study.places[e])), (missed == 1, INK)):
            strokes(axes, (low[part], high[part]), (rank[part],) * 2, color=shade, lw=width)
        axes.axvline(truth, ymax=0.89, **TRUTH)
        axes.axhline(100 * NOMINAL_COVERAGE, color=FAINT, lw=0.6)
        share, n = percent(covered.value[e, at]), covered.n[e, at]
        if n:
            note = f"{share} of {n:,} hold it"
            axes.text(0.5, 1, note, transform=axes.transAxes, ha="center", va="top", size=7.5)
        else:
            remark(axes, "no intervals")
        axes.set(xlim=span, ylim=(0, 113), xlabel=literal(label, int((grid.width + 0.15) / 0.066)))
        axes.set_yticks([0, 50, 95] if e % columns == 0 else [])
        axes.spines["left"].set_bounds(0, 100)
        if e % columns == 0:
            axes.set_ylabel(
                "Centile of |error| / " + ("reach" if (study.interval_kinds != "").any() else "SE")
            )
    return grid.figure


def _zip(estimate: np.ndarray, low: np.ndarray, high: np.ndarray, truth: float) -> np.ndarray:
    """Rows of centiles, lower and upper ends, and misses. Of many, those at even ranks."""
    known = ~np.isnan(low) & ~np.isnan(high)
    estimate, low, high = (
        np.clip(np.nan_to_num(estimate), low, high)[known],
        low[known],
        high[known],
    )
    reach = np.where(truth < estimate, estimate - low, high - estimate)
    order = np.argsort(np.arctan2(np.abs(estimate - truth), reach))
    n = min(len(order), MOST_INTERVALS)
    centile = (np.arange(n) + 0.5) / max(n, 1)
    shown = order[(centile * len(order)).astype(int)]
    low, high = low[shown], high[shown]
    return np.array([100 * centile, low, high, (truth < low) | (truth > high)])
