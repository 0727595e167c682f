"""Other starts, for the models whose likelihood may have several peaks."""

from collections.abc import Iterator

import numpy as np

from remlbench.estimators.methods.auto.ascent import SAME, Ascent
from remlbench.estimators.methods.auto.draws import steepest
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.optimality.subproblem import Subproblem
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State, truncated
from remlbench.model.structures.variances import Shape
from remlbench.model.terms.bound import BoundTerm

WITHIN_REACH = 3.0
"""Another peak of the quadratic model is climbed if it is predicted to be this close in log L."""
NEAR_ZERO = 4.0
"""In standard errors."""
PEAKS_OF_A_SCAN = 3
FLAT = 6.0
"""Information below this leaves a range of a whole phenotypic variance, or e-fold rate, open."""


def _replaced(state: State, changes: dict[int, Array]) -> State:
    return [changes.get(b, value) for b, value in enumerate(state)]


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
            yield from ((state, False) for state in _dominated(search, best, term))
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
        yield _replaced(best.point.state, {cone.block: best.space.state(x)[cone.block]})


def _dominated(search: Search, best: Ascent, term: BoundTerm) -> Iterator[State]:
    """For each trait, the Heywood case in which one factor is that trait."""
    b, blocks = search.design.slices[term.name].start, term.structure.matrices
    total = term.structure.matrix(term.values(best.point.state)) + 0.01 * search.metrics[b]
    for i in range(len(total)):
        common = np.outer(total[i], total[i]) / total[i, i]
        common += truncated(total - common, np.diag(total.diagonal()), blocks[0].rank - 1) / 2
        specific = np.maximum((total - common).diagonal(), 1e-3 * total.diagonal())
        own = {b + 1 + j: v[None, None] for j, v in enumerate(specific) if blocks[1 + j].count}
        yield _replaced(best.point.state, {b: common, **own})


def other_ranges(search: Search, best: Ascent) -> Iterator[State]:
    """Two terms may have taken each other's range of correlation, or one may be on a side lobe."""
    design, default = search.design, search.problem.moments.default
    timed = sum(term.timed for term in design.terms.values())
    ends = {
        design.slices[name].stop - 1: (name, process)
        for name, term in design.terms.items()
        if (process := term.structure.process) and process.count
    }
    doubtful = bool(best.failure or best.edges().names)
    for name, term in design.terms.items():
        if term.is_process and not best.edges().ranks[name]:
            yield from _revived(search, best, name)
    for b, (name, process) in ends.items():
        if process.function.oscillates and best.edges().ranks[name]:
            yield from _scanned(search, best, name)
        if timed > 1 or doubtful:
            for own, other in ((process.slowest, "fastest"), (process.fastest, "slowest")):
                rest = {c: getattr(p, other) for c, (_, p) in ends.items()}
                if len(ends) != 2 or b == min(ends):  # the second would repeat the first
                    yield search.with_held(_replaced(default, rest | {b: own}))


def _revived(search: Search, best: Ascent, name: str) -> Iterator[State]:
    """A process without variance has no say in its other parameters, yet under some of them
    log L might rise with the variance. The gradient tells, at no cost in likelihood."""
    slope, functions = steepest(search, best.point, name, 150, np.random.default_rng(0))
    if slope > 0:
        b = search.design.slices[name].start
        little = 0.01 * search.problem.moments.default[b]
        yield search.with_held(_replaced(best.point.state, {b: little, **functions}))


def _scanned(search: Search, best: Ascent, name: str) -> Iterator[State]:
    """The highest peaks of log L along the process's ladder of starts, but for the one found."""
    own, structure = search.design.slices[name], search.design.terms[name].structure
    assert structure.process
    state = best.point.state
    ladder = sorted(structure.process.starts, key=tuple)
    states = [search.with_held(_replaced(state, {own.stop - 1: z})) for z in ladder]
    heights = np.array([p.scaled_loglik if (p := search.evaluate(s)) else -np.inf for s in states])
    padded = np.pad(heights, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    for peak in peaks[np.argsort(-heights[peaks])][:PEAKS_OF_A_SCAN]:
        yield states[peak]


def other_ends(search: Search, best: Ascent) -> Iterator[State]:
    """Both ends of the flattest direction, if it is long enough for the model to bend along it."""
    model, space = best.model, best.space
    if model is None or not space.functions.any():
        return
    values, vectors = np.linalg.eigh(model.H)
    flattest = np.flatnonzero(values > 1e-4)[:1]  # the others are not determined at all
    for index in flattest[values[flattest] < FLAT]:
        reach = vectors[:, index] * min(2.5 / np.sqrt(values[index]), 5.0)
        for end in (reach, -reach):
            x = Subproblem(space, model.origin, model.H @ end, model.H, 5.0).solve()
            if np.linalg.norm(x - model.origin) > 0.3:
                yield space.state(x)


def other_shares(search: Search, best: Ascent) -> Iterator[State]:
    """Another term may account for all the variance at some time, as in a Heywood case.

    log L is far from quadratic on the way there, so a variance function that is within a few
    standard errors of zero is taken to the nearest such place.
    """
    model, space = best.model, best.space
    if model is None or not search.design.model.random:
        return
    nearest: tuple[float, Array | None] = NEAR_ZERO, None
    for block, own in zip(search.design.blocks, space.slices, strict=True):
        if isinstance(block, Shape) and block.count and not block.logarithmic:
            rows = np.zeros((len(block.rows), space.size))
            rows[:, own], slack = block.rows, block.slack(best.x[own])
            variances = (rows @ best.sampling * rows).sum(axis=1)
            distances = np.where(slack > 1e-3, slack / np.sqrt(variances), np.inf)
            if distances[i := distances.argmin()] < nearest[0]:
                nearest = distances[i], -0.98 * rows[i] * slack[i] / variances[i]
    if nearest[1] is not None:
        yield space.state(Subproblem(space, best.x, nearest[1], model.H, 5.0).solve())
