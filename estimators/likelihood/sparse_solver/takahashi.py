"""Selected inversion and its tangent, supernode by supernode.

For a supernode with triangle L₁₁ and rows L₂₁ below it, write T = L₁₁⁻ᵀ and Y = L₂₁L₁₁⁻¹.
Takahashi's recurrence gives the inverse S on the front from its part S₂₂ in the parent's front:

    S₁₂ = −Y′S₂₂,   S₁₁ = TT′ − S₁₂Y

If Ḟ is the change of the front during factorisation for a change Ċ of the matrix, then with
E = T′Ḟ₁₁T and N = T′(Ḟ₁₂ − Ḟ₁₁Y′),

    tr(S Ċᵢ S Ċⱼ) = Σ over supernodes of ⟨Eᵢ, Eⱼ⟩ + 2⟨Nᵢ S₂₂, Nⱼ⟩

so second derivatives of log|C| need one tangent pass for each parameter, not for each pair.
"""

import numpy as np

from remlbench.estimators.likelihood.sparse_solver.flat import (
    LEFT,
    NARROW,
    PLAIN,
    RIGHT,
    add_rows,
    four_rows,
    invert_triangle,
    product,
)
from remlbench.estimators.likelihood.sparse_solver.symbolic import Fronts
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel


@kernel(fastmath=True)
def panels(f: Fronts, indptr: Array, indices: Array, values: Array) -> Array:
    """T and Y′ of every supernode, from the factor's columns."""
    first, row_start, rows, panel = f.first, f.row_start, f.rows, f.panel
    out = np.zeros(panel[-1])
    where, owner = np.empty(first[-1], np.int64), np.full(first[-1], -1)
    widest = np.max(first[1:] - first[:-1])
    upper, below = np.empty(widest * widest), np.empty(widest * f.widest_front)
    line = np.empty(widest)
    for s in range(len(panel) - 1):
        w, r, T = first[s + 1] - first[s], row_start[s + 1] - row_start[s], panel[s]
        begin = indptr[first[s]]
        if w == 1 and indptr[first[s] + 1] - begin == r + 1:  # one column, stored as ours is
            out[T] = 1 / values[begin]
            for i in range(1, r + 1):
                out[np.uint64(T + i)] = values[np.uint64(begin + i)] * out[T]
            continue
        for i in range(r):
            where[rows[row_start[s] + i]], owner[rows[row_start[s] + i]] = i, s
        for i in range(w * w):
            upper[i] = 0.0
        for i in range(w * r):
            below[i] = 0.0
        for j in range(w):
            for at in range(indptr[first[s] + j], indptr[first[s] + j + 1]):
                row = indices[np.uint64(at)]
                if row < first[s + 1]:
                    upper[j * w + row - first[s]] = values[at]
                elif owner[row] == s:  # the rest are zeros that the factor happens to store
                    below[j * r + where[row]] = values[at]
        invert_triangle(upper, w, w, line, out, T)
        product(PLAIN, w, w, r, out, T, below, 0, out, T + w * w)
    return out


@kernel(fastmath=True)
def forward(f: Fronts, factor: Array, right: Array, p: int) -> Array:
    """L⁻¹ times p vectors, which lie flat, equation by equation."""
    first, row_start, rows, panel = f.first, f.row_start, f.rows, f.panel
    out, update = np.zeros(len(right)), np.empty(f.widest_front * p)
    for s in range(len(panel) - 1):
        w, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        if w <= NARROW:
            own, Y = first[s] * p, panel[s] + w * w
            for j in range(w):
                add_rows(out, own + j * p, p, right, own, p, j + 1, factor, panel[s] + j, w)
            for i in range(np.uint64(w * p)):
                update[i] = -right[np.uint64(own) + i]
            for i in range(r):
                below = rows[np.uint64(row_start[s] + i)] * p
                add_rows(right, below, p, update, 0, p, w, factor, Y + i, r)
            continue
        product(LEFT, w, w, p, factor, panel[s], right, first[s] * p, out, first[s] * p)
        product(LEFT, r, w, p, factor, panel[s] + w * w, right, first[s] * p, update, 0)
        for i in range(r):
            row = rows[row_start[s] + i] * p
            for d in range(p):
                right[np.uint64(row + d)] -= update[np.uint64(i * p + d)]
    return out.reshape(first[-1], p)


