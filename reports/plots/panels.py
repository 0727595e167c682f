"""What every plot shares: the style, the colours, and a grid of panels."""

import functools
import io
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator

from remlbench.model.errors import InputError
from remlbench.reports.parameters import Axis
from remlbench.reports.plots import options
from remlbench.reports.text import clipped, tidy

# Petroff's ten colours, chosen to stay apart under colour-vision deficiency; the strongest first.
COLOURS = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#832db6", "#717581"),
    *("#e76300", "#92dadd", "#a96b59", "#b9ac70", "#94a4a2"),
)
MARKERS = "osD^vP<X>ph"
INK, FAINT = "#1c1e21", "#6b7078"
TRUTH: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 2)), "linewidth": 1.1, "zorder": 4}
WIDTH = 8.8  # inches, as are all lengths here
LETTER = 0.074
SMALLEST_PANEL = 0.2
MOST_COLUMNS = 5
_STEPS = (1, 2, 5, 10)
STYLE: Any = {
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Arial"],
    "font.size": 8.5,
    "text.usetex": False,
    "text.parse_math": True,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.titlepad": 5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.linewidth": 0.6,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0,
    "legend.frameon": False,
    **{f"{axis}tick.labelsize": 8 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
}


def styled(plot: Callable[..., Figure]) -> Callable[..., Figure]:
    """Draw in our style with the caller's labels and size, and restore matplotlib's settings."""

    @functools.wraps(plot)
    def drawing(*args: Any, labels: Any = None, size: Any = None, **kwargs: Any) -> Figure:
        with (
            matplotlib.rc_context(STYLE),
            np.errstate(over="ignore", invalid="ignore"),
            options.chosen(labels, size) as wishes,
        ):
            return wishes.applied(plot(*args, **kwargs))

    options.document(drawing)
    return drawing


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def look(place: int) -> dict[str, Any]:
    """Colour and marker, whose cycles differ in length so that no pair comes twice."""
    return {"color": colour(place), "marker": MARKERS[place % len(MARKERS)]}


def literal(text: object, most: int = 26) -> str:
    """Text that matplotlib shows as it is, and does not take for mathematics.

    A label that the caller gave is theirs: it is shown whole, and may hold mathematics.
    """
    return options.current().renamed(str(text)) or clipped(text, most).replace("$", r"\$")


def room(labels: Iterable[str]) -> float:
    """The margin that these labels need beside a panel."""
    return 0.2 + LETTER * max(map(len, labels), default=0)


class Picture(Figure):
    """A Figure that a notebook shows whether or not pyplot was imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


class PanelGrid:
    """A grid of panels. Margins are set by hand: a layout engine doubles the time to draw."""

    def __init__(
        self,
        rows: int,
        columns: int,
        *,
        height: float = 1.7,
        widest: float = 3.4,
        left: float = 0.8,
        right: float = 0.3,
        top: float = 0.4,
        bottom: float = 0.5,
        across: float = 0.25,
        down: float = 0.7,
        legend: Sequence[tuple[str, Any]] = (),
        heights: Sequence[float] | None = None,
    ) -> None:
        size = options.current().size
        page = size[0] if size else WIDTH
        self.width = (page - left - right - across * (columns - 1)) / columns
        self.width = self.width if size else min(self.width, widest)
        whole = left + columns * self.width + (columns - 1) * across + right
        names = [literal(name, 44) for name, _ in legend]
        entry, line = room(names) + 0.4, sum(room([name]) + 0.35 for name in names)
        whole = max(whole, min(line, page))
        lines = 1 if line <= whole else math.ceil(len(names) / max(whole // entry, 1))
        top += (0.05 + 0.2 * lines) * bool(names)
        heights = heights or [height] * rows
        tall = top + sum(heights) + (rows - 1) * down + bottom
        if size:
            heights = [each * (1 + (size[1] - tall) / sum(heights)) for each in heights]
            if min(self.width, *heights) < SMALLEST_PANEL:
                raise InputError(
                    f"{size[0]:g} by {size[1]:g} inches leave no room for the {rows} × {columns} "
                    "panels of this plot. Give a larger size, or show less."
                )
            whole, tall = size
        self.figure = Picture(figsize=(whole, tall))
        self._grid = self.figure.add_gridspec(
            rows,
            columns,
            left=left / whole,
            right=(left + columns * self.width + (columns - 1) * across) / whole,
            top=1 - top / tall,
            bottom=bottom / tall,
            wspace=across / self.width,
            hspace=down * rows / sum(heights),
            height_ratios=heights,
        )
        if names:
            keys = [Line2D([], [], **key) if isinstance(key, dict) else key for _, key in legend]
            columns = math.ceil(len(names) / lines)
            # Matplotlib before 3.10 drops an entry that is given a name with a leading underscore.
            box = self.figure.legend(
                keys, [" "] * len(names), loc="upper center", ncols=columns, columnspacing=1.4
            )
            for text, name in zip(box.get_texts(), names, strict=True):
                text.set_text(name)

    def panel(self, row: int, column: int, title: str = "") -> Axes:
        axes = self.figure.add_subplot(self._grid[row, column])
        axes.xaxis.set_major_locator(_Spaced(self.width))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=_STEPS))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(Short())
        most = int((self.width + 0.1) / LETTER)
        too_long = len(title) > most and not options.current().renamed(title)
        head, bracket, tail = title.partition("[") if too_long else (title, "", "")
        axes.set_title("\n".join(literal(line, most) for line in (head, bracket + tail) if line))
        return axes


class _Spaced(MaxNLocator):
    """As many ticks as leave room between their labels."""

    def __init__(self, width: float) -> None:
        super().__init__(steps=_STEPS)
        self._width = width

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        for bins in (7, 5, 3, 2):
            self.set_params(nbins=bins)
            ticks = super().tick_values(vmin, vmax)
            gap = self._width * (ticks[1] - ticks[0])
            if gap >= abs(vmax - vmin) * room(Short().format_ticks(list(ticks))):
                break
        return ticks


class Short(Formatter):
    """Tick labels with no offset to overlook and no exponent in a corner: 0.25, 1.5e6."""

    def __init__(self, percent: bool = False) -> None:
        self.percent = percent

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._text(x, not 1e-3 <= abs(x) < 1e6)

    def format_ticks(self, values: list[float]) -> list[str]:
        """On a linear axis all are in one notation, and rounding error about zero is zero."""
        if self.axis is not None and self.axis.get_scale() == "log":  # type: ignore[union-attr]
            return [self(x) for x in values]
        size = max(map(abs, values), default=0)
        return [self._text(x * (abs(x) > 1e-14 * size), not 2e-3 < size < 1e6) for x in values]

    def _text(self, x: float, exponent: bool) -> str:
        if self.percent:
            return tidy(f"{100 * x:z.6g}%")
        digits, _, power = f"{x:.6e}".partition("e")
        return tidy(f"{float(digits):g}e{power}" if exponent and x else f"{x:z.7g}")


def logarithmic(axes: Axes, which: str, span: float) -> None:
    """`span` is the ratio of the ends of the axis."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    steps = (1,) if span > 100 else (1, 2, 5) if span > 5 else (1, 1.2, 1.5, 2, 3, 4, 6)
    axis.set_major_locator(LogLocator(subs=steps, numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(Short())


def name_rows(axes: Axes, names: Sequence[str], shown: bool = True) -> None:
    """One row for each name, the first at the top."""
    axes.set_yticks(range(len(names) * shown), names if shown else [])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def _ticks(axis: Axis) -> tuple[np.ndarray, list[str], bool]:
    """Where, what, and whether turned, so that the names fit under the narrowest panel."""
    step = math.ceil(len(axis.points) / 10)
    names = [literal(point, 12) for point in axis.points[::step]]
    return axis.x[::step], names, len(names) * (1 + max(map(len, names))) > 21


def room_below(axis: Axis) -> float:
    _, names, turned = _ticks(axis)
    return max(room(names) * (turned and axis.times is None), 0.5)


def name_points(axes: Axes, axis: Axis, title: str, shown: bool = True) -> None:
    """Label the horizontal axis with times, or with the names of traits, turned if need be."""
    if axis.times is None:
        x, names, turned = _ticks(axis)
        axes.set_xticks(x, names, rotation=90 * turned)
        axes.set_xlim(-0.6, len(axis.points) - 0.4)
    elif len(axis.times) <= 5 and np.ptp(np.diff(axis.times)) == 0:
        axes.set_xticks(axis.times)
    elif (axis.times % 1 == 0).all():
        axes.locator_params(axis="x", integer=True)
    axes.tick_params(labelbottom=shown)
    axes.set_xlabel(literal(title) * shown)


def strokes(axes: Axes, x: Sequence[Any], y: Sequence[Any], **style: Any) -> None:
    """Lines from (x[0], y[0]) to (x[1], y[1]) as one artist, which is quick and small."""
    x0, x1, y0, y1 = (a.ravel() for a in np.broadcast_arrays(*x, *y))
    gap = np.full(len(x0), np.nan)
    style = {"solid_capstyle": "butt", **style, "marker": ""}
    axes.plot(np.c_[x0, x1, gap].ravel(), np.c_[y0, y1, gap].ravel(), **style)


def title_rows(axes: Axes, grid: PanelGrid, title: str) -> None:
    """Name a row of panels that share a scale; those with no title show no numbers either."""
    axes.tick_params(labelleft=bool(title))
    axes.set_ylabel(title)
    axes.yaxis.set_label_coords(-0.58 / grid.width, 0.5)


def limits(*values: Any, margin: float = 0.06) -> tuple[float, float]:
    """The range of the finite values, a little widened, and never of no width."""
    every = np.concatenate([np.ravel(part) for part in values])
    every = every[np.isfinite(every)]
    low, high = (float(every.min()), float(every.max())) if len(every) else (0.0, 1.0)
    width = high - low if high - low > 1e-6 * abs(high) else abs(high) or 1.0
    return low - margin * width, high + margin * width


def remark(axes: Axes, text: str, row: float | None = None) -> None:
    """Say why a panel, or one of its rows, is empty."""
    where = axes.transAxes if row is None else axes.get_yaxis_transform()
    style: dict[str, Any] = {"ha": "center", "va": "center", "color": FAINT, "size": 7.5}
    box = {"facecolor": "white", "linewidth": 0, "pad": 1}
    axes.text(0.5, 0.5 if row is None else row, text, transform=where, bbox=box, zorder=6, **style)


def wrapped(n: int, most: int = MOST_COLUMNS) -> tuple[int, int]:
    """Rows and columns for n panels."""
    rows = math.ceil(n / most)
    return rows, math.ceil(n / rows)
