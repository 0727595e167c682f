"""The inbred lines of Jaffrézic et al. (2002)."""

import numpy as np
import xarray as xr
from parts import legend, mean, measure, panels, scenarios, shown

from remlbench.reports.plots.panels import INK, TRUTH, colour

AGES = np.arange(1, 10)
TABLE_1 = np.array(
    [
        [1, 0.34, 0.50, 0.37, 0.34, 0.47, 0.44, 0.34, 0.56],
        [0.03, 1, 1.0, 0.44, 0.54, 0.32, 0.20, 0.33, 0.22],
        [0.30, 0.16, 1, 0.87, 0.68, 0.80, 0.67, 0.50, 0.73],
        [0.17, 0.31, 0.32, 1, 0.76, 0.77, 0.58, 0.46, 0.45],
        [0.33, 0.04, 0.48, 0.35, 1, 1.0, 0.90, 0.87, 0.91],
        [-0.04, 0.22, 0.20, 0.17, 0.07, 1, 0.92, 1.0, 0.93],
        [0.16, 0.09, 0.35, -0.03, 0.30, 0.37, 1, 0.95, 1.0],
        [0.05, -0.20, 0.14, 0.08, 0.22, 0.12, 0.37, 1, 1.0],
        [-0.02, 0.03, -0.13, 0.03, 0.00, 0.24, -0.01, 0.17, 1],
    ]
)
"""The genetic correlations are above the diagonal, and the environmental ones below it."""
EARLIER, LATER = np.triu_indices(len(AGES), 1)
PUBLISHED = {"genetic": TABLE_1[EARLIER, LATER], "residual": TABLE_1[LATER, EARLIER]}
TERMS = {"genetic": "Genetic", "residual": "Environmental"}
VARIANCES = [f"genetic[{age},{age}]" for age in AGES]
STATIONARY = [2, 3, 4]


def correlations(fits, term):
    """Cut to ±1, since Table 1 has none beyond. They are NaN beside a negative variance."""
    labels = [f"{term}.cor[{s},{t}]" for s, t in zip(AGES[EARLIER], AGES[LATER], strict=True)]
    return fits.sel(parameter=labels).transpose(..., "parameter").to_numpy().clip(-1, 1)


def within_lags(values):
    """Each pair's distance from the mean of the pairs at the same lag."""
    lags = LATER - EARLIER
    return values - np.stack([values[..., lags == lag].mean(axis=-1) for lag in lags], axis=-1)


def trend(values):
    """The slope of the correlations on age, among pairs at the same lag."""
    ages = within_lags(EARLIER)
    return values @ ages / (ages @ ages)


def unevenness(values):
    return np.sqrt((within_lags(values) ** 2).mean(axis=-1))


def over_replicates(values, digits):
    return shown(mean(xr.DataArray(np.asarray(values, float), dims="replicate")), digits)


def lines(results, summary):
    names, n = scenarios(results), results.sizes["replicate"]
    variogram = results["estimate"].sel(estimator="variogram")
    variances = results["estimate"].sel(parameter=VARIANCES)
    relative = variances / results["truth"].sel(parameter=VARIANCES)

    figure, (left, *others) = panels(3, height=2.9)
    for own in relative.sel(scenario=0, estimator="variogram")[:6]:
        left.plot(AGES, own, color=colour(4), linewidth=0.9)
    left.axhline(1, **TRUTH)
    left.set(title="Genetic variance in six replicates", xlabel="Age", xticks=AGES)
    left.set(ylabel="Estimate / constant truth", ylim=(0, None))

    uneven = [["Correlations", "Measure", "Table 1", *(names[i] for i in STATIONARY)]]
    for axes, (term, title) in zip(others, TERMS.items(), strict=True):
        simulated = [correlations(variogram[i], term) for i in STATIONARY]
        simulated = [values[np.isfinite(values).all(axis=-1)] for values in simulated]
        for statistic in (trend, unevenness):
            published = statistic(PUBLISHED[term])
            beyond = [abs(statistic(values)) >= abs(published) for values in simulated]
            counts = [f"{each.sum()} of {each.size}" for each in beyond]
            cell = f"{published:.3f}".replace("-", "−")
            uneven.append([title, statistic.__name__.capitalize(), cell, *counts])
        for place, (i, values) in enumerate(zip(STATIONARY, simulated, strict=True)):
            style = {"histtype": "step", "color": colour(place), "label": names[i]}
            axes.hist(trend(values), np.linspace(-0.15, 0.15, 41), **style)
        axes.axvline(trend(PUBLISHED[term]), color=INK, label="Table 1")
        axes.set(title=f"{title} correlations", xlabel="Trend with age", ylabel="Replicates")
        axes.set_xticks([-0.1, 0, 0.1])
    legend(figure, others[0])

    spread = [
        [
            "Scenario",
            "Root mean square error, %",
            "Lowest of the nine, %",
            "Highest of the nine, %",
            "Distance from diagonal REML, %",
        ]
    ]
    edge = [
        [
            "Scenario",
            "Variogram outside the space",
            "Its genetic correlations of 1 or more",
            "Bias of the genetic variances: variogram, %",
            "Unstructured REML, %",
            "REML's reduction in loss, %",
        ]
    ]
    for i, name in enumerate(names):
        ours, diagonal, whole = (
            100 * relative.sel(scenario=i, estimator=e)
            for e in ("variogram", "diagonal", "unstructured")
        )
        square, its_error = mean(((ours - 100) ** 2).mean("parameter", skipna=False))
        cells = [shown((np.sqrt(square), its_error / (2 * np.sqrt(square))), 1)]
        cells += [shown(mean(end("parameter", skipna=False))) for end in (ours.min, ours.max)]
        cells.append(shown(mean(abs(ours - diagonal).mean("parameter", skipna=False)), 2))
        spread.append([name, *cells])

        outside = int(results["out_of_space"].sel(scenario=i, estimator="variogram").sum())
        ones = (correlations(variogram[i], "genetic") >= 0.995).sum(axis=-1)
        biases = [shown(mean(x.mean("parameter", skipna=False) - 100), 1) for x in (ours, whole)]
        at = {"scenario": i, "estimator": "unstructured", "term": "genetic"}
        gain = shown(measure(summary, "matrix_loss_reduction", reference="variogram", **at), 1)
        edge.append([name, f"{outside} of {n}", over_replicates(ones, 1), *biases, gain])
    return figure, {"variances of lines": spread, "edge of lines": edge, "unevenness": uneven}
