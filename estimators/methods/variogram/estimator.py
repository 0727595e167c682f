"""The `variogram` estimator: options, the jackknife, and what is said of the result."""

from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, StrictInt

from remlbench.estimators.methods.variogram.exact import Exact
from remlbench.estimators.methods.variogram.layout import Components, Layout
from remlbench.estimators.methods.variogram.published import Published
from remlbench.estimators.methods.variogram.terms import Terms
from remlbench.estimators.methods.variogram.times import Bins
from remlbench.estimators.protocol import Answer, Problem, Unsupported
from remlbench.model.design import Design

FORMS: dict[str, type[Published | Exact]] = {"published": Published, "exact": Exact}


def _valid_bins(bins: int | list[float] | None) -> int | list[float] | None:
    if isinstance(bins, int) and bins < 1:
        raise ValueError("there must be at least one bin")
    if isinstance(bins, list) and not all(a < b for a, b in pairwise(bins)):
        raise ValueError("the breaks must be strictly increasing")
    return bins


def _valid_smooth(smooth: bool | float) -> bool | float:
    if smooth is not False and not 0 < smooth < np.inf:
        raise ValueError("give true, false, or a bandwidth above zero")
    return smooth


def variogram(
    problem: Problem,
    *,
    expectation: Literal["published", "exact"] = "published",
    bins: Annotated[StrictInt | list[float] | None, AfterValidator(_valid_bins)] = None,
    smooth: Annotated[bool | float, AfterValidator(_valid_smooth)] = False,
    bend: bool = False,
) -> Answer:
    """Unstructured covariances from sums of squares between and within families.

    `bins` is a number of bins of time with equal numbers of records, or the breaks between them.
    `smooth` is a bandwidth in units of time; true is a tenth of their range.
    """
    design = problem.design
    layout = _layout(design, bins)
    form = design.cached((layout, expectation), lambda: FORMS[expectation](layout))
    terms = design.cached((layout, "terms"), lambda: Terms(layout))
    bandwidth = _bandwidth(design, smooth)

    residuals = layout.correction.residuals(problem.y)
    # A variogram across traits subtracts one from another, so they must be on one scale.
    sd = np.sqrt(np.bincount(design.trait, residuals**2) / np.bincount(design.trait))
    sd[sd == 0] = 1.0
    found = form(residuals / sd[design.trait])
    sd = sd.repeat(len(layout.times))
    scale = np.outer(sd, sd)
    stacks = terms.divide(
        Components(*(x if x is None else _jackknife(x, layout.n_families) * scale for x in found))  # type: ignore[arg-type]
    )
    if not any(np.isfinite(stacks[name][0]).any() for name in terms.whole):
        raise Unsupported("too few subjects share a time or trait; give fewer 'bins'")
    reported = terms.at(stacks, design.report_times, bandwidth)
    full = terms.at({name: stack[:1] for name, stack in stacks.items()}, layout.times, bandwidth)

    notes = _notes(layout, terms, reported)
    outside, status = terms.outside(reported), "converged"
    if bend and outside:
        if bent := terms.bend(reported):
            notes.append(f"bent to the parameter space, which {' and '.join(outside)} had left")
            stacks = reported = bent
            outside, status = terms.outside(reported), "boundary"
        else:
            notes.append("not bent, as some covariances are unknown")
    if bend and terms.outside(full):
        full = terms.bend(full) or full
    if outside:
        notes.append(f"outside the parameter space: {', '.join(outside)}")

    labels, values = terms.label(reported, stacks)
    errors = np.sqrt((values[1:] ** 2).sum(axis=0)) if layout.n_families > 2 else values[0] * np.nan
    return Answer(
        estimates=dict(zip(labels, values[0].tolist(), strict=True)),
        se=dict(zip(labels, errors.tolist(), strict=True)),
        status=status,
        message="; ".join(notes),
        iterations=0,
        evaluations=0,
        out_of_space=bool(outside),
        covariances={name: stack[0] for name, stack in full.items()},
        times=layout.times if design.time is not None else None,
    )


def _layout(design: Design, bins: int | list[float] | None) -> Layout:
    key: Bins = bins if bins is None or isinstance(bins, int) else tuple(bins)
    return design.cached(("variogram", key), lambda: Layout(design, key))


def _bandwidth(design: Design, smooth: bool | float) -> float | None:
    if smooth is False:
        return None
    if len(design.times) < 2:
        raise Unsupported("'smooth' needs records at two or more times")
    return float(np.ptp(design.times)) / 10 if smooth is True else float(smooth)


def _jackknife(values: np.ndarray, families: int) -> np.ndarray:
    """The estimate, then deviations whose sum of squares is its sampling variance.

    The overall means are not recomputed without each group. The factor (S − 1)/(S − 2) makes up
    for that, exactly so for the mean square between S balanced families.
    """
    groups = len(values) - 1
    factor = np.sqrt((groups - 1) / groups * (families - 1) / max(families - 2, 1))
    return np.concatenate([values[:1], factor * (values[1:] - values[1:].sum(axis=0) / groups)])


def _notes(layout: Layout, terms: Terms, reported: dict[str, np.ndarray]) -> list[str]:
    notes = [layout.families.description]
    if 0 < len(layout.times) < len(layout.design.times):
        notes.append(f"{len(layout.design.times):,} times in {len(layout.times)} bins")
    if any(np.isnan(reported[name][0]).any() for name in terms.whole):
        notes.append("the records say nothing of some covariances; 'bins' or 'smooth' may help")
    elif terms.environment != "residual" and not (
        terms.permanent and np.isfinite(reported["residual"][0]).all()
    ):
        notes.append(f"only the sum {terms.environment} is known in full")
    return notes
