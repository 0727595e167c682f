"""Timing one call of an estimator, and labelling and scoring its answer off the clock."""

import dataclasses
import math
import sys
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from remlbench.estimators import faults
from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.edges import edges_at
from remlbench.estimators.inference.findings import Intervals
from remlbench.estimators.inference.standard_errors import describe
from remlbench.estimators.protocol import Answer, PointAnswer, Problem, Unsupported
from remlbench.model.design import Design
from remlbench.model.errors import InputError, InputWarning, suggest
from remlbench.model.runtime import clock
from remlbench.model.status import CONVERGED, STATUSES
from remlbench.model.structures.parameters import is_semidefinite

ANSWER_KEYS = [field.name for field in dataclasses.fields(Answer)]


def attempt(
    problem: Problem, ready: Callable[[], Callable[[], Any]], label: str, strict: bool = False
) -> Fit:
    """`ready` does the set-up, and returns the call that is timed.

    Whatever goes wrong becomes the fit's status, except that a fault of the machine is raised as
    a MachineFault, and that `strict` lets InputError out. A fit whose program was killed is tried
    again.
    """
    for _ in range(faults.TRIES):
        fit = _attempt_once(problem, ready, label, strict)
        if fit.status != "failed":
            break
        if fault := faults.fault_in(fit.message):
            raise fault
        if not faults.was_killed(fit.message):
            break
    return fit


def _attempt_once(
    problem: Problem, ready: Callable[[], Callable[[], Any]], label: str, strict: bool
) -> Fit:
    began, earlier = None, sys.exception()
    try:
        call = ready()
        began = clock.now()
        answer = call()
        seconds = clock.now() - began
        with clock.stopped():  # this fit may be a part of another, as in `pooled`
            return _score(problem, _as_answer(answer), label, seconds)
    except Unsupported as reason:
        return Fit(label, "unsupported", problem, str(reason))
    except (Exception, SystemExit) as error:
        if strict and isinstance(error, InputError | InputWarning):
            raise
        if fault := faults.fault_behind(error, earlier):
            raise fault from (None if fault is error else error)
        message = "".join(traceback.format_exception_only(error)).strip()
        message = str(error) if isinstance(error, InputError) else message
        seconds = math.nan if began is None else clock.now() - began
        return Fit(label, "failed", problem, message, seconds=seconds)


def _as_answer(answer: Any) -> Answer:
    if isinstance(answer, PointAnswer):
        return answer
    if isinstance(answer, Mapping):
        if "estimates" not in answer and "status" not in answer:
            answer = {"estimates": answer}
        for key in answer.keys() - set(ANSWER_KEYS):
            raise ValueError(
                f"the answer has an unknown key '{key}'. {suggest(str(key), ANSWER_KEYS)}"
            )
        answer = Answer(**{key: value for key, value in answer.items() if value is not None})
    if not isinstance(answer, Answer):
        raise TypeError(f"an estimator returns a dict of estimates, not {type(answer).__name__}")
    if answer.status not in STATUSES:
        raise ValueError(
            f"unknown status '{answer.status}'. {suggest(str(answer.status), STATUSES)}"
        )
    if answer.status in CONVERGED and not answer.estimates:
        raise ValueError(f"the answer is '{answer.status}' but has no estimates")
    return answer


def _numbers(labelled: Mapping[str, Any]) -> dict[str, float]:
    return {str(k): math.nan if v is None else float(v) for k, v in dict(labelled).items()}


def _intervals(given: Mapping[str, Any]) -> Intervals:
    found = Intervals({}, "own", 0.95)
    for label, ends in dict(given).items():
        pair = [None, None] if ends is None else np.ravel(np.array(ends, object)).tolist()
        limits = [math.nan if end is None else float(end) for end in pair]
        if len(limits) != 2 or limits[0] > limits[1]:
            raise ValueError(f"the interval of '{label}' must be a lower and an upper limit")
        found[str(label)] = limits[0], limits[1]
    return found


def _score(problem: Problem, answer: Answer, label: str, seconds: float) -> Fit:
    result = Fit(
        label,
        answer.status,
        problem,
        str(answer.message),
        claimed_loglik=math.nan if answer.loglik is None else float(answer.loglik),
        iterations=None if answer.iterations is None else int(answer.iterations),
        evaluations=None if answer.evaluations is None else int(answer.evaluations),
        seconds=seconds,
        out_of_space=bool(answer.out_of_space),
        trace=answer.trace,
        covariances=answer.covariances,
        times=answer.times,
    )
    if answer.intervals is not None:
        result.given_intervals = result.latest_intervals = _intervals(answer.intervals)
    if isinstance(answer, PointAnswer):
        point, edges = answer.point, answer.edges
        if point is not None:
            described = describe(point, problem.moments.metrics)
            result.estimates, result.se = described.estimates, described.se
            result.unidentified = described.unidentified
    else:
        result.estimates, result.se = _numbers(answer.estimates), _numbers(answer.se)
        point, edges = problem.point(result.estimates) if result.estimates else None, None
        if point is not None:
            edges = edges_at(problem.design, point.state, problem.moments.metrics)
            if not answer.covariances:
                result.estimates = problem.design.quantities(point.state) | result.estimates
        elif result.estimates and not answer.covariances:
            _derive(problem.design, result)
    if point is not None and edges is not None:
        result.loglik, result.state, result.engine = (
            point.loglik,
            point.state,
            point.likelihood.engine.name,
        )
        result.boundary, result.rank = edges.names, edges.ranks
        if held := problem.model.hold:
            result.out_of_space |= not problem.design.holds(point.state, held)
            result.estimates |= {} if result.out_of_space else held
    return result


def _derive(design: Design, result: Fit) -> None:
    """Totals, correlations and heritabilities of covariances that are not a point of the model."""
    labeller = design.report.labeller
    if not any(label in result.estimates for label in design.labels):
        first = next(iter(result.estimates))
        raise ValueError(f"the model has no label '{first}'. {suggest(first, design.labels)}")
    matrices = [labels.read(result.estimates) for labels in labeller.own.values()]
    values = labeller.values([matrix[None] for matrix in matrices])[0].tolist()
    pairs = zip(labeller.labels, values, strict=True)
    result.estimates = {k: v for k, v in pairs if not math.isnan(v)} | result.estimates
    whole = [matrix for matrix in matrices if np.isfinite(matrix).all()]
    result.out_of_space |= not all(is_semidefinite(matrix, 1e-7) for matrix in whole)
