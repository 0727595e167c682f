"""Dense algebra on small matrices, which lie row by row in flat arrays.

Each is given as an array and an offset, because making a view would cost more than the arithmetic.
Indices are unsigned, which spares the test for a negative one.
"""

from typing import Any

import numpy as np

from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel

WORTH_BLAS = 400
NARROW = 12
"""The most columns of a supernode for which loops, four rows at a time, stand in for BLAS."""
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
def add_rows(
    C: Array, c: int, n: int, B: Array, b: int, down: int, k: int, A: Array, a: int, step: int
) -> None:
    """To n elements of C, add k rows of B that are `down` apart, with weights `step` apart in A."""
    for x in range(0, k, 4):
        w0, w1, w2, w3 = four_weights(A, a + x * step, step, k - x)
        b0, b1, b2, b3 = four_rows(b + x * down, down, k - x)
        for j in range(np.uint64(n)):
            C[np.uint64(c) + j] += w0 * B[b0 + j] + w1 * B[b1 + j] + w2 * B[b2 + j] + w3 * B[b3 + j]


@kernel
def four_rows(first: int, down: int, k: int) -> tuple[Any, Any, Any, Any]:
    """Where they begin. If there are only k, the first stands in for the others."""
    return (
        np.uint64(first),
        np.uint64(first + down * (k > 1)),
        np.uint64(first + 2 * down * (k > 2)),
        np.uint64(first + 3 * down * (k > 3)),
    )


@kernel
def four_weights(A: Array, first: int, step: int, k: int) -> tuple[float, float, float, float]:
    """If there are only k, the others are zero."""
    a0, a1, a2, a3 = four_rows(first, step, k)
    return A[a0] * (k > 0), A[a1] * (k > 1), A[a2] * (k > 2), A[a3] * (k > 3)


@kernel(fastmath=True, inline="always")
def invert_triangle(upper: Array, down: int, w: int, line: Array, out: Array, T: int) -> None:
    """Into `out` from T on. Each row is made in `line`, so that the sums vectorise."""
    for i in range(w - 1, -1, -1):
        for j in range(np.uint64(w)):
            line[j] = 0.0
        for x in range(i + 1, w, 4):
            add_rows(line, x, w - x, out, T + x * w + x, w, min(w - x, 4), upper, i * down + x, 1)
        line[i], pivot = -1.0, -1 / upper[i * down + i]
        for j in range(np.uint64(w)):
            out[np.uint64(T + i * w) + j] = line[j] * pivot
