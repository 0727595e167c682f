"""The quadratic model of log L in the factors of its matrices, where it is a quartic.

About the present X, the matrix of a cone is QQ′ with Q = U(√Λ + a lower trapezoid of changes).
A step holds the trapezoids, cone by cone, and then the changes of the other coordinates.
"""

import numpy as np

from remlbench.estimators.search.optimality.space import Space
from remlbench.estimators.search.small_matrices import dot
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel

LENGTHS = 2.0 ** np.arange(-24, 24, 0.25)
"""Those that are tried along a step."""


class Quartic:
    """−log L about x, where its gradient is `slope` and its Hessian H.

    `jacobian` holds the changes of x along the elements of a step, of which `curved` are in cones.
    """

    def __init__(self, space: Space, x: Array, slope: Array, H: Array) -> None:
        self.slope, self.H, self.cones = slope, H, space.cones
        self.curved = sum(cone.freedom for cone in self.cones)
        count = self.curved + len(space.linear)
        self.jacobian, bend = np.zeros((len(x), count)), np.zeros((count, count))
        self.jacobian[space.linear, np.arange(self.curved, count)] = 1.0
        self.vectors, used = [], 0
        for cone in self.cones:
            values, U = cone.spectrum(x)
            turned = U.T @ cone.matrix(slope) @ U
            _expand(values[: cone.rank], U, turned, cone.where.start, used, self.jacobian, bend)
            self.vectors.append(U)
            used += cone.freedom
        self.hessian = self.jacobian.T @ H @ self.jacobian + bend

    def along(self, step: Array, rows: Array, slack: Array) -> tuple[float, Array]:
        """The nearest minimum along a step, with rows @ move + slack ≥ 0, and the move of x."""
        first, second, used = self.jacobian @ step, np.zeros(len(self.slope)), 0
        for cone, U in zip(self.cones, self.vectors, strict=True):
            _square(U, step[used : used + cone.freedom], second[cone.where], np.zeros(U.shape))
            used += cone.freedom
        value, t = _nearest(self.slope, self.H, first, second, rows @ first, slack, LENGTHS)
        return value, t * (first + t * second)


@kernel(error_model="numpy")
def _expand(
    values: Array, U: Array, turned: Array, start: int, used: int, jacobian: Array, bend: Array
) -> None:
    """One cone's part of the Jacobian, and of the Hessian that comes from the square in QQ′."""
    c = len(U)
    for j in range(len(values)):
        root = np.sqrt(max(values[j], 0.0))
        for i in range(j, c):
            for k in range(j, c):
                bend[used + i - j, used + k - j] = 2 * turned[i, k]
            row = start
            for a in range(c):
                for b in range(a, c):
                    both = U[a, i] * U[b, j] + U[b, i] * U[a, j]
                    jacobian[row, used + i - j] = root * both * (1.0 if a == b else np.sqrt(2.0))
                    row += 1
        used += c - j


@kernel(error_model="numpy")
def _square(U: Array, trapezoid: Array, out: Array, change: Array) -> None:
    """The coordinates of CC′, where C is the change of Q. `change` comes as zeros."""
    c, i, j = len(U), 0, 0
    for element in trapezoid:
        for a in range(c):
            change[a, j] += U[a, i] * element
        i, j = (i + 1, j) if i + 1 < c else (j + 1, j + 1)
    row = 0
    for a in range(c):
        for b in range(a, c):
            out[row] = dot(change[a], change[b]) * (1.0 if a == b else np.sqrt(2.0))
            row += 1


@kernel(error_model="numpy")
def _nearest(
    slope: Array, H: Array, first: Array, second: Array, approach: Array, slack: Array, ts: Array
) -> tuple[float, float]:
    """The first minimum below zero at a move of t·first + t²·second, and its t; or else zeros."""
    c1, c2, c3, c4, reach = dot(slope, first), dot(slope, second), 0.0, 0.0, np.inf
    for i in range(len(H)):
        pushed = dot(H[i], second)
        c2 += first[i] * dot(H[i], first) / 2
        c3 += first[i] * pushed
        c4 += second[i] * pushed / 2
    for r in range(len(slack)):
        if approach[r] < 0:
            reach = min(reach, slack[r] / -approach[r])
    lowest, where = 0.0, 0.0
    for t in ts:
        value = t * (c1 + t * (c2 + t * (c3 + t * c4)))
        if t > max(reach, 1.0) or (lowest < 0 and value > lowest):
            break
        if value < lowest:
            lowest, where = value, t
    return lowest, where
