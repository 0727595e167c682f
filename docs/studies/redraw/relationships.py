"""Ignored groups and dominance, and the precision of genomic heritability."""

import json

import numpy as np
from parts import dots, estimators, legend, measure, panels, scenarios, shown

import remlbench
from remlbench.reports.plots.panels import TRUTH, look


def groups_and_dominance(results, summary):
    names = estimators(results)
    figure, (left, right) = panels(2, height=2.6, sharey=True)
    for axes, name, title in ((left, "bias", "Bias of h²"), (right, "rmse", "RMSE of h²")):
        series = {e: measure(summary, name, estimator=e, parameter="h2") for e in names}
        dots(axes, scenarios(results), series)
        axes.set(xlabel=title)
    left.axvline(0, **TRUTH)
    right.set_xlim(0, None)
    legend(figure, left)
    rows = [["Truth", "Fitted", "Mean h²", "RMSE", "Coverage, %"]]
    for i, scenario in enumerate(scenarios(results)):
        for name in names:
            at = {"scenario": i, "estimator": name, "parameter": "h2"}
            cells = [shown(measure(summary, m, **at), 3) for m in ("mean", "rmse")]
            rows.append([scenario, name, *cells, shown(measure(summary, "coverage", 100, **at), 1)])
    return figure, {"groups and dominance": rows}


def approximate_variance(results, scenario):
    """2 / (N² var(Gᵢⱼ)), over the pairs of different individuals."""
    study = json.loads(results.attrs["study"])
    fit = remlbench.replay(study, scenario=scenario, estimator="auto")
    G = fit.problem.relationship("genetic").to_numpy()
    return 2 / (len(G) ** 2 * G[np.tril_indices(len(G), -1)].var())


def genomic_precision(results, summary):
    names, at = scenarios(results), {"estimator": "auto", "parameter": "h2"}
    approximate = np.array([approximate_variance(results, i) for i in range(len(names))])
    observed = measure(summary, "variance", **at)
    asymptotic = summary["asymptotic_variance"].sel(at).to_numpy()
    figure, axes = panels(1, height=2.4)
    dots(axes, names, {"simulated": [x / approximate for x in observed]})
    style = look(1) | {"linestyle": "", "label": "from the expected information"}
    axes.plot(asymptotic / approximate, np.arange(len(names)) + 0.25, **style)
    axes.axvline(1, **TRUTH)
    axes.set(xlabel="Variance of h², over its approximation", ylabel="Individuals", xlim=(0, None))
    legend(figure, axes)
    rows = [["Individuals", "Mean h²", "Its SD", "Approximate SD", "Ratio of the variances"]]
    for i, name in enumerate(names):
        sds = [f"{np.sqrt(variance[i]):.4f}" for variance in (observed[0], approximate)]
        ratio = shown([x[i] / approximate[i] for x in observed], 2)
        rows.append([name, shown(measure(summary, "mean", scenario=i, **at), 3), *sds, ratio])
    return figure, {"genomic precision": rows}
