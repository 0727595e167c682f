"""Projected Newton steps, in the coordinates of `surface`, up to a maximum that is beyond doubt."""

import numpy as np

from remlbench.estimators.methods.auto.rotated.surface import derivatives, height, rebase
from remlbench.estimators.search.small_matrices import (
    cholesky,
    congruent,
    diagonalise,
    forward,
)
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel

MOST_ITERATIONS = 40
CONVERGED = 1e-12
"""The most that the quadratic model with the exact Hessian may still promise."""
NEAR = 1.0
"""The gain in log L above which steps are those of scoring."""
ROUNDED = 1e-8
"""A gain that log L itself may be too rough to confirm."""


@kernel(error_model="numpy")
def _step(
    values: Array, slopes: Array, H: Array, places: Array, may_land: bool, step: Array
) -> float:
    """The model's maximum with the bound directions at zero, and its gain; NaN if it has none.

    A direction is bound if it is at zero and its slope points outwards. With `may_land`, so is one
    that the step would take below zero. Turning a bound direction towards a free one bends the
    path, which adds to the curvature.
    """
    p, c = len(places), values.shape[1]
    bound, L, right = np.empty((2, c), np.bool_), np.empty((p, p)), np.empty((p, 1))
    fixed, bends, g = np.empty(p, np.bool_), np.empty(p), np.empty(p)
    for m in range(2):
        for i in range(c):
            bound[m, i] = values[m, i] == 0 and slopes[m, i, i] <= 0
    for _ in range(2 * c + 1):
        for a in range(p):
            m, i, j = places[a, 0], places[a, 1], places[a, 2]
            g[a], bends[a] = slopes[m, i, j] * (1 + (i != j)), 0.0
            i, j = (i, j) if bound[m, i] else (j, i)
            fixed[a] = bound[m, i] and (bound[m, j] or values[m, j] == 0)
            step[a] = -values[m, i] if fixed[a] and i == j else 0.0
            if bound[m, i] and not fixed[a]:
                bends[a] = -2 * slopes[m, i, i] / values[m, j]
        for a in range(p):
            right[a, 0] = step[a] if fixed[a] else g[a]
            for b in range(p):
                L[a, b] = 1.0 * (a == b) if fixed[a] or fixed[b] else H[a, b]
                right[a, 0] -= 0.0 if fixed[a] else H[a, b] * step[b]
            L[a, a] += bends[a]
        if not cholesky(L, 1e-9):
            return np.nan
        forward(L, right)
        for a in range(p - 1, -1, -1):
            step[a] = right[a, 0]
            for b in range(a + 1, p):
                step[a] -= L[b, a] * step[b]
            step[a] /= L[a, a]
        lowest, which = 0.0, -1
        for a in range(p * may_land):
            m, i = places[a, 0], places[a, 1]
            falls = i == places[a, 2] and not bound[m, i] and slopes[m, i, i] < 0
            if falls and values[m, i] + step[a] < lowest:
                lowest, which = values[m, i] + step[a], a
        if which < 0:
            break
        bound[places[which, 0], places[which, 1]] = True
    gain = 0.0
    for a in range(p):
        gain += step[a] * (g[a] - bends[a] * step[a] / 2)
        for b in range(p):
            gain -= step[a] * H[a, b] * step[b] / 2
    return gain


@kernel(error_model="numpy")
def _sort_out_zeros(values: Array, slopes: Array, T: Array) -> bool:
    """Among the directions at zero, turn T until each slope stands alone. True if it turned."""
    c, turned = len(T), False
    for m in range(2):
        among, some = np.zeros((c, c)), False
        for i in range(c):
            for j in range(c):
                if values[m, i] == 0 and values[m, j] == 0:
                    among[i, j], some = slopes[m, i, j], some or i != j
        if some:
            diagonalise(among, T)
            turned = True
    return turned


