"""The estimates of one or more fits to one data set."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from remlbench.model.errors import InputError, suggest
from remlbench.reports.named_fits import Fit, Fits, named, with_intervals
from remlbench.reports.parameters import (
    Axis,
    axis_of,
    effects,
    element,
    leading,
    main_points,
    variances,
    within,
)
from remlbench.reports.plots.algorithms import CLOSEST
from remlbench.reports.plots.covariance_functions import MOST_VALUES, MOST_VECTORS, upright
from remlbench.reports.plots.heat_maps import heat_maps
from remlbench.reports.plots.panels import (
    FAINT,
    PanelGrid,
    colour,
    limits,
    literal,
    logarithmic,
    look,
    name_points,
    name_rows,
    room,
    room_below,
    strokes,
    styled,
    wrapped,
)
from remlbench.reports.results import NothingToShow
from remlbench.studies.measures.losses import SINGULAR, correlations, find_matrices
from remlbench.studies.measures.statistics import only

MOST_MAPS = 12
MOST_ROWS = 30


@styled
def plot_fit_variances(fits: Fits, *, trait: str | None = None) -> Figure:
    """Plot each term's variance and the heritability, ± 1.96 SE, over the times or traits.

    Args:
        fits: One `Fit`, a list of fits, or a dict from names to fits.
        trait: The trait to show over time, if there are several. The default is the first.

    Returns:
        A matplotlib `Figure`.
    """
    found = named(fits)
    terms = [variances(list(fit.estimates)) for fit in found.values()]
    shown = list(dict.fromkeys(effect for own in terms for effect in effects(own)))
    if not shown and not _by_columns(found):
        raise NothingToShow("No fit returned a variance.")
    shown.sort(key=lambda effect: effect[0] == "phenotypic")
    pairs = zip(found.values(), terms, strict=True)
    if any(element("h2", p) in fit.estimates for fit, own in pairs for p in main_points(own)):
        shown.append(("h2", ""))
    along = [axis_of(main_points(own), trait) for own in terms]
    common = max(along, key=lambda axis: (axis.times is not None, len(axis.points)))
    if trait is not None and common.trait != trait:
        raise NothingToShow(f"No fit has a trait '{trait}' whose variance changes with time.")
    if common.times is None or len(common.points) < 2:
        return _components(found, shown, common.points or [""])
    rows, columns = wrapped(len(shown), 3)
    below, legend = room_below(common), _legend(found)
    grid = PanelGrid(rows, columns, across=0.7, bottom=below, down=below + 0.3, legend=legend)
    for k, (name, column) in enumerate(shown):
        title = "heritability" if name == "h2" else f"{within(name, column)} variance"
        axes = grid.panel(*divmod(k, columns), title)
        for place, (fit, own) in enumerate(zip(found.values(), along, strict=True)):
            axis = common if own.times is None else own
            value, half = _along(fit, name, column, axis)
            if not fit.covariances:
                low, high = value - half, value + half
                axes.fill_between(axis.x, low, high, color=colour(place), alpha=0.18, lw=0)
                axes.plot(axis.x, value, ms=3, **look(place))
            else:
                strokes(axes, (axis.x, axis.x), (value - half, value + half), lw=1, **look(place))
                axes.plot(axis.x, value, ls="", **look(place))
        axes.set_ylim(limits(0, axes.dataLim.intervaly))
        name_points(axes, common, _time_title(found, common))
    return grid.figure


def _aside(place: int, count: int) -> float:
    return 0.6 * (place - (count - 1) / 2) / count


def _along(fit: Fit, name: str, column: str, axis: Axis) -> np.ndarray:
    """Values and half intervals. A term that is constant over time has no time in its label."""
    labels = []
    for point in axis.points:
        spellings = [point] if axis.times is None else [point, axis.trait]
        options = [_label(name, within(column, spelling)) for spelling in spellings]
        labels.append(next((label for label in options if label in fit.estimates), ""))
    return with_intervals(fit, labels)


def _label(name: str, point: str) -> str:
    return element(name, point) if name == "h2" else element(name, point, point)


def _components(found: dict[str, Fit], shown: list[tuple[str, str]], traits: list[str]) -> Figure:
    """Traits have units of their own, so each has a panel, with a row for each term."""
    terms = [effect for effect in shown if effect[0] != "h2"]
    panels = {
        f"Variance of {trait}" if trait else "Variance": {
            within(name, column): _label(name, within(column, trait)) for name, column in terms
        }
        for trait in traits[:MOST_MAPS]
        if terms
    }
    if len(terms) < len(shown):
        panels["Heritability"] = {trait or "h2": _label("h2", trait) for trait in traits}
    for title, labels in _by_columns(found).items():
        panels[title] = dict(list((panels.get(title, {}) | labels).items())[:MOST_ROWS])
    height = 0.2 + max(map(len, panels.values())) * (0.2 + 0.08 * len(found))
    left = room(literal(name) for own in panels.values() for name in own)
    rows, columns = wrapped(len(panels), 3)
    grid = PanelGrid(
        rows, columns, height=height, left=left, across=left + 0.1, top=0.1, legend=_legend(found)
    )
    for k, (title, labels) in enumerate(panels.items()):
        axes = grid.panel(*divmod(k, columns))
        for place, fit in enumerate(found.values()):
            value, half = with_intervals(fit, list(labels.values()))
            y = np.arange(len(labels)) + _aside(place, len(found))
            strokes(axes, (value - half, value + half), (y, y), **look(place))
            axes.plot(value, y, ls="", ms=5, **look(place))
        axes.set_xlim(limits(0, title == "Heritability", axes.dataLim.intervalx))
        axes.set_xlabel(literal(title, 36))
        axes.axvline(0, color=FAINT, lw=0.6)
        name_rows(axes, [literal(name) for name in labels])
    return grid.figure


def _by_columns(found: dict[str, Fit]) -> dict[str, dict[str, str]]:
    """The panels of the terms that depend on a column: a title, and the label of each row."""
    panels: dict[str, dict[str, str]] = {}

    def add(title: str, fit: Fit, head: str) -> None:
        for label in fit.estimates:
            if label.startswith(f"{head}["):
                panels.setdefault(title, {})[label[len(head) + 1 : -1]] = label

    for fit in found.values():
        design = fit.problem.design
        for name, term in design.terms.items():
            if term.coefficients and fit.estimates:
                rows = {
                    row: f"{name}.K[{i},{i}]" for i, row in enumerate(term.point_names(None), 1)
                }
                panels.setdefault(f"Variance of {name} coefficient", {}).update(rows)
            elif term.is_process and term.layout.levels_of_over:
                add(f"{name} {term.spec.variance.of} by {term.over}", fit, f"{name}.variance")
        if fit.estimates and design.report.classes:
            add("Heritability", fit, "h2")
    return panels


@styled
def plot_fit_correlations(fits: Fits) -> Figure:
    """Plot the correlation matrix of each term, over the traits or the reported times.

    Args:
        fits: One `Fit`, a list of fits, or a dict from names to fits.

    Returns:
        A matplotlib `Figure`.
    """
    found = named(fits)
    every = {name: _matrices(fit) for name, fit in found.items()}
    terms = dict.fromkeys(term for own in every.values() for term in own)
    panels = [
        (f"{name}: {term}" if len(found) > 1 else term, own[term][0], correlations(own[term][1]))
        for term in sorted(terms, key=lambda term: term == "phenotypic")
        for name, own in every.items()
        if term in own and np.nan_to_num(np.triu(own[term][1], 1)).any()
    ]
    if not panels:
        raise NothingToShow("No fit has correlations of three or more traits or times.")
    return heat_maps(panels[:MOST_MAPS], "correlation", 3)


@styled
def plot_fit_eigen(fits: Fits, *, term: str | None = None) -> Figure:
    """Plot a term's eigenvalues and leading eigenvectors. It needs three traits or times.

    Args:
        fits: One `Fit`, a list of fits, or a dict from names to fits.
        term: The name of a term. The default is `genetic`, or else the first.

    Returns:
        A matplotlib `Figure`.
    """
    found = named(fits)
    every = [_matrices(fit) for fit in found.values()]
    terms = [n for own in every for n, (_, m) in own.items() if np.isfinite(m).all()]
    if not terms:
        raise NothingToShow("No fit has a whole matrix over three or more traits or times.")
    if term is not None and term not in terms:
        raise InputError(f"No fit has a matrix '{term}'. {suggest(term, dict.fromkeys(terms))}")
    term = term or leading(terms)
    usable = {
        k: own[term]
        for k, own in enumerate(every)
        if term in own and np.isfinite(own[term][1]).all()
    }
    points = next(iter(usable.values()))[0]
    # Eigenvalues of matrices over different points are not on one scale.
    spectra = {k: np.linalg.eigh(m) for k, (own, m) in usable.items() if own == points}
    axis = axis_of(points)
    axis = axis if axis.points == points else Axis(points)
    rank = max((values > SINGULAR * abs(values[-1])).sum() for values, _ in spectra.values())
    vectors = min(int(rank), MOST_VECTORS)
    legend = [entry for k, entry in enumerate(_legend(found)) if k in spectra]
    grid = PanelGrid(1, 1 + vectors, left=0.6, across=0.5, bottom=room_below(axis), legend=legend)
    axes = grid.panel(0, 0, f"{term} eigenvalues")
    numbers = Axis([str(k + 1) for k in range(min(len(points), MOST_VALUES))])
    for place, (values, _) in spectra.items():
        axes.plot(numbers.x, values[::-1][:MOST_VALUES], lw=0.8, **look(place))
    name_points(axes, numbers, "component")
    axes.axhline(0, color=FAINT, lw=0.6)
    for k in range(1, 1 + vectors):
        axes = grid.panel(0, k, f"eigen{'vector' if axis.times is None else 'function'} {k}")
        defined = {i: v[:, -k] for i, (w, v) in spectra.items() if w[-k] > SINGULAR * abs(w[-1])}
        first = upright(next(iter(defined.values())))
        for place, vector in defined.items():
            x = axis.x + (axis.times is None) * _aside(place, len(found))
            line = "" if axis.times is None else "-"
            axes.plot(x, vector * (-1 if vector @ first < 0 else 1), ls=line, **look(place))
        axes.axhline(0, color=FAINT, lw=0.6)
        name_points(axes, axis, _time_title(found, axis))
    return grid.figure


@styled
def plot_fit_traces(fits: Fits) -> Figure:
    """Plot how far the log likelihood was below each fit's highest value, at each iteration.

    Args:
        fits: One `Fit`, a list of fits, or a dict from names to fits.

    Returns:
        A matplotlib `Figure`.
    """
    found = named(fits)
    traced = {k: fit.trace for k, fit in enumerate(found.values()) if len(fit.trace) > 2}
    if not traced:
        raise NothingToShow("No fit has a trace of more than one iteration.")
    legend = [entry for k, entry in enumerate(_legend(found)) if k in traced]
    grid = PanelGrid(1, 1, widest=4.5, top=0.15, legend=legend)
    axes = grid.panel(0, 0)
    for place, trace in traced.items():
        step, loglik = (np.array([s.get(k) for s in trace], float) for k in ("iteration", "loglik"))
        loglik = only(loglik, np.isfinite(loglik))
        gap = np.maximum(np.fmax.reduce(loglik) - loglik, CLOSEST)
        axes.plot(step, gap, markevery=max(len(trace) // 25, 1), **look(place))
    logarithmic(axes, "y", 1 / CLOSEST)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="Iteration", ylabel="log L below its highest")
    return grid.figure


def _matrices(fit: Fit) -> dict[str, tuple[list[str], np.ndarray]]:
    """Points and matrices worth a picture. What has no label is zero, and what is unknown NaN."""
    values = np.array([*fit.estimates.values(), 0.0], float)
    found = find_matrices(list(fit.estimates), np.ones(len(fit.estimates), bool))
    matrices = {m.term: (m.points, values[m.index]) for m in found}
    for name, term in fit.problem.design.terms.items():
        if term.coefficients and fit.state is not None:
            matrices[name] = term.point_names(None), fit.covariance(name).to_numpy()
    return {name: own for name, own in matrices.items() if len(own[0]) > 2}


def _legend(found: dict[str, Fit]) -> list[tuple[str, Any]]:
    return [(name, look(k)) for k, name in enumerate(found)] if len(found) > 1 else []


def _time_title(found: dict[str, Fit], axis: Axis) -> str:
    times = (fit.problem.design.records.time for fit in found.values())
    return axis.title(next(filter(None, times), "time"))
