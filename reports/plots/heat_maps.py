"""Correlation matrices as heat maps."""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from remlbench.reports.plots.panels import (
    MOST_COLUMNS,
    WIDTH,
    PanelGrid,
    Short,
    literal,
    room,
    wrapped,
)
from remlbench.reports.text import decimals
from remlbench.studies.measures.statistics import only

NO_VALUE = "#b9bdc4"
RIGHT, ACROSS, WIDEST = 1.0, 0.15, 2.7


def heat_maps(
    panels: Sequence[tuple[str, list[str], np.ndarray]], title: str, most: int = MOST_COLUMNS
) -> Figure:
    """Each panel is a title, the names of the points, and a matrix. All share one scale."""
    rows, columns = wrapped(len(panels), most)
    names = [[literal(point, 12) for point in points] for _, points, _ in panels]
    margin = max(map(room, names))
    across = ACROSS if all(own == names[0] for own in names) else margin
    side = min((WIDTH - margin - RIGHT - across * (columns - 1)) / columns, WIDEST)
    grid = PanelGrid(
        rows,
        columns,
        height=side,
        widest=side,
        left=margin,
        right=RIGHT,
        bottom=margin,
        across=across,
        down=margin + 0.3,
    )
    lowest = np.fmin.reduce(np.concatenate([matrix.ravel() for *_, matrix in panels]))
    start = -1 if lowest < 0 else np.floor(5 * min(np.nan_to_num(lowest), 0.8)) / 5
    shades = matplotlib.colormaps["RdBu" if start < 0 else "YlGnBu"].with_extremes(bad=NO_VALUE)
    for k, ((name, _, matrix), points) in enumerate(zip(panels, names, strict=True)):
        axes = grid.panel(*divmod(k, columns), name)
        size = len(points)
        matrix = only(matrix, ~np.eye(size, dtype=bool))
        image = axes.imshow(matrix, cmap=shades, vmin=start, vmax=1, interpolation="none")
        step = math.ceil(size * 0.135 / side)
        ticks, shown = range(0, size, step), points[::step]
        axes.set_xticks(ticks, shown, rotation=90 * (room(shown) - 0.15 > step * side / size))
        beside = k % columns == 0 or across != ACROSS
        axes.set_yticks(ticks if beside else [], shown if beside else [])
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        if side / size >= 0.33:
            for i, j in np.argwhere(np.isfinite(matrix)):
                ink = "white" if abs(matrix[i, j]) > 0.55 + 0.45 * max(start, 0) else "black"
                axes.text(j, i, decimals(matrix[i, j]), ha="center", va="center", size=7, c=ink)
        if k == columns - 1:
            colour_bar(axes, grid, image, literal(title))
    return grid.figure


def colour_bar(
    axes: Axes, grid: PanelGrid, image: AxesImage, title: str, percent: bool = False
) -> None:
    scale = axes.inset_axes((1 + 0.12 / grid.width, 0, 0.1 / grid.width, 1))
    ticks = MaxNLocator(4, steps=(1, 2, 5, 10))
    bar = grid.figure.colorbar(image, cax=scale, ticks=ticks, format=Short(percent), label=title)
    bar.outline.set_visible(False)
