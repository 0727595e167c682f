"""Rao's minimum norm quadratic unbiased estimator, for covariances that are linear in θ.

With P made from the weights θ₀, it solves Σⱼ tr(P Vᵢ P Vⱼ) θⱼ = y′P Vᵢ P y. That is one step of
Fisher's scoring from θ₀, with no limit on where it lands.
"""

import numpy as np

from remlbench.estimators.inference.solutions import solutions_at
from remlbench.estimators.inference.standard_errors import FAINT, SINGULAR
from remlbench.estimators.likelihood.products import products_for
from remlbench.estimators.likelihood.scales import Covariances
from remlbench.estimators.protocol import Answer, Problem, Unsupported
from remlbench.estimators.starts.choice import starting_state, with_held
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import MatrixBlock, State


def minque(problem: Problem) -> Answer:
    design, metrics = problem.design, problem.moments.metrics
    blocks = _linear_blocks(design)
    weights = _weights(problem)
    point = problem.likelihood.at(weights, reduced=False)
    if point is None:
        raise Unsupported("MINQUE needs weights that make V positive definite; give a 'start'")
    charts = [
        Covariances(block.free & block.informed, value, metric)
        for block, value, metric in zip(blocks, weights, metrics, strict=True)
    ]
    tangents = [own.tangents(own.start) * own.units[:, None, None] for own in charts]
    information = point.expected_information(tangents)
    scale = np.sqrt(np.maximum(information.diagonal(), FAINT))
    if np.linalg.eigvalsh(information / scale / scale[:, None]).min(initial=1) < SINGULAR**0.7:
        raise Unsupported("the records cannot tell the model's covariances apart")
    inverse = np.linalg.inv(information)
    steps = np.split(inverse @ point.gradient(tangents), np.cumsum([len(t) for t in tangents])[:-1])
    state = [v + np.tensordot(s, t, 1) for v, s, t in zip(weights, steps, tangents, strict=True)]

    stack = design.report.values(state, tangents)
    slopes = inverse @ stack[1:]
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(
            (slopes * (_score_covariances(problem, weights, state, tangents) @ slopes)).sum(0)
        )
    errors[~(errors > 0)] = np.nan
    estimates, se = (dict(zip(design.labels, x.tolist(), strict=True)) for x in (stack[0], errors))
    return Answer(estimates, se, iterations=0, evaluations=1)


def _linear_blocks(design: Design) -> list[MatrixBlock]:
    for term in design.terms.values():
        if term.is_process or any(b.rank < b.size for b in term.structure.matrices):
            raise Unsupported(
                f"MINQUE needs covariances that are linear in the parameters, and '{term.name}' "
                "has a function, factors or a reduced rank"
            )
    return [block for term in design.terms.values() for block in term.structure.matrices]


def _weights(problem: Problem) -> State:
    """By default the residual alone. A trait's own scale then cancels, so it may come from y."""
    design, moments = problem.design, problem.moments
    if problem.start != "default":
        return starting_state(moments, problem.start, problem.seed)
    residual = design.terms["residual"]
    variances = np.repeat(moments.variances, len(residual.rows) // len(design.traits))
    return with_held(
        design,
        [
            np.diag(variances[block.index]) if term.is_residual else np.zeros((block.size,) * 2)
            for term in design.terms.values()
            for block in term.structure.matrices
        ],
    )


def _score_covariances(
    problem: Problem, weights: State, state: State, tangents: list[Array]
) -> Array:
    """½ tr(Qᵢ V Qⱼ V) with Qᵢ = P Vᵢ P, estimated from the records as ½ y′Qᵢ V̂ Qⱼ y."""
    design = problem.design
    products = products_for(design)
    solved = solutions_at(design, problem.least_squares[1], problem.moments.metrics, weights)
    each = zip(design.terms.values(), products.pairs, strict=True)
    found = [term.structure.at(term.values(state), pairs) for term, pairs in each]
    changes = [
        products.of_term(t, own.push(tangents[place]), solved.Py)
        for t, (own, place) in enumerate(zip(found, design.slices.values(), strict=True))
    ]
    Qy = solved.project(np.hstack(changes))
    return Qy.T @ products.times([own.entries for own in found], Qy) / 2
