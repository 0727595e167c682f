"""Kernels that pass once over the blocks of R, each with the few equations that it touches."""

from typing import NamedTuple

import numpy as np

from remlbench.estimators.likelihood.sparse_solver.flat import LEFT, PLAIN, WORTH_BLAS, product
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel


class Layout(NamedTuple):
    start: Array
    """The first observation of each block."""
    offset: Array
    """Where each block's matrix lies in a flat array of patterns."""
    indptr: Array
    """The rows of W; `local` numbers each element's column within its block."""
    local: Array
    width: Array
    """The number of equations that each block touches."""
    place: Array
    """Block after block, where the lower triangle over those equations lies in C."""


@kernel
def locate(indptr: Array, indices: Array, rows: Array, columns: Array) -> Array:
    """The places of elements of a symmetric matrix in its stored lower triangle."""
    places = np.empty(len(rows), np.int32)
    for at in range(len(rows)):
        i, j = max(rows[at], columns[at]), min(rows[at], columns[at])
        low, high = indptr[j], indptr[j + 1] - 1
        while low < high:
            middle = low + (high - low) // 2
            low, high = (middle + 1, high) if indices[middle] < i else (low, middle)
        places[at] = low
    return places


@kernel
def localise(start: Array, indptr: Array, indices: Array, size: int) -> tuple[Array, Array, Array]:
    """Each element's column within its block, each block's width, and the blocks' equations."""
    local, equations = np.empty(len(indices), np.int32), np.empty(len(indices), np.int32)
    width, seen, where = (
        np.zeros(len(start) - 1, np.int64),
        np.full(size, -1),
        np.empty(size, np.int32),
    )
    used = 0
    for b in range(len(width)):
        for at in range(indptr[start[b]], indptr[start[b + 1]]):
            column = indices[at]
            if seen[column] != b:
                seen[column], where[column], equations[used] = b, width[b], column
                width[b], used = width[b] + 1, used + 1
            local[at] = where[column]
    return local, width, equations[:used]


