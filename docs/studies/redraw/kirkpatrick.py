"""Meyer and Kirkpatrick (2005). The published figures are from its Tables II and III."""

import numpy as np
from parts import PAPER, bars, count, estimators, legend, mean, measure, panels, shown

from remlbench.reports.plots.panels import TRUTH, colour, look

RANKS = np.arange(1, 9)
TOTAL = [78.5, 96.6, 133.6, 179.2, 181.7, 194.2, 194.2, 194.5, 191.0]  # the last is pooled
LOGLIK = np.array([-197.01, -112.42, -80.88, -61.43, -56.41, -51.82, -50.86, -50.85])


def ranks(results, summary):
    results, summary = results.isel(scenario=0), summary.isel(scenario=0)
    names = estimators(results)
    eigenvalues = [f"genetic.eigenvalue[{i}]" for i in RANKS]
    total = results["estimate"].sel(parameter=eigenvalues).sum("parameter", min_count=1)
    true = results["truth"].sel(parameter=eigenvalues).to_numpy()
    by_rank = {"estimator": names[:8]}
    behind = results["loglik"].sel(estimator="rank8") - results["loglik"]

    figure, (left, middle, right) = panels(3)
    bars(left, RANKS, mean(total.sel(by_rank)), 0, label="simulated")
    bars(left, [9], mean(total.sel(estimator=["pooled"])), 0)
    left.plot([*RANKS, 9], TOTAL, label="the paper's one data set", **PAPER)
    left.axhline(true.sum(), label="truth", **TRUTH)
    left.set(title="Total genetic variance", xlabel="Rank fitted", ylim=(0, None))
    left.set_xticks([*RANKS, 9.2], [*RANKS, "pooled"])
    bars(middle, RANKS, mean(behind.sel(by_rank)), 0)
    middle.plot(RANKS, LOGLIK[-1] - LOGLIK, **PAPER)
    middle.set(title="log L below that of rank 8", xlabel="Rank fitted", xticks=RANKS)
    for place, criterion in enumerate(["aic", "bic"]):
        share = measure(summary, f"{criterion}_choice_rate", 100, **by_rank)[0]
        style = {"color": colour(place + 1), "label": criterion.upper()}
        right.bar(RANKS + 0.4 * place - 0.2, share, 0.4, **style)
    right.set(title="Replicates that chose it, %", xlabel="Rank", xticks=RANKS)
    right.legend()
    legend(figure, left)

    bias = [["Fit", "λ₁", "λ₂", "λ₃", "Total", "Total, less rank 8's", "Total, paper"]]
    bias.append(["Truth", *(f"{x:.1f}" for x in [*true[:3], true.sum()]), "", ""])
    choice = [
        [
            "Fit",
            "log L below rank 8",
            "In the paper",
            "AIC chose it",
            "BIC chose it",
            "Rank 8 fell to it",
        ]
    ]
    for i, name in enumerate(names):
        leading = [
            shown(measure(summary, "mean", estimator=name, parameter=p), 1) for p in eigenvalues[:3]
        ]
        own = total.sel(estimator=name)
        lost = shown(mean(own - total.sel(estimator="rank8")), 1) * (name != "rank8")
        bias.append([name, *leading, shown(mean(own), 1), lost, TOTAL[i]])
        if name != "pooled":
            chosen = [count(summary, f"{c}_choice_rate", estimator=name) for c in ("aic", "bic")]
            fell = int((results["rank"].sel(estimator="rank8") == RANKS[i]).sum())
            gap = shown(mean(behind.sel(estimator=name)), 1)
            choice.append([name, gap, f"{LOGLIK[-1] - LOGLIK[i]:.1f}", *chosen, fell])
    return figure, {"eigenvalues": bias, "rank chosen": choice}


def cost(results, summary):
    """Every fit is shown, because a few slow ones would dominate a mean."""
    results, summary = results.isel(scenario=0), summary.isel(scenario=0)
    series = {
        "Cholesky factor": {f"cholesky{rank}": rank for rank in (1, 2, 4, 6, 8)},
        "Eigenvectors (pc)": {f"pc{rank}-marquardt": rank for rank in (1, 2, 4)},
        "auto": {"auto": 8},
    }
    costs = {
        "Seconds for an iteration": (results["seconds"] / results["iterations"], 2),
        "Iterations": (results["iterations"], 0),
        "Seconds for a fit": (results["seconds"], 1),
    }
    figure, row = panels(3, height=2.6)
    for axes, (title, (values, _)) in zip(row, costs.items(), strict=True):
        for place, (label, fitted) in enumerate(series.items()):
            y = values.sel(estimator=list(fitted)).transpose("estimator", "replicate")
            x = np.repeat(list(fitted.values()), y.sizes["replicate"]) + place / 4
            axes.plot(x, y.to_numpy().ravel(), label=label, **look(place) | {"linestyle": ""})
        axes.set(title=title, xlabel="Rank fitted", xticks=[1, 2, 4, 6, 8], ylim=(0, None))
    legend(figure, row[0])

    shortfall = results["best_loglik"] - results["loglik"]
    rows = [["Fit", *costs, "Converged", "At the maximum", "Largest shortfall in log L"]]
    for name in (name for fitted in series.values() for name in fitted):
        cells = [spread(values.sel(estimator=name), digits) for values, digits in costs.values()]
        rates = [count(summary, f"{r}_rate", estimator=name) for r in ("convergence", "maximum")]
        worst = float(shortfall.sel(estimator=name).max(skipna=False))
        rows.append([name, *cells, *rates, f"{worst:z.3f}"])
    return figure, {"cost": rows}


def spread(values, digits):
    low, middle, high = (f"{x:.{digits}f}" for x in np.quantile(values, [0, 0.5, 1]))
    return f"{middle} ({low} to {high})"
