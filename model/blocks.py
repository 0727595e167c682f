"""The block-diagonal covariance of the terms that link no two subjects."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.observations import Observations
from remlbench.model.structures.parameters import State
from remlbench.model.structures.structure import Pairs
from remlbench.model.terms.bound import BoundTerm

MOST_ENTRIES = 100_000_000


class Blocks:
    """Blocks with the same traits, times and weights share one *pattern*.

    The patterns' matrices lie one after another in a flat array, which is the sum over terms of
    `maps[name] @ entries`. Only the pairs of effects that meet in a block are ever evaluated, so
    the cost does not depend on the number of distinct times (Meyer 2001, eq. 4).
    """

    def __init__(self, terms: Sequence[BoundTerm], by_subject: bool = False) -> None:
        self.terms, observations = list(terms), terms[0].observations
        by_row = not by_subject and all(term.by_row for term in self.terms)
        owner = observations.row if by_row else observations.subject
        self.start = np.append(np.flatnonzero(np.diff(owner, prepend=-1)), observations.n)
        sizes = np.diff(self.start)
        block = np.repeat(np.arange(len(sizes)), sizes)
        _, example, self.pattern = np.unique(
            self._signatures(observations, block), return_index=True, return_inverse=True
        )
        self.sizes = sizes[example]
        self.counts = np.bincount(self.pattern)
        self.offset = np.append(0, np.cumsum(self.sizes**2))
        if self.offset[-1] > MOST_ENTRIES:
            raise InputError(
                f"subjects with up to {sizes.max():,} correlated records need "
                f"{self.offset[-1]:,} covariances, and the limit is {MOST_ENTRIES:,}; "
                "bin the times, or use a 'basis' in place of the process"
            )
        which = np.repeat(np.arange(len(example)), self.sizes**2)
        i, j = np.divmod(np.arange(self.offset[-1]) - self.offset[which], self.sizes[which])
        first = self.start[example][which]
        self.pairs: dict[str, Pairs] = {}
        self.maps: dict[str, sparse.csr_array] = {}
        for term in self.terms:
            self.pairs[term.name], self.maps[term.name] = entry_map(term, first + i, first + j)

    def _signatures(self, observations: Observations, block: Array) -> Array:
        """A 64-bit hash of all that a block's matrix depends on."""
        first = self.start[block]
        features = [np.arange(observations.n) - first]
        for term in self.terms:
            features += list(term.effects.T if term.coefficients else term.effects.T[:1])
            features += list(np.ascontiguousarray(term.loadings.T).view(np.int64))
            if term.by_row:
                features.append(term.levels[0] - term.levels[0, first])
        mixed = np.zeros(observations.n, dtype=np.uint64)
        for feature in features:
            mixed += feature.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(multiplier)
        return np.add.reduceat(mixed ^ (mixed >> np.uint64(31)), self.start[:-1])

    def matrices(self, state: State) -> list[Array]:
        """The covariance matrix of each pattern."""
        flat = sum(
            self.maps[term.name]
            @ term.structure.at(term.values(state), self.pairs[term.name]).entries
            for term in self.terms
        )
        parts = np.split(flat, self.offset[1:-1])
        return [part.reshape(size, size) for part, size in zip(parts, self.sizes, strict=True)]


def entry_map(term: BoundTerm, a: Array, b: Array) -> tuple[Pairs, sparse.csr_array]:
    """The map from a one-column term's entries to what it adds to cov(y[a], y[b])."""
    linked = np.flatnonzero(term.levels[0, a] == term.levels[0, b])
    i, j = term.effects[a[linked], :, None], term.effects[b[linked], None, :]
    weights = term.loadings[a[linked], :, None] * term.loadings[b[linked], None, :]
    codes = (np.minimum(i, j) * term.k + np.maximum(i, j)).ravel()
    if term.k**2 <= len(codes):  # counting is much quicker than sorting
        used = np.bincount(codes, minlength=term.k**2) > 0
        distinct, columns = np.flatnonzero(used), (np.cumsum(used) - 1)[codes]
    else:
        distinct, columns = np.unique(codes, return_inverse=True)
    lengths = np.zeros(len(a) + 1, dtype=np.int64)
    lengths[linked + 1] = term.effects.shape[1] ** 2
    mapping = sparse.csr_array(
        (weights.ravel(), columns, np.cumsum(lengths)), shape=(len(a), len(distinct))
    )
    return Pairs(term.points, *np.divmod(distinct, term.k)), mapping