@kernel(fastmath=True)
def invert(f: Fronts, factor: Array, tangents: Array, p: int) -> tuple[Array, Array]:
    """S on the pattern of the matrix, and tr(S Ċᵢ S Ċⱼ) for the p `tangents`."""
    first, row_start, panel, indptr, place = f.first, f.row_start, f.panel, f.indptr, f.place
    parent, relative, offsets, is_leaf = f.parent, f.relative, f.stack, f.is_leaf
    selected, traces, part = np.empty(len(place)), np.zeros(p * p), np.empty(p * p)
    widest = np.max(first[1:] - first[:-1])
    stack, S22 = np.empty(f.stack_size), np.empty(f.widest_front**2)
    S12, S11 = np.empty((max(p, 1) * widest + 3) * f.widest_front), np.empty(2 * widest**2)
    for s in f.order:
        w, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        T, Y, size = panel[s], panel[s] + w * w, w + r
        start, up = np.uint64(row_start[s]), parent[s] if r else s
        above = first[up + 1] - first[up] + row_start[up + 1] - row_start[up]
        is_narrow = w <= (NARROW if r <= NARROW else 4) and not p
        for i in range(np.uint64(r * (not is_narrow))):
            row, own = np.uint64(offsets[up] + relative[start + i] * above), i * np.uint64(r)
            for x in range(np.uint64(r)):
                S22[own + x] = stack[row + np.uint64(relative[start + x])]
        for j in range(0, w * is_narrow, 4):  # the same, and four rows of −S₁₂ on the way
            y0, y1, y2, y3 = four_rows(Y + j * r, r, w - j)
            for i in range(np.uint64(r)):
                row, own = np.uint64(offsets[up] + relative[start + i] * above), i * np.uint64(r)
                t0 = t1 = t2 = t3 = 0.0
                for x in range(np.uint64(r)):
                    S22[own + x] = known = stack[row + np.uint64(relative[start + x])]
                    t0, t1 = t0 + known * factor[y0 + x], t1 + known * factor[y1 + x]
                    t2, t3 = t2 + known * factor[y2 + x], t3 + known * factor[y3 + x]
                s0, s1, s2, s3 = four_rows(j * r, r, 4)
                S12[s0 + i], S12[s1 + i], S12[s2 + i], S12[s3 + i] = t0, t1, t2, t3
        if p:
            E, N = p * T, p * Y
            product(RIGHT, p, w * w, p, tangents, E, tangents, E, part, 0)
            for i in range(p * p):
                traces[i] += part[i]
            product(PLAIN, p * w, r, r, tangents, N, S22, 0, S12, 0)
            product(RIGHT, p, w * r, p, S12, 0, tangents, N, part, 0)
            for i in range(p * p):
                traces[i] += 2 * part[i]
        if not is_narrow:
            product(PLAIN, w, r, r, factor, Y, S22, 0, S12, 0)  # the negative of S₁₂
            product(RIGHT, w, w, w, factor, T, factor, T, S11, 0)
            product(RIGHT, w, r, w, S12, 0, factor, Y, S11, w * w)
        for j in range(w):
            for i in range(j + 1):
                total = 0.0
                if is_narrow:
                    for k in range(j, w):
                        total += factor[np.uint64(T + i * w + k)] * factor[np.uint64(T + j * w + k)]
                    for k in range(r):
                        total += S12[np.uint64(i * r + k)] * factor[np.uint64(Y + j * r + k)]
                else:
                    total = S11[np.uint64(i * w + j)] + S11[np.uint64((w + i) * w + j)]
                S11[np.uint64(j * w + i)] = S11[np.uint64(i * w + j)] = total
        for j in range(w):
            for at in range(np.uint64(indptr[first[s] + j]), np.uint64(indptr[first[s] + j + 1])):
                k = place[at]
                selected[at] = (
                    S11[np.uint64(j * w + k)] if k < w else -S12[np.uint64(j * r + k - w)]
                )
        if not is_leaf[s]:
            front = offsets[s]
            for j in range(w):
                for i in range(w):
                    stack[front + j * size + i] = S11[j * w + i]
                for i in range(r):
                    stack[np.uint64(front + j * size + w + i)] = -S12[np.uint64(j * r + i)]
            for i in range(r):
                row = front + (w + i) * size
                for j in range(w):
                    stack[np.uint64(row + j)] = -S12[np.uint64(j * r + i)]
                for j in range(r):
                    stack[np.uint64(row + w + j)] = S22[np.uint64(i * r + j)]
    return selected, traces.reshape(p, p)


