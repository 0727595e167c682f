"""Relationships that are held as a matrix, which may be singular."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, lapack, solve_triangular

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.relationships.protocol import (
    Precision,
    Relationship,
    positions_of,
    require_dense,
)

ROUNDING = 1e-9
"""The share of the largest variance below which what is left of an individual's counts as none."""
REMEMBERED = 3


class Matrix(Relationship):
    """`noise` is the size of the eigenvalues that the rounding of its elements may have made."""

    def __init__(self, ids: Array, values: Array | None, noise: float = 0.0) -> None:
        self.ids, self.noise, self.dense_order = ids, noise, len(ids)
        self._parts: dict[bytes, Matrix] = {}
        if values is not None:
            self.values = values

    @cached_property
    def values(self) -> Array:
        """A subclass that is given no values computes them here, when they are first needed."""
        raise NotImplementedError

    def multiply(self, matrix: Array) -> Array:
        return self.values @ matrix

    def drop(self, deviates: Array) -> Array:
        return self._root @ deviates

    def among(self, members: Array) -> Array:
        if len(members) == len(self) and (members == np.arange(len(self))).all():
            return self.values
        return self.values[np.ix_(members, members)]

    def columns(self, members: Array) -> Array:
        return self.values[:, members] if "values" in vars(self) else super().columns(members)

    def mean_diagonal(self, members: Array) -> float:
        return float(self.values.diagonal()[members].mean())

    def pruned(self, keep: Array) -> tuple["Matrix", Array]:
        """The truth and each model of a study mostly ask for the same part, and then share it."""
        if keep.all():
            return self, np.arange(len(self))
        key = np.packbits(keep).tobytes()
        if key not in self._parts:
            if len(self._parts) == REMEMBERED:
                del self._parts[next(iter(self._parts))]
            self._parts[key] = self._part(np.flatnonzero(keep))
        return self._parts[key], positions_of(keep)

    def _part(self, members: Array) -> "Matrix":
        return Matrix(self.ids[members], self.among(members), self.noise)

    @cached_property
    def _root(self) -> Array:
        """The symmetric one, which is the same whatever signs LAPACK gives the eigenvectors."""
        values, vectors = eigh(self.values, driver="evd", check_finite=False)
        values[values < max(1e-12 * values[-1], self.noise)] = 0.0
        vectors *= values**0.25
        return vectors @ vectors.T

    def precision(self) -> Precision:
        return self._precision

    @cached_property
    def _precision(self) -> Precision:
        """A pivoted Cholesky factor picks individuals of which all the others are combinations."""
        n, least = len(self), max(ROUNDING * self.values.diagonal().max(), self.noise)
        factor, pivots, rank, _ = lapack.dpstrf(self.values, tol=least, lower=1)
        if not rank:
            raise InputError("its relationship is zero for every recorded individual")
        order, head = pivots - 1, np.tril(factor[:rank, :rank])
        inverse = lapack.dpotri(head, lower=1)[0]
        inverse += np.tril(inverse, -1).T
        back = np.argsort(order[:rank])
        logdet = 2 * float(np.log(head.diagonal()).sum())
        inverse = sparse.coo_array(inverse[np.ix_(back, back)])
        if rank == n:
            return Precision(inverse, logdet)
        weights = solve_triangular(head, factor[rank:, :rank].T, lower=True, trans="T").T
        weights[np.abs(weights) < 1e-11] = 0.0  # a copy of another individual is then one entry
        mixing = sparse.vstack([sparse.eye_array(rank), sparse.csr_array(weights)], format="csr")
        return Precision(inverse, logdet, sparse.csr_array(mixing[np.argsort(order)][:, back]))


class Blended(Matrix):
    """(1 − share) A + share I."""

    def __init__(self, own: Relationship, share: float, members: Array | None = None) -> None:
        self._members = np.arange(len(own)) if members is None else members
        super().__init__(own.ids[self._members], None)
        self.own, self.share = own, share

    @cached_property
    def values(self) -> Array:
        values = (1 - self.share) * part_of(self.own, self._members)
        values[np.diag_indices(len(self))] += self.share
        return values

    def multiply(self, matrix: Array) -> Array:
        if len(self) < len(self.own) or "values" in vars(self):
            return self.values @ matrix
        return (1 - self.share) * self.own.multiply(matrix) + self.share * matrix

    def _part(self, members: Array) -> "Blended":
        return Blended(self.own, self.share, self._members[members])


def part_of(relationship: Relationship, members: Array) -> Array:
    """A[members, members], without the cost of whatever does not link them."""
    require_dense(len(members))
    keep = np.zeros(len(relationship), dtype=bool)
    keep[members] = True
    smaller, position = relationship.pruned(keep)
    return smaller.among(position[members])
