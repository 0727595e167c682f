"""Held labels as equations in the coordinates, and the way from any point to a solution."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from remlbench.estimators.search.held.factors import Factors
from remlbench.estimators.search.optimality import quadratic
from remlbench.estimators.search.optimality.space import Space
from remlbench.model.jet import Array

INSET = 1e-10
"""A value at the end of its range is held this far inside, where it still has a gradient."""
MET = 1e-9
"""The distance from a solution, in the coordinates, that counts as none."""


class Reading(NamedTuple):
    """The constraints at one θ."""

    theta: Array
    x: Array
    J: Array
    values: Array
    slopes: Array
    """Of each value, along each of the coordinates θ."""


class Constraints:
    """The held labels, and after them the elements of matrices that their own terms hold."""

    def __init__(self, space: Space, held: Mapping[str, float], origin: Array) -> None:
        self.space, self.labels, design = space, list(held), space.design
        self._columns = [design.labels.index(label) for label in held]
        ranges = [design.ranges[label] for label in held] + [(-np.inf, np.inf)] * len(space.held)
        self.low, self.high = np.transpose(ranges)
        self.wanted = np.append(list(held.values()), origin[space.held])
        self.units, self.targets = np.ones(len(self.wanted)), self.wanted

    def calibrate(self, x: Array) -> bool:
        """Take each label's unit from its gradient here. False if one has no value or gradient."""
        values, slopes = self.at(x)
        units = np.linalg.norm(slopes, axis=1)
        sound = np.isfinite(values) & (units > 1e-12 * np.abs(values))
        self.units = np.where(sound, units, np.maximum(np.abs(self.wanted), 1e-300))
        self.units = np.minimum(self.units, self.high - self.low)
        inset = INSET * self.units
        self.targets = np.clip(self.wanted, self.low + inset, self.high - inset)
        return bool(sound.all())

    @property
    def at_ends(self) -> Array:
        return (self.wanted == self.low) | (self.wanted == self.high)

    def at(self, x: Array) -> tuple[Array, Array]:
        space = self.space
        stack = space.design.report.values(space.state(x), space.tangents)[:, self._columns]
        if not len(space.held):
            return stack[0], stack[1:].T
        stack[1 + space.held] = 0.0
        elements = np.eye(space.size)[space.held]
        return np.append(stack[0], x[space.held]), np.vstack([stack[1:].T, elements])

    def read(self, factors: Factors, theta: Array) -> Reading:
        x, J = factors.at(theta)
        values, slopes = self.at(x)
        return Reading(theta, x, J, values, slopes @ J)

    def curvature(self, factors: Factors, here: Reading, weights: Array) -> Array:
        """Σ weights · the Hessian of each value, from differences of the exact gradients."""
        steps = 1e-7 * np.eye(factors.size)
        rows = [weights @ (self.read(factors, here.theta + d).slopes - here.slopes) for d in steps]
        found = np.nan_to_num(rows, posinf=0.0, neginf=0.0) / 1e-7
        return (found + found.T) / 2

    def _misses(self, values: Array) -> Array:
        """Near the end of its range a label is a square in θ, so it is its root that is solved for.

        The miss is scaled so that Newton's step for that root is the usual one for the label.
        """
        misses = values - self.targets
        for end, sign in ((self.low, 1), (self.high, -1)):
            goal, distance = sign * (self.targets - end), sign * (values - end)
            near = (goal < 1e-3 * self.units) & (distance > 0) & bool(self.space.cones)
            misses[near] = sign * 2 * (distance - np.sqrt(distance * goal))[near]
        return misses

    def restore(self, factors: Factors, theta: Array, metric: Array) -> tuple[Reading, bool]:
        """The nearest point that meets the constraints, by Newton's steps; or the closest to it."""
        here, weight = self.read(factors, theta), 1e7 * metric.diagonal().max()
        plain = 1e-7 * weight * np.eye(factors.size)
        for _ in range(80):
            misses, norms = self._misses(here.values), np.linalg.norm(here.slopes, axis=1)
            if not np.isfinite(misses @ norms):
                break
            norms = np.maximum(norms, 1e-7 * self.units)
            if (np.abs(misses) <= MET * norms).all():
                return here, True
            C, before = here.slopes / norms[:, None], self._distance(here, norms)
            step = quadratic.minimise(
                metric + weight * C.T @ C,
                weight * (misses / norms) @ C,
                *factors.limits(here.x, here.J),
            )
            step = factors.shortened(step)
            for share in 0.5 ** np.arange(8 if metric is plain else 1):
                there = self.read(factors, here.theta + share * step)
                if self._distance(there, norms) < before * (1 - 1e-6 if metric is plain else 0.5):
                    here = there
                    break
            else:
                if metric is plain:
                    break
                metric = plain  # the cheapest way in log L bends too much, so take the shortest
        return here, False

    def _distance(self, reading: Reading, norms: Array) -> float:
        return float(np.linalg.norm((reading.values - self.targets) / norms))
