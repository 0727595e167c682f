"""What a term needs of the covariances A among its levels, whatever they come from."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from remlbench.model.errors import InputError
from remlbench.model.jet import Array

FEW_IDS = 10_000
"""Up to this many, a dict is quicker to build than an index."""
MOST_DENSE = 20_000
"""Individuals in a matrix that is held in full."""
SAMPLE = 300
COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class Precision:
    """A = M Q⁻¹ M′, for the mixed-model equations. Q is positive definite even if A is singular.

    M takes the unknowns of the equations to the individuals, and None stands for the identity.
    """

    inverse: sparse.coo_array
    logdet: float
    """−log|Q|."""
    mixing: sparse.csr_array | None = None

    @property
    def size(self) -> int:
        return self.inverse.shape[0]


class Relationship(ABC):
    """The covariances among individuals, in the order of `ids`."""

    ids: Array
    dense_order = 0
    """The order of the largest block of Q that has no zeros to speak of."""

    def __len__(self) -> int:
        return len(self.ids)

    @abstractmethod
    def multiply(self, matrix: Array) -> Array:
        """A @ matrix."""

    @abstractmethod
    def drop(self, deviates: Array) -> Array:
        """Values with covariance A, from `sources` rows of independent unit deviates."""

    @abstractmethod
    def precision(self) -> Precision: ...

    @property
    def sources(self) -> int:
        return len(self)

    @cached_property
    def listed(self) -> Array:
        """False for any individuals that stand in for others, and that the user never named."""
        return np.ones(len(self), dtype=bool)

    def pruned(self, keep: Array) -> tuple["Relationship", Array]:
        """A relationship with the same A among the kept, and each one's position in it or −1."""
        return self, np.arange(len(self))

    def among(self, members: Array) -> Array:
        """A[members, members], as an array that the caller may not change."""
        require_dense(len(members))
        block = np.empty((len(members), len(members)))
        for first in range(0, len(members), COLUMNS_AT_ONCE):
            some = members[first : first + COLUMNS_AT_ONCE]
            block[first : first + len(some)] = self.columns(some)[members].T
        return block

    def columns(self, members: Array) -> Array:
        picks = np.zeros((len(self), len(members)))
        picks[members, np.arange(len(members))] = 1.0
        return self.multiply(picks)

    def diagonal(self) -> Array:
        parts = np.split(np.arange(len(self)), range(COLUMNS_AT_ONCE, len(self), COLUMNS_AT_ONCE))
        return np.concatenate([self.columns(some)[some].diagonal() for some in parts])

    def mean_diagonal(self, members: Array) -> float:
        """Of evenly spaced members, where they are many and each would cost a product."""
        return float(self.among(evenly(members)).diagonal().mean())

    def through_parents(self, members: Array) -> tuple[Array, Array, float] | None:
        """If A[members, members] is δI + FAF′, where F holds halves: their rows and columns, δ."""
        return None

    def independent(self, members: Array) -> Array | None:
        """The variances of these members, if they are known to be uncorrelated."""
        return None

    def kinship(self, first: Array, second: Array) -> float:
        """A half if these pairs are typically as related as parent and offspring, else zero."""
        if not len(first):
            return 0.0
        chosen = evenly(np.arange(len(first)))
        members, at = np.unique([first[chosen], second[chosen]], return_inverse=True)
        block, (i, j) = self.among(members), at.reshape(2, -1)
        return 0.5 if np.median(block[i, j]) > 0.35 * block.diagonal().mean() else 0.0

    def find(self, ids: Any) -> Array:
        """The position of each id, or −1."""
        if len(self) > FEW_IDS:
            return self._index.get_indexer(pd.Index([*map(str, ids)], dtype=object))
        found = map(self._places.get, map(str, ids), itertools.repeat(-1))
        return np.fromiter(found, np.intp)

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self.ids.tolist(), itertools.count()))

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.ids, dtype=object)


def evenly(members: Array) -> Array:
    return members[:: -(-len(members) // SAMPLE)]


def require_dense(size: int) -> None:
    if size > MOST_DENSE:
        raise InputError(
            f"it needs a full matrix over {size:,} individuals, and the limit is {MOST_DENSE:,}. "
            "Fit a part of the data"
        )


def positions_of(keep: Array) -> Array:
    """Of each individual among those kept, or −1."""
    return np.where(keep, np.cumsum(keep) - 1, -1)
