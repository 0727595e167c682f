"""The best point of a quadratic model of log L within the parameter space.

This needs no likelihood, so it can afford to be thorough: where a matrix would leave its cone, it
is written as QQ′ and the model, now a quartic, is maximised by Newton steps with the exact Hessian,
searching along each line and following negative curvature out of saddles.
"""

from operator import itemgetter

import numpy as np

from remlbench.estimators.search.optimality import quadratic
from remlbench.estimators.search.optimality.quartic import Quartic
from remlbench.estimators.search.optimality.space import Space
from remlbench.estimators.search.small_matrices import cholesky
from remlbench.model.jet import Array

RADIUS = 1.5
"""The usual limit on one step in the parameters of a correlation or variance function."""


class Subproblem:
    """Maximise g′d − ½d′Hd over x = origin + d, moving no function's parameter beyond `radius`."""

    def __init__(self, space: Space, origin: Array, g: Array, H: Array, radius: float) -> None:
        self.space, self.origin, self.g, self.H, self.radius = space, origin, g, H, radius
        self.rows, self.limits = space.limits_near(origin)
        if space.functions.any():
            box = np.eye(space.size)[space.functions]
            self.rows = np.vstack([self.rows, box, -box])
            centre = origin[space.functions]
            self.limits = np.concatenate([self.limits, centre - radius, -centre - radius])

    def gain(self, x: Array) -> float:
        d = x - self.origin
        return float(d @ (self.g - self.H @ d / 2))

    def solve(self) -> Array:
        space, x = self.space, self.origin.copy()
        free = np.ones(space.size, dtype=bool)
        free[space.held] = False
        slack = self.rows @ x - self.limits
        x[free] += quadratic.minimise(
            self.H[free][:, free], -self.g[free], self.rows[:, free], slack
        )
        if all([cone.project(x) for cone in space.cones]):  # noqa: C419 (every cone must project)
            return x
        if len(space.held):
            return self._with_held(x)
        # At reduced rank the model may have other peaks, too far away for it to be trusted there.
        convex = all(cone.rank == cone.size for cone in space.cones)
        return self.climb(x if convex and self.gain(x) > 0 else self.origin)

    def climb(self, x: Array) -> Array:
        """The peak of the model that lies above x."""
        return self._climb(x, self.g, self.H)

    def _with_held(self, x: Array) -> Array:
        """Held elements are equality constraints, met by the augmented Lagrangian."""
        held, g, H = self.space.held, self.g.copy(), self.H.copy()
        penalty = 1e3 * H.diagonal()[~self.space.functions].max()
        H[held, held] += penalty
        for _ in range(12):
            x = self._climb(x, g, H)
            violation = (x - self.origin)[held]
            g[held] -= penalty * violation
            if np.abs(violation).max() < 1e-12:
                break
        x[held] = self.origin[held]
        return x

    def _climb(self, x: Array, g: Array, H: Array) -> Array:
        x, H = x.copy(), np.ascontiguousarray(H)
        slope = H @ (x - self.origin) - g
        for _ in range(200):
            model, slack = Quartic(self.space, x, slope, H), self.rows @ x - self.limits
            J = model.jacobian
            steps = _directions(model.hessian, slope @ J, self.rows @ J, slack, model.curved)
            fall, move = min((model.along(s, self.rows, slack) for s in steps), key=itemgetter(0))
            if not fall < 0:
                break
            x += move
            d = x - self.origin
            slope = H @ d - g
            if -fall <= 1e-15 + 1e-7 * abs(d @ (g - slope)) / 2:
                break
        for cone in self.space.cones:
            cone.project(x)
        return x


def _directions(
    hessian: Array, slope: Array, rows: Array, slack: Array, curved: int
) -> list[Array]:
    """Newton's, with curvatures made positive, and both ways along the most negative one."""
    size = np.abs(hessian.diagonal())
    size[:curved] += 1e-9 * size[:curved].max() + 1e-300
    shifted = hessian.copy()
    shifted.flat[:: len(size) + 1] -= 1e-12 * size
    if cholesky(shifted, 0.0):  # it is nearly always positive definite
        return [quadratic.minimise(hessian, slope, rows, slack)]
    scale = 1 / np.sqrt(size)
    scaled = hessian * scale * scale[:, None]
    values, vectors = np.linalg.eigh(scaled)
    positive = (vectors * np.maximum(np.abs(values), 1e-13)) @ vectors.T
    found = [scale * quadratic.minimise(positive, slope * scale, rows * scale, slack)]
    if values[0] < -1e-10:
        values, vectors = np.linalg.eigh(scaled[:curved, :curved])
        if values[0] < -1e-10:
            step = np.zeros(len(scale))
            step[:curved] = scale[:curved] * vectors[:, 0]
            found += [step, -step]
    return found
