"""Coordinates θ about a point, in which no step can make a matrix leave its cone.

A matrix is QQ′ with Q = U(√Λ + a lower trapezoid of θ). All else moves as it does in the `Space`.
"""

import numpy as np

from remlbench.estimators.search.optimality.space import Space
from remlbench.model.jet import Array


class Factors:
    def __init__(self, space: Space, x: Array) -> None:
        self.space, self.origin, self.parts = space, x, []
        linear, used = np.ones(space.size, dtype=bool), 0
        for cone in space.cones:
            values, U = cone.spectrum(x)
            i, j = np.nonzero(np.tri(cone.size, cone.rank))
            Q = U[:, : cone.rank] * np.sqrt(np.maximum(values[: cone.rank], 0.0))
            self.parts.append((cone, slice(used, used + len(i)), U, Q, i, j))
            linear[cone.where], used = False, used + len(i)
        self.linear = np.flatnonzero(linear)
        self.curved, self.size = used, used + len(self.linear)
        self._functions = np.append(np.zeros(used, dtype=bool), space.functions[self.linear])

    def at(self, theta: Array) -> tuple[Array, Array]:
        """x, and its derivatives with a column for each coordinate."""
        x, J = self.origin.copy(), np.zeros((len(self.origin), self.size))
        x[self.linear] += theta[self.curved :]
        J[self.linear, np.arange(self.curved, self.size)] = 1.0
        for cone, own, U, first, i, j in self.parts:
            change = np.zeros(first.shape)
            change[i, j] = theta[own]
            Q = first + U @ change
            x[cone.where] = cone.flat @ (Q @ Q.T + cone.floor * np.eye(cone.size)).ravel()
            J[cone.where, own] = 2 * (U.T @ cone.basis @ Q)[:, i, j]
        return x, J

    def bend(self, slope: Array) -> Array:
        """Σ slope · ∂²x/∂θ∂θ′."""
        total = np.zeros((self.size, self.size))
        for cone, own, U, _, i, j in self.parts:
            turned = U.T @ cone.matrix(slope) @ U
            total[own, own] = 2 * turned[i[:, None], i] * (j[:, None] == j)
        return total

    def limits(self, x: Array, J: Array) -> tuple[Array, Array]:
        """A step d in θ must keep rows @ d + slack ≥ 0."""
        rows, limits = self.space.limits_near(x)
        return rows @ J, np.maximum(rows @ x - limits, 0.0)

    def shortened(self, step: Array) -> Array:
        """Within the distance over which a function or a factor can be taken for a quadratic."""
        reach = np.abs(step[self._functions]).max(initial=0.0) / 1.5
        size = np.sqrt(max(np.abs(self.origin).max(), 1.0))
        return step / max(reach, np.abs(step[: self.curved]).max(initial=0.0) / size, 1.0)


def lifted(space: Space, x: Array, variances_too: bool) -> Array:
    """Just inside the space, since a column of zeros in Q has no gradient."""
    x, least = x.copy(), 1e-4
    for cone in space.cones:
        values, U = cone.spectrum(x)
        values = np.append(np.maximum(values[: cone.rank], least), [0.0] * (cone.size - cone.rank))
        x[cone.where] = cone.flat @ ((U * (values + cone.floor)) @ U.T).ravel()
    for own in space.slices if variances_too else ():
        if own.stop - own.start == 1 and not space.functions[own.start]:
            x[own] = np.maximum(x[own], least)
    return x
