"""What EM and PX-EM share: the models they apply to, the expected covariance, and the loop."""

from collections.abc import Callable

import numpy as np

from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.protocol import Unsupported
from remlbench.estimators.search.bookkeeping import Search, Stop
from remlbench.estimators.search.newton import SMALL_CHANGE
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import MatrixBlock, State
from remlbench.model.structures.structure import Covariances
from remlbench.model.structures.values import Given, assign
from remlbench.model.terms.bound import BoundTerm

LIMIT = 5000


def require_linear(design: Design, method: str) -> None:
    for term in design.terms.values():
        if (term.is_process and not _in_classes(term)) or term.spec.structure == "factor":
            raise Unsupported(
                f"{method} has no closed-form step for the structure of '{term.name}'"
            )
        if any(block.partly_held and block.free.any() for block in term.structure.matrices):
            raise Unsupported(f"{method} cannot hold single elements of '{term.name}'")


def _in_classes(term: BoundTerm) -> bool:
    """Whether it is a residual of independent errors, with a free variance for each class."""
    stepped = term.by_row and term.spec.variance and term.spec.variance.form == "step"
    apart = all(block.size == 1 for block in term.structure.matrices)
    return bool(stepped and apart and not term.spec.hold)


def expected_term(term: BoundTerm, found: Covariances, weights: Array) -> State:
    """The E and M steps for a term, from ∂ log L / ∂ its entries."""
    structure = term.structure
    if not term.is_process:
        parts = zip(structure.matrices, found.values, found.pull(weights), strict=True)
        return [expected_covariance(*part, term.n_levels) for part in parts]
    own = found.pairs.i == found.pairs.j
    point, variance, slope = found.pairs.i[own], found.entries[own], weights[own]
    counts = np.bincount(term.effects[:, 0])[point]
    squares = counts * variance + 2 * variance**2 * slope
    functions = []
    for row, shape in enumerate(structure.shapes):
        mine = term.points.row[point] == row
        step = shape.step_of(term.points.over[point[mine]])
        mean = np.bincount(step, squares[mine]) / np.bincount(step, counts[mine])
        functions.append(shape.weights(mean ** (1 / shape.power)))
    return assign(structure, Given(weights=functions), None)


def expected_covariance(block: MatrixBlock, K: Array, gradient: Array, levels: int) -> Array:
    """E[u′A⁻¹u | y] / levels, which is K + 2 K (∂ log L / ∂K) K / levels."""
    if block.partly_held:
        return K
    change = K @ gradient @ K
    return K + (change + change.T) / levels


def repeat(search: Search, update: Callable[[Point], State]) -> None:
    """Until log L is constant to the sixth decimal, which may be well short of the maximum."""
    point = search.begin(search.start())
    while search.another():
        found = search.evaluate(update(point))
        if found is None:
            raise Stop("stalled", "the residual covariance has become singular")
        search.advance(found)
        if found.loglik - point.loglik < SMALL_CHANGE:
            return
        point = found
