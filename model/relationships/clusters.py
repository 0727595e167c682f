"""A sparse relationship, as the clusters of individuals that it links."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from remlbench.model.jet import Array
from remlbench.model.relationships.matrix import Matrix
from remlbench.model.relationships.protocol import (
    Precision,
    Relationship,
    positions_of,
    require_dense,
)


class Clusters(Relationship):
    """Each cluster is factorised as a full matrix. The diagonal must be above zero."""

    def __init__(self, ids: Array, values: sparse.csr_array, noise: float = 0.0) -> None:
        self.ids, self.values, self.noise = ids, values, noise
        self._cluster = connected_components(values, directed=False)[1]
        self._sizes = np.bincount(self._cluster)
        self._alone = np.flatnonzero(self._sizes[self._cluster] == 1)
        self.dense_order = int(self._sizes.max(initial=0))

    @cached_property
    def parts(self) -> list[tuple[Array, Matrix]]:
        """The members and the matrix of each cluster of two or more."""
        require_dense(self.dense_order)
        order = np.argsort(self._cluster, kind="stable")
        sorted_values, ends = self.values[order][:, order], np.cumsum(self._sizes)
        found = []
        for end, size in zip(ends[self._sizes > 1], self._sizes[self._sizes > 1], strict=True):
            own = slice(end - size, end)
            block = sorted_values[own, own].toarray()
            found.append((order[own], Matrix(self.ids[order[own]], block, self.noise)))
        return found

    def multiply(self, matrix: Array) -> Array:
        return self.values @ matrix

    def drop(self, deviates: Array) -> Array:
        values = (deviates.T * np.sqrt(self.values.diagonal())).T
        for members, part in self.parts:
            values[members] = part.drop(deviates[members])
        return values

    def diagonal(self) -> Array:
        return self.values.diagonal()

    def mean_diagonal(self, members: Array) -> float:
        return float(self.values.diagonal()[members].mean())

    def pruned(self, keep: Array) -> tuple["Clusters", Array]:
        members = np.flatnonzero(keep)
        values = self.values[members][:, members]
        return Clusters(self.ids[members], values, self.noise), positions_of(keep)

    def precision(self) -> Precision:
        variances = self.values.diagonal()[self._alone]
        each = [Precision(sparse.diags_array(1 / variances).tocoo(), np.log(variances).sum())]
        each += [part.precision() for _, part in self.parts]
        mixings = [sparse.eye_array(p.size) if p.mixing is None else p.mixing for p in each]
        order = np.concatenate([self._alone, *(members for members, _ in self.parts)])
        return Precision(
            sparse.coo_array(sparse.block_diag([own.inverse for own in each])),
            float(sum(own.logdet for own in each)),
            sparse.csr_array(sparse.block_diag(mixings, format="csr")[np.argsort(order)]),
        )
