"""Whether a point is a maximum, on an edge too, whichever algorithm found it."""

import numpy as np

from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.optimality.curvature import Curvature
from remlbench.estimators.search.optimality.space import Space
from remlbench.estimators.search.optimality.subproblem import RADIUS, Subproblem


def remaining_gain(search: Search) -> float:
    """How much higher log L is predicted to be at the maximum than at the search's point."""
    space, point = Space(search.design, search.metrics, 0.0), search.point
    x = space.coordinates(point.state)
    g, H, _ = Curvature(space).at(point, x, np.inf)
    model = Subproblem(space, x, g, H, RADIUS)
    return model.gain(model.solve())
