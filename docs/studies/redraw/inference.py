"""The four kinds of interval."""

import numpy as np
from parts import dots, estimators, legend, panels, scenarios, shown

from remlbench.reports.plots.panels import TRUTH

LABELS = {"h2": (0, 1), "genetic.cor[a,b]": (-1, 1)}
TITLES = {
    "too_low_rate": "Too low, %",
    "too_high_rate": "Too high, %",
    "interval_width": "Mean width",
}


def intervals(results, summary):
    """A replicate without an interval is left out of that kind's figures, and is counted."""
    names, places = estimators(results), list(enumerate(LABELS))

    def measured(name, kind):
        scale = 1 if name == "interval_width" else 100
        own = summary.sel(estimator=kind)
        return np.array(
            [
                [
                    scale * own[name + part].sel(scenario=s, parameter=label).item()
                    for s, label in places
                ]
                for part in ("", "_mcse")
            ]
        )

    figure, row = panels(3, height=2.4, sharey=True)
    for axes, (name, title) in zip(row, TITLES.items(), strict=True):
        dots(axes, scenarios(results), {kind: measured(name, kind) for kind in names})
        axes.set_xlabel(title)
        axes.axvline(
            0 if name == "interval_width" else 2.5, **TRUTH | {"visible": name != "interval_width"}
        )
    legend(figure, row[0])
    rows = [
        ["Scenario", "Kind", "Coverage, %", *TITLES.values(), "Beyond the range", "No interval"]
    ]
    for (s, label), scenario in zip(places, scenarios(results), strict=True):
        for kind in names:
            cells = [
                shown(measured(m, kind)[:, s], 1 + (m == "interval_width"))
                for m in ("coverage", *TITLES)
            ]
            own, (low, high) = (
                results.sel(scenario=s, estimator=kind, parameter=label),
                LABELS[label],
            )
            beyond = (own["lower"] < low - 1e-9) | (own["upper"] > high + 1e-9)
            rows.append(
                [
                    scenario,
                    kind,
                    *cells,
                    int(beyond.sum()),
                    int((own["lower"] + own["upper"]).isnull().sum()),
                ]
            )
    return figure, {"intervals": rows}
