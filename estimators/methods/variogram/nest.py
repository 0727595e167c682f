"""Units in clusters, each seen at some of K points: subjects in families, or rows in subjects.

Every sum is kept apart by jackknife group, as an array (groups, K, K).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from remlbench.estimators.methods.variogram.kernels import grouped_products

# Elements of the largest temporary array.
CHUNK = 2_000_000
# Counts and degrees of freedom below this are rounding error.
NOTHING = 1e-7


def ratio(top: np.ndarray | float, bottom: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """top / bottom, where `bottom` is a count that may be zero."""
    some = bottom > NOTHING
    return np.where(some, top / np.where(some, bottom, 1.0), otherwise)


def leave_one_out(sums: np.ndarray) -> np.ndarray:
    """The total over the groups, then the total without each group in turn."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


class Nest:
    """`seen` is units × K, 1 or 0; `cluster` is sorted; `group` is given for each cluster."""

    def __init__(self, seen: np.ndarray, cluster: np.ndarray, group: np.ndarray) -> None:
        self.seen, self.cluster, self.group = seen, cluster, group
        self.groups = int(group.max()) + 1
        self.start = np.searchsorted(cluster, np.arange(len(group) + 1))
        units = len(cluster)
        self._sum = sparse.csr_array((np.ones(units), np.arange(units), self.start))
        self.sizes = self._sum @ seen
        self.per_size = ratio(1.0, self.sizes, 0.0)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Cluster means of `values`, which is (units, columns, K) and zero where not seen."""
        sums = self._sum @ values.reshape(len(values), -1)
        return sums.reshape(-1, *values.shape[1:]) * self.per_size[:, None]

    def products(
        self, u: np.ndarray, v: np.ndarray, cluster: np.ndarray | None = None
    ) -> np.ndarray:
        """u′v by jackknife group, for rows that are the units or else belong to `cluster`."""
        return _products(
            u, v, self.group[self.cluster if cluster is None else cluster], self.groups
        )

    def cluster_products(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """u′v by jackknife group, for rows that are the clusters."""
        return _products(u, v, self.group, self.groups)

    @cached_property
    def pairs(self) -> np.ndarray:
        """Σ n_sab: the number of units seen at both points."""
        return self.products(self.seen, self.seen)

    @cached_property
    def clusters_with_pairs(self) -> np.ndarray:
        return self._add(pairs > 0 for pairs in self._each(self.seen, self.seen, self.cluster))

    @cached_property
    def freedom(self) -> np.ndarray:
        """The expected sums of products within clusters, if units have covariance 1."""
        return self.expected_within(self.seen, self.seen, self.seen)

    def expected_within(
        self, x: np.ndarray, own: np.ndarray, within: np.ndarray, unit: np.ndarray | None = None
    ) -> np.ndarray:
        """E Σ (y_ia − ȳ_sa)(y_ib − ȳ_sb), for y_ia = Σ x_ua z_u over the parts u of unit i.

        The parts are the units themselves, or else `unit` gives the unit of each. With A = var(z),
        `own` is diag(A) x and `within` is A x with A cut down to its blocks within clusters.
        """
        part = slice(None) if unit is None else unit
        cluster = self.cluster[part]
        per_size = self.per_size[cluster]
        with_mean = self.products(within * per_size * self.seen[part], x, cluster)
        of_means = self._each(x * per_size, within * per_size, cluster)
        pairs = self._each(self.seen, self.seen, self.cluster)
        return (
            self.products(own, x, cluster)
            - with_mean
            - with_mean.swapaxes(1, 2)
            + self._add(n * m for n, m in zip(pairs, of_means, strict=True))
        )

    def _chunks(self) -> Iterator[tuple[int, int]]:
        step = max(CHUNK // self.seen.shape[1] ** 2, 1)
        return ((s, min(s + step, len(self.group))) for s in range(0, len(self.group), step))

    def _each(self, u: np.ndarray, v: np.ndarray, cluster: np.ndarray) -> Iterator[np.ndarray]:
        """u′v of each cluster, a chunk of clusters at a time."""
        for first, end in self._chunks():
            rows = slice(*np.searchsorted(cluster, [first, end]))
            yield _products(u[rows], v[rows], cluster[rows] - first, end - first)

    def _add(self, chunks: Iterator[np.ndarray]) -> np.ndarray:
        k = self.seen.shape[1]
        total = np.zeros((self.groups, k * k))
        for (first, end), chunk in zip(self._chunks(), chunks, strict=True):
            n = end - first
            entries = (np.ones(n), self.group[first:end], np.arange(n + 1))
            total += sparse.csc_array(entries, shape=(self.groups, n)) @ chunk.reshape(n, -1)
        return total.reshape(-1, k, k)


def _products(u: np.ndarray, v: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    return grouped_products(np.ascontiguousarray(u), np.ascontiguousarray(v), group, groups)
