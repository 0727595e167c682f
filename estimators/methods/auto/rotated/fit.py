"""The whole Fit of `auto` by the compiled route, with next to no work in Python."""

import math

import numpy as np

from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.edges import fallen
from remlbench.estimators.inference.standard_errors import SURE
from remlbench.estimators.likelihood.spectral import SpectralEngine
from remlbench.estimators.methods.auto.rotated.route import Route, route_for
from remlbench.estimators.protocol import Problem
from remlbench.estimators.search.bookkeeping import OUT_OF_TIME
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.runtime import clock


def compiled_fit(problem: Problem, label: str, allowed: float = math.inf) -> Fit | None:
    """None wherever the general route should speak, as it does for any failure but of time."""
    if problem.start != "default":
        return None
    try:
        route = route_for(problem.design, problem.engine)
    except Exception:  # the general route builds the same engine, and knows whose fault it is
        return None
    fit = fit_by(route, problem, label) if route else None
    if fit is None or (fit.iterations or 0) > (problem.max_iterations or math.inf):
        return None
    if fit.seconds > allowed:
        fit.status, fit.message = "timeout", OUT_OF_TIME
    return fit


def fit_by(route: Route, problem: Problem, label: str) -> Fit | None:
    """The problem's design gives only the names, and the route gives the layout."""
    design, y, c, began = problem.design, problem.y, route.rows.c, clock.now()
    peak = route.peak(y)
    seconds = clock.now() - began
    if peak is None:
        return None
    G, E = state = [peak.stacks[0, 0], peak.stacks[1, 0]]
    if not all(G[i, i] + E[i, i] > 1e-20 * y[i] ** 2 for i in range(c)):
        return None  # the fixed effects may account for all the variation
    values, errors = _labelled(design, peak.stacks)
    ranks = dict(zip(design.terms, peak.ranks, strict=True))
    edges = [fallen(design.terms[k].structure.matrices[0], r) for k, r in ranks.items() if r < c]
    # The steps are too quick to time apart, so each is given the time at which all were done.
    trace = [
        {"iteration": i, "loglik": loglik, "evaluations": int(count), "seconds": seconds}
        for i, (loglik, count) in enumerate(peak.trace.tolist())
    ]
    return Fit(
        label,
        "boundary" if edges else "converged",
        problem,
        "; ".join(edges),
        loglik=trace[-1]["loglik"],
        iterations=len(trace) - 1,
        evaluations=int(trace[-1]["evaluations"]),
        seconds=seconds,
        engine=SpectralEngine.name,
        estimates=dict(zip(design.labels, values, strict=True)),
        se=dict(zip(design.labels, errors, strict=True)),
        boundary=edges,
        rank=ranks,
        trace=trace,
        state=state,
    )


def _labelled(design: Design, stacks: Array) -> tuple[list[float], list[float]]:
    """The estimates and their standard errors."""
    if stacks.shape[-1] == 1 and len(design.labels) == 3 + len(design.report.genetic):
        return _of_one_trait(*stacks.ravel().tolist(), multiples=[*design.report.genetic.values()])
    stack = design.report.labeller.values(list(stacks))
    with np.errstate(all="ignore"):
        variances = (stack[1:] ** 2).sum(axis=0)
        errors = np.sqrt(np.where(variances > SURE * stack[0] ** 2, variances, np.nan))
    return stack[0].tolist(), errors.tolist()


def _of_one_trait(*numbers: float, multiples: list[float]) -> tuple[list[float], list[float]]:
    """The same for two variances, their sum and any h², where arrays would cost too much."""
    g, g1, g2, e, e1, e2 = numbers
    total = g + e
    values = [g, e, total, *(k * g / total for k in multiples)]
    of_share = math.hypot(e * g1 - g * e1, e * g2 - g * e2) / total / total
    errors = [math.hypot(g1, g2), math.hypot(e1, e2), math.hypot(g1 + e1, g2 + e2)]
    return values, errors + [k * of_share for k in multiples]
