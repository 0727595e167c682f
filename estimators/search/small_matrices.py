"""Small dense matrices in plain loops, which compile far faster than calls to LAPACK."""

import numpy as np

from remlbench.model.jet import Array
from remlbench.model.runtime.compiled import kernel


@kernel(error_model="numpy")
def dot(a: Array, b: Array) -> float:
    """Over the length of the first."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel(error_model="numpy")
def cholesky(A: Array, least: float) -> bool:
    """In place, in the lower triangle. False if a pivot is below `least` of its diagonal."""
    for j in range(len(A)):
        for i in range(j, len(A)):
            rest = A[i, j]
            for k in range(j):
                rest -= A[i, k] * A[j, k]
            if i > j:
                A[i, j] = rest / A[j, j]
            elif rest > least * A[j, j] and rest > 0:
                A[j, j] = np.sqrt(rest)
            else:
                return False
    return True


@kernel(error_model="numpy")
def forward(L: Array, B: Array) -> None:
    """B becomes L⁻¹B."""
    for i in range(len(L)):
        for j in range(B.shape[1]):
            for k in range(i):
                B[i, j] -= L[i, k] * B[k, j]
            B[i, j] /= L[i, i]


@kernel(error_model="numpy")
def congruent(T: Array, S: Array, half: Array, out: Array) -> None:
    """out = T S T′, for a symmetric S. `half` is working space, and `out` may be S."""
    c = len(T)
    for i in range(c):
        for j in range(c):
            total = 0.0
            for k in range(c):
                total += T[i, k] * S[j, k]
            half[i, j] = total
    for i in range(c):
        for j in range(i + 1):
            total = 0.0
            for k in range(c):
                total += half[i, k] * T[j, k]
            out[i, j] = out[j, i] = total


@kernel(error_model="numpy")
def diagonalise(S: Array, T: Array) -> None:
    """Jacobi's rotations make S diagonal, and turn the rows of T with it."""
    c = len(S)
    for _ in range(30):
        turned = False
        for i in range(c):
            for j in range(i):
                if abs(S[i, j]) <= 1e-17 * (abs(S[i, i]) + abs(S[j, j])) + 1e-20:
                    continue
                turned, half = True, (S[i, i] - S[j, j]) / (2 * S[i, j])
                tangent = np.copysign(1.0, half) / (abs(half) + np.sqrt(half * half + 1))
                cos = 1 / np.sqrt(tangent * tangent + 1)
                sin = tangent * cos
                for k in range(c):
                    S[i, k], S[j, k] = cos * S[i, k] + sin * S[j, k], cos * S[j, k] - sin * S[i, k]
                    T[i, k], T[j, k] = cos * T[i, k] + sin * T[j, k], cos * T[j, k] - sin * T[i, k]
                for k in range(c):
                    S[k, i], S[k, j] = cos * S[k, i] + sin * S[k, j], cos * S[k, j] - sin * S[k, i]
                S[i, j] = S[j, i] = 0.0
        if not turned:
            return
