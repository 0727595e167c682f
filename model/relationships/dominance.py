"""The dominance relationship of a pedigree without inbreeding.

For individuals with the parents s, d and s′, d′ it is (a(s, s′) a(d, d′) + a(s, d′) a(d, s′)) / 4,
and 1 on the diagonal. So D = EFE′ + Δ: an effect of the full-sib family, with the covariances F,
and an independent one of the individual (Hoeschele and VanRaden 1991).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.relationships.clusters import Clusters
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.relationships.protocol import (
    COLUMNS_AT_ONCE,
    MOST_DENSE,
    Precision,
    Relationship,
    positions_of,
)

MOST_ENTRIES = MOST_DENSE**2 // 4


class Dominance(Relationship):
    def __init__(self, pedigree: Pedigree, members: Array | None = None) -> None:
        self.pedigree = pedigree
        self._members = np.arange(len(pedigree)) if members is None else members
        self.ids = pedigree.ids[self._members]
        parents = np.sort([pedigree.sire[self._members], pedigree.dam[self._members]], axis=0)
        known = np.flatnonzero(parents[0] >= 0)
        self._couples, family = np.unique(parents[:, known], axis=1, return_inverse=True)
        shape = len(self), self._couples.shape[1]
        self._E = sparse.csr_array((np.ones(len(known)), (known, family.ravel())), shape)

    @cached_property
    def listed(self) -> Array:
        return self.pedigree.listed[self._members]

    @property
    def dense_order(self) -> int:  # type: ignore[override]
        return max(self._families.dense_order, 1)

    @cached_property
    def _families(self) -> Clusters:
        parents, at = np.unique(self._couples, return_inverse=True)
        s, d = at.reshape(2, -1)
        A = _sparse_among(self.pedigree, parents)
        by_s, by_d = A[s], A[d]
        if max(by_s.nnz, by_d.nnz) * len(s) > 4 * MOST_ENTRIES * max(len(parents), 1):
            raise _too_large(len(s), "families")
        F = (by_s[:, s].multiply(by_d[:, d]) + by_s[:, d].multiply(by_d[:, s])) / 4
        return Clusters(np.arange(len(s)), sparse.csr_array(F))

    @cached_property
    def _own(self) -> Array:
        """The diagonal of Δ."""
        own = 1 - self._E @ self._families.values.diagonal()
        for i in np.flatnonzero(own < 1e-6)[:1]:
            raise InputError(
                f"the parents of '{self.ids[i]}' are so inbred, or so closely related, that the "
                "usual dominance relationship is not a covariance matrix. It assumes no inbreeding"
            )
        return own

    def multiply(self, matrix: Array) -> Array:
        shared = self._E @ self._families.multiply(self._E.T @ matrix)
        return shared + (matrix.T * self._own).T

    @property
    def sources(self) -> int:
        return len(self) + self._E.shape[1]

    def drop(self, deviates: Array) -> Array:
        own = (deviates[: len(self)].T * np.sqrt(self._own)).T
        return own + self._E @ self._families.drop(deviates[len(self) :])

    def diagonal(self) -> Array:
        return np.ones(len(self))

    def mean_diagonal(self, members: Array) -> float:
        return 1.0

    def pruned(self, keep: Array) -> tuple["Dominance", Array]:
        return Dominance(self.pedigree, self._members[keep]), positions_of(keep)

    def precision(self) -> Precision:
        """The families' effects are unknowns of the equations too, which keeps them sparse."""
        weights, logdet = sparse.diags_array(1 / self._own), float(np.log(self._own).sum())
        if not self._E.shape[1]:
            return Precision(weights.tocoo(), logdet)
        families = self._families.precision()
        links = self._E @ families.mixing
        weighed = weights @ links
        whole = sparse.block_array(
            [[weights, -weighed], [-weighed.T, links.T @ weighed + families.inverse]]
        )
        mixing = sparse.eye_array(len(self), whole.shape[0], format="csr")
        return Precision(sparse.coo_array(whole), logdet + families.logdet, mixing)


def _sparse_among(pedigree: Pedigree, members: Array) -> sparse.csr_array:
    keep = np.zeros(len(pedigree), dtype=bool)
    keep[members] = True
    smaller, position = pedigree.pruned(keep)
    at, rows, entries = position[members], [sparse.csr_array((0, len(members)))], 0
    for first in range(0, len(at), COLUMNS_AT_ONCE):
        rows.append(sparse.csr_array(smaller.columns(at[first : first + COLUMNS_AT_ONCE])[at].T))
        entries += rows[-1].nnz
        if entries > MOST_ENTRIES:
            raise _too_large(len(members), "parents")
    return sparse.csr_array(sparse.vstack(rows))


def _too_large(count: int, noun: str) -> InputError:
    return InputError(
        f"dominance needs the relationships among {count:,} {noun}, and more than the limit of "
        f"{MOST_ENTRIES:,} of them are not zero. Fit the latest generations, or a part of the data"
    )
