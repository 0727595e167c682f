"""The best point of a quadratic model of log L within the parameter space.

This needs no likelihood, so it can afford to be thorough: where a matrix would leave its cone, it
is written as QQ′ and the model, now a quartic, is maximised by Newton steps with the exact Hessian,
searching along each line and following negative curvature out of saddles.
"""

import numpy as np

from remlbench.estimators.search.optimality import quadratic
from remlbench.estimators.search.optimality.space import Cone, Space
from remlbench.model.jet import Array, diagonal_blocks

RADIUS = 1.5
"""The usual limit on one step in the parameters of a correlation or variance function."""
LENGTHS = np.concatenate([[0.0], 2.0 ** np.arange(-24, 24, 0.25), [0.0]])
POWERS = LENGTHS[:, None] ** np.arange(1, 5)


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
        x, cones = x.copy(), self.space.cones
        linear = np.ones(len(x), dtype=bool)
        for cone in cones:
            linear[cone.where] = False
        order = np.concatenate(
            [*(np.arange(len(x))[c.where] for c in cones), np.flatnonzero(linear)]
        )
        count, back = int(linear.sum()), np.argsort(order)
        identity, flat = np.eye(count), np.zeros((count, count))
        for _ in range(200):
            slope = H @ (x - self.origin) - g
            factors = [_Factor(cone, x, slope) for cone in cones]
            J = diagonal_blocks([factor.jacobian for factor in factors] + [identity])[back]
            bend = diagonal_blocks([factor.bend for factor in factors] + [flat])
            hessian, slack = J.T @ H @ J + bend, self.rows @ x - self.limits
            best, move = 0.0, np.zeros(len(x))
            for step in _directions(hessian, slope @ J, self.rows @ J, slack, len(hessian) - count):
                first, second, used = J @ step, np.zeros(len(x)), 0
                for cone, factor in zip(cones, factors, strict=True):
                    second[cone.where] = factor.square(step[used : used + len(factor.i)])
                    used += len(factor.i)
                H1, H2 = H @ first, H @ second
                terms = slope @ first, slope @ second + first @ H1 / 2, first @ H2, second @ H2 / 2
                approach = self.rows @ first
                reach = (slack[approach < 0] / -approach[approach < 0]).min(initial=np.inf)
                values = np.where(max(reach, 1.0) >= LENGTHS, POWERS @ terms, np.inf)
                nearest = np.argmax((values[1:] > values[:-1]) & (values[:-1] < 0))
                if values[nearest] < best:
                    t = LENGTHS[nearest]
                    best, move = values[nearest], t * first + t * t * second
            x += move
            d = x - self.origin
            if -best <= 1e-15 + 1e-7 * abs(d @ (g - H @ d / 2)):
                break
        for cone in cones:
            cone.project(x)
        return x


class _Factor:
    """X = QQ′ about the present X, with Q = U(√Λ + a lower trapezoid of changes)."""

    def __init__(self, cone: Cone, x: Array, slope: Array) -> None:
        self.cone = cone
        values, self.U = cone.spectrum(x)
        self.i, self.j = cone.trapezoid
        roots = np.sqrt(np.maximum(values, 0.0))
        self.jacobian = 2 * roots[self.j] * (self.U.T @ cone.basis @ self.U)[:, self.i, self.j]
        D = self.U.T @ cone.matrix(slope) @ self.U
        self.bend = 2 * D[self.i[:, None], self.i] * (self.j[:, None] == self.j)

    def square(self, step: Array) -> Array:
        change = np.zeros((self.cone.size, self.cone.rank))
        change[self.i, self.j] = step
        change = self.U @ change
        return self.cone.flat @ (change @ change.T).ravel()


def _directions(
    hessian: Array, slope: Array, rows: Array, slack: Array, curved: int
) -> list[Array]:
    """Newton's, with curvatures made positive, and both ways along the most negative one."""
    size = np.abs(hessian.diagonal())
    size[:curved] += 1e-9 * size[:curved].max() + 1e-300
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
