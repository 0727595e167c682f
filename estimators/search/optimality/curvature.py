"""The matrix of the quadratic model: the average information, corrected near the maximum."""

import numpy as np

from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.search.optimality.space import Space
from remlbench.model.jet import Array

CHEAP, AFFORDABLE = 1e6, 2e10
"""Operations for an exact Hessian that is always worth having, and that is if progress is slow."""
NEAR = 3.0
"""The gain in log L below which the likelihood is close to quadratic."""
SETTLED = 0.01
"""The gain below which the average information of a linear model has stopped changing."""
FAR, STALE = 60.0, 5
"""A large model of reduced rank simulates its Hessian once gains are below the first, and does so
again after the second number of iterations, unless it is all but there."""
WORTH_SIMULATING = 1e8
"""Operations for one evaluation on the full equations."""
SAMPLES_OF_INFORMATION, SAMPLES_OF_GRADIENT = 4, 16


class Curvature:
    """Gives the gradient and a positive definite matrix at each iterate, in turn.

    The gap between the average information and the Hessian is computed where that is cheap, and
    otherwise learnt from successive gradients (a structured secant update). Too low a rank makes
    the gap large, and learning it slow, so there a few simulated data sets give it roughly first.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.gap = np.zeros((space.size,) * 2)
        self.previous: tuple[Array, Array, Array] | None = None
        self.latest = np.zeros(space.size)  # the last gradient from full equations, or simulated
        self.exact = self.waited = 0
        self.age: int | None = None  # of the last simulation

    def at(self, point: Point, x: Array, gained: float) -> tuple[Array, Array, Array]:
        """g, the corrected matrix, and the plain average information."""
        exact = gained <= NEAR and self._exact_pays(point)
        expected = None if exact else self._simulate(point, gained)
        self.exact += exact or expected is not None
        g = self._gradient(point.complete if exact else point, x)
        costly = self.space.size >= 12 and not self.space.functions.any()
        if self.previous and costly and gained < SETTLED and not exact:
            average = self.previous[2]
        else:
            average = point.average_information(self.space.tangents)
        if expected is not None:
            self.gap = average - expected - point.curvature(self.space.tangents)
        elif gained > (NEAR if self.age is None else FAR):
            self.gap[:] = 0.0
        elif exact:
            self.gap = point.observed_information(self.space.tangents) - average
        elif self.previous is not None:
            self._learn(x, g, average, *self.previous)
        self.previous = x, g, average
        if not (np.isfinite(average).all() and np.isfinite(g).all()):
            return g, average, average
        scale = np.sqrt(np.maximum(average.diagonal(), np.where(self.space.functions, 1e-16, 1e-4)))
        values, vectors = np.linalg.eigh(average / scale / scale[:, None])
        # Rounding error in the gradient must not move what the data cannot determine.
        flat = (values < 1e-12) & (np.abs((g / scale) @ vectors) < 1e-7)
        roots = np.sqrt(np.where(flat, 1e-6, np.maximum(values, 1e-13)))
        root = scale[:, None] * vectors * roots
        plain = root @ root.T
        if not self.gap.any() or not np.isfinite(self.gap).all():
            return g, plain, plain
        inverse = vectors / roots / scale[:, None]
        ratios, turn = np.linalg.eigh(inverse.T @ self._along_edge(x, average) @ inverse)
        root = root @ turn * np.sqrt(np.clip(1 + ratios, 0.02, 1e4))
        return g, root @ root.T, plain

    def _simulate(self, point: Point, gained: float) -> Array | None:
        """The expected information, as the mean of the average one over records drawn at `point`.

        Their gradients are zero on average too, which gives the part that reduced equations hide.
        """
        space, likelihood = self.space, point.likelihood
        self.age = None if self.age is None else self.age + 1
        due = gained < FAR and (self.age is None or (self.age >= STALE and gained > SETTLED))
        if not (due and point.evaluation.partial and point.can_simulate):
            return None
        if likelihood.engine.work(reduced=False) <= WORTH_SIMULATING:
            return None
        self.age, others = 0, point.simulated(SAMPLES_OF_GRADIENT)
        chance = np.mean([other.gradient(space.tangents) for other in others], axis=0)
        self.latest = point.gradient(space.tangents) - chance
        few = others[:SAMPLES_OF_INFORMATION]
        return np.mean([other.average_information(space.tangents) for other in few], axis=0)

    def _along_edge(self, x: Array, average: Array) -> Array:
        """The gap, but stiff in the directions that would raise a rank beyond its limit.

        log L is often convex there. That is of no account, since no step goes that way to first
        order, but it would spoil the other directions when the matrix is made definite.
        """
        across = np.zeros_like(average)
        for cone in self.space.cones:
            if cone.rank < cone.size:
                null = cone.spectrum(x)[1][:, cone.rank :]
                null = null @ null.T
                across[cone.where, cone.where] = (null @ cone.basis @ null).reshape(
                    cone.flat.shape
                ) @ cone.flat.T
        if not across.any():
            return self.gap
        along = np.eye(len(x)) - across
        return along @ self.gap @ along + 3 * across @ average @ across

    def _exact_pays(self, point: Point) -> bool:
        """It costs about an iteration for every three parameters, so it waits that long."""
        work = point.likelihood.engine.work(reduced=False) * self.space.size
        self.waited += 1
        if work > CHEAP and (work > AFFORDABLE or self.waited < 5 + self.space.size / 3):
            return False
        self.waited = 3
        return True

    def _learn(
        self, x: Array, g: Array, H: Array, old_x: Array, old_g: Array, old_H: Array
    ) -> None:
        """The least change, in the metric of H, that makes H + gap explain the last step."""
        step = x - old_x
        stretched = (H + old_H) / 2 @ step
        length = step @ stretched
        if length > 1e-12:
            error = old_g - g - stretched - self.gap @ step
            half = np.outer(error - stretched * (error @ step) / (2 * length), stretched) / length
            self.gap += half + half.T

    def _gradient(self, point: Point, x: Array) -> Array:
        """The part of it that would raise a rank beyond its limit only shapes the steps.

        Where it points uphill, it is left out until the Hessian is exact: beside the average
        information it would make a saddle of a true maximum. Equations of reduced rank do not show
        that part, so an old value serves; but where a matrix is below its permitted rank it decides
        whether this is the maximum, and the full equations must be solved.
        """
        cones = [cone for cone in self.space.cones if cone.rank < cone.size]
        spectra = [cone.spectrum(x) for cone in cones]
        fallen = [values[c.rank - 1] < 1e-8 for c, (values, _) in zip(cones, spectra, strict=True)]
        if any(fallen):
            point = point.complete
        g = point.gradient(self.space.tangents)
        unseen = point.likelihood.engine.reduced_blocks if point.evaluation.partial else []  # type: ignore[attr-defined]
        self.latest = self.latest if unseen else g.copy()
        for cone, (_, vectors), low in zip(cones, spectra, fallen, strict=True):
            null = vectors[:, cone.rank :]
            slopes, turn = np.linalg.eigh(
                null.T @ cone.matrix(self.latest if cone.block in unseen else g) @ null
            )
            slopes = slopes if low or self.exact else np.minimum(slopes, 0.0)
            change = (turn * slopes) @ turn.T - null.T @ cone.matrix(g) @ null
            g[cone.where] += cone.flat @ (null @ change @ null.T).ravel()
        return g
