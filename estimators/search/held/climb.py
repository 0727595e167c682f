"""Newton's ascent along the surface on which the labels have their held values.

Every iterate lies on that surface, so wherever the ascent ends, its log L is one that the held
values allow.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.held.constraints import Constraints
from remlbench.estimators.search.held.factors import Factors
from remlbench.estimators.search.optimality import quadratic
from remlbench.estimators.search.optimality.curvature import Curvature
from remlbench.model.jet import Array

ROUNDED = 1e-5
"""A promised gain that is accepted as none, once no step improves log L."""
MOST_ITERATIONS = 150


@dataclass
class HeldPeak:
    point: Point
    H: Array
    """The information there, in the coordinates of the `Space`."""
    slopes: Array
    """The change of the maximum with each held value."""
    left: float = 0.0
    """What log L is predicted to gain still."""
    failure: str = ""

    @property
    def height(self) -> float:
        return self.point.loglik + self.left


def metric_of(J: Array, H: Array, bend: Array | float = 0.0) -> Array:
    """What a move in θ costs in log L, made positive in every direction."""
    metric = J.T @ H @ J + np.diag(np.abs(np.diagonal(bend + np.zeros((J.shape[1],) * 2))))
    return metric + 1e-5 * (metric.diagonal().max() + 1) * np.eye(len(metric))


class Step:
    """The quadratic model of the Lagrangian, in the directions that keep the held values."""

    def __init__(self, constraints: Constraints, x: Array, g: Array, H: Array) -> None:
        self.factors = factors = Factors(constraints.space, x)
        here = constraints.read(factors, np.zeros(factors.size))
        bend, self.g = factors.bend(g), g @ here.J
        self.metric = metric_of(here.J, H, bend)
        norms = np.linalg.norm(np.nan_to_num(here.slopes), axis=1)
        norms[~(norms > 1e-9 * constraints.units)] = np.inf
        self._C, self._norms = np.nan_to_num(here.slopes) / norms[:, None], norms
        rows, slack = factors.limits(here.x, here.J)
        self._active = rows[slack < 1e-12]
        self.hessian = here.J.T @ H @ here.J - bend
        self.hessian += constraints.curvature(factors, here, self.slopes(self.g))
        _, sizes, turn = np.linalg.svd(self._C)
        along = turn[(sizes > 1e-6).sum() :].T
        values, vectors = np.linalg.eigh(along.T @ self.hessian @ along)
        along, positive = along @ vectors, np.maximum(np.abs(values), 1e-6)
        rows, slope = rows @ along, self.g @ along
        moves = np.abs(rows).max(axis=1, initial=0.0) > 1e-9
        u = slope
        if len(values):
            u = quadratic.minimise(np.diag(positive), -slope, rows[moves], slack[moves])
        self.newton, self.promised = along @ u, float(u @ (slope - positive * u / 2))
        self.escape = None
        """Out of a saddle, such as a column of zeros in a factor that would gain by growing."""
        if values.min(initial=0.0) < -1e-2:
            escape = 0.1 * np.eye(len(values))[0] * (-1 if slope[0] < 0 else 1)
            self.escape = along @ escape if (rows @ escape + slack > -1e-12).all() else None

    def slopes(self, g: Array) -> Array:
        """Lagrange's multipliers: the gradient as a sum of the constraints' own."""
        normals = np.vstack([self._C, self._active])
        weighed = np.linalg.solve(self.metric, normals.T)
        found = np.linalg.lstsq(normals @ weighed, g @ weighed, rcond=1e-13)[0]
        return found[: len(self._C)] / self._norms


def climb(
    search: Search,
    constraints: Constraints,
    point: Point,
    tolerance: float,
    give_up: Callable[[Point], bool],
) -> HeldPeak:
    """From a point that has the held values, until less than `tolerance` is left to gain."""
    space = constraints.space
    curvature, gained = Curvature(space), 0.0
    for _ in range(MOST_ITERATIONS):
        x = space.coordinates(point.state)
        g, H, plain = curvature.at(point, x, gained)
        if not (np.isfinite(H).all() and np.isfinite(g).all()):
            return HeldPeak(point, np.eye(len(x)), np.nan * constraints.units, 0, "no derivatives")
        step = Step(constraints, x, g, H)
        peak = HeldPeak(point, plain, step.slopes(step.g - step.hessian @ step.newton))
        found = None
        if step.promised > tolerance and search.another():
            found = _along(search, constraints, point, step, step.newton, 14, 0.0)
        if found is None and step.escape is not None and search.another():
            found = _along(search, constraints, point, step, step.escape, 4, tolerance)
        if found is None:
            if step.promised > max(tolerance, ROUNDED):
                peak.failure = f"no step improves log L, though {step.promised:.2g} is predicted"
            else:
                peak.left = step.promised
            return peak
        gained, point = found.loglik - point.loglik, found
        search.advance(found)
        if give_up(point):
            break
    return HeldPeak(point, peak.H, peak.slopes, 0.0, "log L was still rising")


def _along(
    search: Search,
    constraints: Constraints,
    point: Point,
    step: Step,
    direction: Array,
    tries: int,
    least: float,
) -> Point | None:
    direction = step.factors.shortened(direction)
    for share in 0.4 ** np.arange(tries):
        there, met = constraints.restore(step.factors, share * direction, step.metric)
        found = search.evaluate(constraints.space.state(there.x)) if met else None
        if found and found.loglik > point.loglik + least:
            return found
    return None