@kernel
def triangles(width: Array, equations: Array) -> tuple[Array, Array]:
    """The rows and columns of every block's lower triangle."""
    total = np.sum(width * (width + 1) // 2)
    rows, columns, at, first = np.empty(total, np.int32), np.empty(total, np.int32), 0, 0
    for c in width:
        for i in range(c):
            for j in range(i + 1):
                rows[at], columns[at], at = equations[first + i], equations[first + j], at + 1
        first += c
    return rows, columns


@kernel(fastmath={"contract", "reassoc"})
def invert_patterns(flat: Array, sizes: Array, counts: Array) -> tuple[Array, float]:
    """R⁻¹ and log|R|; the latter is NaN unless every block is positive definite."""
    inverse, logdet, at = np.empty(len(flat)), 0.0, 0
    L, U = np.empty((sizes.max(), sizes.max())), np.empty((sizes.max(), sizes.max()))
    for k in range(len(sizes)):
        n = sizes[k]
        for i in range(n):
            for j in range(i + 1):
                total = flat[at + i * n + j]
                for x in range(j):
                    total -= L[i, x] * L[j, x]
                if j < i:
                    L[i, j] = total * L[j, j]
                elif total > 1e-14 * flat[at + i * n + i]:
                    L[i, i] = 1 / np.sqrt(total)
                    logdet += counts[k] * np.log(total)
                else:
                    return inverse, np.nan
        for j in range(n):  # row j of U is column j of L⁻¹
            U[j, j] = L[j, j]
            for i in range(j + 1, n):
                total = 0.0
                for x in range(j, i):
                    total -= L[i, np.uint64(x)] * U[j, np.uint64(x)]
                U[j, i] = total * L[i, i]
            for i in range(j + 1):
                total = 0.0
                for x in range(j, n):
                    total += U[i, np.uint64(x)] * U[j, np.uint64(x)]
                inverse[at + i * n + j] = inverse[at + j * n + i] = total
        at += n * n
    return inverse, logdet


@kernel(fastmath=True)
def sandwich(outer: Array, inner: Array, sizes: Array) -> Array:
    """outer · inner · outer, pattern by pattern."""
    out, work, at = np.empty(len(outer)), np.empty(sizes.max() ** 2), 0
    for n in sizes:
        product(PLAIN, n, n, n, outer, at, inner, at, work, 0)
        product(PLAIN, n, n, n, work, 0, outer, at, out, at)
        at += n * n
    return out


@kernel(fastmath=True)
def weigh(start: Array, offset: Array, inverse: Array, vectors: Array, p: int) -> Array:
    """R⁻¹ times p vectors, which lie flat, observation by observation."""
    out = np.empty(len(vectors))
    for b in range(len(offset)):
        n, first = start[b + 1] - start[b], start[b] * p
        if p == 1:
            for i in range(n):
                total, row = 0.0, offset[b] + i * n
                for j in range(n):
                    total += inverse[np.uint64(row + j)] * vectors[np.uint64(first + j)]
                out[np.uint64(first + i)] = total
            continue
        if n * n * p > WORTH_BLAS:
            product(PLAIN, n, n, p, inverse, offset[b], vectors, first, out, first)
            continue
        for i in range(n):
            for d in range(p):
                out[np.uint64(first + i * p + d)] = 0.0
            for j in range(n):
                scale = inverse[offset[b] + i * n + j]
                for d in range(p):
                    out[np.uint64(first + i * p + d)] += (
                        scale * vectors[np.uint64(first + j * p + d)]
                    )
    return out


@kernel(fastmath=True)
def stretch(
    start: Array, offset: Array, changes: Array, vector: Array, out: Array, column: int
) -> None:
    """Ṙ times a vector for each row of `changes`, into the columns of `out` from `column` on."""
    for b in range(len(offset)):
        n, first = start[b + 1] - start[b], start[b]
        for d in range(len(changes)):
            for i in range(n):
                total, row = 0.0, offset[b] + i * n
                for j in range(n):
                    total += changes[d, np.uint64(row + j)] * vector[np.uint64(first + j)]
                out[first + i, column + d] = total


@kernel(fastmath=True)
def outer_sums(start: Array, offset: Array, vector: Array, length: int) -> Array:
    """Σ vv′ over the blocks of each pattern."""
    out = np.zeros(length)
    for b in range(len(offset)):
        at = offset[b]
        for i in range(start[b], start[b + 1]):
            for j in range(start[b], start[b + 1]):
                out[at] += vector[i] * vector[j]
                at += 1
    return out


@kernel(fastmath=True)
def assemble(layout: Layout, inverse: Array, W: Array, C: Array) -> None:
    """Add W′R⁻¹W to C."""
    start, offset, indptr, local, width, place = layout
    T, square, used = np.empty(width.max()), np.empty((width.max(), width.max())), 0
    for b in range(len(offset)):
        c, entry = width[b], offset[b]
        for i in range(c):
            for j in range(i + 1):
                square[i, j] = 0.0
        for i in range(start[b], start[b + 1]):
            for j in range(c):
                T[j] = 0.0
            for k in range(start[b], start[b + 1]):
                weight = inverse[entry]
                for at in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
                    T[np.uint64(local[at])] += weight * W[at]
                entry += 1
            for at in range(indptr[i], indptr[i + 1]):
                row, value = np.uint64(local[at]), W[at]
                for j in range(local[at] + 1):
                    square[row, j] += value * T[j]
        for i in range(c):
            for j in range(i + 1):
                C[np.uint64(place[used])] += square[i, j]
                used += 1


@kernel(fastmath=True)
def pull_back(layout: Layout, inverse: Array, W: Array, S: Array) -> tuple[Array, Array]:
    """Σ W S W′ over the blocks of each pattern, and R⁻¹ W S at the elements of W."""
    start, offset, indptr, local, width, place = layout
    WSW, RWS, used = np.zeros(len(inverse)), np.zeros(len(W)), 0
    WS, square = np.empty(width.max()), np.empty((width.max(), width.max()))
    for b in range(len(offset)):
        c, entry = width[b], offset[b]
        for i in range(c):
            for j in range(i + 1):
                square[i, j] = square[j, i] = S[np.uint64(place[used])]
                used += 1
        for i in range(start[b], start[b + 1]):
            for j in range(c):
                WS[j] = 0.0
            for at in range(indptr[i], indptr[i + 1]):
                row, value = np.uint64(local[at]), W[at]
                for j in range(c):
                    WS[j] += value * square[row, j]
            for k in range(start[b], start[b + 1]):
                total, weight = 0.0, inverse[entry]
                for at in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
                    value = WS[np.uint64(local[at])]
                    total += value * W[at]
                    RWS[at] += weight * value
                WSW[entry] += total
                entry += 1
    return WSW, RWS


@kernel(fastmath=True)
def second_order(
    layout: Layout, inverse: Array, W: Array, S: Array, dW: Array, dR: Array
) -> tuple[Array, Array]:
    """The changes Ċᵢ, and tr(S C̈ᵢⱼ)/2, for changes dW and dR, one column for each direction.

    With T = R⁻¹W and Bᵢ = Ẇᵢ − ṘᵢT:   Ċᵢ = T′Bᵢ + Ẇᵢ′T,   C̈ᵢⱼ = Bᵢ′R⁻¹Bⱼ + Bⱼ′R⁻¹Bᵢ.
    """
    start, offset, indptr, local, width, place = layout
    p, most = dW.shape[1], np.max(start[1:] - start[:-1]) * width.max()
    changes, total, used = np.zeros((len(S), p)), np.zeros(p * p), 0
    T, square, part = np.empty(most), np.empty(width.max() ** 2), np.empty(p * p)
    B, RB, RBS = np.empty(most * p), np.empty(most * p), np.empty(most * p)
    dC = np.empty(width.max() ** 2 * p)
    for b in range(len(offset)):  # B and its products are observations × equations × directions
        c, n, first = width[b], start[b + 1] - start[b], start[b]
        for x in range(n * c):
            T[x] = 0.0
        for x in range(n * c * p):
            B[x] = 0.0
        for k in range(n):
            for at in range(indptr[first + k], indptr[first + k + 1]):
                for i in range(n):
                    T[i * c + local[at]] += inverse[offset[b] + k * n + i] * W[at]
                for d in range(p):
                    B[np.uint64((k * c + local[at]) * p + d)] += dW[at, d]
        for i in range(n):
            for k in range(n):
                entry = offset[b] + i * n + k
                for j in range(c):
                    for d in range(p):
                        B[np.uint64((i * c + j) * p + d)] -= dR[entry, d] * T[np.uint64(k * c + j)]
        product(LEFT, c, n, c * p, T, 0, B, 0, dC, 0)
        for k in range(n):
            for at in range(indptr[first + k], indptr[first + k + 1]):
                for j in range(local[at] + 1):
                    for d in range(p):
                        dC[np.uint64((local[at] * c + j) * p + d)] += dW[at, d] * T[k * c + j]
        for i in range(c):
            for j in range(i + 1):
                square[i * c + j] = square[j * c + i] = S[place[used]]
                for d in range(p):
                    changes[np.uint64(place[used]), d] += dC[np.uint64((i * c + j) * p + d)]
                used += 1
        product(PLAIN, n, n, c * p, inverse, offset[b], B, 0, RB, 0)
        for i in range(n):
            product(PLAIN, c, c, p, square, 0, RB, i * c * p, RBS, i * c * p)
        product(LEFT, p, n * c, p, RBS, 0, B, 0, part, 0)
        for x in range(p * p):
            total[x] += part[x]
    return changes, total.reshape(p, p)
