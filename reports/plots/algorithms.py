"""How fits ended, and what it cost to reach the maximum."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from remlbench.reports.plots.panels import (
    FAINT,
    INK,
    PanelGrid,
    Short,
    colour,
    literal,
    logarithmic,
    look,
    name_rows,
    room,
    styled,
    wrapped,
)
from remlbench.reports.results import Names, NothingToShow, Results, Scenario, Source
from remlbench.reports.text import percent
from remlbench.studies.measures.outcomes import AT_MAXIMUM

# None of these is an estimator's colour. The last five are statuses.
OUTCOMES = {
    "converged": "#bfe3cf",
    "converged on the boundary": "#5fb894",
    "outside the parameter space": "#f3e79b",
    "converged short of the maximum": "#e9a3c9",
    "max_iterations": "#c9c3e6",
    "stalled": "#9c4f86",
    "timeout": "#4b3f72",
    "failed": INK,
    "unsupported": "#e4e4e4",
}
DARK = ("stalled", "timeout", "failed")
COSTS = {"seconds": "Time", "evaluations": "Likelihood evaluations", "iterations": "Iterations"}
MOST_TRACES = 20
CLOSEST = 1e-8


@styled
def plot_outcomes(
    results: Source, *, scenario: Scenario = None, estimators: Names = None
) -> Figure:
    """Plot how the fits ended, by estimator and start.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is all of them.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = np.array(study.positions(scenario))
    kinds = np.full(study.returned.shape, -1, np.int8)
    happened = [
        *(study.ended("converged"), study.ended("boundary")),
        *(study.event(f"{name}_rate")[0] for name in ("out_of_space", "false_convergence")),
        *(study.ended(status) for status in list(OUTCOMES)[4:]),
    ]
    # Only a fit that is counted in the rate can be held to the maximum.
    happened[3] = happened[3] & study.event("false_convergence_rate")[1] & ~happened[2]
    for code, where in enumerate(happened):
        kinds[where] = code
    starts = (
        study.read("start")[:, at] if "start" in study.dataset else np.full((len(kinds), 1), "")
    )
    names, rows = [], []
    for e, name in enumerate(study.estimators):
        for start in dict.fromkeys(starts[e]):
            mine = kinds[e, at[np.broadcast_to(starts[e] == start, at.shape)]].ravel()
            told = len(set(starts[e])) == 1 and (start in ("", "default") or start in name)
            names.append(literal(name) + f", start {literal(start)}" * (not told))
            rows.append(np.bincount(mine + 1, minlength=len(OUTCOMES) + 1)[1:] / len(mine))
    shares = np.array(rows).T
    seen = [item for item, share in zip(OUTCOMES.items(), shares, strict=True) if share.any()]
    legend = [(name, Patch(color=shade)) for name, shade in seen]
    height = 0.1 + 0.28 * len(names)
    grid = PanelGrid(1, 1, height=height, widest=9, left=room(names), top=0.05, legend=legend)
    axes = grid.panel(0, 0)
    for (kind, shade), share, end in zip(OUTCOMES.items(), shares, shares.cumsum(0), strict=True):
        some = np.flatnonzero(share)
        axes.barh(some, share[some], 0.75, (end - share)[some], color=shade, lw=0)
        for row in np.flatnonzero(share >= 0.05).tolist():
            ink = "white" if kind in DARK else INK
            middle = end[row] - share[row] / 2
            axes.text(middle, row, percent(share[row]), ha="center", va="center", size=8, c=ink)
    name_rows(axes, names)
    axes.set(xlim=(0, 1), xlabel="Share of fits")
    axes.xaxis.set_major_formatter(Short(percent=True))
    return grid.figure


