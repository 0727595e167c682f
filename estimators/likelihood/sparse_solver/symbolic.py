"""The shape of a sparse Cholesky factor: its elimination tree, counts and supernodes.

A supernode is a run of columns with nearly the same rows below it. Its *front* is the dense
square over those columns and rows, and the rows of a child all lie in its parent's front.
"""

from typing import NamedTuple

import numpy as np

from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel

WIDEST = 192


class Fronts(NamedTuple):
    first: Array
    """The first column of each supernode, and one past the last."""
    row_start: Array
    rows: Array
    """The rows below each supernode; `relative` is their place in the parent's front."""
    relative: Array
    parent: Array
    order: Array
    """Parents before children, and the largest child last, so that it can take over the
    parent's place on the `stack` of fronts."""
    stack: Array
    is_leaf: Array
    panel: Array
    """Where each supernode's columns are stored: its triangle, then the rows below."""
    indptr: Array
    place: Array
    """The row within its front of each element of the matrix."""
    stack_size: int
    widest_front: int


@kernel
def postordered(indptr: Array, indices: Array, order: Array) -> tuple[Array, Array]:
    """An equivalent ordering in which every subtree is contiguous, and its elimination tree."""
    n = len(order)
    position = np.empty(n, np.int64)
    for j in range(n):
        position[order[j]] = j
    parent, ancestor = np.full(n, -1), np.full(n, -1)
    for j in range(n):
        for at in range(indptr[order[j]], indptr[order[j] + 1]):
            i = position[indices[at]]
            while i != -1 and i < j:
                above, ancestor[i] = ancestor[i], j
                if above == -1:
                    parent[i] = j
                i = above
    size, largest = np.ones(n, np.int64), np.full(n, -1)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
            if largest[parent[j]] < 0 or size[j] >= size[largest[parent[j]]]:
                largest[parent[j]] = j
    new, free, top = np.empty(n, np.int64), np.empty(n, np.int64), n - 1
    for j in range(n - 1, -1, -1):
        up = parent[j]
        if up < 0:
            new[j], top = top, top - size[j]
        elif largest[up] == j:
            new[j] = new[up] - 1
        else:
            new[j], free[up] = free[up], free[up] - size[j]
        free[j] = new[j] - 1 - (size[largest[j]] if largest[j] >= 0 else 0)
    reordered, tree = np.empty(n, np.int64), np.empty(n, np.int64)
    for j in range(n):
        reordered[new[j]] = order[j]
        tree[new[j]] = new[parent[j]] if parent[j] >= 0 else -1
    return reordered, tree


@kernel
def lower_triangle(indptr: Array, indices: Array, order: Array) -> tuple[Array, Array]:
    """The reordered lower triangle of a symmetric pattern, by columns with sorted rows."""
    n = len(order)
    position, start = np.empty(n, np.int64), np.zeros(n + 1, np.int32)
    for j in range(n):
        position[order[j]] = j
    for j in range(n):
        start[j + 1] = start[j]
        for at in range(indptr[order[j]], indptr[order[j] + 1]):
            start[j + 1] += position[indices[at]] >= j
    rows, free = np.empty(start[n], np.int32), start.copy()
    for i in range(n):
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            j = position[indices[at]]
            if j <= i:
                rows[free[j]] = i
                free[j] += 1
    return start, rows


@kernel
def column_counts(indptr: Array, indices: Array, parent: Array) -> Array:
    """The elements in each column of the factor, without forming it.

    Row i of the factor is a subtree. It adds one at each of its elements in the matrix, and
    takes one away where two of their paths meet and above its root; counts are subtree sums.
    """
    n = len(parent)
    counts, previous, link = np.zeros(n, np.int64), np.full(n, -1), np.arange(n)
    for j in range(n):
        for at in range(indptr[j], indptr[j + 1]):
            counts[j] += 1
            meet, previous[indices[at]] = previous[indices[at]], j
            if meet >= 0:
                while link[meet] != meet:
                    link[meet] = link[link[meet]]
                    meet = link[meet]
                counts[meet] -= 1
        if parent[j] >= 0:
            link[j] = parent[j]
            counts[parent[j]] += counts[j] - 1
    return counts


