"""M′M = L D L′ for a sparse M of any rank: a column with a small pivot is left out."""

import numpy as np
from scipy import sparse

from remlbench.model.errors import InputError
from remlbench.model.runtime.compiled import kernel


class GramFactor:
    """`suspects` are the columns left out, whose pivots were below `threshold`.

    The columns flagged `first`, the levels of the largest factor, share no record and so make no
    fill among themselves. The others follow by how many columns they meet.
    """

    def __init__(
        self, matrix: sparse.csc_array, first: np.ndarray, threshold: float, max_fill: int
    ) -> None:
        gram = sparse.csc_array(matrix.T @ matrix)
        self.order = np.lexsort([np.diff(gram.indptr), ~first])
        upper = sparse.triu(gram[self.order][:, self.order], format="csc")
        starts, rows = upper.indptr.astype(np.int64), upper.indices.astype(np.int32)
        self.parent, counts = _analyse(starts, rows, max_fill)
        if counts.sum() > max_fill:
            raise InputError(
                f"the {matrix.shape[1]:,} fixed effects are too entangled: their equations need "
                f"more than {max_fill:,} entries. Combine the large crossed factors into one "
                "(herd:year), or make one of them a random term."
            )
        self.starts = np.append(0, np.cumsum(counts))
        self.rows, self.values, self.pivots = _factorise(
            starts, rows, upper.data, self.parent, self.starts, threshold
        )
        self.suspects = self.order[self.pivots == 0]

    def dependences(self) -> sparse.csc_array:
        """For each suspect, weights that give its residual on the columns eliminated before it."""
        starts, rows, values = _dependences(
            self.starts, self.rows, self.values, self.pivots, self.parent
        )
        shape = (len(self.order), len(self.suspects))
        vectors = sparse.csc_array((values, self.order[rows], starts), shape=shape)
        vectors.sort_indices()
        return vectors

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution of the normal equations with every suspect held at zero."""
        solution = np.empty(len(right))
        solution[self.order] = _solve(
            self.starts, self.rows, self.values, self.pivots, right[self.order]
        )
        return solution


@kernel
def _analyse(starts: np.ndarray, rows: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The elimination tree and the length of each column of L; stops once past `limit`."""
    p = len(starts) - 1
    parent, mark, counts = np.full(p, -1), np.full(p, -1), np.zeros(p, np.int64)
    total = 0
    for k in range(p):
        mark[k] = k
        for at in range(starts[k], starts[k + 1]):
            i = np.int64(rows[at])
            while mark[i] != k:
                if parent[i] < 0:
                    parent[i] = k
                mark[i] = k
                counts[i] += 1
                total += 1
                i = parent[i]
        if total > limit:
            break
    return parent, counts


@kernel
def _factorise(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    parent: np.ndarray,
    l_starts: np.ndarray,
    threshold: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row by row, each a sparse triangular solve. A suspect has pivot 0 and a column of zeros."""
    p = len(parent)
    l_rows, l_values = np.empty(l_starts[p], np.uint32), np.empty(l_starts[p])
    ends = l_starts[:p].copy()
    pivots, x = np.zeros(p), np.zeros(p)
    mark, reach = np.full(p, -1), np.empty(p, np.int64)
    for k in range(p):
        mark[k] = k
        top = p
        for at in range(starts[k], starts[k + 1]):
            i, length = np.int64(rows[at]), 0
            x[i] = values[at]
            while mark[i] != k:
                mark[i] = k
                reach[length] = i
                length += 1
                i = parent[i]
            for step in range(length - 1, -1, -1):
                top -= 1
                reach[top] = reach[step]
        pivot, x[k] = x[k], 0.0
        for step in range(top, p):
            j = reach[step]
            value, x[j] = x[j], 0.0
            entry = 0.0
            if pivots[j] > 0 and value != 0:
                below, weights = l_rows[l_starts[j] : ends[j]], l_values[l_starts[j] : ends[j]]
                for at in range(len(below)):
                    x[below[at]] -= weights[at] * value
                entry = value / pivots[j]
                pivot -= entry * value
            l_rows[ends[j]], l_values[ends[j]] = k, entry
            ends[j] += 1
        if pivot > threshold:
            pivots[k] = pivot
    return l_rows, l_values, pivots


@kernel
def _dependences(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, pivots: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve L′v = e_s for each suspect s; v is zero outside the subtree of s."""
    p = len(parent)
    child, sibling = np.full(p, -1), np.full(p, -1)
    for j in range(p):
        if parent[j] >= 0:
            sibling[j], child[parent[j]] = child[parent[j]], j
    v, queue = np.zeros(p), np.empty(p, np.int64)
    v_starts, v_rows, v_values = [0], [0], [0.0]
    for s in range(p):
        if pivots[s] > 0:
            continue
        queue[0], v[s], head, end = s, 1.0, 0, 1
        while head < end:
            j = child[queue[head]]
            head += 1
            while j >= 0:
                total = 0.0
                for at in range(starts[j], starts[j + 1]):
                    total -= values[at] * v[rows[at]]
                v[j], queue[end] = total, j
                end += 1
                j = sibling[j]
        for step in range(end):
            j = queue[step]
            if abs(v[j]) > 1e-14:
                v_rows.append(j)
                v_values.append(v[j])
            v[j] = 0.0
        v_starts.append(len(v_rows) - 1)
    return np.array(v_starts), np.array(v_rows)[1:], np.array(v_values)[1:]


@kernel
def _solve(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, pivots: np.ndarray, x: np.ndarray
) -> np.ndarray:
    for j in range(len(x)):
        for at in range(starts[j], starts[j + 1]):
            x[rows[at]] -= values[at] * x[j]
    for j in range(len(x) - 1, -1, -1):
        x[j] = x[j] / pivots[j] if pivots[j] > 0 else 0.0
        for at in range(starts[j], starts[j + 1]):
            x[j] -= values[at] * x[rows[at]]
    return x
