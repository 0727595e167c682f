"""Meyer (2001) and Jaffrézic et al. (2002)."""

import numpy as np
from parts import (
    bars,
    count,
    dots,
    estimators,
    legend,
    mean,
    measure,
    panels,
    ratio,
    scenarios,
    shown,
)

from remlbench.reports.plots.panels import TRUTH

AGES = [21, 33, 48, 69, 93, 117]
TERMS = {"genetic": "Genetic", "permanent": "Permanent", "residual": "Error", "phenotypic": "Total"}


def meyer_2001(results, summary):
    figure, grid = panels(len(TERMS), rows=2, height=4.6, sharex=True, sharey="col")
    choices = [
        [
            "Truth",
            "Model",
            "Parameters",
            "AIC chose it",
            "BIC chose it",
            "AIC − true model's",
            "BIC − true model's",
        ]
    ]
    partition = [["Truth", "Model", *TERMS.values()]]
    for i, (truth, true_model) in enumerate(
        [("DEX", "A3r1 DEX VF5 E1"), ("Legendre", "A4r2 LP R4r2 E7")]
    ):
        for axes, (term, title) in zip(grid[i], TERMS.items(), strict=True):
            at = {"scenario": i, "parameter": [f"{term}[{age},{age}]" for age in AGES]}
            for place, name in enumerate(estimators(results)):
                measured = measure(summary, "mean", estimator=name, **at)
                bars(axes, np.add(AGES, place - 2), measured, place, label=name, linewidth=1)
            axes.plot(AGES, results["truth"].sel(at), label="truth", **TRUTH)
            axes.set(title=title * (i == 0), xlabel="Age, months" * i)
        grid[i, 0].set_ylabel(f"{truth} truth: variance, kg²")

        labels = [f"{term}[48,48]" for term in TERMS]
        true = results["truth"].sel(scenario=i, parameter=labels).to_numpy()
        partition.append([truth, "True value", *(f"{value:,.0f}" for value in true)])
        for name in estimators(results):
            at = {"scenario": i, "estimator": name}
            own, right = results.sel(at), results.sel(scenario=i, estimator=true_model)
            chosen = [count(summary, f"{c}_choice_rate", **at) for c in ("aic", "bic")]
            behind = [
                shown(mean(own[c] - right[c]), 1) * (name != true_model) for c in ("aic", "bic")
            ]
            choices.append([truth, name, int(own["parameters"].max()), *chosen, *behind])
            biases = [shown(measure(summary, "bias", parameter=p, **at)) for p in labels]
            partition.append([truth, name, *biases])
    for axes in grid[0]:
        axes.set_ylim(bottom=0)
    legend(figure, grid[0, 0], columns=3)
    return figure, {"choices": choices, "partition": partition}


def meyer_2001_choice(results, summary):
    """The scenarios come in pairs: DEX has a quintic in the first, and a cubic in the second."""
    names = [name.rpartition(", ")[0] for name in scenarios(results)[::2]]
    gap = {
        c: results[c].sel(estimator="DEX") - results[c].sel(estimator="LP")
        for c in ("loglik", "bic")
    }
    rivals = {
        "DEX VF5, 8 parameters": slice(0, None, 2),
        "DEX VF3, 6 parameters": slice(1, None, 2),
    }
    figure, row = panels(2, height=2.5, sharey=True)
    titles = {"loglik": "log L of DEX − log L of LP", "bic": "BIC of DEX − BIC of LP"}
    for axes, (name, title) in zip(row, titles.items(), strict=True):
        dots(axes, names, {label: mean(gap[name][own]) for label, own in rivals.items()})
        axes.set_xlabel(title)
        axes.axvline(0, **TRUTH)
    legend(figure, row[0])

    rows = [
        [
            "Scenario",
            "Rival of LP",
            "Its log L − LP's",
            "Its BIC − LP's",
            "AIC chose LP",
            "BIC chose LP",
        ]
    ]
    for i in range(results.sizes["scenario"]):
        gaps = [shown(mean(gap[name][i]), 1) for name in titles]
        at = {"scenario": i, "estimator": "LP"}
        chosen = [count(summary, f"{c}_choice_rate", **at) for c in ("aic", "bic")]
        rows.append([names[i // 2], ("DEX VF5", "DEX VF3")[i % 2], *gaps, *chosen])
    return figure, {"like with like": rows}


def jaffrezic_2002(results, summary):
    label, names = "genetic[3,4]", estimators(results)
    error = 100 * (results["estimate"] / results["truth"] - 1).sel(parameter=label)
    reml = error.sel(estimator="reml")
    bias = {name: mean(error.sel(estimator=name)) for name in names}
    variance = {name: ratio(error.sel(estimator=name) ** 2, reml**2) for name in names}
    outside = {name: measure(summary, "out_of_space_rate", 100, estimator=name) for name in names}
    figure, row = panels(3, sharey=True)
    titles = [
        "Bias of G(3, 4), %",
        "Its mean squared error / REML's",
        "Outside the parameter space, %",
    ]
    for axes, series, title, level in zip(
        row, [bias, variance, outside], titles, [0, 1, 0], strict=True
    ):
        dots(axes, scenarios(results), series)
        axes.set_xlabel(title)
        axes.axvline(level, **TRUTH)
    legend(figure, row[0])

    def table(columns, digits):
        rows = [["Scenario", *columns]]
        for i, scenario in enumerate(scenarios(results)):
            rows.append([scenario, *(shown((v[i], e[i]), digits) for v, e in columns.values())])
        return rows

    paired = mean(error.sel(estimator="published") - error.sel(estimator="exact"))
    forms = ["published", "exact"]
    edge = measure(summary, "boundary_rate", 100, estimator="reml")
    return figure, {
        "bias": table(bias | {"published − exact": paired}, 2),
        "efficiency": table({name: variance[name] for name in forms}, 2),
        "outside": table(
            {name: outside[name] for name in forms} | {"reml on the boundary": edge}, 1
        ),
    }
