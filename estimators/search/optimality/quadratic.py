"""A convex quadratic programme, by the primal active-set method."""

import numpy as np

from remlbench.model.jet import Array


def minimise(H: Array, g: Array, rows: Array, slack: Array) -> Array:
    """The d that minimises g′d + ½d′Hd subject to rows @ d + slack ≥ 0. H is positive definite."""
    scale = 1 / np.sqrt(H.diagonal())
    H, g = H * scale * scale[:, None], g * scale
    free = -np.linalg.solve(H, g)
    rows = rows * scale
    if (rows @ free + slack >= 0).all():
        return free * scale
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows, slack = rows / norms[:, None], np.maximum(slack / norms, 0.0)
    d, step = np.zeros(len(g)), free
    active: list[int] = []
    for _ in range(50 + 10 * len(g) + len(slack)):
        approach = rows @ step
        blocking = approach < -1e-13 * np.abs(step).max()
        blocking[active] = False
        reach = np.full(len(slack), np.inf)
        reach[blocking] = np.maximum(rows @ d + slack, 0.0)[blocking] / -approach[blocking]
        d = d + min(reach.min(), 1.0) * step
        if reach.min() < 1:
            active.append(int(reach.argmin()))
        else:
            multipliers = np.linalg.lstsq(rows[active].T, g + H @ d, rcond=None)[0]
            if not active or multipliers.min() >= -1e-10 * np.abs(multipliers).max():
                break
            del active[multipliers.argmin()]
        along = np.linalg.qr(rows[active].T, mode="complete")[0][:, len(active) :]
        step = -along @ np.linalg.solve(along.T @ H @ along, along.T @ (g + H @ d))
    return d * scale