@kernel(error_model="numpy")
def climb(
    d: Array,
    counts: Array,
    S: Array,
    places: Array,
    constant: float,
    pair: Array,
    trace: Array,
    stacks: Array,
) -> tuple[int, int, int]:
    """From E and G in `pair`. It returns the iterations and the two ranks.

    The iterations are −1 if it has not plainly finished. `trace` receives log L and the evaluations
    at each. `stacks` receives E and G, and then changes whose squares sum to a sampling variance.
    """
    c, p = S.shape[1], len(places)
    T, values, turned = np.zeros((c, c)), np.empty((2, c)), np.empty(S.shape)
    for i in range(c):
        T[i, i] = 1.0
    rows, slopes, kinds = 0.0, np.empty((2, c, c)), np.empty((2, p, p))
    for count in counts:
        rows += count
    logdet, step, exact = rebase(pair, T, values), np.empty(p), np.empty((p, p))
    if np.isnan(logdet):
        return -1, 0, 0
    here, evaluations, gained = height(d, counts, S, T, values, turned) - rows * logdet, 1, 0.0
    for iteration in range(MOST_ITERATIONS * np.isfinite(here)):
        trace[iteration, 0], trace[iteration, 1] = here - constant / 2, evaluations
        for again in range(2):
            derivatives(d, counts, turned, values, places, slopes, kinds)
            if again or not _sort_out_zeros(values, slopes, T):
                break
            height(d, counts, S, T, values, turned)
        for a in range(p):
            for b in range(p):
                exact[a, b] = 2 * kinds[1, a, b] - kinds[0, a, b]
        moved = False
        # Newton's step and then that of scoring, each with and without landing on an edge.
        for attempt in range(2 * (gained > NEAR), 4):
            H = kinds[0] if attempt > 1 else exact
            promised = _step(values, slopes, H, places, attempt % 2 == 0, step)
            if attempt == 0 and abs(promised) < CONVERGED:
                ranks = _finish(T, values, kinds[1], places, stacks)
                return iteration if ranks[0] >= 0 else -1, ranks[0], ranks[1]
            if not promised > 0 or (attempt < 2 and promised > NEAR):
                continue
            for halving in range(8):
                pair.fill(0.0)
                for a in range(p):
                    m, i, j = places[a, 0], places[a, 1], places[a, 2]
                    pair[m, i, j] = pair[m, j, i] = step[a] / 2**halving + values[m, i] * (i == j)
                new_T, new_values = T.copy(), values.copy()
                new_logdet = logdet + rebase(pair, new_T, new_values)
                evaluations += 1
                there = height(d, counts, S, new_T, new_values, turned) - rows * new_logdet
                rise = there - here + ROUNDED * (promised < ROUNDED)
                if rise > 0.01 * promised / 2**halving:
                    T, values, logdet, moved = new_T, new_values, new_logdet, True
                    gained, here = there - here, there
                    break
            if moved:
                break
        if not moved:
            break
    return -1, 0, 0


@kernel(error_model="numpy")
def _finish(T: Array, values: Array, average: Array, places: Array, stacks: Array) -> Array:
    """The two ranks, or −1 where a variance or the information is too near zero to call."""
    c, p, ranks = len(T), len(places), np.zeros(2, np.int64)
    clear = cholesky(average, 1e-6)
    for a in range(p):
        clear = clear and average[a, a] > 0.1
    # T⁻¹ = T′(TT′)⁻¹ would square its condition, so Gauss and Jordan's way is taken.
    back, rest, half = np.zeros((c, c)), T.copy(), np.empty((c, c))
    for i in range(c):
        back[i, i] = 1.0
        for m in range(2):
            ranks[m] += values[m, i] > 0
            clear = clear and not 0 < values[m, i] < 1e-7
    if not clear:
        ranks[0] = -1
        return ranks
    for j in range(c):
        pivot = j
        for i in range(j, c):
            pivot = i if abs(rest[i, j]) > abs(rest[pivot, j]) else pivot
        size = rest[pivot, j]
        for k in range(c):
            rest[pivot, k], rest[j, k] = rest[j, k], rest[pivot, k] / size
            back[pivot, k], back[j, k] = back[j, k], back[pivot, k] / size
        for i in range(c):
            multiple = rest[i, j] * (i != j)
            for k in range(c):
                rest[i, k] -= multiple * rest[j, k]
                back[i, k] -= multiple * back[j, k]
    whitened = np.zeros((p, p))
    for a in range(p):
        whitened[a, a] = 1.0
    forward(average, whitened)
    for a in range(p):
        m, i, j = places[a, 0], places[a, 1], places[a, 2]
        for k in range(p + 1):
            own = whitened[k - 1, a] if k else values[m, i] * (i == j)
            stacks[m, k, i, j] = stacks[m, k, j, i] = own
    for m in range(2):
        for k in range(p + 1):
            congruent(back, stacks[m, k], half, stacks[m, k])
    return ranks
