"""The parameter space: telling when moment estimates leave it, and bending them back."""

import numpy as np

ROUNDING = 1e-9


def is_outside(matrix: np.ndarray, scale: np.ndarray) -> bool:
    """Whether no covariance matrix has these elements; `scale` holds standard deviations."""
    m = matrix / np.outer(scale, scale)
    if np.isfinite(m).all():
        return bool(np.linalg.eigvalsh(m)[0] < -ROUNDING)
    v = m.diagonal()
    return bool((v < -ROUNDING).any() or (m * m > np.outer(v, v) + ROUNDING).any())


def bend(matrices: list[np.ndarray]) -> list[np.ndarray]:
    """Positive semi-definite matrices with the same total, itself mended first if need be.

    On the scale where the total is I, negative eigenvalues become zero and the total is restored.
    For two matrices this cuts the canonical heritabilities to [0, 1], whatever the units.
    """
    total = np.sum(matrices, axis=0)
    sd = np.sqrt(np.abs(total.diagonal()))
    sd[sd == 0] = 1.0
    values, vectors = np.linalg.eigh(total / np.outer(sd, sd))
    kept = values > ROUNDING
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / sd[:, None]
    colour = vectors[:, kept] * np.sqrt(values[kept]) * sd[:, None]
    clipped = [_power(whiten.T @ matrix @ whiten, 1.0) for matrix in matrices]
    restore = colour @ _power(np.sum(clipped, axis=0), -0.5)
    return [restore @ matrix @ restore.T for matrix in clipped]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of the positive part of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    positive = values > 0
    return (vectors[:, positive] * values[positive] ** exponent) @ vectors[:, positive].T
