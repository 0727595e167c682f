"""A convex quadratic programme, by the primal active-set method.

The first rows of an orthogonal T span the active limits, so steps lie along its other rows.
M is THT′.
"""

import numpy as np

from remlbench.estimators.search.small_matrices import cholesky, dot
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel


def minimise(H: Array, g: Array, rows: Array, slack: Array) -> Array:
    """The d that minimises g′d + ½d′Hd subject to rows @ d + slack ≥ 0.

    It is NaN unless H is positive definite, within rounding.
    """
    vectors, active = np.zeros((5, len(g))), np.empty(len(g), dtype=np.int64)
    H, rows, vectors[1] = H.copy(), rows.copy(), g
    _minimise(H, rows, slack.copy(), active, vectors, np.empty((3, *H.shape)))
    return vectors[0]


@kernel(error_model="numpy")
def _scale(H: Array, g: Array, rows: Array, slack: Array, scale: Array) -> None:
    """In place, so that H has a unit diagonal and each row a unit length."""
    for i in range(len(g)):
        scale[i] = 1 / np.sqrt(H[i, i])
        g[i] *= scale[i]
        for j in range(i + 1):
            H[i, j] = H[j, i] = H[i, j] * scale[i] * scale[j]
    for r in range(len(rows)):
        for i in range(len(g)):
            rows[r, i] *= scale[i]
        norm = max(np.sqrt(dot(rows[r], rows[r])), 1e-300)
        slack[r] /= norm
        for i in range(len(g)):
            rows[r, i] /= norm


@kernel(error_model="numpy")
def _minimise(
    H: Array, rows: Array, slack: Array, active: Array, vectors: Array, squares: Array
) -> None:
    """The first two `vectors` are d and g. As d moves, g and `slack` are kept up to date."""
    d, g, scale, step, spare = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    n, T, M = len(g), squares[0], squares[1]
    _scale(H, g, rows, slack, scale)
    count, is_current = np.int64(0), False
    for _ in range(50 + 10 * n + len(rows)):
        if not is_current:
            for i in range(n):
                for j in range(n):
                    T[i, j], M[i, j] = i == j, H[i, j]
            for k in range(count):
                _reflect(T, M, rows[active[k]], k, spare, step)
        if not _newton(T, M, g, count, squares[2], spare, step):
            for i in range(n):
                d[i] = np.nan
            return
        reach, blocking = _reach(rows, slack, active[:count], step)
        for i in range(n):
            d[i] += reach * step[i] * scale[i]
            g[i] += reach * dot(H[i], step)
        for r in range(len(rows)):
            slack[r] = max(slack[r], 0.0) + reach * dot(rows[r], step)
        is_current = blocking >= 0
        if is_current:
            _reflect(T, M, rows[blocking], count, spare, step)
            active[count], count = blocking, count + 1
            continue
        weakest = _weakest(T, g, rows, active[:count], spare)
        if weakest < 0:
            break
        active[weakest], count = active[count - 1], count - 1


@kernel(error_model="numpy")
def _newton(T: Array, M: Array, g: Array, count: int, room: Array, u: Array, step: Array) -> bool:
    """The step to the minimum along the active limits. A ridge makes up for rounding error."""
    size = len(g) - count
    L = room.reshape(room.size)[: size * size].reshape(size, size)
    for ridge in (0.0, 1e-15, 1e-14, 1e-12, 1e-9):
        for i in range(size):
            for j in range(i + 1):
                L[i, j] = M[count + i, count + j] + ridge * (i == j)
        if cholesky(L, 1e-16):
            break
    else:
        return False
    for i in range(size):
        u[i] = (-dot(T[count + i], g) - dot(L[i, :i], u)) / L[i, i]
    for j in range(len(g)):
        step[j] = 0.0
    for i in range(size - 1, -1, -1):
        u[i] /= L[i, i]
        for j in range(i):
            u[j] -= u[i] * L[i, j]
        for j in range(len(g)):
            step[j] += u[i] * T[count + i, j]
    return True


@kernel(error_model="numpy")
def _reach(rows: Array, slack: Array, active: Array, step: Array) -> tuple[float, int]:
    """The share of the step that can be taken, and the limit that stops it, or else −1."""
    reach, blocking, noise = 1.0, -1, 1e-13 * np.sqrt(dot(step, step))
    for r in range(len(rows)):
        approach = -dot(rows[r], step)
        if approach > noise and max(slack[r], 0.0) < reach * approach:
            is_new = True
            for k in range(len(active)):
                is_new = is_new and active[k] != r
            if is_new:
                reach, blocking = max(slack[r], 0.0) / approach, r
    return reach, blocking


@kernel(error_model="numpy")
def _reflect(T: Array, M: Array, row: Array, k: int, v: Array, w: Array) -> None:
    """Householder's reflection of the rows of T from k on, which leaves only row k along `row`."""
    n = len(T)
    for i in range(n):
        v[i], w[i] = dot(T[i], row) * (i >= k), 0.0
    v[k] += np.copysign(np.sqrt(dot(v, v)), v[k])
    factor = 2 / dot(v, v)
    for i in range(k, n):
        for j in range(n):
            w[j] += factor * v[i] * T[i, j]
    for i in range(k, n):
        for j in range(n):
            T[i, j] -= v[i] * w[j]
        along = factor * dot(M[i], v)
        for j in range(k, n):
            M[i, j] -= along * v[j]
    for j in range(k, n):
        w[j] = 0.0
    for i in range(k, n):
        for j in range(k, n):
            w[j] += factor * v[i] * M[i, j]
    for i in range(k, n):
        for j in range(k, n):
            M[i, j] -= v[i] * w[j]


@kernel(error_model="numpy")
def _weakest(T: Array, g: Array, rows: Array, active: Array, multipliers: Array) -> int:
    """Which of the active limits has the most negative multiplier, or else −1."""
    weakest, lowest, largest = -1, 0.0, 0.0
    for i in range(len(active) - 1, -1, -1):
        rest = dot(T[i], g)
        for k in range(i + 1, len(active)):
            rest -= dot(T[i], rows[active[k]]) * multipliers[k]
        multipliers[i] = rest / dot(T[i], rows[active[i]])
        largest = max(largest, abs(multipliers[i]))
        if multipliers[i] < lowest:
            weakest, lowest = i, multipliers[i]
    return weakest if lowest < -1e-10 * largest else -1
