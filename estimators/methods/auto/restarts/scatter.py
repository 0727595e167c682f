"""Random starts, for a fit with functions or factors whose peak may not be the highest."""

from collections.abc import Callable, Iterator
from itertools import count, repeat

import numpy as np

from remlbench.estimators.methods.auto.ascent import Ascent
from remlbench.estimators.methods.auto.restarts.draws import drawn, steepest
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.starts.choice import starting_state
from remlbench.model.structures.parameters import MatrixBlock, State

FAINT = 2.0
"""A variance that is fewer standard errors from zero leaves its functions to be set by noise."""
LOBED = 12.0
"""The information below which a correlation that can rise again may be on the wrong lobe."""


def is_in_doubt(best: Ascent) -> bool:
    """Whether the data say so little about some function that a peak need not be the only one."""
    model, space = best.model, best.space
    if not space.functions.any():
        return False
    if model is None or best.failure or best.is_undetermined(space.functions):
        return True
    sampling = best.sampling
    for name in _with_functions(best):
        process = space.design.terms[name].structure.process
        if process and process.function.has_lobes and np.linalg.eigvalsh(model.H)[0] < LOBED:
            return True
        b = space.design.slices[name].start
        own, slopes = space.slices[b], space.tangents[b].diagonal(axis1=1, axis2=2)
        variances = (slopes * (sampling[own, own] @ slopes)).sum(axis=0)
        if (best.point.state[b].diagonal() ** 2 < FAINT**2 * variances).any():
            return True
    return False


def scattered(search: Search, best: Callable[[], Ascent]) -> Iterator[State]:
    """An endless series that is the same for every fit, so that `auto` needs no seed.

    A third draw all the functions anew, and a third the matrices as well. The others keep the
    best peak but for one term's functions. Without functions, all draw the matrices.
    """
    design, moments, rng = search.design, search.problem.moments, np.random.default_rng(0)
    names = _with_functions(best())
    for turn in count() if names else repeat(2):
        if turn % 3 == 1:
            point = best().point
            functions = steepest(search, point, names[turn // 3 % len(names)], 8, rng)[1]
            # A tenth of the default revives any variance that is zero.
            state = [
                0.9 * v + 0.1 * moments.default[b]
                if isinstance(block, MatrixBlock)
                else functions.get(b, v)
                for b, (block, v) in enumerate(zip(design.blocks, point.state, strict=True))
            ]
        else:
            base = starting_state(moments, "random", rng) if turn % 3 else moments.default
            each = zip(design.blocks, base, moments.default, strict=True)
            state = [v if isinstance(b, MatrixBlock) else drawn(b, z, rng) for b, v, z in each]
        yield search.with_held(state)


def _with_functions(best: Ascent) -> list[str]:
    blocks = best.space.design.blocks
    return [
        name
        for name, own in best.space.design.slices.items()
        if any(block.count and not isinstance(block, MatrixBlock) for block in blocks[own])
    ]
