"""Planned starts for a matrix of reduced rank, or with a factor structure."""

from collections.abc import Iterator

import numpy as np

from remlbench.estimators.methods.auto.ascent import SAME, Ascent
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.optimality.subproblem import Subproblem
from remlbench.estimators.starts.choice import replaced
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State, truncated
from remlbench.model.terms.bound import BoundTerm

WITHIN_REACH = 3.0
"""Another peak of the quadratic model is climbed if it is predicted to be this close in log L."""


def other_components(search: Search, best: Ascent) -> Iterator[State]:
    """A reduced rank or a factor may have settled on the wrong directions.

    Other directions are tried on the quadratic model, which costs no likelihood, and only those
    that lead to a peak of their own are handed on.
    """
    model, space = best.model, best.space
    if model is None or len(space.held):
        return
    first_blocks = {term: term.structure.matrices[0] for term in search.design.terms.values()}
    reduced = [term for term, b in first_blocks.items() if b.rank < b.size and not b.partly_held]
    if not reduced:
        return
    # A simulated gradient is rough, but it often shows that the full equations are needless.
    rough = best.curvature.age is not None
    if rough and not any(_rivals(search, best, reduced, model.g, 4 * WITHIN_REACH)):
        return
    try:
        gradient = best.point.complete.gradient(space.tangents)
    except InputError:  # the full equations do not fit in memory
        return
    for state, is_peak in _rivals(search, best, reduced, gradient, WITHIN_REACH):
        point = search.evaluate(state) if is_peak else None
        if not is_peak or (point and point.loglik > best.point.loglik - 2 * WITHIN_REACH):
            yield state


def _rivals(
    search: Search, best: Ascent, terms: list[BoundTerm], gradient: Array, reach: float
) -> Iterator[tuple[State, bool]]:
    """Starts, and whether each is a peak of the quadratic model or one where that is no guide."""
    assert best.model
    space, H, peaks = best.space, best.model.H, [best.x]
    model = Subproblem(space, best.x, gradient, H, best.model.radius)
    for term in terms:
        if term.spec.structure == "factor":
            starts = *_dominated(search, best, term), *_released(search, best, term, gradient)
            yield from ((state, False) for state in starts)
            continue
        for state in _swapped(search, best, term, gradient):
            if _faint(best, term):
                yield state, False
                continue
            x = model.climb(space.coordinates(state))
            if min((x - peak) @ H @ (x - peak) for peak in peaks) > SAME and model.gain(x) > -reach:
                peaks.append(x)
                yield space.state(x), True


def _faint(best: Ascent, term: BoundTerm) -> bool:
    """Whether the whole term is worth little log L, so that noise decides its directions."""
    assert best.model
    own = best.space.slices[term.place.start]
    return bool(0 < best.x[own] @ best.model.H[own, own] @ best.x[own] / 2 < 4 * WITHIN_REACH)


def _swapped(search: Search, best: Ascent, term: BoundTerm, gradient: Array) -> Iterator[State]:
    """The last component, exchanged for each of the two most promising of those left out."""
    cone = next(cone for cone in best.space.cones if cone.block == term.place.start)
    values, vectors = cone.spectrum(best.x)
    last, rest = vectors[:, cone.rank - 1], vectors[:, cone.rank :]
    for direction in np.linalg.eigh(rest.T @ cone.matrix(gradient) @ rest)[1].T[::-1][:2]:
        column, x = rest @ direction, best.x.copy()
        change = values[cone.rank - 1] * (np.outer(column, column) - np.outer(last, last))
        x[cone.where] += cone.flat @ change.ravel()
        yield replaced(best.point.state, {cone.block: best.space.state(x)[cone.block]})


def _dominated(search: Search, best: Ascent, term: BoundTerm) -> Iterator[State]:
    """For each trait, the Heywood case in which one factor is that trait."""
    b, blocks = search.design.slices[term.name].start, term.structure.matrices
    total = term.structure.matrix(term.values(best.point.state)) + 0.01 * search.metrics[b]
    for i in range(len(total)):
        common = np.outer(total[i], total[i]) / total[i, i]
        common += truncated(total - common, np.diag(total.diagonal()), blocks[0].rank - 1) / 2
        specific = np.maximum((total - common).diagonal(), 1e-3 * total.diagonal())
        own = {b + 1 + j: v[None, None] for j, v in enumerate(specific) if blocks[1 + j].count}
        yield replaced(best.point.state, {b: common, **own})


def _released(search: Search, best: Ascent, term: BoundTerm, gradient: Array) -> Iterator[State]:
    """The last factor hands its variances to the specific ones, and takes the direction in which
    log L most wants another."""
    b, blocks = search.design.slices[term.name].start, term.structure.matrices
    state, cone = best.point.state, next(cone for cone in best.space.cones if cone.block == b)
    slopes, directions = np.linalg.eigh(cone.matrix(gradient))
    if slopes[-1] < 0.01:  # the number of factors holds nothing back
        return
    values, vectors = cone.spectrum(best.x)
    last, new = (
        np.tensordot(cone.flat @ np.outer(v, v).ravel(), best.space.tangents[b], 1)
        for v in (vectors[:, cone.rank - 1], directions[:, -1])
    )
    last *= values[cone.rank - 1]
    own = {k: state[k] + v for k, v in enumerate(last.diagonal(), b + 1) if blocks[k - b].count}
    yield replaced(state, {b: state[b] - last + 0.1 * new, **own})
