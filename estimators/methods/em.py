"""The EM algorithm (Dempster et al. 1977), with every level's effects as the missing data."""

from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.protocol import Answer, Problem, Unsupported
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.em_loop import LIMIT, expected_covariance, repeat, require_linear
from remlbench.model.structures.parameters import MatrixBlock, State


def em(problem: Problem) -> Answer:
    require_linear(problem.design, "EM")
    if any(isinstance(b, MatrixBlock) and b.rank < b.size for b in problem.design.blocks):
        raise Unsupported("EM cannot turn a matrix of reduced rank; use pxem")
    return Search(problem, LIMIT).run(lambda search: repeat(search, _update))


def _update(point: Point) -> State:
    return [
        expected_covariance(block, K, gradient, term.n_levels)
        for term in point.likelihood.design.terms.values()
        for block, K, gradient in zip(
            term.structure.matrices,
            term.values(point.state),
            term.values(point.gradients),
            strict=True,
        )
    ]
