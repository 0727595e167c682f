"""The first stage of Meyer (1994)."""

import numpy as np
from parts import PAPER, claimed, dots, legend, mean, panels, reached, scenarios, shown

from remlbench.reports.plots.panels import TRUTH

STARTS = ("truth", "weak", "poor")
METHODS = {
    "df": ("Simplex", "evaluations", STARTS),
    "powell": ("Powell", "evaluations", ("weak",)),
    "nr": ("Newton-Raphson", "iterations", STARTS),
}
PUBLISHED = {"df": [(699, 648), (2939, 1434)], "nr": [(5, 6), (12, 11)]}
"""The costs of the "All" and "Sub" analyses in the paper's Table 1, with 9 and 12 parameters."""
NEAR = 0.1


def typical_ratio(top, bottom):
    """The geometric mean over replicates, which one runaway search cannot dominate."""
    value, error = mean(np.log(top / bottom))
    return np.exp(value), np.exp(value) * error


def first_stage(results, summary):
    figure, row = panels(2, height=2.6, sharex=True, sharey=True)
    heads = ["Parameters", "Method", "Start", "One stage", "Two stages"]
    costs, endings = [[*heads, "Two / one", "Its range"]], [[*heads, "Silent misses"]]
    for i, (axes, scenario) in enumerate(zip(row, scenarios(results), strict=True)):
        size, ratios = scenario.split()[0], {start: {} for start in STARTS}
        for method, (name, cost, starts) in METHODS.items():
            for start in starts:
                pair = results.sel(
                    scenario=i, estimator=[f"{method}-{start}", f"{method}-staged-{start}"]
                )
                one, two = pair[cost]
                ratios[start][method] = typical_ratio(two, one)
                spent = [f"{float(each.median(skipna=False)):,.0f}" for each in (one, two)]
                span = f"{float((two / one).min()):.2f} to {float((two / one).max()):.2f}"
                costs.append([size, name, start, *spent, shown(ratios[start][method], 2), span])
                near = reached(pair, NEAR)
                hits = [f"{int(each.sum())} of {each.size}" for each in near]
                missed, silent = int((~near).sum()), int((~near & claimed(pair)).sum())
                endings.append([size, name, start, *hits, f"{silent} of {missed}" * (missed > 0)])
            if method in PUBLISHED:
                one, two = PUBLISHED[method][i]
                costs.append(
                    [size, name, "the paper's", f"{one:,}", f"{two:,}", f"{two / one:.2f}", ""]
                )
                axes.plot(two / one, list(METHODS).index(method), **PAPER)
        nothing = (np.nan,) * 2
        series = {
            f"start: {start}": tuple(zip(*(own.get(m, nothing) for m in METHODS), strict=True))
            for start, own in ratios.items()
        }
        dots(axes, [name for name, _, _ in METHODS.values()], series)
        axes.axvline(1, **TRUTH)
        axes.set(title=scenario, xlabel="Cost with two stages / cost with one")
    row[0].set_xlim(left=0)
    row[0].plot([], [], label="the paper", **PAPER)
    legend(figure, row[0])
    return figure, {"cost of stages": costs, "endings of stages": endings}
