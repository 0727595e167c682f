"""A multifrontal factorisation, straight into the panels T and Y′ that `takahashi` reads.

Unless the factor is very dense, taking it over from a library and rearranging it costs as much
again as making it.
"""

import numpy as np

from remlbench.estimators.likelihood.sparse_solver.symbolic import Fronts
from remlbench.estimators.likelihood.sparse_solver.takahashi import (
    LEFT,
    PLAIN,
    invert_triangle,
    product,
)
from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel


@kernel(fastmath={"contract", "reassoc", "arcp", "nsz"}, error_model="numpy")
def factorise(f: Fronts, values: Array, out: Array) -> float:
    """log|C|, or NaN if it is not positive definite. Fronts keep their upper half."""
    first, row_start, panel, indptr, place = f.first, f.row_start, f.panel, f.indptr, f.place
    relative, widest, logdet = f.relative, np.max(first[1:] - first[:-1]), 0.0
    stack, update = np.empty(f.stack_size), np.empty(f.widest_front**2)
    U, line = np.empty(widest**2), np.empty(widest)
    F12, work = np.empty(widest * f.widest_front), np.empty(widest * f.widest_front)
    for s in f.order[::-1]:
        start, up, front, leaf = row_start[s], f.parent[s], f.stack[s], f.is_leaf[s]
        w, r = first[s + 1] - first[s], row_start[s + 1] - start
        T, Y, size = panel[s], panel[s] + w * w, w + r
        for j in range(w):
            for i in range(j, w):
                U[np.uint64(j * w + i)] = 0.0 if leaf else stack[np.uint64(front + j * size + i)]
            for i in range(r):
                own = np.uint64(front + j * size + w + i)
                F12[np.uint64(j * r + i)] = 0.0 if leaf else stack[own]
            for at in range(np.uint64(indptr[first[s] + j]), np.uint64(indptr[first[s] + j + 1])):
                if place[at] < w:
                    U[np.uint64(j * w + place[at])] += values[at]
                else:
                    F12[np.uint64(j * r + place[at] - w)] += values[at]
        for j in range(w):
            if not U[j * w + j] > 0:
                return np.nan
            logdet += np.log(U[j * w + j])
            pivot = 1 / np.sqrt(U[j * w + j])
            for i in range(j, w):
                U[np.uint64(j * w + i)] *= pivot
                line[np.uint64(i)] = U[np.uint64(j * w + i)]
            for x in range(j + 1, w):
                weight, row = line[x], np.uint64(x * w)
                for column in range(np.uint64(x), np.uint64(w)):
                    U[row + column] -= weight * line[column]
        invert_triangle(U, w, line, out, T)
        if not r:
            continue
        if w == 1:  # most are
            for i in range(r):
                out[np.uint64(Y + i)] = F12[np.uint64(i)] * out[T] ** 2
        else:
            product(LEFT, w, w, r, out, T, F12, 0, work, 0)
            product(PLAIN, w, w, r, out, T, work, 0, out, Y)
        product(LEFT, r, w, r, F12, 0, out, Y, update, 0)
        for i in range(r * (not leaf)):
            for j in range(i, r):
                update[np.uint64(i * r + j)] -= stack[np.uint64(front + (w + i) * size + w + j)]
        size = first[up + 1] - first[up] + row_start[up + 1] - row_start[up]
        if front == f.stack[up]:
            for i in range(size * size):
                stack[np.uint64(front + i)] = 0.0
        for i in range(r):
            row = f.stack[up] + relative[np.uint64(start + i)] * size
            for j in range(i, r):
                target = np.uint64(row + relative[np.uint64(start + j)])
                stack[target] -= update[np.uint64(i * r + j)]
    return logdet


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
