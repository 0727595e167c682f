"""The `variogram` estimator: options, the steps of a fit, and what is said of the result."""

from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, StrictInt

from remlbench.estimators.inference.moment_intervals import MomentIntervals
from remlbench.estimators.methods.variogram.exact import Exact
from remlbench.estimators.methods.variogram.layout import Components, Layout
from remlbench.estimators.methods.variogram.published import Published
from remlbench.estimators.methods.variogram.sampling import Sampling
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
    sampling = design.cached((layout, "sampling"), lambda: Sampling(layout))
    bandwidth = _bandwidth(design, smooth)

    stacks = terms.divide(_stacked(form, sampling, layout.correction.residuals(problem.y)))
    if not any(np.isfinite(stacks[name][0]).any() for name in terms.whole):
        raise Unsupported("too few subjects share a time or trait; give fewer 'bins'")
    reported = terms.at(stacks, design.report_times, bandwidth)
    full = terms.at({name: stack[:1] for name, stack in stacks.items()}, layout.times, bandwidth)

    labels, values = terms.label(reported, stacks)
    errors, intervals = values[0] * np.nan, dict.fromkeys(labels, (np.nan, np.nan))
    if sampling.possible:
        limits = design.cached((layout, "intervals"), lambda: MomentIntervals(labels))
        errors, deviations, skewed, symmetric = sampling.read(values[1:])
        intervals = limits(values[0], deviations, skewed, symmetric)

    notes = _notes(layout, terms, reported)
    outside, status = terms.outside(reported), "converged"
    if bend and outside:
        if bent := terms.bend(reported):
            notes.append(f"bent to the parameter space, which {' and '.join(outside)} had left")
            outside, status = terms.outside(bent), "boundary"
            values = terms.label(bent, bent)[1]
            errors = sampling.read(values[1:])[0] if sampling.possible else errors
        else:
            notes.append("not bent, as some covariances are unknown")
    if bend and terms.outside(full):
        full = terms.bend(full) or full
    if outside:
        notes.append(f"outside the parameter space: {', '.join(outside)}")

    return Answer(
        estimates=dict(zip(labels, values[0].tolist(), strict=True)),
        se=dict(zip(labels, errors.tolist(), strict=True)),
        intervals=intervals,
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


def _stacked(form: Published | Exact, sampling: Sampling, residuals: np.ndarray) -> Components:
    """The estimates, each followed by its stack of errors if the design allows any."""
    layout, trait = form.layout, form.layout.design.trait
    # A variogram across traits subtracts one from another, so they must be on one scale.
    sd = np.sqrt(np.bincount(trait, residuals**2) / np.bincount(trait))
    sd[sd == 0] = 1.0
    found, between, within, gain = form(residuals / sd[trait], hold=not sampling.jackknife_only)
    sd = sd.repeat(len(layout.times))
    stacks: list[Any] = [x if x is None else x[:1].copy() for x in found]
    if sampling.possible:
        moved = form.respond(sampling.changes(gain * between, gain * within))
        for i, (x, changes) in enumerate(zip(found, moved, strict=True)):
            if x is not None and changes is not None:
                stacks[i] = np.concatenate([x[:1], sampling.jackknife(x), changes])
    for stack in stacks:
        if stack is not None:
            stack *= np.outer(sd, sd)
    return Components(*stacks)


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
