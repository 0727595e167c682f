"""The variogram's exploratory pictures, with fitted parametric models drawn over them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from remlbench.model.errors import InputError
from remlbench.reports.named_fits import Fit, Fits, named, with_intervals
from remlbench.reports.plots.panels import (
    FAINT,
    INK,
    PanelGrid,
    limits,
    literal,
    look,
    remark,
    strokes,
    styled,
)
from remlbench.reports.results import NothingToShow, chosen
from remlbench.studies.measures.losses import correlations
from remlbench.studies.measures.statistics import quantiles

MOST_LAGS = 24
MOST_DOTS = 600
_PAIRS: dict[str, Any] = {"color": FAINT, "ls": "", "marker": "o", "ms": 2.6, "alpha": 0.55}
_SAMPLE: dict[str, Any] = {"mec": INK, "mfc": "white", "mew": 1, "ls": "", "marker": "o", "ms": 4.5}


def is_variogram(fit: Fit) -> bool:
    """Whether it has matrices over several times that no model constrains."""
    return bool(fit.covariances) and fit.times is not None and len(fit.times) > 1


@styled
def plot_variogram(fits: Fits, *, trait: str | None = None) -> Figure:
    """Plot the variogram, with fitted models drawn over it.

    It shows the variance against time, and the semivariance and the correlation against the lag.

    Args:
        fits: One `Fit`, a list of fits, or a dict from names to fits. One must be a fit by the
            variogram estimator to records over time, and the first such fit is used.
        trait: The trait to show over time, if there are several. The default is the first.

    Returns:
        A matplotlib `Figure`.
    """
    found = named(fits)
    sample = next(filter(is_variogram, found.values()), None)
    if sample is None:
        raise NothingToShow('This needs a fit with estimator="variogram" to records over time.')
    design, times = sample.problem.design, sample.times
    trait = design.traits[0] if trait is None else chosen(trait, design.traits, "trait")[0]
    own = slice(k := design.traits.index(trait) * len(times), k + len(times))
    # The terms within a subject are known as their sum, under a name such as permanent+residual.
    within = [name for name, term in design.terms.items() if term.within_subject]
    terms = [name for name in sample.covariances if name == "+".join(within) or name not in within]
    models = {
        place: (name, matrices)
        for place, (name, fit) in enumerate(found.items())
        if not is_variogram(fit)
        and (matrices := _implied(fit, trait, times, terms, "+".join(within)))
    }
    legend = [("variogram", _SAMPLE), ("one pair of times", _PAIRS)]
    legend += [(name, look(place) | {"marker": ""}) for place, (name, _) in models.items()]
    grid = PanelGrid(len(terms), 3, height=1.9, left=0.85, across=0.6, down=0.8, legend=legend)
    points = design.point_names([""], times)[own]
    time = literal(design.records.time)
    for row, term in enumerate(terms):
        matrix = sample.covariances[term][own, own]
        lines = {place: m[term] for place, (_, m) in models.items() if term in m}
        axes = grid.panel(row, 0, "Variance" + f" of {trait}" * (len(design.traits) > 1))
        value, half = with_intervals(sample, [f"{term}[{p},{p}]" for p in points])
        strokes(axes, (times, times), (value - half, value + half), color=FAINT, lw=0.7)
        axes.plot(times, matrix.diagonal(), zorder=3, **_SAMPLE)
        for place, model in lines.items():
            axes.plot(times, model.diagonal(), color=look(place)["color"])
        axes.set(ylim=limits(0, axes.dataLim.intervaly), xlabel=time, ylabel=literal(term))
        for column, (title, of, centre) in enumerate(_BY_LAG, 1):
            axes = grid.panel(row, column, title)
            i, j = np.nonzero(np.triu(np.isfinite(of(matrix)), 1))
            axes.set_xlabel(f"lag in {time}")
            if not len(i):
                remark(axes, "not defined")
                continue
            lag, values = times[j] - times[i], of(matrix)[i, j]
            groups = _groups(lag, times)
            some = np.random.default_rng(0).permutation(len(lag))[:MOST_DOTS]
            axes.plot(lag[some], values[some], **_PAIRS)
            x = [lag[group].mean() for group in groups]
            heights = [[centre(values[group]) for group in groups]]
            axes.plot(x, heights[0], zorder=3, **_SAMPLE)
            for place, model in lines.items():
                implied = of(model)[i, j]
                heights.append([centre(implied[group]) for group in groups])
                axes.plot(
                    x,
                    heights[-1],
                    color=look(place)["color"],
                    marker="_" * (len(x) == 1),
                    mew=2,
                    ms=14,
                )
            span = limits(0, quantiles(values, [0.02, 0.98]), heights, *[1] * (column == 2))
            if column == 2:
                span = max(span[0], -1.5), min(span[1], 1.5)
            axes.set(xlim=limits(0, lag, margin=0.03), ylim=span)
    return grid.figure


def semivariances(matrix: np.ndarray) -> np.ndarray:
    """γ(s, t) = ½ Var(x_s − x_t)."""
    return (matrix.diagonal() + matrix.diagonal()[:, None]) / 2 - matrix


# Correlations run wild where a variance is near zero, so they get the median.
_BY_LAG: list[tuple[str, Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], Any]]] = [
    ("Semivariance", semivariances, np.mean),
    ("Correlation", correlations, np.median),
]


def _groups(lag: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """The pairs in classes of lag, as wide as the usual gap unless that makes too many."""
    width = max(float(np.median(np.diff(times))), lag.max() / MOST_LAGS)
    classes = np.maximum(np.floor(lag / width + 0.501), 1)
    return [np.flatnonzero(classes == k) for k in np.unique(classes)]


def _implied(
    fit: Fit, trait: str, times: np.ndarray, terms: list[str], environment: str
) -> dict[str, np.ndarray]:
    """The fitted model's matrices for those of the variogram's terms that it has."""
    design = fit.problem.design
    if fit.state is None or trait not in design.traits or design.time is None:
        return {}
    own = slice(k := design.traits.index(trait) * len(times), k + len(times))
    within = [name for name, term in design.terms.items() if term.within_subject]
    found = {}
    for term in terms:
        parts = within if term == environment else [term] * (term in design.terms)
        try:
            matrices = [design.covariance(fit.state, name, times)[own, own] for name in parts]
        except InputError:  # its variance follows another column, or is not defined at these times
            continue
        if matrices:
            found[term] = np.sum(matrices, axis=0)
    return found
