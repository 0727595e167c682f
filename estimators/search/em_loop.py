"""What EM and PX-EM share: the models they apply to, the expected covariance, and the loop."""

from collections.abc import Callable

from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.protocol import Unsupported
from remlbench.estimators.search.bookkeeping import Search, Stop
from remlbench.estimators.search.newton import SMALL_CHANGE
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import MatrixBlock, State

LIMIT = 5000


def require_linear(design: Design, method: str) -> None:
    for term in design.terms.values():
        if term.is_process or term.spec.structure == "factor":
            raise Unsupported(
                f"{method} has no closed-form step for the structure of '{term.name}'"
            )
        if any(block.partly_held and block.free.any() for block in term.structure.matrices):
            raise Unsupported(f"{method} cannot hold single elements of '{term.name}'")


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
