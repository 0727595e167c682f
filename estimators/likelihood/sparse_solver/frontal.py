"""A multifrontal factorisation, straight into the panels T and Y′ that `takahashi` reads.

Unless the factor is very dense, taking it over from a library and rearranging it costs as much
again as making it.
"""

import numpy as np

from remlbench.estimators.likelihood.sparse_solver.flat import (
    LEFT,
    NARROW,
    PLAIN,
    add_rows,
    four_rows,
    four_weights,
    invert_triangle,
    product,
)
from remlbench.estimators.likelihood.sparse_solver.symbolic import Fronts
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel


@kernel(fastmath={"contract", "reassoc", "arcp", "nsz"}, error_model="numpy")
def factorise(f: Fronts, values: Array, out: Array) -> float:
    """log|C|, or NaN if it is not positive definite. Fronts keep their upper half.

    P holds a supernode's own rows of its front, which become L₁₁′ and, if it is narrow, L₂₁′.
    """
    first, row_start, panel, indptr, place = f.first, f.row_start, f.panel, f.indptr, f.place
    relative, widest, logdet, pivots = f.relative, np.max(first[1:] - first[:-1]), 0.0, 1.0
    parent, offsets, is_leaf = f.parent, f.stack, f.is_leaf
    stack, update, line = (
        np.empty(f.stack_size),
        np.empty(f.widest_front**2),
        np.empty(f.widest_front),
    )
    P, F12 = np.empty(widest * f.widest_front), np.empty(widest * f.widest_front)
    for s in f.order[::-1]:
        start, up, front, leaf = np.uint64(row_start[s]), parent[s], offsets[s], is_leaf[s]
        own, w, r = first[s], first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        T, Y, size = panel[s], panel[s] + w * w, w + r
        for at in range(np.uint64(w * size)):
            P[at] = 0.0 if leaf else stack[np.uint64(front) + at]
        end = size if w <= NARROW else w
        for j in range(w):
            row = np.uint64(j * size)
            for at in range(np.uint64(indptr[own + j]), np.uint64(indptr[own + j + 1])):
                P[row + np.uint64(place[at])] += values[at]
            for at in range(np.uint64(j), np.uint64(end)):
                line[at] = -P[row + at]
            add_rows(line, j, end - j, P, j, size, j, P, j, size)
            if not line[j] < 0:
                return np.nan
            pivots, scale = -pivots * line[j], -1 / np.sqrt(-line[j])
            if not 1e-100 < pivots < 1e100:  # logarithms are dear, so they are taken seldom
                logdet, pivots = logdet + np.log(pivots), 1.0
            for at in range(np.uint64(j), np.uint64(end)):
                P[row + at] = line[at] * scale
        invert_triangle(P, size, w, line, out, T)
        if not r:
            continue
        # The parent gets L₂₁L₂₁′ less what the children left. `update` holds all of that but for
        # the `last` rows of L₂₁′, which are multiplied on the way.
        last = min(w, 4) if w <= NARROW else 0
        if last:
            for at in range(np.uint64(Y), np.uint64(Y + w * r)):
                out[at] = 0.0
            for j in range(w):
                add_rows(out, Y + j * r, r, P, j * size + w, size, w - j, out, T + j * w + j, 1)
            for at in range(np.uint64(r * r * (w > last or not leaf))):
                update[at] = 0.0
            for i in range(r * (w > last)):
                add_rows(update, i * r + i, r - i, P, w + i, size, w - last, P, w + i, size)
        else:
            for j in range(w):
                for i in range(r):
                    F12[np.uint64(j * r + i)] = P[np.uint64(j * size + w + i)]
            product(LEFT, w, w, r, out, T, F12, 0, P, 0)
            product(PLAIN, w, w, r, out, T, P, 0, out, Y)
            product(LEFT, r, w, r, F12, 0, out, Y, update, 0)
        for i in range(r * (not leaf)):
            for j in range(i, r):
                update[np.uint64(i * r + j)] -= stack[np.uint64(front + (w + i) * size + w + j)]
        above = first[up + 1] - first[up] + row_start[up + 1] - row_start[up]
        if front == offsets[up]:
            for at in range(np.uint64(front), np.uint64(front + above * above)):
                stack[at] = 0.0
        tail = (w - last) * size + w if last else 0
        z0, z1, z2, z3 = four_rows(tail, size, last)
        for i in range(r):
            row = np.uint64(offsets[up] + relative[start + np.uint64(i)] * above)
            w0, w1, w2, w3 = four_weights(P, tail + i, size, last)
            for at in range(np.uint64(i), np.uint64(r)):
                part = w0 * P[z0 + at] + w1 * P[z1 + at] + w2 * P[z2 + at] + w3 * P[z3 + at]
                if w > last or not leaf:
                    part += update[np.uint64(i * r) + at]
                stack[row + np.uint64(relative[start + at])] -= part
    return logdet + np.log(pivots)


@kernel(fastmath=True)
def solve(f: Fronts, factor: Array, x: Array) -> None:
    """x becomes C⁻¹x. For one vector, plain loops are quicker than two passes by blocks."""
    first, row_start, rows, panel = f.first, f.row_start, f.rows, f.panel
    half = np.empty(len(x))
    for s in range(len(panel) - 1):
        own, start = first[s], row_start[s]
        w, r = first[s + 1] - own, row_start[s + 1] - start
        for j in range(w):
            total, Y = 0.0, panel[s] + w * w + j * r
            for i in range(j + 1):
                total += factor[np.uint64(panel[s] + i * w + j)] * x[np.uint64(own + i)]
            half[own + j], value = total, x[own + j]
            for i in range(r):
                x[np.uint64(rows[np.uint64(start + i)])] -= factor[np.uint64(Y + i)] * value
    for s in range(len(panel) - 2, -1, -1):
        own, start = first[s], row_start[s]
        w, r = first[s + 1] - own, row_start[s + 1] - start
        for j in range(w):
            total, Y = 0.0, panel[s] + w * w + j * r
            for i in range(j, w):
                total += factor[np.uint64(panel[s] + j * w + i)] * half[np.uint64(own + i)]
            for i in range(r):
                total -= factor[np.uint64(Y + i)] * x[np.uint64(rows[np.uint64(start + i)])]
            x[own + j] = total


@kernel(fastmath=True)
def backward(f: Fronts, factor: Array, half: Array, p: int) -> Array:
    """L⁻ᵀ times p vectors, which lie flat, equation by equation."""
    first, row_start, rows, panel = f.first, f.row_start, f.rows, f.panel
    out, below, part = (
        np.empty(len(half)),
        np.empty(f.widest_front * p),
        np.empty(f.widest_front * p),
    )
    for s in range(len(panel) - 2, -1, -1):
        w, r, own = first[s + 1] - first[s], row_start[s + 1] - row_start[s], first[s] * p
        for i in range(r):
            row = rows[row_start[s] + i] * p
            for d in range(p):
                below[np.uint64(i * p + d)] = out[np.uint64(row + d)]
        product(PLAIN, w, w, p, factor, panel[s], half, own, out, own)
        product(PLAIN, w, r, p, factor, panel[s] + w * w, below, 0, part, 0)
        for i in range(w * p):
            out[np.uint64(own + i)] -= part[i]
    return out
