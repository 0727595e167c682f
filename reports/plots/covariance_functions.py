"""Whole covariance functions and matrices in one scenario: the truth, and bands over replicates."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from remlbench.model.errors import InputError, suggest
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
from remlbench.reports.plots.heat_maps import heat_maps
from remlbench.reports.plots.panels import (
    FAINT,
    TRUTH,
    PanelGrid,
    colour,
    limits,
    literal,
    name_points,
    remark,
    room_below,
    strokes,
    styled,
    title_rows,
    wrapped,
)
from remlbench.reports.results import Names, NothingToShow, Results, Scenario, Source
from remlbench.studies.measures.losses import (
    SINGULAR,
    Matrix,
    correlations,
    find_matrices,
    has_eigenvector,
)
from remlbench.studies.measures.statistics import only, quantiles

MOST_REPLICATES = 2000
MOST_TERMS = 4
MOST_VALUES, MOST_VECTORS = 8, 3


@dataclass
class Curve:
    """One row of panels. `estimates` is estimator × replicate × point."""

    title: str
    axis: Axis
    across: str
    truth: np.ndarray
    estimates: np.ndarray


@styled
def plot_functions(
    results: Source,
    *,
    scenario: Scenario = None,
    trait: str | None = None,
    estimators: Names = None,
) -> Figure:
    """Plot variances, heritability and correlation over the times of a trait, or over the traits.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is the first.
        trait: The trait to show over time, if there are several. The default is the first.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = study.position(scenario)
    truth = {k: x for k, x in zip(study.labels, study.truth[at], strict=True) if np.isfinite(x)}
    terms = variances(list(truth))
    axis = axis_of(main_points(terms), trait)
    if len(axis.points) < 2:
        reason = "several times or traits" if trait is None else f"a trait '{trait}' over time"
        raise NothingToShow(f"This scenario does not have {reason}.")
    shown = [effect for effect in effects(terms) if effect[0] != "phenotypic"]
    main = leading([name for name, _ in shown])
    shown.sort(key=lambda effect: effect[0] != main)
    rows = {}
    for name, column in shown[:MOST_TERMS]:
        points = [within(column, point) for point in axis.points]
        rows[f"{literal(within(name, column), 16)}\nvariance"] = [
            element(name, p, p) for p in points
        ]
    rows["heritability"] = [f"h2[{point}]" for point in axis.points]
    first, *later = (within(shown[0][1], point) for point in axis.points)
    origin = axis.points[0] if axis.times is None else f"{study.time_name} {axis.times[0]:g}"
    title = f"{literal(main, 12)} cor.\nwith {literal(origin, 12)}"
    rows[title] = ["", *(f"{main}.cor[{first},{point}]" for point in later)]
    curves, block = [], study.block(at, slice(MOST_REPLICATES))
    for title, labels in rows.items():
        true = np.array([truth.get(label, np.nan) for label in labels])
        index = study.dataset.indexes["parameter"].get_indexer(labels)
        estimates = only(block[..., index], index >= 0)
        if np.isfinite(true).any() and np.isfinite(estimates).any():
            if not labels[0] and axis.times is not None:
                true[0], estimates[..., 0] = 1, only(np.ones(1), np.isfinite(estimates[..., 1]))
            if axis.times is None and title.endswith("variance") and (true > 0).all():
                # Traits have units of their own, and could not share a scale.
                title, true, estimates = f"{title} / truth", true / true, estimates / true
            curves.append(Curve(title, axis, axis.title(study.time_name), true, estimates))
    return _draw(study, curves)


@styled
def plot_eigen(
    results: Source,
    *,
    scenario: Scenario = None,
    term: str | None = None,
    estimators: Names = None,
) -> Figure:
    """Plot a term's eigenvalues and leading eigenvectors, over the traits or the reported times.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is the first.
        term: The name of a term. The default is `genetic`, or else the first.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = study.position(scenario)
    matrix = _true_matrix(study, at, term)
    true_values, true_vectors = _eigen(matrix.assemble(study.truth[at]))
    values, vectors = _eigen(matrix.assemble(study.block(at, slice(MOST_REPLICATES))))
    numbers = Axis([str(k + 1) for k in range(min(len(matrix.points), MOST_VALUES))])
    title, shown = f"{literal(matrix.term, 18)}\neigenvalue", slice(MOST_VALUES)
    curves = [Curve(title, numbers, "component", true_values[shown], values[..., shown])]
    axis = axis_of(matrix.points)
    axis = axis if axis.points == matrix.points else Axis(matrix.points)
    noun = "eigenvector" if axis.times is None else "eigenfunction"
    zero = SINGULAR * true_values[0]
    for k in np.flatnonzero(has_eigenvector(true_values))[:MOST_VECTORS]:
        true = upright(true_vectors[:, k])
        aligned = vectors[..., k] * np.where(vectors[..., k] @ true < 0, -1, 1)[..., None]
        aligned = only(aligned, (np.abs(values[..., k]) > zero)[..., None])
        curves.append(Curve(f"{noun} {k + 1}", axis, axis.title(study.time_name), true, aligned))
    return _draw(study, curves if np.isfinite(values).any() else [])


@styled
def plot_correlations(
    results: Source,
    *,
    scenario: Scenario = None,
    term: str | None = None,
    estimators: Names = None,
) -> Figure:
    """Plot a term's correlations, with the median estimates above the diagonal and truth below.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        scenario: The number or name of a scenario. The default is the first.
        term: The name of a term. The default is `genetic`, or else the first.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    at = study.position(scenario)
    matrix = _true_matrix(study, at, term)
    truth = correlations(matrix.assemble(study.truth[at]))
    block = study.block(at, slice(MOST_REPLICATES))
    estimates = correlations(only(block[..., matrix.index], matrix.index >= 0))
    medians = quantiles(estimates, [0.5], axis=1)[0]
    if len(truth) < 3 or np.isnan(medians).all():
        raise NothingToShow("This needs estimated correlations of three or more traits or times.")
    below = np.tri(len(truth), dtype=bool)
    panels = [
        (name, matrix.points, np.where(below, truth, median))
        for name, median in zip(study.estimators, medians, strict=True)
    ]
    return heat_maps(panels, f"{matrix.term} correlation")


