"""Planned starts for a model with variance or correlation functions."""

from collections.abc import Iterator

import numpy as np

from remlbench.estimators.methods.auto.ascent import Ascent
from remlbench.estimators.methods.auto.restarts.draws import steepest
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.optimality.subproblem import Subproblem
from remlbench.estimators.starts.choice import replaced
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State
from remlbench.model.structures.variances import Shape

NEAR_ZERO = 4.0
"""In standard errors."""
PEAKS_OF_A_SCAN = 3
FLAT = 6.0
"""Information below this leaves a range of a whole phenotypic variance, or e-fold rate, open."""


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
        if best.edges().ranks[name] and process.function.oscillates:
            yield from _scanned(search, best, name, -np.inf)
        elif best.edges().ranks[name] and best.is_undetermined(best.space.slices[b]):
            # log L is level where the correlations all but vanish, so a climb can stop there.
            yield from _scanned(search, best, name, best.point.loglik + 1e-3)
        if timed > 1 or doubtful:
            for own, other in ((process.slowest, "fastest"), (process.fastest, "slowest")):
                rest = {c: getattr(p, other) for c, (_, p) in ends.items()}
                if len(ends) != 2 or b == min(ends):  # the second would repeat the first
                    yield search.with_held(replaced(default, rest | {b: own}))


def _revived(search: Search, best: Ascent, name: str) -> Iterator[State]:
    """A process without variance has no say in its other parameters, yet under some of them
    log L might rise with the variance. The gradient tells, at no cost in likelihood."""
    slope, functions = steepest(search, best.point, name, 150, np.random.default_rng(0))
    if slope > 0:
        b = search.design.slices[name].start
        little = 0.01 * search.problem.moments.default[b]
        yield search.with_held(replaced(best.point.state, {b: little, **functions}))


def _scanned(search: Search, best: Ascent, name: str, least: float) -> Iterator[State]:
    """The highest peaks of log L along the process's ladder of starts that are above `least`."""
    own, structure = search.design.slices[name], search.design.terms[name].structure
    assert structure.process
    state = best.point.state
    ladder = sorted(structure.process.starts, key=tuple)
    states = [search.with_held(replaced(state, {own.stop - 1: z})) for z in ladder]
    heights = np.array([p.scaled_loglik if (p := search.evaluate(s)) else -np.inf for s in states])
    padded = np.pad(heights, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights > np.maximum(padded[:-2], least)) & (heights >= padded[2:]))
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
