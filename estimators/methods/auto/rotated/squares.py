"""`Rows.squares` in one loop, for rotations so small that NumPy's calls would be the main cost."""

import numpy as np

from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel


@kernel(fastmath=True)
def squares(
    y: Array,
    fixed: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    turn: Array,
    group: Array,
    out: Array,
) -> None:
    """Into zeros. `fixed` is X₀′, F′ comes in compressed rows, and each rotated row has a `group`.

    If `out` has one group more, that takes what is left of the whole sums of squares.
    """
    c, subjects = out.shape[1], fixed.shape[1]
    Y, sums, rows = np.empty((c, subjects)), np.zeros((c, turn.shape[1])), np.zeros((c, len(turn)))
    for t in range(c):
        for i in range(subjects):
            Y[t, i] = y[i * c + t]
        for k in range(len(fixed)):
            effect = 0.0
            for i in range(subjects):
                effect += fixed[k, i] * Y[t, i]
            for i in range(subjects):
                Y[t, i] -= fixed[k, i] * effect
        for j in range(turn.shape[1]):
            for at in range(indptr[j], indptr[j + 1]):
                sums[t, j] += data[at] * Y[t, indices[at]]
        for r in range(len(turn)):
            total = 0.0
            for j in range(turn.shape[1]):
                total += turn[r, j] * sums[t, j]
            rows[t, r] = total
    for t in range(c):
        for u in range(c):
            rest = 0.0
            for i in range(subjects):
                rest += Y[t, i] * Y[u, i]
            for r in range(len(turn)):
                out[group[r], t, u] += rows[t, r] * rows[u, r]
                rest -= rows[t, r] * rows[u, r]
            if len(out) > group[-1] + 1:
                out[-1, t, u] = rest