def _true_matrix(study: Results, at: int, term: str | None) -> Matrix:
    """The matrix of `term`, by default of the leading one."""
    found = {m.term: m for m in find_matrices(study.labels, np.isfinite(study.truth[at]))}
    if not found:
        raise NothingToShow("This needs several times or traits, and the scenario has one.")
    if term is not None and term not in found:
        raise InputError(f"The truth has no matrix '{term}'. {suggest(term, found)}")
    return found[term or leading(list(found))]


def upright(vector: np.ndarray) -> np.ndarray:
    """An eigenvector has no sign of its own: make its largest element positive."""
    return vector * np.sign(vector[np.abs(vector).argmax()])


def _eigen(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = np.isfinite(stack).all((-2, -1))[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(stack))
    return only(values, whole)[..., ::-1], only(vectors, whole[..., None])[..., ::-1]


def _draw(study: Results, curves: list[Curve]) -> Figure:
    if not curves:
        raise NothingToShow("No fit returned these covariances.")
    blocks, columns = wrapped(len(study.estimators))
    below = room_below(curves[-1].axis)
    same = curves[0].axis is curves[-1].axis
    legend = [
        ("truth", TRUTH if curves[-1].axis.times is not None else _TRUE_POINT),
        ("median", {"color": FAINT, "marker": "o"}),
        ("middle 50%", Patch(color=FAINT, alpha=0.55, lw=0)),
        ("middle 90% of replicates", Patch(color=FAINT, alpha=0.25, lw=0)),
    ]
    # Spacers are rows of their own, since only some rows have labels beneath them.
    labelled = [(k == 0 and not same) or k == len(curves) - 1 for k in range(len(curves))]
    gaps = [0.6 if shown else 0.18 for shown in labelled[:-1]] + [below + 0.35]
    heights = [h for gap in gaps for h in (1.15, gap)] * blocks
    grid = PanelGrid(
        len(heights) - 1,
        columns,
        heights=heights[:-1],
        down=0.0,
        left=1.0,
        across=0.15,
        bottom=below,
        widest=2.8,
        legend=legend,
    )
    for k, curve in enumerate(curves):
        bands = quantiles(curve.estimates, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
        # One estimator's wild tails must not flatten all the others.
        (low, high), reach = limits(curve.truth, bands), limits(curve.truth, bands[1:4], margin=1.5)
        span = max(low, reach[0]), min(high, reach[1])
        for e, name in enumerate(study.estimators):
            block, column = divmod(e, columns)
            axes = grid.panel(2 * (block * len(curves) + k), column, name * (k == 0))
            _band(axes, curve, bands[:, e], colour(study.places[e]))
            axes.set_ylim(span)
            title_rows(axes, grid, curve.title * (column == 0))
            name_points(axes, curve.axis, curve.across, labelled[k])
    return grid.figure


_TRUE_POINT = {**TRUTH, "linestyle": "", "marker": "_", "markersize": 10, "markeredgewidth": 1.3}


def _band(axes: Axes, curve: Curve, bands: np.ndarray, shade: str) -> None:
    """Traits have no order, so nothing joins them."""
    x, joined = curve.axis.x, curve.axis.times is not None
    for low, high, alpha in ((bands[0], bands[4], 0.25), (bands[1], bands[3], 0.4)):
        if joined:
            axes.fill_between(x, low, high, color=shade, alpha=alpha, lw=0)
        else:
            strokes(axes, (x, x), (low, high), color=shade, alpha=alpha, lw=min(50 / len(x), 7))
    axes.plot(x, bands[2], "o-" if joined else "o", color=shade, ms=2.5 if joined else 4)
    axes.plot(x, curve.truth, **(TRUTH if joined else _TRUE_POINT))
    if np.isnan(bands).all():
        remark(axes, "no estimate")
