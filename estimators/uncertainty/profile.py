"""Profile likelihoods, and the intervals that they give.

The signed root r = ±√(2 × the fall in log L) is nearly a straight line in the held value, and each
held maximum gives its slope too. So Newton's method finds where it meets the normal quantile.
"""

import math
from typing import NamedTuple

import numpy as np

from remlbench.estimators.fit import Fit
from remlbench.estimators.methods.auto.estimator import search_of
from remlbench.estimators.search.held.climb import HeldPeak
from remlbench.estimators.search.held.maximum import Holder, Unreachable
from remlbench.estimators.uncertainty.maxima import point_of, unhurried

ENOUGH = 1e-4
"""A gain that is left to the quadratic model to predict."""
CLOSE = 0.01
"""From this near the quantile, one more of Newton's steps needs no check."""
HIGHER = 0.01
"""A held maximum that is this far above the fit shows that the fit was on a lower peak."""
MOST_POINTS = 40


class HigherPeak(Exception):
    def __init__(self, peak: HeldPeak) -> None:
        self.state = peak.point.state


class Known(NamedTuple):
    """One point of a profile. Where the records cannot have the value, it has no peak."""

    value: float
    root: float
    peak: HeldPeak | None


class Profile:
    """The highest log L at each value of one label."""

    def __init__(self, best: Fit, label: str) -> None:
        self.search = search_of(unhurried(best.problem), limit=10**9)
        self.holder, self.label, self.held = (
            Holder(self.search, ENOUGH),
            label,
            best.problem.model.hold,
        )
        self.loglik, self.estimate = best.loglik, best.estimates[label]
        self.range = best.problem.design.ranges[label]
        self._top = self.holder.begin(point_of(best))
        self._se = best.se.get(label, math.nan)
        self.known = [Known(self.estimate, 0.0, self._top)] * math.isfinite(self.estimate)

    def limits(self, z: float) -> tuple[float, float]:
        """Where the root is ±z, or the edge of the space. NaN if a held maximum was not found."""
        if self.label in self.held:
            return self.estimate, self.estimate
        with np.errstate(all="ignore"):
            if self._may_vanish(z):
                return self._widest()
            if not self.known:
                return math.nan, math.nan
            return self._limit(-1, z), self._limit(1, z)

    def curve(self, low: float, high: float, count: int = 13) -> tuple[list[float], list[float]]:
        """The values from `low` to `high` that can be held, and twice their fall in log L."""
        centre = self.estimate if self.known else (low + high) / 2
        with np.errstate(all="ignore"):
            for value in sorted(np.linspace(low, high, count), key=lambda v: abs(v - centre)):
                try:
                    self._at(float(value))
                except (Unreachable, HigherPeak):
                    continue
        sound = sorted(
            {k.value: k.root**2 for k in self.known if k.peak and not k.peak.failure}.items()
        )
        return [value for value, _ in sound], [fall for _, fall in sound]

    def _root(self, peak: HeldPeak) -> float:
        if peak.point.loglik > self.loglik + HIGHER:
            raise HigherPeak(peak)
        return math.sqrt(2 * max(self.loglik - peak.height, 0.0))

    def _at(self, value: float) -> Known:
        """From the nearest point on the way out from the estimate."""
        low, high = sorted((self.estimate, value))
        between = [k for k in self.known if k.peak and low <= k.value <= high]
        start = min(between, key=lambda k: abs(k.value - value)).peak if between else None
        try:
            peak = self.holder.ascend({self.label: value, **self.held}, start or self._top)
            self.known.append(Known(value, self._root(peak), peak))
        except Unreachable as error:
            if error.nearest is not None:
                raise
            self.known.append(Known(value, math.inf, None))
        return self.known[-1]

    def _may_vanish(self, z: float) -> bool:
        """Whether this is a correlation, and the records allow one of its variances to be zero."""
        top = self._top
        for held in self.holder.vanishing(
            {self.label: 0}, top.point.state, np.inf, (top.H, z * z / 2)
        ):
            try:
                if (
                    not held.keys() & self.held
                    and self._root(self.holder.ascend({**held, **self.held}, top)) <= z
                ):
                    return True
            except Unreachable:
                continue
        return False

    def _widest(self) -> tuple[float, float]:
        """All the correlations that the structure allows."""
        ends = [self._reach(end) for end in self.range]
        # At rank 1 a correlation is ±1, and it changes its sign where a variance vanishes.
        term = self.holder.design.ranges.term_of(self.label)
        single = term is not None and term.structure.matrices[0].rank == 1 < term.structure.size
        return self.range if single and min(map(abs, ends)) > 0.999 else (ends[0], ends[1])

    def _reach(self, value: float) -> float:
        _, there, met = self.holder.nearest({self.label: value, **self.held}, self._top)
        return value if met else float(there.values[0])

    def _limit(self, side: int, z: float) -> float:
        """Distances are from the estimate. The limit lies between `inner` and `outer`."""
        edge = self.range[side > 0]
        unit = (
            self._se if self._se > 0 else 0.1 * min(abs(self.estimate) or 1.0, np.ptp(self.range))
        )
        room, inner, outer = side * (edge - self.estimate), 0.0, math.inf
        distance = z * unit if z * unit < 0.9 * room or room < unit else 0.8 * room
        for _ in range(MOST_POINTS):
            if room - inner <= 1e-7 * min(unit, np.ptp(self.range)):
                return edge
            if distance > 1e8 * unit:
                return side * math.inf
            distance = min(distance, room)
            try:
                point = self._at(edge if distance == room else self.estimate + side * distance)
            except Unreachable as error:  # the structure has an edge of its own
                assert error.nearest is not None
                reached = side * (error.nearest[self.label] - self.estimate)
                room = distance = min(max(np.nan_to_num(reached), inner), distance) * (1 - 1e-6)
                edge = self.estimate + side * max(room, inner)
                continue
            inner, outer = (distance, outer) if point.root <= z else (inner, distance)
            slope = -side * point.peak.slopes[0] / point.root if point.peak and point.root else 0.0
            following = distance + (z - point.root) / slope if slope > 0 else math.nan
            near = abs(point.root - z) < CLOSE and abs(following - distance) < CLOSE * distance
            if near and outer == math.inf and following > (1 - CLOSE) * room:
                following, near = room, False  # only the edge itself can say whether it is inside
            if near or outer - inner < 1e-4 * inner:
                if point.peak and point.peak.failure:
                    return math.nan
                return float(self.estimate + side * (following if near else inner))
            if outer == math.inf:
                distance = following if following < 4 * distance else 4 * distance
            else:
                distance = following if inner < following < outer else (inner + outer) / 2
        return math.nan
