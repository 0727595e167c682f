"""The phenotypic models of Meyer (2001)."""

import numpy as np
from parts import PAPER, dots, legend, mean, panels, ratio, scenarios, shown

from remlbench.reports.plots.panels import TRUTH, Short

TABLE_II = {
    "DEX VF0 E1": (-261.9, 6, 2494),
    "DEX VF1 E1": (-165.0, 862, 4069),
    "EXP VF2 E1": (-113.8, 817, 4529),
    "DEX VF2 E1": (-112.8, 764, 4539),
    "CS VF3 E1": (-115.8, 638, 3922),
    "EXP VF3 E1": (-95.4, 778, 3892),
    "GAU VF3 E1": (-108.3, 922, 3899),
    "DEX VF3 E1": (-91.7, 656, 3857),
    "SAD VF3 E1": (-94.8, 794, 3883),
    "DEX VF4 E1": (-88.2, 633, 3614),
    "DEX VF5 E1": (-86.9, 629, 3753),
    "LP R3r2 E1": (-119.6, 952, 4184),
    "LP R4r2 E1": (-99.8, 917, 3741),
    "LP R4r3 E1": (-95.7, 891, 3733),
    "DEX VF3 E1+VF3": (-82.1, 1, 3761),
    "LP R4r3 E1+VF3": (-82.9, 912, 3742),
    "EXP VF3 E7": (-77.3, 739, 3812),
    "DEX VF3 E7": (-74.8, 0, 3819),
    "LP R3r2 E7": (-88.7, 922, 4069),
    "LP R4r2 E7": (-74.5, 916, 3773),
}
"""log L + 13,300, and the error and total variances at the mean age."""
LOGLIK, ERROR, TOTAL = (
    dict(zip(TABLE_II, column, strict=True)) for column in zip(*TABLE_II.values(), strict=True)
)
BASE = "EXP VF3 E1"
CONTRASTS = [
    ("DEX VF3 E1", "DEX VF0 E1"),
    ("DEX VF3 E1", "DEX VF2 E1"),
    ("EXP VF3 E1", "CS VF3 E1"),
    ("EXP VF3 E1", "GAU VF3 E1"),
    ("DEX VF3 E1", "EXP VF3 E1"),
    ("SAD VF3 E1", "EXP VF3 E1"),
    ("EXP VF3 E7", "EXP VF3 E1"),
    ("DEX VF4 E1", "LP R4r2 E1"),
    ("DEX VF3 E7", "LP R4r2 E7"),
]


def signed(value, digits=0):
    return f"{float(value):z,.{digits}f}".replace("-", "−")


def with_range(values, digits):
    low, high = (signed(extreme("replicate", skipna=False)) for extreme in (values.min, values.max))
    return f"{shown(mean(values), digits)} ({low} to {high})"


def chosen(summary, criterion):
    counts = summary[f"{criterion}_choice_rate"] * summary[f"{criterion}_choice_rate_n"]
    counts = counts.to_series().sort_values(ascending=False, kind="stable")
    return ", ".join(f"{name} ({count:.0f})" for name, count in counts.items() if count > 0)


def table_ii(results, summary):
    names, truths = list(TABLE_II), scenarios(results)
    results = results.sel(estimator=names)
    loglik, estimate = results["loglik"], results["estimate"]
    error = estimate.sel(parameter="residual[48,48]")

    figure, (left, right) = panels(2, height=7, sharey=True)
    ahead = loglik - loglik.sel(estimator=BASE)
    for axes, values, published in [
        (left, ahead, [LOGLIK[name] - LOGLIK[BASE] for name in names]),
        (right, error, list(ERROR.values())),
    ]:
        dots(axes, names, {truth: mean(own) for truth, own in zip(truths, values, strict=True)})
        axes.plot(published, np.arange(len(names)), label="the paper", **PAPER)
        axes.grid(axis="y", linewidth=0.3)
    left.axvline(0, **TRUTH)
    left.set_xscale("asinh", linear_width=10)
    left.set(xlabel=f"log L − that of {BASE}", xticks=[-200, -50, -20, -10, 0, 10, 20, 50])
    left.minorticks_off()
    left.xaxis.set_major_formatter(Short())
    right.set_xlabel("Error variance at 48 months, kg²")
    legend(figure, left)

    gains = [["Model", "Against", "The paper", *truths]]
    for model, other in CONTRASTS:
        gain = loglik.sel(estimator=model) - loglik.sel(estimator=other)
        published = signed(LOGLIK[model] - LOGLIK[other], 1)
        gains.append([model, other, published, *(with_range(own, 1) for own in gain)])

    errors = [["Model", "The paper", *truths]]
    for name in (BASE, "DEX VF3 E1", "LP R4r2 E1", "EXP VF3 E7", "DEX VF3 E7", "LP R4r2 E7"):
        errors.append([name, ERROR[name], *(with_range(e, 0) for e in error.sel(estimator=name))])

    lower = [f"DEX VF{degree} E1" for degree in range(5)]
    published = [signed(100 * (TOTAL[name] / TOTAL["DEX VF5 E1"] - 1), 1) for name in lower]
    totals = [["Source", "Age", *lower], ["The paper", "The mean", *published]]
    for age in (48, 69):
        for truth, own in zip(
            truths, estimate.sel(parameter=f"phenotypic[{age},{age}]"), strict=True
        ):
            quintic = own.sel(estimator="DEX VF5 E1", drop=True)
            value, spread = ratio(100 * (own.sel(estimator=lower) - quintic), quintic)
            cells = [shown(pair, 1) for pair in zip(value, spread, strict=True)]
            totals.append([truth, age, *cells])

    choices = [["Source", "AIC chose", "BIC chose"], ["The paper", "DEX VF3 E7", BASE]]
    for i, truth in enumerate(truths):
        choices.append([truth, *(chosen(summary.sel(scenario=i), c) for c in ("aic", "bic"))])
    return figure, {
        "phenotypic gains": gains,
        "phenotypic errors": errors,
        "phenotypic totals": totals,
        "phenotypic choices": choices,
    }
