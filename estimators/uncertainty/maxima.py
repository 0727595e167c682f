"""The maxima of a fit's likelihood that intervals and tests compare, whoever made the fit."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

from remlbench.estimators.driver import estimate
from remlbench.estimators.fit import Fit
from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.methods.auto.estimator import search_of
from remlbench.estimators.protocol import Problem
from remlbench.estimators.scoring import attempt
from remlbench.estimators.search.held.maximum import maximise_held
from remlbench.estimators.settings import Settings
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.status import CONVERGED


def unhurried(problem: Problem, design: Design | None = None) -> Problem:
    """The same problem without its fit's limits, and perhaps with more values held."""
    other = copy.copy(problem)
    other.deadline, other.max_iterations, other.start = None, None, "default"
    if design is not None:
        other.design = design
        vars(other).pop("likelihood", None)
    return other


def maximum_of(fit: Fit) -> Fit:
    """The fit itself if `auto` has checked it, and otherwise a fit by `auto`."""
    settings = fit.settings or Settings()
    if settings.method == "auto" and not settings.command and fit.status in CONVERGED:
        return fit
    starts: list[Any] = ["default", *([fit.estimates] if fit.state is not None else [])]
    found = [
        estimate(unhurried(fit.problem), Settings(engine=settings.engine, start=start))
        for start in starts
    ]
    if not (sound := [one for one in found if one.status in CONVERGED]):
        raise InputError(f"the maximum of the likelihood was not found: {found[0].message}")
    return max(sound, key=lambda one: one.loglik)


def point_of(fit: Fit, problem: Problem | None = None) -> Point:
    point = (problem or fit.problem).likelihood.at(fit.state or [])
    assert point is not None
    return point


def held_fit(best: Fit, held: Mapping[str, float], strict: bool = True) -> Fit:
    """The maximum with these values held too, found from the maximum without them."""
    problem = unhurried(best.problem, best.problem.design.holding(held))
    search = search_of(problem)
    work = partial(search.run, partial(maximise_held, start=point_of(best, problem)))
    fit = attempt(problem, lambda: work, "auto", strict)
    fit.settings, fit.data = Settings.parse({"engine": problem.engine}), best.data
    return fit
