"""The Monte Carlo error of a fit to few records, where log L may be far flatter than it seems.

The estimates move by J⁻¹ times the noise in the gradient, where J is the gradient's own slope.
With many records J, the variance of one sample's gradient and the average information are all
alike, which leaves the standard error over √samples. With few, J has to be measured.
"""

import numpy as np

from remlbench.estimators.inference.edges import edges_at
from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.search.optimality.space import Space
from remlbench.estimators.starts.moments import Moments
from remlbench.model.jet import Array

FEW_RECORDS = 50
"""For each parameter."""
STEP = 1e-3
"""Of a standard error, in the differences of the gradient."""
FLATTEST = 0.05
"""The least share of the average information that J is taken to have."""


def inflation(point: Point, space: Space, moments: Moments) -> dict[str, float]:
    """The error of each label over that of the simple rule. It is empty where the rule stands,
    which includes the edges and reduced ranks, since the estimates cannot move freely there."""
    design, tangents = space.design, space.tangents
    bound = len(space.held) or any(cone.rank < cone.size for cone in space.cones)
    if bound or not 0 < design.freedom < FEW_RECORDS * space.size:
        return {}
    values, vectors = np.linalg.eigh(point.average_information(tangents))
    if values[0] < 1e-9 * values[-1] or edges_at(design, point.state, moments.metrics).names:
        return {}
    units, x, here = (
        vectors / np.sqrt(values),
        space.coordinates(point.state),
        point.gradient(tangents),
    )

    def slope(unit: Array) -> Array:
        near = point.likelihood.at(space.state(x + STEP * unit))
        assert near is not None
        return (here - near.gradient(tangents)) @ units / STEP

    J = np.array([slope(unit) for unit in units.T])
    if not np.isfinite(J).all():
        return {}
    shares, turn = np.linalg.eigh((J + J.T) / 2)
    labels = units.T @ design.report.values(point.state, tangents)[1:]
    moves = (turn / np.maximum(shares, FLATTEST)) @ turn.T @ labels
    noise = units.T @ point.expected_information(tangents) @ units
    with np.errstate(all="ignore"):
        ratios = np.sqrt((moves * (noise @ moves)).sum(axis=0) / (labels**2).sum(axis=0))
    return {k: r for k, r in zip(design.labels, ratios.tolist(), strict=True) if np.isfinite(r)}
