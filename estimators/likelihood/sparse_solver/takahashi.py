"""Selected inversion and its tangent, supernode by supernode.

For a supernode with triangle L₁₁ and rows L₂₁ below it, write T = L₁₁⁻ᵀ and Y = L₂₁L₁₁⁻¹.
Takahashi's recurrence gives the inverse S on the front from its part S₂₂ in the parent's front:

    S₁₂ = −Y′S₂₂,   S₁₁ = TT′ − S₁₂Y

If Ḟ is the change of the front during factorisation for a change Ċ of the matrix, then with
E = T′Ḟ₁₁T and N = T′(Ḟ₁₂ − Ḟ₁₁Y′),

    tr(S Ċᵢ S Ċⱼ) = Σ over supernodes of ⟨Eᵢ, Eⱼ⟩ + 2⟨Nᵢ S₂₂, Nⱼ⟩

so second derivatives of log|C| need one tangent pass for each parameter, not for each pair.
Matrices here are rows in flat arrays, given as an array and an offset: most supernodes are so
small that making a view would cost more than the arithmetic.
"""

import numpy as np

from remlbench.estimators.likelihood.sparse_solver.symbolic import Fronts
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel

WORTH_BLAS = 400
PLAIN, LEFT, RIGHT = 0, 1, 2
"""Which operand of `product` is transposed."""


@kernel(fastmath=True)
def _blas(
    form: int, m: int, k: int, n: int, A: Array, a: int, B: Array, b: int, C: Array, c: int
) -> None:
    left, right, out = A[a : a + m * k], B[b : b + k * n], C[c : c + m * n].reshape(m, n)
    if form == PLAIN:
        np.dot(left.reshape(m, k), right.reshape(k, n), out)
    elif form == LEFT:
        np.dot(left.reshape(k, m).T, right.reshape(k, n), out)
    else:
        np.dot(left.reshape(m, k), right.reshape(n, k).T, out)


@kernel(fastmath=True, inline="always")
def product(
    form: int, m: int, k: int, n: int, A: Array, a: int, B: Array, b: int, C: Array, c: int
) -> None:
    """C (m × n) = AB, A′B or AB′, summing over k."""
    if m * k * n > WORTH_BLAS:
        _blas(np.int64(form), m, k, n, A, np.int64(a), B, np.int64(b), C, np.int64(c))
    else:
        down, along = (1, m) if form == LEFT else (k, 1)
        across, deep = (k, 1) if form == RIGHT else (1, n)
        for i in range(m):
            for j in range(n):
                total = 0.0
                for x in range(k):
                    left = A[np.uint64(a + i * down + x * along)]
                    total += left * B[np.uint64(b + j * across + x * deep)]
                C[np.uint64(c + i * n + j)] = total


@kernel(fastmath=True, inline="always")
def invert_triangle(upper: Array, w: int, line: Array, out: Array, T: int) -> None:
    """Into `out` from T on. Each row is made in `line`, so that the sums vectorise."""
    for i in range(w - 1, -1, -1):
        for j in range(w):
            line[np.uint64(j)] = 0.0
        for x in range(i + 1, w):
            weight, first_known = upper[i * w + x], np.uint64(T + x * w)
            for column in range(np.uint64(x), np.uint64(w)):
                line[column] -= weight * out[first_known + column]
        line[i], pivot = 1.0, 1 / upper[i * w + i]
        for j in range(w):
            out[np.uint64(T + i * w + j)] = line[np.uint64(j)] * pivot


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
        invert_triangle(upper, w, line, out, T)
        product(PLAIN, w, w, r, out, T, below, 0, out, T + w * w)
    return out


@kernel(fastmath=True)
def forward(f: Fronts, factor: Array, right: Array, p: int) -> Array:
    """L⁻¹ times p vectors, which lie flat, equation by equation."""
    first, row_start, rows, panel = f.first, f.row_start, f.rows, f.panel
    out, update = np.empty(len(right)), np.empty(f.widest_front * p)
    for s in range(len(panel) - 1):
        w, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        if w == 1:  # most are, and one loop then serves
            own = first[s] * p
            for d in range(p):
                update[d] = right[np.uint64(own + d)]
                out[np.uint64(own + d)] = factor[np.uint64(panel[s])] * update[d]
            for i in range(r):
                row, weight = (
                    rows[np.uint64(row_start[s] + i)] * p,
                    factor[np.uint64(panel[s] + 1 + i)],
                )
                for d in range(p):
                    right[np.uint64(row + d)] -= weight * update[d]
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
    S12, S11 = np.empty(max(p, 1) * widest * f.widest_front), np.empty(2 * widest**2)
    for s in f.order:
        w, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        T, Y, size = panel[s], panel[s] + w * w, w + r
        if r:
            start, up = row_start[s], parent[s]
            above = first[up + 1] - first[up] + row_start[up + 1] - row_start[up]
            for i in range(r):
                row = offsets[up] + relative[np.uint64(start + i)] * above
                for j in range(r):
                    S22[np.uint64(i * r + j)] = stack[
                        np.uint64(row + relative[np.uint64(start + j)])
                    ]
        if w == 1 and is_leaf[s] and not p:  # most are, and they hand nothing down
            corner = factor[T] ** 2
            for i in range(r):
                total = 0.0
                for j in range(r):
                    total += S22[np.uint64(i * r + j)] * factor[np.uint64(Y + j)]
                S12[i], corner = total, corner + total * factor[np.uint64(Y + i)]
            for at in range(indptr[first[s]], indptr[first[s] + 1]):
                selected[at] = -S12[place[at] - 1] if place[at] else corner
            continue
        if p:
            E, N = p * T, p * Y
            product(RIGHT, p, w * w, p, tangents, E, tangents, E, part, 0)
            for i in range(p * p):
                traces[i] += part[i]
            product(PLAIN, p * w, r, r, tangents, N, S22, 0, S12, 0)
            product(RIGHT, p, w * r, p, S12, 0, tangents, N, part, 0)
            for i in range(p * p):
                traces[i] += 2 * part[i]
        product(PLAIN, w, r, r, factor, Y, S22, 0, S12, 0)  # the negative of S₁₂
        product(RIGHT, w, w, w, factor, T, factor, T, S11, 0)
        product(RIGHT, w, r, w, S12, 0, factor, Y, S11, w * w)
        for j in range(w):
            for i in range(j + 1):
                S11[j * w + i] = S11[i * w + j] = S11[i * w + j] + S11[(w + i) * w + j]
        for j in range(w):
            for at in range(indptr[first[s] + j], indptr[first[s] + j + 1]):
                i = place[at]
                selected[at] = S11[j * w + i] if i < w else -S12[j * r + i - w]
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