@styled
def plot_profiles(
    results: Source, *, scenario: Scenario = None, estimators: Names = None
) -> Figure:
    """Plot performance profiles (Dolan and Moré) for time, evaluations and iterations.

    Each curve is the share of data sets on which an estimator reached the best known maximum of its
    model, at no more than a given multiple of the lowest cost at which any estimator did. At least
    two estimators must maximise the likelihood.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is all of them.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = study.positions(scenario)
    reached, judged = (x[:, at].reshape(len(x), -1) for x in study.event("maximum_rate"))
    racing = np.flatnonzero(judged.any(1))
    if len(racing) < 2 or not reached[racing].any():
        raise NothingToShow("Profiles need two or more estimators that maximise the likelihood.")
    ratios = {}
    for name, title in COSTS.items():
        cost = study.read(name)[racing][:, at].reshape(len(racing), -1)
        # A fit that starts at the maximum takes no iteration, which has no ratio to any other.
        cost = np.maximum(cost, 1e-6 if name == "seconds" else 1)
        cost[~reached[racing]] = np.nan
        if np.isfinite(cost).any(1).sum() > (name != "seconds"):
            ratios[title] = np.sort(cost / np.fmin.reduce(cost))
    if not ratios:
        raise NothingToShow("The results hold no costs.")
    legend = [(study.estimators[e], look(study.places[e])) for e in racing]
    grid = PanelGrid(1, len(ratios), height=2.0, legend=legend)
    for k, (title, ratio) in enumerate(ratios.items()):
        axes = grid.panel(0, k, title)
        end = max(np.nanquantile(ratio, 0.999) * 1.3, 2)
        x = np.geomspace(1, end, 240)
        for turn, (e, own) in enumerate(zip(racing, ratio, strict=True)):
            if np.isfinite(own).any() or not reached[e].any():
                share = np.searchsorted(own, x, "right") / len(own)
                marks = (turn * 60 // len(racing), 60)
                axes.step(x, share, where="post", markevery=marks, **look(study.places[e]))
        logarithmic(axes, "x", end)
        axes.set(xlim=(1, end), ylim=(-0.02, 1.03), xlabel="Multiple of the lowest cost")
        axes.yaxis.set_major_formatter(Short(percent=True))
        axes.tick_params(labelleft=k == 0)
        axes.set_ylabel("Data sets solved" * (k == 0))
    return grid.figure


@styled
def plot_traces(results: Source, *, scenario: Scenario = None, estimators: Names = None) -> Figure:
    """Plot the distance from the best known maximum at each iteration, for 20 replicates.

    The study must have been run with `traces = true`.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is the first.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    if "trace" not in study.dataset:
        raise NothingToShow("The results hold no traces: give the study `traces = true`.")
    part = study.dataset.isel(scenario=study.position(scenario), replicate=slice(MOST_TRACES))
    gaps, steps = (
        x.transpose("estimator", "replicate", "step").to_numpy()
        for x in (part["best_loglik"] - part["trace"], part["trace_iteration"])
    )
    gaps = np.where(np.isfinite(gaps), np.maximum(gaps, CLOSEST), np.nan)
    traced = np.flatnonzero(np.isfinite(gaps).any((1, 2)))
    if not len(traced):
        raise NothingToShow("No estimator left a trace in this scenario.")
    rows, columns = wrapped(len(traced))
    legend = [("counts as the maximum", {"color": FAINT, "lw": 0.8, "ls": ":"})]
    legend += [("where a fit stopped", {"color": FAINT, "ls": "", "marker": "o"})]
    grid = PanelGrid(rows, columns, widest=2.8, down=0.8, legend=legend)
    top = max(3 * np.nanmax(gaps), 1)
    for k, e in enumerate(traced):
        axes = grid.panel(*divmod(k, columns), study.estimators[e])
        shade = colour(study.places[e])
        for step, gap in zip(steps[e], gaps[e], strict=True):
            known = np.isfinite(gap)
            if known.any():
                axes.plot(
                    step[known], gap[known], "o-", markevery=[-1], lw=0.8, ms=3, alpha=0.65, c=shade
                )
        axes.axhline(AT_MAXIMUM, color=FAINT, lw=0.8, ls=":")
        logarithmic(axes, "y", top / CLOSEST)
        axes.locator_params(axis="x", integer=True)
        axes.set(ylim=(CLOSEST / 3, top), xlabel="Iteration")
        axes.tick_params(labelleft=k % columns == 0)
        axes.set_ylabel("log L below the maximum" * (k % columns == 0))
    return grid.figure
