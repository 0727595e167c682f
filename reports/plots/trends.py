"""Measures over the scenarios: against a key of the grid, or as a nested-loop plot."""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from remlbench.model.errors import InputError, suggest
from remlbench.reports.plots.heat_maps import NO_VALUE, colour_bar
from remlbench.reports.plots.panels import (
    FAINT,
    LETTER,
    MOST_COLUMNS,
    TRUTH,
    PanelGrid,
    Short,
    limits,
    literal,
    look,
    name_rows,
    room,
    strokes,
    styled,
    title_rows,
)
from remlbench.reports.results import Names, NothingToShow, Results, Source
from remlbench.reports.tables.measures import heading
from remlbench.reports.uncertainty import interval, is_rate, is_share
from remlbench.studies.measures.intervals import NOMINAL_COVERAGE
from remlbench.studies.measures.statistics import Measure
from remlbench.studies.measures.tests_and_predictions import alpha_of

IDEAL = {"bias": 0, "relative_bias": 0, "coverage": NOMINAL_COVERAGE, "se_ratio": 1}
FROM_ZERO = ("rmse", "empirical_se", "model_se", "seconds", "iterations", "evaluations")
MOST_NAMED = 12
BARS_PER_INCH = 22
MOST_POINTS = 150
MOST_LINES = 5
MOST_KEYS = 6

Rows = dict[str, tuple[str, Measure]]


@styled
def plot_trends(
    results: Source,
    *,
    parameter: str | None = None,
    measures: Names = None,
    x: str | None = None,
    estimators: Names = None,
) -> Figure:
    """Plot measures against a key that the study varies.

    There is a column of panels for each combination of the other keys. If no key is suitable, the
    scenarios are set out in their order, above a chart of their keys' values. With many estimators,
    coloured cells then replace the lines.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        parameter: The label of the parameter. The default is the first key parameter.
        measures: The measures to plot. They may be those that `measure_table` takes, or measures of
            whole fits such as `maximum_rate` and `seconds`. The default is bias, RMSE and coverage,
            with the convergence rate if any fit did not converge.
        x: The dotted key for the horizontal axis. The default is a numeric key that leaves at most
            five columns.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    if len(study.names) < 2:
        raise NothingToShow("Trends need two or more scenarios.")
    if measures is None:
        always = study.returned.any() and study.event("convergence_rate")[0].all()
        measures = ["bias", "rmse", "coverage", *["convergence_rate"] * (not always)]
    rows = _measures(study, parameter, [measures] if isinstance(measures, str) else measures)
    return _drawn(study, rows, x)


@styled
def plot_power(results: Source, *, x: str | None = None, estimators: Names = None) -> Figure:
    """Plot how often each of a study's tests rejects, against a key that the study varies.

    Args:
        results: A study's results, as the Dataset that `run` returns or the folder of the run.
        x: The dotted key for the horizontal axis, as for `plot_trends`.
        estimators: The labels of the estimators to show. The default is all of them.

    Returns:
        A matplotlib `Figure`.
    """
    study = Results.of(results, estimators)
    if "rejection_rate" not in study.further or len(study.names) < 2:
        raise NothingToShow("Curves of power need a test, and two or more scenarios.")
    tested = study.further["rejection_rate"].n.any((1, 2))
    if tested.any() and not tested.all():
        places, study = (
            np.array(study.places),
            Results(study.dataset, list(np.array(study.estimators)[tested])),
        )
        study.places = places[tested].tolist()
    found = study.further["rejection_rate"]
    rows = {
        f"{k} rejection_rate": (
            f"Rejected by\n{literal(test, 22)}",
            Measure(*(part[..., k] for part in found)),
        )
        for k, test in enumerate(study.dataset["test"].to_numpy())
    }
    return _drawn(study, rows, x)


def _drawn(study: Results, rows: Rows, x: str | None) -> Figure:
    keys = {key: study.dataset[key].to_numpy() for key in study.grid}
    if x is not None and x not in keys:
        raise InputError(f"The study does not vary '{x}'. {suggest(x, keys)}")
    keys = {key: v for key, v in keys.items() if len(set(map(str, v))) > 1 or key == x}
    legend = [(name, look(p)) for name, p in zip(study.estimators, study.places, strict=True)]
    if x := x or _best_key(keys):
        return _against(study, rows, keys, x, legend)
    return _in_order(study, rows, keys, legend)


def _measures(study: Results, parameter: str | None, names: Sequence[str]) -> Rows:
    """Each measure that has any value, with its title."""
    rows = {}
    for name in names:
        if name in study.of_fits:
            rows[name] = heading(name) + " (s)" * (name == "seconds"), study.measure(name)
        elif parameter or study.returned.any():
            label = study.parameters(parameter)[0]
            rows[name] = f"{heading(name)} of\n{literal(label, 22)}", study.measure(name, label)
    rows = {name: row for name, row in rows.items() if np.isfinite(row[1].value).any()}
    if not rows:
        raise NothingToShow("These measures have no values.")
    return rows


def _groups(keys: dict[str, np.ndarray], x: str) -> dict[tuple[str, ...], list[int]]:
    """The scenarios of each combination of the other keys."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for s in range(len(keys[x])):
        groups.setdefault(tuple(_value(v[s]) for k, v in keys.items() if k != x), []).append(s)
    return groups


