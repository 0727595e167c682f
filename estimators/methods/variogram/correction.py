"""Pre-correction: least squares on the fixed effects together with one mean for each point."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Of the sums of squares of unit columns, what counts as lying in the span of other columns.
ALIASED = 1e-9


class Correction:
    """The projection off [X, P], where X has full rank and P marks each observation's point."""

    def __init__(self, fixed: sparse.csr_array, point: np.ndarray, points: int) -> None:
        n = len(point)
        scale = np.bincount(point, minlength=points)[point] ** -0.5
        self._p = sparse.csr_array((scale, point, np.arange(n + 1)), shape=(n, points))
        self._x = sparse.csr_array(fixed)
        self._pt, self._xt = self._p.T.tocsr(), self._x.T.tocsr()
        self._gram = sparse.csc_array(self._xt @ self._x)
        self._cross = (self._xt @ self._p).toarray()
        if fixed.shape[1]:
            options = {"SymmetricMode": True}
            self._solve = splu(self._gram, "MMD_AT_PLUS_A", 0.0, options=options).solve
        else:
            self._solve = np.asarray
        # X often holds some or all of the means; only the rest of them is fitted after it.
        left, directions = np.linalg.eigh(
            (self._pt @ self._p).toarray() - self._cross.T @ self._solve(self._cross)
        )
        self._means = directions[:, left > ALIASED] / np.sqrt(left[left > ALIASED])
        #: Effects fitted besides the means of the points.
        self.effects = fixed.shape[1] + self._means.shape[1] - len(np.unique(point))

    def residuals(self, y: np.ndarray) -> np.ndarray:
        # Two passes, as the normal equations lose digits when the mean dwarfs the deviations.
        return self.project(self.project(y))

    def basis(self, columns: int) -> Iterator[np.ndarray]:
        """An orthonormal basis of X less the means of the points, so many columns at a time."""
        for first in range(0, self._combinations.shape[1], columns):
            q = self._x @ self._combinations[:, first : first + columns]
            yield q - self._p @ (self._pt @ q)

    def project(self, y: np.ndarray) -> np.ndarray:
        r = self._off_fixed(y)
        if self._means.size:
            r -= self._off_fixed(self._p @ (self._means @ (self._means.T @ (self._pt @ r))))
        return r

    def _off_fixed(self, y: np.ndarray) -> np.ndarray:
        return y - self._x @ self._solve(self._xt @ y)

    @cached_property
    def _combinations(self) -> np.ndarray:
        scale = self._gram.diagonal() ** -0.5
        centred = self._gram.toarray() - self._cross @ self._cross.T
        values, vectors = np.linalg.eigh(centred * np.outer(scale, scale))
        kept = slice(len(values) - self.effects, None)
        return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
