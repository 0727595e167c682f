"""Random parameters for variance and correlation functions."""

import numpy as np

from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.search.bookkeeping import Search
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import VectorBlock, canonical
from remlbench.model.structures.process import Process


def drawn(block: VectorBlock, default: Array, rng: np.random.Generator) -> Array:
    """From the whole plausible range of the function."""
    if not block.count:
        return default
    if isinstance(block, Process):
        for _ in range(20):
            z = block.starts[rng.integers(len(block.starts))]
            if rng.random() < 0.3:  # nearly white noise, which can stand in for the residual
                z = block.fastest + rng.uniform(0, 0.7) * (block.fastest - block.slowest)
            z = z + rng.normal(0, 0.7, block.count)
            if "tau" in block.free_keys:
                z[-1] = -np.log(rng.uniform(0.1, 1))
            z = np.clip(z, block.lower[block.free], block.upper[block.free])
            if (block.slack(z) >= 0).all():
                return z
        return default
    # A variance function goes most of the way to where it would first touch zero.
    centre, way = default * rng.random(), rng.standard_normal(block.count)
    way /= np.linalg.norm(way)
    approach = block.rows @ way
    reach = (block.slack(centre)[approach < 0] / -approach[approach < 0]).min(initial=2.0)
    return centre + way * reach * rng.uniform(0.3, 0.98)


def steepest(
    search: Search, point: Point, name: str, tries: int, rng: np.random.Generator
) -> tuple[float, dict[int, Array]]:
    """Of some draws of one term's functions, that of which log L most wants a little more.

    It gives that slope and the blocks, and costs no likelihood.
    """
    design, default = search.design, search.problem.moments.default
    own, structure, t = (
        design.slices[name],
        design.terms[name].structure,
        [*design.terms].index(name),
    )
    first = own.start + len(structure.matrices)
    best: tuple[float, dict[int, Array]] = -np.inf, {}
    for _ in range(tries):
        tried = [drawn(block, default[b], rng) for b, block in enumerate(structure.vectors, first)]
        found = structure.at(point.state[own.start : first] + tried, point.covariances[t].pairs)
        gradient, metric = found.pull_matrices(point.weights[t])[0], search.metrics[own.start]
        if not np.isfinite(gradient).all():
            continue
        if (slope := canonical(metric @ gradient @ metric, metric)[0][0]) > best[0]:
            best = slope, dict(enumerate(tried, first))
    return best
