"""The studies that compare algorithms: Meyer (1994), the safeguards and the boundary."""

import numpy as np
from parts import (
    PAPER,
    bars,
    claimed,
    estimators,
    legend,
    mean,
    panels,
    ratio,
    reached,
    scenarios,
    shown,
)

from remlbench.reports.plots.panels import TRUTH, Short, look

PARAMETERS = [2, 4, 9, 12]
NR_OVER_DF = [143 / 44, 1438 / 578, 1855 / 4963, 1169 / 5878]
STAGED_NR_OVER_DF = [np.nan, np.nan, 2226 / 4620, 1071 / 2868]
"""Total times in Table 1 of Meyer (1994): its "Good" and "All" analyses, and its "Sub" analyses."""

METHODS = ("ai", "fisher", "nr")
DEFAULTS = {
    "ai log-cholesky halving": "ai",
    "fisher covariance halving": "fisher",
    "nr covariance inflation": "nr",
}
SETTINGS = (
    *("covariance inflation", "covariance halving", "covariance marquardt"),
    *("cholesky halving", "cholesky marquardt", "log-cholesky halving", "log-cholesky marquardt"),
)


def meyer_1994(results, summary):
    def seconds(name):
        own = results.sel(estimator=name)
        return own["seconds"].where(own["status"] != "unsupported")

    figure, (left, right) = panels(2)
    for place, method in enumerate(["nr", "df", "ai"]):
        bars(left, PARAMETERS, mean(seconds(f"{method}-truth")), place, label=method)
    ratios = {
        "NR / DF": ratio(seconds("nr-truth"), seconds("df-truth")),
        "NR / DF, both staged": ratio(seconds("nr-staged-truth"), seconds("df-staged-truth")),
        "AI / NR, same scale and step": ratio(seconds("ai-covariance"), seconds("nr-truth")),
    }
    bars(right, PARAMETERS, ratios["NR / DF"], 0)
    right.plot(PARAMETERS, NR_OVER_DF, **PAPER)
    left.plot([], [], label="the paper", **PAPER)
    right.axhline(1, **TRUTH)
    for axes, title in [
        (left, "Seconds for a fit from the good start"),
        (right, "Time of NR / time of DF"),
    ]:
        axes.set(title=title, xlabel="Parameters", xticks=PARAMETERS, yscale="log")
        axes.yaxis.set_major_formatter(Short())
    legend(figure, left)

    first, second, third = ratios
    times = [["Parameters", first, "In the paper", second, "In the paper", third]]
    fits = [
        [
            "Parameters",
            "Estimator",
            "Evaluations",
            "Seconds",
            "At the maximum",
            "Within 0.1",
            "Claimed convergence",
        ]
    ]
    for i, parameters in enumerate(PARAMETERS):
        own = [shown((value[i], error[i]), 3) for value, error in ratios.values()]
        paper = [f"{x[i]:.2f}".replace("nan", "") for x in (NR_OVER_DF, STAGED_NR_OVER_DF)]
        times.append([parameters, own[0], paper[0], own[1], paper[1], own[2]])
        for name in estimators(results):
            one = results.sel(scenario=i, estimator=name)
            if (one["status"] != "unsupported").any():
                costs = [shown(mean(one["evaluations"])), shown(mean(one["seconds"]), 2)]
                counts = [int(x.sum()) for x in (reached(one), reached(one, 0.1), claimed(one))]
                fits.append(
                    [
                        parameters,
                        name,
                        *costs,
                        f"{counts[0]} of {one.sizes['replicate']}",
                        *counts[1:],
                    ]
                )
    return figure, {"times": times, "fits": fits}


def crossed(results, cases):
    """The fits at the maximum, by information matrix, scale and step rule: a figure and a table.

    `cases` maps a heading to the scenarios and replicates that it counts.
    """
    names = estimators(results)
    labels = {name: name for name in names} | {k: v for k, v in DEFAULTS.items() if v in names}
    settings = [setting for setting in SETTINGS if f"ai {setting}" in labels]
    figure, row = panels(len(cases), height=1.3 + 0.3 * len(settings), sharex=True, sharey=True)
    rows, hit = (
        [["Case", "Scale", "Step", *(f"`{method}`" for method in METHODS)]],
        reached(results),
    )
    for axes, (title, among) in zip(row, cases.items(), strict=True):
        n = int(among.sum())
        hits = (hit & among).sum(["scenario", "replicate"])
        counts = {name: int(hits.sel(estimator=label)) for name, label in labels.items()}
        for place, method in enumerate(METHODS):
            x = [counts[f"{method} {setting}"] / max(n, 1) * 100 for setting in settings]
            y = np.arange(len(settings)) + 0.2 * (place - 1)
            axes.plot(x, y, label=method, **look(place) | {"linestyle": ""})
        axes.set(title=title.replace(", ", ",\n"), xlabel="Fits at the maximum, %", xlim=(-5, 105))
        for k, setting in enumerate(settings):
            own = [f"{method} {setting}" for method in METHODS]
            cells = [f"**{counts[name]}**" if name in DEFAULTS else counts[name] for name in own]
            rows.append([f"{title}: {n} fits" * (k == 0), *setting.split(), *cells])
    row[0].set_yticks(range(len(settings)), [setting.replace(" ", ", ") for setting in settings])
    row[0].set_ylim(len(settings) - 0.5, -0.5)
    legend(figure, row[0])
    return figure, rows


def safeguards(results, summary):
    every = results["replicate"] >= 0
    cases = {name: every & (results["scenario"] == i) for i, name in enumerate(scenarios(results))}
    figure, rows = crossed(results, cases)
    return figure, {"safeguards": rows, "how the misses ended": misses(results, METHODS)}


def misses(results, methods):
    """The statuses of the fits that missed the maximum, over all the settings of each method."""
    endings = {"Stalled": "stalled", "Ran out of iterations": "max_iterations", "Failed": "failed"}
    rows = [["Method", "Fits", "Missed the maximum", *endings, "Claimed convergence"]]
    for method in methods:
        own = results.sel(estimator=[e for e in estimators(results) if e.split()[0] == method])
        missed = ~reached(own)
        ended = [*(own["status"] == status for status in endings.values()), claimed(own)]
        counts = [missed.size, missed.sum(), *((missed & how).sum() for how in ended)]
        rows.append([f"`{method}`", *(f"{int(count):,}" for count in counts)])
    return rows


def boundary(results, summary):
    poor = results["defaults.start"] == "poor"
    on_edge = results["status"].sel(estimator="auto", drop=True) == "boundary"
    cases = {
        "Edge, default start": on_edge & ~poor,
        "Edge, poor start": on_edge & poor,
        "Inside, default start": ~on_edge & ~poor,
        "Inside, poor start": ~on_edge & poor,
    }
    figure, rows = crossed(results, cases)
    names = ["auto", "pc", "pc marquardt", "df"]
    others = [["Case", "Fits", *(f"`{name}`" for name in names)]]
    for title, among in cases.items():
        hits = (reached(results) & among).sel(estimator=names).sum(["scenario", "replicate"])
        others.append([title, int(among.sum()), *hits.to_numpy()])
    endings = misses(results, [*METHODS, "pc", "df"])
    return figure, {
        "crossed at the boundary": rows,
        "other algorithms": others,
        "statuses at the boundary": endings,
    }