@kernel
def _runs(parent: Array, counts: Array) -> Array:
    """Join a column to the run before it while that stores few zeros."""
    n = len(parent)
    first, found, width, filled = np.empty(n + 1, np.int64), 0, 0, 0
    for j in range(n):
        stored = (width + 1) * counts[j] + width * (width + 1) // 2
        share = 0.6 if width < 4 else 0.85
        if j > 0 and parent[j - 1] == j and width < WIDEST and filled + counts[j] >= share * stored:
            width, filled = width + 1, filled + counts[j]
        else:
            first[found], found, width, filled = j, found + 1, 1, counts[j]
    first[found] = n
    return first[: found + 1]


@kernel
def _rows(
    indptr: Array, indices: Array, first: Array, parent: Array, row_start: Array
) -> tuple[Array, Array, Array]:
    """Each supernode's rows, their places in its parent, and the places of the matrix's."""
    total, n = len(parent), first[-1]
    rows, relative = np.empty(row_start[-1], np.int32), np.empty(row_start[-1], np.int32)
    place, where = np.empty(len(indices), np.int32), np.empty(n, np.int32)
    child, sibling, seen = np.full(total, -1), np.full(total, -1), np.full(n, -1)
    for s in range(total):
        end, free = first[s + 1], row_start[s]
        for at in range(indptr[first[s]], indptr[end]):
            if indices[at] >= end and seen[indices[at]] != s:
                seen[indices[at]], rows[free], free = s, indices[at], free + 1
        c = child[s]
        while c >= 0:
            for at in range(row_start[c], row_start[c + 1]):
                if rows[at] >= end and seen[rows[at]] != s:
                    seen[rows[at]], rows[free], free = s, rows[at], free + 1
            c = sibling[c]
        rows[row_start[s] : free].sort()
        for j in range(first[s], end):
            where[j] = j - first[s]
        for at in range(row_start[s], free):
            where[rows[at]] = end - first[s] + at - row_start[s]
        for at in range(indptr[first[s]], indptr[end]):
            place[at] = where[indices[at]]
        c = child[s]
        while c >= 0:
            for at in range(row_start[c], row_start[c + 1]):
                relative[at] = where[rows[at]]
            c = sibling[c]
        if parent[s] >= 0:
            sibling[s], child[parent[s]] = child[parent[s]], s
    return rows, relative, place


@kernel
def _schedule(parent: Array, area: Array) -> tuple[Array, Array]:
    """A depth-first order that visits the largest child last, and each front's offset."""
    total = len(parent)
    size, largest = np.ones(total, np.int64), np.full(total, -1)
    for s in range(total):
        if parent[s] >= 0:
            size[parent[s]] += size[s]
            if largest[parent[s]] < 0 or size[s] >= size[largest[parent[s]]]:
                largest[parent[s]] = s
    order, stack = np.empty(total, np.int64), np.zeros(total, np.int64)
    turn, free, top = np.empty(total, np.int64), np.empty(total, np.int64), 0
    for s in range(total - 1, -1, -1):
        up = parent[s]
        if up < 0:
            turn[s], top = top, top + size[s]
        elif largest[up] == s:
            turn[s], stack[s] = turn[up] + size[up] - size[s], stack[up]
        else:
            turn[s], free[up], stack[s] = free[up], free[up] + size[s], stack[up] + area[up]
        order[turn[s]], free[s] = s, turn[s] + 1
    return order, stack


def fronts(indptr: Array, indices: Array, tree: Array, counts: Array) -> Fronts:
    first = _runs(tree, counts)
    width, last = np.diff(first), first[1:] - 1
    below = counts[last] - 1
    parent = np.append(np.repeat(np.arange(len(width)), width), -1)[tree[last]]
    row_start = np.append(0, np.cumsum(below))
    rows, relative, place = _rows(indptr, indices, first, parent, row_start)
    area = (width + below) ** 2
    order, stack = _schedule(parent, area)
    is_leaf = np.bincount(parent + 1, minlength=len(parent) + 1)[1:] == 0
    panel = np.append(0, np.cumsum(width * (width + below)))
    sizes = int((stack + area).max()), int((width + below).max())
    return Fronts(
        first,
        row_start,
        rows,
        relative,
        parent,
        order,
        stack,
        is_leaf,
        panel,
        indptr,
        place,
        *sizes,
    )
