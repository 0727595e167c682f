"""The EM algorithm (Dempster et al. 1977), with every level's effects as the missing data."""

from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.protocol import Answer, Problem, Unsupported
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.em_loop import LIMIT, expected_term, repeat, require_linear
from remlbench.model.structures.parameters import MatrixBlock, State


def em(problem: Problem) -> Answer:
    require_linear(problem.design, "EM")
    if any(isinstance(b, MatrixBlock) and b.rank < b.size for b in problem.design.blocks):
        raise Unsupported("EM cannot turn a matrix of reduced rank; use pxem")
    return Search(problem, LIMIT).run(lambda search: repeat(search, _update))


def _update(point: Point) -> State:
    each = zip(
        point.likelihood.design.terms.values(), point.covariances, point.weights, strict=True
    )
    return [value for parts in each for value in expected_term(*parts)]