def _best_key(keys: dict[str, np.ndarray]) -> str | None:
    def suits(key: str) -> bool:
        groups, values = _groups(keys, key).values(), keys[key]
        numeric = values.dtype.kind in "if" and np.isfinite(values).all()
        lines = all(1 < len(group) == len(set(values[group])) for group in groups)
        return bool(numeric and lines and len(groups) <= MOST_COLUMNS)

    return max(filter(suits, keys), key=lambda key: len(set(keys[key])), default=None)


def _against(
    study: Results, rows: Rows, keys: dict[str, np.ndarray], x: str, legend: list
) -> Figure:
    groups, values = _groups(keys, x), keys[x]
    if len(groups) > 2 * MOST_COLUMNS:
        raise InputError(f"The other keys make {len(groups)} columns. Select fewer scenarios.")
    numeric = values.dtype.kind in "if" and np.isfinite(values).all()
    names = [_value(value) for value in (np.unique(values) if numeric else values)]
    names = list(dict.fromkeys(names))
    levels = np.unique(values) if numeric else np.arange(len(names))
    places = values if numeric else np.array([names.index(_value(value)) for value in values])
    log = numeric and levels[0] > 0 and _evenness(np.log(levels)) > 1.5 * _evenness(levels)
    levels, places = (np.log(v) if log else v * 1.0 for v in (levels, places))
    others = [key for key in keys if key != x]
    grid = PanelGrid(
        len(rows),
        len(groups),
        height=1.45,
        widest=4.5,
        left=1.05,
        down=0.22,
        across=0.18,
        top=0.17 * len(others) + 0.1,
        legend=legend,
    )
    most = int(grid.width / LETTER)
    longest = max((len(value) for combination in groups for value in combination), default=0)
    for column, (combination, group) in enumerate(groups.items()):
        group.sort(key=places.__getitem__)
        for row, name in enumerate(rows):
            axes = grid.panel(row, column)
            if row == 0:
                pairs = zip(others, combination, strict=True)
                lines = [f"{_tail(k, most - longest - 3)} = {v}" for k, v in pairs]
                axes.set_title("\n".join(literal(line, most) for line in lines))
            _lines(axes, study, name, rows[name][1], group, places[group], np.diff(levels))
            title_rows(axes, grid, rows[name][0] * (column == 0))
            kept = _apart(levels, np.ptp(levels) * room(names) * 0.7 / grid.width)
            shown = [literal(names[k], most // len(kept)) for k in kept]
            axes.set_xticks(levels[kept], shown)
            axes.set_xlim(limits(levels, margin=0.15))
            axes.tick_params(labelbottom=row == len(rows) - 1)
        axes.set_xlabel(literal(_tail(x, most - 6 * log), most) + " (log)" * bool(log))
    return grid.figure


def _in_order(study: Results, rows: Rows, keys: dict[str, np.ndarray], legend: list) -> Figure:
    every = list(range(len(study.names)))
    named = len(every) <= MOST_NAMED and bool(study.study.get("scenarios"))
    ladder = {} if named else dict(list(keys.items())[:MOST_KEYS])
    # Many lines over many scenarios are a tangle, so then each estimator gets a row of cells.
    cells = len(legend) > MOST_LINES and len(legend) * len(every) > MOST_POINTS
    heights = [0.16 * len(legend) if cells else 1.45] * len(rows) + [0.55 * len(ladder)] * bool(
        ladder
    )
    names = [literal(name, 32) for name in study.names]
    turned = named and room(names) * len(names) > 7.5
    grid = PanelGrid(
        len(heights),
        1,
        heights=heights,
        widest=9,
        left=max(
            1.05,
            room(literal(name) for name in study.estimators) * cells,
            0.85 * room(names) - 3.4 / len(every) if turned else 0,
        ),
        bottom=0.3 + room(names) / 2 if turned else 0.5,
        right=1.15 if cells else 0.3,
        down=0.22,
        top=0.1,
        legend=[] if cells else legend,
    )
    # Lines join the scenarios within one turn of the innermost loop, and no others.
    turns = list(_groups(keys, list(keys)[-1]).values()) if ladder else []
    turns = turns if all(turn == every[turn[0] : turn[-1] + 1] for turn in turns) else []
    for row, name in enumerate([*rows, *[""] * bool(ladder)]):
        axes = grid.panel(row, 0)
        if name and cells:
            _cells(axes, grid, study, name, *rows[name])
        elif name:
            starts = [turn[0] for turn in turns] or every
            _lines(axes, study, name, rows[name][1], every, np.array(every), np.ones(1), starts[1:])
            title_rows(axes, grid, rows[name][0])
        else:
            _ladder(axes, ladder)
        step = len(turns[0]) if 1 < len(turns) <= 20 < len(every) else math.ceil(len(every) / 20)
        if turned:
            axes.set_xticks(every, names, rotation=30, ha="right", rotation_mode="anchor")
        elif named:
            axes.set_xticks(every, names)
        else:
            axes.set_xticks(every[::step], map(str, study.numbers[::step]))
        axes.set_xlim(-0.6, len(every) - 0.4)
        axes.tick_params(labelbottom=row == len(heights) - 1)
    axes.set_xlabel("Scenario" * (not named))
    return grid.figure


def _lines(
    axes: Axes,
    study: Results,
    name: str,
    measure: Measure,
    group: list[int],
    x: np.ndarray,
    gaps: np.ndarray,
    breaks: Sequence[int] = (),
) -> None:
    """Each estimator is moved a little sideways, or those that agree would hide each other."""
    low, high = interval(name, measure)
    n = len(study.places)
    inches = axes.bbox.width / axes.figure.dpi
    bars = bool(len(group) * n <= BARS_PER_INCH * inches)
    spread = min(0.5 * gaps.min(initial=np.inf), 0.025 * n * (np.ptp(x) or 1))
    for e, place in enumerate(study.places):
        moved = x + spread * (e - (n - 1) / 2) / n
        points = (np.insert(v, list(breaks), np.nan) for v in (moved, measure.value[e, group]))
        axes.plot(*points, lw=1, ms=4 if bars else 2.8, **look(place))
        if bars:
            strokes(axes, (moved, moved), (low[e, group], high[e, group]), lw=0.8, **look(place))
    ideal = IDEAL.get(name.removesuffix("_converged"), np.nan)
    if power := name.endswith("rejection_rate"):
        ideal = alpha_of(study.dataset)
    if np.isfinite(ideal):
        axes.axhline(ideal, **TRUTH | {"linewidth": 0.8})
    floor = 0 if name.startswith(FROM_ZERO) else np.nan
    start, end = limits(ideal, floor, measure.value, *(low, high) * bars)
    if is_rate(name):
        start, end = max(start, -0.04), min(end, 1 + 0.06 * (1 - start))
    axes.set_ylim((-0.04, 1.04) if power else (start, end))
    if is_share(name):
        axes.yaxis.set_major_formatter(Short(percent=True))


def _cells(
    axes: Axes, grid: PanelGrid, study: Results, name: str, title: str, measure: Measure
) -> None:
    """White is the ideal value, or else the lowest, and grey is no value."""
    ideal = 1 if name == "convergence_rate" else IDEAL.get(name.removesuffix("_converged"))
    low, high = limits(measure.value, *[] if ideal is None else [ideal], margin=0)
    low = min(low, 0.8) if is_rate(name) else low  # or one failure would be the deepest red
    shades = matplotlib.colormaps["Purples"]
    if ideal is not None:
        # Equal distances from the ideal get equal depths of colour, on whichever side they lie.
        depth = (np.linspace(low, high, 255) - ideal) / max(high - ideal, ideal - low)
        shades = ListedColormap(matplotlib.colormaps["RdBu"](0.5 + depth / 2))
    shown = {"vmin": low, "vmax": high, "aspect": "auto", "interpolation": "none"}
    image = axes.imshow(measure.value, shades.with_extremes(bad=NO_VALUE), **shown)  # type: ignore[arg-type]
    name_rows(axes, [literal(name) for name in study.estimators])
    colour_bar(axes, grid, image, title, is_share(name))


def _ladder(axes: Axes, keys: dict[str, np.ndarray]) -> None:
    for row, (key, values) in enumerate(keys.items()):
        texts = [_value(value) for value in values]
        levels = {text: k for k, text in enumerate(dict.fromkeys(texts))}
        height = 0.45 * np.array([levels[text] for text in texts]) / (len(levels) - 1) - row
        axes.stairs(height, np.arange(len(texts) + 1) - 0.5, baseline=None, color=FAINT)
        title = literal(f"{key}: {', '.join(levels)}", 90)
        axes.text(0, 0.6 - row, title, transform=axes.get_yaxis_transform(), size=8)
    axes.set(ylim=(0.85 - len(keys), 0.9), yticks=[])
    axes.spines["left"].set_visible(False)


def _evenness(levels: np.ndarray) -> float:
    return float(np.diff(levels).min() / np.ptp(levels)) if len(levels) > 1 else 1.0


def _apart(levels: np.ndarray, least: float) -> list[int]:
    """Those of the ordered levels that leave room for each other's labels."""
    kept = [0]
    for k, level in enumerate(levels):
        if k and level - levels[kept[-1]] >= least:
            kept.append(k)
    return kept


def _tail(key: str, most: int) -> str:
    """As many of a dotted key's last parts as fit."""
    while len(key) > most and "." in key:
        key = key.partition(".")[2]
    return key


def _value(value: object) -> str:
    if isinstance(value, float):
        return "not set" if math.isnan(value) else Short()(value)
    return str(value) or "not set"