@kernel(fastmath=True)
def tangent(f: Fronts, factor: Array, changes: Array) -> Array:
    """E and N of every supernode, for each row of `changes`. Fronts keep their upper half."""
    first, row_start, panel, indptr, place = f.first, f.row_start, f.panel, f.indptr, f.place
    relative, p = f.relative, len(changes)
    out = np.empty(p * panel[-1])
    widest = np.max(first[1:] - first[:-1])
    stack, update = np.empty(f.stack_size), np.empty(f.widest_front**2)
    F11, work = np.empty(widest**2), np.empty(widest * f.widest_front)
    F12 = np.empty(widest * f.widest_front)
    for d in range(p):
        for s in f.order[::-1]:
            start, up, front, leaf = row_start[s], f.parent[s], f.stack[s], f.is_leaf[s]
            w, r = first[s + 1] - first[s], row_start[s + 1] - start
            T, Y, size = panel[s], panel[s] + w * w, w + r
            for j in range(w):
                for i in range(j, w):
                    F11[j * w + i] = 0.0 if leaf else stack[front + j * size + i]
                for i in range(r):
                    F12[np.uint64(j * r + i)] = 0.0 if leaf else stack[front + j * size + w + i]
                for at in range(indptr[first[s] + j], indptr[first[s] + j + 1]):
                    if place[at] < w:
                        F11[j * w + place[at]] += changes[d, at]
                    else:
                        F12[j * r + place[at] - w] += changes[d, at]
                for i in range(j):
                    F11[j * w + i] = F11[i * w + j]
            product(PLAIN, w, w, w, F11, 0, factor, T, work, 0)
            product(LEFT, w, w, w, factor, T, work, 0, out, p * T + d * w * w)
            if not r:
                continue
            product(PLAIN, w, w, r, F11, 0, factor, Y, work, 0)
            for i in range(w * r):
                F12[i], work[i] = F12[i] - work[i] / 2, F12[i] - work[i]
            product(LEFT, w, w, r, factor, T, work, 0, out, p * Y + d * w * r)
            product(LEFT, r, w, r, F12, 0, factor, Y, update, 0)
            for i in range(r):
                for j in range(i, r):
                    inherited = 0.0 if leaf else stack[np.uint64(front + (w + i) * size + w + j)]
                    change = update[np.uint64(i * r + j)] + update[np.uint64(j * r + i)]
                    update[np.uint64(i * r + j)] = inherited - change
            size = first[up + 1] - first[up] + row_start[up + 1] - row_start[up]
            if front == f.stack[up]:
                for i in range(size * size):
                    stack[np.uint64(front + i)] = 0.0
            for i in range(r):
                row = f.stack[up] + relative[start + i] * size
                for j in range(i, r):
                    target = np.uint64(row + relative[np.uint64(start + j)])
                    stack[target] += update[np.uint64(i * r + j)]
    return out
