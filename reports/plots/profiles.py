"""The profile likelihoods behind a fit's intervals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from remlbench.model.errors import InputError
from remlbench.reports.named_fits import Fit, named
from remlbench.reports.plots.panels import (
    FAINT,
    TRUTH,
    PanelGrid,
    colour,
    literal,
    styled,
    wrapped,
)
from remlbench.reports.results import NothingToShow, chosen

MOST_PROFILES = 12


@styled
def plot_fit_profiles(fit: Fit, *, parameters: str | Sequence[str] | None = None) -> Figure:
    """Plot the profile likelihood of each parameter, with its interval.

    Args:
        fit: A `Fit`.
        parameters: The labels to profile. The default is up to twelve of those for which
            `fit.intervals()` last gave profile intervals.

    Returns:
        A matplotlib `Figure`.
    """
    from scipy.interpolate import PchipInterpolator  # it would slow the start of every study

    fit, *others = named(fit).values()
    if others:
        raise InputError("Profiles are drawn for one fit at a time.")
    found = fit.latest_intervals
    known = list(found.profiles) if found else []
    labels = known if parameters is None else chosen(parameters, list(fit.estimates), "parameter")
    if not set(labels) <= set(known):
        found = fit.intervals(labels)
    if parameters is None:
        labels.sort(key=lambda k: k.startswith(("residual", "phenotypic")) + (".eigenvalue" in k))
    labels = [label for label in labels if found[label][0] < found[label][1]][:MOST_PROFILES]
    if not labels:
        raise NothingToShow("The fit has no profile intervals. Name the parameters to profile.")
    height = special.ndtri(0.5 + found.level / 2) ** 2
    rows, columns = wrapped(len(labels), 4)
    legend = [
        ("profile", {"color": colour(0)}),
        ("as the standard error has it", {"color": FAINT, "lw": 0.8}),
        (f"{100 * found.level:g}% limits", TRUTH),
    ]
    grid = PanelGrid(rows, columns, widest=2.8, top=0.15, down=0.6, legend=legend)
    for k, label in enumerate(labels):
        axes, profile = grid.panel(*divmod(k, columns)), found.profiles[label]
        low, high = _span(profile, *found[label])
        x, fall = map(np.array, profile.curve(low, high))
        fine = np.linspace(low, high, 200)
        if len(x) > 1:
            # The signed root is nearly straight, so that is what is interpolated.
            root = PchipInterpolator(
                x, np.sqrt(fall) * np.where(x < x[fall.argmin()], -1, 1), extrapolate=False
            )
            axes.plot(fine, root(fine) ** 2, color=colour(0))
        axes.plot(x, fall, "o", color=colour(0), ms=2.5)
        axes.plot(
            fine, ((fine - profile.estimate) / fit.se.get(label, np.nan)) ** 2, color=FAINT, lw=0.8
        )
        ends = np.clip(found[label], low, high)
        axes.plot(ends[[0, 0, 1, 1]], [0, height, height, 0], **TRUTH)
        axes.set(ylim=(0, 1.8 * height), xlabel=literal(label, 30))
        axes.set_ylabel("2 × fall in log L" * (k % columns == 0))
        axes.tick_params(labelleft=k % columns == 0)
    return grid.figure


def _span(profile: Fit, low: float, high: float) -> tuple[float, float]:
    """A little beyond the limits, but within the range and within sight."""
    centre = np.nan_to_num(profile.estimate)
    sides = np.array([centre - low, high - centre])
    most = 10 * np.max(sides[np.isfinite(sides)], initial=abs(centre))
    sides = 1.25 * np.minimum(sides, most or 1.0)
    return max(centre - sides[0], profile.range[0]), min(centre + sides[1], profile.range[1])
