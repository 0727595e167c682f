"""Draws of each term's part in the observations, in time linear in the animals and records."""

from collections.abc import Callable

import numpy as np

from remlbench.model.blocks import Blocks
from remlbench.model.errors import InputError
from remlbench.model.structures.parameters import State
from remlbench.model.terms.bound import MOST_EFFECTS, BoundTerm
from remlbench.simulate.spec import Residuals

Sampler = Callable[[np.random.Generator], np.ndarray]
Keep = Callable[[Callable[[], np.ndarray]], None]

# Blocks of a pattern at least this common are drawn by one matrix product, the others in a stack.
COMMON = 16
# Matrices of reduced rank get copied from papers with few digits.
ROUNDING = 1e-4


def root(covariance: np.ndarray) -> np.ndarray:
    """R with R′R = covariance, for one matrix or a stack; singular ones need no jitter.

    It is the symmetric root of the correlations, scaled: unique whatever signs LAPACK gives the
    eigenvectors, and as accurate for a small variance as for a large one beside it.
    """
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None, :]
    scale = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale.swapaxes(-2, -1))
    if not (values[..., 0] >= -ROUNDING * np.abs(values[..., -1])).all():
        raise InputError("its values give covariances that are not positive semi-definite")
    # Rounding error about a zero eigenvalue would otherwise add noise of its square root.
    values[values < 1e-14 * values[..., -1:]] = 0.0
    return (vectors * np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-2, -1) * sd


def deviates(shape: Residuals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Uncorrelated, with mean 0 and variance 1. Under t, those in a row share one scale."""
    if shape.skewness:
        k = 4 / shape.skewness**2
        return (rng.standard_gamma(k, size) - k) * (shape.skewness / 2)
    z = rng.standard_normal(size)
    if shape.df:
        z *= np.sqrt((shape.df - 2) / rng.chisquare(shape.df, (size[0], 1)))
    return z


def sampler(
    term: BoundTerm, state: State, residuals: Residuals, keep: Keep | None = None
) -> Sampler:
    """A function that draws what `term` adds to each observation of its design.

    `keep` is handed, at each draw, a way to the part that comes from the first `by` column.
    """
    shape = residuals if term.is_residual else Residuals()
    shared_times = term.k <= MOST_EFFECTS and term.n_levels * term.k <= 4 * term.observations.n
    if term.is_process and term.within_subject and (term.by_row or not shared_times):
        return _by_blocks(term, state, shape, keep)
    try:
        factor = effects_root(term, state)
    except InputError:
        if not term.within_subject:
            raise
        # With traits that no subject has together, only the parts that occur need be definite.
        return _by_blocks(term, state, shape, keep)
    spread, related = _spreader(term), term.relationship
    sources = term.n_levels if related is None else related.sources

    def draw(rng: np.random.Generator) -> np.ndarray:
        z = deviates(shape, (sources, term.k), rng)
        effects = (z if related is None else related.drop(z)).dot(factor)
        if keep:
            keep(lambda: term.direct_part(effects))
        return spread(effects.ravel())

    return draw


def _spreader(term: BoundTerm) -> Callable[[np.ndarray], np.ndarray]:
    """Z times a vector. Where each observation has just one effect, picking it is far quicker."""
    if term.slots > 1 or term.effects.shape[1] > 1 or term.levels.min() < 0:
        return term.incidence.__matmul__
    places, loadings = term.levels[0] * term.k + term.effects[:, 0], term.loadings[:, 0]
    if (loadings == 1).all():
        return lambda effects: effects.take(places)
    return lambda effects: effects.take(places) * loadings


def effects_root(term: BoundTerm, state: State) -> np.ndarray:
    term.require_few_effects()
    return _term_root(term, term.matrix(state))


def _term_root(term: BoundTerm, covariance: np.ndarray) -> np.ndarray:
    with term.named_errors():
        return root(covariance)


def _by_blocks(term: BoundTerm, state: State, shape: Residuals, keep: Keep | None) -> Sampler:
    """A process is evaluated only at each subject's own times, however many there are in all."""
    blocks = Blocks([term])
    matrices = blocks.matrices(state)
    pattern, first = blocks.pattern, blocks.start[:-1]
    sizes = np.diff(blocks.start)
    common = np.bincount(pattern)[pattern] >= COMMON
    groups = []
    for p in np.unique(pattern[common]):
        groups.append(
            (
                first[pattern == p][:, None] + np.arange(len(matrices[p])),
                _term_root(term, matrices[p]),
            )
        )
    for size in np.unique(sizes[~common]):
        rare = ~common & (sizes == size)
        stack = np.array([matrices[p] for p in pattern[rare]])
        groups.append((first[rare][:, None] + np.arange(size), _term_root(term, stack)))

    def draw(rng: np.random.Generator) -> np.ndarray:
        y = np.empty(term.observations.n)
        for index, factor in groups:
            z = deviates(shape, index.shape, rng)
            y[index] = z @ factor if factor.ndim == 2 else (z[:, None] @ factor)[:, 0]
        if keep:
            keep(lambda: y)
        return y

    return draw
