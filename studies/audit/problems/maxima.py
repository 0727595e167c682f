"""The maximum of a small problem's restricted likelihood, on the dense engine."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from remlbench.estimators.driver import estimate
from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.edges import edges_at
from remlbench.estimators.inference.standard_errors import tangents_at
from remlbench.estimators.likelihood.dense import DenseEngine
from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.methods.auto.estimator import Peaks, search_of
from remlbench.estimators.protocol import Problem
from remlbench.estimators.search.bookkeeping import Stop
from remlbench.estimators.settings import Settings
from remlbench.estimators.starts.choice import starting_state
from remlbench.model.jet import Array
from remlbench.model.status import CONVERGED
from remlbench.studies.audit.problems.example import Example

SAME_PEAK = 1e-5
WELL_INSIDE = 1e-3
"""A share of the phenotypic variance, below which a variance may be taken for zero."""


@dataclass(frozen=True)
class Maximum:
    estimates: dict[str, float]
    loglik: float


def climb(example: Example, start: str = "default", seed: int = 0) -> Fit:
    problem = Problem(example.design, example.dense.y, seed)
    return estimate(problem, Settings.parse({"engine": "dense", "start": start}))


def nearest_peak(example: Example, start: Mapping[str, float]) -> Maximum | None:
    """Where one ascent leads, with no restart. None if it fails."""
    peaks = Peaks(search_of(example.dense))
    with np.errstate(all="ignore"), contextlib.suppress(Stop):
        peaks.climb(starting_state(example.dense.moments, start, 0))
    if not peaks.found or peaks.best.failure:
        return None
    return Maximum(example.design.quantities(peaks.best.point.state), peaks.best.point.loglik)


def sole_maximum(example: Example, starts: int = 2) -> Maximum | None:
    """None unless the problem is fair: its parameters are determined, and it shows one peak.

    With two variances the whole profile is seen. Otherwise further `starts` must agree.
    """
    fit = climb(example)
    point = example.dense.point(fit.estimates) if fit.status in CONVERGED else None
    if point is None or fit.unidentified or not _is_sound(example, point):
        return None
    if example.design.parameter_count == 2 == len(example.covariances):
        heights = profile(example)
        rises = np.diff(heights)[np.abs(np.diff(heights)) > 1e-9] > 0
        single = not (rises[1:] > rises[:-1]).any()
    else:
        others = (climb(example, "random", seed) for seed in range(starts))
        single = all(abs(other.loglik - fit.loglik) < SAME_PEAK for other in others)
    return Maximum(fit.estimates, fit.loglik) if single else None


def variance_of(example: Example, point: Point) -> Array:
    """V."""
    engine = example.dense.likelihood.engine
    assert isinstance(engine, DenseEngine)
    return np.sum([engine.variance(t, own.entries) for t, own in enumerate(point.covariances)], 0)


def profile(example: Example) -> Array:
    """log L, less a constant, along the share of the first of two variances, from 0 to 1."""
    engine = example.dense.likelihood.engine
    assert isinstance(engine, DenseEngine)
    contrasts = linalg.null_space(engine.X.T)
    first, second = (contrasts.T @ engine.variance(t, np.ones(1)) @ contrasts for t in range(2))
    roots, vectors = linalg.eigh(first, second)
    squares = (example.dense.least_squares[1] @ contrasts @ vectors) ** 2
    share = special.expit(np.linspace(-14, 14, 400))[:, None]
    d = share * np.maximum(roots, 0) + 1 - share
    return -(np.log(d).sum(axis=1) + len(roots) * np.log((squares / d).sum(axis=1))) / 2


def _is_sound(example: Example, point: Point) -> bool:
    """Whether V and the information are far from singular."""
    tangents = tangents_at(example.design, point.state, example.dense.moments.metrics)
    for matrix in (variance_of(example, point), point.expected_information(tangents)):
        if not matrix.diagonal().min() > 0:
            return False
        sd = np.sqrt(matrix.diagonal())
        if np.linalg.eigvalsh(matrix / sd / sd[:, None])[0] < 1e-3:
            return False
    return True


def is_inside(example: Example, point: Point) -> bool:
    """Whether the point is clear of every edge of the parameter space."""
    zero = [WELL_INSIDE] * len(point.state)
    return not edges_at(example.design, point.state, example.dense.moments.metrics, zero).names


def error_ranges(example: Example, point: Point) -> dict[str, tuple[float, float]]:
    """The least and the greatest standard error, over the three kinds of information.

    Where the observed information is nearly singular there is no upper limit.
    """
    tangents = tangents_at(example.design, point.state, example.dense.moments.metrics)
    slopes = example.design.report.values(point.state, tangents)[1:]
    kinds = point.average_information, point.expected_information, point.observed_information
    with np.errstate(all="ignore"):
        variances = [(slopes * (np.linalg.pinv(kind(tangents)) @ slopes)).sum(0) for kind in kinds]
        errors = np.nan_to_num(np.sqrt(variances), nan=np.inf, posinf=np.inf)
    limits = zip(errors.min(axis=0).tolist(), errors.max(axis=0).tolist(), strict=True)
    return dict(zip(example.design.labels, limits, strict=True))
